"""Newton's method for a risk measure, inside the method of multipliers if the risk has kinks."""

from dataclasses import replace

import numpy as np

from ..runtime.parallel import Array, dot
from ..statement.risk import Risk
from .active_set import minimise_with_penalty
from .cg import Iterate, Limits, descend
from .seam import Hessian, Line, ReducedProblem
from .task import Minimum, Task

_MOST_CG, _MOST_ACTIVE_SETS = 300, 30
_FORCING = 0.05  # how far each inner solve reduces its error
_SETTLING = 0.03  # the same between two updates of the multipliers
_STIFFENING = 5.0
_MOST_STIFFENING = 1e6
_FINEST = 1e-9  # the tightest tolerance that is taken for the sake of the duality gap


class Newton:
    """Minimises the objective under a risk measure, from a control within the bounds.

    Each step minimises the quadratic model, with bounds and sparsity if there are any. It then
    searches along the step, taking each loss for a quadratic there, which costs no more solves.
    """

    def __init__(self, problem: ReducedProblem, task: Task, control: Array) -> None:
        self._problem, self._task = problem, task
        self._controls, self._weights = problem.controls, problem.weights
        self._point, self._history = problem.at(control), [1.0]
        task.watch(self._history, control)

    def minimise(self, risk: Risk) -> Minimum:
        """Run to the task's tolerance.

        A risk with kinks is replaced by smooth stand-ins, which are centred on the latest slopes
        and grow stiffer. The stiffness follows the scale of the losses' tail.
        """
        task, slopes, stiffness, change = self._task, self._weights, 0.0, 1.0
        tolerance, growth = task.rtol, _STIFFENING
        risk._check(self._point.losses, self._weights)
        while True:
            least = 1 / self._tail(risk)
            stiffness = float(np.clip(growth * stiffness, least, _MOST_STIFFENING * least))
            smooth, before = risk._smoothed(slopes, stiffness), self._point.control
            goal = tolerance if smooth is risk else max(tolerance, _SETTLING * change)
            converged = self._converge(smooth, goal)
            slopes, growth = smooth._expansion(self._point.losses, self._weights)[0], _STIFFENING
            if smooth is risk or not converged:
                return self._minimum(converged, slopes)
            control = self._point.control
            change = self._controls.relative_error(control - before, control)
            self._history[-1] = max(self._history[-1], change)
            if self._history[-1] > task.rtol:
                continue
            excess, fall = self._duality_gap(risk, slopes)
            value = risk.value(self._point.losses, self._weights) + self._point.remainder
            allowed = max(task.rtol, 1e-12) * max(abs(value), self._tail(risk))
            if excess + fall <= allowed or (excess <= allowed and tolerance <= _FINEST):
                return replace(self._minimum(True, slopes), duality_gap=excess + fall)
            if fall > excess:  # this part needs a smaller gradient, which stiffness works against
                tolerance, growth = max(tolerance / 100, min(task.rtol, _FINEST)), 1.0

    def _tail(self, risk: Risk) -> float:
        """How far the risk lies above the mean."""
        losses = self._point.losses
        gap = risk.value(losses, self._weights) - float(self._weights @ losses)
        return max(gap, 1e-9 * float(abs(losses).max()), 1e-290)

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
        return Minimum(self._point.control, history, failure, self._point, slopes)

    def _converge(self, risk: Risk, tolerance: float) -> bool:
        while len(self._history) <= self._task.max_it:
            whole = self._step(risk, tolerance)
            self._task.watch(self._history, self._point.control)
            if whole and self._history[-1] <= tolerance:
                return True
        return False

    def _step(self, risk: Risk, tolerance: float) -> bool:
        """Take one Newton step, and say whether it was a whole one."""
        point, controls = self._point, self._controls
        slopes, curvature = risk._expansion(point.losses, self._weights)
        start = Iterate(point.control, point.gradient(slopes))
        hessian = point.hessian(slopes, curvature, exact=False)
        end = self._minimise_model(hessian, start, tolerance)
        if end.indefinite:
            end = self._minimise_model(hessian.convex(), start, tolerance)
        direction = end.control - point.control
        error = max(controls.relative_error(direction, end.control), end.errors[-1])
        line = point.along(direction)
        length = self._search(risk, line, direction)
        if error > 1e-3 and point.drowns(float(self._weights @ line.bends) + line.bend):
            error = 0.0  # the optimal control is zero, and has no relative error
        # A step within the tolerance is taken whole, so that bounds and zeros are met exactly.
        tiny = error <= min(self._task.rtol, 1e-7)
        whole = length == 1 or tiny or (error <= tolerance and length > 0.5)
        partial = controls.penalty.project(point.control + length * direction)
        self._point = self._problem.at(end.control if whole else partial, near=point)
        self._history.append(error)
        return whole

    def _minimise_model(self, hessian: Hessian, start: Iterate, tolerance: float) -> Iterate:
        controls = self._controls
        most = _MOST_ACTIVE_SETS if controls.constrained else _MOST_CG
        limits = Limits(tolerance / 10, most, _FORCING, self._task.options)
        if controls.constrained:
            return minimise_with_penalty(hessian, controls, start, limits)
        return descend(hessian, controls, start, limits, hessian.inverse())[0]

    def _search(self, risk: Risk, line: Line, direction: Array) -> float:
        """The length, at most 1, at which the objective stops falling, to within 1%."""
        point, ranks = self._point, self._controls.ranks
        push = self._controls.penalty.weights * direction

        def slope(t: float) -> float:
            losses = point.losses + t * line.rates + t * t / 2 * line.bends
            smooth = risk.gradient(losses, self._weights) @ (line.rates + t * line.bends)
            kinked = dot(ranks.space, push, np.sign(point.control + (1 - 1e-9) * t * direction))
            return ranks.world.bcast(smooth + line.rate + t * line.bend + kinked)

        if slope(1.0) <= 0:
            return 1.0
        low, high = 0.0, 1.0
        while high - low > 0.01 * high and high > 1e-12:
            middle = (low + high) / 2
            low, high = (middle, high) if slope(middle) < 0 else (low, middle)
        return high
