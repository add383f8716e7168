"""Sparse matrices whose rows are split over the ranks that share a mesh.

A vector is a NumPy array of the entries that a rank owns. Many vectors are the rows of a 2-D array.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .. import kernels
from ..runtime.parallel import Array, anywhere, largest
from .exchange import Exchange

_IN_CACHE = 512  # vectors of lanes


def starts(comm: MPI.Intracomm, size: int) -> Array:
    """The first global index on each rank, and then the global size."""
    return np.cumsum([0, *comm.allgather(size)])


def everywhere(comm: MPI.Intracomm, owned: Array) -> Array:
    """The whole of a distributed vector, or of each row of an array, on every rank."""
    return owned if comm.size == 1 else np.concatenate(comm.allgather(owned), axis=-1)


def csr_pointers(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """The arrays of a CSR matrix, typed as the kernels read them."""
    return (
        matrix.indptr.astype(np.intc, copy=False),
        matrix.indices.astype(np.intc, copy=False),
        matrix.data.astype(float, copy=False),
    )


def pattern_pointers(matrix: sparse.csr_array) -> kernels.Pointers:
    """The kernels' ``sparse`` without its values."""
    return kernels.Pointers(*csr_pointers(matrix)[:2], None)


def multiply_rows(matrix: sparse.csr_array, x: Array) -> Array:
    """Return ``matrix @ x_i`` for each row ``x_i``."""
    count, (rows, columns) = len(x), matrix.shape
    y = np.empty((count, rows))
    kernels.call(
        "multiply",
        kernels.Pointers(*csr_pointers(matrix)),
        rows,
        columns,
        count,
        *kernels.as_rows(x, count, columns),
        y,
        kernels.work_vectors(rows + columns),
    )
    return y


