"""Which dofs of some function spaces are unknowns."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..linalg.exchange import Exchange
from ..linalg.sparse import everywhere, starts
from ..runtime.parallel import Array, anywhere
from ..spaces.dofs import global_dofs, owned_dofs


class Unknowns:
    """A subset of the dofs, numbered rank after rank. A rank's dofs run block after block.

    Args:
        spaces: The function space of each block.
        comm: The ranks that share the mesh.
        free: Whether each owned dof is an unknown; all are by default.
        fixed: The values of the owned dofs that are not unknowns, and zero at the others.

    Attributes:
        space: The first space.
        dofs: The position of each of this rank's unknowns among its dofs.
        size: How many those are.
        first: The number of the first.
        total: The number of unknowns on all ranks.
        numbers: For each block, the unknown of each global dof, or -1.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        comm: MPI.Intracomm,
        free: Array | None = None,
        fixed: Array | None = None,
    ) -> None:
        self.spaces, self.space, self.comm = tuple(spaces), spaces[0], comm
        self._ends = np.cumsum([owned_dofs(space) for space in spaces])
        self.fixed = np.zeros(self._ends[-1]) if fixed is None else fixed
        self.dofs = np.arange(self._ends[-1]) if free is None else np.flatnonzero(free)
        self.size = len(self.dofs)
        firsts = starts(comm, self.size)
        self.first, self.total = int(firsts[comm.rank]), int(firsts[-1])
        self.numbers = self.numbered(self.first + np.arange(self.size))

    def numbered(self, numbers: Array) -> list[Array]:
        """Like `numbers`, with a given number for each of this rank's unknowns. Collective."""
        owned = np.full(len(self.fixed), -1, np.intc)
        owned[self.dofs] = numbers
        return [everywhere(self.comm, block) for block in self.by_block(owned)]

    def renumbered(self, spaces: Sequence[fem.FunctionSpace], numbers: Sequence[Any]) -> "Unknowns":
        """The same unknowns for assembly alone, where other dofs stand for them."""
        other = copy.copy(self)
        other.spaces, other.numbers = tuple(spaces), list(numbers)
        return other

    def without(self, left_out: Array) -> "Unknowns":
        """The same for assembly, which drops the entries of the marked ones. Collective."""
        if not anywhere(self.comm, left_out):
            return self
        numbers = np.where(left_out, -1, self.first + np.arange(self.size))
        return self.renumbered(self.spaces, self.numbered(numbers))

    def identity(self, marked: Array) -> sparse.coo_array:
        """The marked rows of the identity matrix."""
        rows, shape = np.flatnonzero(marked), (self.size, self.total)
        return sparse.coo_array((np.ones(len(rows)), (rows, self.first + rows)), shape)

    def of_blocks(self, blocks: Sequence[int]) -> tuple["Unknowns", Any]:
        """Those of some blocks, and an index that picks them from these. Collective."""
        if len(blocks) == len(self.spaces):
            return self, slice(None)
        own = np.isin(np.searchsorted(self._ends, np.arange(len(self.fixed)), "right"), blocks)
        free, places = np.isin(np.flatnonzero(own), self.dofs), np.flatnonzero(own[self.dofs])
        run = len(places) and places[-1] - places[0] < len(places)
        return Unknowns([self.spaces[k] for k in blocks], self.comm, free, self.fixed[own]), (
            slice(places[0], places[-1] + 1) if run else places
        )

    def are_global(self) -> Array:
        """Whether each unknown belongs to a real element."""
        real = [space.ufl_element().is_real for space in self.spaces]
        return np.repeat(real, np.diff(self._ends, prepend=0))[self.dofs]

    def by_block(self, owned: Array) -> list[Array]:
        """Cut the last axis, which runs through the owned dofs."""
        return np.split(owned, self._ends[:-1], axis=-1)

    def expand(self, values: Array, homogeneous: bool = False) -> list[Array]:
        """For a vector of unknowns or each row, every block's ``x.array``. Collective.

        The other dofs get their fixed values, or else zero.
        """
        rows = np.atleast_2d(values)
        owned = np.empty((len(rows), len(self.fixed)))
        owned[:] = 0 if homogeneous else self.fixed
        owned[:, self.dofs] = rows
        blocks = self.by_block(owned)
        for k, (exchange, order) in enumerate(self._ghosts):
            blocks[k] = np.hstack([blocks[k], exchange.fetch(blocks[k])[:, order]])
        return [block.reshape(*values.shape[:-1], block.shape[1]) for block in blocks]

    def restrict(self, arrays: Sequence[Array]) -> Array:
        """The unknowns in every block's ``x.array``, or in rows of those."""
        pairs = zip(arrays, self.spaces, strict=True)
        return np.hstack([array[..., : owned_dofs(space)] for array, space in pairs])[
            ..., self.dofs
        ]

    @cached_property
    def _ghosts(self) -> list[tuple[Exchange, Array]]:
        links = []
        for space in self.spaces if self.comm.size > 1 else ():
            size = owned_dofs(space)
            ghosts, order = np.unique(global_dofs(space)[size:], return_inverse=True)
            links.append((Exchange.of_vector(self.comm, size, ghosts), order))
        return links

    def function(self, values: Array, name: str, homogeneous: bool = False) -> fem.Function:
        """The one of `functions`."""
        (function,) = self.functions(values, name, homogeneous)
        return function

    def functions(self, values: Array, name: str, homogeneous: bool = False) -> list[fem.Function]:
        """New Functions, with the values of `expand`."""
        functions = []
        for k, array in enumerate(self.expand(values, homogeneous)):
            own = f"{name}_{k}" if len(self.spaces) > 1 else name
            functions.append(fem.Function(self.spaces[k], name=own))
            functions[-1].x.array[:] = array
        return functions
