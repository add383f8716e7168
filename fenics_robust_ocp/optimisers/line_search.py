"""Armijo's line search on the merit function, with Fletcher's second-order correction."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import UndefinedError
from ..runtime.parallel import Array
from .merit import Merit
from .qp.predictor import Trial
from .qp.subproblem import Subproblem
from .seam import Point, ReducedProblem

_SUFFICIENT = 1e-4  # the share of the promised fall that a step must bring, as is customary
_LEAST_GAIN = 0.25  # the same if the model may be wrong in sign, as in trust regions
_SHORTEST = 0.01  # of a step: one that must be shorter points the wrong way
_REFINED = 0.3  # of a step: a search that ends below this goes on to the minimum
_NOISE = 1e-10  # of the merit, from the states' tolerance
_ROUNDING = 1e-14  # of the terms that cancel in it


@dataclass
class Outcome:
    """That of a search.

    Attributes:
        point: A lower point, or None.
        share: That of the step which leads there, or which might.
        rise: The change of the merit.
        gain: The Lagrangian's fall as a share of the model's, if the model is not convex.
        obstacle: Why the merit had no value at a trial, if it had none.
    """

    point: Point | None = None
    share: float = 1.0
    rise: float = np.inf
    gain: float = 1.0
    obstacle: str | None = None


@dataclass
class LineSearch:
    """Looks along ``u + t d + t^2 e``. The correction e restores rows that curve. Collective."""

    problem: ReducedProblem
    merit: Merit
    point: Point
    subproblem: Subproblem

    def __call__(
        self,
        trial: Trial,
        slope: float,
        curvature: float,
        convex: bool,
        shortest: float = _SHORTEST,
    ) -> Outcome:
        """Find a t that brings a share of the model's ``slope t + curvature t^2 / 2``."""
        merit, rows, found = self.merit, self.subproblem.rows, Outcome()
        noise = _NOISE * (merit.size + sum(term.weight * term.scale for term in merit.terms[1:]))
        noise += _ROUNDING * self.point.magnitude
        direction, correction = trial.control - self.point.control, 0 * trial.control
        tried = [(0.0, merit.here)]

        def at(t: float) -> Array:
            way = t * (direction + t * correction)
            return trial.control if t == 1 else self.point.control + way  # exactly on its bounds

        # A convex model leads down, however much it overshoots, unless it lacks some rows.
        exact = convex and not self.problem.quadratic
        shortest *= _SHORTEST ** (1 if len(rows) else 3) if exact else 1
        while (t := found.share) >= shortest:
            wanted = _SUFFICIENT * t * min(0, slope + t * min(curvature, 0) / 2) + noise
            parts = self._look(found, end := at(t))
            if t == 1 and found.point is not None and found.rise > wanted:
                rise, corrected = found.rise, self._corrected(trial, found.point)
                if corrected is not None:
                    better = self._look(found, corrected)
                    if found.rise < rise:
                        correction, parts = corrected - end, better
            if not parts:
                found.share /= 4
            elif found.point is None or found.rise > wanted:
                tried.append((t, parts))
                found.share *= _least(merit, tried, slope)
            elif exact and t < _REFINED and merit.overshoots(tried[-1][1]) and not found.obstacle:
                return self._refined(found, at, tried[-1][0])
            elif convex or (promised := t * (slope + t * curvature / 2)) > -10 * noise:
                return found
            else:
                between = replace(trial, values=rows.values + t * (trial.values - rows.values))
                found.gain = (found.rise - merit.maratos(between, rows, found.point)) / promised
                if found.gain > _LEAST_GAIN:
                    return found
                found.share /= 2
        return replace(found, point=None)

    def _refined(self, found: Outcome, at: Callable[[float], Array], far: float) -> Outcome:
        """The least merit up to a share, by Brent's method.

        A step that overshoots so much has passed a sharp bend, as that of a rounded absolute
        value. The next Hessian knows of the bend only if this step ends right there.
        """
        from scipy.optimize import minimize_scalar  # which is slow to import

        def rise(share: float) -> float:
            self._look(found, at(share))
            found.share = share
            return found.rise

        first = found.rise, found.share
        best = minimize_scalar(rise, bounds=(0, far), options={"xatol": found.share / 20})
        if (share := min(first, (best.fun, best.x))[1]) != found.share:
            rise(share)
        return found

    def _look(self, found: Outcome, control: Array) -> list[Array]:
        """Move an outcome to a control, and give the parts of the merit there."""
        found.point, found.rise = None, np.inf  # its states go before the next are made
        there = self.problem.at(self.problem.controls.penalty.project(control), near=self.point)
        try:
            parts = self.merit.parts(there)
        except UndefinedError as error:
            found.obstacle = str(error)
            return []
        found.point, found.rise = there, self.merit(parts) - self.merit(self.merit.here)
        return parts

    def _corrected(self, trial: Trial, there: Point) -> Array | None:
        """The prediction from the rows' true values at a step's end, unless it leads far away."""
        norm, terms = self.problem.controls.norm, self.merit.terms
        for term in terms:
            term.reject(there)
        if all(term.quantity.affine or not len(term.values) for term in terms):
            return None
        values = np.concatenate([term.values_at(there) for term in terms])
        end = self.subproblem.predict(replace(trial, values=values)).control
        near = 0 < norm(end - trial.control) < norm(self.point.control - trial.control)
        return end if near else None


def _least(
    merit: Callable[[list[Array]], float], tried: list[tuple[float, list[Array]]], slope: float
) -> float:
    """Where the merit may be least, as a share of the last length that was tried.

    Given three lengths, each of its parts is taken for a parabola. That finds the kinks of a risk
    and of the violations, which one parabola for the whole would miss.
    """
    from scipy.optimize import minimize_scalar  # which is slow to import

    (_, first), (far, second), (near, third) = tried[0], *tried[-2:]

    def at(share: float) -> float:
        t = share * near
        a, b = t * (t - near) / (far * (far - near)), share * (t - far) / (near - far)
        return merit([p + a * (q - p) + b * (r - p) for p, q, r in zip(first, second, third)])

    if far:
        found = minimize_scalar(at, bounds=(0, 0.7), options={"xatol": 1e-6})
        if found.fun < at(0) and found.x > 0.01:
            return float(found.x)
    fall = max(-slope, 0) * near
    return float(np.clip(fall / (2 * (merit(third) - merit(first) + fall)), 0.1, 0.5))
