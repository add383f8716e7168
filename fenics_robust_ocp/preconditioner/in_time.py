"""The calibrated preconditioner of a problem in time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backends.inverse import SingularMatrixError
from ..discretization.limits import Walls
from ..discretization.stepping import Summed
from ..linalg.lanczos import Operator, noise
from ..optimisers.controls import Controls
from ..runtime.parallel import Array, anywhere, dot, total
from ..runtime.progress import event
from ..sweeps.fixed import FixedMatrices
from ..sweeps.marches import Cohort, Marches
from ..sweeps.path_adjoints import Aim, bent_energies
from ..sweeps.paths import Drive, Path
from .calibration import ROUGH, Calibration, band_noise
from .feedback import Feedback, FeedbackFilters
from .filters import ResolventFilters, accuracy_for
from .fitted import Fitted, choose_shifts
from .marching_surrogate import MarchingSurrogate
from .resolvents import LowRankResolvents

_MOST_RANK, _MOST_RANK_ON_FACES = 1500, 400  # each face takes a dense eigenproblem
_FEWEST_IN_A_BAND = 48
_GUIDING, _MOST_INNER = 1e-3, 40  # for the inverse of the model, which only guides


class PreconditionerInTime(Fitted):
    """A control with many unknowns in each step mostly gets `Feedback`, and others a low rank.

    Args:
        controls: The space of the control, in space and time.
        fixed: The solvers of one step's fixed matrices.
        marches: The samples of the Hessian.
        aim: What it is the Hessian of,
        control: and where.
        known: The part of that Hessian that the norm holds already.
    """

    def __init__(
        self,
        controls: Controls,
        fixed: FixedMatrices,
        marches: Marches,
        aim: Aim,
        control: Drive,
        known: Operator | None = None,
    ) -> None:
        super().__init__(controls)
        self._fixed, self._marches, self._aim, self._control = fixed, marches, aim, control
        self._known, self._bent = known, aim.bends(marches.stepping)
        self._surrogate: MarchingSurrogate | None = None
        self._feedback: Feedback | None = None
        self._least_beta = np.inf

    @property
    def most_rows(self) -> int:
        """For how many rows it is worth applying."""
        return _MOST_RANK if self._rank == self.controls.total else 32

    @property
    def _rank(self) -> int:
        """As much as memory allows, and the time of some sweeps."""
        stepping, size = self._marches.stepping, self.controls.total
        memory = max(self._fixed.request.memory // 2, 2**27) * self.controls.ranks.space.size
        cheap = 10**8 // (stepping.count * stepping.system.states.total)
        most = min(memory // (32 * size), max(cheap, 8 * self._marches.count), (2e10 / size) ** 0.5)
        most = min(most, _MOST_RANK_ON_FACES if self.controls.constrained else _MOST_RANK)
        return int(min(size, max(16, most)))

    def prepare(self, beta: float, gamma: float) -> None:
        """See `Fitted`."""
        if self._least_beta <= beta:
            return
        with event("Calibrate"):
            if self._surrogate is None:
                self._begin(gamma)
            surrogate: MarchingSurrogate = self._surrogate  # type: ignore[assignment]
            self._shifts = shifts = choose_shifts(self.top, beta, self._marches.backend)
            if self._feedback is not None and self._calibrate_feedback(self._feedback):
                self._least_beta = shifts[0]
                return
            self._feedback, self.marching, controls = None, False, self.controls
            misfit = partial(surrogate.misfit, accuracy=accuracy_for(beta / 30, self.top))
            self._resolvents = LowRankResolvents(controls, misfit, beta / 30, self._rank)
            self._filters = self._on_face(np.ones(controls.cost.rows, bool))
            probes = band_noise(controls, self._filters, len(shifts), 0)
            centres = total(controls.ranks.space, np.vecdot(probes, misfit(probes)))
            self._calibration = self._of_model = self._calibrated(probes, centres)[0]
            self._least_beta = beta / 3

    def _begin(self, gamma: float) -> None:
        surrogate = MarchingSurrogate(
            self._marches, self._fixed, self._control, gamma, self._aim.others
        )
        self._surrogate, stepping, controls = surrogate, surrogate.stepping, self.controls
        smooth = noise(controls.ranks.space, controls.cost.rows) + 1
        for _ in range(3):
            smooth = surrogate.misfit(smooth / (controls.norm(smooth) or 1), ROUGH / 10)
            smooth = controls.ranks.agree(controls.norm_inverse(smooth))
        self.top = controls.ranks.world.bcast(controls.norm(smooth))
        # With bounds on both, each face would take a march for each of the state's contacts.
        both = controls.constrained and any(
            isinstance(own, Walls) for own in stepping.system.limits
        )
        if len(stepping.spans) > 1 and self._rank < controls.total and self.top and not both:
            feedback = Feedback(surrogate, smooth / self.top, controls.constrained)
            self._feedback = feedback if feedback.scales.any() and feedback.affordable else None

    def _calibrate_feedback(self, feedback: Feedback) -> bool:
        controls, bands = self.controls, len(self._shifts)
        try:
            filters = FeedbackFilters(feedback, self._shifts)
        except SingularMatrixError:
            return False
        probes = np.empty((bands, controls.cost.rows), np.float32)
        for band, probe in enumerate(probes):
            probe[:] = noise(controls.ranks.space, len(probe), band)
        for _ in range(2):
            if anywhere(controls.ranks.world, not filters.sharpen(probes)):
                return False
            for probe in probes:
                probe[:] = controls.ranks.agree(probe / (controls.norm(probe.astype(float)) or 1))
        self._filters, (true, shown) = filters, feedback.energies(probes)
        true, shown = true.sum(axis=0), feedback.scales @ shown
        self._of_model, self._calibration = self._calibrated(probes, true, shown)
        known = (true > 0) & (shown > 0)
        table = np.sort(np.log([[self.top, *true[known]], [self.top, *shown[known]]]))

        def guess(shift: float, free: Array) -> Operator:
            own = shift * np.exp(np.interp(np.log(shift), table[0], table[1] - table[0]))
            return FeedbackFilters(feedback, np.array([own]), free).preconditioner(np.ones(1))

        self._resolvents = _IteratedResolvents(controls, feedback.surrogate.misfit, guess)
        self.marching = True
        return True

    def _on_face(self, free: Array) -> Any:
        if self._feedback is not None:
            return FeedbackFilters(self._feedback, self._shifts, free)
        resolve = self._resolvents.factorise(self._shifts, free)
        return ResolventFilters(self.controls.norm_matrix, self._shifts, resolve)

    def _calibrated(self, probes: Array, *centres: Array) -> list[Calibration]:
        """Give each band's probe to some samples. There is a result for each list of centres."""
        marches, bands = self._marches, len(probes)
        stride = min(bands, marches.count // _FEWEST_IN_A_BAND, marches.fewest_cohorts)
        stride = max(1, stride if self._aim.densities is None else 1)
        measured = [
            self._response(probe.astype(float), slice(band % stride, None, stride))
            for band, probe in enumerate(probes)
        ]
        energy, variance, bending = self.controls.ranks.agree(np.array(measured).T)
        found = []
        for own in centres:
            kept = np.flatnonzero((energy > 0) & (own > 0))
            kept = kept[np.argsort(own[kept])]
            ratios = (part[kept] / own[kept] for part in (energy, np.maximum(variance, 0)))
            found.append(Calibration(own[kept], *ratios))
            if self._bent:
                found[-1] = replace(found[-1], bending=bending[kept])
            if not len(kept):
                found[-1] = Calibration(np.ones(1), np.ones(1), np.zeros(1))
        return found

    def _response(self, probe: Array, some: slice) -> list[float]:
        """The states' energy in the guides, their variance there, and what else H has."""
        marches, aim, stepping = self._marches.within(ROUGH / 10), self._aim, self._marches.stepping
        change, system = Drive(stepping, probe), stepping.system
        guides = self._surrogate.guides  # type: ignore[union-attr]

        def energies(parts: list[Summed], steps: range, rows: Array) -> Array:
            return sum((part.energies(steps, rows) for part in parts), np.zeros(rows.shape[1]))

        def visit(cohort: Cohort, sums: Array, weights: Array, mean: Array) -> None:
            path, densities = Path(marches, cohort, self._control), np.maximum(aim.of(cohort), 0)
            for stage in path.stages(change, False):
                guided = energies(guides, stage.steps, rows := stage.changes.rows)
                sums[:2] += densities @ guided, cohort.weights @ guided
                if self._bent:
                    sums[2] += densities @ (energies(stepping.losses, stage.steps, rows) - guided)
                    for part in (own for own in aim.others if own.curved):
                        sums[2] += aim.of(cohort, part) @ part.energies(stage.steps, rows)
                mean[stage.steps.start : stage.steps.stop] += cohort.weights @ rows
            if self._bent:
                sums[2] += bent_energies(path, aim, change).sum()
            weights += densities.sum(), cohort.weights.sum()

        shape = stepping.count, system.states.size
        sums, weights, mean = marches.sweep(visit, 3, 2, shape, some=some)
        sums /= np.where(weights > 0, weights, 1)[[0, 1, 0]]
        sums[1] -= energies(guides, range(stepping.count), mean[:, None])[0] / weights[1] ** 2
        sums[2] -= 0 if self._known is None else probe @ self._known(probe)
        return list(total(system.ranks.space, sums))


class _IteratedResolvents:
    """`Resolvents` for one shift, by CG. ``guess`` preconditions for a shift and a face."""

    def __init__(
        self, controls: Controls, misfit: Operator, guess: Callable[[float, Array], Operator]
    ) -> None:
        self._controls, self.misfit, self._guess = controls, misfit, guess

    def factorise(self, shifts: Array, free: Array) -> Operator:
        (shift,), ranks, norm = shifts, self._controls.ranks, self._controls.norm_matrix
        guess = self._guess(shift, free)

        def solve(residual: Array) -> Array:
            x, direction = np.zeros((2, len(residual)))
            residual, energy, first = free * residual, 1.0, 0.0
            for _ in range(_MOST_INNER):
                step = ranks.agree(guess(residual))
                before, energy = energy, ranks.world.bcast(dot(ranks.space, residual, step))
                if energy <= _GUIDING**2 * (first := first or energy):
                    break
                direction = step + energy / before * direction
                turned = free * (self.misfit(direction) / shift + norm(direction))
                length = energy / ranks.world.bcast(dot(ranks.space, direction, turned))
                x, residual = x + length * direction, residual - length * turned
            return x

        return lambda rows: np.array([solve(row) for row in np.atleast_2d(rows)])
