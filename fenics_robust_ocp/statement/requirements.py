"""What a problem must satisfy, each with a message that names the remedy."""

import math
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients

from ..errors import ProblemError
from ..runtime.checks import require_type
from ..runtime.progress import warn
from ..spaces.dofs import has_point_values
from ..spaces.views import is_view, sharing
from ..uncertainty.ensemble import Ensemble, name_of
from . import forms
from .constraints import StateBounds
from .risk import is_mean
from .statement import Statement
from .time_steps import PREVIOUS_CONTROL


def check_equation(problem: Statement) -> None:
    """Refuse a residual, conditions or a cost that miss an unknown, or hold the wrong one."""
    residual, control = problem.residual, problem.control
    for state in problem._states:
        if forms.derivative(residual, state).empty():
            which = f"'s block, the {name_of(state)}" * problem._blocked
            raise ProblemError(
                f"The residual never uses the state{which}. Pass the very Function that it holds."
            )
    if problem.time and not any(forms.degree(residual, [own]) for own in _past_states(problem)):
        raise ProblemError(
            f"The residual never uses the previous state, the {name_of(problem._previous[0])}. "
            "Write one time step with it, as in (y - previous) / dt * v * dx + ..."
        )
    acts = forms.derivative(residual, problem._functions("u"))
    if acts.empty() and not controlled_conditions(problem):
        raise ProblemError(
            "The residual never uses the control, and it is no Dirichlet value. Pass the very "
            "Function that one of them holds."
        )
    if sharing([bc.g for bc in problem.bcs], *problem._states, *problem._given_past) or sharing(
        [bc.g for bc in problem.control_bcs], *_set_by_solver(problem)
    ):
        raise ProblemError(
            "The state, previous, earlier or previous_control is the value of a Dirichlet "
            "condition, or the control that of one of its own. Give the condition a Function of "
            "its own."
        )
    for variable, functions in problem._variables.items():
        if sharing(problem.cost.coefficients(), *(f for f in functions if f is not control)):
            role = "previous_control" if variable == PREVIOUS_CONTROL else f"the {variable.role}"
            raise ProblemError(f"The cost depends on {role}. Put those terms in `loss`.")
    if forms.degree(problem.cost, [control]) != 2:
        raise ProblemError(
            "The cost is not a quadratic functional of the control. Write it as one, such as "
            "0.5 * inner(u, u) * dx, and put other penalties in `loss`."
        )


def _past_states(problem: Statement) -> list[Any]:
    return problem._functions("y")[len(problem._states) :]


def _set_by_solver(problem: Statement) -> list[Any]:
    return [*problem._unknowns, problem._given_control, *problem._given_past]


def check_loss(problem: Statement) -> None:
    """Refuse a problem in which the state does not count."""
    states = problem._functions("y")
    held = (forms.degree(form, states) for form in problem._forms[1:] if not form.empty())
    if any(held) or any(isinstance(own, StateBounds) for own in problem.constraints):
        return
    if not problem._losses:
        final = ", give TimeSteps a final_loss" * bool(problem.time)
        raise ProblemError(f"The loss is None. Give one{final}, or a constraint on the state.")
    raise ProblemError(
        "The loss does not depend on the state, and nor does a constraint. Write one with the very "
        "Function that you pass as the state, such as 0.5 * (y - target)**2 * dx."
    )


def check_objective(problem: Statement, beta: float) -> None:
    """Refuse an objective that no control changes."""
    varies = any(forms.degree(form, problem._functions()) for form in problem._losses)
    if not (beta or problem.sparsity or varies):
        raise ProblemError(
            "With beta = 0 and no loss of the state or the control, there is nothing to minimise. "
            "Give a loss, or a positive beta for the cheapest control that keeps the constraints."
        )


def check_constraint(problem: Statement, constraint: Any, form: ufl.Form) -> None:
    """Refuse a constraint that no control can change, or that holds what it must not."""
    if isinstance(constraint, StateBounds):
        constraint._values(problem._states, problem._blocked)
        if sharing(constraint._things, *problem._unknowns, *problem._given_past):
            raise ProblemError(
                "A bound of StateBounds shares its values with the state or the control. Give it "
                "a Function of its own."
            )
    elif not forms.degree(form, problem._functions()):
        raise ProblemError(
            f"{constraint!r} depends on neither the state nor the control. Write it with the very "
            "Functions that you pass as those."
        )


def controlled_conditions(problem: Statement) -> list[fem.DirichletBC]:
    """The state's Dirichlet conditions whose value is the control."""
    return [bc for bc in problem.bcs if sharing([problem._given_control], bc.g)]


