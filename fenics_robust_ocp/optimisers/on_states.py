"""The terms of `StateBounds`, with the methods of `OnFunctional`.

Between two updates a term looks only at some contacts. An update looks at all the samples, and
exchanges those contacts that are far from pushing for the worst of the others.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ..linalg.lanczos import Operator
from ..runtime.parallel import Array, dot
from ..statement.risk import CVaR, secant
from .contacts import NO_CONTACTS, Contacts, Gauge
from .kinks import Kinks, Law, Springs
from .multipliers import Band, Standing, Stiffness, Term, first_stiffness
from .seam import Controls, Part, Point, Terms

_SPARE_SAMPLES = 32
_JOINING = 256  # contacts at an update, unless more than that push
_GROWTH = 4  # or so many times those that push, if that many times more are violated
_LEAST_STIFFENING = 3.0
_MOST_ROWS = 600  # of a preconditioner, where the contacts are too many to foresee


class _OnStates:
    """What the two kinds share. Each contact in use has a weight, which is zero if it is idle."""

    def __init__(self, part: Part, controls: Controls) -> None:
        self.part, self._controls, self._gauge = part, controls, Gauge(part, controls.ranks)
        self._weights, self._among = part.weights, np.zeros(len(part.weights), bool)
        self._peaks, self._natural, self._used = np.zeros(0), 0.0, NO_CONTACTS

    def _value(self) -> float:
        raise NotImplementedError

    def standing(self, point: Point) -> Standing:
        self._peaks, size = self._gauge.peaks(point)
        self._natural, walls = max(self._natural, size), self.part.walls
        scale = walls.size if walls.size > 1e-3 * self._natural else 0.1 * self._natural
        if walls.beyond > 1e-12 * scale:
            self._peaks = np.maximum(self._peaks, walls.beyond)
        value = self._value()
        return Standing(value, max(value, 0.0), scale, np.maximum(self._peaks, 0))

    def _exchange(self, point: Point, among: Array, weights: Array, floors: Array) -> Array:
        """Go on to other samples and weights. Returns the violations of the new contacts in use.

        A sample's peak always joins, and so do the worst of its contacts above its floor.
        """
        gauge, room, self._among = self._gauge, self._controls.most_rows, among
        kept = among[self._used.keys // gauge.each]
        old = Contacts(self._used.keys[kept], weights[kept])
        keys, values = gauge.violations(point, among, old.keys, floors)
        weights, samples = old.at(keys), keys // gauge.each
        chosen, known, depths = weights > 0, np.isin(keys, old.keys), values - floors[samples]
        most = max(_JOINING, pushing := int(chosen.sum()))
        chosen[_tops(samples, values)] = True
        if chosen.sum() > 0.9 * room:  # no rows will be stored, so more contacts cost little
            chosen[:] = True
        new = np.flatnonzero(~known & (depths > 0))
        _, firsts, owner, counts = np.unique(samples[new], True, True, True)
        joining = max(most, min(_GROWTH * pushing, len(new) // _GROWTH))
        if (each := min(joining, room - int(chosen.sum())) // max(len(counts), 1)) > 0:
            # Neighbours in the order of the unknowns are close, so the runs spread over a region.
            runs = (np.arange(len(new)) - firsts[owner]) * each // counts[owner] + each * owner
            chosen[new[_tops(runs, values[new])]] = True
        most = most if self.part.flat else pushing + _SPARE_SAMPLES  # whose rows are found anew
        idle, spare = np.flatnonzero(known & ~chosen), min(most, room - int(chosen.sum()))
        chosen[idle[np.argsort(-depths[idle])[: max(spare, 0)]]] = True
        self._used = Contacts(keys[chosen], weights[chosen])
        return values[chosen]

    def _first_stiffness(
        self, point: Point, forces: Array, inverse: Operator, objective: float, standing: Standing
    ) -> Stiffness:
        gradient = self._gauge.gradient(point, self._among, self._used.keys, forces)
        ranks = self._controls.ranks
        compliance = ranks.world.bcast(dot(ranks.space, gradient, inverse(gradient)))
        return first_stiffness(compliance, objective, standing)

    def _term(self, point: Point, value: float, values: Array, law: Law) -> Term:
        gauge, keys, forces = self._gauge, self._used.keys, law(values)[0]
        at, most = (point, self._among, keys), min(_MOST_ROWS, self._controls.most_rows // 2)
        maps = partial(gauge.rates, *at), partial(gauge.gradient, *at), partial(gauge.rows, *at)
        kinks = Kinks(keys, keys // gauge.each, values, law, *maps, self.part.flat, most)

        def along(direction: Array) -> Callable[[float], float]:
            rates = kinks.rates(direction)
            return lambda t: float(law(values + t * rates)[0] @ rates)

        term = Term(value, along, hessian=lambda: Terms(kinks=[kinks]))
        if forces.any():
            term.pulls = pulls, slopes = gauge.pulls(keys, forces), 1.0 * self._among
            there = self.part.at(point, pulls)
            term.gradient = cache(lambda: there.gradient(slopes))
            if not self.part.flat:
                term.hessian = lambda: Terms(bends=[there.hessian(slopes)], kinks=[kinks])
        return term


def _tops(groups: Array, values: Array) -> Array:
    """Where the largest value of each group is. The groups' numbers rise."""
    starts = np.diff(groups, prepend=-1) != 0
    if not starts.any():
        return np.zeros(0, int)
    highest = np.maximum.reduceat(values, np.flatnonzero(starts))
    places = np.flatnonzero(values == highest[np.cumsum(starts) - 1])
    return places[np.diff(groups[places], prepend=-1) != 0]


