"""Newton's method for a risk measure, with an augmented Lagrangian around it for CVaR."""

from dataclasses import replace

import numpy as np

from ..preconditioner.inverse_hessian import Preconditioner
from ..reduced.curvature import Curvature
from ..reduced.linearisation import Linearisation
from ..reduced.objective import Line, Objective, objective_value
from ..reduced.support import Support
from ..runtime.parallel import Array, dot
from ..statement.risk import CVaR, Derivatives, ProximalCVaR, Risk
from ..sweeps.fixed import Shared
from ..sweeps.response import Statistics, states_of, statistics
from .active_set import minimise_with_penalty
from .cg import Descent, Limits, relative_error
from .faces import Penalty
from .task import Outcome, Task

_MOST_CG, _MOST_ACTIVE_SETS = 300, 30
_FORCING = 0.05  # how far each inner solve reduces its error
_SETTLING = 0.03  # the same between two updates of CVaR's multipliers
_STIFFENING = 5.0
_MOST_STIFFENING = 1e6
_FINEST = 1e-9  # the tightest tolerance that is taken for the sake of the duality gap


class RiskNewton:
    """Minimises the objective under a risk measure, from a control within the bounds.

    Each step minimises the quadratic model, with bounds and sparsity if there are any, and then
    searches along the step exactly: every loss is a quadratic there, so that costs no solves.
    """

    def __init__(
        self, preconditioner: Preconditioner, shared: Shared, task: Task, control: Array
    ) -> None:
        self._samples, self._shared, self._task = preconditioner.samples, shared, task
        self._system = system = shared.system
        self._penalty = Penalty.of(system)
        self._support = Support(self._samples, task.gamma)
        self._preconditioner, self._calibrated_for = preconditioner, system.weights
        self._control, self._history = control, [1.0]
        self._found: Statistics = statistics(self._samples, control)
        task.watch(self._history, control)

    def minimise(self, risk: Risk) -> Outcome:
        """Run to the task's tolerance."""
        try:
            if isinstance(risk, CVaR):
                return self._minimise_cvar(risk)
            converged = self._converge(risk, self._task.rtol)
            return self._outcome(converged, self._derivatives(risk).slopes)
        finally:
            self._support.release()

    def _minimise_cvar(self, risk: CVaR) -> Outcome:
        """The method of multipliers. The stiffness follows the scale of the losses' tail."""
        system, task = self._system, self._task
        centre, stiffness, change = system.weights, 0.0, 1.0
        tolerance, growth = task.rtol, _STIFFENING
        while True:
            least = 1 / ((1 - risk.level) * self._tail(risk))
            stiffness = float(np.clip(growth * stiffness, least, _MOST_STIFFENING * least))
            smooth = ProximalCVaR(risk.level, centre, stiffness)
            before = self._control
            if not self._converge(smooth, max(tolerance, _SETTLING * change)):
                return self._outcome(False, smooth.centre)
            slopes = self._derivatives(smooth).slopes
            change = relative_error(self._shared, self._control - before, self._control)
            self._history[-1] = max(self._history[-1], change)
            centre, growth = slopes, _STIFFENING
            if self._history[-1] > task.rtol:
                continue
            excess, fall = self._duality_gap(risk, slopes)
            value = objective_value(system, self._control, self._found, task.beta, task.gamma, risk)
            allowed = max(task.rtol, 1e-12) * max(abs(value), self._tail(risk))
            if excess + fall <= allowed or (excess <= allowed and tolerance <= _FINEST):
                return replace(self._outcome(True, slopes), duality_gap=excess + fall)
            if fall > excess:  # this part needs a smaller gradient, which stiffness works against
                tolerance, growth = max(tolerance / 100, min(task.rtol, _FINEST)), 1.0

    def _tail(self, risk: CVaR) -> float:
        """How far the worst losses lie above the mean."""
        losses, weights = self._found.losses, self._system.weights
        gap = risk.value(losses, weights) - float(weights @ losses)
        return max(gap, 1e-9 * float(abs(losses).max()), 1e-290)

    def _duality_gap(self, risk: CVaR, slopes: Array) -> tuple[float, float]:
        """Two terms whose sum bounds the objective minus its minimum.

        The Lagrangian for any admissible p lies below the objective, by the first term. It is
        strongly convex with the cost's curvature, which bounds how far it can still fall.
        """
        losses, task, system = self._found.losses, self._task, self._system
        excess = risk.derivatives(losses, system.weights).slopes - slopes
        objective = Objective(self._samples, task.beta, task.gamma, slopes)
        gradient = objective.gradient(self._control, self._found)
        least = self._penalty.least_subgradient(self._control, gradient)
        fall = dot(system.ranks.space, least, self._shared.norm_inverse(least)) / (2 * task.beta)
        return system.ranks.world.bcast(
            (max(0.0, float(excess @ (losses - slopes @ losses))), fall)
        )

    def _outcome(self, converged: bool, slopes: Array) -> Outcome:
        failure = None
        if not converged:
            steps = len(self._history) - 1
            failure = f"the estimated error is {self._history[-1]:.2e} after {steps} Newton steps"
        return Outcome(self._control, self._history, failure, self._found, slopes)

    def _derivatives(self, risk: Risk) -> Derivatives:
        return risk.derivatives(self._found.losses, self._system.weights)

    def _converge(self, risk: Risk, tolerance: float) -> bool:
        while len(self._history) <= self._task.max_it:
            whole = self._step(risk, tolerance)
            self._task.watch(self._history, self._control)
            if whole and self._history[-1] <= tolerance:
                return True
        return False

    def _step(self, risk: Risk, tolerance: float) -> bool:
        """Take one Newton step, and say whether it was a whole one."""
        task, control, derivatives = self._task, self._control, self._derivatives(risk)
        exact = Objective(self._samples, task.beta, task.gamma, derivatives.slopes)
        objective = replace(exact, samples=self._support.covering(derivatives))
        few = objective.samples is not self._samples
        if few and not task.gamma:
            gradient = objective.gradient(control)
        else:
            gradient = exact.gradient(control, self._found)
        descent = self._minimise_model(
            objective, derivatives, Descent(control, gradient), tolerance
        )
        direction = descent.control - control
        error = max(relative_error(self._shared, direction, descent.control), descent.errors[-1])
        # A Hessian on all the samples, with gamma, has overwritten the stashed states.
        stashed = few or not task.gamma
        states = self._found.states if stashed else states_of(self._samples, control)
        line = Line.along(exact, control, self._found, direction, states)
        length = self._search(risk, line, direction)
        if error > 1e-3 and self._found.drowns(
            float(self._system.weights @ line.curvatures) + line.curvature
        ):
            error = 0.0  # the optimal control is zero, and has no relative error
        # A step within the tolerance is taken whole, so that bounds and zeros are met exactly.
        whole = (
            length == 1 or error <= min(task.rtol, 1e-7) or (error <= tolerance and length > 0.5)
        )
        self._control = (
            descent.control if whole else self._penalty.project(control + length * direction)
        )
        self._found = statistics(self._samples, self._control, self._found.mean)
        self._history.append(error)
        return whole

    def _minimise_model(
        self, objective: Objective, derivatives: Derivatives, start: Descent, tolerance: float
    ) -> Descent:
        shared, constrained = self._shared, self._system.constrained
        local = Linearisation(objective, start.control, derivatives.curvatures)
        if abs(derivatives.slopes - self._calibrated_for).sum() > 0.8:
            self._calibrated_for = slopes = derivatives.slopes
            self._preconditioner = Preconditioner(objective.samples, shared, constrained, slopes)
        most = _MOST_ACTIVE_SETS if constrained else _MOST_CG
        limits = Limits(tolerance / 10, most, _FORCING, self._task.options)
        for convex in (False, True):
            hessian = local.hessian(convex)
            curvature = Curvature(objective, hessian, self._preconditioner, shared, local.stiff)
            if constrained:
                descent = minimise_with_penalty(curvature, self._penalty, start, limits)
            else:
                descent = curvature.descend(start, limits, curvature.inverse())[0]
            if not descent.indefinite:
                break
        return descent

    def _search(self, risk: Risk, line: Line, direction: Array) -> float:
        """The length, at most 1, at which the objective stops falling."""
        control, start, system = self._control, self._found.losses, self._system
        push = self._penalty.weights * direction

        def slope(t: float) -> float:
            losses = start + t * line.slopes + t * t / 2 * line.curvatures
            rates = line.slopes + t * line.curvatures
            smooth = risk.derivatives(losses, system.weights).slopes @ rates
            kinked = dot(system.ranks.space, push, np.sign(control + (1 - 1e-9) * t * direction))
            return system.ranks.world.bcast(smooth + line.slope + t * line.curvature + kinked)

        if slope(1.0) <= 0:
            return 1.0
        low, high = 0.0, 1.0
        while high - low > 0.01 * high and high > 1e-12:
            middle = (low + high) / 2
            low, high = (middle, high) if slope(middle) < 0 else (low, middle)
        return high
