"""The subproblem's dual: a small dense quadratic program in the multipliers of its rows.

    maximise  c' (y - y0) - (y - y0)' G (y - y0) / 2   subject to  y >= lower,  C y <= limits

G is ``J B^-1 J'``, and c holds the rows' values after the step that the multipliers y0 give. It is
solved as the bounds are in `predictor`: by block pivots from a guess of the active set, which
Mehrotra's interior-point method supplies if the last one will not do.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...runtime.parallel import Array

_PROXIMAL = 1e-12  # of G's diagonal: above its rounding, so that rows may depend on each other
_SIGN = 1e-9  # of the step: a wrong sign below this is rounding
_MOST_STEPS = 80  # each gains a factor of up to a hundred, and multipliers span many decades


class DualSet(NamedTuple):
    """The multipliers that are allowed.

    Attributes:
        lower: Their lower bounds.
        matrix: C.
        limits: The bounds of ``C y``.
        equal: Which of those are equalities.
        softness: For each row, a value over a multiplier that are both typical of it.
    """

    lower: Array
    matrix: Array
    limits: Array
    equal: Array
    softness: Array

    @classmethod
    def joined(cls, parts: list["DualSet"]) -> "DualSet":
        """That of several terms side by side."""
        lower, matrices, *others = zip(*parts, strict=True)
        matrix = linalg.block_diag(*matrices)
        return cls(np.concatenate(lower), matrix, *map(np.concatenate, others))

    def active_at(self, multipliers: Array) -> "ActiveSet":
        """The constraints that some multipliers meet or break."""
        slack = self.limits - self.matrix @ multipliers
        tight = slack <= _SIGN * (abs(self.matrix) @ abs(multipliers))
        return ActiveSet(multipliers > self.lower, tight | self.equal)


class ActiveSet(NamedTuple):
    """The multipliers that lie above their lower bounds, and the rows of C that are tight."""

    free: Array
    tight: Array

    def equals(self, other: "ActiveSet") -> bool:
        """Whether the two are the same."""
        return all(map(np.array_equal, self, other))


class _Saddle:
    """Solves ``[[Q + diag(a), C'], [C, -diag(b)]] [x, z] = [f, g]``, by Cholesky's method twice.

    Q need be definite only where C vanishes, so the second equation is added to the first.
    """

    def __init__(self, gram: Array, a: Array, matrix: Array, b: Array) -> None:
        self._gram, self._a, self._matrix, self._b = gram, a, matrix, b
        self._first = _cholesky(gram + matrix.T / (1 + b) @ matrix if len(b) else gram, a)
        self._solved = linalg.cho_solve(self._first, matrix.T, check_finite=False)
        self._second = _cholesky(matrix @ self._solved, b * (1 + b))

    def __call__(self, f: Array, g: Array) -> tuple[Array, Array]:
        x, z, matrix, b = np.zeros(len(f)), np.zeros(len(g)), self._matrix, self._b
        for _ in range(3):  # refinement undoes the proximal term wherever the system is regular
            missed = g - matrix @ x + b * z
            left = f - self._gram @ x - self._a * x + (missed / (1 + b) - z) @ matrix
            first = linalg.cho_solve(self._first, left, check_finite=False)
            second = linalg.cho_solve(self._second, matrix @ first - missed, check_finite=False)
            x, z = x + first - self._solved @ second, z + (1 + b) * second
        return x, z


def _cholesky(matrix: Array, diagonal: Array) -> tuple[Array, bool]:
    """With the least proximal term that outweighs the errors of a semidefinite matrix."""
    own, proximal = np.diag(matrix), _PROXIMAL
    while True:
        copy = matrix.T.copy("F")
        np.fill_diagonal(copy, own + diagonal + proximal * np.where(own > 0, own, 1))
        try:
            return linalg.cho_factor(copy, True, True, False)
        except linalg.LinAlgError:
            if (proximal := 100 * proximal) > len(own) * 1e3:
                raise


class Dual:
    """The program for one G, with each multiplier scaled so that G has a unit diagonal."""

    def __init__(self, gram: Array, allowed: DualSet) -> None:
        self._allowed, least = allowed, _PROXIMAL * allowed.softness
        self._scale = scale = (abs(np.diag(gram)) + least) ** -0.5
        self._gram = gram * scale * scale[:, None]
        np.fill_diagonal(self._gram, 1)
        matrix = allowed.matrix * scale
        self._norms = np.linalg.norm(matrix, axis=1) + ~matrix.any(axis=1)
        self._matrix = matrix / self._norms[:, None]
        self._latest: tuple[Array, Array, _Saddle] | None = None

    def _on(self, active: ActiveSet) -> tuple[_Saddle, Array]:
        """The equations of an active set, and those of its tight rows that say anything."""
        free = active.free
        tight = active.tight & self._matrix[:, free].any(axis=1)
        if self._latest is None or not ActiveSet(*self._latest[:2]).equals(ActiveSet(free, tight)):
            self._latest, matrix = None, self._matrix[tight][:, free]
            parts = self._gram[np.ix_(free, free)], np.zeros(free.sum()), matrix
            self._latest = free, tight, _Saddle(*parts, np.zeros(tight.sum()))
        return self._latest[2], tight

    def reaction(self, active: ActiveSet) -> "Reaction":
        """The map from changes of the rows' values to those of the multipliers that undo them."""
        return Reaction(*self._on(active), active.free, self._scale)

    def maximise(self, values: Array, start: Array, guess: ActiveSet) -> tuple[Array, ActiveSet]:
        """The multipliers, and their active set."""
        allowed, scale = self._allowed, self._scale
        limits = (allowed.limits - allowed.matrix @ start) / self._norms
        data = values * scale, (allowed.lower - start) / scale, limits
        for x, active in chain([(0 * start, guess)], self._interior(*data)):
            if found := self._pivot(*data, active):
                x, active = found
                break
        multipliers = np.maximum(start + scale * x, allowed.lower)
        return np.where(active.free, multipliers, allowed.lower), active

    def _pivot(
        self, values: Array, lower: Array, limits: Array, active: ActiveSet
    ) -> tuple[Array, ActiveSet] | None:
        """Solve on an active set and exchange all that is wrong, while that halves their number."""
        gram, matrix, equal, fewest = self._gram, self._matrix, self._allowed.equal, np.inf
        while True:
            (saddle, tight), free = self._on(active), active.free
            x, z = np.where(free, 0, lower), np.zeros(len(limits))
            x[free], z[tight] = saddle((values - gram @ x)[free], (limits - matrix @ x)[tight])
            pull, excess = values - gram @ x - z @ matrix, matrix @ x - limits
            noise = _SIGN * min(abs(x).max(), abs(values).max()) + 1e-14 * abs(z).max(initial=0)
            flips = np.where(free, lower - x, pull) > noise
            turns = np.where(tight, -z, np.where(equal, abs(excess), excess)) > noise
            turns &= ~(equal & tight)
            if not (wrong := int(flips.sum() + turns.sum())):
                return x, ActiveSet(free, tight | equal)
            if wrong > fewest / 2 + 0.5 or wrong == fewest:
                return None
            active, fewest = ActiveSet(free ^ flips, (tight ^ turns) | equal), wrong

    def _interior(
        self, values: Array, lower: Array, limits: Array
    ) -> Iterator[tuple[Array, ActiveSet]]:
        """Mehrotra's predictor-corrector method. It offers better and better guesses."""
        gram, matrix, equal, count = self._gram, self._matrix, self._allowed.equal, len(values)
        # The slacks s and their multipliers z run through the lower bounds and then the rows of C.
        bounds, paired = np.append(-lower, limits), np.append(np.ones(count, bool), ~equal)

        def rows(x: Array) -> Array:
            return np.append(-x, matrix @ x)

        size = max(values.max(), np.minimum(-values, -lower).max(), -bounds.min()) or 1.0
        x, s = np.zeros(count), np.where(paired, np.maximum(bounds, size), 0)
        z = np.where(paired, size**2 / np.where(paired, s, 1), 0)
        z[:count] = np.maximum(z[:count], -values)
        goal, left = 1e-6, 1.0
        for _ in range(_MOST_STEPS):
            force = values - gram @ x + z[:count] - z[count:] @ matrix
            miss, gap, held = bounds - rows(x) - s, s @ z / paired.sum(), np.where(paired, z, 1)
            saddle = _Saddle(gram, z[:count] / s[:count], matrix, (s / held)[count:])
            wanted = -s * z
            for _ in range(2):
                need = miss - wanted / held
                dx, dz = saddle(force - (z * need)[:count] / s[:count], need[count:])
                dz = np.append(-(dx + need[:count]) * z[:count] / s[:count], dz)
                ds = (wanted - s * dz) / held
                falls = np.append(ds[paired] / s[paired], dz[paired] / z[paired])
                length = 1 / max(1, -falls.min() / 0.995)
                after = (s + length * ds) @ (z + length * dz) / paired.sum()
                wanted = paired * (after / gap) ** 3 * gap - s * z - ds * dz
            x, s, z, left = x + length * dx, s + length * ds, z + length * dz, left * (1 - length)
            error = max(left, after / max(x @ gram @ x / count, 1e-12 * size**2))
            if error < goal:
                loose = paired & (s > z)
                yield x, ActiveSet(loose[:count], ~loose[count:])
                if (goal := error / 1e3) < 1e-17:
                    return
        loose = paired & (s > z)
        yield x, ActiveSet(loose[:count], ~loose[count:])


class Reaction(NamedTuple):
    """See `Dual.reaction`."""

    saddle: _Saddle
    tight: Array
    free: Array
    scale: Array

    def __call__(self, rates: Array) -> Array:
        """The changes of the multipliers."""
        changes, given = np.zeros(len(rates)), (self.scale * rates)[self.free]
        changes[self.free] = self.saddle(given, np.zeros(self.tight.sum()))[0]
        return self.scale * changes
