"""The tables of multigrid's levels, which all matrices of a pattern share. See `levels.h`.

A batch's entries or vectors are arrays with a column for each lane. A single matrix has one column
of entries, which serves all the lanes.
"""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .. import kernels
from ..linalg.exchange import Exchange
from ..linalg.sparse import Matrix, csr_pointers, pattern_pointers, starts
from ..runtime.parallel import Array

_WINDOW = 512  # rows that may change places


def kernel_for(name: str, matrices: int) -> str:
    """The name of a kernel of `levels.h`, for entries with so many columns."""
    return f"{name}_of_one" if matrices == 1 else name


def fill_ghosts(exchange: Exchange | None, x: Array, owned: int) -> None:
    """Fetch the rows that follow this rank's own, for all lanes in one exchange."""
    if exchange is not None:
        ghosts = exchange.fetch(x[:owned].T).T
        x[owned : owned + len(ghosts)] = ghosts


class Level:
    """The split of a symmetric pattern with a full diagonal. Collective.

    Attributes:
        rows: This rank's.
        columns: Those, and the other ranks' that they are coupled with.
        exchange: How to get the latter.
        entries: The room for a batch's entries, which the other ranks' mirror images follow.
        diagonal: Where the diagonal lies among them.
        stored: How many vectors of floats a batch's values take.
    """

    def __init__(self, pattern: Matrix, symmetric: bool, finest: bool) -> None:
        compact, self.exchange = pattern.compact
        self.rows, self.columns = compact.shape
        row = pattern.row_of_entry()
        mirror, self._mirrors = _mirror_images(pattern)
        self._own, self.entries = compact.nnz, max(compact.nnz, mirror.max(initial=0) + 1)
        self.diagonal = np.flatnonzero(compact.indices == row)
        lower = np.flatnonzero(compact.indices < row)
        outer = np.flatnonzero(compact.indices >= self.rows)
        coupled, firsts = np.unique(row[outer], return_index=True)
        outer = np.insert(outer, firsts, self.diagonal[coupled])
        tables = (
            *(np.searchsorted(lower, compact.indptr), compact.indices[lower], coupled),
            *(np.append(firsts + np.arange(len(firsts)), len(outer)), compact.indices[outer]),
            *(self.diagonal, lower, outer, mirror[lower], mirror[outer]),
        )
        sizes = np.array([self.rows, len(coupled)], np.int64)
        self.tables = kernels.Pointers(sizes, *(table.astype(np.intc) for table in tables))
        sides = [len(lower), len(lower) * (not symmetric), len(outer), len(outer) * (not symmetric)]
        self._ends = np.cumsum([2 * self.rows * finest, self.rows, *sides * (1 + finest)])
        self._symmetric, self.stored = symmetric, int(self._ends[-1] + self._ends[-1] % 2)

    def values(self, memory: Array) -> list[kernels.Pointers]:
        """The kernels' ``values`` of A and of its transpose, in so many rows as are `stored`."""
        diagonal, inverse, *parts = np.split(memory, self._ends)[:-1]
        if self._symmetric:
            parts[1::2] = parts[::2]
        turned = [parts[k ^ 1] for k in range(len(parts))]
        return [
            kernels.Pointers(inverse, *own[:4], *([diagonal, *own[4:]] if own[4:] else [None] * 5))
            for own in (parts, turned)
        ]

    def pack(self, entries: Array, memory: Array) -> Array:
        """Fill the `values`. Says how far each lane's A and its transpose differ."""
        fill_ghosts(self._mirrors, entries, self._own)
        skew, values = np.empty(entries.shape[1]), self.values(memory)[0]
        kernels.call(kernel_for("pack", len(skew)), self.tables, entries, values, skew)
        return skew


def _mirror_images(pattern: Matrix) -> tuple[Array, Exchange | None]:
    """Where each entry's mirror image lies among the entries, and how to get the other ranks'."""
    comm, local = pattern.comm, pattern.local
    first = starts(comm, local.nnz)[comm.rank]
    turned = pattern.with_values(first + np.arange(local.nnz, dtype=float)).T
    mirror = turned.local.data.astype(np.int64) - first
    if comm.size == 1:
        return mirror, None
    foreign = (mirror < 0) | (mirror >= local.nnz)
    needed, position = np.unique(mirror[foreign] + first, return_inverse=True)
    mirror[foreign] = local.nnz + position
    return mirror, Exchange.of_vector(comm, local.nnz, needed)


