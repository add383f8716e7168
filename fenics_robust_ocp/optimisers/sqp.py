"""Sequential quadratic programming on an exact penalty function: Fletcher's Sl1QP.

It minimises ``f(u) + h(c(u))`` for a convex, piecewise linear h, which holds the constraints and
the kinks of the risk. A trust region and a line search are combined as by Nocedal and Yuan (1998).
Each step takes the ingredients in turn:

1. `terms` linearises the constraints and the kinks.
2. `qp` solves the subproblem, with the Hessian of the Lagrangian, within the `trust_region`.
3. `merit` sets the weights of the violations, so that the step leads down.
4. `optimality` says whether the step is short enough to end.
5. `line_search` decides how much of it to take.
"""

from dataclasses import replace

import numpy as np

from ..runtime.parallel import Array
from .line_search import LineSearch, Outcome
from .merit import Merit
from .optimality import Optimality
from .qp.cg import MOST_CG, Limits
from .qp.predictor import Trial
from .qp.rows import Rows
from .qp.subproblem import Step, Subproblem
from .saddles import leave_saddle
from .seam import Hessian, Point, ReducedProblem
from .task import Minimum, Task
from .trust_region import TrustRegion
from .verdicts import Verdicts
from .working_sets import Tail, term_of

_FORCING = 0.05  # how far a subproblem's error is reduced, until the steps are shorter than that
# Rounds in a subproblem, after which a new point is worth more. In a quadratic problem it is cheap.
_MOST_ROUNDS, _MOST_CHEAP_ROUNDS = 10, 3
_LONG = 0.3  # times the control: a shorter step may curve downwards as it restores constraints


