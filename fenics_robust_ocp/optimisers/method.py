"""Choose where to start, and minimise over the control."""

import contextlib
import copy
from dataclasses import replace

from ..errors import ProblemError, UndefinedError
from ..runtime.parallel import Array
from ..statement.risk import Mean, is_mean
from .quadratic import minimise_quadratic
from .seam import Point, ReducedProblem
from .sqp import SQP
from .task import Minimum, Task


def minimise(problem: ReducedProblem, task: Task) -> Minimum:
    """Run to the task's tolerance, or say in the result why not."""
    controls, (loss, *constraints) = problem.controls, problem.quantities
    control = controls.penalty.project(problem.start if task.initial is None else task.initial)
    if _is_one_subproblem(problem):
        found = minimise_quadratic(problem, control, task)
        # A start far larger than the answer leaves rounding errors that drown it.
        given = task.initial is not None
        if found.failure and given and controls.norm(found.control) < 1e-6 * controls.norm(control):
            return minimise(problem, replace(task, initial=None))
        return found
    try:
        if task.initial is not None or constraints or not problem.beta:
            return SQP(problem, task, problem.at(control)).minimise()
        rough = Task(0.03, 20, None, task.options, strict=False)
        start = _start if loss.risk is not None and is_mean(loss.risk) else _roughly
        return SQP(problem, task, start(problem, rough, control)).minimise()
    except UndefinedError as error:  # which a trial survives, and so only the start can raise
        return Minimum(control, [], "a state was not found", cause=str(error))


def _is_one_subproblem(problem: ReducedProblem) -> bool:
    """Whether it is a quadratic program that is convex, or else has no minimum."""
    loss, *constraints = problem.quantities
    plain = problem.quadratic and not constraints and loss.risk is not None and is_mean(loss.risk)
    return plain and problem.beta > 0 and (problem.convex or not problem.controls.constrained)


def _start(problem: ReducedProblem, rough: Task, control: Array) -> Point:
    """The point at the rough minimiser of a few samples, if all goes well, or else at a control."""
    with contextlib.suppress(UndefinedError, ProblemError):  # the plain start tells of those
        if (coarse := problem.coarse()) is not None:
            try:
                found = _roughly(coarse, rough, control).control
            finally:
                coarse.release()
            (point := problem.at(found)).values(0)
            return point
    return problem.at(control)


def _roughly(problem: ReducedProblem, rough: Task, control: Array) -> Point:
    """A rough minimiser of the mean loss, at which the samples' losses are about in order."""
    mean = copy.copy(problem)
    mean.quantities = [problem.quantities[0]._replace(risk=Mean())]
    if _is_one_subproblem(mean):
        found = minimise_quadratic(mean, control, rough)
        return found.point or problem.at(found.control)
    found = SQP(mean, rough, _start(problem, rough, control)).minimise()
    return found.point if found.point and not found.cause else problem.at(control)
