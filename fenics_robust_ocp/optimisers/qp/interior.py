"""An interior-point method for the model's minimum under bounds and an L1 term.

It needs about twenty solves however hard the problem is, where pivots may cycle. The control is
split into a part above zero and one below, so that the L1 term is linear in each. Arrays run by
side (the lower wall, then the upper), by part and by unknown.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...runtime.parallel import Array, largest, total
from ..faces import Face, Penalty

_MOST_STEPS = 60
# Falls of the duality gap after which a guess is offered: the first, each next one, and the last.
_FIRST_GUESS, _NEXT_GUESS, _LAST_GUESS = 1e-6, 1e-3, 1e-15
_SIDES = np.array([[[1.0]], [[-1.0]]])


def interior_points(
    newton: Callable[[Face, Array], Array],
    penalty: Penalty,
    centre: Array,
    far: Array,
    gradient: Array,
) -> Iterator[Array]:
    """Better and better guesses of the minimum, which lie exactly on the kinks that they touch.

    Args:
        newton: The model's minimum on a face, with a diagonal that ties it to the centre.
        penalty: The bounds and the L1 term.
        centre: That of the model.
        far: Another control, which sets the scale of the unknowns.
        gradient: One that sets the scale of the multipliers.
    """
    comm = penalty.comm
    walls = np.array([_parts(penalty, bound) for bound in (penalty.lower, penalty.upper)])
    size = max(largest(comm, penalty.project(own)) for own in (centre, far)) or 1.0
    force = largest(comm, gradient + penalty.weights) or 1.0
    moving, costs = walls[0] < walls[1], _SIDES[:, 0] * penalty.weights
    margin, near = np.minimum(walls[1] - walls[0], size) / 4, moving & (abs(walls) < 1e6 * size)
    parts = np.clip(_parts(penalty, centre), walls[0] + margin, walls[1] - margin)
    slacks = np.where(near, _SIDES * (parts - np.where(near, walls, 0)), 1)
    duals, count = near * force * np.where(near, margin, 0) / slacks, total(comm, near.sum()) or 1
    both, free = moving.all(axis=0), moving.any(axis=0)
    goal, centring = _FIRST_GUESS * force * size, 0.3
    for _ in range(_MOST_STEPS):
        gap, control = total(comm, (slacks * duals).sum()) / count, parts.sum(axis=0)
        wanted = near * centring * gap / slacks
        stiffs = (duals / slacks).sum(axis=0) + 1e-12 * force / size
        slopes = costs - (_SIDES * wanted).sum(axis=0)
        # The two parts act as springs in series.
        share = np.where(both, stiffs[1] / stiffs.sum(axis=0), moving[0])
        shares = np.array([share, 1 - share])
        stiffness = (shares**2 * stiffs).sum(axis=0)
        slope = (shares * slopes).sum(axis=0) + stiffness * (centre - control)
        face = Face(np.where(free, -np.inf, control), np.where(free, np.inf, control), slope)
        step = newton(face, stiffness) - control
        moves = shares * step + _SIDES[:, 0] * both * (slopes[1] - slopes[0]) / stiffs.sum(axis=0)
        widening = near * _SIDES * moves
        pushing = wanted - duals * (1 + widening / slacks)
        falls = (widening / slacks, pushing / np.where(near, duals, 1))
        forth, back = (0.99 / max(largest(comm, np.minimum(own, 0)), 0.99) for own in falls)
        parts, slacks = parts + forth * moves, slacks + forth * widening
        duals = duals + back * pushing
        centring = max(0.03, 0.5 * (1 - min(forth, back)) ** 2)
        if gap < goal:  # a part touches a wall if its slack falls faster than its dual
            touching, goal = near & (falls[0] < falls[1]), _NEXT_GUESS * gap
            ends = np.where(touching[0], walls[0], np.where(touching[1], walls[1], parts))
            yield penalty.project(ends.sum(axis=0))
            if goal < _LAST_GUESS * force * size:
                return


def _parts(penalty: Penalty, control: Array) -> Array:
    """Without an L1 term the first part is the whole control."""
    split = np.array([np.maximum(control, 0), np.minimum(control, 0)])
    return np.where(penalty.weights > 0, split, [control, np.zeros(len(control))])
