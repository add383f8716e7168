"""The calibrated preconditioner of a problem in time."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backends.inverse import SingularMatrixError
from ..discretization.limits import StateLimit
from ..linalg.lanczos import Operator, noise
from ..optimisers.controls import Controls
from ..runtime.parallel import Array, anywhere, dot, total
from ..runtime.progress import event
from ..sweeps.forward import forward
from ..sweeps.visit import Control, Visit
from .calibration import ROUGH, Calibration, band_noise
from .feedback import Feedback, FeedbackFilters
from .filters import ResolventFilters, accuracy_for
from .fitted import Fitted, choose_shifts, fit
from .gauss_newton import gauss_newton, is_gauss_newton
from .marching_surrogate import MarchingSurrogate
from .resolvents import SHIFTS, LowRankResolvents

_MOST_RANK, _MOST_RANK_ON_FACES = 1500, 400  # each face takes a dense eigenproblem
_FEWEST_IN_A_BAND = 48
_GUIDING, _MOST_INNER = 1e-3, 40  # for the inverse of the model, which only guides


class PreconditionerInTime(Fitted):
    """A control with many unknowns in each step mostly gets `Feedback`, and others a low rank."""

    _surrogate: Any = None
    _feedback: Feedback | None = None
    _least_beta = np.inf

    @property
    def most_rows(self) -> int:
        """For how many rows it is worth applying."""
        return _MOST_RANK if self._rank == self.controls.total else 32

    @property
    def _rank(self) -> int:
        """As much as memory allows, and the time of some sweeps."""
        samples, size = self.misfit.samples, self.controls.total
        memory = max(self._fixed.request.memory // 2, 2**27) * self.controls.ranks.space.size
        cheap = 10**8 // (samples.system.steps * samples.system.states.total)
        most = min(memory // (32 * size), max(cheap, 8 * samples.count), (2e10 / size) ** 0.5)
        most = min(most, _MOST_RANK_ON_FACES if self.controls.constrained else _MOST_RANK)
        return int(min(size, max(16, most)))

    @cached_property
    def _steadily(self) -> Controls:
        """The space of the control without any rates in its norm, as the feedback sees it."""
        fixed = self._fixed
        return self.controls if fixed.rates is None else fixed.on(fixed.system).controls

    def _weights(self, beta: float, gamma: float) -> Array:
        """With rates, each mode in time has a beta of its own, and so a row of weights."""
        of_one = partial(super()._weights, gamma=gamma)
        if self._feedback is None or self._feedback.modes is None:
            return of_one(beta)
        return _by_mode(of_one, beta * self._feedback.modes[0])

    def prepare(self, beta: float, gamma: float) -> None:
        """See `Fitted`."""
        if self._least_beta <= beta:
            return
        with event("Calibrate"):
            if self._surrogate is None:
                self._begin(gamma)
            self._shifts = shifts = choose_shifts(self.top, beta, self.misfit.samples.backend)
            if self._feedback is not None and self._calibrate_feedback(self._feedback):
                self._least_beta = shifts[0]
                return
            self._feedback, self.marching, controls = None, False, self.controls
            misfit = partial(self._surrogate.misfit, accuracy=accuracy_for(beta / 30, self.top))
            self._resolvents = LowRankResolvents(controls, misfit, beta / 30, self._rank)
            self._filters = self._on_face(np.ones(controls.cost.rows, bool))
            probes = band_noise(controls, self._filters, len(shifts), 0)
            centres = total(controls.ranks.space, np.vecdot(probes, misfit(probes)))
            self._calibration = self._of_model = self._calibrated(probes, centres)[0]
            self._least_beta = beta / 3

    def _begin(self, gamma: float) -> None:
        samples, terms = self.misfit.samples, gauss_newton(self.misfit, self._known)
        self._surrogate = surrogate = MarchingSurrogate(samples, self._fixed, terms, gamma)
        system, controls = samples.system, self._steadily
        smooth = noise(controls.ranks.space, controls.cost.rows) + 1
        for _ in range(3):
            smooth = surrogate.misfit(smooth / (controls.norm(smooth) or 1), ROUGH / 10)
            smooth = controls.ranks.agree(controls.norm_inverse(smooth))
        self.top = controls.ranks.world.bcast(controls.norm(smooth))
        # With bounds on both, each face would take a march for each of the state's contacts.
        both = controls.constrained and any(isinstance(own, StateLimit) for own in system.limits)
        if len(system.spans) > 1 and self._rank < controls.total and self.top and not both:
            feedback = Feedback(surrogate, smooth / self.top, controls.constrained)
            self._feedback = feedback if feedback.scales.any() and feedback.affordable else None

    def _calibrate_feedback(self, feedback: Feedback) -> bool:
        controls, bands = self._steadily, len(self._shifts)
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
            if feedback.modes is None:
                return FeedbackFilters(feedback, np.array([own]), free).preconditioner(np.ones(1))
            mu = np.geomspace(own / 100, 3 * max(self.top, own), 200)
            several = FeedbackFilters(feedback, np.geomspace(own, mu[-1], SHIFTS), free)
            symbols = several.symbols(mu)
            weights = _by_mode(
                lambda t: fit(symbols, (t + mu / own) ** -0.5, True), feedback.modes[0]
            )
            return several.preconditioner(weights)

        self._resolvents = _IteratedResolvents(self.controls, feedback.surrogate.misfit, guess)
        self.marching = True
        return True

    def _on_face(self, free: Array) -> Any:
        if self._feedback is not None:
            return FeedbackFilters(self._feedback, self._shifts, free)
        resolve = self._resolvents.factorise(self._shifts, free)
        return ResolventFilters(self.controls.norm_matrix, self._shifts, resolve)

    def _calibrated(self, probes: Array, *centres: Array) -> list[Calibration]:
        """Give each band's probe to some samples. There is a result for each list of centres."""
        samples, bands, general = self.misfit.samples, len(probes), not is_gauss_newton(self.misfit)
        stride = min(bands, samples.count // _FEWEST_IN_A_BAND, samples.fewest_batches)
        stride = max(1, stride if self.misfit.lagrangian.summands[0].slopes is None else 1)
        measured = [
            self._response(probe.astype(float), slice(band % stride, None, stride), general)
            for band, probe in enumerate(probes)
        ]
        energy, variance, rest = self.controls.ranks.agree(np.array(measured).T)
        found = []
        for own in centres:
            kept = np.flatnonzero((energy > 0) & (own > 0))
            kept = kept[np.argsort(own[kept])]
            ratios = (part[kept] / own[kept] for part in (energy, np.maximum(variance, 0)))
            found.append(Calibration(own[kept], *ratios))
            if general:
                found[-1] = replace(found[-1], rest=rest[kept])
            if not len(kept):
                found[-1] = Calibration(np.ones(1), np.ones(1), np.zeros(1))
        return found

    def _response(self, probe: Array, some: slice, general: bool) -> list[float]:
        """The states' energy in the Gauss-Newton terms, their variance there, and the rest of H."""
        misfit, system, terms = self.misfit, self._fixed.system, self._surrogate.terms
        change, slopes = Control(system, probe, "passing"), misfit.lagrangian.summands[0].slopes

        def energies(steps: range, rows: Array) -> Array:
            return sum((own.energies(steps, rows) for own in terms), np.zeros(rows.shape[1]))

        def add(visit: Visit, sums: Array, weights: Array, mean: Array) -> None:
            densities = np.maximum(visit.of(slopes), 0)
            for segment in forward(visit, change, False):
                own = energies(segment.steps, segment.changes.rows)
                sums += densities @ own, visit.weights @ own, -(densities @ own)
                mean[segment.span] += visit.weights @ segment.changes.rows
            sums[2] += misfit.energies(visit, change).sum() if general else 0
            weights += densities.sum(), visit.weights.sum()

        shape, samples = (system.steps, system.states.size), misfit.samples.within(ROUGH / 10)
        sums, weights, mean = samples.sweep(add, 3, 2, shape, some=some)
        sums /= np.where(weights > 0, weights, 1)[[0, 1, 0]]
        sums[1] -= energies(range(system.steps), mean[:, None])[0] / weights[1] ** 2
        sums[2] -= 0 if self._known is None else probe @ self._known(probe)
        return list(total(system.ranks.space, sums))


def _by_mode(weights: Callable[[float], Array], values: Array) -> Array:
    """A row of weights for each of some values. Those within a fifth of each other share theirs."""
    rounded, which = np.unique(np.round(np.log(values / values[0]) / 0.2), return_inverse=True)
    return np.array([weights(values[0] * np.exp(0.2 * own)) for own in rounded])[which]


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
