"""Sweeps in time: the groups of samples, the legs of their way, and what each group keeps."""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from .. import kernels
from ..backends.guarded import GuardedBackend
from ..backends.recurrence import Carry
from ..discretization.stepping import Stepping
from ..errors import ConvergenceError
from ..runtime.parallel import Array, Ranks, anywhere, together, total
from ..runtime.progress import Progress, event
from ..statement.risk import is_mean
from .groups import Tally
from .newton import StateSolver
from .schedule import ONE_SWEEP, in_threads

_LEG_BYTES = 3 << 19  # of one array of a leg, so that a few stay in cache
_WORK_ARRAYS = 8


def legs_of(runs: Array, longest: int) -> list[range]:
    """Cut the steps wherever their label changes, and into even parts of at most some length."""
    ends = [0, *(1 + np.flatnonzero(np.diff(runs))), len(runs)]
    return [
        range(*pair)
        for start, stop in itertools.pairwise(ends)
        for pair in itertools.pairwise(
            np.linspace(start, stop, 1 - (start - stop) // longest).round().astype(int).tolist()
        )
    ]


@dataclass
class Cohort:
    """Some samples that go through time together.

    Attributes:
        indices: Their numbers in the ensemble.
        weights: Their weights.
        first: The place of the first among the samples of all ranks.
        room: The names of what there is room for during a visit.
        keeps: The names of what outlasts one.
        trajectories: The memory of those among them.
    """

    indices: Array
    weights: Array
    first: int
    room: set[str]
    keeps: set[str] = field(default_factory=set)
    _shelves: dict[str, tuple[object, dict[int, Any]]] = field(default_factory=dict)
    trajectories: dict[str, Array] = field(default_factory=dict)

    def space(self, name: str, steps: range, size: int) -> Array:
        """An array for some steps of a trajectory."""
        if name in self.trajectories:
            return self.trajectories[name][steps.start : steps.stop]
        return np.empty((len(steps), len(self.indices), size))

    def shelf(self, name: str, owner: object) -> dict[int, Any]:
        """What an owner has left under a name, by leg. Any other owner's things make way."""
        if self._shelves.get(name, [None])[0] is not owner:
            self.clear(name)
            self._shelves[name] = owner, {}
        return self._shelves[name][1]

    def put(self, name: str, owner: object, key: int, thing: Any) -> Any:
        """Leave a thing there. Without room for all, it replaces the last."""
        if name not in self.room:
            self.clear(name)
        self.shelf(name, owner)[key] = thing
        return thing

    def clear(self, *names: str) -> None:
        """Drop what lies under some names. Collective over one copy of the mesh."""
        for name in names:
            things = self._shelves.pop(name, (None, {}))[1]
            for thing in things.values() if name == "matrices" else ():
                thing.recurrence.factors.release()


class Marches:
    """This rank's share of some samples of a problem in time. Arguments are as for `Samples`.

    Attributes:
        kept: The most bytes that any rank keeps between sweeps.
        legs: Runs of steps with the same matrices, which are taken at once.
        snapshots: How many states a reversal may hold, where a whole trajectory has no room.
        accuracy: The relative error that will do for changes of the states and of the adjoints.
    """

    accuracy = 0.0

    def __init__(
        self,
        stepping: Stepping,
        backend: GuardedBackend,
        memory: int,
        threads: int,
        tally: Tally,
        progress: Progress,
        chosen: Array | None = None,
        weights: Array | None = None,
        ranks: Ranks | None = None,
    ) -> None:
        system, equation = stepping.system, stepping.system.equation
        self.stepping, self.backend, self.tally, self._progress = stepping, backend, tally, progress
        self.ranks, self.solve = ranks or system.ranks, StateSolver(system, backend, tally)
        self.carry = Carry(equation.fixed_carry or equation.carry)
        chosen = np.arange(system.count) if chosen is None else chosen
        weights = system.weights[chosen] if weights is None else weights
        self.count, share = len(chosen), self.ranks.share(len(chosen))
        self._first = share.start
        self._plan(chosen[share], weights[share], memory, threads if backend.threaded else 1)
        self.kept = self.ranks.world.allreduce(memory - self.free, MPI.MAX)

    def _plan(self, indices: Array, weights: Array, memory: int, threads: int) -> None:
        stepping, system, backend = self.stepping, self.stepping.system, self.backend
        bends = [part.bends for part in stepping.losses[:1] if part.bends]
        sizes = (
            system.states.size,
            system.operator.terms,
            system.coupling.terms + system.equation.carry.terms,
            sum(assembler.size for own in bends for assembler in own.blocks.values()),
        )
        # Ranks of one copy of the mesh must all make the same plan.
        size, terms, others, bent = (8 * system.ranks.space.allreduce(n, MPI.MAX) for n in sizes)
        runs, lanes = len(np.unique(stepping.runs)), backend.lanes
        matrices, whole = backend.bytes_per_sample + others, stepping.count * size
        wanted = {"changes": whole, "states": whole, "matrices": runs * matrices}
        if system.problem._affine and runs * matrices < whole:
            wanted = {"matrices": runs * matrices, **wanted}
        if stepping.bent:
            wanted = {"states": whole, **wanted, "bends": stepping.count * bent}

        self.threads = threads = max(1, min(threads, -(-len(indices) // lanes)))
        leg_bytes = min(_LEG_BYTES, max(memory // 4, 2**23) // (threads * _WORK_ARRAYS))
        self.legs = legs_of(stepping.runs, max(1, leg_bytes // (lanes * size)))
        leg = max(map(len, self.legs)) * size
        in_flight = _WORK_ARRAYS * leg + 2 * matrices + 3 * terms + bent * leg // size
        affordable = max(memory // 2, 2**23) // (threads * (in_flight + sum(wanted.values())))
        most = min(leg_bytes // leg, affordable, lanes * -(-len(indices) // (threads * lanes)))
        step = min(backend.group_size(len(indices)), lanes * max(1, most // lanes))

        self.free, left, room = memory, memory - threads * step * in_flight, set()
        most_kept = backend.most_kept or 2**62
        for name, each in wanted.items():
            if threads * step * each <= left and (name != "matrices" or runs <= most_kept):
                room.add(name)
                left -= threads * step * each
        self.snapshots = 2 + stepping.count.bit_length()
        if not room >= {"changes", "states"}:
            affordable = min(len(self.legs), left // (2 * threads * step * size))
            self.snapshots = max(self.snapshots, affordable)
            left -= 2 * threads * step * size * self.snapshots
        self.cohorts = [
            Cohort(indices[at : at + step], weights[at : at + step], self._first + at, room)
            for at in range(0, len(indices), step)
        ]
        self._names = list(wanted)
        problem = system.problem
        twice = bool(problem.gamma) or not is_mean(problem.risk)  # only then are changes read again
        for name in (name for name in wanted if name in room and (name != "changes" or twice)):
            most = max(0, left) // max(1, step * wanted[name])
            for cohort in self.cohorts[
                : min(most, most_kept // runs) if name == "matrices" else most
            ]:
                cohort.keeps.add(name)
                left, self.free = left - step * wanted[name], self.free - step * wanted[name]

        # One allocation, so that huge pages cover it. Pages are touched only when used.
        for name in ("states", "changes")[not system.problem._affine :]:
            keeping = [cohort for cohort in self.cohorts if name in cohort.keeps]
            each = stepping.count * step * system.states.size
            block = kernels.aligned_empty(len(keeping) * each).reshape(len(keeping), each)
            for cohort, own in zip(keeping, block, strict=True):
                shape = stepping.count, len(cohort.indices), system.states.size
                cohort.trajectories[name] = own[: math.prod(shape)].reshape(shape)

    @property
    def fewest_cohorts(self) -> int:
        """The least number of cohorts that any rank has. Collective."""
        return self.ranks.world.allreduce(len(self.cohorts), MPI.MIN)

    def on(self, stepping: Stepping) -> "Marches":
        """The same for other losses, in the same memory."""
        other = copy.copy(self)
        other.stepping = stepping
        return other

    def within(self, accuracy: float) -> "Marches":
        """The same with another `accuracy`."""
        other = copy.copy(self)
        other.accuracy = accuracy
        return other

    def subset(self, chosen: Array, weights: Array | None = None, keep: bool = True) -> "Marches":
        """Some of the samples, shared out and packed anew, in the memory that is not kept."""
        memory = self.free if keep else min(self.free, ONE_SWEEP)
        means = (memory, self.threads, self.tally, self._progress)
        return Marches(self.stepping, self.backend, *means, chosen, weights)

    def single(self) -> Callable[[int], "Marches"]:
        """A way to any one sample, for each copy of the mesh alone, that holds no factors."""
        means = (self.stepping, self.backend, self.free, 1, Tally(), self._progress)
        ranks = self.ranks.one_copy()
        return lambda index: Marches(*means, np.array([index]), None, ranks)

    def release(self) -> None:
        """Drop all that is kept. Collective."""
        for cohort in self.cohorts:
            cohort.clear(*self._names)

    def sweep(
        self,
        visit: Callable[..., None],
        *shapes: int | tuple[int, ...],
        some: slice = slice(None),
    ) -> list[Array]:
        """Call ``visit(cohort, *sums)`` for ``some`` cohorts, and return the sums over all ranks.

        Each sum starts as zeros of the given shape. Visitors may run in threads.
        """
        sums = [[np.zeros(shape) for shape in shapes] for _ in range(self.threads)]

        def work(number: int, thread: int) -> None:
            cohort = self.cohorts[number]
            try:
                visit(cohort, *sums[thread])
            finally:
                cohort.clear(*(n for n in self._names if n not in cohort.keeps))
            if thread == 0:
                self._progress.advance(number + 1, len(self.cohorts))

        with event("Sweep"), together(self.ranks.world):
            in_threads(self.threads, work, range(len(self.cohorts))[some])
        totals = [total(self.ranks.samples, sum(own[1:], own[0])) for own in zip(*sums)]
        if anywhere(self.ranks.space, [not np.isfinite(part).all() for part in totals]):
            raise ConvergenceError(
                f"A march through time{self.tally.blame(self.ranks.world)} stalled or overflowed. "
                "Check the problem's scaling, and that the scheme is stable with these steps."
            )
        return totals