class InEverySample(_OnStates):
    """A contact's weight is its multiplier."""

    def _value(self) -> float:
        return float(self._peaks.max())

    def _choose(self, point: Point, multipliers: Array) -> Array:
        among = np.zeros(len(self._weights), bool)
        among[self._used.keys[multipliers > 0] // self._gauge.each] = True
        most = np.count_nonzero(among) + _SPARE_SAMPLES
        among[np.argsort(-self._peaks)[: most + min(most, np.sum(self._peaks[~among] > 0))]] = True
        return self._exchange(point, among, multipliers, np.zeros(len(among)))

    def begin(self, point: Point, inverse: Operator, objective: float) -> None:
        """See `OnFunctional`."""
        standing = self.standing(point)
        values = self._choose(point, np.zeros(0))
        near = values >= min(0, values.max() - 0.05 * standing.scale)
        whole = self._first_stiffness(point, near / near.sum(), inverse, objective, standing).value
        self._stiffness = Stiffness(whole / near.sum())

    def term(self, point: Point) -> Term:
        """See `OnFunctional`."""
        (keys, old), stiffness = self._used, self._stiffness.value

        def law(values: Array) -> tuple[Array, Callable[[Array], Springs]]:
            wish = old + stiffness * values
            return np.maximum(wish, 0), lambda to: Springs.of(stiffness * secant(wish, to))

        new = law(values := self._gauge.violations(point, self._among, keys)[1])[0]
        moved = (new - old) / stiffness
        term = self._term(point, float(moved @ (new + old)) / 2, values, law)
        term.following = new, abs(moved).max(), float(new @ abs(values))
        return term

    def multiplier(self, term: Term, standing: Standing) -> tuple[float, float]:
        """See `OnFunctional`. It is the sum over all contacts."""
        return float(term.following[0].sum()), term.following[2]

    def move(self, point: Point, term: Term, enough: float, growth: float) -> None:
        """See `OnFunctional`."""
        self._stiffness.learn(term.following[1], enough, growth)
        self._choose(point, term.following[0])


class AtALevel(_OnStates):
    """A `Band` for the CVaR of the samples' peaks, which are rounded off as CVaR's kinks are.

    A peak is the largest ``q @ violations - width |q - centre|^2 / 2`` over shares q that add up to
    one. The centre follows the shares, and is the contacts' weight.
    """

    def __init__(self, part: Part, controls: Controls) -> None:
        super().__init__(part, controls)
        self._band = Band(CVaR(part.constraint.level), None, 0.0)

    def _value(self) -> float:
        return self._band.risk.value(self._peaks, self._weights)

    def _choose(
        self, point: Point, slopes: Array, shares: Array, values: Array, growth: float
    ) -> None:
        """Take the tail and some more. A sample that joins has all its share at its peak."""
        order, weights, each = np.argsort(-self._peaks), self._weights, self._gauge.each
        count = 1 + np.searchsorted(np.cumsum(weights[order]), 1 - self.part.constraint.level)
        counting = slopes > 0
        counting[order[:count]] = True
        among, floors = counting.copy(), np.full(len(weights), np.inf)
        among[order[: 3 * count // 2 + _SPARE_SAMPLES]] = True
        tail = self._value() - float(weights @ self._peaks)
        self._band.centre(slopes[among], max(tail, 1e-3 * self._scale), growth)
        np.minimum.at(floors, self._used.keys[shares > 0] // each, values[shares > 0])
        values = self._exchange(point, among, shares, np.where(counting, floors, np.inf))
        tops = _tops(samples := self._used.keys // each, values)
        self._used.values[tops[np.isinf(floors[samples[tops]])]] = 1

    def begin(self, point: Point, inverse: Operator, objective: float) -> None:
        """See `OnFunctional`."""
        standing = self.standing(point)
        self._width = self._scale = standing.scale or 1.0
        slopes = self._band.risk.gradient(self._peaks, self._weights)
        self._choose(point, slopes, np.zeros(0), np.zeros(0), 1.0)
        forces = self._used.values * slopes[self._used.keys // self._gauge.each]
        self._band.stiffness = self._first_stiffness(point, forces, inverse, objective, standing)

    def term(self, point: Point) -> Term:
        """See `OnFunctional`."""
        band, among, width, (keys, centre) = self._band, self._among, self._width, self._used
        smooth: Any = band.smooth
        owner, weights = np.cumsum(among)[keys // self._gauge.each] - 1, self._weights[among]

        def expansion(values: Array) -> tuple[float, Array, Array, Array]:
            peaks, wishes = _rounded(values, centre, owner, width)
            value, slopes, _ = smooth._derivatives(peaks, weights)
            return band.next_multiplier(value), slopes, peaks, wishes

        def law(values: Array) -> tuple[Array, Callable[[Array], Springs]]:
            multiplier, slopes, peaks, wishes = expansion(values)
            shares = np.maximum(wishes, 0)

            def springs(expected: Array) -> Springs:
                totals, whole = np.bincount(owner, expected), expected.sum()
                aims = np.divide(expected, totals[owner], shares.copy(), where=totals[owner] > 0)
                ties = secant(wishes, aims)
                ties *= (totals * (np.bincount(owner, ties > 0) > 1))[owner] / width
                sizes = smooth.towards(totals / whole if whole else slopes, peaks, weights).sizes
                stiffness = np.array([band.stiffness.value * (multiplier + whole > 0)])
                parts = [
                    Springs.of(ties, owner),
                    Springs.of(whole * sizes, 0, owner, shares),
                    Springs.of(stiffness, -1, 0 * owner, slopes[owner] * shares),
                ]
                return Springs.joined(parts)

            return multiplier * slopes[owner] * shares, springs

        values, every = self._gauge.violations(point, among, keys)[1], np.zeros(len(among))
        multiplier, every[among], _, wishes = expansion(values)
        term = self._term(point, band.term(multiplier), values, law)
        term.following = multiplier, every, np.maximum(wishes, 0), values
        return term

    def multiplier(self, term: Term, standing: Standing) -> tuple[float, float]:
        """See `OnFunctional`."""
        return term.following[0], self._band.gap(term.following[0], standing.value)

    def move(self, point: Point, term: Term, enough: float, growth: float) -> None:
        """See `OnFunctional`."""
        multiplier, slopes, shares, values = term.following
        # The roundings' springs stiffen with the multiplier already, which may be running away.
        sharpening = growth / max(1, multiplier / (self._band.multiplier or np.inf))
        # A residual within the peaks' rounding is their doing, and no stiffness would lower it.
        enough = max(enough, min(self._width, 0.01 * self._scale))
        self._band.move(multiplier, enough, max(growth, _LEAST_STIFFENING))
        # Nor is it worth rounding the peaks more finely than the contacts in use know them.
        tops = _tops(samples := self._used.keys // self._gauge.each, values)
        unseen = float(slopes[samples[tops]] @ (self._peaks[samples[tops]] - values[tops]))
        width = max(self._width / sharpening, min(self._width, unseen / 2), 1e-6 * self._scale)
        growth, self._width = self._width / width, width
        self._choose(point, slopes, shares, values, growth)


def _rounded(values: Array, centre: Array, owner: Array, width: float) -> tuple[Array, Array]:
    """The peaks, and the shares before they are clipped at zero, by Michelot's projection."""
    tops = np.maximum.reduceat(values, np.flatnonzero(np.diff(owner, prepend=-1)))
    wish, inside = centre + (values - tops[owner]) / width, np.ones(len(values), bool)
    while True:
        levels = (np.bincount(owner, wish * inside) - 1) / np.bincount(owner, inside)
        shares = wish - levels[owner]
        if not (inside & (shares <= 0)).any():
            break
        inside &= shares > 0
    wishes, shares = np.where(inside, shares, np.minimum(shares, 0)), shares * inside
    gains = shares * (values - tops[owner]) - width / 2 * (shares - centre) ** 2
    return tops + np.bincount(owner, gains), wishes