class SQP:
    """Minimises from a point within the bounds. Collective."""

    def __init__(self, problem: ReducedProblem, task: Task, point: Point) -> None:
        self._problem, self._task, self._controls = problem, task, problem.controls
        self._terms = [term_of(own, problem.controls) for own in problem.quantities]
        for dual in task.duals:
            self._terms[dual.number].dual = dual
        for own in problem.quantities:
            if own.risk is not None:
                own.risk._check(point.values(own.number)[0], own.weights)
        for term in self._terms:
            term.settle(point, 1.0)
        self._point, self._history = point, [task.error]
        self._merit = Merit(self._controls, self._terms, point)
        self._region = TrustRegion(problem.beta, problem.move_limit)
        self._optimality = Optimality(problem, self._merit, self._region, task.rtol)
        self._verdicts = Verdicts(self._merit, task.rtol, point)
        self._rows: Rows | None = None
        self._last: Step | None = None
        self._farthest, self._zero_tried, self._slow = 0.0, False, 0

    def minimise(self) -> Minimum:
        """Run to the task's tolerance, or say in the result why not."""
        self._task.watch(now := self._state())
        while len(self._history) <= self._task.max_it and not self._verdicts.cause:
            found = self._step()
            self._task.watch(now := found or self._state())
            if found:
                return found
        failure = self._verdicts.failure(self._history, self._region.damping() > 2)
        return replace(now, failure=failure, cause=self._verdicts.cause)

    def _state(self) -> Minimum:
        merit, point = self._merit, self._point
        duals, scales = [own.dual for own in self._terms], [own.scale for own in self._terms[1:]]
        return Minimum(
            point.control,
            self._history,
            point=point,
            objective=merit.objective,
            violation=merit.violation,
            scales=scales,
            duals=duals,
            shift=self._region.least,
        )

    def _step(self) -> Minimum | None:
        """Solve a subproblem and move on, unless it shows the point to be the minimum."""
        merit, region, point, rtol = self._merit, self._region, self._point, self._task.rtol
        hessian, gradient, rows = self._expansion()
        subproblem, step, size, curvature = self._solve(hessian, gradient, rows)
        trial, search = step.trial, LineSearch(self._problem, merit, point, subproblem)
        slope = merit.slope(subproblem.origin, trial, rows)
        error, gap, stationary = self._optimality(point, subproblem, step, slope)
        if not stationary:
            outcome = search(trial, slope, curvature, region.convex)
            if outcome.point is None:
                region.reject(size, outcome.share)
            else:
                region.accept(size, curvature, outcome.share, outcome.gain)
            if outcome.share < 1:
                self._verdicts.shortened(outcome.share * size or region.radius, outcome.obstacle)
        elif self._problem.convex or not self._task.strict:
            return self._finish(rows, trial, error, gap)
        else:
            reach = max(merit.length, self._farthest)
            outcome = leave_saddle(search, hessian, region.least, trial, reach, rtol)
            if outcome.point is None:
                return self._finish(rows, trial, error, gap)
            error = max(error, 2 * rtol)
        merit.steer(slope)
        self._history.append(error)
        self._move(outcome, rows, trial)
        return None

    def _expansion(self) -> tuple[Hessian, Array, Rows]:
        """The Hessian and the gradient of the Lagrangian, and the rows."""
        point, merit, controls = self._point, self._merit, self._controls
        for term in self._terms:
            term.linearise(point)
        terms = [own for term in self._terms if (own := term.lagrangian(term.start))]
        gradient = controls.ranks.agree(point.gradient(terms))
        self._rows = rows = Rows(controls, point, self._terms, self._rows)
        if stale := merit.calibrate(point, gradient, rows):
            for term in stale:
                term.accept(0 * term.start)
            return self._expansion()
        reach, errors = merit.reach or 1.0, self._history
        residual = controls.steepest(point.control, gradient)
        residual += reach / merit.length * min(1.0, merit.violation)
        self._region.begin(residual, reach, max(merit.length, self._farthest))
        # A Hessian of a few samples is given up once two steps in a row have gained little by its
        # fault. A design also moves slowly along valleys that its model knows well.
        if self._slow < 2 and len(errors) > 1:
            slow = errors[-1] > errors[-2] / 2 and (errors[-1] < 0.1 or len(errors) > 10)
            excused = self._region.held or self._region.foreseen
            self._slow = (self._slow + 1) * (slow and not excused)
        return point.hessian(terms, exact=self._slow > 1), gradient, rows

    def _solve(
        self, hessian: Hessian, gradient: Array, rows: Rows
    ) -> tuple[Subproblem, Step, float, float]:
        """The subproblem and its step d, with ``|d|`` and ``d' H d``.

        It is solved as closely as the last step deserves, so that the steps converge superlinearly
        (Eisenstat and Walker). Where points are cheap, a fixed share costs less in all.
        """
        controls, task, region, last = self._controls, self._task, self._region, self._last
        stride = min(self._optimality.stride, self._history[-1])
        rate = max(stride, self._optimality.contraction**2)
        forcing, most = float(np.clip(rate / 4, 1e-3, _FORCING)), _MOST_ROUNDS
        if self._problem.quadratic:
            forcing, most = _FORCING, _MOST_CHEAP_ROUNDS
        most = most if controls.constrained or len(rows) else MOST_CG
        limits = Limits(
            min(task.rtol, max(stride, 1e-14)) / 10,
            most,
            forcing,
            task.options,
            radius=region.radius,
        )
        at = hessian.shifted(region.shift), self._point.control, gradient
        subproblem = Subproblem(controls, *at, rows)
        known = () if last is None else (min(1.0, 1.5 * last.floor), last.trial.face)
        step = subproblem.solve(limits, *known)
        size = controls.norm(move := step.trial.control - self._point.control)
        curvature = controls.dot(step.trial.gradient - gradient, move)
        falls = step.curvature is not None or (curvature < 0 and size > _LONG * self._merit.length)
        if falls and region.convex:
            region.distrust()
            return self._solve(hessian, gradient, rows)
        self._last = step
        return subproblem, step, size, curvature - region.shift * size**2

    def _finish(self, rows: Rows, trial: Trial, error: float, gap: float) -> Minimum | None:
        self._history.append(error)
        parts = list(zip(self._terms, rows.split(trial.multipliers), strict=True))
        for term, multipliers in parts:
            term.accept(multipliers)
        if self._merit.violation > self._task.rtol:
            self._verdicts.infeasible()
            return None
        terms = [own for term, multipliers in parts if (own := term.lagrangian(multipliers))]
        has_gap = isinstance(self._terms[0], Tail)
        return replace(self._state(), multipliers=terms, duality_gap=gap if has_gap else None)

    def _move(self, outcome: Outcome, rows: Rows, trial: Trial) -> None:
        controls, merit, point = self._controls, self._merit, outcome.point
        if point is None:  # the next subproblem has a smaller region, and the rows that were missed
            return
        multipliers = rows.start + outcome.share * (trial.multipliers - rows.start)
        for term, own in zip(self._terms, rows.split(multipliers), strict=True):
            term.accept(own)
        # Steps towards a minimum at zero would never be short beside the control.
        self._farthest = max(self._farthest, size := controls.norm(point.control))
        if 0 < size < self._task.rtol * max(self._farthest, merit.length) and not self._zero_tried:
            self._zero_tried = True
            zero = self._problem.at(controls.penalty.project(0 * point.control), point)
            point = min(zero, point, key=lambda own: merit(merit.parts(own)))
        for term in self._terms:
            term.settle(point, self._optimality.smoothed)
        merit.look(point)
        self._point = point
        self._verdicts.watch(controls.norm(point.control))
