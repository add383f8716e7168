"""The part of the Hessian of a problem in time that takes sweeps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..discretization.stepping import Stepping
from ..linalg.lanczos import Operator
from ..preconditioner.fitted import Fitted
from ..runtime.parallel import Array, total
from ..statement.risk import Curvature
from ..sweeps.fixed import FixedMatrices
from ..sweeps.marches import Cohort, Marches
from ..sweeps.path_adjoints import Aim, adjoint_changes, loss_gradients, observed, pull_back
from ..sweeps.paths import Drive, Path


@dataclass(frozen=True)
class TransientMisfit:
    """The exact one of the discrete problem: a march of the changes, and one of their adjoints.

    Attributes:
        marches: The samples.
        control: The control.
        aim: What it is the Hessian of.
        curvatures: Those of the risks, each with steps whose loss is the risk's functional.
        make: The preconditioner.
    """

    marches: Marches
    control: Drive
    aim: Aim
    curvatures: list[tuple[Stepping, Curvature]]
    make: Callable[[FixedMatrices, Marches, Aim, Drive, Operator | None], Fitted]

    @property
    def count(self) -> int:
        """See `Misfit`."""
        return self.marches.count

    def __call__(self, direction: Array, accuracy: float) -> Array:
        """See `Misfit`."""
        marches, aim, stepping = self.marches, self.aim, self.marches.stepping
        marches = marches.within(accuracy / stepping.count**0.5)  # the steps' errors add up
        change, system = Drive(stepping, direction), stepping.system
        mean, rates = None, np.zeros((len(self.curvatures), system.count))
        each = Aim(np.ones(system.count))

        def visit(cohort: Cohort, mean: Array) -> None:
            path = Path(marches, cohort, self.control)
            for stage in path.stages(change, bool(self.curvatures)):
                mean[stage.steps.start : stage.steps.stop] += cohort.weights @ stage.changes.rows
                for own, (of, _) in zip(rates, self.curvatures, strict=True):
                    load, direct = loss_gradients(path.on(of), stage, each)
                    rises = np.vecdot(load.rows(path.shape(stage)), stage.changes.rows)
                    if direct is not None:
                        rises += np.vecdot(direct, change.rows[stage.steps][:, None])
                    own[cohort.indices] += rises.sum(axis=0)

        if aim.gamma or self.curvatures:
            mean = observed(stepping, *marches.sweep(visit, (stepping.count, system.states.size)))
        pairs = zip(total(system.ranks.world, rates), self.curvatures, strict=True)
        pulls = [(of, Aim(curvature(own))) for own, (of, curvature) in pairs]
        return pull_back(
            marches, self.control, lambda path: adjoint_changes(path, aim, change, mean, pulls)
        )

    @contextmanager
    def of_a_few(self, chosen: Array, shares: Array, accuracy: float) -> Iterator[Operator]:
        """See `Misfit`."""
        few = self.marches.on(self.marches.stepping.unbent()).subset(chosen, shares)
        try:
            own = replace(self, marches=few, aim=Aim(None, self.aim.gamma), curvatures=[])
            yield lambda direction: own(direction, accuracy)
        finally:
            few.release()

    def preconditioner(self, fixed: FixedMatrices, known: Operator | None) -> Fitted:
        """See `Misfit`."""
        return self.make(fixed, self.marches, self.aim, self.control, known)
