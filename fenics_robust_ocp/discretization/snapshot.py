"""The values that assembly sees: a snapshot of the user's, and those of each sample over it."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from ..runtime.parallel import Array
from ..spaces.views import storage_of

_LOCK = threading.RLock()


def array_of(storage: Any) -> Array:
    """A flat, writable view of what a `storage_of` holds."""
    return (storage.array if hasattr(storage, "array") else storage.value).reshape(-1)


class Inputs:
    """Values for Functions and Constants: one vector each, or a row for each of some samples.

    It starts as a snapshot, so a later change by the user cannot mix two problems.

    Attributes:
        things: The Functions and Constants of the snapshot.
        entity_maps: Those between their meshes.
        count: The number of samples.
        indices: Their numbers in the ensemble, if they are from there.
        step: The time step, counted from zero.
    """

    indices: Any = None
    step = 0

    def __init__(self, things: Iterable[Any], entity_maps: Sequence[Any] = ()) -> None:
        self.things = list({storage_of(thing): thing for thing in things}.values())
        self.entity_maps, self.count = entity_maps, 1
        self._values: dict[Any, Callable[[], Array]] = {}
        for storage in map(storage_of, self.things):
            self._values[storage] = partial(lambda values: values, array_of(storage).copy())

    def having(
        self,
        things: Sequence[Any],
        values: Sequence[Array] | Callable[[], Sequence[Array]],
        count: int | None = None,
    ) -> "Inputs":
        """The same with other values for some things, which are made only if they are read."""
        other = Inputs((), self.entity_maps)
        other.things, other.count = self.things, self.count if count is None else count
        other.indices, other.step = self.indices, self.step
        make = cache(values) if callable(values) else lambda: values
        other._values = self._values | {
            storage_of(thing): partial(lambda k: make()[k], k) for k, thing in enumerate(things)
        }
        return other

    def take(self, positions: Array) -> "Inputs":
        """The inputs of some of the samples."""

        def some(read: Callable[[], Array]) -> Array:
            return values[positions] if (values := read()).ndim == 2 else values

        other = self.having((), (), len(positions))
        other.indices = None if self.indices is None else self.indices[positions]
        other._values = {key: cache(partial(some, read)) for key, read in self._values.items()}
        return other

    def towards(self, end: "Inputs", shares: Array) -> "Inputs":
        """Those on the straight way to others, of which each sample has gone a share."""

        def between(key: Any) -> Array:
            one, other = self.read(key), end.read(key)
            return other if one is other else other + (1 - shares[:, None]) * (one - other)

        found = end.having((), ())
        found._values = {key: cache(partial(between, key)) for key in end._values}
        return found

    def read(self, storage: Any) -> Array:
        """The vector or the rows of a storage. Collective over one copy of the mesh."""
        return self._values[storage]()


@contextmanager
def borrowed(storages: Sequence[Any]) -> Iterator[list[Array]]:
    """Give one thread the arrays of the user's objects to change, and restore them afterwards."""
    with _LOCK:
        arrays = list(map(array_of, storages))
        before = [array.copy() for array in arrays]
        try:
            yield arrays
        finally:
            for array, values in zip(arrays, before, strict=True):
                array[:] = values
