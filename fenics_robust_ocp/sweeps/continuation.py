"""Reach a state that Newton's method misses, from a problem whose state is known."""

import numpy as np

from ..discretization.snapshot import Inputs
from ..runtime.parallel import Array
from .newton import Newton

_ON_THE_WAY = 1e-5  # the tolerance before the end
_SHORTEST = 1e-3


def follow(
    solve: Newton, start: Inputs, end: Inputs, states: Array, most: int
) -> tuple[Array, Array]:
    """Go from any states at some inputs to other inputs, in at most so many strides.

    The defects of those states fade out along the way, which makes it Newton's homotopy. Returns
    the last states, and how far each sample came: 1 at the end.
    """
    states, reached, strides = states.copy(), np.zeros(len(states)), np.ones(len(states))
    states[:, solve.stage.prescribed] = solve.stage.boundary(start)
    shift, slopes = solve.defect(start, states), np.zeros(states.shape)
    strides[~np.isfinite(solve.norms(shift))] = 0
    for _ in range(most):
        if not len(which := np.flatnonzero((reached < 1) & (strides >= _SHORTEST))):
            break
        way = np.minimum(1, reached[which] + strides[which])
        stride = (way - reached[which])[:, None]
        trials = states[which] + stride * slopes[which]
        options = {"tolerance": _ON_THE_WAY} if way.max() < 1 else {}
        left = (1 - way[:, None]) * shift[which]
        inputs = start.take(which).towards(end.take(which), way)
        found = solve(inputs, trials, shift=left, most=8, careful=True, **options)
        slopes[which[found]] = ((trials - states[which]) / stride)[found]
        states[which[found]], reached[which[found]] = trials[found], way[found]
        strides[which] = stride[:, 0] * np.where(found, 2, 0.25)
    return states, reached
