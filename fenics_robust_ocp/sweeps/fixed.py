"""The solvers of a problem's fixed matrices, each made when it is first needed."""

from functools import cached_property

import numpy as np

from ..backends.choice import Request
from ..backends.inverse import Inverse, SingularMatrixError
from ..discretization.system import System
from ..linalg.lanczos import noise
from ..linalg.sparse import Matrix
from ..runtime.parallel import Array, dot, largest


class Shared:
    """Solves with R and O, and how B relates to them. Every property is collective."""

    def __init__(self, system: System, request: Request) -> None:
        self.system, self.request = system, request
        self._comm = system.ranks.space

    def inverse(self, matrix: Matrix, on_states: bool = True, **traits: bool) -> Inverse:
        """The inverse of a matrix on the state's unknowns, or on the control's."""
        request = self.request if on_states else self.control_request
        return Inverse.of(matrix, request, self.system.ranks.world, **traits)

    @cached_property
    def control_request(self) -> Request:
        """The request for matrices on the control's unknowns."""
        return self.request.for_other_unknowns(elliptic=not self.system.problem.control.ufl_shape)

    @cached_property
    def _norm(self) -> tuple[Matrix, Inverse]:
        cost = self.system.cost
        try:
            return cost.hessian, self.inverse(
                cost.hessian, False, well_conditioned=cost.well_conditioned
            )
        except SingularMatrixError:
            # A seminorm, such as |grad u|^2 without conditions: add a term of a mass's size.
            shift = cost.hessian.diagonal() / self.system.controls.total
            matrix = cost.hessian + Matrix.from_diagonal(shift, self._comm)
            return matrix, self.inverse(matrix, False)

    @property
    def norm_matrix(self) -> Matrix:
        """R, made definite if it is not."""
        return self._norm[0]

    @property
    def norm_inverse(self) -> Inverse:
        """The inverse of `norm_matrix`."""
        return self._norm[1]

    def norm(self, control: Array) -> float:
        """The size of a control in the cost's norm."""
        return float(np.sqrt(max(dot(self._comm, control, self.norm_matrix(control)), 0)))

    def size(self, control: Array) -> float:
        """What an error is relative to: the cost's own seminorm, unless that all but vanishes."""
        norm, cost = self.norm(control), self.system.cost.hessian
        if self.norm_matrix is cost:
            return norm
        return float(np.sqrt(max(dot(self._comm, control, cost(control)), 1e-6 * norm**2)))

    @cached_property
    def loss_inverse(self) -> Inverse | None:
        """The inverse of O; None if it is singular, as when only a part is observed."""
        try:
            return self.inverse(self.system.loss.hessian)
        except SingularMatrixError:
            return None

    @cached_property
    def matching(self) -> float | None:
        """The theta with ``B R^-1 B' = theta O``, if there is one.

        There is when control and observation cover the whole domain in the L2 sense.
        """
        coupling = self.system.fixed_coupling
        if coupling is None:
            return None
        probe = noise(self._comm, self.system.states.size)
        reached = coupling(self.norm_inverse(coupling.T(probe)))
        return self.multiple(reached, self.system.loss.hessian(probe))

    def multiple(self, vector: Array, of: Array) -> float | None:
        """The factor that turns ``of`` into ``vector``, if there is one."""
        size = dot(self._comm, of, of)
        factor = dot(self._comm, vector, of) / size if size else 0.0
        close = largest(self._comm, vector - factor * of) < 1e-9 * largest(self._comm, vector)
        return factor if self.system.ranks.world.bcast(close) else None
