"""Groups of samples with their factors: kept while they fit in memory, and otherwise rebuilt."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from .. import kernels
from ..backends.guarded import GuardedFactors
from ..backends.protocol import Backend, Factors
from ..backends.soundness import Probe, UnsoundFactorsError
from ..discretization.system import SampleData, System
from ..errors import UndefinedError
from ..runtime.parallel import Array
from .schedule import Schedule


@dataclass
class Tally:
    """Counts the PDE solves of one copy of the mesh, and remembers the first that failed."""

    solves: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _failed: int | None = None

    def add(self, solves: int) -> None:
        """Count some more."""
        with self._lock:
            self.solves += solves

    def note(self, indices: Array, solutions: Array) -> Array:
        """Count some samples' solutions, in one row each or in a row for each step."""
        self.add(math.prod(solutions.shape[:-1]))
        if self._failed is None and not math.isfinite(solutions[..., :1].sum()):
            row = np.argwhere(~np.isfinite(solutions[..., 0]))[0, -1]
            self._failed = int(indices[row % len(indices)])
        return solutions

    def blame(self, world: MPI.Intracomm) -> str:
        """Words that name the sample of a failed solve, if there was one. Collective."""
        failed, self._failed = set(world.allgather(self._failed)) - {None}, None
        return f" of sample {min(failed)}" if failed else ""


@dataclass
class Group:
    """Some samples, factorised together.

    Attributes:
        rows: Their positions among this rank's samples.
        indices: Their numbers in the ensemble.
        weights: Their weights.
        source: Each f_i, or the one f; for a linearisation, the states.
        coupling: The coefficients of each B_i.
        slots: Room for `Remembered` rows, by name; none if the group is not kept.
        held: For each name, the owner of the rows and the rows.
    """

    rows: slice
    indices: Array
    weights: Array
    source: Array
    coupling: Array
    slots: dict[str, Array]
    factors: Factors
    tally: Tally
    held: dict[str, tuple[object, Array]] = field(default_factory=dict)

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """The rows ``A_i^-1 rhs_i`` or ``A_i^-T rhs_i``; see `Factors`."""
        return self.tally.note(self.indices, self.factors.solve(rhs, transpose, accuracy))

    def end_visit(self) -> None:
        """Forget the rows that have no slot."""
        self.held = {name: own for name, own in self.held.items() if own[1] is self.slots.get(name)}


Rows = Callable[[Group], Array]


class Remembered:
    """Rows that are computed once for a kept group, and again only if others took their slot.

    So the order of sweeps changes what they cost, and never what they give. Two that are read in
    one visit need different slots. The rows must not be changed. Without a slot of their size,
    they last for one visit.
    """

    def __init__(self, compute: Rows, slot: str = "solved") -> None:
        self._compute, self._slot, self._token = compute, slot, object()

    def __call__(self, group: Group) -> Array:
        """The group's rows."""
        owner, rows = group.held.get(self._slot, (None, group.source))
        return rows if owner is self._token else self.keep(group, self._compute(group))

    def keep(self, group: Group, rows: Array) -> Array:
        """Take note of the group's rows, which have been found on another way."""
        slot = group.slots.get(self._slot)
        if fits := slot is not None and slot.shape == rows.shape:
            group.slots[self._slot][:] = rows
        group.held[self._slot] = self._token, group.slots[self._slot] if fits else rows
        return rows


class GroupCache:
    """Makes the groups of a schedule, checks each once, and holds those that are to be kept.

    Attributes:
        kept: The groups, by their numbers.
        moments: What their first sweep has gathered.
    """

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
        self._plain: set[int] = set()  # those for which a guard has found nothing to mend
        self.moments: Any = None
        # One allocation, so that huge pages cover it. Pages are touched only when used.
        self._factor_room = schedule.step * backend.external_memory
        slot_room = schedule.step * sum(schedule.slots.values())
        width = self._factor_room + -(-slot_room // backend.lanes) * backend.lanes
        places = schedule.keep + schedule.threads
        self._memory = kernels.aligned_empty(places * width).reshape(places, width)

    def holds(self, system: System) -> bool:
        """Whether its groups are those of a system's equation."""
        return system.load is self._system.load

    def turn_to(self, system: System) -> None:
        """Make room for the groups of another linearisation. Collective."""
        if not self.holds(system):
            self.release()
            self._system, self._checked, self.moments = system, set(), None

    def build(self, number: int, thread: int, may_keep: bool) -> tuple[Group, SampleData]:
        """Factorise a group. Unless it ends up in `kept`, the caller releases its factors."""
        rows, schedule = self._schedule.groups[number], self._schedule
        keep, indices = may_keep and number < schedule.keep, self._indices[rows]
        data = self._system.load(indices)
        memory = self._memory[number if keep else schedule.keep + thread]
        backend: Any = self._backend
        backend = backend.first if number in self._plain else backend
        factors = backend.factorise(data.operator, memory[: self._factor_room])
        if number not in self._checked:
            self._check(factors, data.operator, indices)
            self._checked.add(number)
            if isinstance(factors, GuardedFactors) and self._system.problem._affine:
                self._plain |= set() if factors.patches else {number}
        keep &= not (isinstance(factors, GuardedFactors) and factors.scarce)
        slots, room = {}, memory[self._factor_room :]
        for name, length in schedule.slots.items() if keep else ():
            slots[name] = room[: len(indices) * length].reshape(len(indices), length)
            room = room[len(indices) * length :]
        terms = (self._weights[rows], data.source, data.coupling)
        group = Group(rows, indices, *terms, slots, factors, self._tally)
        if keep:
            self.kept[number] = group
        return group, data

    def _check(self, factors: Factors, coefficients: Array, indices: Array) -> None:
        if isinstance(factors, GuardedFactors):
            if len(factors.unsound):
                factors.release()
                if self._system.problem._affine:
                    raise UnsoundFactorsError(int(indices[factors.unsound[0]]))
                raise UndefinedError(
                    f"The Jacobian of sample {indices[factors.unsound[0]]} is singular at its "
                    "state, which is therefore not unique or at a turning point. Look for a "
                    "coefficient that vanishes there, or a constant or a pressure that nothing "
                    "fixes."
                )
        elif not (factors.definite and self._system.always_symmetric):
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