def warn_of_volume_cost(problem: Statement) -> None:
    """Warn if the control acts on facets alone, and all its cost is an L2 norm over cells."""
    control, cost = problem.control, problem.cost
    dimension = control.function_space.mesh.topology.dim
    if control.ufl_element().is_real or dimension < problem._mesh.topology.dim:
        return
    terms, controls = problem.residual.integrals(), problem._functions("u")
    acting = (term for term in terms if sharing(extract_coefficients(term), *controls))
    on_facets = all(term.integral_type() == "exterior_facet" for term in acting)
    in_cells = all(term.integral_type() == "cell" for term in cost.integrals())
    if on_facets and in_cells and not forms.differentiates(cost, control):
        message = (
            "The control, the %s, acts on the boundary alone, but its cost is an integral over "
            "the volume, whose effect shrinks with the cells. You may have meant a cost on the "
            "boundary, such as cost=0.5 * inner(u, u) * ds."
        )
        warn(message, name_of(control), comm=problem.comm)


def warn_of_second_dt(problem: Statement) -> None:
    """Warn if a term that is summed with dt holds it too."""
    for name in ("loss", "cost") if problem.time and problem.time.dt is not None else ():
        form, dt = getattr(problem, name), problem.time.dt  # type: ignore[union-attr]
        if sharing(form.constants(), dt) and forms.degree(form, [dt]) == 1:  # a rate divides by it
            message = "The %s holds dt, and is also summed with dt. You may want to leave it out."
            warn(message, name, comm=problem.comm)


def check_ensemble(problem: Statement, ensemble: Ensemble, all_used: bool = True) -> None:
    """Refuse random inputs that are unused, or that stand where nothing may be random."""
    require_type(ensemble, Ensemble, "ensemble must be an Ensemble, such as field.monte_carlo(100)")
    if ensemble._signed and not is_mean(problem.risk):
        raise ProblemError(
            f"The risk measure {problem.risk!r} needs weights that are probabilities, and this "
            "ensemble has negative weights. Use the mean, or sobol, gauss or monte_carlo."
        )
    for own in problem.constraints if ensemble._signed else ():
        if isinstance(own, StateBounds) or not is_mean(own.risk):
            raise ProblemError(
                f"{own!r} needs weights that are probabilities, and this ensemble has negative "
                "weights. Use sobol, gauss or monte_carlo."
            )
    fixed = {
        "StateBounds": problem._state_bounds,
        "cost": forms.inputs_of(problem.cost),
        "control_bcs": [bc.g for bc in problem.control_bcs],
        "bounds": problem.bounds if isinstance(problem.bounds, Sequence) else (),
    }
    if problem.time is not None:
        fixed["t or dt of time"] = [
            own for own in (problem.time.t, problem.time.dt) if own is not None
        ]
        fixed["previous_control"] = [problem.time.previous_control]
    _check_steps(problem, ensemble)
    used = [t for form in problem._forms for t in forms.inputs_of(form)]
    used += [
        *(bc.g for bc in problem.bcs),
        *problem._previous * (len(_past_states(problem)) > len(problem._states)),
    ]
    for target in ensemble.targets:
        if sharing([*problem._unknowns, problem._given_control], target):
            raise ProblemError(
                f"The state and the control cannot be in the ensemble, and the "
                f"{name_of(target)} is one of them or shares its values."
            )
        for name, inputs in fixed.items():
            if sharing(inputs, target):
                raise ProblemError(
                    f"The {name} must not be random, but the {name_of(target)} in it is. Only "
                    "the residual, the loss, a Constraint and the state's Dirichlet values may be."
                )
        if all_used and not sharing(used, target):
            raise ProblemError(
                f"The problem never uses the random {name_of(target)}. Put that very object "
                "in the residual, the loss or a Dirichlet condition, or take it out of the "
                "ensemble."
            )


def _check_steps(problem: Statement, ensemble: Ensemble) -> None:
    """Refuse inputs in time that are not for the problem's steps."""
    if not ensemble._in_time:
        return
    what = f"The random {name_of(ensemble._in_time[0])}, of in_time or of a RandomProcess,"
    if problem.time is None:
        raise ProblemError(
            f"{what} differs from step to step, but the problem is steady. Pass its TimeSteps, "
            "or one value for each sample."
        )
    if ensemble._steps != problem._steps:
        raise ProblemError(
            f"{what} has {ensemble._steps} steps, and the problem has {problem._steps}. Give "
            "in_time one entry for each of times[1:], and a RandomProcess the problem's times."
        )
    times, slack = problem.time.times, 1e-6 * problem.time._widths.min()
    if ensemble._times is not None and abs(ensemble._times - times).max() > slack:
        raise ProblemError(f"{what} was drawn at other times. Give it those of the TimeSteps.")
    for target in sharing(ensemble._in_time, *problem._given_past):
        raise ProblemError(
            f"The {name_of(target)} is in in_time, but it is previous or earlier, which the solver "
            "sets in each step. For a random initial state, put it in the ensemble's samples."
        )


