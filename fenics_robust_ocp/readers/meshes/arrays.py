"""A mesh as its file lists it: what the readers of all formats build and return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import CellType, cell_dim

from ...errors import ProblemError
from ...runtime.parallel import Array
from ...runtime.progress import warn

ONE_CELL_TYPE = (
    "The cells must all be intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of one "
    "order up to 3 (2 for hexahedra) and with all their nodes. Mesh again with one such type."
)
UNTAGGED = np.iinfo(np.int64).min


class Kind(NamedTuple):
    """A type of element: its shape, the order of its geometry and its count of nodes."""

    cell_type: CellType
    degree: int
    nodes: int

    @property
    def dim(self) -> int:
        """The shape's dimension."""
        return cell_dim(self.cell_type)

    def vertices(self, dim: int) -> int:
        """How many vertices its entities of a dimension have. They are the first nodes."""
        return len(basix.topology(basix.CellType[self.cell_type.name])[dim][0])


class Block(NamedTuple):
    """Elements of one kind listed in a row.

    Attributes:
        kind: Their type.
        nodes: Each one's nodes, named by their place in the file's list.
        tags: Each one's tags, in any number of columns; `UNTAGGED` fills a gap.
    """

    kind: Kind
    nodes: Array
    tags: Array


@dataclass
class MeshArrays:
    """Nodes and cells in the file's order. Nodes are named by their place in ``points``.

    Attributes:
        points: The coordinates of every node, used or not.
        kind: The type of the cells.
        cells: The nodes of each cell, in DOLFINx's order within the cell.
        cell_tags: The places of the tagged cells, and their tags.
        facet_tags: The vertices of the tagged facets, and their tags.
        names: The name of a tag, by dimension and tag.
    """

    points: Array
    kind: Kind
    cells: Array
    cell_tags: tuple[Array, Array] | None
    facet_tags: tuple[Array, Array] | None
    names: dict[tuple[int, int], str]

    def __post_init__(self) -> None:
        # DOLFINx checks none of this, and may crash on it.
        if self.cells.min() < 0 or self.cells.max() >= len(self.points):
            raise ProblemError("a cell names a node that is not listed. Export the mesh again.")
        if not np.isfinite(self.points).all():
            raise ProblemError("a node's coordinates are not finite. Export the mesh again.")
        collapsed = np.flatnonzero((np.diff(np.sort(self.cells), axis=1) == 0).any(axis=1))
        if collapsed.size:
            raise ProblemError(
                f"cell {collapsed[0] + 1} has the same node twice. Mesh without collapsed cells."
            )


def from_blocks(
    points: Array,
    blocks: Sequence[Block],
    node_order: Callable[[CellType, int], Sequence[int]],
    names: dict[tuple[int, int], str],
    marked: Sequence[Block] = (),
) -> MeshArrays:
    """The mesh of the elements of the highest dimension, with its cells' and facets' tags.

    Args:
        points: The coordinates of the nodes.
        blocks: The file's elements. One that is listed again counts where it first stands.
        node_order: From a shape and a count of nodes to the file's place of each DOLFINx node.
        names: The name of a tag, by dimension and tag.
        marked: Elements that only bring tags.
    """
    blocks = [block for block in blocks if len(block.nodes)]
    dim = top_dimension(blocks)
    if dim == 0:
        raise ProblemError("it has no cells. Generate the mesh before saving it.")
    top = [block for block in blocks if block.kind.dim == dim]
    kind = top[0].kind
    if other := next((block.kind for block in top if block.kind != kind), None):
        raise ProblemError(
            f"it mixes {kind.nodes}-node {kind.cell_type.name} and {other.nodes}-node "
            f"{other.cell_type.name} cells. {ONE_CELL_TYPE}"
        )

    def entities(of: int) -> tuple[Array, Array, tuple[Array, Array] | None]:
        """All listings' vertices, which listings come first, and the places and tags of those."""
        corners = kind.vertices(of)
        chosen = [
            block
            for block in (*blocks, *marked)
            if block.kind.dim == of and block.kind.vertices(of) == corners
        ]
        listed = np.vstack([np.empty((0, corners), int), *(b.nodes[:, :corners] for b in chosen)])
        kept, places = np.unique(_first_listings(listed), return_inverse=True)
        return listed, kept, _one_tag_each(chosen, places, "cells" if of == dim else "facets")

    cells = np.concatenate([block.nodes for block in top])
    _, kept, cell_tags = entities(dim)
    if kept[-1] >= len(cells):
        raise ProblemError("it has tags for a cell that is not in its mesh. Export both again.")
    cells = cells[kept][:, node_order(kind.cell_type, kind.nodes)]
    facets, kept, tags = entities(dim - 1)
    facet_tags = None if tags is None else (facets[kept[tags[0]]], tags[1])
    return MeshArrays(points, kind, cells, cell_tags, facet_tags, names)


def are_whole(values: Array) -> bool:
    """Whether numbers are integers, of a size that a float holds exactly."""
    return values.dtype.kind != "f" or bool(
        np.all((abs(values) < 2**53) & (values == values.round()))
    )


def top_dimension(blocks: Sequence[Block]) -> int:
    """The highest dimension of any element."""
    return max((block.kind.dim for block in blocks if len(block.nodes)), default=0)


def physical_groups(tags: Array) -> Array:
    """Gmsh's numbers as tags: 0 stands for no group, and a minus only reverses the element."""
    return np.where(tags == 0, UNTAGGED, abs(tags))


def _one_tag_each(blocks: list[Block], places: Array, noun: str) -> tuple[Array, Array] | None:
    """The places and tags of the tagged elements, given the place of each listing."""
    if not any((block.tags != UNTAGGED).any() for block in blocks):
        return None
    columns = np.concatenate([np.full(len(b.tags), b.tags.shape[1]) for b in blocks])
    tags = np.concatenate([block.tags.ravel() for block in blocks])
    places, tags = np.repeat(places, columns)[tags != UNTAGGED], tags[tags != UNTAGGED]
    if (tags != tags.astype(np.int32)).any():
        raise ProblemError(
            f"its {noun} have a tag beyond 2,147,483,647, DOLFINx's largest. Use smaller tags."
        )
    # MeshTags hold one tag each. The smallest group wins, so "inlet" survives "whole boundary".
    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[group]))
    tagged, winner = np.unique(places[order], return_index=True)
    winners = tags[order[winner]]
    losers = np.unique(tags[tags != winners[np.searchsorted(tagged, places)]])
    if losers.size:
        warn(
            "Physical groups overlap, and %s keep only the tag of their smallest group. "
            "These tags mark only part of their group: %s",
            noun,
            losers.tolist(),
        )
    return tagged, winners


def _first_listings(vertices: Array) -> Array:
    """For each row, the first row that has the same vertices in any order."""
    vertices = np.sort(vertices)
    order = np.lexsort(vertices.T)
    is_new = np.diff(vertices[order], axis=0, prepend=UNTAGGED).any(axis=1)
    first = np.empty_like(order)
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first


def find_entities(listed: Array, wanted: Array) -> Array:
    """For each row of ``wanted``, the row of ``listed`` with the same vertices, or -1."""
    near = np.flatnonzero(np.isin(wanted, listed).all(axis=1))
    rows = np.full(len(wanted), -1)
    rows[near] = _first_listings(np.vstack([listed, wanted[near]]))[len(listed) :]
    return np.where(rows < len(listed), rows, -1)