class Matrix:
    """A distributed sparse matrix.

    Args:
        local: This rank's rows, with global column numbers.
        columns: How many entries of an input vector this rank owns.
        comm: The ranks that share the rows.
    """

    def __init__(self, local: sparse.csr_array, columns: int, comm: MPI.Intracomm) -> None:
        if max(local.nnz, local.shape[1]) < 2**31:  # SciPy often takes twice the room
            local.indptr, local.indices = (
                a.astype(np.intc, copy=False) for a in (local.indptr, local.indices)
            )
        self.local = local
        self.rows: int = local.shape[0]
        self.columns = columns
        self.comm = comm

    @classmethod
    def from_diagonal(cls, values: Array, comm: MPI.Intracomm) -> "Matrix":
        """The diagonal matrix of a distributed vector."""
        first, size = starts(comm, len(values)), len(values)
        data = (values.astype(float), first[comm.rank] + np.arange(size), np.arange(size + 1))
        return cls(sparse.csr_array(data, shape=(size, first[-1])), size, comm)

    @classmethod
    def of(cls, matrix: PETSc.Mat, comm: MPI.Intracomm) -> "Matrix":
        """A copy of a PETSc matrix."""
        (rows, _), (columns, total) = matrix.getSizes()
        return cls(sparse.csr_array(matrix.getValuesCSR()[::-1], (rows, total)), columns, comm)

    def __call__(self, x: Array) -> Array:
        """Multiply a vector, or each row of an array."""
        if x.ndim > 2:
            rows = self(x.reshape(math.prod(x.shape[:-1]), x.shape[-1]))
            return rows.reshape(*x.shape[:-1], self.rows)
        local, exchange = self.compact
        if exchange is not None:
            rows = np.atleast_2d(x)
            x = np.hstack([rows, exchange.fetch(rows)]).reshape(*x.shape[:-1], local.shape[1])
        return local @ x if x.ndim == 1 else multiply_rows(local, x)

    @cached_property
    def compact(self) -> tuple[sparse.csr_array, Exchange | None]:
        """The rows with this rank's columns first, and how to get the others that they need."""
        if self.comm.size == 1:
            return self.local, None
        local, first = self.local, starts(self.comm, self.columns)[self.comm.rank]
        indices = local.indices - int(first)
        foreign = (indices < 0) | (indices >= self.columns)
        needed, position = np.unique(local.indices[foreign], return_inverse=True)
        indices[foreign] = self.columns + position
        shape = (self.rows, self.columns + len(needed))
        data = local.data.copy() if local.data.flags.writeable else local.data
        compact = sparse.csr_array((data, indices, local.indptr), shape)
        return compact, Exchange.of_vector(self.comm, self.columns, needed)

    def find(self, rows: Array, columns: Array, missing: int) -> Array:
        """The positions of entries among the stored ones, which must be sorted."""
        rows, columns = (np.ascontiguousarray(part, np.intc) for part in (rows, columns))
        found, pattern = np.empty(rows.shape, np.intc), pattern_pointers(self.local)
        kernels.call("find_entries", pattern, self.rows, rows.size, rows, columns, missing, found)
        return found

    def find_diagonal(self) -> Array:
        """The position of each row's diagonal entry, or -1 if it has none. Collective."""
        rows = np.arange(self.rows)
        return self.find(rows, rows + starts(self.comm, self.rows)[self.comm.rank], -1)

    def with_values(self, values: Array | float) -> "Matrix":
        """Other entries in the same pattern. One number for all takes no memory."""
        local = self.local
        data = values if np.ndim(values) else np.broadcast_to(values, local.nnz)
        local = sparse.csr_array((data, local.indices, local.indptr), local.shape)
        return Matrix(local, self.columns, self.comm)

    def has_pattern_of(self, other: "Matrix") -> bool:
        """Whether both store the same entries, in the same order. Collective."""
        one, two = self.local, other.local
        same = np.array_equal(one.indptr, two.indptr) and np.array_equal(one.indices, two.indices)
        return not anywhere(self.comm, not same)

    def row_of_entry(self) -> Array:
        """The local row of each entry."""
        return np.repeat(np.arange(self.rows, dtype=np.intc), np.diff(self.local.indptr))

    def __add__(self, other: "Matrix") -> "Matrix":
        return Matrix(self.local + other.local, self.columns, self.comm)

    def __rmul__(self, factor: float) -> "Matrix":
        return Matrix(self.local * factor, self.columns, self.comm)

    def to_petsc(self) -> PETSc.Mat:
        """A copy as a PETSc AIJ."""
        local = self.local if self.local.has_sorted_indices else self.local.sorted_indices()
        indptr, indices, data = csr_pointers(local)
        sizes = ((self.rows, None), (self.columns, None))
        return PETSc.Mat().createAIJ(sizes, csr=(indptr, indices, data), comm=self.comm)

    def transposed(self) -> "Matrix":
        """A new transpose."""
        if self.comm.size == 1:
            return Matrix(self.local.T.tocsr(), self.rows, self.comm)
        transposed = self.to_petsc().transpose()
        copy = Matrix.of(transposed, self.comm)
        transposed.destroy()
        return copy

    petsc, T = cached_property(to_petsc), cached_property(transposed)

    def diagonal(self) -> Array:
        """The diagonal of a square matrix."""
        first = starts(self.comm, self.rows)[self.comm.rank]
        return self.local.diagonal(first) if self.rows else np.zeros(0)

    def scaled(self, left: Array, right: Array) -> "Matrix":
        """Return ``diag(left) @ self @ diag(right)``, with the same pattern."""
        local = self.local.copy()
        local.data *= np.repeat(left, np.diff(local.indptr))
        local.data *= everywhere(self.comm, right)[local.indices]
        return Matrix(local, self.columns, self.comm)

    def row_maxima(self) -> Array:
        """The largest magnitude in each row."""
        maxima, filled = np.zeros(self.rows), np.diff(self.local.indptr) > 0
        maxima[filled] = np.maximum.reduceat(abs(self.local.data), self.local.indptr[:-1][filled])
        return maxima

    def balancing(self) -> Array:
        """A scaling s with which the rows of ``diag(s) @ self @ diag(s)`` peak near one.

        It takes the units out of a square matrix: by the diagonal, and where that is zero (a
        pressure, say) by the row's other entries.
        """
        diagonal = abs(self.diagonal())
        empty = diagonal == 0
        scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(self.rows), where=~empty)
        if anywhere(self.comm, empty):
            peaks = self.scaled(np.ones(self.rows), scale).row_maxima()
            scale[empty] = 1 / np.where(peaks > 0, peaks, 1)[empty]
        return scale

    def is_symmetric(self) -> bool:
        """Whether the matrix equals its transpose, but for rounding. Collective.

        Both multiply some random vectors (Freivalds' test), since a transpose takes much memory.
        """
        scale, family, entries = self.balancing(), Family(self), self.local.data[None]
        x = scale * np.random.default_rng(self.comm.rank).uniform(1, 2, (2, self.rows))
        one, other = (family.multiply(entries, x, transpose) for transpose in (False, True))
        sizes = np.maximum(1, scale * family.multiply(entries, x, magnitudes=True))
        return largest(self.comm, scale * (one - other) / sizes) < 2e-14


