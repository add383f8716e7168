"""The exact penalty function that judges a step, and the rules for its weights.

    merit(u) = risk(losses) + remainder + sum_k weight_k violation_k

A step of the subproblem leads down if each weight exceeds its constraint's multiplier (Han). The
multipliers are capped, so that the subproblem has a solution even if its rows contradict each
other. As in the elastic mode of Gill, Murray and Saunders's SNOPT, the caps rise whenever the merit
is about stationary at a violated point, until the objective no longer counts.
"""

import numpy as np

from ..runtime.parallel import Array
from .controls import Controls
from .qp.predictor import Trial
from .qp.rows import Rows
from .seam import Point
from .terms import MARGIN, Term, scale_of

_FIRST_CAP = 1e3  # of the objective's size over the constraint's: far above a usual multiplier
_STALLED, _RISE = 1e-2, 100.0  # the share of the violation that a step must remove, or caps rise so
_NEGLIGIBLE = 1e-6  # the objective against the penalty, at which the violation alone is minimised
_CEILING = 10.0  # times its scale or itself, to which a violation may grow at its usual weight


class Merit:
    """The function, and the sizes at the latest point that make all tests free of units.

    Attributes:
        measures: Each term's, without its weight.
        objective: The objective.
        size: The sum of the magnitudes of its terms.
        length: The norm of the control, or at zero the length of a likely step.
        reach: The objective's size, or what its slope makes of that length.
        elastic: The constraints whose multipliers the latest step has capped.
    """

    def __init__(self, controls: Controls, terms: list[Term], point: Point) -> None:
        self._controls, self.terms, self._constraints = controls, terms, terms[1:]
        self._excess = np.full(len(terms), 4.0)  # by which a weight must be too large to fall
        self.elastic: list[Term] = []
        self.look(point)

    def parts(self, point: Point) -> list[Array]:
        """The remainder, and each term's values for the samples."""
        values = [point.values(term.quantity.number)[0] for term in self.terms]
        return [np.array(point.remainder), *values]

    def __call__(self, parts: list[Array]) -> float:
        """The merit. Beyond a ceiling a violation has its cap for a weight, so it stays bounded."""
        value = float(parts[0])
        for term, own, before in zip(self.terms, parts[1:], self.measures, strict=True):
            value += term.weight * (measure := term.measure(own))
            if not term.is_loss:
                value += term.cap * max(0.0, measure - _CEILING * max(before, term.scale))
        return self._controls.ranks.world.bcast(value)

    def overshoots(self, parts: list[Array]) -> bool:
        """Whether the objective has risen, and not only a violation."""
        rise = float(parts[0]) + self.terms[0].measure(parts[1]) - self.objective
        return self._controls.ranks.world.bcast(bool(rise > 0))

    def look(self, point: Point) -> None:
        """Take the measures at a point."""
        self.here = remainder, *values = self.parts(point)
        self.measures = [term.measure(own) for term, own in zip(self.terms, values, strict=True)]
        self.objective = self.measures[0] + float(remainder)
        self.size = max(point.values(0)[1], abs(self.measures[0])) + abs(float(remainder))

    def calibrate(self, point: Point, gradient: Array, rows: Rows) -> list[Term]:
        """Find the sizes, given the Lagrangian's gradient and the rows at that point.

        Returns the constraints whose multipliers belong to a far steeper place. As in Wächter and
        Biegler's Ipopt, zero is a better estimate than those.
        """
        controls, values, start = self._controls, rows.split(rows.values), rows.start.copy()
        start[: len(values[0])] = 0
        slope = controls.dual_norm(gradient - rows.transposed(start))
        firsts = np.cumsum([len(own) for own in values])
        worst = (first + own.argmax(keepdims=True) for first, own in zip(firsts, values[1:]))
        normals = [controls.dual_norm(rows.take(own)[0]) for own in worst]
        distances = [own / normal for own, normal in zip(self.measures[1:], normals) if normal]
        sides = np.array([controls.penalty.lower, controls.penalty.upper])
        self.length = length = (
            controls.norm(point.control)
            or max([*distances, self.size / slope if slope else 0.0])
            or controls.norm(np.where(abs(sides) < 1e19, abs(sides), 0).max(axis=0))
            or 1.0
        )
        self.reach = max(self.size, slope * length)
        stale = []
        for term, normal in zip(self._constraints, normals, strict=True):
            natural = max(point.values(term.quantity.number)[1], 0.01 * normal * length)
            term.scale = scale_of(term.quantity, natural) or 1.0
            cap, known = _FIRST_CAP * (self.reach or 1.0) / term.scale, abs(term.start.sum())
            stale += [term] * bool(known * _NEGLIGIBLE > cap and not self.elastic)
            cap = max(cap, known)
            term.cap = max(cap, term.cap * bool(self.elastic))  # or elastic steps could cycle
            term.weight = min(term.weight, term.cap)
        return stale

    @property
    def violation(self) -> float:
        """The largest, as a share of its constraint's scale."""
        pairs = zip(self.measures[1:], self._constraints, strict=True)
        return max((own / term.scale for own, term in pairs), default=0.0)

    @property
    def penalty(self) -> float:
        """The constraints' part of the merit."""
        return sum(own * term.weight for own, term in zip(self.measures[1:], self._constraints))

    def slope(self, origin: Trial, trial: Trial, rows: Rows) -> float:
        """Set the weights for a step, and bound the merit's derivative along it from above.

        A weight falls only if it is far too large, and ever more rarely, so that it settles. Where
        the Hessian curves downwards along the step, exceeding the multipliers is not enough, and
        all weights rise by Nocedal and Wright's rule (18.33).
        """
        controls, self.elastic = self._controls, []
        parts = list(zip(*map(rows.split, (origin.values, trial.values, trial.multipliers))))
        for k, (term, (_, _, multipliers)) in enumerate(zip(self.terms, parts, strict=True)):
            needed = term.weight_for(multipliers)
            if term.weight > self._excess[k] * needed > 0:
                term.weight, self._excess[k] = needed, 2 * self._excess[k]
            term.weight = max(term.weight, needed)
            self.elastic += [term] * bool(k and abs(multipliers.sum()) > 0.999 * term.cap)
        rise, *rises = (t.of_rows(own[1]) - t.of_rows(own[0]) for t, own in zip(self.terms, parts))
        rise += controls.dot(origin.gradient, trial.control - origin.control)
        rise += controls.penalty.rise(origin.control, trial.control)
        rise -= rows.start @ (trial.values - origin.values)

        def gain() -> float:
            return -sum(term.weight * own for term, own in zip(self._constraints, rises))

        if 0 < (gained := gain()) < MARGIN * rise:
            for term in self._constraints:
                term.weight = min(term.cap, term.weight * MARGIN * rise / gained)
        return controls.ranks.world.bcast(float(rise - gain()))

    def maratos(self, trial: Trial, rows: Rows, there: Point) -> float:
        """What the rows' curvature adds to the merit at a step's end, beyond the Lagrangian's."""
        excess = 0.0
        parts = rows.split(trial.values), rows.split(trial.multipliers)
        for term, foreseen, own in zip(self.terms, *parts, strict=True):
            if len(own) and not term.quantity.affine:
                values = term.values_at(there)
                excess += term.weight * (term.of_rows(values) - term.of_rows(foreseen))
                excess -= own @ (values - foreseen)
        return self._controls.ranks.world.bcast(float(excess))

    @property
    def only_violation(self) -> bool:
        """Whether the constraints are elastic, and the objective is negligible beside them."""
        return bool(self.elastic) and _NEGLIGIBLE * self.penalty > self.reach

    def steer(self, slope: float) -> None:
        """After a step with that slope, raise the caps if they have held it back."""
        if self.elastic and not self.only_violation and -slope <= _STALLED * self.penalty:
            for term in self._constraints:
                term.cap *= _RISE