def check_bounds(problem: Statement) -> None:
    """Refuse bounds that no control can keep."""
    if not isinstance(problem.bounds, tuple | list) or len(problem.bounds) != 2:
        raise ProblemError("bounds must be a pair (lower, upper); use None for a free side.")
    for bound in sharing(problem.bounds, *problem._unknowns, *problem._given_past):
        raise ProblemError(
            f"A bound, the {name_of(bound)}, shares its values with the state or the control. "
            "Give it a Function of its own."
        )
    lower, upper = problem._bound_values()
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise ProblemError("A bound is NaN. Use None or an infinity for a free side.")
    if np.any((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        raise ProblemError(
            "The lower bound lies above the upper bound, so no control fits. Pass "
            "bounds=(lower, upper)."
        )
    limited = np.isfinite(lower).any() or np.isfinite(upper).any() or problem.sparsity
    if limited and not has_point_values(problem.control.ufl_element()):
        raise ProblemError(
            "Bounds and sparsity need a control whose dofs are point values, which those of "
            f"{problem.control.ufl_element()} are not. Use a Lagrange or DG element."
        )


def check_unknowns(states: Sequence[Any], control: Any) -> None:
    """Refuse a state or a control of the wrong type, or that shares its values."""
    for state in states:
        message = "state must be the fem.Function in the residual, or a list of them"
        require_type(state, fem.Function, message)
        if state.x.array.dtype != np.float64:
            raise ProblemError(f"The state holds {state.x.array.dtype} values. Use real float64.")
    require_type(control, (fem.Function, fem.Constant), "control must be a Function or a Constant")
    for role, whole in (*(("state", state) for state in states), ("control", control)):
        if isinstance(whole, fem.Function) and is_view(whole):
            raise ProblemError(
                f"The {role}, {name_of(whole)}, is a view of a part of another Function. Give it "
                "a Function of its own, in W.sub(i).collapse()[0], or pass the whole."
            )
    if any(len(sharing([*states, control], state)) > 1 for state in states):
        raise ProblemError(
            "The state and the control must be two different Functions, with values of their own, "
            "and so must the blocks of a state."
        )


def entity_maps(given: Any) -> tuple[Any, ...]:
    """Entity maps as a tuple."""
    maps = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
    for entity_map in maps:
        message = "entity_maps must be a list of the maps that create_submesh returns second"
        require_type(entity_map, mesh.EntityMap, message)
    return maps


def check_real_build() -> None:
    """Refuse a PETSc that is not real and double."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ProblemError(
            f"This PETSc build uses {np.dtype(PETSc.ScalarType)} scalars, and complex or single "
            "precision builds are not supported. Use a real float64 build (in Docker: "
            "`source dolfinx-real-mode`)."
        )


def conditions(
    name: str, bcs: Any, functions: Sequence[fem.Function]
) -> tuple[fem.DirichletBC, ...]:
    """Dirichlet conditions as a tuple, if each is on the space of one of the Functions."""
    bcs = tuple(bcs) if isinstance(bcs, list | tuple) else () if bcs is None else (bcs,)
    for bc in bcs:
        require_type(bc, fem.DirichletBC, f"{name} must be a list of fem.dirichletbc objects")
        holders = [function for function in functions if conditions_on(function, [bc])]
        if not holders:
            role = "state" if name == "bcs" else "control"
            raise ProblemError(
                f"A condition in {name} belongs to another function space, or to a different "
                f"mesh. Build it on the {role}'s own space, or on a subspace of that."
            )
        if len(holders) > 1:
            raise ProblemError(
                f"The {name_of(holders[0])} and the {name_of(holders[1])} lie in one space, so a "
                "Dirichlet condition could mean either. Give each its own, as by V.clone()."
            )
    return bcs


def conditions_on(function: fem.Function, bcs: Sequence[Any]) -> list[fem.DirichletBC]:
    """Those of some conditions that are on a Function's space."""
    space = function.function_space._cpp_object
    spaces = (getattr(bc.function_space, "_cpp_object", bc.function_space) for bc in bcs)
    return [bc for bc, own in zip(bcs, spaces, strict=True) if space.contains(own)]
