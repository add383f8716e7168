"""How a rank cuts its samples into groups, which groups it keeps, and which thread takes each."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from mpi4py import MPI

from ..backends.protocol import Backend
from ..discretization.system import System

ONE_SWEEP = 2**26  # bytes, with which a sweep that keeps nothing runs at full speed

_WORK_VECTORS = 8  # per sample in flight


class Schedule:
    """A plan for ``count`` samples within some memory. Collective over one copy of the mesh.

    Attributes:
        groups: The positions of each group's samples.
        step: The size of a full group.
        threads: How many groups are in flight at a time.
        keep: How many groups keep their factors.
        thinned: Whether it keeps none, so that the room serves a Hessian of fewer samples.
        slots: The rows that those keep for each sample, as in `System.slots`.
        spare_memory: The bytes that this leaves.
        spare_samples: Roughly how many more samples those would keep.
    """

    def __init__(
        self,
        system: System,
        backend: Backend,
        count: int,
        memory: int,
        threads: int,
        may_thin: bool = False,
    ) -> None:
        # Ranks of one copy of the mesh must all cut the same groups.
        self.slots = system.slots
        sizes = (system.states.size, system.operator.terms, system.coupling.terms)
        size, terms, coupling_terms, slots = (
            system.ranks.space.allreduce(value, MPI.MAX)
            for value in (*sizes, sum(self.slots.values()))
        )
        rows = slots + size * (system.fixed_source is None)
        held = backend.bytes_per_sample + 8 * (coupling_terms + rows)
        in_flight = held + 8 * (3 * terms + _WORK_VECTORS * size)
        lanes, threads = backend.lanes, threads if backend.threaded else 1
        self.threads = max(1, min(threads, -(-count // lanes), memory // (lanes * in_flight)))
        affordable = max(memory // 4, 2**23) // (self.threads * lanes * in_flight)
        even = -(-count // (self.threads * lanes))
        self.step = step = min(backend.group_size(count), lanes * max(1, min(affordable, even)))
        self.groups = [slice(at, min(at + step, count)) for at in range(0, count, step)]

        room = memory - self.threads * step * (in_flight - held)
        if room < len(self.groups) * step * held:
            room -= self.threads * step * held
        self.keep = max(0, min(len(self.groups), room // (step * held)))
        self.keep = min(self.keep, backend.most_kept or self.keep)
        self.thinned = may_thin and self.keep * step < count / 2
        if self.thinned:
            self.keep = 0
        self.spare_memory = max(0, room - self.keep * step * held)
        self.spare_samples = (self.spare_memory - 2 * self.threads * step * in_flight) // held


def in_threads(threads: int, work: Callable[[int, int], None], numbers: range) -> None:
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