class Family:
    """Matrices of one pattern whose entries are a linear map of some coefficients.

    Args:
        pattern: A matrix with that pattern; its values are not read.
        entries: The map from a row of coefficients to the entries, in the pattern's order.
            Without it the family is ``plain``: the coefficients are the entries.
    """

    def __init__(self, pattern: Matrix, entries: sparse.csr_array | None = None) -> None:
        self.pattern, self.comm, self._entries = pattern.with_values(1.0), pattern.comm, entries
        self.plain = entries is None
        self.terms: int = pattern.local.nnz if entries is None else entries.shape[1]

    @property
    def entries(self) -> sparse.csr_array:
        """The map, which a plain family does not store."""
        return sparse.eye_array(self.terms, format="csr") if self.plain else self._entries

    @classmethod
    def spanned_by(cls, *matrices: Matrix) -> "Family":
        """The linear combinations of some matrices."""
        ones = [matrix.with_values(np.ones(matrix.local.nnz)) for matrix in matrices]
        pattern = sum(ones[1:], ones[0])
        pattern = Matrix(pattern.local.copy(), pattern.columns, pattern.comm)
        pattern.local.sum_duplicates()
        places = np.concatenate([pattern.find(m.row_of_entry(), m.local.indices, -1) for m in ones])
        data = np.concatenate([matrix.local.data for matrix in matrices])
        firsts = np.cumsum([0, *(matrix.local.nnz for matrix in matrices)], dtype=np.intc)
        shape = (pattern.local.nnz, len(matrices))
        entries = sparse.csc_array((data, places, firsts), shape).tocsr()
        entries.sum_duplicates()
        return cls(pattern, entries)

    @cached_property
    def row_of_entry(self) -> Array:
        """The local row of each entry."""
        return self.pattern.row_of_entry()

    def diagonal_map(self) -> sparse.csr_array:
        """The map from coefficients to the diagonal."""
        rows, on = np.arange(self.pattern.rows), self.pattern.find_diagonal()
        shape = (len(rows), self.pattern.local.nnz)
        pick = sparse.csr_array(
            (np.ones(np.sum(on >= 0)), (rows[on >= 0], on[on >= 0])), shape=shape
        )
        return pick if self.plain else pick @ self.entries

    def entries_of(self, coefficients: Array) -> Array:
        """The entries for each row of coefficients, which may be those very rows."""
        return coefficients if self.plain else multiply_rows(self.entries, coefficients)

    def matrix(self, coefficients: Array) -> Matrix:
        """The member with the given coefficients."""
        values = np.array(coefficients, float) if self.plain else self.entries @ coefficients
        return self.pattern.with_values(values)

    def block_diagonal(self, coefficients: Array, comm: MPI.Intracomm | None = None) -> Matrix:
        """One block for each row of coefficients; a rank's vectors run sample after sample.

        With ``comm``, the blocks of all the copies of the mesh in it form one matrix.
        """
        comm = self.comm if comm is None else comm
        count, local, columns = len(coefficients), self.pattern.local, self.pattern.columns
        before = starts(self.comm, columns)
        after = starts(comm, count * columns)
        owner = np.searchsorted(before, local.indices, side="right") - 1
        offset = np.array(self.comm.allgather(after[comm.rank])) - before[:-1]
        block = np.arange(count)[:, None]
        indices = local.indices + offset[owner] + block * np.diff(before)[owner]
        indptr = np.append((local.indptr[:-1] + block * local.nnz).ravel(), count * local.nnz)
        data = (self.entries_of(coefficients).flatten(), indices.ravel(), indptr)
        shape = (count * self.pattern.rows, after[-1])
        return Matrix(sparse.csr_array(data, shape=shape), count * columns, comm)

    def multiply(
        self, coefficients: Array, x: Array, transpose: bool = False, magnitudes: bool = False
    ) -> Array:
        """Return ``M_i x_i`` or ``M_i' x_i``. One vector or one member serves all of the others.

        With ``magnitudes``, every number in the products counts as positive.
        """
        local, exchange = self.pattern.compact
        if len(coefficients) == 1 and x.ndim == 2:
            count, coefficients = len(x), coefficients[0]
        else:
            count = len(coefficients)
        rows, columns = local.shape
        inputs, outputs = (rows, columns) if transpose else (columns, rows)
        if exchange is not None and not transpose:
            given = np.atleast_2d(x)
            x = np.hstack([given, exchange.fetch(given)]).reshape(*x.shape[:-1], inputs)
        y = np.empty((count, outputs))
        kernels.call(
            "multiply_family",
            *self._pointers,
            rows,
            columns,
            self.terms,
            self._window,
            transpose,
            magnitudes,
            count,
            *kernels.as_rows(coefficients, count, self.terms),
            *kernels.as_rows(x, count, inputs),
            y,
            kernels.work_vectors(self._window + rows + columns),
        )
        if exchange is not None and transpose:
            return exchange.deposit(*np.split(y, [self.pattern.columns], axis=1))
        return y

    @cached_property
    def _window(self) -> int:
        """How many coefficients a product takes into lanes at a time."""
        longest = int(np.diff(self.pattern.local.indptr).max(initial=0))
        return max(_IN_CACHE, longest) if self.plain else self.terms

    @cached_property
    def _pointers(self) -> list[kernels.Pointers | None]:
        entries = None if self.plain else kernels.Pointers(*csr_pointers(self.entries))
        return [pattern_pointers(self.pattern.compact[0]), entries]


