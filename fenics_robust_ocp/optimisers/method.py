"""Solve a problem by the reduced method."""

from dataclasses import replace

import numpy as np

from ..preconditioner.inverse_hessian import Preconditioner
from ..reduced.curvature import Curvature
from ..reduced.objective import Objective
from ..statement.risk import is_mean
from ..sweeps.fixed import Shared
from .faces import Penalty
from .newton import RiskNewton
from .quadratic import minimise_quadratic
from .task import Outcome, Task


def solve_reduced(preconditioner: Preconditioner, shared: Shared, task: Task) -> Outcome:
    """Minimise over the control, by the simplest iteration that the problem allows."""
    outcome = _minimise(preconditioner, shared, task)
    if outcome.failure and task.initial is not None:
        # A start far larger than the answer leaves rounding errors that drown it.
        drowned = shared.norm(outcome.control) < 1e-6 * shared.norm(task.initial)
        if shared.system.ranks.world.bcast(drowned):
            return _minimise(preconditioner, shared, replace(task, initial=None))
    return outcome


def _minimise(preconditioner: Preconditioner, shared: Shared, task: Task) -> Outcome:
    system, size = shared.system, shared.system.controls.size
    control = Penalty.of(system).project(np.zeros(size) if task.initial is None else task.initial)
    objective = Objective(preconditioner.samples, task.beta, task.gamma)
    mean = Curvature(objective, objective.hessian, preconditioner, shared, np.zeros((0, size)))
    if is_mean(system.problem.risk):
        return minimise_quadratic(mean, control, task)
    if task.initial is None:
        # A rough minimiser of the mean loss is a cheap start, and sets the losses' scale.
        rough = replace(task, rtol=0.03, max_it=20, watch=lambda history, control: None)
        control = minimise_quadratic(mean, control, rough).control
    return RiskNewton(preconditioner, shared, task, control).minimise(system.problem.risk)
