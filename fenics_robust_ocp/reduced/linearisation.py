"""The Hessian of a smooth risk of the losses."""

from dataclasses import replace

import numpy as np

from ..linalg.lanczos import Operator
from ..preconditioner.deflation import representatives
from ..runtime.parallel import Array, total
from ..sweeps.response import row_products, states_of
from ..sweeps.samples import Group, Samples
from .objective import Objective

_MOST_STIFF = 300
_MOST_STIFF_ENTRIES = 30_000_000


class Linearisation:
    """The Hessian at one control.

    With g_i the gradient of sample i's loss, and the risk's slopes p and curvatures c, it is that
    of `Objective` for p, plus ``sum_i c_i (g_i - g)(g_i - g)'``, where g is the mean under c.

    While few samples have curvature, that sum is kept as its rows. Otherwise it is applied in
    the sweeps, at one more solve per sample, and the rows are those of a few representatives.

    Args:
        objective: For the risk's slopes.
        control: Where to linearise.
        curvatures: The risk's, there.

    Attributes:
        stiff: The rows.
    """

    def __init__(self, objective: Objective, control: Array, curvatures: Array) -> None:
        self._objective, self._curvatures = objective, curvatures
        samples, system = objective.samples, objective.samples.system
        self._states = states_of(samples, control)
        self.stiff = np.zeros((0, len(control)))
        self._centre: Array | None = None
        curved = np.flatnonzero(self._curvatures > 1e-14 * self._curvatures.max())
        weights = self._curvatures[curved]
        most = max(2, min(_MOST_STIFF, _MOST_STIFF_ENTRIES // system.controls.total))
        if len(curved) > most:
            shares = self._curvatures / np.sqrt(weights.sum())
            self._centre = Objective(samples, 0.0, 0.0, shares).gradient(control)
            curved, shares = representatives(self._curvatures, most // 2)
            weights, samples = shares * weights.sum(), samples.subset(curved)
        if len(curved) > 1:
            gradients = self._gradients(samples, curved)
            gradients -= weights @ gradients / weights.sum()
            self.stiff = np.sqrt(weights)[:, None] * gradients
        if samples is not objective.samples:
            samples.release()

    def hessian(self, convex: bool) -> Operator:
        """The Hessian. With ``convex``, without the negative slopes that make it indefinite."""
        objective, system = self._objective, self._objective.samples.system
        if convex and objective.slopes is not None:
            objective = replace(objective, slopes=np.maximum(objective.slopes, 0))
        comm, centre = system.ranks.space, self._centre

        def curving(group: Group, change: Array) -> Array:
            slopes = system.loss.gradient(self._states(group))
            rates = total(comm, row_products(slopes, change))
            return (self._curvatures[group.indices] * rates)[:, None] * slopes

        def product(direction: Array) -> Array:
            if centre is None:
                return (
                    objective.hessian(direction) + total(comm, self.stiff @ direction) @ self.stiff
                )
            return objective.hessian(direction, curving) - total(comm, centre @ direction) * centre

        return product

    def _gradients(self, samples: Samples, wanted: Array) -> Array:
        system = samples.system
        rows = np.zeros((len(wanted), system.controls.size))

        def visit(group: Group) -> None:
            hit = np.isin(group.indices, wanted)
            if hit.any():
                adjoints = group.solve(system.loss.gradient(self._states(group)), True)[hit]
                if system.fixed_coupling:
                    pulled = system.fixed_coupling.T(adjoints)
                else:
                    pulled = system.coupling.multiply(group.coupling[hit], adjoints, True)
                rows[np.searchsorted(wanted, group.indices[hit])] = pulled

        samples.sweep(visit)
        return total(samples.ranks.samples, rows)
