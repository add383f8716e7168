"""The part of a steady problem's Hessian that takes sweeps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..linalg.lanczos import Operator
from ..preconditioner.guide import guide_at
from ..preconditioner.inverse_hessian import Preconditioner
from ..runtime.parallel import Array, total
from ..statement.risk import Curvature
from ..sweeps.expansion import Expansion, Second
from ..sweeps.fixed import FixedMatrices
from ..sweeps.groups import Group, Remembered
from ..sweeps.response import adjoint_sum, changes_of, misfit_product
from ..sweeps.samples import Samples


@dataclass(frozen=True)
class SteadyMisfit:
    """``sum_i p_i S_i' O S_i + gamma Cov[S]_O`` with ``S_i = A_i^-1 B_i``, and more. See `Misfit`.

    Attributes:
        samples: The samples.
        gamma: The weight of the variance.
        seconds: The second derivatives of the loss and the equation, and then of each constraint.
            The p are the slopes of the first.
        curvatures: Those of the risks, with the gradients of the values that they take.
    """

    samples: Samples
    gamma: float
    seconds: list[Second]
    curvatures: list[tuple[Expansion, Curvature]]

    @property
    def count(self) -> int:
        """See `Misfit`."""
        return self.samples.count

    def __call__(self, direction: Array, accuracy: float) -> Array:
        """See `Misfit`."""
        samples, system, (loss, *others) = (
            self.samples.within(accuracy),
            self.samples.system,
            self.seconds,
        )
        extras = [] if loss.bending is None else [loss.bending.times(direction)]
        extras += [own.times(direction) for own in others]
        if not self.curvatures:
            return misfit_product(samples, direction, self.gamma, loss.slopes, extras)
        # One sweep gives G d, and a second takes W G d back with the other terms.
        changes = Remembered(changes_of(samples, direction), "changes")
        rates = np.zeros((len(self.curvatures), system.count))

        def visit(group: Group, mean: Array) -> None:
            for own, (expansion, _) in zip(rates, self.curvatures, strict=True):
                own[group.indices] = expansion.rates(group, changes(group), direction)
            mean += group.weights @ changes(group)

        (mean,) = samples.sweep(visit, system.states.size)
        pairs = zip(total(system.ranks.world, rates), self.curvatures, strict=True)
        extras[:0] = [expansion.weighted(curvature(own)) for own, (expansion, curvature) in pairs]
        return adjoint_sum(samples, changes, self.gamma, loss.slopes, mean=mean, extras=extras)

    @contextmanager
    def of_a_few(self, chosen: Array, shares: Array, accuracy: float) -> Iterator[Operator]:
        """See `Misfit`."""
        few = guide_at(self.samples, self.seconds, None)[0].subset(chosen, shares).within(accuracy)
        try:
            yield lambda direction: misfit_product(few, direction, self.gamma)
        finally:
            few.release()

    def preconditioner(self, fixed: FixedMatrices, known: Operator | None) -> Preconditioner:
        """See `Misfit`."""
        samples, bent = guide_at(self.samples, self.seconds, known)
        return Preconditioner(samples, fixed.on(samples.system), self.seconds[0].slopes, bent)
