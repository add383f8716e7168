"""The solvers of a problem's fixed matrices, each made when it is first needed."""

import contextlib
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backends.choice import Request
from ..backends.coarsening import Coarsening
from ..backends.inverse import Inverse, SingularMatrixError
from ..discretization.functional import Bowl
from ..discretization.rigid_motions import rigid_motions
from ..discretization.system import System
from ..discretization.unknowns import Unknowns
from ..linalg.lanczos import noise
from ..linalg.sparse import Matrix
from ..optimisers.controls import Controls
from ..optimisers.faces import Penalty
from ..runtime.parallel import Array, Ranks, dot, largest
from ..spaces.dofs import is_nodal

_LEAST_FOR_ROWS = 2**24  # bytes, which are little beside those of Python itself


def memory_for_rows(memory: int) -> int:
    """The optimiser's share, for the gradients of samples and constraints."""
    return memory // 4


def coarsening_of(unknowns: Unknowns) -> Coarsening | None:
    """That of some unknowns, if algebraic multigrid handles their kind."""
    suited = is_nodal(unknowns.space) and len(unknowns.spaces) == 1
    return Coarsening(partial(rigid_motions, unknowns)) if suited else None


class FixedMatrices:
    """Solves with R and O, and how B relates to them. Every property is collective."""

    def __init__(self, system: System, request: Request) -> None:
        self.system, self.request = system, request
        self._comm = system.ranks.space
        self.control_request = request.for_other_unknowns(coarsening_of(system.controls))

    def inverse(self, matrix: Matrix, on_states: bool = True, **traits: bool) -> Inverse:
        """The inverse of a matrix on the state's unknowns, or on the control's."""
        request = self.request if on_states else self.control_request
        return Inverse.of(matrix, request, self.system.ranks.world, **traits)

    def on(self, system: System) -> "FixedMatrices":
        """Those of another system, with this one's cost and its inverse."""
        other = FixedMatrices(system.having(cost=self.system.cost), self.request)
        other._norm = self._norm
        return other

    def with_norm(self, norm: Matrix) -> "FixedMatrices":
        """Those for a cost with another Hessian."""
        return FixedMatrices(self.system.having(cost=Bowl(norm)), self.request)

    @cached_property
    def _norm(self) -> tuple[Matrix, Inverse]:
        cost = self.system.cost
        norm = cost.hessian
        if largest(self._comm, norm(np.ones(norm.rows))) > 1e-14 * largest(
            self._comm, norm.local.data
        ):
            with contextlib.suppress(SingularMatrixError):
                return norm, self.inverse(norm, False, well_conditioned=cost.well_conditioned)
        # A seminorm, such as |grad u|^2 without conditions: add a term of a mass's size.
        norm += Matrix.from_diagonal(norm.diagonal() / self.system.controls.total, self._comm)
        return norm, self.inverse(norm, False)

    @property
    def norm(self) -> Matrix:
        """R, made definite if it is not."""
        return self._norm[0]

    @cached_property
    def controls(self) -> Controls:
        """The space of the control, with the cost's norm."""
        system, weights = self.system, np.zeros(self.system.controls.size)
        if system.problem.sparsity:
            weights = system.problem.sparsity * system.lumped_mass[system.controls.dofs]
        penalty = Penalty(system.lower, system.upper, weights, self._comm)
        faces = partial(_face_inverse, self.norm, system.cost, self.control_request, system.ranks)
        memory = max(memory_for_rows(self.request.memory), _LEAST_FOR_ROWS)
        terms = (penalty, system.constrained, system.controls.total, faces, memory)
        return Controls(system.ranks, system.cost.hessian, self.norm, self._norm[1], *terms)

    def rough_controls(self, accuracy: float) -> Controls:
        """The same for a preconditioner, whose solves may have a relative error."""
        exact: Any = self.controls.face_inverse
        return replace(
            self.controls,
            norm_inverse=partial(self._norm[1], accuracy=accuracy),
            face_inverse=lambda free: partial(exact(free), accuracy=accuracy),
        )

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
        reached = coupling(self.controls.norm_inverse(coupling.T(probe)))
        return self.multiple(reached, self.system.loss.hessian(probe))

    def multiple(self, vector: Array, of: Array) -> float | None:
        """The factor that turns ``of`` into ``vector``, if there is one."""
        size = dot(self._comm, of, of)
        factor = dot(self._comm, vector, of) / size if size else 0.0
        close = largest(self._comm, vector - factor * of) < 1e-9 * largest(self._comm, vector)
        return factor if self.system.ranks.world.bcast(close) else None


def _face_inverse(norm: Matrix, cost: Bowl, request: Request, ranks: Ranks, free: Array) -> Inverse:
    pinned = Matrix.from_diagonal((1.0 - free**2) * norm.diagonal(), ranks.space)
    norm = norm.scaled(1.0 * free, 1.0 * free) + pinned
    return Inverse.of(norm, request, ranks.world, well_conditioned=cost.well_conditioned)
