"""Batches of samples, and what they hold: kept while it fits in memory, and otherwise made anew."""

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from .. import kernels
from ..runtime.parallel import Array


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


class Arena:
    """One allocation that is handed out in pieces, so that huge pages cover it.

    Pages are touched only when they are used.

    Attributes:
        scratch: Each thread's own pieces.
    """

    def __init__(self, size: int) -> None:
        self._free, self._lock = kernels.aligned_empty(size // 8), threading.Lock()
        self.scratch: dict[int, dict[Any, Array]] = {}

    def take(self, size: int) -> Array:
        """So many doubles, aligned for the kernels."""
        with self._lock:
            if size > len(self._free):
                return kernels.aligned_empty(size)
            piece, self._free = self._free[:size], self._free[-(-size // 8) * 8 :]
        return piece


class Store:
    """Holds things of some kinds: "matrices", "states", "changes", "adjoints" and "terms".

    Under each name lie the things of one *owner*, such as a control, by step. Another owner's take
    their place, so the order of sweeps changes what they cost and never what they give.

    Attributes:
        room: The kinds of which it holds all steps during a visit; of others, only the latest.
        keeps: The kinds that outlast a visit.
        sound: The matrices whose factors need no second check.
    """

    def __init__(self, arena: Arena, room: Iterable[str] = (), keeps: Iterable[str] = ()) -> None:
        self.keeps = set(keeps)
        self.room, self.sound = {*room, *self.keeps}, set[Any]()
        self._arena, self._lock = arena, threading.RLock()
        self._shelves: dict[tuple[str, Any], tuple[Any, dict[Any, Any]]] = {}
        self._pieces: dict[Any, Array] = {}

    def get[T](self, kind: str, name: Any, owner: Any, step: Any, make: Callable[[], T]) -> T:
        """A thing, which is made if it is not there. An array must not be changed."""
        with self._lock:
            held, things = self._shelves.get((kind, name), (None, {}))
            if held != owner or (step not in things and kind not in self.room):
                self.drop(kind, name)
                self._shelves[kind, name] = owner, (things := {})
            if step not in things:
                things[step] = thing = make()
                if isinstance(thing, np.ndarray):
                    thing.flags.writeable = False
            return things[step]

    def count(self, kind: str, name: Any, owner: Any) -> int:
        """For how many steps it has an owner's things."""
        held, things = self._shelves.get((kind, name), (None, {}))
        return len(things) if held == owner else 0

    def memory(self, kind: str, name: Any, step: Any, size: int) -> Array:
        """Doubles for a thing that is being made, which are the same for each owner."""
        pieces, key = self._pieces, (kind, name, step if kind in self.room else None)
        if kind not in self.keeps:
            pieces = self._arena.scratch.setdefault(threading.get_ident(), {})
        if key not in pieces or len(pieces[key]) < size:
            pieces[key] = self._arena.take(size)
        return pieces[key][:size]

    def clear(self, kept_too: bool = True) -> None:
        """Drop things. Collective over one copy of the mesh."""
        for key in [own for own in self._shelves if kept_too or own[0] not in self.keeps]:
            self.drop(*key)

    def drop(self, kind: str, name: Any) -> None:
        """Drop those of one name."""
        for thing in self._shelves.pop((kind, name), (None, {}))[1].values():
            if not isinstance(thing, np.ndarray):  # factors
                thing.release()


@dataclass(frozen=True)
class Batch:
    """Some samples that are solved together.

    Attributes:
        rows: Their positions among this rank's samples.
        indices: Their numbers in the ensemble.
        weights: Their weights.
        store: What has been found for them.
    """

    rows: slice
    indices: Array
    weights: Array
    store: Store
