"""How a rank cuts its samples into batches and the steps into segments, and what it keeps."""

import itertools

from mpi4py import MPI

import numpy as np

from .. import kernels
from ..discretization.system import System
from ..discretization.terms import Term
from ..runtime.parallel import Array
from .batches import Arena, Store
from .solvers import Solvers

ONE_SWEEP = 2**26  # bytes, with which a sweep that keeps nothing runs at full speed

_SEGMENT_BYTES = 3 << 19  # of one array of a segment, so that a few stay in cache
_WORK_ARRAYS = 8
_IN_FLIGHT = ("matrices", "terms")  # a batch has one step's anyway, so keeping them adds less


def segments_of(labels: Array, longest: int) -> list[range]:
    """Cut the steps wherever their label changes, and into even parts of at most some length."""
    ends = [0, *(1 + np.flatnonzero(np.diff(labels))), len(labels)]
    return [
        range(*pair)
        for start, stop in itertools.pairwise(ends)
        for pair in itertools.pairwise(
            np.linspace(start, stop, 1 - (start - stop) // longest).round().astype(int).tolist()
        )
    ]


class Plan:
    """A plan for ``count`` samples within some bytes. Collective over one copy of the mesh.

    Attributes:
        threads: How many batches are in flight at a time.
        segments: Runs of steps with the same matrices, which are taken at once.
        width: The size of a full batch.
        stores: One for each batch.
        snapshots: How many states a reversal may hold, where a whole trajectory has no room.
        thinned: Whether it keeps no factors, so that their room serves a Hessian of fewer samples.
        spare_memory: The bytes that it leaves.
        spare_samples: Roughly how many more samples those would keep.
    """

    def __init__(
        self,
        system: System,
        solvers: Solvers,
        count: int,
        memory: int,
        threads: int,
        may_thin: bool = False,
    ) -> None:
        backends, affine = [own.backend for own in solvers.stages], system.problem._affine
        one, every = _bytes_per_sample(system, solvers)
        size, lanes = one["states"], max(own.lanes for own in backends)
        threads = threads if all(own.threaded for own in backends) else 1
        least = sum(one.values()) + _WORK_ARRAYS * size
        self.threads = threads = max(1, min(threads, -(-count // lanes), memory // (lanes * least)))
        budget = min(_SEGMENT_BYTES, max(memory // 4, 2**23) // (threads * _WORK_ARRAYS))
        self.segments = segments_of(solvers.runs, max(1, budget // (lanes * size)))
        segment = max(map(len, self.segments)) * size
        in_flight = _WORK_ARRAYS * segment + one["matrices"] + max(one["terms"], one["assembly"])
        held = every["matrices"] + 2 * every["states"]
        affordable = max(memory // 2, 2**23) // (threads * (in_flight + held))
        most = min(budget // segment, affordable, lanes * -(-count // (threads * lanes)))
        apart = (own.backend for own in solvers.stages if not own.stage.operator.shared)
        best = min((own.batch_size(count) for own in apart), default=max(1, count))
        self.width = width = min(max(best, lanes), lanes * max(1, most // lanes))
        batches, flying = -(-count // width), threads * width

        # Factors that hold communicators are limited by their number too.
        runs = sum(len(np.unique(own.stage.operator.runs)) for own in solvers.stages)
        limits = [own.most_kept // runs for own in backends if own.most_kept and every["matrices"]]
        most_kept, left, room = min(limits, default=batches + 1), memory - flying * in_flight, set()
        cheap = affine and every["matrices"] < every["states"]
        for kind in ["matrices"] * cheap + ["states", "changes"][:: 1 - 2 * affine] + ["matrices"]:
            more = flying * (every[kind] - one[kind]) * (kind not in room)
            if more <= max(0, left) and (kind != "matrices" or most_kept):
                room.add(kind)
                left -= more
        self.snapshots, snapshot = 2 + system.steps.bit_length(), 2 * flying * size
        if not room >= {"changes", "states"}:
            snapshot *= max(1, system.equation.depth)
            self.snapshots = max(self.snapshots, min(len(self.segments), left // snapshot))
            left -= snapshot * self.snapshots

        # Without their factors, the states of a linear equation save little. A steady nonlinear
        # one has its states in `Guesses`.
        kinds = ["matrices", "states"] if affine else ["states"] * (system.steps > 1) + ["matrices"]
        kinds += ["terms"] + ["adjoints"] * (system.second is not None) + ["changes"]
        keeps: list[set[str]] = [set() for _ in range(batches)]
        self.thinned, given = False, left
        for kind in (own for own in kinds if own in room or own in ("terms", "adjoints")):
            each, freed = max(1, width * every[kind]), flying * one[kind] * (kind in _IN_FLIGHT)
            most = batches if batches * each <= max(0, left) + freed else max(0, left) // each
            if kind == "matrices":
                most = min(most, most_kept)
                self.thinned = may_thin and most * width < count / 2
            for own in keeps[: most * (not self.thinned)]:
                own.add(kind)
                left -= each
        self.spare_memory = max(0, left)
        each = sum(every[kind] for kind in kinds)
        self.spare_samples = (self.spare_memory - 2 * flying * in_flight) // each
        arena = Arena(given - left + flying * (every if "matrices" in room else one)["matrices"])
        room |= {"passing"} if "changes" in room else set()
        self.stores = [Store(arena, room, own) for own in keeps]


def _bytes_per_sample(system: System, solvers: Solvers) -> list[dict[str, int]]:
    """By kind: those of one step, and those of all. Ranks of one copy of the mesh agree on them."""

    def of_terms(terms: list[Term]) -> Array:
        own = [term for term in terms if not solvers.in_common(term)]
        return sum((8 * term.size * _counts(term) for term in own), np.zeros(2, int))

    stages, states = solvers.stages, 8 * system.states.size * np.array([1, system.steps])
    own = [s for s in stages if not solvers.in_common(s.stage.operator)]
    factors = sum(s.backend.bytes_per_sample * _counts(s.stage.operator) for s in own)
    sizes = dict.fromkeys(["states", "changes", "adjoints"], np.maximum(states, 8))
    sizes["matrices"] = factors + of_terms(system.equation.matrices([s.stage for s in stages]))
    sizes["terms"] = of_terms(system.terms)
    rows = of_terms([s.stage.operator for s in stages])
    sizes["assembly"] = rows * (1 if 2 * rows[0] > kernels.MOST_SCRATCH else 3)  # with copies
    table = np.array(list(sizes.values()), np.int64)
    system.ranks.space.Allreduce(MPI.IN_PLACE, table, MPI.MAX)
    return [dict(zip(sizes, column, strict=True)) for column in table.T.tolist()]


def _counts(term: Term) -> Array:
    return np.array([1, len(np.unique(term.runs))])
