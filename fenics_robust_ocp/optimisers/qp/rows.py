"""The rows of a subproblem: linearised constraints and kinks, with their Jacobian J."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.lanczos import Operator
from ...runtime.parallel import Array, total
from ..controls import Controls
from ..seam import Point
from ..terms import Term
from .dual import DualSet

_ROUNDING = 1e-12  # of a row's scale
_BLOCK = 64  # rows that are preconditioned together, which fills the lanes and the cache


class _Stored(NamedTuple):
    """Rows at some ``places`` of a pool, in which they stay from one point to the next."""

    pool: Array
    places: Array


class Rows:
    """Those of some linearised terms at a point. Collective.

    J is stored while it fits in memory. Otherwise its products take sweeps. What the rows
    ``before`` know of an affine quantity serves again.

    Attributes:
        values: The rows' values c at the point.
        start: The multipliers that the Lagrangian has.
    """

    def __init__(
        self, controls: Controls, point: Point, terms: Sequence[Term], before: "Rows | None" = None
    ) -> None:
        self._controls, self._point, self.terms = controls, point, terms
        self._ends = np.cumsum([0, *(len(term.values) for term in terms)])
        self.values = np.concatenate([np.zeros(0), *(term.values for term in terms)])
        self.start = np.concatenate([np.zeros(0), *(term.start for term in terms)])
        count = len(self.values)
        self._inverse: Operator | None = None
        self._gram, self._known = np.zeros((count, count)), np.zeros(count, bool)
        self._stored: list[_Stored | None] = []
        if not count:
            return
        self._names = np.concatenate([term.names * len(terms) + k for k, term in enumerate(terms)])
        old = same = np.zeros(0, int)
        if before is not None and len(before):
            _, old, same = np.intersect1d(before._names, self._names, return_indices=True)
            old, same = old[self._names[same] >= 0], same[self._names[same] >= 0]
            for source, target in zip(old, same, strict=True):  # which takes no third matrix
                self._gram[target, same] = before._gram[source, old]
            self._inverse, self._known[same] = before._inverse, before._known[old]
        for k, term in enumerate(terms):
            if term.quantity.width > 1 and count > controls.most_rows:
                self._stored.append(None)
                continue
            own, kept = (same >= self._ends[k]) & (same < self._ends[k + 1]), None
            places = np.full(len(term.values), -1)
            if before is not None and own.any() and (kept := before._stored[k]) is not None:
                places[same[own] - self._ends[k]] = kept.places[old[own] - before._ends[k]]
                before._stored[k] = None
            pool = np.empty((0, len(point.control))) if kept is None else kept.pool
            fresh = np.flatnonzero(places < 0)
            pool.resize((max(len(pool), len(places)), pool.shape[1]), refcheck=False)
            places[fresh] = np.setdiff1d(np.arange(len(pool)), places)[: len(fresh)]
            if len(fresh):
                pool[places[fresh]] = controls.ranks.agree(term.rows(point, fresh))
            self._stored.append(_Stored(pool, places))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def allowed(self) -> DualSet:
        """The multipliers that the subproblem may have."""
        return DualSet.joined([term.allowed() for term in self.terms])

    def split(self, values: Array) -> list[Array]:
        """Each term's part of a vector."""
        return np.split(values, self._ends)[1:-1]

    def rounded(self, values: Array, among: Array) -> Array:
        """Some values of the rows, with zeros for those ``among`` them that are only rounding.

        A design of zeros and ones may fill its volume exactly. The sign of what rounding leaves
        would then send the multiplier to zero or to its cap.
        """
        scales = np.repeat([term.scale for term in self.terms], np.diff(self._ends))
        return np.where(among & (abs(values) <= _ROUNDING * scales), 0, values)

    def __call__(self, directions: Array) -> Array:
        """``J d`` for a vector or for each row."""
        if not len(self):
            return np.zeros(0)
        ranks, parts = self._controls.ranks, []
        for term, rows in zip(self.terms, self._stored, strict=True):
            if rows is not None:
                parts.append(total(ranks.space, (directions @ rows.pool.T)[..., rows.places]))
            else:
                of = term.quantity.number, term.keys
                rates = [self._point.rates(*of, own) for own in np.atleast_2d(directions)]
                parts.append(np.reshape(rates, (*directions.shape[:-1], -1)))
        return ranks.world.bcast(np.concatenate(parts, axis=-1))

    def transposed(self, multipliers: Array) -> Array:
        """``J' y``."""
        whole = np.zeros(len(self._point.control))
        for term, rows, own in zip(self.terms, self._stored, self.split(multipliers)):
            if own.any() and rows is not None:
                whole += np.bincount(rows.places, own, len(rows.pool)) @ rows.pool
            elif own.any():
                whole += self._point.derivative(term.combined(own))
        return whole

    def added(self, multipliers: Array) -> Array:
        """What other multipliers than those of the `start` add to the Lagrangian's gradient."""
        return self.transposed(multipliers - self.start)

    def take(self, wanted: Array) -> Array:
        """Some rows of J, in rising order."""
        owners, parts = np.searchsorted(self._ends, wanted, "right") - 1, []
        for k in np.unique(owners):
            rows, own = self._stored[k], wanted[owners == k] - self._ends[k]
            term = self.terms[k]
            parts.append(rows.pool[rows.places[own]] if rows else term.rows(self._point, own))
        return np.vstack(parts)

    def gram(self, inverse: Operator, wanted: Array | bool = True) -> Array:
        """``J P J'`` for a preconditioner P, at least in the wanted rows and columns."""
        if inverse is not self._inverse:
            self._inverse, self._known[:] = inverse, False
        missing = np.flatnonzero(wanted & ~self._known)
        block = int(np.clip(self._controls.most_rows // 8, 1, _BLOCK))
        for first in range(0, len(missing), block):
            some = missing[first : first + block]
            found = self(inverse(self.take(some)))
            self._gram[some], self._gram[:, some], self._known[some] = found, found.T, True
        return self._gram

    def outer(self, values: Array, multipliers: Array) -> float:
        """The terms for some values of the rows, with penalties that suit some multipliers."""
        parts = zip(self.terms, self.split(values), self.split(multipliers), strict=True)
        return sum(term.weight_for(own) * term.of_rows(part) for term, part, own in parts)
