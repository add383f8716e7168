"""What a problem must satisfy, each with a message that names the remedy."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ..errors import ProblemError
from ..spaces.dofs import has_point_values
from ..spaces.views import is_view, sharing
from ..uncertainty.ensemble import Ensemble, name_of
from . import forms

if TYPE_CHECKING:
    from .problem import Problem


def check_forms(problem: "Problem") -> None:
    """Refuse forms that are not affine and quadratic in the right Functions."""
    state, control, residual = problem.state, problem.control, problem.residual
    if control.function_space.mesh is not state.function_space.mesh:
        raise ProblemError("The state and the control are on different meshes. Use one mesh.")
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(residual)), residual.arguments())
    except ArityMismatch as error:
        raise ProblemError(
            f"Each term of the residual must hold the TestFunction once. {error}"
        ) from None
    if forms.degree(residual, [state, control]) > 1:
        raise ProblemError(
            "The residual is not affine in the state and the control jointly. Nonlinear PDEs, "
            "and products of state and control, are not supported; linearise the residual."
        )
    for role, function in (("state", state), ("control", control)):
        if forms.derivative(residual, function).empty():
            raise ProblemError(
                f"The residual never uses the {role}. Pass the very Function that it holds."
            )
    for name, form, own, other in (
        ("loss", problem.loss, state, control),
        ("cost", problem.cost, control, state),
    ):
        role, wrong = ("state", "control") if own is state else ("control", "state")
        if forms.contains(form.coefficients(), other):
            raise ProblemError(
                f"The {name} depends on the {wrong}. Put the terms in the state in `loss` and "
                "those in the control in `cost`."
            )
        found = forms.degree(form, [own])
        if found != 2 and (found, name) != (1, "loss"):
            raise ProblemError(
                f"The {name} is not a quadratic functional of the {role}. Write it as one, "
                "such as 0.5 * inner(a - b, a - b) * dx."
            )


def check_dirichlet_values(problem: "Problem", control: Any) -> None:
    """Refuse the state or the control as a Dirichlet value."""
    values = [bc.g for bc in (*problem.bcs, *problem.control_bcs)]
    if sharing(values, problem.state, control):
        raise ProblemError(
            "The state or the control is the value of a Dirichlet condition. To control "
            "boundary values, impose them in the residual, by a Robin or Nitsche term."
        )


def check_ensemble(problem: "Problem", ensemble: Ensemble, control: Any = None) -> None:
    """Refuse random inputs that are unused, or that stand where nothing may be random."""
    require_type(ensemble, Ensemble, "ensemble must be an Ensemble, such as field.monte_carlo(100)")
    fixed = {
        "loss": forms.inputs_of(problem.loss),
        "cost": forms.inputs_of(problem.cost),
        "control_bcs": [bc.g for bc in problem.control_bcs],
        "bounds": problem.bounds if isinstance(problem.bounds, Sequence) else (),
    }
    used = [*forms.inputs_of(problem.residual), *(bc.g for bc in problem.bcs)]
    for target in ensemble.targets:
        if sharing([problem.state, problem.control, control], target):
            raise ProblemError(
                f"The state and the control cannot be in the ensemble, and the "
                f"{name_of(target)} is one of them or shares its values."
            )
        for name, inputs in fixed.items():
            if sharing(inputs, target):
                raise ProblemError(
                    f"The {name} must not be random, but the {name_of(target)} in it is. Only "
                    "the residual and the state's Dirichlet values may be."
                )
        if not sharing(used, target):
            raise ProblemError(
                f"The problem never uses the random {name_of(target)}. Put that very object "
                "in the residual or in a Dirichlet condition, or take it out of the ensemble."
            )


def check_bounds(problem: "Problem") -> None:
    """Refuse bounds that no control can keep."""
    if not isinstance(problem.bounds, tuple | list) or len(problem.bounds) != 2:
        raise ProblemError("bounds must be a pair (lower, upper); use None for a free side.")
    for bound in sharing(problem.bounds, problem.state, problem.control):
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


def require_type(value: Any, kind: Any, message: str) -> None:
    """Refuse a value of another type."""
    if not isinstance(value, kind):
        raise ProblemError(f"{message}; got a {type(value).__name__}.")


def check_own_values(state: fem.Function, control: fem.Function | fem.Constant) -> None:
    """Refuse a state or a control that shares its values."""
    for role, whole in (("state", state), ("control", control)):
        if isinstance(whole, fem.Function) and is_view(whole):
            raise ProblemError(
                f"The {role}, {name_of(whole)}, is a view of a part of another Function. Give it "
                "a Function of its own, in W.sub(i).collapse()[0], or pass the whole."
            )
    if sharing([state], control):
        raise ProblemError(
            "The state and the control must be two different Functions, with values of their own."
        )


def check_real_build() -> None:
    """Refuse a PETSc that is not real and double."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ProblemError(
            f"This PETSc build uses {np.dtype(PETSc.ScalarType)} scalars, and complex or single "
            "precision builds are not supported. Use a real float64 build (in Docker: "
            "`source dolfinx-real-mode`)."
        )


def conditions(name: str, bcs: Any, function: fem.Function) -> tuple[fem.DirichletBC, ...]:
    """Dirichlet conditions as a tuple, if they are on the Function's space."""
    bcs = tuple(bcs) if isinstance(bcs, list | tuple) else () if bcs is None else (bcs,)
    space = function.function_space._cpp_object
    for bc in bcs:
        require_type(bc, fem.DirichletBC, f"{name} must be a list of fem.dirichletbc objects")
        if not space.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
            role = "state" if name == "bcs" else "control"
            raise ProblemError(
                f"A condition in {name} belongs to another function space, or to a different "
                f"mesh. Build it on the {role}'s own space, or on a subspace of that."
            )
    return bcs
