"""Samples as they were first read. Arrays are not copied, and a field's code may read anything."""

import copy
import math
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from ..errors import ProblemError
from ..runtime.parallel import Array, Ranks, together
from .ensemble import Ensemble, name_of

MOST_BYTES = 2**25  # of samples that are copied

_VALUES_AT_A_TIME = 2**17
_ROUNDING = 1e-12  # a drawn sample may depend that much on those that are drawn with it


class Record:
    """Keeps the samples if they fit in some bytes, and otherwise a checksum of each.

    A sample whose checksum has changed is refused when it is read, so work that does not need it
    goes on.
    """

    def __init__(self, source: Ensemble, room: int) -> None:
        self._source, self._complete = source, source._settled
        count = 0 if source._settled else len(source)
        self._sizes = [math.prod(source._shape(target)) for target in source.targets]
        self._given = source._origin["rule"] == "given"
        self._copies = 8 * count * sum(self._sizes) <= room
        self._known = np.zeros(count, bool)
        # Set-up reads these on every copy of the mesh, where one copy must not fail alone.
        self._typical = np.unique([0, count // 2, count - 1])[: 0 if self._copies else None]
        self._kept = [np.empty((count, size if self._copies else 1)) for size in self._sizes]

    def ensemble(self) -> Ensemble:
        """The same samples, read through this record."""
        if self._source._settled:
            return self._source
        other = copy.copy(self._source)
        other._make_rows, other._settled = self._rows, True
        return other

    def _rows(self, indices: Array) -> list[Array]:
        if 0 < len(indices) <= len(self._typical) and np.isin(indices, self._typical).all():
            return [rows[self._typical.searchsorted(indices)] for rows in self._typical_rows]
        if not self._copies:
            return self._checked(indices)
        if len(new := indices[~self._known[indices]]):
            self._keep(new, self._read(new))
        return [table[indices] for table in self._kept]

    @cached_property
    def _typical_rows(self) -> list[Array]:
        return self._checked(self._typical)

    def _read(self, indices: Array) -> list[Array]:
        return [np.ascontiguousarray(rows, float) for rows in self._source._make_rows(indices)]

    def _keep(self, indices: Array, entries: list[Array]) -> None:
        new = ~self._known[indices]
        for table, own in zip(self._kept, entries, strict=True):
            table[indices[new]] = own[new]
        self._known[indices] = True

    def _checked(self, indices: Array) -> list[Array]:
        """Read some samples from the source, and refuse them if they have changed."""
        tables, entries = self._read(indices), []
        for target, rows, kept in zip(self._source.targets, tables, self._kept, strict=True):
            marks, slack = _marks(rows, self._given)
            before = _marks(kept[indices], self._given)[0] if self._copies else kept[indices, 0]
            changed = self._known[indices] & np.isfinite(marks) & ~(abs(marks - before) <= slack)
            if changed.any():
                cause = "its array has been written to. Pass Ensemble a copy"
                if not self._given:
                    cause = "what its field or distribution reads has changed. Undo that"
                raise ProblemError(
                    f"Sample {indices[changed.argmax()]} of the {name_of(target)} is not what it "
                    f"was when the problem was read: {cause}, or solve anew with a new Solver."
                )
            entries.append(rows if self._copies else marks[:, None])
        self._keep(indices, entries)
        return tables

    def _batches(self, indices: Array) -> Iterator[Array]:
        step = max(1, _VALUES_AT_A_TIME // max(1, sum(self._sizes)))
        return (indices[start : start + step] for start in range(0, len(indices), step))

    def complete(self, ranks: Ranks) -> None:
        """Take in all the samples that have not been read yet. Collective."""
        if self._complete:
            return
        every = np.arange(len(self._known))
        share, few = ranks.share(len(every)), every[:: 1 + len(every) // 16]
        with together(ranks.world):
            self._take_in(np.union1d(every[share], few))
        if ranks.samples.size > 1:
            shares = ranks.samples.allgather([table[share] for table in self._kept])
            entries = [np.concatenate(own) for own in zip(*shares, strict=True)]
            pairs = zip(entries, self._kept, strict=True)
            known, slack = self._known, 0 if self._given else _ROUNDING / 10
            with together(ranks.world):
                if self._copies or all(np.allclose(a[known], b[known], slack, 0) for a, b in pairs):
                    self._keep(every, entries)
                else:  # the copies differ by rounding, so each needs checksums of its own
                    self._take_in(every)
        self._complete = True

    def _take_in(self, indices: Array) -> None:
        for batch in self._batches(indices[~self._known[indices]]):
            self._rows(batch)

    def require_same(self, ranks: Ranks) -> None:
        """Refuse a source that has changed, before it draws other samples. Collective."""
        own = np.arange(len(self._known))[ranks.share(len(self._known))]
        with together(ranks.world):
            for batch in self._batches(own[self._known[own]]):
                self._checked(batch)

    def arrays_changed(self) -> bool:
        """Whether the user's arrays have. Of those that are not copied, it looks at a few rows."""
        every = np.arange(len(self._known) * self._given)
        try:
            for batch in self._batches(every if self._copies else every[:: 1 + len(every) // 16]):
                self._checked(batch)
        except ProblemError:
            return True
        return False


def _marks(rows: Array, exact: bool) -> tuple[Array, Array | float]:
    """A number for each row, and how far rounding may move it."""
    odd, real = _factors(rows.shape[1])
    if exact:
        bits = rows.view(np.uint64)  # whose upper half is folded down, or signs would cancel
        return (((bits ^ (bits >> np.uint64(32))) @ odd) >> np.uint64(11)).astype(float), 0.0
    with np.errstate(all="ignore"):
        return rows @ real, _ROUNDING * (abs(rows) @ real)


@lru_cache(8)
def _factors(size: int) -> tuple[Array, Array]:
    random = np.random.default_rng(0)
    return random.integers(2**64, size=size, dtype=np.uint64) | 1, random.uniform(1, 2, size)
