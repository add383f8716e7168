"""Groups of samples with their factors: kept while they fit in memory, and otherwise rebuilt."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from .. import kernels
from ..backends.protocol import Backend, Factors
from ..backends.soundness import Probe, UnsoundFactorsError
from ..discretization.system import SampleData, System
from ..runtime.parallel import Array
from .schedule import Schedule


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
class Group:
    """Some samples, factorised together.

    Attributes:
        rows: Their positions among this rank's samples.
        indices: Their numbers in the ensemble.
        weights: Their weights.
        source: Each f_i, or the one f.
        coupling: The coefficients of each B_i.
        slots: Room for `Remembered` rows; None if the group is not kept.
        owners: Whose rows each slot holds.
    """

    rows: slice
    indices: Array
    weights: Array
    source: Array
    coupling: Array
    slots: Array | None
    factors: Factors
    tally: Tally
    owners: dict[int, object] = field(default_factory=dict)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """The rows ``A_i^-1 rhs_i`` or ``A_i^-T rhs_i``. One vector serves every sample."""
        x = self.factors.solve(rhs, transpose)
        self.tally.add(len(x))
        return x


Rows = Callable[[Group], Array]


class Remembered:
    """Rows that are computed once for a kept group, and again only if others took their slot.

    So the order of sweeps changes what they cost, and never what they give. Two that are read in
    one visit need different slots. The rows must not be changed.
    """

    def __init__(self, compute: Rows, slot: int = 0) -> None:
        self._compute, self._slot, self._token = compute, slot, object()

    def __call__(self, group: Group) -> Array:
        """The group's rows."""
        if group.slots is None:
            return self._compute(group)
        slot = min(self._slot, len(group.slots) - 1)
        if group.owners.get(slot) is self._token:
            return group.slots[slot]
        group.slots[slot] = rows = self._compute(group)
        group.owners[slot] = self._token
        return rows


class GroupCache:
    """Makes the groups of a schedule, checks each once, and holds those that are to be kept."""

    def __init__(
        self,
        system: System,
        backend: Backend,
        schedule: Schedule,
        indices: Array,
        weights: Array,
        tally: Tally,
    ) -> None:
        self._system, self._backend, self._schedule = system, backend, schedule
        self._indices, self._weights, self._tally = indices, weights, tally
        self._probe = Probe(system.operator, system.typical)
        self.kept: dict[int, Group] = {}
        self._checked: set[int] = set()
        # One allocation, so that huge pages cover it. Pages are touched only when used.
        self._factor_room = schedule.step * backend.external_memory
        slot_room = schedule.slots * schedule.step * system.states.size
        width = self._factor_room + -(-slot_room // backend.lanes) * backend.lanes
        places = schedule.keep + schedule.threads
        self._memory = kernels.aligned_empty(places * width).reshape(places, width)

    def build(self, number: int, thread: int, may_keep: bool) -> tuple[Group, SampleData]:
        """Factorise a group. Unless it ends up in `kept`, the caller releases its factors."""
        rows, schedule = self._schedule.groups[number], self._schedule
        keep, indices = may_keep and number < schedule.keep, self._indices[rows]
        data = self._system.load(indices)
        memory = self._memory[number if keep else schedule.keep + thread]
        factors = self._backend.factorise(data.operator, memory[: self._factor_room])
        if number not in self._checked:
            self._check(factors, data.operator, indices)
            self._checked.add(number)
        shape = (schedule.slots, len(indices), self._system.states.size)
        slots = memory[self._factor_room :][: math.prod(shape)].reshape(shape) if keep else None
        terms = (self._weights[rows], data.source, data.coupling)
        group = Group(rows, indices, *terms, slots, factors, self._tally)
        if keep:
            self.kept[number] = group
        return group, data

    def _check(self, factors: Factors, coefficients: Array, indices: Array) -> None:
        if factors.definite and self._system.always_symmetric:
            return
        failures = self._probe.failures(self._backend, factors, coefficients)
        self._tally.add(len(indices) * (self._backend.tolerance is not None))
        if len(failures):
            factors.release()
            culprit = self._probe.culprit(self._backend, coefficients[failures])
            raise UnsoundFactorsError(int(indices[failures[culprit]]))

    def release(self) -> None:
        """Drop the factors. Collective."""
        while self.kept:
            self.kept.pop(min(self.kept)).factors.release()
