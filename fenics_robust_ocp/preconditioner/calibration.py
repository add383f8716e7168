"""Measure, band by band, how the ensemble's response compares with the surrogate's."""

from dataclasses import dataclass

import numpy as np

from ..linalg.lanczos import Operator, noise
from ..optimisers.controls import Controls
from ..runtime.parallel import Array, total
from ..sweeps.forward import forward
from ..sweeps.hessian import Misfit
from ..sweeps.visit import Control, Visit
from .filters import Filters
from .gauss_newton import is_gauss_newton
from .surrogate import Surrogate

ROUGH = 0.01  # the accuracy of a solve whose energy alone is wanted
_MOST_SAMPLES = 16384
_FEWEST_RESPONSES = 2000  # heavy tails make fewer a poor estimate
_MOST_PROBES = 16  # per band
_SHARPNESS = 2
_LEAST_FACTOR = 0.2


@dataclass(frozen=True)
class Calibration:
    """The ratio ``c(mu)`` of the true misfit Hessian to the surrogate's.

    Attributes:
        centres: The surrogate's Rayleigh quotient mu in each band, rising.
        energy: The ratio's part from ``E|y|^2``.
        variance: Its part from ``E|y - E y|^2``, which gamma multiplies.
        rest: The Rayleigh quotient of what the true Hessian has beside the misfit.
    """

    centres: Array
    energy: Array
    variance: Array
    rest: Array | None = None

    def ratio(self, mu: Array, gamma: float) -> Array:
        """C at some eigenvalues, interpolated on logarithmic axes."""
        # A band that the surrogate all but misses has a huge ratio, from a few modes. Raising the
        # whole band for their sake would leave small eigenvalues, which are the harder kind.
        excess = np.maximum(1, self.energy / (1.5 * max(1, np.median(self.energy))))
        measured = np.log((self.energy + gamma * self.variance) / excess)
        return np.exp(np.interp(np.log(mu), np.log(self.centres), measured))

    def size(self, mu: Array, beta: float, gamma: float) -> Array:
        """The true Hessian's size on the modes with some eigenvalues."""
        size = beta + self.ratio(mu, gamma) * mu
        if self.rest is None:
            return size
        # As a factor, which cannot be negative, and a part of the cost's own order.
        least = max(0.0, self.rest.min())
        misfits = beta + least + self.ratio(self.centres, gamma) * self.centres
        factors = np.maximum(1 + (self.rest - least) / misfits, _LEAST_FACTOR)
        return (size + least) * np.exp(np.interp(np.log(mu), np.log(self.centres), np.log(factors)))


def calibrate(
    misfit: Misfit, surrogate: Surrogate, filters: Filters, bands: int, known: Operator | None
) -> Calibration:
    """Give each sample noise of one band, and compare energies: one solve per sample."""
    samples = misfit.samples.within(ROUGH)
    system = surrogate.system
    comm = misfit.samples.ranks.space
    slopes, general = misfit.lagrangian.summands[0].slopes, not is_gauss_newton(misfit)
    if samples.solvers.shared and not general:  # then the surrogate is each sample
        size = 1.0 if slopes is None else np.maximum(slopes, 0).sum() or 1.0
        return Calibration(np.ones(1), np.full(1, size), np.zeros(1))
    cheap = system.states.total < 10**5 and samples.backend.name != "multigrid"
    per_band = min(_MOST_PROBES, max(1, samples.count // (8 * bands), 4 * cheap))
    controls = surrogate.fixed.rough_controls(ROUGH)
    probes = np.concatenate([band_noise(controls, filters, bands, k) for k in range(per_band)])
    responses = surrogate.states(probes, ROUGH)
    expected = total(comm, np.vecdot(responses, system.loss.hessian(responses)))
    in_norm = np.array([0.0 if known is None else own @ known(own) for own in probes])

    def add(visit: Visit, *sums: Array) -> None:
        # Two samples that share a probe also give an estimate of the variance.
        count, half = len(visit.indices), max(1, len(visit.indices) // 2)
        pairs = visit.indices[0] // 2 + np.arange(count) % half
        which = (pairs + turn * (bands + max(1, bands // passes))) % len(probes)
        direction = Control(system, probes[which], "passing")
        (states,) = next(forward(visit, direction, False)).changes.rows
        weighted, band = system.loss.hessian(states), which % bands
        energy = np.vecdot(states, weighted)
        weights = visit.weights if slopes is None else np.maximum(visit.of(slopes), 0)
        sums[0][:] += np.bincount(band, weights * energy, bands)
        sums[1][:] += np.bincount(band, weights * expected[which], bands)
        if general:
            excess = misfit.energies(visit, direction) - weights * (energy + in_norm[which])
            sums[4][:] += np.bincount(band, excess, bands)
            sums[5][:] += np.bincount(band, weights, bands)
        if count > 1:
            one, other = slice(half), slice(half, 2 * half)
            variance = (energy[one] + energy[other]) / 2 - np.vecdot(states[one], weighted[other])
            weights = visit.weights[one] * visit.weights[other]
            sums[2][:] += np.bincount(band[one], weights * variance, bands)
            sums[3][:] += np.bincount(band[one], weights * expected[which[one]], bands)

    # More passes cost what they save in iterations, and sooner where each solve is dear.
    most = 4 if samples.backend.lanes > 1 and not general else 2
    passes = min(most, -(-_FEWEST_RESPONSES // samples.count))
    sums = np.zeros((6, bands))
    for turn in range(passes):  # noqa: B007
        sums += samples.sweep(add, *[bands] * 6, some=samples.about(_MOST_SAMPLES))
    sums[::2] = total(comm, sums[::2])
    centres = expected.reshape(per_band, bands).mean(axis=0)
    sums, centres = system.ranks.agree(sums), system.ranks.agree(centres)
    measured = np.flatnonzero((sums[0] > 0) & (sums[1] > 0))
    if not len(measured):
        return Calibration(np.ones(1), np.ones(1), np.zeros(1))
    measured = measured[np.argsort(centres[measured])]
    variance = np.divide(sums[2], sums[3], out=np.zeros(bands), where=sums[3] > 0)
    energy = sums[0, measured] / sums[1, measured]
    rest = sums[4, measured] / sums[5, measured] if general else None
    return Calibration(centres[measured], energy, np.maximum(variance[measured], 0), rest)


def band_noise(controls: Controls, filters: Filters, bands: int, seed: int) -> Array:
    """One control of unit norm for each band."""
    norm, comm = controls.norm_matrix, controls.ranks.space
    probes = controls.norm_inverse(np.sqrt(norm.diagonal()) * noise(comm, (bands, norm.rows), seed))
    for _ in range(_SHARPNESS):
        probes = filters.each(probes - filters.each(probes))
    norms = np.sqrt(total(comm, np.vecdot(probes, norm(probes))))
    return controls.ranks.agree(probes / np.where(norms > 0, norms, 1)[:, None])
