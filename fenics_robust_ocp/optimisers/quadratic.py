"""The mean of quadratic losses, with or without bounds and sparsity: a single subproblem."""

import numpy as np

from ..errors import ProblemError
from ..runtime.parallel import Array
from .qp.cg import Iterate, Limits
from .qp.rows import Rows
from .qp.subproblem import Subproblem
from .seam import LOST, Point, ReducedProblem
from .task import Minimum, Task

NOT_CONVEX_BY_WEIGHTS = (
    "The negative weights of the ensemble make the objective non-convex in the control, so the "
    "rule is too coarse for this problem. Use a higher level, a larger beta, or gauss or sobol."
)
_NOT_CONVEX = (
    "The objective is not convex in the control, so it has no minimum. Check the signs of the "
    "quadratic terms of the loss and the cost."
)


def minimise_quadratic(problem: ReducedProblem, control: Array, task: Task) -> Minimum:
    """Iterate, and check the recurrences against the true gradient. Restart while that helps."""
    controls, previous, point = problem.controls, np.inf, problem.at(control)
    penalty, weights, hessian = controls.penalty, problem.quantities[0].weights, point.hessian()
    rows, floor, history = Rows(controls, point, []), 1.0, list[float]()

    def objective(point: Point) -> float:
        return float(weights @ point.values(0)[0]) + point.remainder

    def watch(iterate: Iterate) -> None:
        if len(iterate.errors) > 1 or not history:
            history.append(iterate.errors[-1])
            now = Minimum(iterate.control, history)
            if task.watched:  # the trapezoid rule is exact
                rise = controls.dot(gradient + iterate.gradient, now.control - point.control) / 2
                now.objective = first + rise + penalty.rise(point.control, now.control)
            task.watch(now)

    first = objective(point) if task.watched else 0.0
    gradient = point.gradient()
    while True:
        left = task.max_it - max(len(history) - 1, 0)
        subproblem = Subproblem(controls, hessian, point.control, gradient, rows)
        step = subproblem.solve(Limits(task.rtol, left, options=task.options, watch=watch), floor)
        control, error, floor = step.trial.control, step.errors[-1], step.floor
        if step.curvature is not None:
            raise ProblemError(NOT_CONVEX_BY_WEIGHTS if weights.min() < 0 else _NOT_CONVEX)
        if error <= task.rtol:
            moved = controls.relative_error(control - point.control, control)
            point = problem.at(control)
            first = objective(point)  # the result needs it, and the gradient can share its sweep
            gradient = point.gradient()
            if controls.constrained:
                inverse = hessian.inverse(penalty.face(control, gradient).free)
            else:
                inverse = subproblem.inverse(step.trial)
            change = inverse(penalty.least_subgradient(control, gradient))
            error = controls.relative_error(change, control, floor)
            if controls.constrained and previous < np.inf:  # a whole restart is the better estimate
                error = min(error, moved)
            lost = LOST * max(point.magnitude, abs(first))
            if error > task.rtol and abs(controls.dot(control, hessian(control))) <= lost:
                # The optimal control is zero, and has no relative error.
                return Minimum(penalty.project(0 * control), [*history[:-1], 0.0])
            history[-1:] = [error]
            if error <= task.rtol:
                return Minimum(control, history, point=point)
        if len(history) > task.max_it:
            steps = "Newton steps" if controls.constrained else "iterations"
            failure = f"the estimated error is {error:.2e} after max_it = {task.max_it} {steps}"
            return Minimum(control, history, failure)
        if step.errors[-1] > task.rtol or not error < previous / 2:
            failure = f"rounding or inexact PDE solves hold the estimated error at {error:.2e}"
            return Minimum(control, history, failure)
        previous = error
