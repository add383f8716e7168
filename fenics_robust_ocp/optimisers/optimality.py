"""How far a point is from a minimum, in measures that depend neither on units nor on the mesh.

The *error* is the length of Newton's step over that of the control. Where the minimiser need not be
isolated, that step may never become short, and the *slope* counts too:

    (|gradient of the Lagrangian| |u| + complementarity) / (|objective| + |multipliers| scales)

In a convex problem, no control within the distance |u| is better by more than that share.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg.lanczos import noise
from ..statement.risk import CVaR, tail_of
from .merit import Merit
from .qp.subproblem import Step, Subproblem
from .seam import Point, ReducedProblem
from .trust_region import TrustRegion

_ROUNDING = 1e-8  # of ``u' H u``: against that, the gradient's rounding is below any usual rtol


class Measure(NamedTuple):
    """That of a point.

    Attributes:
        error: What is compared with rtol. It is at least the violation of the constraints.
        gap: How far the objective lies above its minimum at most, if the problem is convex.
        stationary: Whether the iteration may end here: at a minimum, or at the least violation.
    """

    error: float
    gap: float
    stationary: bool


class Optimality:
    """Judges each point by the solution of its subproblem. Collective.

    Attributes:
        stride: The relative length of the latest step.
    """

    def __init__(
        self, problem: ReducedProblem, merit: Merit, region: TrustRegion, rtol: float
    ) -> None:
        self._problem, self._merit, self._region, self._rtol = problem, merit, region, rtol
        self.stride, self._error, self._first_size = np.inf, np.inf, merit.size

    def __call__(self, point: Point, subproblem: Subproblem, step: Step, descent: float) -> Measure:
        """The measure, given also the merit's derivative along the step."""
        controls, merit, region, rtol = (
            self._problem.controls,
            self._merit,
            self._region,
            self._rtol,
        )
        control, end, beta = point.control, step.trial.control, self._problem.beta
        steepest, excess, worth = self._first_order(subproblem, step)
        slope, distance = (
            excess + steepest * merit.length,
            min(merit.length, steepest / (beta or 1e-300)),
        )
        gap = excess + distance * (steepest - beta * distance / 2)
        if merit.only_violation and merit.violation > rtol:
            stationary = max(slope / worth, -descent / merit.penalty) <= max(rtol, 1e-6)
            return controls.ranks.world.bcast(Measure(merit.violation, gap, stationary))

        stride = max(controls.relative_error(end - control, end), step.errors[-1])
        if stride > 1e-3 and controls.ranks.world.bcast(point.drowns(descent)):
            stride = 0.0  # the optimal control is zero, and has no relative error
        damping = region.damping(abs(descent) / (controls.norm(end - control) ** 2 or np.inf))
        error = newton = 1.0 if step.truncated else min(1.0, stride * damping)
        shrinks, self.stride = not step.truncated and stride < self.stride / 2, stride
        if (region.least or not region.convex) and beta * merit.length**2 <= rtol * worth:
            if stride < 1e-4 and slope > rtol * worth:  # an objective of zero leaves only rounding
                probe = control * noise(controls.ranks.space, len(control))
                energy = abs(controls.dot(probe, subproblem.hessian(probe)))
                worth = max(worth, _ROUNDING * min(energy, self._first_size))
            error = min(error, slope / (worth or 1))
        loss = merit.terms[0].quantity
        if isinstance(loss.risk, CVaR) and loss.risk.level:
            size = max(abs(merit.objective), tail_of(loss.risk, merit.here[1], loss.weights))
            error = max(error, gap / size * min(1, rtol / 1e-12))
        error, penalty = max(error, merit.violation), controls.penalty

        # One more step puts the control exactly on the bounds and the zeros that it is near.
        moves = penalty.face(end).changes(penalty.face(control), penalty.comm)
        settled = (newton <= rtol or not shrinks) and (not moves or self._error <= rtol)
        self._error = error
        return controls.ranks.world.bcast(Measure(error, gap, error <= rtol and settled))

    def _first_order(self, subproblem: Subproblem, step: Step) -> tuple[float, float, float]:
        """The norm of the Lagrangian's gradient, the complementarity, and the slope's divisor."""
        controls, merit, rows = self._problem.controls, self._merit, subproblem.rows
        origin, multipliers = subproblem.origin, step.trial.multipliers
        residual = subproblem.residual(replace(origin, multipliers=multipliers))
        excess, worth = 0.0, merit.size + merit.penalty
        for term, values, own in zip(merit.terms, rows.split(rows.values), rows.split(multipliers)):
            elastic = term.is_loss or term in merit.elastic
            excess += abs(elastic * term.weight * term.of_rows(values) - float(own @ values))
            worth += 0 if term.is_loss else abs(own.sum()) * term.scale
        return controls.steepest(origin.control, residual), excess, worth
