"""Which dofs of a problem's state and control are unknowns."""

from dataclasses import dataclass

import numpy as np

from ..errors import ProblemError
from ..linalg.sparse import Matrix, everywhere
from ..runtime.parallel import Array, anywhere, largest
from ..spaces.views import sharing
from ..statement import forms
from ..statement.problem import Problem
from .assembly import assemble_matrix
from .unknowns import Unknowns, constrained, dirichlet_values


@dataclass(frozen=True)
class StateDofs:
    """The state's dofs. Fixed Dirichlet dofs are eliminated, and random ones are not.

    Attributes:
        unknowns: The free dofs and those with random Dirichlet values.
        prescribed: Whether each unknown has a random Dirichlet value.
        random_values: Whether any condition is random.
    """

    unknowns: Unknowns
    prescribed: Array
    random_values: bool


@dataclass(frozen=True)
class ControlDofs:
    """The control's dofs.

    Attributes:
        unknowns: Those that the cost sees and no condition fixes.
        idle: Those that the cost does not see and no condition fixes.
        cost_hessian: R, on the unknowns.
    """

    unknowns: Unknowns
    idle: Unknowns
    cost_hessian: Matrix


def find_state_dofs(problem: Problem) -> StateDofs:
    """Sort the state's dofs. The problem's inputs must be borrowed."""
    comm, space = problem._ranks.space, problem.state.function_space
    random_bcs = [bc for bc in problem.bcs if sharing(problem.ensemble.targets, bc.g)]
    on_random = constrained(space, random_bcs)
    free = ~constrained(space, problem.bcs) | on_random
    fixed = np.where(free, 0, dirichlet_values(problem.state, problem.bcs))
    unknowns = Unknowns(space, free, comm, fixed)
    prescribed = on_random[unknowns.dofs]
    if not anywhere(comm, ~prescribed):
        raise ProblemError(
            "The Dirichlet conditions fix every dof of the state, so there is nothing to "
            "control. Use a mesh with interior nodes."
        )
    return StateDofs(unknowns, prescribed, bool(random_bcs))


def find_control_dofs(problem: Problem) -> ControlDofs:
    """Sort the control's dofs. The problem's inputs must be borrowed."""
    comm, control = problem._ranks.space, problem.control
    space = control.function_space
    open_dofs = ~constrained(space, problem.control_bcs)
    candidates = Unknowns(space, open_dofs, comm, dirichlet_values(control, problem.control_bcs))
    hessian = assemble_matrix(forms.hessian(problem.cost, control), candidates, candidates)
    seen = _nonzero_rows(hessian)
    if not anywhere(comm, seen):
        raise ProblemError(
            "The control has no unknowns: control_bcs fix them all, or the cost's measure "
            "covers no cell or facet. Check the tags."
        )
    free = np.zeros_like(open_dofs)
    free[candidates.dofs[seen]] = True
    idle = open_dofs & ~free
    fixed = _within_bounds(problem, candidates.fixed, ~open_dofs, idle)
    local = hessian.local[np.flatnonzero(seen)][:, np.flatnonzero(everywhere(comm, seen))]
    unknowns = Unknowns(space, free, comm, fixed)
    return ControlDofs(
        unknowns, Unknowns(space, idle, comm, fixed), Matrix(local, unknowns.size, comm)
    )


def _nonzero_rows(hessian: Matrix) -> Array:
    # Off a facet, basis functions vanish only up to rounding, whose square this allows for.
    peaks = hessian.row_maxima()
    size = largest(hessian.comm, peaks)
    if anywhere(hessian.comm, ~np.isfinite(peaks)):
        raise ProblemError("The cost is NaN or infinite. Check the Functions in it.")
    return (abs(hessian.diagonal()) > 1e-24 * size) | (peaks > 1e-12 * size)


def _within_bounds(problem: Problem, fixed: Array, held: Array, idle: Array) -> Array:
    """Bounds hold at every dof, also at those that are not unknowns."""
    lower, upper = (bound[: len(fixed)] for bound in problem._bound_values())
    if anywhere(problem._ranks.space, held & ((fixed < lower) | (fixed > upper))):
        raise ProblemError("The values in control_bcs lie outside the bounds. Widen those.")
    return np.where(idle, np.clip(0, lower, upper), fixed)