class Transfer:
    """An interpolation P, and the Galerkin product ``P' A P`` for a pattern of A. Collective.

    Attributes:
        pattern: That of the product.
        rows: This rank's coarse unknowns.
        columns: Those, and the other ranks' that its fine unknowns take values from.
    """

    def __init__(self, interpolation: Matrix, pattern: Matrix) -> None:
        comm, (up, self._exchange) = pattern.comm, interpolation.compact
        down, fine = up.T.tocsr(), pattern.compact[0]
        (self._fine_rows, self._fine_columns), self.rows = fine.shape, interpolation.columns
        self.columns, self._total = len(down.indptr) - 1, interpolation.local.shape[1]
        self._up, self._down = _by_length(up), _by_length(down)
        reach = _rows_for(interpolation, pattern)
        product = (_ones(down) @ _ones(fine) @ _ones(reach)).tocsr()
        product.sort_indices()
        own, first = product[: self.rows], starts(comm, self.rows)
        own += sparse.eye_array(*own.shape, k=first[comm.rank], dtype=bool)
        foreign = product[self.rows :].tocoo()

        def join(labels: Array) -> Array:
            rows, columns = np.divmod(labels - first[comm.rank] * self._total, self._total)
            arrived = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), own.shape)
            self.pattern = Matrix((own + arrived).sorted_indices(), self.rows, comm).with_values(
                1.0
            )
            return self.pattern.find(rows, columns, -1)

        rows = _foreign_columns(interpolation)[foreign.row].astype(np.int64)
        owners = np.searchsorted(first, rows, side="right") - 1
        self._deposits = Exchange(comm, owners, rows * self._total + foreign.col, join)
        product = sparse.vstack([self.pattern.local, foreign], format="csr")
        self._entries = product.nnz
        self._tables = [kernels.Pointers(*csr_pointers(own)) for own in (down, reach)]
        self._tables += map(pattern_pointers, (fine, product))

    def galerkin(self, fine: Array, room: int) -> Array:
        """The coarse entries of a batch, in an array with at least so many rows."""
        width, own = fine.shape[1], self.pattern.local.nnz
        coarse, work = (
            kernels.aligned_empty(rows * width).reshape(rows, width)
            for rows in (max(room, self._entries), self._fine_columns)
        )
        index = np.empty(3 * self._fine_columns + self._total, np.intc)
        sizes = self.columns, self._fine_columns
        kernels.call(
            kernel_for("galerkin", width), *self._tables, *sizes, fine, coarse, work, index
        )
        self._deposits.deposit(coarse[:own].T, coarse[own : self._entries].T)
        return coarse

    def restrict(self, fine: Array, coarse: Array) -> None:
        """``coarse = P' fine``."""
        kernels.call("transfer", *self._down, self.columns, False, fine, coarse)
        if self._exchange is not None:
            self._exchange.deposit(coarse[: self.rows].T, coarse[self.rows : self.columns].T)

    def correct(self, coarse: Array, fine: Array) -> None:
        """``fine += P coarse``."""
        fill_ghosts(self._exchange, coarse, self.rows)
        kernels.call("transfer", *self._up, self._fine_rows, True, coarse, fine)


def _ones(matrix: sparse.csr_array) -> sparse.csr_array:
    data = (np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr)
    return sparse.csr_array(data, matrix.shape)


def _by_length(matrix: sparse.csr_array) -> tuple[kernels.Pointers, Array]:
    """A matrix of floats in which neighbouring rows are equally long, and their order.

    The CPU then predicts their loops.
    """
    lengths = np.diff(matrix.indptr)
    order = np.lexsort((lengths, np.arange(len(lengths)) // _WINDOW))
    *pattern, data = csr_pointers(matrix[order])
    return kernels.Pointers(*pattern, data.astype(np.float32)), order.astype(np.intc)


def _foreign_columns(matrix: Matrix) -> Array:
    """The global numbers of those that follow this rank's own in `Matrix.compact`."""
    return np.unique(matrix.local.indices[matrix.compact[0].indices >= matrix.columns])


def _rows_for(matrix: Matrix, left: Matrix) -> sparse.csr_array:
    """The rows of a matrix that another's compact columns stand for."""
    if matrix.comm.size == 1:
        return matrix.local
    wanted = PETSc.IS().createGeneral(_foreign_columns(left).astype(PETSc.IntType), PETSc.COMM_SELF)
    every = PETSc.IS().createStride(matrix.local.shape[1], comm=PETSc.COMM_SELF)
    (foreign,) = (whole := matrix.to_petsc()).createSubMatrices(wanted, every)
    whole.destroy()
    rows = sparse.csr_array(foreign.getValuesCSR()[::-1], foreign.getSize())
    return sparse.vstack([matrix.local, rows], format="csr")
