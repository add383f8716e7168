"""What the user asks, checked."""

import copy
import math
import numbers
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ..errors import ProblemError
from ..runtime import checks
from ..runtime.parallel import Array, Ranks, together
from ..spaces.dofs import has_point_values, values_in
from ..spaces.views import is_view, sharing
from ..uncertainty.ensemble import Ensemble, name_of
from . import forms
from .preparation import Preparation
from .risk import Mean, Risk


class Problem:
    """Find the one control u that does best over all the samples i.

        minimise    risk_i[loss(y_i)] + gamma/2 E|y_i - E y|_O^2 + beta cost(u) + sparsity |u|_1
        subject to  residual_i(y_i, u; v) = 0 for all v,  bcs on y_i,  lower <= u <= upper

    O is the Hessian of the loss. Construction is collective over ``comm``.

    Args:
        residual: A UFL form with one test function, affine in the state and the control jointly.
        state: The ``fem.Function`` y in the residual. Its values are not read.
        control: The ``fem.Function`` u, or a ``fem.Constant`` that holds a few amplitudes.
        ensemble: The samples of whatever is random in the residual and the Dirichlet values.
        loss: A convex quadratic functional of the state.
        beta: The weight of the cost, positive.
        bcs: Dirichlet conditions on the state.
        gamma: The weight of the state's variance.
        cost: A convex quadratic functional of the control; ``0.5 * inner(u, u) * dx`` by default.
        control_bcs: Dirichlet conditions on the control.
        risk: `CVaR`, `Entropic` or `MeanVariance`; the weighted mean by default.
        bounds: ``(lower, upper)`` at the control's dofs: numbers, Functions or None.
        sparsity: The weight of the control's L1 norm, lumped where each component lives.
        comm: All the ranks that work together; ``MPI.COMM_WORLD`` by default. The mesh's
            communicator splits space, and the copies of the mesh share out the samples.
    """

    def __init__(
        self,
        residual: ufl.Form,
        *,
        state: fem.Function,
        control: fem.Function | fem.Constant,
        ensemble: Ensemble,
        loss: ufl.Form,
        beta: float,
        bcs: Sequence[fem.DirichletBC] = (),
        gamma: float = 0.0,
        cost: ufl.Form | None = None,
        control_bcs: Sequence[fem.DirichletBC] = (),
        risk: Risk | None = None,
        bounds: tuple[Any, Any] | None = None,
        sparsity: float = 0.0,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        _require_real_build()
        _require(state, fem.Function, "state must be the fem.Function in the residual")
        if state.x.array.dtype != np.float64:
            raise ProblemError(f"The state holds {state.x.array.dtype} values. Use real float64.")
        _require(control, (fem.Function, fem.Constant), "control must be a Function or a Constant")
        _require_own_values(state, control)
        self.comm = MPI.COMM_WORLD if comm is None else comm
        _require(self.comm, MPI.Intracomm, "comm must be an mpi4py communicator")
        mesh = state.function_space.mesh
        self._ranks = Ranks.of(self.comm, mesh.comm)

        self.state, self.control = state, control
        if isinstance(control, fem.Constant):
            # UFL differentiates with respect to Functions only.
            element = basix.ufl.real_element(mesh.basix_cell(), control.ufl_shape)
            self.control = fem.Function(fem.functionspace(mesh, element), name="amplitudes")
        if cost is None:
            cost = 0.5 * ufl.inner(control, control) * ufl.dx(domain=mesh)

        with together(self.comm):
            prepare = Preparation(state, self.control, control, self.comm)
            self.residual = prepare("residual", residual, 1)
            self.loss, self.cost = prepare("loss", loss, 0), prepare("cost", cost, 0)
            self.beta = checks.number("beta", beta)
            self.gamma = checks.number("gamma", gamma, zero=True)
            self.sparsity = checks.number("sparsity", sparsity, zero=True)
            self.risk = Mean() if risk is None else risk
            _require(self.risk, Risk, "risk must be CVaR, Entropic, MeanVariance or None")
            self.bcs = _conditions("bcs", bcs, state)
            self.control_bcs = _conditions("control_bcs", control_bcs, self.control)
            self.bounds = (None, None) if bounds is None else bounds
            self.ensemble = ensemble
            self._check_forms()
            self._check_dirichlet_values(control)
            self._check_ensemble(ensemble, control)
            self._check_bounds()

    def _with_ensemble(self, ensemble: Ensemble) -> "Problem":
        """The same problem with other samples."""
        with together(self.comm):
            self._check_ensemble(ensemble)
            for target in self.ensemble.targets:
                if not sharing(ensemble.targets, target):
                    raise ProblemError(
                        f"The new ensemble has no samples of the random {name_of(target)}. Draw "
                        "it from the same fields and parameters as the problem's."
                    )
        other = copy.copy(self)
        other.ensemble = ensemble
        return other

    def _check_forms(self) -> None:
        state, control, residual = self.state, self.control, self.residual
        if control.function_space.mesh is not state.function_space.mesh:
            raise ProblemError("The state and the control are on different meshes. Use one mesh.")
        try:
            check_form_arity(
                remove_complex_nodes(expand_derivatives(residual)), residual.arguments()
            )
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
            ("loss", self.loss, state, control),
            ("cost", self.cost, control, state),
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

    def _check_dirichlet_values(self, control: Any) -> None:
        values = [bc.g for bc in (*self.bcs, *self.control_bcs)]
        if sharing(values, self.state, control):
            raise ProblemError(
                "The state or the control is the value of a Dirichlet condition. To control "
                "boundary values, impose them in the residual, by a Robin or Nitsche term."
            )

    def _check_ensemble(self, ensemble: Ensemble, control: Any = None) -> None:
        _require(ensemble, Ensemble, "ensemble must be an Ensemble, such as field.monte_carlo(100)")
        fixed = {
            "loss": forms.inputs_of(self.loss),
            "cost": forms.inputs_of(self.cost),
            "control_bcs": [bc.g for bc in self.control_bcs],
            "bounds": self.bounds if isinstance(self.bounds, Sequence) else (),
        }
        used = [*forms.inputs_of(self.residual), *(bc.g for bc in self.bcs)]
        for target in ensemble.targets:
            if sharing([self.state, self.control, control], target):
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

    def _check_bounds(self) -> None:
        if not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2:
            raise ProblemError("bounds must be a pair (lower, upper); use None for a free side.")
        for bound in sharing(self.bounds, self.state, self.control):
            raise ProblemError(
                f"A bound, the {name_of(bound)}, shares its values with the state or the control. "
                "Give it a Function of its own."
            )
        lower, upper = self._bound_values()
        if np.isnan(lower).any() or np.isnan(upper).any():
            raise ProblemError("A bound is NaN. Use None or an infinity for a free side.")
        if np.any((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
            raise ProblemError(
                "The lower bound lies above the upper bound, so no control fits. Pass "
                "bounds=(lower, upper)."
            )
        limited = np.isfinite(lower).any() or np.isfinite(upper).any() or self.sparsity
        if limited and not has_point_values(self.control.ufl_element()):
            raise ProblemError(
                "Bounds and sparsity need a control whose dofs are point values, which those of "
                f"{self.control.ufl_element()} are not. Use a Lagrange or DG element."
            )

    def _bound_values(self) -> tuple[Array, Array]:
        """Both bounds at the control's dofs on this rank."""
        lower, upper = self.bounds
        return self._at_dofs(lower, -math.inf), self._at_dofs(upper, math.inf)

    def _at_dofs(self, bound: Any, default: float) -> Array:
        size, space = self.control.x.array.size, self.control.function_space
        if isinstance(bound, fem.Function):
            if (values := values_in(space, bound)) is not None:
                return values
        elif bound is None or isinstance(bound, numbers.Real):
            return np.full(size, default if bound is None else float(bound))
        else:
            values = np.asarray(bound.value if isinstance(bound, fem.Constant) else bound)
            block = space.dofmap.index_map_bs
            if values.dtype.kind in "fiu" and values.size in (1, block):
                return np.tile(values.ravel().astype(float), size // values.size)
        raise ProblemError(
            "A bound must be None, a number, one number per component, or a Function with the "
            "control's element and mesh; interpolate it into the control's space first."
        )


def _require(value: Any, kind: Any, message: str) -> None:
    if not isinstance(value, kind):
        raise ProblemError(f"{message}; got a {type(value).__name__}.")


def _require_own_values(state: fem.Function, control: fem.Function | fem.Constant) -> None:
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


def _require_real_build() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ProblemError(
            f"This PETSc build uses {np.dtype(PETSc.ScalarType)} scalars, and complex or single "
            "precision builds are not supported. Use a real float64 build (in Docker: "
            "`source dolfinx-real-mode`)."
        )


def _conditions(name: str, bcs: Any, function: fem.Function) -> tuple[fem.DirichletBC, ...]:
    bcs = tuple(bcs) if isinstance(bcs, list | tuple) else () if bcs is None else (bcs,)
    space = function.function_space._cpp_object
    for bc in bcs:
        _require(bc, fem.DirichletBC, f"{name} must be a list of fem.dirichletbc objects")
        if not space.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
            role = "state" if name == "bcs" else "control"
            raise ProblemError(
                f"A condition in {name} belongs to another function space, or to a different "
                f"mesh. Build it on the {role}'s own space, or on a subspace of that."
            )
    return bcs
