"""A steady PDE that is affine in the state and the control, with any loss."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..discretization.limits import Split
from ..discretization.system import System
from ..errors import ProblemError, UndefinedError
from ..optimisers.seam import Point
from ..runtime.parallel import Array, anywhere, dot, total
from ..sweeps.expansion import Bending, Expansion, Second
from ..sweeps.fixed import FixedMatrices
from ..sweeps.groups import Group, Remembered, Rows
from ..sweeps.response import (
    Adjoints,
    Pull,
    adjoint_sum,
    adjoints_of,
    changes_of,
    pull_back,
    states_of,
)
from ..sweeps.samples import Samples
from .contacts import Scan
from .lagrangian import Lagrangian, Summand
from .packing import Packing
from .point import Reduced, ReducedPoint, Sums, rounds
from .reweighted import Reweighted
from .steady_hessian import SteadyMisfit

_MANY_ROWS = 16  # of one sample: two batches, which repay a factorisation of their own


class Steady(Reduced):
    """``A_i y_i = B_i u + f_i`` as a `ReducedProblem`.

    Args:
        samples: The samples.
        fixed: The solvers of their system's fixed matrices.
        beta: The weight of the cost.
        gamma: The weight of the variance.
    """

    def __init__(self, samples: Samples, fixed: FixedMatrices, beta: float, gamma: float) -> None:
        super().__init__(system := samples.system, fixed, system.weights, beta, gamma)
        self.samples, self.widths = samples, np.ones(1)
        self.losses = [Split(system.loss, system.rest, system.bends)]

    def at(self, control: Array, near: Point | None = None) -> "SteadyPoint":
        """See `ReducedProblem`."""
        states = Remembered(states_of(self.samples, control))
        return SteadyPoint(self, self.samples, control, states, near)

    def coarse(self) -> "Steady | None":
        """See `ReducedProblem`. With factors that serve every control, there is little to gain."""
        return None

    def single(self, point: "SteadyPoint") -> Any:
        """A way from a sample's number to it alone and its states, which holds no factors."""
        return partial(_alone, self.samples.single(), point.control)


def _alone(single: Any, control: Array, index: int) -> tuple[Samples, Rows]:
    samples = single(index)
    return samples, states_of(samples, control)


