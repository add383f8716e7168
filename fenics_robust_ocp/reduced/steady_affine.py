"""A steady PDE that is affine in the state and the control, with a quadratic loss."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..optimisers.seam import Controls, Line, Point
from ..preconditioner.inverse_hessian import Preconditioner
from ..runtime.parallel import Array, dot, total
from ..statement.risk import Curvature
from ..sweeps.groups import Group, Remembered
from ..sweeps.response import adjoint_sum, changes_of, states_of
from .hessian import AffineHessian
from .packing import Packing

# The preconditioner is calibrated anew when the samples' slopes have moved this far in all.
_LARGEST_DRIFT = 0.8


class SteadyAffine:
    """``A_i y_i = B_i u + f_i`` as a `ReducedProblem`, on the samples of a preconditioner."""

    quadratic = True

    def __init__(self, preconditioner: Preconditioner, beta: float, gamma: float) -> None:
        self.samples, self.beta, self.gamma = preconditioner.samples, beta, gamma
        self.weights = self.samples.system.weights
        self.packing = Packing(self.samples, gamma)
        self.preconditioner = preconditioner

    @property
    def controls(self) -> Controls:
        """See `ReducedProblem`."""
        return self.preconditioner.fixed.controls

    def at(self, control: Array, near: Point | None = None) -> "AffinePoint":
        """See `ReducedProblem`."""
        return AffinePoint(self, control, near.sums.mean if isinstance(near, AffinePoint) else None)


class Sums(NamedTuple):
    """What one sweep adds up.

    Attributes:
        losses: One for each sample of the ensemble.
        mean: The mean state.
        variance: That of the state's point values.
        spread: ``E |y - E y|_O^2``.
    """

    losses: Array
    mean: Array
    variance: Array
    spread: float


class AffinePoint:
    """A `Point` of `SteadyAffine`. Its states are solved when they are first needed."""

    def __init__(self, problem: SteadyAffine, control: Array, near: Array | None) -> None:
        self.problem, self.control, self._near = problem, control, near
        self._samples, self._system = problem.samples, problem.samples.system
        self._states = Remembered(states_of(self._samples, control))

    @cached_property
    def sums(self) -> Sums:
        """One sweep, which adds up deviations from a typical state so that nothing cancels."""
        system, loss, ranks = self._system, self._system.loss, self._system.ranks
        near = self._typical_state() if self._near is None else self._near
        slope, losses = loss.gradient(near), np.zeros(system.count)

        def visit(group: Group, mean: Array, square: Array, energy: Array) -> None:
            deviation = self._states(group) - near
            energies = np.vecdot(deviation, loss.hessian(deviation))
            losses[group.indices] = deviation @ slope + energies / 2
            mean += group.weights @ deviation
            values = system.point_values(deviation)
            square += group.weights @ np.square(values, out=values)
            energy += group.weights @ energies

        sizes = (system.states.size, system.point_values.unknowns.size, 1)
        mean, square, energy = self._samples.sweep(visit, *sizes)
        spread = max(0.0, total(ranks.space, energy[0] - mean @ loss.hessian(mean)))
        variance = np.maximum(square - system.point_values(mean) ** 2, 0)
        losses = total(ranks.world, losses) + loss(near)
        losses.flags.writeable = False  # users' risk measures get this very array
        return Sums(losses, near + mean, variance, spread)

    def _typical_state(self) -> Array:
        """The mean state of the first group on each rank."""

        def visit(group: Group, mean: Array, weight: Array) -> None:
            mean += group.weights @ self._states(group)
            weight += group.weights.sum()

        mean, weight = self._samples.sweep(visit, self._system.states.size, 1, most=1)
        return mean / weight

    @property
    def losses(self) -> Array:
        """See `Point`."""
        return self.sums.losses

    @property
    def remainder(self) -> float:
        """See `Point`."""
        system, problem = self._system, self.problem
        value = problem.gamma / 2 * self.sums.spread + problem.beta * system.cost(self.control)
        if system.problem.sparsity:
            every = system.controls.fixed.copy()
            every[system.controls.dofs] = self.control
            size = dot(system.ranks.space, system.lumped_mass, abs(every))
            value += system.problem.sparsity * size
        return float(value)

    def drowns(self, energy: float) -> bool:
        """See `Point`."""
        system, mean = self._system, self.sums.mean
        whole = self.sums.spread + dot(system.ranks.space, mean, system.loss.hessian(mean))
        return energy <= 1e-22 * whole

    def gradient(self, slopes: Array | None = None) -> Array:
        """See `Point`."""
        problem, system, samples = self.problem, self._system, self._samples
        if slopes is not None:
            samples = problem.packing.covering(slopes != 0, exact=True)
        mean = self.sums.mean if "sums" in vars(self) else None
        misfit = adjoint_sum(
            samples, self._states, problem.gamma, slopes, mean=mean, offset=system.loss.slope
        )
        return misfit + problem.beta * system.cost.gradient(self.control)

    def hessian(
        self, slopes: Array | None = None, curvature: Curvature | None = None, exact: bool = True
    ) -> AffineHessian:
        """See `Point`."""
        problem, samples = self.problem, self._samples
        curvature = curvature or Curvature(np.zeros(0))
        if slopes is not None:
            counting = slopes != 0
            counting[np.flatnonzero(curvature.sizes)] = True
            samples = problem.packing.covering(counting, exact)
            if abs(slopes - problem.preconditioner.slopes).sum() > _LARGEST_DRIFT:
                fixed = problem.preconditioner.fixed
                problem.preconditioner = Preconditioner(samples, fixed, slopes)
        terms = (problem.beta, problem.gamma, slopes, curvature)
        return AffineHessian(samples, self._states, problem.preconditioner, *terms)

    def along(self, direction: Array) -> Line:
        """See `Point`. Each term is a quadratic along the line, and this takes one sweep."""
        problem, system, changes = self.problem, self._system, changes_of(self._samples, direction)
        loss, cost, comm = system.loss, system.cost, system.ranks.space
        terms = np.zeros((2, system.count))

        def visit(group: Group, mean: Array) -> None:
            change = changes(group)
            weighted = loss.hessian(change)
            terms[0, group.indices] = np.vecdot(weighted, self._states(group)) + change @ loss.slope
            terms[1, group.indices] = np.vecdot(weighted, change)
            mean += group.weights @ change

        (mean,) = self._samples.sweep(visit, system.states.size)
        rates, bends = total(system.ranks.world, terms)
        rate = system.weights @ rates - dot(comm, mean, loss.gradient(self.sums.mean))
        bend = system.weights @ bends - dot(comm, mean, loss.hessian(mean))
        return Line(
            rates,
            bends,
            problem.gamma * rate + problem.beta * dot(comm, direction, cost.gradient(self.control)),
            problem.gamma * bend + problem.beta * dot(comm, direction, cost.hessian(direction)),
        )
