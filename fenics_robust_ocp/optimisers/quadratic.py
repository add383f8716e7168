"""The mean loss, with or without bounds and sparsity: one quadratic to minimise."""

import numpy as np

from ..errors import ProblemError
from ..reduced.curvature import Curvature
from ..runtime.parallel import Array, dot
from ..sweeps.response import Statistics, statistics
from .active_set import minimise_with_penalty
from .cg import Descent, Limits, relative_error
from .faces import Penalty
from .task import Outcome, Task


def minimise_quadratic(curvature: Curvature, control: Array, task: Task) -> Outcome:
    """Iterate, and check the recurrences against the true gradient. Restart while that helps."""
    objective, shared, previous = curvature.objective, curvature.shared, np.inf
    constrained, penalty = shared.system.constrained, Penalty.of(shared.system)
    start = Descent(control, objective.gradient(control))
    inverse = None if constrained else curvature.inverse()
    history: list[float] = []

    def watch(descent: Descent) -> None:
        if len(descent.errors) > 1 or not history:
            history.append(descent.errors[-1])
            task.watch(history, descent.control)

    while True:
        left = task.max_it - max(len(history) - 1, 0)
        limits = Limits(task.rtol, left, options=task.options, watch=watch)
        if inverse is None:
            descent = minimise_with_penalty(curvature, penalty, start, limits)
        else:
            descent, inverse = curvature.descend(start, limits, inverse)
        control, error = descent.control, descent.errors[-1]
        if descent.indefinite:
            raise ProblemError(
                "The objective is not convex in the control, so it has no minimum. Check the "
                "signs of the quadratic terms of the loss and the cost."
            )
        if error <= task.rtol:
            moved = relative_error(shared, control - start.control, control)
            found = statistics(objective.samples, control)
            start = Descent(control, objective.gradient(control, found), floor=descent.floor)
            check = inverse or curvature.inverse(penalty.face(control, start.gradient).free)
            step = check(penalty.least_subgradient(control, start.gradient))
            error = relative_error(shared, step, control, start.floor)
            if constrained and previous < np.inf:  # a whole restart is the better estimate
                error = min(error, moved)
            if error > task.rtol and _is_rounding(curvature, control, found):
                return Outcome(penalty.project(0 * control), [*history[:-1], 0.0])
            history[-1:] = [error]
            if error <= task.rtol:
                return Outcome(control, history, statistics=found)
        if len(history) > task.max_it:
            steps = f"max_it = {task.max_it} {'Newton steps' if constrained else 'iterations'}"
            return Outcome(control, history, f"the estimated error is {error:.2e} after {steps}")
        if descent.errors[-1] > task.rtol or not error < previous / 2:
            failure = f"rounding or inexact PDE solves hold the estimated error at {error:.2e}"
            return Outcome(control, history, failure)
        previous = error


def _is_rounding(curvature: Curvature, control: Array, found: Statistics) -> bool:
    """Whether the optimal control is zero, so that its relative error means nothing."""
    comm = curvature.shared.system.ranks.space
    return found.drowns(dot(comm, control, curvature.hessian(control)))
