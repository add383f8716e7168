"""The subproblem's dual: a small dense quadratic program in the multipliers of its rows.

    maximise  c' (y - y0) - (y - y0)' G (y - y0) / 2   subject to  y >= lower,  C y <= limits

G is ``J B^-1 J'``, and c holds the rows' values after the step that the multipliers y0 give. It is
solved as the bounds are in `predictor`: by block pivots from a guess of the active set, which
Mehrotra's interior-point method supplies if the last one will not do.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...linalg.saddle import PROXIMAL, Saddle, ScaledGram
from ...runtime.parallel import Array

_SIGN = 1e-9  # of the step: a wrong sign below this is rounding
_FEWEST_SIFTED = 200  # rows that join at a time; fewer take no longer than the calls themselves
_MOST_DROPS = 8  # rounds of sifting, after which idle rows stay, so that it cannot cycle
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

    def restricted(self, chosen: Array) -> tuple["DualSet", Array]:
        """With the others at their lower bounds. Of C it keeps the marked rows, which can bind."""
        lower, matrix = self.lower[chosen], self.matrix[:, chosen]
        limits = self.limits - self.matrix @ (self.lower * ~chosen)
        said = self.equal | (matrix > 0).any(axis=1) | (matrix @ lower > limits)
        parts = matrix[said], limits[said], self.equal[said]
        return DualSet(lower, *parts, self.softness[chosen]), said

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


class Dual:
    """The program for one G, with each multiplier scaled so that G has a unit diagonal.

    Attributes:
        stuck: The rows that no free unknown changes.
    """

    def __init__(self, gram: Array, allowed: DualSet) -> None:
        self._allowed, self._given, self.stuck = allowed, gram, np.diag(gram) == 0
        self._scale = scale = (abs(np.diag(gram)) + PROXIMAL * allowed.softness) ** -0.5
        self._gram, matrix = (
            ScaledGram(gram, scale, np.ones(len(scale), bool)),
            allowed.matrix * scale,
        )
        self._norms = np.linalg.norm(matrix, axis=1) + ~matrix.any(axis=1)
        self._matrix = matrix / self._norms[:, None]
        self._latest: tuple[ActiveSet, Saddle] | None = None

    def _on(self, active: ActiveSet) -> tuple[Saddle, Array]:
        """The equations of an active set, and those of its tight rows that say anything."""
        free = active.free
        tight = active.tight & self._matrix[:, free].any(axis=1)
        if self._latest is None or not self._latest[0].equals(ActiveSet(free, tight)):
            self._latest, matrix = None, self._matrix[tight][:, free]
            parts = replace(self._gram, free=free), np.zeros(free.sum()), matrix
            self._latest = ActiveSet(free, tight), Saddle(*parts, np.zeros(tight.sum()))
        return self._latest[1], tight

    def reaction(self, active: ActiveSet) -> "Reaction":
        """The map from changes of the rows' values to those of the multipliers that undo them."""
        return Reaction(*self._on(active), active.free, self._scale)

    def maximise(self, values: Array, start: Array, guess: ActiveSet) -> tuple[Array, ActiveSet]:
        """The multipliers, and their active set.

        Few of many rows are active, so they are *sifted*: the program is solved for some, and an
        even selection of those that are still violated then takes the place of the idle ones.
        """
        allowed, gram, active, chosen = self._allowed, self._given, guess, guess.free
        slopes = values - gram @ ((allowed.lower - start) * ~chosen)
        for turn in count():
            wanted = np.flatnonzero(~chosen & (slopes > 0))
            room = max(int(active.free.sum()) // 2, _FEWEST_SIFTED)
            chosen = (active.free if turn < _MOST_DROPS and active.free.any() else chosen).copy()
            chosen[wanted[:: -(-len(wanted) // room) or 1]] = True
            if len(chosen) < chosen.sum() + room or not chosen.any() or (turn and not len(wanted)):
                break
            (part, said), self._latest = allowed.restricted(chosen), None
            left = values - gram @ ((allowed.lower - start) * ~chosen)
            own, found, proven = Dual(gram[np.ix_(chosen, chosen)], part)._maximise(
                left[chosen], start[chosen], ActiveSet(active.free[chosen], active.tight[said])
            )
            multipliers, active = allowed.lower.copy(), ActiveSet(chosen.copy(), said.copy())
            multipliers[chosen], active.free[chosen], active.tight[said] = own, *found
            slopes = self.reaction(active).left(values - gram @ (multipliers - start), self._matrix)
            slopes -= _SIGN * abs(self._scale * values).max()
            if proven and not (slopes[~chosen] > 0).any():
                return multipliers, active
        return self._maximise(values, start, active)[:2]

    def _maximise(
        self, values: Array, start: Array, guess: ActiveSet
    ) -> tuple[Array, ActiveSet, bool]:
        """The same with all the rows, and whether a pivot has proven the active set right."""
        allowed, scale = self._allowed, self._scale
        limits = (allowed.limits - allowed.matrix @ start) / self._norms
        data = values * scale, (allowed.lower - start) / scale, limits
        for x, active in chain([(0 * start, guess)], self._interior(*data)):
            if found := self._pivot(*data, active):
                x, active = found
                break
        multipliers = np.maximum(start + scale * x, allowed.lower)
        return np.where(active.free, multipliers, allowed.lower), active, bool(found)

    def _pivot(
        self, values: Array, lower: Array, limits: Array, active: ActiveSet
    ) -> tuple[Array, ActiveSet] | None:
        """Solve on an active set and exchange all that is wrong, while that halves their number."""
        gram, matrix, equal, fewest = self._gram, self._matrix, self._allowed.equal, np.inf
        while True:
            free, (saddle, tight) = active.free, self._on(active)
            x, z = np.where(free, 0, lower), np.zeros(len(limits))
            rhs = (values - gram(x))[free], (limits - matrix @ x)[tight]
            x[free], z[tight] = saddle(*rhs)
            del saddle  # its memory, before the next is taken
            slope, excess = values - gram(x) - z @ matrix, matrix @ x - limits
            noise = _SIGN * min(abs(x).max(), abs(values).max()) + 1e-14 * abs(z).max(initial=0)
            flips = np.where(free, lower - x, slope) > noise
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
            force = values - gram(x) + z[:count] - z[count:] @ matrix
            miss, gap, held = bounds - rows(x) - s, s @ z / paired.sum(), np.where(paired, z, 1)
            self._latest = saddle = None  # their memory, before the next is taken
            saddle = Saddle(gram, z[:count] / s[:count], matrix, (s / held)[count:])
            wanted = -s * z
            for _ in range(2):
                need = miss - wanted / held
                dx, dz = saddle(force - (z * need)[:count] / s[:count], need[count:], 1)
                dz = np.append(-(dx + need[:count]) * z[:count] / s[:count], dz)
                ds = (wanted - s * dz) / held
                falls = np.append(ds[paired] / s[paired], dz[paired] / z[paired])
                length = 1 / max(1, -falls.min() / 0.995)
                after = (s + length * ds) @ (z + length * dz) / paired.sum()
                wanted = paired * (after / gap) ** 3 * gap - s * z - ds * dz
            x, s, z, left = x + length * dx, s + length * ds, z + length * dz, left * (1 - length)
            error = max(left, after / max(x @ gram(x) / count, 1e-12 * size**2))
            if error < goal:
                loose = paired & (s > z)
                yield x, ActiveSet(loose[:count], ~loose[count:])
                if (goal := error / 1e3) < 1e-17:
                    return
        loose = paired & (s > z)
        yield x, ActiveSet(loose[:count], ~loose[count:])


class Reaction(NamedTuple):
    """See `Dual.reaction`."""

    saddle: Saddle
    tight: Array
    free: Array
    scale: Array

    def _solve(self, rates: Array) -> tuple[Array, Array]:
        return self.saddle((self.scale * rates)[self.free], np.zeros(self.tight.sum()))

    def __call__(self, rates: Array) -> Array:
        """The changes of the multipliers."""
        changes = np.zeros(len(rates))
        changes[self.free] = self._solve(rates)[0]
        return self.scale * changes

    def left(self, rates: Array, matrix: Array) -> Array:
        """What the prices of the tight rows of C leave of some rates, all scaled."""
        return self.scale * rates - self._solve(rates)[1] @ matrix[self.tight]
