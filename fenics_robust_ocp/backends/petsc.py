"""Solves through any PETSc KSP, on block-diagonal AIJ matrices."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..errors import ProblemError
from ..linalg.sparse import Family, Matrix
from ..runtime.options import Options, applied, refused
from ..runtime.parallel import Array, abort_if_alone, anywhere
from .coarsening import NearKernel, with_near_kernel
from .protocol import Factors

_PREFIX = "rocp_state_"
_BATCH_BYTES = 32 << 20
# Each solver of hypre or MUMPS holds a few communicators, and MPICH has only about 2,000.
_MOST_BATCHES, _MOST_KEPT = 64, 200
_HOLD_NONE = {"petsc", "none", "jacobi", "pbjacobi", "bjacobi", "asm", "sor", "gamg"}
_HOLD_NONE |= {"ilu", "icc", "lu", "cholesky", "cholmod"}
# PETSc's error codes.
_BAD_OPTION, _NO_MEMORY, _MPI_FAILED = (56, 62, 63, 86, 92), 55, 98


@dataclass(eq=False)
class PetscBackend:
    """One Mat and one KSP for each batch of samples.

    Args:
        family: Square matrices, on one rank or split over several.
        description: The algorithm, for messages.
        options: PETSc options of the KSP.
        asked: Those of them that are the user's.
        symmetric: Whether the solver relies on symmetry.
        bytes_per_sample: An estimate.
        tolerance: See `Backend`.
        near_kernel: That of the unknowns.
    """

    family: Family
    description: str
    options: Mapping[str, Any]
    symmetric: bool
    bytes_per_sample: int
    tolerance: float | None = 1e-11
    near_kernel: NearKernel = (None, 1)
    asked: Options = field(default_factory=Options)

    name, lanes, threaded, external_memory = "petsc", 1, False, 0

    def __post_init__(self) -> None:
        # A Krylov solver on many blocks would stop on their joint residual, and slight small ones.
        self.separate = self.tolerance is not None and self.options.get("ksp_type") != "preonly"
        kinds = {str(v) for k, v in self.options.items() if k.endswith(("pc_type", "solver_type"))}
        self.most_kept = None if kinds <= _HOLD_NONE else _MOST_KEPT

    def batch_size(self, samples: int) -> int:
        """See `Backend`."""
        if self.separate:
            return 1
        return max(1, _BATCH_BYTES // self.bytes_per_sample, -(-samples // _MOST_BATCHES))

    def factorise(self, coefficients: Array, memory: Array | None = None) -> "PetscFactors":
        """See `Backend`."""
        return PetscFactors(self, coefficients)


class PetscFactors(Factors):
    """KSPs that are set up."""

    definite = False

    def __init__(self, backend: PetscBackend, coefficients: Array) -> None:
        self._count, self._size = len(coefficients), backend.family.pattern.rows
        self._backend = backend
        parts = np.split(coefficients, self._count if backend.separate else 1)
        with _exhaustion_named(backend):
            self._solvers = [_Solver(backend, part) for part in parts]

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """See `Factors`."""
        count = len(rhs) if self._count == 1 and rhs.ndim == 2 else self._count
        x = np.empty((count, self._size))
        solvers = self._solvers * (count // self._count)
        step = count // max(1, len(solvers))
        transpose = transpose and not self._backend.symmetric
        with _exhaustion_named(self._backend):
            for k, solver in enumerate(solvers):
                rows = slice(k * step, (k + 1) * step)
                solver.solve(rhs[rows] if rhs.ndim == 2 else rhs, x[rows], transpose)
        return x

    def release(self) -> None:
        """See `Factors`."""
        for solver in self._solvers:
            solver.release()


@contextmanager
def _exhaustion_named(backend: PetscBackend) -> Iterator[None]:
    """Report a lack of memory or of communicators as that; no sample is to blame."""
    try:
        yield
    except (PETSc.Error, MPI.Exception) as error:
        if isinstance(error, MPI.Exception) or error.ierr == _MPI_FAILED:
            raise ProblemError(
                f"MPI failed inside {backend.description}, most likely because it is out of "
                "communicators. Drop the Solvers, meshes and Functions that are no longer needed, "
                f"or choose a solver that takes none, such as GAMG. It said: {_said(error)}"
            ) from error
        if error.ierr != _NO_MEMORY:
            raise
        message = (
            f"{backend.description} ran out of memory. Lower max_memory, so that fewer factors "
            "are kept, or use more nodes. For MUMPS, a larger mat_mumps_icntl_14 may be enough."
        )
        if backend.family.comm.size > 1:  # the mesh's other ranks may be waiting inside PETSc
            with abort_if_alone(backend.family.comm):
                raise MemoryError(message) from error
        raise ProblemError(message) from error


def _said(error: Exception) -> str:
    return str(error).strip().splitlines()[-1]


def _require_communicators(comm: MPI.Intracomm) -> None:
    """Take a few and give them back: MUMPS crashes when it gets none."""
    with ExitStack() as stack:
        for _ in range(8):
            stack.callback(comm.Dup().Free)


def _is_even(matrix: Matrix) -> bool:
    """Whether the pattern is symmetric. Collective."""
    ones = matrix.with_values(np.ones(matrix.local.nnz))
    return not anywhere(matrix.comm, (ones.local != ones.T.local).nnz)


class _Solver:
    def __init__(self, backend: PetscBackend, coefficients: Array) -> None:
        self._options, self._fresh = (backend.asked, backend.options), True
        if backend.most_kept:
            _require_communicators(backend.family.comm)
        near_kernel, block_size = backend.near_kernel
        blocks = backend.family.block_diagonal(coefficients)
        if backend.separate and block_size == 1:
            blocks.local.eliminate_zeros()  # half of all entries, on a regular mesh of tetrahedra
        if near_kernel is not None:
            near_kernel = np.tile(near_kernel, len(coefficients)) / np.sqrt(len(coefficients))
        self._matrix = matrix = with_near_kernel(blocks.petsc, (near_kernel, block_size))
        self._x, self._b = matrix.createVecs()
        # Rounding may cancel an entry and not its mirror image. PETSc's orderings would then crash.
        if not backend.symmetric or _is_even(
            blocks if backend.separate else backend.family.pattern
        ):
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, backend.symmetric)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        # PETSc may crash on an empty row, and MUMPS takes it for a lack of memory.
        self._broken = anywhere(blocks.comm, blocks.row_maxima() == 0)
        if self._broken:
            return
        with applied(self._ksp, _PREFIX, *self._options):
            matrix.setOptionsPrefix(_PREFIX)
            try:
                self._ksp.setFromOptions()
                self._ksp.setUp()
            except PETSc.Error as error:
                if error.ierr in _BAD_OPTION:
                    raise refused(error, backend.options) from None
                if error.ierr in (_NO_MEMORY, _MPI_FAILED):
                    raise
                self._broken = True
        if self._ksp.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            raise PETSc.Error(_NO_MEMORY)

    def solve(self, rhs: Array, out: Array, transpose: bool) -> None:
        if not self._broken:
            self._b.array_w.reshape(out.shape)[:] = rhs
            # Some preconditioners read their options only when first applied.
            with applied(self._ksp, _PREFIX, *self._options) if self._fresh else nullcontext():
                (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._b, self._x)
            self._fresh = False
        solved = not self._broken and self._ksp.getConvergedReason() > 0
        out[:] = self._x.array_r.reshape(out.shape) if solved else np.nan

    def release(self) -> None:
        for thing in (self._ksp, self._matrix, self._x, self._b):
            thing.destroy()
