"""Minimise over the control, by the simplest iteration that the problem allows."""

from dataclasses import replace

import numpy as np

from ..statement.risk import Risk, is_mean
from .newton import Newton
from .quadratic import minimise_quadratic
from .seam import ReducedProblem
from .task import Minimum, Task


def minimise(problem: ReducedProblem, risk: Risk, task: Task) -> Minimum:
    """Run to the task's tolerance, or say in the result why not."""
    found, controls = _minimise(problem, risk, task), problem.controls
    if found.failure and task.initial is not None:
        # A start far larger than the answer leaves rounding errors that drown it.
        drowned = controls.norm(found.control) < 1e-6 * controls.norm(task.initial)
        if controls.ranks.world.bcast(drowned):
            return _minimise(problem, risk, replace(task, initial=None))
    return found


def _minimise(problem: ReducedProblem, risk: Risk, task: Task) -> Minimum:
    penalty = problem.controls.penalty
    control = np.zeros(len(penalty.lower)) if task.initial is None else task.initial
    control = penalty.project(control)
    if problem.quadratic and is_mean(risk):
        return minimise_quadratic(problem, control, task)
    if problem.quadratic and task.initial is None:
        # A rough minimiser of the mean loss is a cheap start, and sets the losses' scale.
        rough = replace(task, rtol=0.03, max_it=20, watch=lambda history, control: None)
        control = minimise_quadratic(problem, control, rough).control
    return Newton(problem, task, control).minimise(risk)
