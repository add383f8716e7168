"""Gmsh's formats 2.2 and 4.1, ASCII and binary.

The gmsh library is not used: it regroups nodes and cells by entity, which loses the file's order,
and it runs as a script any file that it does not recognise.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import CellType

from ...errors import ProblemError
from ...runtime.parallel import Array
from ...runtime.progress import warn
from ..limits import MESHES
from ..text import decode
from .arrays import ONE_CELL_TYPE, Block, Kind, MeshArrays, from_blocks, physical_groups
from .msh_numbers import Numbers, Sections, damaged

# For each shape: Gmsh's number and the count of nodes at orders 1, 2 and 3.
_SHAPES = {
    CellType.point: {15: 1},
    CellType.interval: {1: 2, 8: 3, 26: 4},
    CellType.triangle: {2: 3, 9: 6, 21: 10},
    CellType.quadrilateral: {3: 4, 10: 9, 36: 16},
    CellType.tetrahedron: {4: 4, 11: 10, 29: 20},
    CellType.hexahedron: {5: 8, 12: 27},
}
_KINDS = {
    number: Kind(shape, degree, nodes)
    for shape, orders in _SHAPES.items()
    for degree, (number, nodes) in enumerate(orders.items(), start=1)
}
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+(\d{1,10})[ \t]+"(.*)"', re.MULTILINE)
_RUN_LENGTH = 1024


def read_msh(path: Path) -> MeshArrays:
    """Read a Gmsh file, keeping its order."""
    sections = Sections(MESHES.read(path, copies=5))
    if sections.version == 2:
        parametric = "ParametricNodes" in sections.bodies
        node_tags, points = _nodes_2(sections.numbers("Parametric" * parametric + "Nodes"))
        blocks = list(_elements_2(sections.numbers("Elements")))
        model_dim = 0
    else:
        groups = _groups_of_entities(sections)
        node_tags, points = _nodes_4(sections.numbers("Nodes"))
        blocks = list(_elements_4(sections.numbers("Elements"), groups))
        model_dim = max((dim for dim, _ in groups), default=0)

    found = _NAME.findall(decode(sections.bodies.get("PhysicalNames", b"")))
    names = {(int(dim), int(tag)): name for dim, tag, name in found}
    arrays = from_blocks(points, list(_by_place(node_tags, blocks)), cell_perm_array, names)
    if arrays.kind.dim < model_dim:
        warn(
            "%s has cells of dimension %d only, though its model has dimension %d. Gmsh saves just "
            "the physical groups: put the whole domain in one, if it is meant.",
            path,
            arrays.kind.dim,
            model_dim,
        )
    return arrays


def _by_place(node_tags: Array, blocks: list[Block]) -> Iterator[Block]:
    """The blocks with each node's place in the file's list instead of its tag."""
    order = np.argsort(node_tags)
    ascending = node_tags[order]
    if (np.diff(ascending) == 0).any():
        raise damaged("two nodes have the same tag")
    for block in blocks:
        found = np.searchsorted(ascending, block.nodes)
        if (found == len(order)).any() or (ascending[found] != block.nodes).any():
            raise damaged("an element names a node that is not listed")
        yield Block(block.kind, order[found], physical_groups(block.tags))


def _kind(number: int) -> Kind:
    if number not in _KINDS:
        raise ProblemError(f"it has elements of Gmsh's type {number}. {ONE_CELL_TYPE}")
    return _KINDS[number]


def _nodes_2(numbers: Numbers) -> tuple[Array, Array]:
    left, node = numbers.leading_count(), ["int", "float", "float", "float"]
    runs = [np.empty((0, len(node)))]
    while left > 0:
        layout, run = node, left
        if numbers.name == "ParametricNodes":
            # Its entity's dimension and tag follow, and then u on a curve, or u and v on a surface.
            dim = numbers.peek_rows([*node, "int"], 1)[0, -1]
            if dim not in (0, 1, 2, 3):
                raise damaged(f"$ParametricNodes has a node of dimension {dim:g}")
            layout = [*node, "int", "int", *["float"] * (int(dim) % 3)]
            most = max(1, min(_RUN_LENGTH, left, numbers.remaining(*layout)))
            run = int(np.cumprod(numbers.peek_rows(layout, most)[:, len(node)] == dim).sum())
        runs.append(numbers.peek_rows(layout, run)[:, : len(node)])
        numbers.skip(layout, run)
        left -= run
    numbers.finish()
    rows = np.concatenate(runs)
    return numbers.whole(rows[:, 0]), rows[:, 1:]


def _elements_2(numbers: Numbers) -> Iterator[Block]:
    left = numbers.leading_count()
    while left > 0:
        header = numbers.peek("int", 3)
        if numbers.binary:  # type, count, number of tags; then each element's own tag, tags, nodes
            (number, count, tag_count), same, lead = header.tolist(), slice(0, 3), 1
        else:  # its own tag, type, number of tags; then tags, nodes
            (_, number, tag_count), count, same, lead = header.tolist(), 1, slice(1, 3), 0
        kind = _kind(number)
        if count < 1 or tag_count < 0:
            raise damaged("$Elements has a negative count")
        width = lead + tag_count + kind.nodes
        length = 3 + count * width
        # Records differ in length, so take at once only those that repeat this header.
        most = max(1, min(_RUN_LENGTH // count, left // count, numbers.remaining("int") // length))
        ahead = numbers.peek("int", most * length).reshape(most, length)
        differs = (ahead[:, same] != header[same]).any(axis=1)
        run = int(differs.argmax()) if differs.any() else most
        rows = numbers.take("int", run * length).reshape(run, length)[:, 3:].reshape(-1, width)
        yield Block(kind, rows[:, -kind.nodes :], rows[:, lead : lead + min(tag_count, 1)])
        left -= len(rows)
    numbers.finish()


def _groups_of_entities(sections: Sections) -> dict[tuple[int, int], Array]:
    """The physical groups of each entity, by dimension and tag."""
    groups = {}
    for name in ("Entities", "PartitionedEntities"):
        if name not in sections.bodies:
            continue
        numbers, partitioned = sections.numbers(name), name != "Entities"
        if partitioned:
            numbers.one("size")  # partitions
            numbers.take("int", 2 * numbers.one("size"))  # ghost entities
        for dim, count in enumerate(numbers.take("size", 4).tolist()):
            for _ in range(count):
                tag, parent_dim = numbers.one("int"), dim
                if partitioned:
                    parent_dim = int(numbers.take("int", 2)[0])
                    numbers.take("int", numbers.one("size"))  # its partitions
                numbers.take("float", 6 if dim else 3)  # its bounding box
                own = numbers.take("int", numbers.one("size"))
                # An interface between partitions carries the groups of the region that it cuts.
                groups[dim, tag] = own if parent_dim == dim else own[:0]
                if dim:
                    numbers.take("int", numbers.one("size"))  # its boundary
    return groups


def _nodes_4(numbers: Numbers) -> tuple[Array, Array]:
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    blocks, announced, *_ = numbers.take("size", 4).tolist()
    for _ in range(blocks):
        dim, _, parametric = numbers.take("int", 3).tolist()
        if not 0 <= dim <= 3:
            raise damaged(f"$Nodes has a block of dimension {dim}")
        count, width = numbers.one("size"), 3 + (dim if parametric else 0)
        tags.append(numbers.take("size", count))
        points.append(numbers.take("float", count * width).reshape(count, width)[:, :3])
    numbers.finish(announced - sum(map(len, tags)))
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: Numbers, groups: dict[tuple[int, int], Array]) -> Iterator[Block]:
    blocks, left, *_ = numbers.take("size", 4).tolist()
    for _ in range(blocks):
        dim, entity, number = numbers.take("int", 3).tolist()
        kind, count = _kind(number), numbers.one("size")
        rows = numbers.take("size", count * (1 + kind.nodes)).reshape(count, 1 + kind.nodes)
        own = groups.get((dim, entity), np.empty(0, np.int64))
        yield Block(kind, rows[:, 1:], np.broadcast_to(own, (count, len(own))))
        left -= count
    numbers.finish(left)
