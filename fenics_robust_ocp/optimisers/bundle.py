"""Stored gradients X of the stiff terms, and their Gram matrix in a preconditioner's metric."""

from functools import partial

import numpy as np
from scipy import linalg, sparse

from ..linalg.lanczos import Operator, noise
from ..runtime.parallel import Array, anywhere, total
from .kinks import Kinks, Springs
from .seam import Controls

_BLOCK = 64  # rows that are preconditioned together


class Bundle:
    """Keeps what it can from step to step, and finds the rest when it is needed. Collective.

    Attributes:
        rows: X. Those of the contacts come first.
        inverse: P.
        gram: ``X P X'``, in the rows and columns that have been learnt.
    """

    def __init__(self, controls: Controls) -> None:
        self._ranks, self._names = controls.ranks, np.zeros(0, np.int64)
        self.rows, self.gram = np.zeros((0, controls.cost.rows)), np.zeros((0, 0))
        self._known, self._signature = np.zeros(0, bool), np.zeros(0)

    def fill(self, kinks: list[Kinks], others: Array) -> None:
        """Take the contacts' rows, and then some others. Those of flat contacts serve again."""
        names = [own.keys * len(kinks) + number for number, own in enumerate(kinks)]
        named = np.concatenate([self._names[:0], *names])
        _, old, same = np.intersect1d(self._names, named, True, True)
        count, known = len(named) + len(others), self._known[old]
        rows, gram = np.empty((count, others.shape[1])), np.zeros((count, count))
        for source, target in zip(old, same, strict=True):
            rows[target] = self.rows[source]
        rows[len(named) :], gram[np.ix_(same, same)] = others, self.gram[np.ix_(old, old)]
        self.rows, self.gram = rows, gram
        self._names = named if all(own.flat for own in kinks) else named[:0]
        self._known, self._fresh = np.zeros(count, bool), np.ones(count, bool)
        self._known[same], self._fresh[same], first = known, False, 0
        for own in kinks:
            wanted = np.flatnonzero(self._fresh[first : first + len(own.keys)])
            rows[first + wanted] = own.rows(sparse.eye_array(len(own.keys), format="csr")[wanted])
            first += len(own.keys)

    def measure(self, inverse: Operator) -> None:
        """Take P. What is known stays if it does to a test vector just what the last one did."""
        self.inverse, before = inverse, self._signature
        if len(self._names):
            self._signature = inverse(noise(self._ranks.space, self.rows.shape[1]))
        same = len(self._names) and np.array_equal(before, self._signature)
        if anywhere(self._ranks.world, not same):
            self._known[:] = False
        elif self._known.any():
            self._learn(self._fresh)  # which completes the known columns

    def _learn(self, wanted: Array) -> None:
        missing = self._ranks.world.bcast(np.flatnonzero(wanted & ~self._known))
        for first in range(0, len(missing), _BLOCK):
            some = missing[first : first + _BLOCK]
            found = total(self._ranks.space, self.inverse(self.rows[some]) @ self.rows.T)
            self.gram[some], self.gram[:, some], self._known[some] = found, found.T, True

    def rates(self, direction: Array) -> Array:
        """``X d``, the same on every rank."""
        return self._ranks.world.bcast(total(self._ranks.space, self.rows @ direction))

    def response(self, forces: Array) -> Array:
        """``X P X' forces``."""
        self._learn(forces != 0)
        return self.gram @ forces

    def solve(self, rates: Array) -> Array:
        """``(I + X P X')^-1 rates``."""
        self._learn(np.ones(len(rates), bool))
        return inverse_beside_one(self.gram)(rates)

    def resistance(self, springs: Springs) -> Operator:
        """The map ``C' (I + C X P X' C')^-1 C`` of Woodbury's formula, for the springs' C."""
        self._learn(np.bincount(springs.terms[1], minlength=len(self.rows)) > 0)
        solve = inverse_beside_one(springs(np.ascontiguousarray(springs(self.gram).T)))
        return lambda rates: springs.forces(solve(springs(rates)))


def inverse_beside_one(gram: Array) -> Operator:
    """The map ``(I + gram)^-1``, for a matrix that only errors keep from being semidefinite."""
    matrix = gram + np.eye(len(gram))
    try:
        factors = linalg.cho_factor(matrix, check_finite=False)
    except linalg.LinAlgError:
        values, vectors = linalg.eigh(matrix)
        return lambda rhs: vectors @ (rhs @ vectors / np.maximum(values, 1))
    return partial(linalg.cho_solve, factors, check_finite=False)
