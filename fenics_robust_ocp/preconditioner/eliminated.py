"""A step under feedback as one elliptic equation, which multigrid can solve."""

from functools import partial

import numpy as np

from ..backends.inverse import Factoriser
from ..backends.protocol import Factors
from ..linalg.lanczos import noise
from ..linalg.sparse import Family, Matrix
from ..runtime.parallel import Array
from .marching_surrogate import MarchingSurrogate, Phase


def gram_of(surrogate: MarchingSurrogate, phase: Phase, sensor: Matrix) -> Matrix | None:
    """``B R^-1 B'``, if the control matches a loss so that this is a multiple of its Hessian."""
    fixed, probe = surrogate.fixed, noise(sensor.comm, sensor.columns)
    reached = phase.coupling(fixed.norm_inverse(sensor(probe)))
    for hessian in (term.quadratic.hessian for term in surrogate.terms):
        if theta := fixed.multiple(reached, hessian(probe)):
            return theta * hessian
    return None


class Eliminated(Factors):
    """`Factors` of ``A y - B w = f`` and ``-B' y - s R w = g``, for each of some slacks s.

    With ``v = R^-1 g / s``, the state solves ``(A + B R^-1 B' / s) y = f - B v``.
    """

    definite = False

    def __init__(
        self, surrogate: MarchingSurrogate, phase: Phase, gram: Matrix, slacks: Array
    ) -> None:
        fixed, self._coupling, self._slacks = surrogate.fixed, phase.coupling, slacks[:, None]
        members = np.column_stack([np.ones(len(slacks)), 1 / slacks])
        means = (surrogate.symmetric, fixed.request, fixed.system.ranks.world, max(2, len(slacks)))
        family, self._fixed = Family.spanned_by(phase.operator, gram), fixed
        self._factors = Factoriser(family, members[-1], *means, regular=True)(members)

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """See `Factors`."""
        on_states, on_control = np.split(rhs, [self._coupling.rows], axis=1)
        inverse = partial(self._fixed.norm_inverse, accuracy=accuracy)
        free = inverse(on_control) / self._slacks
        states = self._factors.solve(on_states - self._coupling(free), transpose, accuracy)
        return np.hstack([states, -free - inverse(self._coupling.T(states)) / self._slacks])

    def release(self) -> None:
        """See `Factors`."""
        self._factors.release()
