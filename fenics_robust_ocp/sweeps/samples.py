"""Sweeps: visit all the samples, group by group, and add up over threads and ranks."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..discretization.system import SampleData, System
from ..errors import ConvergenceError
from ..linalg.sparse import multiply_rows
from ..runtime.parallel import Array, Ranks, anywhere, together, total
from ..runtime.progress import Progress, event
from .groups import Group, GroupCache, Tally
from .schedule import ONE_SWEEP, Schedule, in_threads

FEWEST_IN_A_HESSIAN = 256


class Moments(NamedTuple):
    """Weighted means over the samples, of the matrices alone.

    Attributes:
        operator: Of the coefficients of A_i.
        coupling: Of those of B_i.
        inverse_diagonal: Of 1 / diag(A_i).
        inverse_square_diagonal: Of 1 / diag(A_i)^2.
    """

    operator: Array
    coupling: Array
    inverse_diagonal: Array
    inverse_square_diagonal: Array


class Samples:
    """This rank's share of some samples.

    Args:
        system: The discrete problem.
        backend: The solver for its operator.
        memory: Bytes for factors and work arrays.
        threads: How many may sweep at once.
        tally: Where solves are counted.
        progress: Where sweeps are shown.
        chosen: The samples to share out, in rising order; all by default.
        weights: Theirs; the ensemble's by default.
        ranks: Those that share them; all by default.

    Attributes:
        indices: The numbers of this rank's samples.
        first: The place of the first among those of all ranks.
        kept: How many of them keep their factors.
        accuracy: The relative error that will do for changes of the states and for adjoints.
    """

    accuracy = 0.0

    def __init__(
        self,
        system: System,
        backend: Backend,
        memory: int,
        threads: int,
        tally: Tally,
        progress: Progress,
        chosen: Array | None = None,
        weights: Array | None = None,
        ranks: Ranks | None = None,
    ) -> None:
        self.system, self.backend, self._tally, self._progress = system, backend, tally, progress
        self.ranks = system.ranks if ranks is None else ranks
        chosen = np.arange(system.count) if chosen is None else chosen
        weights = system.weights[chosen] if weights is None else weights
        self.count, self._total_weight = len(chosen), float(weights.sum())
        share = self.ranks.share(len(chosen))
        if not system.problem._affine:  # a sample stays with the rank that knows its state
            own = self.ranks.share(system.count)
            share = slice(*np.searchsorted(chosen, [own.start, own.stop]))
        self.first = share.start
        self.indices, weights = chosen[share].copy(), weights[share].copy()
        may_thin = (
            not system.problem._affine and 4 * FEWEST_IN_A_HESSIAN <= self.count == system.count
        )
        means = (len(self.indices), memory, threads, may_thin)
        self.schedule = schedule = Schedule(system, backend, *means)
        self.kept = min(len(self.indices), schedule.keep * schedule.step)
        self._groups = GroupCache(system, backend, schedule, self.indices, weights, tally)
        self._diagonal = system.operator.diagonal_map()

    def on(self, system: System) -> "Samples":
        """The same for a varied system or a linearisation, in the same memory."""
        other = copy.copy(self)
        other.system = system
        return other

    def within(self, accuracy: float) -> "Samples":
        """The same with another `accuracy`."""
        other = copy.copy(self)
        other.accuracy = accuracy
        return other

    def shares_memory(self, other: "Samples") -> bool:
        """Whether one was made from the other by `on`."""
        return self._groups is other._groups

    @property
    def factorised(self) -> bool:
        """Whether a sweep would find the kept groups ready."""
        return self._groups.holds(self.system) and self._groups.moments is not None

    def subset(self, chosen: Array, weights: Array | None = None, keep: bool = True) -> "Samples":
        """Some of the samples, shared out and packed anew, in the memory left over."""
        memory = min(self.schedule.spare_memory, np.inf if keep else ONE_SWEEP // 4)
        means = (int(memory), self.schedule.threads, self._tally, self._progress)
        return Samples(self.system, self.backend, *means, chosen, weights)

    def single(self) -> Callable[[int], "Samples"]:
        """A way to any one sample, for each copy of the mesh alone, that holds no factors."""
        means = (self.system, self.backend, 0, 1, Tally(), self._progress)
        ranks = self.system.ranks.one_copy()
        return lambda index: Samples(*means, np.array([index]), None, ranks)

    def release(self) -> None:
        """Drop the factors. Collective."""
        self._groups.release()

    def moments(self) -> Moments:
        """The moments. The first sweep gathers them on its way."""
        if not self.factorised:
            self.sweep(lambda group: None)
        return self._groups.moments

    def kept_groups(self) -> list[Group]:
        """Those that are ready, if any."""
        return list(self._groups.kept.values()) if self.factorised else []

    def sweep(
        self, visit: Callable[..., None], *sizes: int, most: int | None = None
    ) -> list[Array]:
        """Call ``visit(group, *sums)`` for every group, and return the sums over all ranks.

        Each sum starts as zeros of the given size, and the visitor adds to it in place. Visitors
        may run in threads. With ``most``, only about that many samples, evenly spread, are visited.
        """
        system, numbers = self.system, range(len(self.schedule.groups))
        self._groups.turn_to(system)
        gathered = self._groups.moments is not None
        if gathering := not gathered and most is None:
            self._groups.release()  # those of a sweep that failed
        if most is not None and numbers:
            wanted = -(-most // (self.ranks.samples.size * self.schedule.groups[0].stop))
            numbers = numbers[:: max(1, len(numbers) // wanted)]
        extra = [system.operator.terms, system.coupling.terms, *[system.states.size] * 2]
        ends = np.cumsum([0, *sizes, *(extra if gathering else ())])
        sums = np.zeros((self.schedule.threads, ends[-1]))
        parts = [np.split(own, ends[1:])[:-1] for own in sums]

        def work(number: int, thread: int) -> None:
            if not (group := self._groups.kept.get(number)):
                # A group that was kept before the moments are gathered would be left out of them.
                group, data = self._groups.build(number, thread, gathering or gathered)
                if gathering:
                    self._add_moments(data, group.weights, *parts[thread][len(sizes) :])
            try:
                visit(group, *parts[thread][: len(sizes)])
            finally:
                group.end_visit()
            if number not in self._groups.kept:
                group.factors.release()
            if thread == 0:
                self._progress.advance(group.rows.stop, len(self.indices))

        with event("Factorise" if gathering else "Sweep"), together(self.ranks.world):
            in_threads(self.schedule.threads, work, numbers)
        totals = np.split(total(self.ranks.samples, sums.sum(axis=0)), ends[1:])[:-1]
        if gathering:
            means = (part / self._total_weight for part in totals[len(sizes) :])
            self._groups.moments = Moments(*means)
        totals = totals[: len(sizes)]
        if anywhere(self.ranks.space, [not np.isfinite(part).all() for part in totals]):
            raise ConvergenceError(
                f"A PDE solve{self._tally.blame(self.ranks.world)} with {self.backend.description} "
                "stalled or overflowed. Check the problem's scaling, or choose another solver "
                "through backend or petsc_options."
            )
        return totals

    def _add_moments(self, data: SampleData, weights: Array, *sums: Array) -> None:
        operator, coupling, inverse, inverse_square = sums
        operator += weights @ data.operator
        coupling += weights @ data.coupling
        with np.errstate(all="ignore"):  # a zero diagonal gives moments that are not used
            reciprocal = np.reciprocal(multiply_rows(self._diagonal, data.operator))
            inverse += weights @ reciprocal
            inverse_square += weights @ np.square(reciprocal, out=reciprocal)
