"""Sweeps: visit the samples, batch by batch, and add up over threads and ranks."""

import copy
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np

from ..discretization.system import System
from ..errors import ConvergenceError
from ..runtime.parallel import Array, Ranks, anywhere, together, total
from ..runtime.progress import Progress, event
from .batches import Batch, Tally
from .plan import ONE_SWEEP, Plan
from .solvers import Solvers
from .visit import Control, Visit

FEWEST_IN_A_HESSIAN = 256


class Samples:
    """This rank's share of some samples. Collective.

    Args:
        system: The discrete problem.
        solvers: Its back ends.
        memory: Bytes for factors and work arrays.
        threads: How many may sweep at once.
        progress: Where sweeps are shown.
        chosen: The samples to share out, in rising order; all by default.
        weights: Theirs; the ensemble's by default.
        ranks: Those that share them; all by default.

    Attributes:
        count: Their number on all ranks.
        weights: One for each sample of the ensemble, which is zero if it is not chosen.
        indices: The numbers of this rank's samples.
        first: The place of the first among those of all ranks.
        control: Where they are visited; see `at`.
        accuracy: The relative error that will do for changes of the states and of the adjoints.
        known: Results of sweeps that no control changes.
    """

    def __init__(
        self,
        system: System,
        solvers: Solvers,
        memory: int,
        threads: int,
        progress: Progress,
        chosen: Array | None = None,
        weights: Array | None = None,
        ranks: Ranks | None = None,
    ) -> None:
        self.system, self.solvers, self.backend = system, solvers, solvers.backend
        self.ranks, self._progress, self._owns = ranks or system.ranks, progress, chosen is None
        chosen = np.arange(system.count) if chosen is None else chosen
        weights = system.weights[chosen] if weights is None else weights
        self.count, self.weights = len(chosen), np.bincount(chosen, weights, system.count)
        share, guessed = self.ranks.share(len(chosen)), has_guesses(system)
        if guessed:  # a sample stays with the rank that knows its state
            own = self.ranks.share(system.count)
            share = slice(*np.searchsorted(chosen, [own.start, own.stop]))
        self.first, self.indices, weights = share.start, chosen[share], weights[share]
        may_thin = guessed and 4 * FEWEST_IN_A_HESSIAN <= self.count == system.count
        self.plan = plan = Plan(system, solvers, len(self.indices), memory, threads, may_thin)
        rows = (slice(at, at + plan.width) for at in range(0, len(self.indices), plan.width))
        self.batches = [
            Batch(own, self.indices[own], weights[own], store)
            for own, store in zip(rows, plan.stores, strict=True)
        ]
        self.control: Any = None
        self.accuracy, self._reweighted, self.known = 0.0, False, dict[Any, Any]()

    def _having(self, **changes: Any) -> "Samples":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def on(self, system: System) -> "Samples":
        """The same for a system with another loss, in the same memory."""
        return self._having(system=system)

    def at(self, control: Control | None) -> "Samples":
        """The same at a control."""
        return self._having(control=control)

    def within(self, accuracy: float) -> "Samples":
        """The same with another `accuracy`."""
        return self._having(accuracy=accuracy)

    def weighted(self, weights: Array) -> "Samples":
        """The same with another weight for each sample of the ensemble."""
        return self._having(weights=weights, _reweighted=True)

    def subset(self, chosen: Array, weights: Array | None = None, keep: bool = True) -> "Samples":
        """Some of the samples, shared out and packed anew, in the memory left over."""
        memory = min(self.plan.spare_memory, 2**62 if keep else ONE_SWEEP // 4)
        means = (self.system, self.solvers, memory, self.plan.threads, self._progress)
        return Samples(*means, chosen, weights).at(self.control)

    def first_alone(self) -> "Samples":
        """The first sample with all the weight, to stand for all that share its matrices."""
        return self.subset(np.zeros(1, int), np.ones(1), False).within(self.accuracy)

    @contextmanager
    def passing(self, chosen: Array | None) -> Iterator["Samples"]:
        """A `subset` for one sweep; without a choice, these themselves."""
        few = self if chosen is None else self.subset(chosen, keep=False)
        try:
            yield few
        finally:
            if few is not self:
                few.release()

    @property
    def may_pack(self) -> bool:
        """Whether a subset finds the states cheaply. In time, nonlinear ones stay with a batch."""
        return self.system.problem._affine or has_guesses(self.system)

    def single(self) -> Callable[[int], "Samples"]:
        """A way to any one sample, for each copy of the mesh alone, that holds no factors."""
        system, solvers, ranks = self.system, self.solvers.apart(Tally()), self.ranks.one_copy()
        means = (self.plan.spare_memory, 1, self._progress)

        def alone(index: int) -> Samples:
            samples = Samples(
                system, solvers.apart(Tally()), *means, np.array([index]), None, ranks
            )
            return samples._having(_owns=True)

        return alone

    def kept(self, kind: str = "matrices") -> int:
        """How many of this rank's samples keep things of a kind between sweeps."""
        return sum(len(own.indices) for own in self.batches if kind in own.store.keeps)

    def keeps_all(self, kind: str = "matrices") -> bool:
        """Whether all do, on all ranks. Collective."""
        return not anywhere(self.ranks.world, self.kept(kind) < len(self.indices))

    def about(self, count: int) -> slice:
        """Some batches, evenly spread, that hold about so many samples on all ranks together."""
        wanted = -(-count // (self.ranks.samples.size * self.plan.width))
        return slice(None, None, max(1, len(self.batches) // wanted))

    @property
    def fewest_batches(self) -> int:
        """The least number of batches that any rank has. Collective."""
        return self.ranks.world.allreduce(len(self.batches), MPI.MIN)

    def release(self) -> None:
        """Drop all that is kept. Collective."""
        for store in [*self.plan.stores, *[self.solvers.common] * self._owns]:
            store.clear()

    def sweep(
        self, visitor: Callable[..., None], *shapes: Any, some: slice = slice(None)
    ) -> list[Array]:
        """Call ``visitor(visit, *sums)`` for ``some`` batches, and return the sums over all ranks.

        Each sum starts as zeros of the given shape, and the visitor adds to it in place. Visitors
        may run in threads.
        """
        system, plan, solvers = self.system, self.plan, self.solvers
        sums = [[np.zeros(shape) for shape in shapes] for _ in range(plan.threads)]

        def work(number: int, thread: int) -> None:
            batch = self.batches[number]
            weights = self.weights[batch.indices] if self._reweighted else batch.weights
            visit = Visit(system, solvers, plan, batch, weights, self.control, self.accuracy)
            try:
                visitor(visit, *sums[thread])
            finally:
                batch.store.clear(kept_too=False)
            if thread == 0:
                self._progress.advance(batch.rows.start + len(weights), len(self.indices))

        with event("Sweep"), together(self.ranks.world):
            _in_threads(plan.threads, work, range(len(self.batches))[some])
        totals = [total(self.ranks.samples, sum(own[1:], own[0])) for own in zip(*sums)]
        if anywhere(self.ranks.space, [not np.isfinite(part).all() for part in totals]):
            stable = ", that the scheme is stable with these steps" * bool(system.problem.time)
            raise ConvergenceError(
                f"A PDE solve{solvers.tally.blame(self.ranks.world)} with "
                f"{self.backend.description} stalled or overflowed. Check the problem's scaling"
                f"{stable}, or choose another solver through backend or petsc_options."
            )
        return totals


def has_guesses(system: System) -> bool:
    """Whether a problem's states are kept as `Guesses`, and not by their batches."""
    return system.problem.time is None and not system.problem._affine


def _in_threads(threads: int, work: Callable[[int, int], None], numbers: range) -> None:
    """Call ``work(number, thread)`` for some numbers, until all are done or one fails."""
    stop = threading.Event()

    def share(thread: int) -> None:
        # A fixed share for each thread keeps the order of sums, and so their rounding.
        try:
            for number in numbers[thread::threads]:
                if not stop.is_set():
                    work(number, thread)
        except BaseException:
            stop.set()
            raise

    others = [_pool(threads).submit(share, k) for k in range(1, threads)]
    try:
        share(0)
    finally:
        errors = [other.exception() for other in others]
    for error in filter(None, errors):
        raise error


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="rocp")
