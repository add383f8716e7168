"""The objective near a control, with the surrogate's Hessian and the contacts' true terms.

Its minimum on a face is ``d = -P (g + X' z)``, where P inverts the model without its stiff terms
and X holds their gradients. The forces z solve a small dense problem, so no PDE is solved.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..linalg.lanczos import Operator
from ..runtime.parallel import Array, dot
from .bundle import Bundle
from .faces import Face, Penalty
from .kinks import Kinks, Springs
from .seam import Controls, Hessian
from .search import first_minimum

_MOST_STEPS = 60
_SETTLED = 1e-4  # the energy of a step for z, against that of d


@dataclass(frozen=True)
class Trial:
    """A control, and the gradient of the smooth terms there."""

    control: Array
    gradient: Array

    def moved(self, control: Array, hessian: Operator) -> "Trial":
        """Another control, with the gradient of the quadratic that has this Hessian."""
        return Trial(control, self.gradient + hessian(control - self.control))

    def rise_to(self, end: "Trial", penalty: Penalty) -> float:
        """The change of a quadratic plus the penalty, which the trapezoid rule gives exactly."""
        smooth = dot(penalty.comm, self.gradient + end.gradient, end.control - self.control) / 2
        return smooth + penalty.rise(self.control, end.control)


class Model:
    """Collective. The ``kinks`` are terms that the Hessian does not have.

    Attributes:
        effort: The most dense Newton steps that one of its minima has taken.
    """

    def __init__(
        self, hessian: Hessian, controls: Controls, bundle: Bundle, kinks: list[Kinks]
    ) -> None:
        self._hessian, self._controls, self._bundle, self._kinks = hessian, controls, bundle, kinks
        self._ends = np.cumsum([0, *(len(own.keys) for own in kinks)])
        # The forces at the centre. Only those of contacts must not turn negative.
        others = np.full(len(hessian.stiff), np.inf)
        self._before = np.concatenate([*(own.law(own.values)[0] for own in kinks), others])
        bundle.fill(kinks, hessian.stiff)
        self._rates, self.effort = np.zeros(len(bundle.rows)), 0

    @property
    def rough(self) -> bool:
        """Whether its minima are inexact, which is known once one has been sought."""
        return self._hessian.rough

    def minimum(self, centre: Trial, face: Face, stiffness: Array | float = 0.0) -> Trial:
        """That with the pinned unknowns in place, for the model with the true gradient at a centre.

        The free unknowns are unbounded, and springs of some stiffness may tie them to the centre.
        """
        hessian, bundle, ranks = self._hessian, self._bundle, self._controls.ranks
        pinned = np.where(face.free, 0, face.low - centre.control)
        gradient, constrained = centre.gradient + face.slope, self._controls.constrained
        if constrained:
            gradient = gradient + hessian.model(pinned)
            bundle.measure(hessian.model_inverse(face.free, stiffness))
        else:
            bundle.measure(hessian.soft_inverse(None))
        step, pull = pinned - bundle.inverse(gradient), np.zeros(len(pinned))
        if len(bundle.rows):
            energy = dot(ranks.space, gradient, pinned - step)
            pull = self._balance(bundle.rates(step), energy) @ bundle.rows
            step = pinned - bundle.inverse(gradient + pull)
        control = np.where(face.free, centre.control + ranks.agree(step), face.low)
        if not constrained:
            return Trial(control, 0 * control)
        return Trial(control, ranks.agree(centre.gradient + hessian.model(step) + pull))

    def _balance(self, unchecked: Array, energy: float) -> Array:
        """The forces, from the rates and the energy of the step that has none.

        Newton's method starts on the piece of the last minimum. Its steps curve as far as it
        expects the forces to change, or else each would end at the next kink.
        """
        bundle, world, rates = self._bundle, self._controls.ranks.world, self._rates
        if not self._kinks:
            return world.bcast(bundle.solve(unchecked))
        expected = self.forces(rates)
        resistance = bundle.resistance(self.springs(rates, expected))
        forces = world.bcast(expected + resistance(unchecked - bundle.response(expected) - rates))
        for steps in range(1, _MOST_STEPS + 1):
            self._rates = rates = world.bcast(unchecked - (pushed := bundle.response(forces)))
            residual, self.effort = self.forces(rates) - forces, max(self.effort, steps)
            resistance = bundle.resistance(self.springs(rates, expected))
            change = residual - resistance(bundle.response(residual))
            fall = bundle.response(change)
            length = first_minimum(partial(self._slope, forces, change, rates, fall))
            whole = abs(energy + forces @ (pushed - 2 * unchecked))
            settled = not residual @ fall > _SETTLED * whole or length < 1e-11
            aim = np.maximum(forces + change, -self._before)
            expected = aim + (1 - length) / 2 * (expected - aim)
            forces, settled = world.bcast((forces + length * change, settled))
            if settled:
                break
        return forces

    def _slope(self, forces: Array, change: Array, rates: Array, fall: Array, t: float) -> float:
        return float((forces + t * change - self.forces(rates - t * fall)) @ fall)

    def _parts(self, values: Array) -> list[Array]:
        """Those of each term of the contacts."""
        return np.split(values, self._ends)[1:-1]

    def terms(self, rates: Array) -> list[Kinks]:
        """The contacts' terms after a step with some rates."""
        pairs = zip(self._kinks, self._parts(rates), strict=True)
        return [replace(own, values=own.values + part) for own, part in pairs]

    def forces(self, rates: Array) -> Array:
        """By how much such a step changes the stiff terms' gradient in the rates."""
        count, after = self._ends[-1], [own.law(own.values)[0] for own in self.terms(rates)]
        return np.append(np.concatenate(after) - self._before[:count], rates[count:])

    def springs(self, rates: Array, expected: Array) -> Springs:
        """Their Hessian there, given the change of the forces that is expected in the end."""
        aims, count = self._parts(np.maximum(self._before + expected, 0)), len(self._hessian.stiff)
        parts = [own.law(own.values)[1](aim) for own, aim in zip(self.terms(rates), aims)]
        return Springs.joined([*parts, Springs.of(np.ones(count))], apart=True)
