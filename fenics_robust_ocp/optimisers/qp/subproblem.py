"""Minimise ``g' d + d' H d / 2 + penalty(u + d) + h(c + J d)``, by products with H.

The convex function h holds the constraints and the kinks, as the largest ``y' (c + J d)`` over the
multipliers y that are allowed. Each round has the two phases of Morales, Nocedal and Wu's SQP+:

1. The `Predictor` takes a proximal step in the metric of the model B, and so finds an active set.
2. Projected CG (Gould, Hribar and Nocedal) minimises the true quadratic on that set.

If the rounds stop improving on the best point, the method returns to it, and shortens CG's step
and then the proximal one until the objective falls, as in Themelis, Stella and Patrinos's ZeroFPR.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...linalg.lanczos import Operator
from ...runtime.parallel import Array, anywhere
from ..controls import Controls
from ..faces import Face
from ..seam import Hessian
from .cg import MOST_CG, Iterate, Limits, descend
from .dual import ActiveSet, Dual
from .predictor import Predictor, Trial
from .rows import Rows
from .secants import Secants

_PATIENCE = 3  # rounds that may fail to improve on the best point, as active sets do on their way
_SHARES = (*0.25 ** np.arange(1, 6), *[0.0] * 6)  # of CG's step, in the search after those
_SLOW = 15  # iterations of CG, from which on the model is too poor to predict an active set
_SOFTEST = 0.1  # the least eigenvalue of B^-1 H that is allowed for, in the error of a prediction


@dataclass
class Step:
    """The end of an iteration on a subproblem; the other attributes are as in `Iterate`."""

    trial: Trial
    errors: list[float]
    floor: float
    curvature: float | None = None
    truncated: bool = False


class Subproblem:
    """That for a Hessian, and for a gradient and some rows at a control. Collective."""

    def __init__(
        self, controls: Controls, hessian: Hessian, control: Array, gradient: Array, rows: Rows
    ) -> None:
        self._controls, self.rows = controls, rows
        self._secants = Secants(hessian, controls)
        self.hessian = self._secants if controls.constrained or len(rows) else hessian
        empty = np.zeros(0, bool)
        active = rows.allowed.active_at(rows.start) if len(rows) else ActiveSet(empty, empty)
        face = controls.penalty.face(control, gradient)
        self.origin = Trial(control, gradient, rows.values, face, rows.start, active)
        self._improved: Operator | None = None  # a better inverse than the Hessian's own

    def solve(self, limits: Limits, floor: float = 1.0, face: Face | None = None) -> Step:
        """From a guess of the face. The limits count rounds, or CG's steps if there is one face."""
        controls, origin = self._controls, self.origin
        limits = replace(limits, centre=origin.control)
        if not (controls.constrained or len(self.rows)):
            start = Iterate(origin.control, origin.gradient, floor=floor)
            means = self.inverse(origin), None, partial(self._deflate, origin)
            end = descend(self.hessian, controls, start, limits, *means)
            trial = replace(origin, control=end.control, gradient=end.gradient)
            return Step(trial, end.errors, end.floor, end.curvature, end.truncated)
        guess = replace(origin, face=face or origin.face)
        return self._in_rounds(guess, limits, Step(guess, [], floor))

    def _in_rounds(self, centre: Trial, limits: Limits, step: Step) -> Step:
        """Alternate between the two phases. ``onward`` is where CG has led from the best trial."""
        controls, errors, best, onward, setbacks = self._controls, step.errors, centre, centre, 0
        left = 0.0  # the error that CG has left on its active set
        while True:
            steady = bool(errors) and self._is_optimal(centre)
            trial = centre if steady else self.predict(centre)
            steady = steady or (bool(errors) and self._same(trial, centre))
            move, softest = trial.control - centre.control, 1.0 if steady else _SOFTEST
            error = max(left, controls.relative_error(move, trial.control, softest))
            proven = trial.settled or trial is centre  # by the model, or by the true gradient
            errors.append(error if proven else max(error, 10 * limits.rtol))
            if limits.radius < np.inf:
                size = controls.norm(trial.control - self.origin.control)
                if len(errors) == 1:  # the way back to the constraints does not count
                    limits = replace(limits, radius=float(np.hypot(limits.radius, size)))
                step.truncated |= size > limits.radius
            solved = errors[-1] <= limits.goal(errors) * (len(errors) > 1) and not step.truncated
            if solved and steady and limits.radius < np.inf and self._is_inside(centre):
                # Such a Hessian may be far stiffer than its model, whose step would undo CG's.
                trial = replace(centre, multipliers=trial.multipliers)
            trial = trial if solved else self._exact(centre, trial)
            limits.watch(Iterate(trial.control, trial.gradient, errors))
            if solved:
                return replace(step, trial=trial)

            last = step.truncated or len(errors) > limits.max_it
            # Below the root of the rounding error, the objective tells no points apart.
            if ((steady or error < 1e-7) and not step.truncated) or self._falls(best, trial):
                best, setbacks = trial, 0
            elif (setbacks := setbacks + 1) >= _PATIENCE or last:
                found = self._search(best, onward)
                best = trial = found or best
                setbacks, last = _PATIENCE - 1, last or found is None
            if last:
                return replace(step, trial=best)
            reduction = 0 if steady else min(0.03, max(error, 0.003))
            centre, end = self._on_active_set(trial, reduction, limits, step.floor, errors)
            onward, left = centre if trial is best else onward, end.errors[-1]
            step = Step(centre, errors, end.floor, end.curvature, end.truncated)
            if end.curvature is not None and not end.truncated:
                return step

    def predict(self, centre: Trial, shift: float = 0.0) -> Trial:
        """The proximal step from a trial, in the metric of the model plus a multiple of M."""
        controls, rows = self._controls, self.rows
        hessian = self.hessian.shifted(shift) if shift else self.hessian
        if controls.constrained:
            return Predictor(controls, rows, hessian.model(), None)(centre)
        inverse = (not shift and self._improved) or hessian.inverse(None, len(rows))
        return Predictor(controls, rows, None, inverse)(centre)

    def inverse(self, trial: Trial) -> Operator:
        """The preconditioner on a trial's face, projected so that its active rows stay as they are.

        That is ``P - P J' (J P J')^-1 J P``, for those rows J.
        """
        return self._projected(self._improved or self._on_face(trial), trial)

    def _free(self, trial: Trial) -> Array | None:
        return trial.face.free if self._controls.constrained else None

    def _on_face(self, trial: Trial) -> Operator:
        return self.hessian.inverse(self._free(trial), len(self.rows))

    def _deflate(self, trial: Trial) -> Operator | None:
        """A stronger `inverse`, if there is one. Without faces it serves from now on."""
        free = self._free(trial)
        deflated = None if self._improved else self.hessian.deflated(self._on_face(trial), free)
        self._improved = self._improved or (deflated if free is None else None)
        return deflated and self._projected(deflated, trial)

    def _projected(self, inverse: Operator, trial: Trial) -> Operator:
        rows, ranks = self.rows, self._controls.ranks
        if not trial.active.free.any():
            return inverse
        react = Dual(rows.gram(inverse, trial.active.free), rows.allowed).reaction(trial.active)

        def projected(residual: Array) -> Array:
            forces = ranks.world.bcast(react(rows(inverse(residual))))
            return inverse(residual - rows.transposed(forces))

        return projected

    def residual(self, trial: Trial) -> Array:
        """The gradient of the Lagrangian, with a trial's multipliers."""
        return trial.gradient + self.rows.added(trial.multipliers)

    def _is_optimal(self, trial: Trial) -> bool:
        """Whether the gradient alone shows a face to be right, which spares a prediction."""
        if len(self.rows):
            return False
        penalty = self._controls.penalty
        following = penalty.next_face(trial.face, trial.control, trial.gradient)
        return not following.changes(trial.face, penalty.comm)

    def _is_inside(self, trial: Trial) -> bool:
        """Whether CG has kept to its face."""
        outside = (trial.control < trial.face.low) | (trial.control > trial.face.high)
        return not anywhere(self._controls.ranks.world, outside)

    def _same(self, one: Trial, other: Trial) -> bool:
        changes = one.face.changes(other.face, self._controls.penalty.comm)
        return not changes and one.active.equals(other.active)

    def _exact(self, centre: Trial, trial: Trial) -> Trial:
        """A prediction, with the true gradient in place of the model's."""
        if trial is centre:
            return trial
        turn = self._controls.ranks.agree(self.hessian(trial.control - centre.control))
        return replace(trial, gradient=centre.gradient + turn)

    def _falls(self, start: Trial, end: Trial) -> bool:
        """Whether the objective does. The trapezoid rule gives the quadratic's change exactly."""
        controls, rows = self._controls, self.rows
        rise = controls.dot(start.gradient + end.gradient, end.control - start.control) / 2
        rise += controls.penalty.rise(start.control, end.control)
        rise += rows.outer(end.values, end.multipliers) - rows.outer(start.values, end.multipliers)
        return controls.ranks.world.bcast(bool(rise <= rows.start @ (end.values - start.values)))

    def _search(self, best: Trial, onward: Trial) -> Trial | None:
        """A trial below the best one, from which CG has gone onward; None if rounding hides it."""
        controls, shift = self._controls, 0.0
        for share in _SHARES:
            centre = best.towards(onward, share)
            trial = self.predict(centre, shift)
            if self._falls(best, trial := self._exact(centre, trial)):
                return trial
            move = trial.control - centre.control
            if not share and (size := controls.norm(move)):
                curvature = controls.dot(move, trial.gradient - centre.gradient) / size**2
                shift = max(4 * shift, abs(curvature))
        return None

    def _on_active_set(
        self, trial: Trial, reduction: float, limits: Limits, floor: float, errors: list[float]
    ) -> tuple[Trial, Iterate]:
        """Where CG leads from a trial, with no regard for the inactive constraints."""
        controls, goal = self._controls, limits.goal(errors) / 2
        inner = Limits(goal, MOST_CG, reduction, limits.options, lasting=goal)
        inner = replace(inner, radius=limits.radius, centre=limits.centre)
        start = Iterate(trial.control, self.residual(trial) + trial.face.slope, floor=floor)
        means = self.inverse(trial), self._free(trial), partial(self._deflate, trial)
        end = descend(self.hessian, controls, start, inner, *means)
        if not controls.constrained and len(end.errors) > _SLOW:
            self._improved = self._secants.updated(self._improved or self._on_face(trial))
        gradient = trial.gradient + end.gradient - start.gradient
        values = trial.values + self.rows(end.control - trial.control)
        return replace(trial, control=end.control, gradient=gradient, values=values), end