class Matrices(NamedTuple):
    """One matrix, or the members of a family with some rows of coefficients."""

    source: Any
    coefficients: Any = None

    def __call__(self, rows: Array, transpose: bool = False) -> Array:
        """The rows ``M_i x_i`` or ``M_i' x_i``. One matrix or one row serves all of the others."""
        source, coefficients = self
        if isinstance(source, Matrix):
            return (source.T if transpose else source)(rows)
        return source.multiply(coefficients, rows[0] if len(rows) == 1 else rows, transpose)


def stack(blocks: dict[tuple[int, int], Matrix], sizes: Sequence[int]) -> Matrix:
    """A square block matrix. A rank's vectors hold its part of each block, one after another."""
    comm = next(iter(blocks.values())).comm
    by_rank = np.array(comm.allgather(list(sizes)))
    after = np.cumsum([0, *by_rank.ravel()])[:-1].reshape(by_rank.shape)
    rows, columns, data = [], [], []
    for (row, column), block in blocks.items():
        part, before = block.local.tocoo(), np.cumsum([0, *by_rank[:, column]])
        owner = np.searchsorted(before, part.col, side="right") - 1
        rows.append(part.row + sum(sizes[:row]))
        columns.append(part.col - before[owner] + after[owner, column])
        data.append(part.data)
    triplets = (np.concatenate(data), (np.concatenate(rows), np.concatenate(columns)))
    return Matrix(sparse.csr_array(triplets, (sum(sizes), by_rank.sum())), sum(sizes), comm)
