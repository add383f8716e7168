"""The interpolations between the levels of multigrid, which PETSc's GAMG finds for one matrix."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..linalg.sparse import Matrix, everywhere, starts
from ..runtime.options import Options, applied
from ..runtime.parallel import Array
from .levels import Transfer

# Rows that multigrid should keep on coarse levels, such as rigid motions, and how many consecutive
# unknowns belong to one point.
type NearKernel = tuple[Array | None, int]

_OPTIONS = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 600}
# Only the interpolations are used, so nothing else is set up.
_OPTIONS |= {f"mg_{part}_ksp_type": "preonly" for part in ("levels", "coarse")}
_OPTIONS |= {f"mg_{part}_pc_type": "none" for part in ("levels", "coarse")}


def no_near_kernel() -> NearKernel:
    """That of a scalar."""
    return None, 1


def with_near_kernel(matrix: PETSc.Mat, near_kernel: NearKernel) -> PETSc.Mat:
    """Tell a matrix of orthonormal rows that it all but annihilates."""
    rows, block_size = near_kernel
    if block_size > 1:
        matrix.setBlockSize(block_size)
    if rows is not None:
        modes = [matrix.createVecRight() for _ in rows]
        for mode, values in zip(modes, rows, strict=True):
            mode.array[:] = values
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=modes, comm=matrix.comm))
    return matrix


class Coarsening:
    """Those of one space of unknowns. The first matrix that asks decides them for all others.

    Attributes:
        near_kernel: Gives that of the unknowns. Collective.
        gentle: Whether to take small aggregates, whose cycles are dearer and do without CG.
    """

    def __init__(
        self, near_kernel: Callable[[], NearKernel] = no_near_kernel, gentle: bool = False
    ) -> None:
        self.near_kernel, self.gentle = near_kernel, gentle
        self._found: list[Matrix] | None = None
        self._shared: list[tuple[Matrix, list[Transfer]]] = []

    def transfers(self, pattern: Matrix, typical: Callable[[], Matrix]) -> list[Transfer]:
        """Those from the finest level down, for matrices of some pattern. Collective."""
        if self._found is None:
            self._found = _interpolations(typical(), self.near_kernel(), self.gentle)
        for known, transfers in self._shared:
            if known.has_pattern_of(pattern):
                return transfers
        transfers = []
        for interpolation in self._found:
            transfers.append(
                Transfer(interpolation, transfers[-1].pattern if transfers else pattern)
            )
        self._shared = [*self._shared[:1], (pattern, transfers)]
        return transfers


def _interpolations(typical: Matrix, near_kernel: NearKernel, gentle: bool) -> list[Matrix]:
    """From the finest down, rounded to single precision."""
    comm, found = typical.comm, []
    matrix = with_near_kernel((typical + typical.transposed()).to_petsc(), near_kernel)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    try:
        options = _OPTIONS | {"pc_gamg_aggressive_coarsening": int(not gentle)}
        with applied(ksp, "rocp_coarsening_", Options(), options):
            ksp.setFromOptions()
            ksp.setUp()
        for level in range(ksp.getPC().getMGLevels() - 1, 0, -1):
            found.append(own := Matrix.of(ksp.getPC().getMGInterpolation(level), comm))
            own.local.data[:] = own.local.data.astype(np.float32)
            own.local.eliminate_zeros()
    except PETSc.Error:
        return []  # the smoother alone then fails its probe, as a matrix that it does not suit
    finally:
        ksp.destroy()
        matrix.destroy()
    order = np.arange(typical.rows)
    for level, own in enumerate(found):
        found[level], order = _renumbered(Matrix(own.local[order], own.columns, comm))
    return found


def _renumbered(interpolation: Matrix) -> tuple[Matrix, Array]:
    """Order each rank's coarse unknowns as the fine ones lie, which GAMG leaves to chance."""
    comm, local, size = interpolation.comm, interpolation.local, interpolation.columns
    first = starts(comm, size)[comm.rank]
    own = abs(local[:, first : first + size]).T
    order = np.argsort(own @ np.arange(interpolation.rows) / (own.sum(axis=1) + 1e-300))
    places = everywhere(comm, first + np.argsort(order)).astype(local.indices.dtype)
    moved = sparse.csr_array((local.data, places[local.indices], local.indptr), local.shape)
    return Matrix(moved.sorted_indices(), size, comm), order
