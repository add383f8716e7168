"""The minimum of each Newton step's model, and what one step tells the next about it."""

from dataclasses import replace

import numpy as np

from ..runtime.options import Options
from .active_set import minimise_with_penalty
from .cg import MOST_CG, Iterate, Limits, descend
from .faces import Face
from .foresight import Foresight
from .seam import Hessian, ReducedProblem

_MOST_ACTIVE_SETS = 30
_FORCING = 0.05  # how far each inner solve reduces its error
_DENSE_STEPS = 10  # so many of those are as hard as one Newton step


class Directions:
    """Chooses the inner iteration. Collective.

    Attributes:
        foreseen: Whether the latest minimum knew of all the kinks on its way.
        effort: How hard it was to find, counted in Newton steps.
    """

    def __init__(self, problem: ReducedProblem, options: Options) -> None:
        self._problem, self._controls, self._options = problem, problem.controls, options
        self._foresight, self._trusted = Foresight(problem.controls), True
        self._face: Face | None = None
        self._floor, self.foreseen, self.effort = 1.0, False, 1.0

    def __call__(self, start: Iterate, tolerance: float, error: float, hessian: Hessian) -> Iterate:
        """The minimum, as closely as the last step's ``error`` deserves."""
        controls, forcing = self._controls, _FORCING
        if not self._problem.quadratic:  # a point costs many products, so converge superlinearly
            forcing = float(np.clip(error / 4, 1e-3, _FORCING))
        most = _MOST_ACTIVE_SETS if controls.constrained else MOST_CG
        limits = Limits(tolerance / 10, most, forcing, self._options)
        start = replace(start, face=self._face, floor=self._floor)
        end = self._foresight(hessian, start, limits) if self._trusted else None
        self.foreseen = end is not None
        self.effort = 1 + self.foreseen * self._foresight.effort / _DENSE_STEPS
        if end is not None:
            return end
        if controls.constrained:
            return minimise_with_penalty(hessian, controls, start, limits)
        return descend(hessian, controls, start, limits, hessian.inverse())[0]

    def learn(self, end: Iterate, length: float) -> None:
        """Take note of a minimum, and of how far the way to it led down."""
        self._face, self._floor = end.face, min(1.0, 1.5 * end.floor)
        # A foreseen step need not lead down, and a plain one always does.
        self._trusted = not self.foreseen or length > 0.1
