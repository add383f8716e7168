"""The term that one constraint adds to the augmented Lagrangian, and how its multipliers move.

With multipliers m0 and a stiffness k, the term for ``c <= 0`` is ``(m^2 - m0^2) / (2 k)``, where
``m = max(0, m0 + k c)`` are the next multipliers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..linalg.lanczos import Operator
from ..runtime.parallel import Array, dot, total
from ..statement.risk import Curvature, Mean, Risk, is_mean, tail_of
from .rounding import Rounding
from .seam import Controls, Part, Point, Terms

_FIRST_STIFFNESS = 30.0  # against the objective's own, in the direction of the constraint
_PROGRESS = 0.03  # the stiffness grows unless an update brings the residual down by this factor
_MOST_GROWTH = 1e10


@dataclass
class Term:
    """A constraint's term at one point. Its derivatives are found when they are asked for.

    Attributes:
        value: The term.
        gradient: Gives its gradient, or 0.
        hessian: Gives its part of the Hessian.
        along: From a direction to the term's slope at each length of step.
        pulls: What `Part.subject` takes, and the slope of each sample's functional.
        following: What the multipliers would become.
    """

    value: float
    along: Callable[[Array], Callable[[float], float]]
    gradient: Callable[[], Any] = lambda: 0.0
    hessian: Callable[[], Terms] = Terms
    pulls: tuple[Any, Array] | None = None
    following: Any = None


class Standing(NamedTuple):
    """How a control keeps a constraint.

    Attributes:
        value: That of the functional; for the state, the largest violation or its CVaR.
        excess: By how much it lies outside the bounds, or zero.
        scale: What the excess is measured against.
        excesses: The same for each sample alone.
    """

    value: float
    excess: float
    scale: float
    excesses: Array


class Stiffness:
    """A number that grows while a residual falls too slowly."""

    def __init__(self, value: float) -> None:
        self.value, self._most, self._residual = value, _MOST_GROWTH * value, np.inf

    def learn(self, residual: float, enough: float, growth: float) -> None:
        """Take note of the residual at an update."""
        if residual > max(_PROGRESS * self._residual, enough):
            self.value = min(growth * self.value, self._most)
        self._residual = residual


def first_stiffness(compliance: float, objective: float, standing: Standing) -> Stiffness:
    """From ``g' H^-1 g`` for the constraint's gradient g, and the sizes of both."""
    least = (objective / standing.scale**2 if standing.scale else 1.0) or 1e-6
    # A constraint that holds may be flat here alone, as a square is at zero.
    most = least * (1e6 if standing.excess else 1e2)
    return Stiffness(float(np.clip(_FIRST_STIFFNESS / max(compliance, 1e-290), least, most)))


class Band(Rounding):
    """The multipliers of ``lower <= risk(values) <= upper``: a number, and slopes for any kinks."""

    def __init__(self, risk: Risk, lower: float | None, upper: float | None) -> None:
        super().__init__(risk)
        self.multiplier, self.stiffness = 0.0, Stiffness(1.0)
        self.bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper

    def next_multiplier(self, value: float) -> float:
        """It is positive at the upper bound, and negative at the lower one."""
        stiffness = self.stiffness.value
        above, below = (self.multiplier + stiffness * (value - own) for own in self.bounds[::-1])
        return max(above, 0.0) + min(below, 0.0)

    def term(self, multiplier: float) -> float:
        """The term, given the next multiplier."""
        return (multiplier**2 - self.multiplier**2) / (2 * self.stiffness.value)

    def slope(self, values: Array, rates: Array, weights: Array) -> float:
        """The term's derivative, given that of the values."""
        multiplier = self.next_multiplier(self.smooth.value(values, weights))
        return (
            multiplier * float(self.smooth.gradient(values, weights) @ rates) if multiplier else 0
        )

    def move(self, multiplier: float, enough: float, growth: float) -> None:
        """Go on to the next multiplier."""
        self.stiffness.learn(
            abs(multiplier - self.multiplier) / self.stiffness.value, enough, growth
        )
        self.multiplier = multiplier

    def excess(self, values: Any) -> Any:
        """How far some values lie outside the bounds."""
        return np.maximum(0, np.maximum(values - self.bounds[1], self.bounds[0] - values))

    def gap(self, multiplier: float, value: float) -> float:
        """What the objective may owe to the distance from the bound that pushes."""
        return abs(multiplier * (value - self.bounds[int(multiplier > 0)])) if multiplier else 0.0


def product_of(rows: Array, controls: Controls) -> Operator:
    """The map ``rows' rows``."""
    return lambda direction: total(controls.ranks.space, rows @ direction) @ rows


def scaled(curvature: Curvature, factor: float) -> Curvature:
    """A multiple of a risk's curvature."""
    return Curvature(abs(factor) * curvature.sizes, lambda change: factor * curvature(change))


