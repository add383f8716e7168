"""How far to go along a Newton step."""

from collections.abc import Callable

import numpy as np

from ..errors import UndefinedError
from ..runtime.parallel import Array, dot
from ..statement.risk import Risk
from .damping import Damping
from .seam import Controls, Line, Point, ReducedProblem

_SUFFICIENT = 1e-4  # the share of the promised fall that a step must bring
_NOISE = 1e-11  # of the objective, from the states' tolerance
_MOST_TRIALS = 25


def along_quadratics(
    point: Point,
    controls: Controls,
    slopes_at: Callable[[Array], Array],
    line: Line,
    direction: Array,
) -> float:
    """The length, at most 1, at which the objective stops falling if each loss is a quadratic."""
    ranks, push = controls.ranks, controls.penalty.weights * direction

    def slope(t: float) -> float:
        losses = point.losses + t * line.rates + t * t / 2 * line.bends
        smooth = slopes_at(losses) @ (line.rates + t * line.bends)
        kinked = dot(ranks.space, push, np.sign(point.control + (1 - 1e-9) * t * direction))
        more = 0.0 if line.more is None else line.more(t)
        return ranks.world.bcast(smooth + line.rate + t * line.bend + kinked + more)

    return first_minimum(slope)


def first_minimum(slope: Callable[[float], float]) -> float:
    """The length, at most 1, at which a function with this derivative stops falling."""
    if slope(1.0) <= 0:
        return 1.0
    from scipy import optimize  # which is slow to import

    high = 1.0
    while (rising := slope(high / 8) >= 0) and high > 1e-12:
        high /= 8
    # Just beyond a stiff kink, so that the next step knows of it.
    margin = 1e-7 * high
    return high if rising else optimize.brentq(slope, high / 8, high, xtol=margin) + margin


def size_at(problem: ReducedProblem, point: Point) -> float:
    """The size of the objective's terms."""
    size = float(abs(problem.weights) @ abs(point.losses)) + abs(point.remainder)
    return problem.controls.ranks.world.bcast(size)


class Backtracking:
    """Tries steps on the true objective, and tells the damping how they went.

    Attributes:
        obstacle: Why the latest search met a control without an objective, if it did.
    """

    def __init__(self, problem: ReducedProblem, damping: Damping) -> None:
        self._problem, self._damping = problem, damping
        self.obstacle: UndefinedError | None = None

    def value(self, point: Point, risk: Risk) -> float:
        """The objective."""
        value = risk.value(point.losses, self._problem.weights) + point.remainder
        return self._problem.controls.ranks.world.bcast(float(value))

    def __call__(
        self, point: Point, gradient: Array, end: Array, length: float, risk: Risk
    ) -> tuple[Point | None, float]:
        """A lower point on the way to ``end``, or None, and how far it lies: at most ``length``."""
        problem, controls, direction = self._problem, self._problem.controls, end - point.control
        world, here = controls.ranks.world, self.value(point, risk)
        rate = dot(controls.ranks.space, gradient, direction)
        rate = min(0.0, world.bcast(rate + controls.penalty.rise(point.control, end)))
        meant, noise, self.obstacle = length, _NOISE * size_at(problem, point), None
        for _ in range(_MOST_TRIALS):
            between = controls.penalty.project(point.control + length * direction)
            there = problem.at(end if length == 1 else between, near=point)
            try:
                rise = self.value(there, risk) - here
            except UndefinedError as error:
                self.obstacle, rise = UndefinedError(str(error)), np.inf
            if rise <= _SUFFICIENT * length * rate + noise:
                share, promised = length / meant, length * rate
                gain = rise / promised / (1 - share / 2) if -promised > 10 * noise else 1.0
                self._damping.learn(meant * direction, meant * rate, share, gain)
                return there, length
            del there  # its states, before the next trial's are made
            parabola = -rate * length / (2 * (rise - rate * length)) if np.isfinite(rise) else 0.25
            length *= float(np.clip(parabola, 0.1, 0.5))
        return None, 0.0
