"""Solve ``A_i x^k = sum_l C_il x^(k-l) + b^k`` for some steps k, or the transpose of that.

An array of *rows* has the axes step, sample and unknown.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .. import kernels
from ..linalg.sparse import Family, Matrices, Matrix, csr_pointers
from ..runtime.parallel import Array
from .analysis import Analysis
from .batched import BatchedFactors
from .protocol import Factors

# Rows of single steps, by their numbers. A step that is missing has zeros.
type BySteps = dict[int, Array]

_ALL = slice(0, None)


class Load:
    """``b_i^k = own_i^k + shares_i shared^k + scales_i^k matrix given_i^k``, for rows of a shape.

    The kernel adds those terms up step by step, in cache. Any further ones join the own rows. With
    ``summed``, the terms of all samples are added into one.
    """

    def __init__(self, shape: tuple[int, ...], own: Array | None = None, summed: bool = False):
        self.shape, self.own, self.summed = shape, own, summed
        self.shared: Any = None
        self.shares: Any = None
        self.given: Any = None
        self.scales: Any = None
        self.matrix: Any = None

    def add(self, rows: Array, where: int | slice = _ALL) -> None:
        """Add to some steps. The given rows may be overwritten, unless they are read-only."""
        rows = rows.sum(axis=-2, keepdims=True) if self.summed else rows
        if self.own is None and rows.size == math.prod(self.shape) > 0:
            self.own = rows.reshape(self.shape)
        else:
            self.own = self.writeable(np.zeros(self.shape) if self.own is None else self.own)
            self.own[where] += rows

    def add_shared(self, vectors: Array, shares: Array, where: slice = _ALL) -> None:
        """Add a vector for each step, times a share for each sample."""
        if self.summed:
            self.add(shares.sum() * vectors[:, None], where)
        elif len(vectors) < self.shape[0] or not (self.shares is None or self.shares is shares):
            self.add(shares[:, None] * vectors[:, None], where)
        else:
            self.shared = vectors if self.shared is None else self.shared + vectors
            self.shares = shares

    def add_product(self, matrix: Matrix, given: Array, scales: Array, where: slice = _ALL) -> None:
        """Add a matrix times some rows, times a scale for each step and sample."""
        if self.summed:
            self.add(matrix(scales[:, None] @ given), where)
        elif len(given) < self.shape[0] or self.given is not None:
            self.add(scales[..., None] * matrix(given), where)
        else:
            self.matrix, self.given, self.scales = matrix, given, scales

    def rows(self) -> Array:
        """The b, which may be the own rows."""
        if self.given is not None:
            self.add(self.scales[..., None] * self.matrix(self.given))
        if self.shared is not None:
            self.add(self.shares[:, None] * self.shared[:, None])
        self.given = self.shared = self.shares = None
        return np.zeros(self.shape) if self.own is None else self.own

    @staticmethod
    def writeable(rows: Array) -> Array:
        """The rows, or a copy if they are read-only."""
        return rows if rows.flags.writeable else rows.copy()


@dataclass(frozen=True)
class Recurrence:
    """Factors of some A_i, with their C_i by lag. One set of matrices serves any number of rows.

    Both methods put the x into the rows, whose first step is ``start``. Without a load, the rows
    hold the b.
    """

    factors: Factors
    carries: Mapping[int, Matrices]
    accuracy: float = 0.0

    def within(self, accuracy: float) -> "Recurrence":
        """The same with solves that may have a relative error."""
        return Recurrence(self.factors, self.carries, accuracy)

    def forward(self, start: int, rows: Array, past: BySteps, load: Load | None = None) -> None:
        """Given the x of the steps before."""
        handed: BySteps = {}
        for lag, carry in self.carries.items():
            for step in range(start, start + min(lag, len(rows))):
                if step - lag in past:
                    hand(handed, step, carry(past[step - lag]))
        self._march(start, rows, load or Load(rows.shape, rows), handed, False)

    def backward(self, start: int, rows: Array, handed: BySteps, load: Load | None = None) -> None:
        """The transpose. It takes what later steps have ``handed`` to these, and hands on."""
        self._march(start, rows, load or Load(rows.shape, rows), handed, True)
        for lag, carry in self.carries.items():
            for step in range(max(start, lag), start + min(lag, len(rows))):
                hand(handed, step - lag, carry(rows[step - start], True))

    def _march(self, start: int, rows: Array, load: Load, handed: BySteps, back: bool) -> None:
        factors, order = self.factors, range(len(rows))[:: 1 - 2 * back]
        first = handed.pop(start + order[0], None)
        for position in (own for own in order if start + own in handed):
            load.add(handed.pop(start + position), position)
        carries = self.carries if len(rows) > 1 else {}
        if isinstance(factors, BatchedFactors) and rows.flags.c_contiguous and {*carries} <= {1}:
            return _in_lanes(factors, carries.get(1), rows, load, first, back)
        loads = load.rows()
        for taken, position in enumerate(order):
            rhs = loads[position] if taken or first is None else loads[position] + first
            for lag in (lag for lag in carries if lag <= taken):
                rhs = rhs + carries[lag](rows[order[taken - lag]], back)
            rows[position] = factors.solve(rhs, back, self.accuracy)


def hand(handed: BySteps, step: int, rows: Array) -> None:
    """Add to the rows of a step."""
    handed[step] = handed[step] + rows if step in handed else rows


def latest(past: BySteps, start: int, rows: Array, depth: int) -> BySteps:
    """The last so many steps, of some earlier ones and of rows that begin at a step."""
    stop = start + len(rows)
    return {
        step: rows[step - start].copy() if step >= start else past[step]
        for step in range(max(0, stop - depth), stop)
    }


def _in_lanes(
    factors: BatchedFactors, carry: Matrices | None, rows: Array, load: Load, first: Any, back: bool
) -> None:
    analysis, (steps, count, size) = factors.analysis, rows.shape
    pattern, entries, terms, coefficients, room, matrix, scales = None, None, 0, None, 0, None, None
    if carry is not None:
        pattern, entries = _in_order(analysis, carry.source, back)
        if isinstance(family := carry.source, Family):
            terms, room = family.terms, family.terms + family.pattern.local.nnz
            coefficients = np.ascontiguousarray(np.broadcast_to(carry.coefficients, (count, terms)))
    if load.given is not None:
        factor = 0.0 if carry is None or terms else _multiple(analysis, load.matrix, carry, back)
        matrix = None if factor else _in_order(analysis, load.matrix, False)[0]
        scales = (factor or 1) * load.scales
    kernels.call(
        "march",
        analysis.plan,
        factors.memory,
        factors.count == 1,
        back,
        count,
        steps,
        pattern,
        entries,
        terms,
        coefficients,
        kernels.Pointers(load.own, load.shared, load.shares, load.given, scales, matrix, first),
        rows,
        kernels.work_vectors(3 * size + room),
    )


def _in_order(analysis: Analysis, source: Matrix | Family, transpose: bool) -> tuple[Any, Any]:
    """A matrix in the order of elimination; of a family its pattern, and its map to that."""
    tables = analysis.tables.setdefault(source, {})
    if transpose not in tables:
        own = (source.pattern if isinstance(source, Family) else source).local.tocoo()
        rows, columns = (analysis.place[part] for part in own.coords[:: 1 - 2 * transpose])
        order = np.lexsort((columns, rows))
        starts = np.searchsorted(rows[order], np.arange(analysis.size + 1))
        matrix = sparse.csr_array((own.data[order], columns[order], starts), own.shape)
        entries = source.entries[order] if isinstance(source, Family) else matrix
        tables[transpose] = tuple(kernels.Pointers(*csr_pointers(m)) for m in (matrix, entries))
    return tables[transpose]


def _multiple(analysis: Analysis, matrix: Matrix, carry: Matrices, transpose: bool) -> float:
    """The factor that turns C into a matrix, which then needs no product of its own; else zero."""
    tables, key = analysis.tables.setdefault(matrix, {}), (carry.source, transpose)
    if key not in tables:
        local, own = matrix.local, carry.source.local.T if transpose else carry.source.local
        factor = local.max() / own.max() if local.nnz and own.nnz and own.max() else 0.0
        tables[key] = 0.0 if (abs(local - factor * own) > 1e-14 * abs(local)).nnz else factor
    return tables[key]
