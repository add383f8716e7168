"""Newton's method on the control, inside the method of multipliers for constraints and kinks."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..runtime.parallel import Array, dot
from ..statement.risk import Risk, is_mean, tail_of
from .augmented import Augmented
from .cg import Iterate
from .curvature import downhill
from .damping import Damping
from .directions import Directions
from .rounding import Rounding
from .seam import Hessian, Line, ReducedProblem, Terms
from .search import Backtracking, along_quadratics, size_at
from .task import Minimum, Task

_SETTLING = 0.7  # multipliers move once a step is this share of the way since their last move
# By the effort that the last minimum took: stiffness speeds the multipliers, and slows the steps.
_STIFFENING = (5.0, 3.0, 2.0, 1.0)
_MOSTLY = 0.8  # the share of a step that counts for all of it
_NEAR = 1e-3  # after so short a damped step, an undamped one is tried
_BOTTOMLESS = 1e9  # a fall by so many times the objective's first size
_FINEST = 1e-9  # the tightest tolerance that is taken for the sake of the duality gap


class Newton:
    """Minimises the objective under a risk measure, from a control within the bounds.

    Each step minimises the quadratic model, with bounds and sparsity if there are any. It then
    searches along the step, taking each loss for a quadratic there, which costs no more solves.
    If the losses are no quadratics, the step must also lower the true objective. Where that curves
    downwards or belies the model, the steps are damped.
    """

    def __init__(self, problem: ReducedProblem, task: Task, point: Any) -> None:
        self._problem, self._task = problem, task
        self._augmented = problem if isinstance(problem, Augmented) else None
        self._controls, self._weights = problem.controls, problem.weights
        self._point, self._history = point, [task.error]
        self._damping = Damping(problem)
        self._search, self._settles = Backtracking(problem, self._damping), True
        self._directions, self._effort = Directions(problem, task.options), 0.0
        self._exact = False  # once a cheaper Hessian has misled
        self._values: list[float] = []
        self._stop: str | None = None
        task.watch(self._history, point.control)

    def minimise(self, risk: Risk) -> Minimum:
        """Run to the task's tolerance.

        A risk with kinks is replaced by smooth stand-ins, which are centred on the latest slopes
        and grow stiffer. The stiffness follows the scale of the losses' tail. The multipliers of
        any constraints move at the same times.
        """
        task, slopes, change, self._rounding = self._task, self._weights, 1.0, Rounding(risk)
        tolerance, growth, limits = task.rtol, 1.0, self._augmented
        risk._check(self._point.losses, self._weights)
        while not (limits and limits.hopeless):
            self._rounding.centre(slopes, self._tail(risk), growth)
            smooth, before = self._rounding.smooth, self._point.control
            self._settles = smooth is risk and not limits
            goal = tolerance if self._settles else max(tolerance, _SETTLING * change)
            self._effort = 0.0
            converged = self._converge(smooth, goal)
            slopes = smooth._expansion(self._point.losses, self._weights)[0]
            growth = _STIFFENING[min(int(self._effort), len(_STIFFENING)) - 1]
            if self._settles or not converged:
                return self._minimum(converged, slopes)
            control = self._point.control
            change = self._controls.relative_error(control - before, control)
            missed = limits.check(self._point) if limits else 0.0
            self._history[-1] = max(self._history[-1], change, missed)
            if self._history[-1] <= task.rtol:
                if smooth is risk:
                    return self._minimum(True, slopes)
                excess, fall = self._duality_gap(risk, slopes)
                excess += limits.gap if limits else 0.0
                value = risk.value(self._point.losses, self._weights) + self._point.remainder
                allowed = max(task.rtol, 1e-12) * max(abs(value), self._tail(risk))
                if excess + fall <= allowed:
                    return replace(self._minimum(True, slopes), duality_gap=excess + fall)
                # This part needs a smaller gradient, which stiffness works against.
                if fall > excess:
                    growth = 1.0 if tolerance > _FINEST else 1 / _STIFFENING[0]
                    tolerance = max(tolerance / 100, min(task.rtol, _FINEST))
            if limits:
                self._point, self._values = limits.moved(self._point, task.rtol, growth), []
        return self._minimum(False, slopes)

    def _tail(self, risk: Risk) -> float:
        return tail_of(risk, self._point.losses, self._weights)

    def _duality_gap(self, risk: Risk, slopes: Array) -> tuple[float, float]:
        """Two terms whose sum bounds the objective minus its minimum.

        The Lagrangian for any admissible p lies below the objective, by the first term. It is
        strongly convex with the cost's curvature, which bounds how far it can still fall.
        """
        point, controls = self._point, self._controls
        excess = risk.gradient(point.losses, self._weights) - slopes
        least = controls.penalty.least_subgradient(point.control, point.gradient(slopes))
        fall = dot(controls.ranks.space, least, controls.norm_inverse(least))
        first = max(0.0, float(excess @ (point.losses - slopes @ point.losses)))
        return controls.ranks.world.bcast((first, fall / (2 * self._problem.beta)))

    def _minimum(self, converged: bool, slopes: Array) -> Minimum:
        failure, history = None, self._history
        if not converged:
            steps = len(history) - 1
            failure = f"the estimated error is {history[-1]:.2e} after {steps} Newton steps"
            if self._damping.shift:
                failure += (
                    ", and the objective is far from a convex quadratic there. Bounds, a larger "
                    "beta or a gradient in the cost would make it tamer. Any kink, as of abs(y), "
                    "must be rounded off"
                )
        return Minimum(self._point.control, history, failure, self._point, slopes, cause=self._stop)

    def _converge(self, risk: Risk, tolerance: float) -> bool:
        while len(self._history) <= self._task.max_it and not self._stop:
            length, directions = self._step(risk, tolerance), self._directions
            self._task.watch(self._history, self._point.control)
            self._effort += directions.effort
            # The terms change after a foreseen step, so another on the same would be wasted.
            if (length == 1 and self._history[-1] <= tolerance) or (
                length > _MOSTLY and directions.foreseen and not self._damping.shift
            ):
                return True
        return False

    def _step(self, risk: Risk, tolerance: float) -> float:
        """Take one Newton step, and say how much of it."""
        point, controls, quadratic = self._point, self._controls, self._problem.quadratic
        slopes = expected = curvature = None
        if not is_mean(risk):
            slopes, expected, curvature = self._rounding.expansion(point.losses, self._weights)
        start = Iterate(point.control, point.gradient(slopes))
        exact = self._history[-1] < _NEAR if self._augmented and quadratic else self._crawls()
        hessian = point.hessian(expected, curvature, self._exact or (slopes is None and exact))
        minimum_of = partial(self._directions, start, tolerance, self._history[-1])
        damping = self._damping
        end = minimum_of(hessian) if quadratic else damping.minimise(hessian, minimum_of)
        if end.indefinite:
            end = minimum_of(hessian.convex())
        direction = end.control - point.control
        error = max(controls.relative_error(direction, end.control), end.errors[-1])
        length, energy = 1.0, dot(controls.ranks.space, start.gradient, direction)
        if slopes is not None or self._augmented:
            line, slopes_at = point.along(direction), partial(_slopes, risk, self._weights)
            length = along_quadratics(point, controls, slopes_at, line, direction)
            energy = float(self._weights @ line.bends) + line.bend
            self._rounding.learn(line.rates, length)
            if quadratic and length < _MOSTLY and not self._exact:
                self._exact = self._misleads(hessian, expected, curvature, line, direction)
        self._directions.learn(end, length)
        unhindered = length == 1
        if error > 1e-3 and controls.ranks.world.bcast(point.drowns(energy)):
            error = 0.0  # the optimal control is zero, and has no relative error
        # A step within the tolerance is taken whole, so that bounds and zeros are met exactly.
        tiny = error <= min(self._task.rtol, 1e-7)
        length = 1.0 if tiny or (error <= tolerance and length > 0.5) else length
        self._history.append(error)
        if quadratic:
            between = controls.penalty.project(point.control + length * direction)
            self._point = self._problem.at(end.control if length == 1 else between, near=point)
            return length

        if damped := bool(damping.shift):  # such a step tells little of the error
            self._history[-1] = max(error, 2 * tolerance)
            if end.downhill is None and error <= max(tolerance, _NEAR):
                damping.shift = 0.0
        elif error <= min(tolerance, self._task.rtol) and self._task.strict:
            free = controls.penalty.face(end.control).free if controls.constrained else None
            end.downhill = downhill(hessian, controls, free)
        if damped and unhindered:
            end.control = damping.stretched(hessian, start, end.control)
        if end.downhill is not None and error < max(tolerance, 10 * _NEAR):
            scale = size_at(self._problem, point) or 1.0
            if (
                beyond := damping.beyond(hessian, start, end.control, end.downhill, scale)
            ) is not None:
                end.control, length = beyond, 1.0
                moved = controls.relative_error(beyond - point.control, beyond)
                self._history[-1] = max(moved, 2 * tolerance)
        same_face = not controls.penalty.face(end.control).changes(
            controls.penalty.face(point.control), controls.ranks.space
        )
        settled = self._settles and self._history[-1] <= tolerance / 2
        if settled and controls.ranks.world.bcast(same_face):
            return 1.0  # one more step would cost a point, and change nothing that was asked for
        del hessian
        return self._move(risk, start.gradient, end.control, length)

    def _misleads(
        self, hessian: Hessian, slopes: Array | None, curvature: Any, line: Line, direction: Array
    ) -> bool:
        """Whether a Hessian of a few samples misjudges a line, as it does with heavy tails."""
        ranks = self._controls.ranks
        true = (self._weights if slopes is None else slopes) @ line.bends + line.bend
        true += 0 if curvature is None else curvature(line.rates) @ line.rates
        shown = dot(ranks.space, direction, hessian.plus(Terms())(direction))
        return ranks.world.bcast(bool(abs(true - shown) > 0.25 * true))

    def _crawls(self) -> bool:
        """Whether two short steps in a row have ever gained little, as with a poor Hessian."""
        errors = np.array(self._history)
        slow = (errors[1:] < 0.1) & (errors[1:] > errors[:-1] / 2)
        return bool((slow[1:] & slow[:-1]).any())

    def _move(self, risk: Risk, gradient: Array, end: Array, length: float) -> float:
        """Go to a lower point and say how far it lies, or say why there is none."""
        search, before = self._search, self._point
        point, length = search(before, gradient, end, length, risk)
        self._point = point or before
        moved = self._controls.relative_error(self._point.control - before.control, before.control)
        self._values += [search.value(p, risk) for p in (before, self._point)[bool(self._values) :]]
        if self._values[-1] < self._values[0] - _BOTTOMLESS * max(map(abs, self._values[:3])):
            self._stop = (
                f"The objective seems unbounded below: it fell from {self._values[0]:.3g} to "
                f"{self._values[-1]:.3g}. Check the signs in the loss, raise beta, or add bounds."
            )
        elif search.obstacle and moved < 1e-4:
            self._stop = (
                f"The objective falls towards controls at which it has no value. {search.obstacle}"
            )
        elif point is None or (length < 1 and moved < 1e-13):
            self._stop = (
                "No step lowers the objective, though its gradient says so. Check that the "
                "residual and the loss are differentiable, or raise rtol."
            )
        return length


def _slopes(risk: Risk, weights: Array, losses: Array) -> Array:
    return risk.gradient(losses, weights)
