"""Solves with the few matrices that all samples share, such as mass and mean matrices."""

from dataclasses import replace

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ProblemError
from ..linalg.lanczos import spectrum_ends
from ..linalg.sparse import Family, Matrix
from ..runtime.options import Options
from ..runtime.parallel import Array, anywhere
from .choice import Request, candidates
from .costs import Work
from .multigrid import MultigridBackend, same_width
from .protocol import Factors
from .soundness import Probe

_LARGEST_FACTORISED_MASS, _LARGEST_BESIDE_MULTIGRID = 10_000, 1000


class SingularMatrixError(ProblemError):
    """No back end solves with a shared matrix."""


class Factoriser:
    """Factorises members of a family with the best back end that proves sound. Collective.

    Args:
        family: The matrices.
        typical: The coefficients of one of them.
        symmetric: Whether they are symmetric.
        request: The user's choice of back end holds here too; the user's PETSc options do not.
        world: All the copies of the mesh, which must settle on one back end.
        count: How many members will be factorised at a time.
        regular: Whether they are known not to be singular.
    """

    def __init__(
        self,
        family: Family,
        typical: Array,
        symmetric: bool,
        request: Request,
        world: MPI.Intracomm,
        count: int = 1,
        regular: bool = False,
    ) -> None:
        matrix, self._world, backend = family.matrix(typical), world, request.backend
        large = family.comm.allreduce(matrix.rows) > _LARGEST_BESIDE_MULTIGRID
        suited = large and request.coarsening and not anywhere(world, matrix.diagonal() <= 0)
        if backend == "batched" or (backend == "multigrid" and not suited):
            backend = "auto"
        work = Work(1, 10 * request.work.solves)  # which they get, against one sample
        request = replace(request, backend=backend, options=Options(), work=work, thin=count == 1)
        self._probe = Probe(family, matrix, regular)
        self._candidates = candidates(family, matrix, symmetric, count, request)
        self._backend = next(self._candidates)[0]

    def __call__(self, coefficients: Array) -> Factors:
        """The factors of one member for each row of coefficients."""
        # Dropped parallel factors keep their communicators until all the ranks ask to free them.
        PETSc.garbage_cleanup(self._backend.family.comm)
        while True:
            factors = self._backend.factorise(coefficients)
            failures = self._probe.failures(self._backend, factors, coefficients)
            if not anywhere(self._world, len(failures)):
                return factors
            factors.release()
            following = next(self._candidates, None)
            if following is None:
                raise SingularMatrixError(
                    "A matrix of the preconditioner is singular to working precision. Check that "
                    "beta is not vanishingly small for the problem's units."
                )
            self._backend = following[0]


class Inverse:
    """The inverse of one matrix, as a map of a vector or of each row of an array. Collective."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        request: Request,
        world: MPI.Intracomm,
        *,
        symmetric: bool = True,
        well_conditioned: bool = False,
    ) -> "Inverse":
        """Factorise the matrix, or iterate if it is large and close to its diagonal."""
        if not matrix.local.has_canonical_format:
            (
                matrix := Matrix(matrix.local.copy(), matrix.columns, matrix.comm)
            ).local.sum_duplicates()
        family, one = Family(matrix), matrix.local.data[None]
        most = _LARGEST_FACTORISED_MASS * (1 if request.dimension > 2 else 10)
        most = _LARGEST_BESIDE_MULTIGRID if request.backend == "multigrid" else most
        if well_conditioned and matrix.local.shape[1] > most and same_width(matrix.comm):
            return cls(MultigridBackend(family, matrix, True, None).factorise(one))
        return cls(Factoriser(family, one[0], symmetric, request, world)(one))

    def is_definite(self, size: int, comm: MPI.Intracomm) -> bool:
        """Whether a symmetric matrix is positive definite, as far as a few solves can tell."""
        return self.factors.definite or spectrum_ends(self, size, comm, most_steps=6)[0] > 0

    def __call__(self, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """Solve; see `Factors`."""
        return self.factors.solve(rhs, transpose, accuracy).reshape(rhs.shape)