class SteadyPoint(ReducedPoint):
    """A `Point` whose states are solved when they are first needed.

    Args:
        problem: The problem.
        samples: Its samples, or their linearisations at this point.
        control: The control.
        states: The rows of the states.
        near: A point nearby.

    Attributes:
        eager: Whether the sweep for the losses takes the mean's gradient along. It needs gamma = 0.
    """

    eager = False

    def __init__(
        self, problem: Steady, samples: Samples, control: Array, states: Rows, near: Point | None
    ) -> None:
        super().__init__(problem, control)
        self.samples, self._system, self._states = samples, samples.system, states
        self._near = near.sums.mean if isinstance(near, SteadyPoint) else None
        self.expansion = Expansion(samples.system, states, control)
        self._adjoints: tuple[Lagrangian, Remembered] | None = None
        self._pulled = np.zeros(0)

    def _under(self, split: Split | None) -> System:
        """The system with another functional for its loss."""
        if split is None:
            return self._system
        return self._system.having(loss=split.bowl, rest=split.rest, bends=split.bends)

    def _expansion(self, number: int, split: Split | None) -> Expansion:
        if split is None:
            return self.expansion
        return Expansion(self._under(split), self._states, self.control, str(number))

    def _losses_of(self, number: int) -> Array:
        samples = self.samples.on(self._under(self._system.limits[number - 1].split))
        return SteadyPoint(self.problem, samples, self.control, self._states, self).losses

    def _sums(self) -> Sums:
        """One sweep, which adds up deviations from a typical state so that nothing cancels."""
        system, loss, ranks = self._system, self._system.loss, self._system.ranks
        near = self._typical_state() if self._near is None else self._near
        slope, (losses, own), rest = loss.gradient(near), np.zeros((2, system.count)), system.rest

        pull = (
            Pull(system, self._adjoints_of(self.samples, self.lagrangian(())))
            if self.eager
            else None
        )

        def visit(group: Group, mean: Array, square: Array, *pulled: Array) -> None:
            deviation = self._states(group) - near
            own[group.indices] = energies = np.vecdot(deviation, loss.hessian(deviation))
            if rest is None:
                losses[group.indices] = deviation @ slope + energies / 2
            else:
                losses[group.indices] = rest.values(self.expansion.inputs(group))[:, 0]
            mean += group.weights @ deviation
            values = system.point_values(deviation)
            square += group.weights @ np.square(values, out=values)
            if pull and not anywhere(ranks.space, ~np.isfinite(losses[group.indices])):
                pull(group, *pulled)

        sizes = (system.states.size, system.point_values.unknowns.size)
        mean, square, *pulled = self.samples.sweep(visit, *sizes, *(pull.sizes if pull else ()))
        self._pulled = pull.finish(*pulled) if pull else self._pulled
        own = total(ranks.world, own)
        spread = float(system.weights @ own) - dot(ranks.space, mean, loss.hessian(mean))
        spread = spread if system.ensemble._signed else max(0.0, spread)
        variance = np.maximum(square - system.point_values(mean) ** 2, 0)
        losses = total(ranks.world, losses) + (loss(near) if rest is None else 0)
        if rest is not None and not np.isfinite(losses).all():
            raise self._undefined(f"The {rest.name} of sample {np.argmin(np.isfinite(losses))}")
        losses.flags.writeable = False  # users' risk measures get this very array
        return Sums(losses, near + mean, variance, spread, own)

    def _undefined(self, what: str) -> Exception:
        if self._near is not None:
            return UndefinedError(f"{what} is NaN or infinite.")
        if self.problem.quadratic:
            return ProblemError(f"{what} is NaN or infinite. Check the Functions in it.")
        return ProblemError(
            f"{what} is NaN or infinite at the starting values: "
            f"{self._system.scenarios.describe(None, self.control)}, and the state that it gives. "
            "Start from a control at which the loss is defined."
        )

    def _typical_state(self) -> Array:
        """The mean state of the first group on each rank."""

        def visit(group: Group, mean: Array, weight: Array) -> None:
            mean += abs(group.weights) @ self._states(group)
            weight += abs(group.weights).sum()

        mean, weight = self.samples.sweep(visit, self._system.states.size, 1, most=1)
        return mean / weight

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

    @cached_property
    def magnitude(self) -> float:
        """See `Point`."""
        system, mean = self._system, self.sums.mean
        whole = self.sums.spread + dot(system.ranks.space, mean, system.loss.hessian(mean))
        return system.ranks.world.bcast(max(whole, self.values(0)[1] * (system.rest is not None)))

    def _some(self, packing: Packing, counting: Array | None, exact: bool = True) -> Samples:
        if counting is None:
            return self.samples
        energies = None if exact else self.sums.energies
        few = packing.covering(self.samples, self._system.weights, counting, energies)
        return few.on(self._system)

    def scan(self, visit: Scan, among: Array | None, direction: Array | None) -> None:
        """See `ReducedPoint`."""
        samples = self.samples
        kept = not anywhere(samples.ranks.world, samples.kept < len(samples.indices))
        samples = self._some(
            self.problem.packing_alone, None if kept and direction is None else among
        )
        rows = self._states if direction is None else changes_of(samples, direction)
        samples.sweep(lambda group: visit(group.indices, 0, rows(group)[None]))

    def _rows(self, number: int, owners: Array, loads: Callable[..., Array] | None) -> Array:
        system, limit, samples = self._system, self._limit(number), self.samples
        expansion = self._expansion(number, limit.split if limit else None)
        rows = np.zeros((len(owners), system.controls.size))

        def fill(group: Group, places: Array, own: Array, rhs: Array) -> None:
            adjoints = group.solve(rhs, True)
            adjoints = adjoints[places] if len(group.indices) > 1 else adjoints
            if system.fixed_coupling:
                rows[own] = system.fixed_coupling.T(adjoints)
            else:
                rows[own] = system.coupling.multiply(group.coupling[places], adjoints, True)
            if expansion.on_control is not None:
                rows[own] += expansion.on_control(group)[places]

        def of_one(own: Array, group: Group) -> None:
            assert loads is not None
            for some in np.array_split(own, -(-len(own) // _MANY_ROWS // 2)):
                fill(group, 0 * some, some, loads(some, range(1))[0])

        def of_several(group: Group) -> None:
            first = few.first + group.rows.start if few is not samples else None
            for places, own in rounds(owners[rest], group.indices, first):
                if loads is None:
                    rhs = expansion.on_states(group)
                else:
                    rhs = np.zeros((len(group.indices), system.states.size))
                    rhs[places] = loads(rest[own], range(1))[0]
                fill(group, places, rest[own], rhs)

        # The rows of one sample can fill the lanes, beside a single copy of its factors.
        shared = system.problem._affine and samples.backend.name == "batched"
        crowded = np.flatnonzero(shared * np.bincount(owners) >= _MANY_ROWS)
        for owner in crowded:
            few = samples.subset(np.array([owner]), keep=False)
            few.sweep(partial(of_one, np.flatnonzero(owners == owner)))
            few.release()
        if len(rest := np.flatnonzero(~np.isin(owners, crowded))):
            packed = 2 * len(rest) < samples.count or not np.diff(owners[rest]).all()
            few = samples.subset(owners[rest], keep=False) if packed else samples
            few.sweep(of_several)
            if packed:
                few.release()
        return total(samples.ranks.samples, rows)

    def _derivative(self, summand: Summand) -> Array:
        expansion, slopes = self._expansion(summand.number, summand.split), summand.slopes
        samples = self._some(self.problem.packing_alone, slopes != 0).on(expansion.system)
        offset, extras = expansion.system.loss.slope, expansion.rest(slopes)
        return adjoint_sum(samples, self._states, 0.0, slopes, offset=offset, extras=extras)

    def _adjoints_of(self, samples: Samples, lagrangian: Lagrangian) -> Callable[[Group], Adjoints]:
        system, slopes = self._system, lagrangian.slopes
        mean = self.sums.mean if "sums" in vars(self) else None
        extras = self.expansion.rest(system.weights if slopes is None else slopes)
        extras += [self._expansion(*own[:2]).weighted(own.slopes) for own in lagrangian.others]
        terms = (samples, self._states, self.problem.gamma, slopes)
        return adjoints_of(*terms, mean=mean, offset=system.loss.slope, extras=extras)

    def _gradient(self, lagrangian: Lagrangian) -> Array:
        problem, system = self.problem, self._system
        of_cost = problem.beta * system.cost.gradient(self.control)
        if self.eager and lagrangian.slopes is None and not lagrangian.others:
            _ = self.sums
            return self._pulled + of_cost
        samples = self._some(problem.packing, lagrangian.counting(False))
        adjoints = self._adjoints_of(samples, lagrangian)
        if not system.problem._affine:  # the Hessian needs them too
            self._adjoints = lagrangian, (kept := Remembered(partial(_weighted, adjoints)))
            adjoints = partial(_noted, adjoints, kept)
        return pull_back(samples, adjoints) + of_cost

    def gradient_under(self, weights: Array, slopes: Array | None = None) -> Array:
        """The objective's gradient if the samples had other weights, in the variance too."""
        problem, system = self.problem, self._system
        samples: Any = Reweighted(self.samples, weights)
        extras = self.expansion.rest(weights if slopes is None else slopes)
        terms = (samples, self._states, problem.gamma, slopes)
        adjoints = adjoints_of(*terms, offset=system.loss.slope, extras=extras)
        return pull_back(samples, adjoints) + problem.beta * system.cost.gradient(self.control)

    def _misfit(self, lagrangian: Lagrangian, exact: bool) -> SteadyMisfit:
        problem, slopes, bending = self.problem, lagrangian.slopes, None
        samples = self._some(problem.packing, lagrangian.counting(True), exact)
        if self._system.bends is not None:
            if self._adjoints is not None and self._adjoints[0] is lagrangian:
                adjoints = self._adjoints[1]
            else:
                _ = self.sums if problem.gamma else None
                afresh = partial(_weighted, self._adjoints_of(self.samples, lagrangian))
                adjoints = Remembered(afresh, "passing")
            bending = Bending(
                self.expansion, problem.weights if slopes is None else slopes, adjoints
            )
        seconds, expansions = [Second(self.expansion, slopes, bending)], {0: self.expansion}
        for number, split, slopes, _ in lagrangian.others:
            expansions[number] = own = self._expansion(number, split)
            if split and (split.curved or split.bends):
                bending = Bending(own, slopes, own.states) if split.bends else None
                seconds.append(Second(own, slopes, bending))
        curvatures = [(expansions[number], own) for number, own in lagrangian.curvatures]
        return SteadyMisfit(samples, problem.gamma, seconds, curvatures)

    def subjects(self, lagrangian: Lagrangian) -> list[tuple[System, Array]]:
        """For each constraint in an adjoint, the system with it for its loss, and its slopes."""
        system = self.problem.system
        return [
            (system.having(loss=split.bowl, rest=split.rest), slopes)
            for _, split, slopes, _ in lagrangian.others
            if split
        ]


def _weighted(adjoints: Any, group: Group) -> Array:
    found = adjoints(group)
    return found.factors[:, None] * found.rows


def _noted(adjoints: Any, kept: Remembered, group: Group) -> Adjoints:
    found = adjoints(group)
    kept.keep(group, found.factors[:, None] * found.rows)
    return found
