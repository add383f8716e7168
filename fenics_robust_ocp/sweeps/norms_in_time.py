"""The norm of a control with a row for each step: ``T x M``, for the norm M of one row.

T is ``diag(spans)``, plus the matrix of ``sum_n rates_n (u^n - u^(n-1))^2`` if there are rates.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..linalg.lanczos import Operator
from ..linalg.sparse import Family, Matrix, everywhere, stack
from ..runtime.parallel import Array


def in_time(spans: Array, rates: Array | None) -> sparse.csr_array:
    """T."""
    if rates is None:
        return sparse.diags_array(spans, format="csr")
    difference = sparse.eye_array(len(spans)) - sparse.eye_array(len(spans), k=-1)
    return (
        sparse.diags_array(spans) + difference.T @ sparse.diags_array(rates) @ difference
    ).tocsr()


def modes_of(spans: Array, rates: Array) -> tuple[Array, Array]:
    """The eigenvalues of T against ``diag(spans)``, and its orthonormal eigenvectors as columns."""
    matrix, scale = in_time(spans, rates), spans**-0.5
    bands = matrix.diagonal() * scale**2, matrix.diagonal(1) * scale[1:] * scale[:-1]
    values, vectors = linalg.eigh_tridiagonal(*bands)
    return np.maximum(values, 1), scale[:, None] * vectors


class Stacked:
    """``T x M``, or with ``inverse`` the inverse of T in its place, for a map M of rows."""

    def __init__(
        self, of_rows: Operator, time: sparse.csr_array, size: int, inverse: bool = False
    ) -> None:
        self._of_rows, self._size, self._scales = of_rows, size, time.diagonal()
        self.rows = len(self._scales) * size
        self._joined: Callable[[Array], Array] | None = None
        if time.nnz > len(self._scales):
            self._joined = splu(time.tocsc()).solve if inverse else time.dot
        self._scales = 1 / self._scales if inverse else self._scales

    def __call__(self, control: Array) -> Array:
        """See `Norm`."""
        shape = math.prod(control.shape[:-1]), len(self._scales), self._size
        rows = self._of_rows(control.reshape(shape[0] * shape[1], self._size)).reshape(shape)
        if self._joined is None:
            rows *= self._scales[:, None]
        elif self._size:
            for own in rows:
                own[:] = self._joined(own)
        return rows.reshape(control.shape)

    def diagonal(self) -> Array:
        """See `Norm`."""
        return np.outer(self._scales, self._of_rows.diagonal()).ravel()  # type: ignore[attr-defined]


def on_face(norm: Matrix, time: sparse.csr_array, free: Array) -> Matrix:
    """``T x M`` with each unknown's other entries scaled by how free it is, given by row."""
    family, free = Family(norm), 1.0 * free
    rows, columns = free[:, family.row_of_entry], everywhere(norm.comm, free)[:, norm.local.indices]
    kept = rows * columns
    kept[:, family.diagonal_map().indices] = 1
    matrix = family.block_diagonal(time.diagonal()[:, None] * kept * norm.local.data)
    beside = (time - sparse.diags_array(time.diagonal())).tocoo()
    blocks = {
        (one, other): norm.with_values(value * rows[one] * columns[other] * norm.local.data)
        for one, other, value in zip(*beside.coords, beside.data, strict=True)
    }
    return matrix + stack(blocks, [norm.rows] * len(free)) if blocks else matrix


def root_inverse(time: sparse.csr_array, free: Array) -> Callable[[Array, bool], Array]:
    """Solves with L or L', where ``L L'`` is T on the steps in which each unknown is free."""
    beside = np.append(time.diagonal(1), 0)[:, None] * free * np.roll(free, -1, axis=0)
    bands = np.tile(time.diagonal(), free.shape[1]), beside.T.ravel()
    root = linalg.cholesky_banded(bands, lower=True) if free.size else None

    def solve(rows: Array, transpose: bool) -> Array:
        if root is None:
            return rows
        solved = linalg.lapack.dtbtrs(root, (free * rows).T.ravel(), "L", "NT"[transpose])[0]
        return solved.reshape(free.shape[::-1]).T

    return solve
