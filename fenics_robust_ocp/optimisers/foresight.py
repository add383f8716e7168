"""Newton steps that know of the kinks ahead.

A plain step ends where a new contact begins to push. This one starts at the minimum of the `Model`,
which tells which contacts will push, and goes on by CG with the true Hessian and those contacts.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..runtime.parallel import Array, dot, total
from .bundle import Bundle
from .cg import MOST_CG, Iterate, Limits, descend
from .kinks import Kinks
from .model import Model, Trial
from .prediction import predict
from .seam import Controls, Hessian
from .search import first_minimum

_SHORT = 1e-4  # a step on a face that has not settled is no longer worth taking


class Foresight:
    """Minimises the quadratic model of the objective plus the contacts' true terms. Collective.

    Attributes:
        effort: That of the latest `Model`.
    """

    def __init__(self, controls: Controls) -> None:
        self._controls, self._bundle, self.effort = controls, Bundle(controls), 0

    def __call__(self, hessian: Hessian, start: Iterate, limits: Limits) -> Iterate | None:
        """As for CG; None without contacts, with too many, or if no step can be foreseen."""
        controls, bundle, kinks = self._controls, self._bundle, hessian.terms.kinks
        count = sum(len(own.keys) for own in kinks)
        if not 0 < count <= controls.most_rows * len(kinks):
            return None
        smooth = hessian.plus(replace(hessian.terms, kinks=[]))
        model, centre = Model(smooth, controls, bundle, kinks), Trial(start.control, start.gradient)
        face = start.face or controls.penalty.face(start.control, start.gradient)
        face, control, settled = predict(model, controls.penalty, face, centre)
        self.effort, size = model.effort, controls.relative_error(control - start.control, control)
        if not settled and size < _SHORT:
            return None
        rates = bundle.rates(control - start.control)
        free = face.free if controls.constrained else None
        if not settled:
            bundle.measure(smooth.model_inverse(face.free))
        foreseen = model.forces(rates)
        resistance = bundle.resistance(model.springs(rates, foreseen))

        def inverse(residual: Array) -> Array:
            forces = resistance(bundle.rates(bundle.inverse(residual)))
            return bundle.inverse(residual - forces @ bundle.rows)

        gradient = centre.moved(control, smooth).gradient + face.slope
        pull = foreseen[:count] @ bundle.rows[:count]
        first = Iterate(control, gradient + pull, floor=start.floor)
        piece = hessian.plus(replace(hessian.terms, kinks=self._stored(model.terms(rates))))
        inner = Limits(max(limits.rtol, limits.reduction * size), MOST_CG, 0.0, limits.options)
        end, _ = descend(piece, controls, first, inner, inverse, free)
        if end.indefinite:
            return end

        # CG knows of no kinks and no bounds, so only a part of its way may lead down.
        onward, world = np.clip(end.control, face.low, face.high) - control, controls.ranks.world
        more, along = bundle.rates(onward), partial(dot, controls.ranks.space, onward)
        rate, bend = world.bcast((along(gradient), along(smooth(onward))))
        length = first_minimum(
            lambda t: rate + t * bend + model.forces(rates + t * more)[:count] @ more[:count]
        )
        control = np.clip(control + world.bcast(length) * onward, face.low, face.high)
        left = controls.relative_error(end.control - control, control)
        error = max(end.errors[-1], left, 0 if settled else min(1, 20 * limits.rtol))
        return replace(end, control=control, errors=[error], face=face)

    def _stored(self, kinks: list[Kinks]) -> list[Kinks]:
        """The same terms, with the stored rows in place of sweeps."""
        parts = np.split(self._bundle.rows, np.cumsum([len(own.keys) for own in kinks]))
        return [
            replace(
                own,
                rates=partial(self._rates, rows),
                pull=rows.T.dot,
                rows=partial(_combined, rows),
            )
            for own, rows in zip(kinks, parts)
        ]

    def _rates(self, rows: Array, direction: Array) -> Array:
        return total(self._controls.ranks.space, rows @ direction)


def _combined(rows: Array, links: sparse.csr_array) -> Array:
    return links @ rows