class OnFunctional:
    """A `Constraint`. The same methods serve for the state's bounds."""

    def __init__(self, part: Part, controls: Controls) -> None:
        self.part, self._controls, own = part, controls, part.constraint
        self._band = Band(Mean() if part.certain else own.risk, own.lower, own.upper)
        self._size = max(abs(bound) for bound in self._band.bounds if np.isfinite(bound))
        self._there: tuple[Any, Any] = None, None
        self._natural = 0.0
        self._fixed: Array | None = None  # the gradient, if it is the same at all points

    def _at(self, point: Point) -> Point:
        if self._there[0] is not point:
            self._there = point, self.part.at(point)
        return self._there[1]

    def standing(self, point: Point) -> Standing:
        """How a point keeps it."""
        values, weights = self._at(point).losses, self.part.weights
        value = self._band.risk.value(values, weights)
        self._natural = max(self._natural, float(abs(weights) @ abs(values)))
        excesses = self._band.excess(values[0] + 0 * values if self.part.certain else values)
        scale = self._size if self._size > 1e-6 * self._natural else self._natural
        return Standing(value, float(self._band.excess(value)), scale, excesses)

    def begin(self, point: Point, inverse: Operator, objective: float) -> None:
        """Choose the first stiffness, given an approximate inverse of the objective's Hessian."""
        there, band, weights = self._at(point), self._band, self.part.weights
        band.risk._check(there.losses, weights)
        self._centre(there.losses, weights, 1.0)
        gradient = self._gradient(there, band.smooth.gradient(there.losses, weights))
        ranks = self._controls.ranks
        sums = [gradient @ inverse(gradient), abs(gradient) @ abs(point.control)]
        compliance, swing = ranks.world.bcast(total(ranks.space, sums))
        self._natural = max(self._natural, 0.01 * swing)
        band.stiffness = first_stiffness(compliance, objective, self.standing(point))

    def _centre(self, values: Array, slopes: Array, growth: float) -> None:
        tail = tail_of(self._band.risk, values, self.part.weights)
        self._band.centre(slopes, max(tail, 1e-3 * self._size), growth)

    def _gradient(self, there: Point, slopes: Array) -> Array:
        if self._fixed is not None:
            return self._fixed
        gradient = self._controls.ranks.agree(there.gradient(slopes))
        self._fixed = gradient if self.part.flat and is_mean(self._band.risk) else None
        return gradient

    def term(self, point: Point) -> Term:
        """That at a point."""
        there, band, weights, controls = (
            self._at(point),
            self._band,
            self.part.weights,
            self._controls,
        )
        values = there.losses
        multiplier = band.next_multiplier(value := band.smooth.value(values, weights))
        slopes, curvature = band.smooth._expansion(values, weights)
        normal = cache(lambda: self._gradient(there, slopes))

        def hessian() -> Terms:
            rows = np.sqrt(band.stiffness.value) * normal()[None]
            terms = Terms([product_of(rows, controls)], [], [rows])
            if multiplier and (not self.part.flat or curvature.sizes.any()):
                own = there.hessian(multiplier * slopes, scaled(curvature, multiplier))
                terms.bends.append(own)
                terms.rows.append(own.stiff)
                terms.shift = _roughness(own, controls) if self.part.certain else 0.0
            return terms

        def along(direction: Array) -> Callable[[float], float]:
            if self._fixed is not None:
                rate = dot(controls.ranks.space, self._fixed, direction)
                return lambda t: band.next_multiplier(value + t * rate) * rate
            line = there.along(direction)
            return lambda t: band.slope(
                values + t * (line.rates + t / 2 * line.bends), line.rates + t * line.bends, weights
            )

        term = Term(band.term(multiplier), along=along, following=(multiplier, slopes))
        if multiplier or band.bounds[0] == band.bounds[1]:
            term.gradient, term.hessian = lambda: multiplier * normal(), hessian
            term.pulls = None, multiplier * slopes
        return term

    def multiplier(self, term: Term, standing: Standing) -> tuple[float, float]:
        """The next multiplier, and the `Band.gap` with it."""
        return term.following[0], self._band.gap(term.following[0], standing.value)

    def move(self, point: Point, term: Term, enough: float, growth: float) -> None:
        """Go on to a term's multipliers. A residual that is small enough asks for no stiffness."""
        self._band.move(term.following[0], enough, growth)
        self._centre(self._at(point).losses, term.following[1], growth)


def _roughness(hessian: Operator, controls: Controls) -> float:
    """A Hessian's size against the cost's on a rough control, if it is positive."""
    probe = np.sin(np.arange(controls.cost.rows) ** 2.0) / np.sqrt(controls.norm_matrix.diagonal())
    energies = total(
        controls.ranks.space, [probe @ m(probe) for m in (hessian, controls.norm_matrix)]
    )
    return controls.ranks.world.bcast(max(0.0, energies[0] / energies[1]))
