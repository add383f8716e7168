"""The batched kernels on a mesh that is split over ranks but would fit on one.

The ranks trade their rows of every matrix for the whole of a few, and likewise for each solve.
That is far faster than parallel factorisations of small matrices.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..linalg.sparse import Family, Matrix, everywhere, starts
from ..runtime.parallel import Array, anywhere
from .batched import BatchedBackend


class GatheredBackend:
    """Each rank factorises whole matrices for its share of a batch. Arguments as for batched."""

    name = BatchedBackend.name
    tolerance = BatchedBackend.tolerance
    most_kept: int | None = None
    threaded = False
    external_memory = 0

    def __init__(self, family: Family, symmetric: bool, late: Array) -> None:
        self.family, self.symmetric, comm = family, symmetric, family.comm
        local = family.pattern.local
        indices = everywhere(comm, local.indices)
        indptr = np.cumsum([0, *everywhere(comm, np.diff(local.indptr))])
        shape = (len(indptr) - 1,) * 2
        pattern = sparse.csr_array((np.ones(len(indices)), indices, indptr), shape)
        whole = Family(Matrix(pattern, shape[1], MPI.COMM_SELF))
        self.whole = BatchedBackend(whole, symmetric, everywhere(comm, late))
        self.lanes = comm.allreduce(self.whole.lanes, MPI.MAX)  # the nodes' CPUs may differ
        self._share = self.lanes * -(-comm.bcast(self.whole.batch_size(1)) // self.lanes)
        self.row_starts = starts(comm, family.pattern.rows)
        self.description = f"{self.whole.description} on gathered matrices"
        self.bytes_per_sample = -(-self.whole.bytes_per_sample // comm.size)

    def batch_size(self, samples: int) -> int:
        """See `Backend`."""
        return self.family.comm.size * self._share

    def factorise(self, coefficients: Array, memory: Array | None = None) -> "GatheredFactors":
        """See `Backend`."""
        return GatheredFactors(self, self.family.entries_of(coefficients))


class GatheredFactors:
    """Batched factors of this rank's share of some matrices."""

    def __init__(self, backend: GatheredBackend, entries: Array) -> None:
        self._comm, self._cuts = backend.family.comm, backend.row_starts[1:-1]
        self._count, size, lanes = len(entries), self._comm.size, backend.lanes
        self._ends = lanes * -(-self._count // (lanes * size)) * np.arange(1, size)
        mine = self._trade(entries, self._ends)
        self._factors = backend.whole.factorise(mine) if len(mine) else None
        self.definite = not anywhere(self._comm, self._factors and not self._factors.definite)

    def has_negative_pivot(self) -> bool:
        """See `Factors`."""
        return anywhere(self._comm, self._factors and self._factors.has_negative_pivot())

    def _trade(self, rows: Array, ends: Array) -> Array:
        return np.hstack(self._comm.alltoall(np.split(rows, ends)))

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """See `Factors`."""
        if rhs.ndim == 1:
            whole = everywhere(self._comm, rhs)
        else:  # a single matrix, which serves every row, is on the first rank
            whole = self._trade(rhs, self._ends + len(rhs) * (self._count == 1))
        x = (
            self._factors.solve(whole, transpose)
            if self._factors
            else np.empty((0, whole.shape[-1]))
        )
        return np.vstack(self._comm.alltoall(np.split(x, self._cuts, axis=1)))

    def release(self) -> None:
        """Nothing to do: the memory is NumPy's."""
