"""The calibrated preconditioner of a steady problem."""

import math

import numpy as np

from ..linalg.lanczos import Operator, noise
from ..runtime.parallel import Array, total
from ..runtime.progress import event
from ..sweeps.fixed import FixedMatrices
from ..sweeps.groups import Group
from ..sweeps.response import Adjoints, changes_of, pull_back
from ..sweeps.samples import Samples
from .calibration import ROUGH, Bent, calibrate
from .filters import Filters, MatchingFilters, ResolventFilters
from .fitted import Fitted, choose_shifts
from .resolvents import best_resolvents
from .surrogate import Surrogate

# While the misfit is at most this many times the cost, the cost's inverse alone does as well.
_COST_SUFFICES = 3.0


class Preconditioner(Fitted):
    """See `Fitted`.

    Args:
        samples: The samples of the Hessian.
        fixed: The solvers of the fixed matrices.
        slopes: The weights of the samples in the Hessian, if they are not the ensemble's.
        bent: For a Hessian with other terms than the misfit, see `Bent`.
    """

    def __init__(
        self,
        samples: Samples,
        fixed: FixedMatrices,
        slopes: Array | None = None,
        bent: Bent | None = None,
    ) -> None:
        super().__init__(fixed.controls)
        self.samples, self.fixed, self._own_slopes, self._bent = samples, fixed, slopes, bent
        self._bends = bent is not None
        self._faces = samples.system.constrained  # it will be restricted to subsets of the unknowns
        self._surrogate: Surrogate | None = None
        self._top: float | None = None

    def _inverse(self, beta: float, gamma: float, free: Array | None) -> Operator:
        if not self._faces and (1 + gamma) * self._largest_eigenvalue() <= _COST_SUFFICES * beta:
            norm_inverse = self.controls.norm_inverse
            return lambda residual: norm_inverse(residual) / beta
        return super()._inverse(beta, gamma, free)

    def _lean(self, beta: float, gamma: float, free: Array | None) -> Operator:
        self.prepare(beta, gamma)
        if not isinstance(self._filters, MatchingFilters):
            return super()._lean(beta, gamma, free)
        least, factor = self._closest(beta, gamma)
        single = self._filters.at(np.array([least / factor]))
        return single.preconditioner(np.array([least**-0.5]))

    def _on_face(self, free: Array) -> Filters:
        resolve = self._resolvents.factorise(self._shifts, free)
        return ResolventFilters(self.controls.norm_matrix, self._shifts, resolve)

    def _largest_eigenvalue(self) -> float:
        """Roughly that of the misfit Hessian against R, by power steps on a few samples."""
        if self._top is None:
            samples, system = self.samples.within(ROUGH), self.samples.system
            controls = self.fixed.rough_controls(ROUGH)
            if (
                self._bends
                or self._own_slopes is not None
                or (samples.backend.lanes == 1 and samples.count < 64)
            ):
                return math.inf
            control = controls.norm_inverse(noise(system.ranks.space, system.controls.size))
            for _ in range(3):
                control = samples.ranks.agree(control / (controls.norm(control) or 1))
                control = controls.norm_inverse(_sampled_misfit(samples, control))
            self._top = samples.ranks.world.bcast(controls.norm(control))
            self.top = self.top or self._top
        return self._top

    def prepare(self, beta: float, gamma: float) -> None:
        """See `Fitted`."""
        if self._surrogate is not None and self._shifts[0] <= beta:
            return
        with event("Calibrate"):
            fixed, system = self.fixed, self.samples.system
            surrogate = self._surrogate or Surrogate(self.samples, fixed, gamma)
            self._shifts = shifts = choose_shifts(surrogate.top, beta, self.samples.backend)
            if not self._faces and surrogate.definite and fixed.matching:
                self._filters = MatchingFilters(surrogate, fixed.matching, shifts)
            else:
                self._resolvents = best_resolvents(surrogate, shifts[0], self.samples.count)
                self._filters = self._on_face(np.ones(system.controls.size, bool))
            self._calibration = self._of_model = calibrate(
                self.samples, surrogate, self._filters, len(shifts), self._own_slopes, self._bent
            )
            self._surrogate, self.top = surrogate, surrogate.top
            self._bent = None  # which holds a point's states


def _sampled_misfit(samples: Samples, control: Array) -> Array:
    changes, weight = changes_of(samples, control), np.zeros(1)

    def adjoints(group: Group) -> Adjoints:
        weight[:] += group.weights.sum()
        observed = samples.system.loss.hessian(changes(group))
        return Adjoints(group.weights, group.solve(observed, True, samples.accuracy))

    return pull_back(samples, adjoints, most=1) / total(samples.ranks.samples, weight)
