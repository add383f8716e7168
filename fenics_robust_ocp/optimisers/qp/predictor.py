"""Predict the active set: solve the subproblem with the model B in place of the Hessian.

This takes no PDE solves. On a *face*, where some unknowns are pinned, the minimum is
``d = -B^-1 (g + J' y)`` with the multipliers y of `dual`. The face is found by block pivots, which
are the primal-dual active set method of Hintermüller, Ito and Kunisch. Those may cycle from a poor
guess, and an interior-point method then gives a better one.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...linalg.lanczos import Operator
from ...runtime.parallel import Array
from ..controls import Controls
from ..faces import Face
from ..seam import Model
from .dual import ActiveSet, Dual
from .interior import interior_points
from .rows import Rows

_PATIENCE, _PROGRESS = 3, 0.8  # so many pivots may fail to reduce the changes by that factor
_NEAR_ENOUGH = 0.02  # of the first pivot's changes, for a model that is dear and inverted roughly


@dataclass(frozen=True)
class Trial:
    """A control in a subproblem, and what is believed of the minimum.

    Attributes:
        control: The control.
        gradient: That of the quadratic, with the multipliers that the subproblem starts from.
        values: Those of the rows.
        face: The guess of the minimum's face,
        multipliers: of its multipliers,
        active: and of their active set.
        settled: Whether it is the minimum of a model.
    """

    control: Array
    gradient: Array
    values: Array
    face: Face
    multipliers: Array
    active: ActiveSet
    settled: bool = True

    def towards(self, other: "Trial", share: float) -> "Trial":
        """This one, moved a share of the way to another's control."""
        return replace(
            self,
            control=self.control + share * (other.control - self.control),
            gradient=self.gradient + share * (other.gradient - self.gradient),
            values=self.values + share * (other.values - self.values),
        )


class Predictor:
    """Maps a trial to the minimum of the model that has its gradient. Collective.

    Without bounds or an L1 term there are no faces, and the model is given by its ``inverse``.
    """

    def __init__(
        self, controls: Controls, rows: Rows, model: Model | None, inverse: Operator | None
    ) -> None:
        self._controls, self._rows, self._model = controls, rows, model
        self._whole = inverse and self._with_dual(inverse)

    def _with_dual(self, inverse: Operator) -> tuple[Operator, Dual | None]:
        rows = self._rows
        return inverse, Dual(rows.gram(inverse), rows.allowed) if len(rows) else None

    def __call__(self, centre: Trial) -> Trial:
        """The minimum, or if it has not settled a control within the bounds near it."""
        model, penalty = self._model, self._controls.penalty
        if model is None:
            return self._on_face(centre, centre)[0]
        found = self._pivot(centre, centre)
        if not found.settled and model.exact:
            last = found

            def newton(face: Face, diagonal: Array) -> Array:
                nonlocal last
                last = self._on_face(centre, replace(last, face=face), diagonal)[0]
                return last.control

            residuals = [
                own.gradient + self._rows.added(own.multipliers) for own in (centre, found)
            ]
            force = np.abs(residuals).sum(axis=0)
            for control in interior_points(newton, penalty, centre.control, found.control, force):
                guess = replace(last, face=penalty.face(control), control=control, settled=False)
                # A vertex leaves the multipliers open, and then those of the interior must stay.
                near = replace(centre, multipliers=last.multipliers)
                if (found := self._pivot(near, guess)).settled:
                    break
                found = guess  # where multipliers are not unique, no pivot may confirm it
        control = np.clip(found.control, found.face.low, found.face.high)
        if found.settled:
            return replace(found, control=control)
        step = control - centre.control
        moved = centre.gradient + model(step), centre.values + self._rows(step)
        return replace(found, control=control, gradient=moved[0], values=moved[1])

    def _pivot(self, centre: Trial, guess: Trial) -> Trial:
        penalty, counts, setbacks = self._controls.penalty, list[int](), 0
        while True:
            found, gradient = self._on_face(centre, guess)
            following = penalty.next_face(guess.face, found.control, gradient)
            if not (changes := following.changes(guess.face, penalty.comm)):
                return found
            guess, fewest = (
                replace(found, face=following, settled=False),
                min(counts, default=np.inf),
            )
            counts.append(changes)
            setbacks += changes > _PROGRESS * fewest
            rough = self._model is not None and not self._model.exact
            if setbacks > _PATIENCE or (rough and not _NEAR_ENOUGH * counts[0] <= changes < fewest):
                return guess

    def _on_face(
        self, centre: Trial, guess: Trial, diagonal: Array | float = 0.0
    ) -> tuple[Trial, Array]:
        """The minimum on a guess's face, and the gradient of the model's Lagrangian there.

        The free unknowns are unbounded, and a diagonal may be added to the model.
        """
        model, rows, ranks, face = self._model, self._rows, self._controls.ranks, guess.face
        pinned = np.where(face.free, 0, face.low - centre.control)
        # From the multipliers known so far, so that errors shrink with the step.
        added, multipliers, active = (
            rows.added(centre.multipliers),
            centre.multipliers,
            guess.active,
        )
        gradient = centre.gradient + added + face.slope
        if self._whole is not None:
            inverse, dual = self._whole
        elif model is not None:
            inverse, dual = self._with_dual(model.inverse(face.free, diagonal))
            gradient += model(pinned)
        step = pinned - inverse(gradient)
        if dual is not None:
            left = rows.rounded(centre.values + rows(step), dual.stuck)
            found = dual.maximise(left, multipliers, active)
            multipliers, active = ranks.world.bcast(found)
            more = rows.transposed(multipliers - centre.multipliers)
            step, added = pinned - inverse(gradient + more), added + more
            # One step of refinement, since a soft model magnifies the rounding of that sum.
            left = rows.rounded(centre.values + rows(step), dual.stuck)
            missed = ranks.world.bcast(dual.reaction(active)(left))
            if missed.any():
                step = step - inverse(more := rows.transposed(missed))
                # Dependent rows may shift their multipliers far. Clipping would unbalance them.
                if (multipliers + missed >= rows.allowed.lower).all():
                    multipliers = multipliers + missed
                added = added + more
        step = ranks.agree(step)
        whole = 0 * step if model is None else ranks.agree(centre.gradient + model(step) + added)
        control = np.where(face.free, centre.control + step, face.low)
        terms = (whole - added, centre.values + rows(step), face, multipliers, active)
        return Trial(control, *terms), whole
