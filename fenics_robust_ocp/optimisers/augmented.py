"""A problem with constraints as one without: its augmented Lagrangian, behind the same seam."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.parallel import Array
from ..statement.risk import Curvature
from .multipliers import OnFunctional, Standing, Term, product_of
from .on_states import AtALevel, InEverySample
from .seam import Controls, Hessian, Line, Part, Point, ReducedProblem, Terms
from .search import size_at
from .task import Minimum

# They cannot all be met if the multipliers price what is left at so many times the objective.
_UNAFFORDABLE = 1e4
_FEW, _MANY_ROWS = 256, 8
_BLAMELESS = 1e-2  # a multiplier, in its constraint's units, against the largest


def limit_of(part: Part, controls: Controls) -> Any:
    """What keeps one constraint."""
    if part.walls is None:
        return OnFunctional(part, controls)
    return (InEverySample if part.constraint.level is None else AtALevel)(part, controls)


class Augmented:
    """A `ReducedProblem` for the present multipliers. Its first point sets their stiffness.

    Attributes:
        multipliers: After `check`, one number for each constraint.
        gap: What the objective may then owe to their being inexact.
        hopeless: Whether they cannot all be met.
    """

    def __init__(self, problem: ReducedProblem, parts: list[Part], start: Point) -> None:
        self._problem, self._world = problem, problem.controls.ranks.world
        self.limits = [limit_of(part, problem.controls) for part in parts]
        self.multipliers, self.gap = [0.0] * len(self.limits), 0.0
        self._standings: list[Standing] = [limit.standing(start) for limit in self.limits]
        self._seen, self._size = [self._standings], size_at(problem, start)
        # No control changes a fixed Dirichlet value.
        self._fixed = {
            k: own._replace(excess=part.walls.beyond)
            for k, (part, own) in enumerate(zip(parts, self._standings, strict=True))
            if part.walls and part.walls.beyond > 1e-9 * own.scale
        }
        self.hopeless = bool(self._fixed)
        inverse = start.hessian().inverse()
        for limit in self.limits:
            limit.begin(start, inverse, self._size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def at(self, control: Array, near: Any = None) -> "AugmentedPoint":
        """See `ReducedProblem`."""
        return AugmentedPoint(self, self._problem.at(control, near and near.plain))

    def finish(self, found: Minimum, rtol: float) -> Minimum:
        """The end of Newton's method, as one of the problem with constraints."""
        point: Any = found.point
        found.point, complaint = point.plain, self._complaint(rtol)
        if self.hopeless:
            found.cause = (
                f"The constraints cannot all be met. The least violation found breaks {complaint}. "
                "Widen those or the control's bounds, and see that the Dirichlet values keep them."
            )
        elif found.failure and complaint:
            found.failure += f". The least violation found breaks {complaint}"
        elif not found.failure:
            found.multipliers = self.multipliers
            if all(limit.part.certain for limit in self.limits):
                rows = [own for term in point.terms for own in term.hessian().rows]
                springs = [product_of(own, self._problem.controls) for own in rows]
                found.held = point.pull(), Terms(springs, [], rows)
            pairs = zip(self.limits, (term.pulls for term in point.terms), strict=True)
            found.pulls = [(own.part.subject(pulls[0]), pulls[1]) for own, pulls in pairs if pulls]
        return found

    def check(self, point: "AugmentedPoint") -> float:
        """How far a minimiser for the present multipliers is from the constrained one."""
        before, self._size = _worst(self._standings), size_at(self._problem, point.plain)
        self._standings = now = [limit.standing(point.plain) for limit in self.limits]
        pairs = [own.multiplier(*both) for own, *both in zip(self.limits, point.terms, now)]
        old, self.multipliers = np.array(self.multipliers), [pair[0] for pair in pairs]
        self.gap, scales = sum(pair[1] for pair in pairs), np.array([own.scale for own in now])
        # A stiff term turns a tiny error of the control into a large one of its multiplier.
        worth = np.maximum(np.abs(self.multipliers) * scales, 1e-3 * self._size or 1.0)
        drift = float(np.max(abs(self.multipliers - old) * scales / worth))
        self._seen.append(now)
        price = sum(abs(m) * own.excess for m, own in zip(self.multipliers, now, strict=True))
        stuck = _worst(now) > before / 2 and price > _UNAFFORDABLE * self._size
        self.hopeless = self._world.bcast(bool(stuck))
        return self._world.bcast(max(_worst(now), self.gap / (self._size or 1), drift**2))

    def moved(self, point: "AugmentedPoint", rtol: float, growth: float) -> "AugmentedPoint":
        """After `check`, go on to a point's multipliers. Returns the point with those."""
        for limit, term, standing in zip(self.limits, point.terms, self._standings, strict=True):
            limit.move(point.plain, term, 0.01 * rtol * standing.scale, growth)
        return AugmentedPoint(self, point.plain)

    def _complaint(self, rtol: float) -> str:
        """The constraints that the best control so far does not keep, if there are any.

        If they cannot all be met, those at fault are the ones whose multipliers have run away.
        """
        pairs = zip(self.multipliers, self._standings, strict=True)
        prices = [abs(m) * (own.scale + own.excess) * self.hopeless for m, own in pairs]
        blamed = [k for k, price in enumerate(prices) if price >= _BLAMELESS * max(prices)]
        best = min(self._seen, key=lambda standings: _worst([standings[k] for k in blamed]))
        least = self._fixed or {k: best[k] for k in blamed}
        names = {k: f"constraints[{k}] = {self.limits[k].part.constraint!r}" for k in least}
        broken = [k for k, own in least.items() if self._fixed or own.excess > rtol * own.scale]
        text = ", and ".join(f"{names.pop(k)} by {least[k].excess:.3g}" for k in broken)
        if self.hopeless and names:
            text += f", in keeping {' and '.join(names.values())}"
        return text


