"""The few dofs at which samples come near the state's bounds.

A *contact* is one side of the bounds at one unknown, step and sample. Its *key* counts through
those from the fastest to the slowest: unknown, step, side, sample. Every rank knows all contacts.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..runtime.parallel import Array, Ranks
from .seam import Part, Point


class Contacts(NamedTuple):
    """Rising keys, with a number for each."""

    keys: Array
    values: Array

    def at(self, keys: Array) -> Array:
        """The numbers at some keys that include these, with zeros for the others."""
        values = np.zeros(len(keys))
        values[np.searchsorted(keys, self.keys)] = self.values
        return values


NO_CONTACTS = Contacts(np.zeros(0, np.int64), np.zeros(0))


class Gauge:
    """Reads violations, which are negative inside the bounds, and pulls at them. Collective.

    Attributes:
        each: The number of keys of one sample.
    """

    def __init__(self, part: Part, ranks: Ranks) -> None:
        self._part, self._world, self._own = part, ranks.world, part.unknowns
        self._signs, self._walls = np.array([s for s, _ in part.walls.sides]), part.walls.sides
        self._shape = len(part.weights), len(self._signs), len(self._walls[0][1]), self._own.total
        self.each = int(np.prod(self._shape[1:]))

    def _violations(self, first: int, states: Array) -> Array:
        """By sample, side, step and unknown."""
        steps = slice(first, first + len(states))
        return np.stack([s * states.swapaxes(0, 1) - wall[steps] for s, wall in self._walls], 1)

    def _mine(self, keys: Array) -> tuple[list[Array], Array]:
        """The sample, side, step and unknown of those keys that lie on this rank, and which do."""
        *others, unknowns = np.unravel_index(keys, self._shape)
        mine = (unknowns >= self._own.first) & (unknowns < self._own.first + self._own.size)
        return [*(own[mine] for own in others), unknowns[mine] - self._own.first], mine

    def peaks(self, point: Point) -> tuple[Array, float]:
        """Each sample's largest violation, and the largest magnitude of a state near its bounds."""
        peaks, sizes = np.full(self._shape[0], -np.inf), [0.0]

        def visit(indices: Array, first: int, states: Array, _: None) -> None:
            own = self._violations(first, states).max(axis=(1, 2, 3), initial=-np.inf)
            peaks[indices] = np.maximum(peaks[indices], own)
            sizes.append(max(states.max(initial=0), -states.min(initial=0)))

        self._part.scan(point, visit, None)
        self._world.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        return peaks, self._world.allreduce(max(sizes), MPI.MAX)

    def violations(
        self, point: Point, among: Array, keys: Array, floors: Array | None = None
    ) -> Contacts:
        """Those at some keys of the marked samples.

        With a floor for each sample, also its peak and all that lie above the floor.
        """
        return self._read(point, among, keys, floors, None)

    def rates(self, point: Point, among: Array, keys: Array, direction: Array) -> Array:
        """Their derivatives along a direction."""
        return self._read(point, among, keys, None, direction).values

    def _read(
        self, point: Point, among: Array, keys: Array, floors: Array | None, direction: Any
    ) -> Contacts:
        (samples, sides, steps, unknowns), _ = self._mine(keys)
        found = [NO_CONTACTS]

        def visit(indices: Array, first: int, states: Array, changes: Array | None) -> None:
            if not (kept := among[indices]).any() or not states.size:
                return
            if changes is None:
                values = self._violations(first, states[:, kept])
            else:
                values = self._signs[:, None, None] * changes[:, kept].swapaxes(0, 1)[:, None]
            indices, wanted = indices[kept], np.zeros(values.shape, bool)
            if floors is not None:
                rows, marks = (own.reshape(len(indices), -1) for own in (values, wanted))
                marks[:] = rows > floors[indices, None]
                marks[np.arange(len(rows)), rows.argmax(axis=1)] = rows.max(axis=1) > -np.inf
            here = np.isin(samples, indices) & (steps >= first) & (steps < first + len(states))
            rows = np.searchsorted(indices, samples[here])
            wanted[rows, sides[here], steps[here] - first, unknowns[here]] = True
            row, side, step, unknown = np.nonzero(wanted)
            places = indices[row], side, first + step, self._own.first + unknown
            found.append(Contacts(np.ravel_multi_index(places, self._shape), values[wanted]))

        self._part.scan(point, visit, among, direction)
        parts = [part for own in self._world.allgather(found) for part in own]
        keys, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(keys, kind="stable")
        return Contacts(keys[order], values[order])

    def pulls(self, keys: Array, forces: Array) -> sparse.csr_array:
        """The gradient of ``forces @ violations`` in each sample's states, as `Part` takes it."""
        (samples, sides, steps, unknowns), mine = self._mine(keys)
        count, _, length, _ = self._shape
        data = self._signs[sides] * forces[mine]
        places = samples, steps * self._own.size + unknowns
        return sparse.csr_array((data, places), (count, length * self._own.size))

    def gradient(self, point: Point, among: Array, keys: Array, forces: Array) -> Array:
        """That of ``forces @ violations`` in the control."""
        return self._part.at(point, self.pulls(keys, forces)).gradient(1.0 * among)

    def rows(self, point: Point, among: Array, keys: Array, links: sparse.csr_array) -> Array:
        """The same for each row of forces. Rows that lie in different samples share a sweep."""
        rows, links = np.empty((links.shape[0], len(point.control))), links.sorted_indices()
        ends = links.indptr[:-1], links.indptr[1:] - 1
        samples, lasts = (keys[links.indices[own]] // self.each for own in ends)
        for row in np.flatnonzero(samples != lasts):
            rows[row] = self.gradient(point, among, keys, links[[row]].toarray()[0])
        left = np.flatnonzero(samples == lasts)
        while len(left):
            wanted, firsts = np.unique(samples[left], return_index=True)
            pulls = self.pulls(keys, links[left[firsts]].sum(axis=0))
            rows[left[firsts]] = self._part.rows(point, pulls, among, wanted)
            left = np.delete(left, firsts)
        return rows
