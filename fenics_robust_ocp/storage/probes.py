"""Vectors that look random, but are fixed by where the cells lie.

They stand for the same functions on any partition. A change of sign, of order or of a single entry
in a vector or a matrix changes its product with them.
"""

import numpy as np
from dolfinx import fem, la, mesh

from ..discretization.unknowns import Unknowns
from ..linalg.sparse import Matrix, everywhere
from ..runtime.parallel import Array, largest
from ..spaces.cell_values import orientations, owned_cells, simple_elements
from ..spaces.dofs import cell_dofs, owned_dofs
from ..spaces.element_codec import scalar_part


class Probes:
    """The probes of a space.

    Attributes:
        left: A function's unknowns, to multiply an assembled vector or a matrix's rows with.
        right: Another's, for a matrix's columns, from all ranks.
        dual: An assembled vector at all owned dofs, to multiply a function's dofs with.
    """

    def __init__(self, unknowns: Unknowns, home: mesh.Mesh) -> None:
        self.unknowns, blocks = unknowns, []
        for number, space in enumerate(unknowns.spaces):
            # The partition decides the order of the vertices in a submesh of facets.
            ordered, element = space.mesh.topology.dim == home.topology.dim, space.ufl_element()
            places = np.arange(element.dim, dtype=np.uint64) % (
                element.dim if ordered else element.block_size
            )
            keys = _cell_keys(space.mesh, ordered)[:, None] + places
            ways = enumerate(("Tt_inv_apply", "Tt_inv_apply", "T_apply"), 3 * number)
            blocks.append(
                [_assembled(space, hashed_noise(keys, stream), way) for stream, way in ways]
            )
        left, right, self.dual = np.hstack(blocks)
        self.left, self.own_right = left[unknowns.dofs], right[unknowns.dofs]
        self.right = everywhere(unknowns.comm, self.own_right)

    def at_entries(self, left: Array, matrix: Matrix) -> Array:
        """What each stored entry of a matrix is multiplied by."""
        local = matrix.local
        return np.repeat(left, np.diff(local.indptr)) * self.right[local.indices]


def _cell_keys(domain: mesh.Mesh, ordered: bool) -> Array:
    """A number for each owned cell, from the boxes of a fine grid in which its nodes lie."""
    x, comm = domain.geometry.x, domain.comm
    x = x - np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    # An irrational step keeps the walls of the boxes off the round numbers of a regular mesh.
    boxes = np.rint(x / (np.pi * 1e-5 * (largest(comm, x) or 1))).astype(np.uint64)
    places = (boxes << np.array([0, 20, 40], np.uint64)).sum(axis=1)
    nodes = domain.geometry.dofmaps[0][owned_cells(domain)]
    keys = np.zeros(len(nodes), np.uint64)
    for column in (places[nodes] if ordered else np.sort(places[nodes])).T:
        keys = _scrambled(keys + column)
    return keys


def _scrambled(keys: Array) -> Array:
    """A hash of each key. Stored marks depend on it, so it may never change."""
    for _ in range(3):
        keys = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def hashed_noise(keys: Array, stream: int) -> Array:
    """A number between -1 and 1 for each key."""
    return _scrambled(_scrambled(keys.astype(np.uint64)) + np.uint64(stream)) / 2.0**63 - 1


def _assembled(space: fem.FunctionSpace, by_cell: Array, transformation: str) -> Array:
    """Add up the owned cells' numbers, turned from the reference cell to each cell's own way."""
    owned = owned_cells(space.mesh)
    turns, dtype = orientations(space)[owned], space.mesh.geometry.x.dtype
    for element, columns in simple_elements(space.ufl_element()):
        if turns.any() and not (element.is_real or element.is_quadrature):
            part = fem.finiteelement(space.mesh.topology.cell_type, scalar_part(element), dtype)
            entries = by_cell[:, columns].flatten()
            getattr(part, transformation)(entries, turns, element.block_size)
            by_cell[:, columns] = entries.reshape(len(turns), -1)
    vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    np.add.at(vector.array, cell_dofs(space)[owned], by_cell)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: owned_dofs(space)].copy()