def _worst(standings: list[Standing]) -> float:
    return max(own.excess / (own.scale or 1) for own in standings)


class AugmentedPoint:
    """A `Point` whose remainder has the constraints' terms.

    Attributes:
        plain: The point without them.
    """

    def __init__(self, problem: Augmented, plain: Point) -> None:
        self._limits, self._weights = problem.limits, problem.weights
        self.plain, self.control, self.drowns = plain, plain.control, plain.drowns

    @cached_property
    def terms(self) -> list[Term]:
        """Those of the constraints."""
        _ = self.plain.losses
        return [limit.term(self.plain) for limit in self._limits]

    @property
    def losses(self) -> Array:
        """See `Point`."""
        return self.plain.losses

    @property
    def remainder(self) -> float:
        """See `Point`."""
        return self.plain.remainder + sum(term.value for term in self.terms)

    def pull(self) -> Array:
        """The terms' gradient."""
        return sum((term.gradient() for term in self.terms), np.zeros(len(self.control)))

    def gradient(self, slopes: Array | None = None) -> Array:
        """See `Point`."""
        return self.pull() + self.plain.gradient(slopes)

    def hessian(
        self, slopes: Array | None = None, curvature: Curvature | None = None, exact: bool = True
    ) -> Hessian:
        """See `Point`."""
        terms = sum((term.hessian() for term in self.terms), Terms())
        stride = len(self._weights) // _FEW
        kinks = terms.kinks or sum(map(len, terms.rows)) > _MANY_ROWS
        if slopes is None and not exact and stride > 3 and kinks and self._weights.min() > 0:
            # Steps end at kinks, so a rough Hessian of the objective does as well.
            slopes = self._weights * (np.arange(len(self._weights)) % stride == 0)
            slopes /= slopes.sum()
        return self.plain.hessian(slopes, curvature, exact).plus(terms)

    def along(self, direction: Array) -> Line:
        """See `Point`."""
        slopes = [term.along(direction) for term in self.terms]
        return replace(self.plain.along(direction), more=lambda t: sum(own(t) for own in slopes))
