"""What the user asks, checked."""

import copy
import math
import numbers
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..errors import ProblemError
from ..runtime import checks
from ..runtime.parallel import Array, Ranks, together
from ..spaces.dofs import values_in
from ..spaces.views import sharing
from ..uncertainty.ensemble import Ensemble, name_of
from . import requirements
from .preparation import Preparation
from .requirements import require_type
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
        risk: `CVaR`, `Entropic`, `MeanVariance` or another `Risk`; the weighted mean by default.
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
        requirements.check_real_build()
        require_type(state, fem.Function, "state must be the fem.Function in the residual")
        if state.x.array.dtype != np.float64:
            raise ProblemError(f"The state holds {state.x.array.dtype} values. Use real float64.")
        require_type(
            control, (fem.Function, fem.Constant), "control must be a Function or a Constant"
        )
        requirements.check_own_values(state, control)
        self.comm = MPI.COMM_WORLD if comm is None else comm
        require_type(self.comm, MPI.Intracomm, "comm must be an mpi4py communicator")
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
            require_type(self.risk, Risk, "risk must be None or a Risk, such as CVaR(0.95)")
            self.bcs = requirements.conditions("bcs", bcs, state)
            self.control_bcs = requirements.conditions("control_bcs", control_bcs, self.control)
            self.bounds = (None, None) if bounds is None else bounds
            self.ensemble = ensemble
            requirements.check_forms(self)
            requirements.check_dirichlet_values(self, control)
            requirements.check_ensemble(self, ensemble, control)
            requirements.check_bounds(self)

    def _with_ensemble(self, ensemble: Ensemble) -> "Problem":
        """The same problem with other samples."""
        with together(self.comm):
            requirements.check_ensemble(self, ensemble)
            for target in self.ensemble.targets:
                if not sharing(ensemble.targets, target):
                    raise ProblemError(
                        f"The new ensemble has no samples of the random {name_of(target)}. Draw "
                        "it from the same fields and parameters as the problem's."
                    )
        other = copy.copy(self)
        other.ensemble = ensemble
        return other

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
