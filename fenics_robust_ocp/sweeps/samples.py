"""Sweeps over the samples, keeping the factors that fit in memory and rebuilding the rest."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache

from mpi4py import MPI

import numpy as np

from .. import kernels
from ..backends.protocol import Backend, Factors
from ..backends.soundness import Probe, UnsoundFactorsError
from ..discretization.system import SampleData, System
from ..errors import ConvergenceError
from ..linalg.sparse import multiply_rows
from ..runtime.parallel import Array, Ranks, anywhere, together, total
from ..runtime.progress import Progress, event

_WORK_VECTORS = 8  # per sample in flight


@dataclass
class Tally:
    """Counts the PDE solves of one copy of the mesh."""

    solves: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def add(self, solves: int) -> None:
        """Count some more."""
        with self._lock:
            self.solves += solves


@dataclass
class Moments:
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


@dataclass
class Group:
    """Some samples, factorised together.

    Attributes:
        rows: Their positions among this rank's samples.
        indices: Their numbers in the ensemble.
        weights: Their weights.
        source: Each f_i, or the one f.
        coupling: The coefficients of each B_i.
        stash: Room for one vector per sample between two sweeps; None if they are not kept.
    """

    rows: slice
    indices: Array
    weights: Array
    source: Array
    coupling: Array
    stash: Array | None
    factors: Factors
    tally: Tally

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The rows ``A_i^-1 rhs_i`` or ``A_i^-T rhs_i``. One vector serves every sample."""
        x = self.factors.solve(rhs, transpose)
        self.tally.add(len(x))
        return x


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
        weights: Their weights.
        kept: How many of them keep their factors.
        spare_memory: What that leaves of ``memory``.
    """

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
        self.system, self.backend, self.tally, self._progress = system, backend, tally, progress
        self.ranks = system.ranks if ranks is None else ranks
        chosen = np.arange(system.count) if chosen is None else chosen
        weights = system.weights[chosen] if weights is None else weights
        self.count, self.total_weight = len(chosen), float(weights.sum())
        self.indices = chosen[self.ranks.share(len(chosen))].copy()
        self.weights = weights[self.ranks.share(len(chosen))].copy()
        self._probe = Probe(system.operator, system.typical)
        self._diagonal = system.operator.diagonal_map()
        self._moments: Moments | None = None
        self._plan(memory, threads if backend.threaded else 1)

    def _plan(self, memory: int, threads: int) -> None:
        """Choose the size of a group, the threads, and how many groups to keep."""
        system, backend, count = self.system, self.backend, len(self.indices)
        # Ranks of one copy of the mesh must all cut the same groups.
        size, terms, coupling_terms = (
            self.ranks.space.allreduce(value, MPI.MAX)
            for value in (system.states.size, system.operator.terms, system.coupling.terms)
        )
        held = backend.bytes_per_sample + 8 * (
            coupling_terms + size * (1 + (system.fixed_source is None))
        )
        in_flight = held + 8 * (3 * terms + _WORK_VECTORS * size)
        lanes = backend.lanes
        self._threads = max(1, min(threads, -(-count // lanes), memory // (lanes * in_flight)))
        affordable = max(memory // 4, 2**23) // (self._threads * lanes * in_flight)
        even = -(-count // (self._threads * lanes))
        step = min(backend.group_size(count), lanes * max(1, min(affordable, even)))
        self._slices = [slice(at, min(at + step, count)) for at in range(0, count, step)]

        room = memory - self._threads * step * (in_flight - held)
        if room < len(self._slices) * step * held:
            room -= self._threads * step * held
        self._keep = max(0, min(len(self._slices), room // (step * held)))
        self._keep = min(self._keep, backend.most_kept or self._keep)
        self.kept = min(count, self._keep * step)
        self.spare_memory = max(0, room - self._keep * step * held)
        self._groups: dict[int, Group] = {}
        self._checked: set[int] = set()
        # One allocation, so that huge pages cover it. Pages are touched only when used.
        slots, self._factor_room = self._keep + self._threads, step * backend.external_memory
        width = self._factor_room + -(-step * system.states.size // lanes) * lanes
        self._memory = kernels.aligned_empty(slots * width).reshape(slots, width)

    def subset(self, chosen: Array, weights: Array | None = None) -> "Samples":
        """Some of the samples, shared out and packed anew, in the memory left over."""
        arguments = (self.spare_memory, self._threads, self.tally, self._progress, chosen)
        return Samples(self.system, self.backend, *arguments, weights)

    def single(self) -> Callable[[int], "Samples"]:
        """A way to any one sample, for each copy of the mesh alone, that holds no factors."""
        system, backend, progress = self.system, self.backend, self._progress
        return lambda index: Samples(
            system,
            backend,
            0,
            1,
            Tally(),
            progress,
            np.array([index]),
            None,
            system.ranks.one_copy(),
        )

    def release(self) -> None:
        """Drop the factors. Collective."""
        while self._groups:
            self._groups.pop(min(self._groups)).factors.release()

    def moments(self) -> Moments:
        """The moments. The first sweep gathers them on its way."""
        if self._moments is None:
            self.sweep(lambda group: None)
        assert self._moments is not None
        return self._moments

    def sweep(
        self, visit: Callable[..., None], *sizes: int, most: int | None = None
    ) -> list[Array]:
        """Call ``visit(group, *sums)`` for every group, and return the sums over all ranks.

        Each sum starts as zeros of the given size, and the visitor adds to it in place. Visitors
        may run in threads. With ``most``, only about that many samples, evenly spread, are visited.
        """
        system, numbers = self.system, range(len(self._slices))
        gathering = self._moments is None and most is None
        if most is not None and numbers:
            wanted = -(-most // (self.ranks.samples.size * self._slices[0].stop))
            numbers = numbers[:: max(1, len(numbers) // wanted)]
        extra = [system.operator.terms, system.coupling.terms, *[system.states.size] * 2]
        ends = np.cumsum([0, *sizes, *(extra if gathering else ())])
        sums = np.zeros((self._threads, ends[-1]))
        stop = threading.Event()

        def work(thread: int) -> None:
            # A fixed share for each thread keeps the order of the sums, and so the rounding.
            parts = np.split(sums[thread], ends[1:])[:-1]
            try:
                for number in numbers[thread :: self._threads]:
                    if stop.is_set():
                        return
                    group = self._groups.get(number) or self._build(
                        number, thread, parts[len(sizes) :]
                    )
                    visit(group, *parts[: len(sizes)])
                    if number not in self._groups:
                        group.factors.release()
                    if thread == 0:
                        self._progress.advance(group.rows.stop, len(self.indices))
            except BaseException:
                stop.set()
                raise

        with event("Factorise" if gathering else "Sweep"), together(self.ranks.world):
            others = [_pool(self._threads).submit(work, k) for k in range(1, self._threads)]
            try:
                work(0)
            finally:
                errors = [other.exception() for other in others]
            for error in filter(None, errors):
                raise error
        parts = np.split(total(self.ranks.samples, sums.sum(axis=0)), ends[1:])[:-1]
        if gathering:
            self._moments = Moments(*(part / self.total_weight for part in parts[len(sizes) :]))
        if anywhere(
            self.ranks.space, [not np.isfinite(part).all() for part in parts[: len(sizes)]]
        ):
            raise ConvergenceError(
                f"A PDE solve with {self.backend.description} failed or overflowed. Check the "
                "problem's scaling, or choose another solver through backend or petsc_options."
            )
        return parts[: len(sizes)]

    def _build(self, number: int, thread: int, moments: list[Array]) -> Group:
        rows, system = self._slices[number], self.system
        # A group that was kept before the moments are gathered would be left out of them.
        kept = number < self._keep and bool(moments or self._moments)
        indices, weights = self.indices[rows], self.weights[rows]
        data = system.load(indices)
        memory = self._memory[number if kept else self._keep + thread]
        factors = self.backend.factorise(data.operator, memory[: self._factor_room])
        if number not in self._checked and not (factors.definite and system.always_symmetric):
            failures = self._probe.failures(self.backend, factors, data.operator)
            self.tally.add(len(indices) * (self.backend.tolerance is not None))
            if len(failures):
                factors.release()
                raise UnsoundFactorsError(self._culprit(indices[failures], data.operator[failures]))
        self._checked.add(number)
        if moments:
            self._add_moments(data, weights, *moments)
        shape = (len(indices), system.states.size)
        stash = memory[self._factor_room :][: shape[0] * shape[1]].reshape(shape) if kept else None
        group = Group(
            rows, indices, weights, data.source, data.coupling, stash, factors, self.tally
        )
        if kept:
            self._groups[number] = group
        return group

    def _culprit(self, indices: Array, coefficients: Array) -> int:
        """One bad block spoils a whole block-diagonal factorisation, so try them alone."""
        for index, row in zip(indices, coefficients[:, None], strict=True):
            factors = self.backend.factorise(row)
            failed = len(self._probe.failures(self.backend, factors, row))
            factors.release()
            if failed:
                return int(index)
        return int(indices[0])

    def _add_moments(self, data: SampleData, weights: Array, *sums: Array) -> None:
        operator, coupling, inverse, inverse_square = sums
        operator += weights @ data.operator
        coupling += weights @ data.coupling
        with np.errstate(all="ignore"):  # a zero diagonal gives moments that are not used
            reciprocal = np.reciprocal(multiply_rows(self._diagonal, data.operator))
            inverse += weights @ reciprocal
            inverse_square += weights @ np.square(reciprocal, out=reciprocal)

    def mean_solve(self, rhs: Array) -> Array:
        """``E[A_i^-1] rhs``."""

        def visit(group: Group, mean: Array) -> None:
            mean += group.weights @ group.solve(rhs)

        return self.sweep(visit, len(rhs))[0]

    def forcing(self, control: Array) -> Callable[[Group], Array]:
        """A function from a group to ``B_i u``: one vector if B is fixed, else one per sample."""
        if self.system.fixed_coupling is not None:
            shared = self.system.fixed_coupling(control)
            return lambda group: shared
        return lambda group: self.system.coupling.multiply(group.coupling, control)

    def pull_back(
        self, adjoints: Callable[[Group], tuple[Array, Array]], most: int | None = None
    ) -> Array:
        """``sum_i c_i B_i' p_i``, where ``adjoints(group)`` gives the c_i and the rows p_i."""
        system, fixed = self.system, self.system.fixed_coupling

        def visit(group: Group, summed: Array) -> None:
            factors, rows = adjoints(group)
            summed += factors @ (
                rows if fixed else system.coupling.multiply(group.coupling, rows, True)
            )

        (summed,) = self.sweep(visit, (system.states if fixed else system.controls).size, most=most)
        return fixed.T(summed) if fixed else summed


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="rocp")
