"""XDMF meshes, as DOLFINx, legacy FEniCS and meshio write them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx import cpp
from dolfinx.mesh import CellType

from ...errors import ProblemError
from ...runtime.parallel import Array
from ...runtime.progress import warn
from ..limits import MESHES
from ..text import decode
from .arrays import (
    ONE_CELL_TYPE,
    UNTAGGED,
    Block,
    Kind,
    MeshArrays,
    are_whole,
    from_blocks,
    physical_groups,
    top_dimension,
)
from .xdmf_items import read_item

# Each type's names, and its number in a mixed topology.
_TYPES = {
    Kind(CellType.point, 1, 1): ("polyvertex", 1),
    Kind(CellType.interval, 1, 2): ("polyline", 2),
    Kind(CellType.interval, 2, 3): ("edge_3", 34),
    Kind(CellType.triangle, 1, 3): ("triangle", 4),
    Kind(CellType.triangle, 2, 6): ("triangle_6 tri_6", 36),
    Kind(CellType.quadrilateral, 1, 4): ("quadrilateral", 5),
    Kind(CellType.quadrilateral, 2, 9): ("quadrilateral_9 quad_9", 35),
    Kind(CellType.quadrilateral, 3, 16): ("quadrilateral_16", None),
    Kind(CellType.tetrahedron, 1, 4): ("tetrahedron", 6),
    Kind(CellType.tetrahedron, 2, 10): ("tetrahedron_10 tet_10", 38),
    Kind(CellType.hexahedron, 1, 8): ("hexahedron", 9),
    Kind(CellType.hexahedron, 2, 27): ("hexahedron_27 hex_27", 50),
}
_BY_NAME = {name: kind for kind, (names, _) in _TYPES.items() for name in names.split()}
_BY_NUMBER = {number: kind for kind, (_, number) in _TYPES.items()}
_RUN_LENGTH = 1024
_PHYSICAL = "gmsh:physical"
_UNSET = 2.0**64  # what legacy FEniCS leaves in a MeshFunction where it has no value


class _Grid(NamedTuple):
    element: Element
    geometry: Element
    blocks: list[Block]


def read_xdmf(path: Path) -> MeshArrays:
    """Read the first mesh of the highest dimension, with the tags stored beside it."""
    try:
        return _read(_Document(path))
    except ProblemError:
        raise
    except (SyntaxError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise ProblemError(
            f"it cannot be read as XDMF ({str(error).strip()}). Copy or export the mesh again."
        ) from None


class _Document:
    """The XML of a file, with the references from one part of it to another."""

    def __init__(self, path: Path) -> None:
        self.folder = path.parent
        self.root = ElementTree.fromstring(decode(MESHES.read(path, copies=5)).strip())

    def target(self, element: Element) -> Element:
        """What an element refers to; itself if it is no reference."""
        reference = element.get("xpointer") or element.get("Reference")
        if reference is None:
            return element
        path = (element.text or "") if reference == "XML" else reference
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", path.strip())
        path = re.sub(r"\*\[self::.*Geometry.*\]$", "Geometry", path)
        found = self.root.find("." + path.removeprefix("/Xdmf"))
        if found is None:
            raise LookupError(f"nothing is at {path}")
        return self.target(found)

    def geometry(self, grid: Element) -> Element | None:
        """A grid's own Geometry, the one that it refers to, or else the first."""
        for part in (*grid.findall("Geometry"), *grid.findall("{*}include[@xpointer]")):
            # DOLFINx writes whichever reference it is given, and never follows it.
            with suppress(LookupError):
                if (found := self.target(part)).tag == "Geometry":
                    return found
        return self.root.find(".//Geometry[DataItem]")

    def items(self, part: Element) -> list[tuple[Array, bool | None]]:
        """The arrays of a Topology, a Geometry or an Attribute, as `read_item` gives them."""
        if not (items := self.target(part).findall("DataItem")):
            raise ValueError(f"a {part.tag} has no DataItem")
        return [read_item(self.target(item), self.folder) for item in items]


def _read(document: _Document) -> MeshArrays:
    grids = [
        _Grid(element, geometry, list(_blocks(document, topology)))
        for domain in document.root.iterfind("Domain")
        for element, topology in _with_topology(domain)
        if (geometry := document.geometry(element)) is not None
    ]
    if not grids:
        raise ProblemError("it has no Grid with a Topology and a Geometry. Export the mesh itself.")
    main = max(grids, key=lambda grid: top_dimension(grid.blocks))
    dim = top_dimension(main.blocks)
    points = {part: _points(document, part) for part in {grid.geometry for grid in grids}}
    # A grid with another geometry numbers other nodes, so its tags are not this mesh's.
    beside = []
    for grid in grids:
        if np.array_equal(points[grid.geometry], points[main.geometry], equal_nan=True):
            beside.append(grid)
        elif top_dimension(grid.blocks) == dim:
            name = grid.element.get("Name")
            warn("Only the file's first mesh is read, and not the grid %r.", name)
    marked = [block for of in (dim, dim - 1) for block in _tagged(document, beside, of)]
    names = _names(main.element)
    return from_blocks(points[main.geometry], main.blocks, cpp.io.perm_vtk, names, marked)


def _with_topology(parent: Element) -> Iterator[tuple[Element, Element]]:
    """The grids that list elements, with their Topology. Of a time series, the first step's."""
    grids = parent.findall("Grid")
    if parent.get("CollectionType", "").lower() == "temporal":
        grids = grids[:1]
    elif parent.tag == "Grid" and len(parent.findall("Grid/Topology")) > 1:
        raise ProblemError("its mesh is in several pieces. Merge them into one grid.")
    for grid in grids:
        yield from ((grid, topology) for topology in grid.findall("Topology")[:1])
        yield from _with_topology(grid)


def _type_of(part: Element) -> str:
    return part.get(f"{part.tag}Type") or part.get("Type") or "XYZ"


def _rows(values: Array, width: int, name: str) -> Array:
    if values.size % width or values.shape[1:] not in ((), (width,)):
        raise ValueError(f"{name} data have the shape {values.shape}")
    return values.reshape(-1, width)


def _points(document: _Document, geometry: Element) -> Array:
    name, arrays = _type_of(geometry), [values for values, _ in document.items(geometry)]
    if name.lower() in ("x_y", "x_y_z"):
        return _rows(np.column_stack(arrays), name.count("_") + 1, name)
    if name.lower() not in ("x", "xy", "xyz"):
        raise ValueError(f"its geometry is {name!r}")
    return _rows(arrays[0], len(name), name)


def _blocks(document: _Document, topology: Element) -> Iterator[Block]:
    topology = document.target(topology)
    name = _type_of(topology)
    if name.lower() not in (*_BY_NAME, "mixed"):
        raise ProblemError(f"its topology is {name!r}. {ONE_CELL_TYPE}")
    values = document.items(topology)[0][0]
    if not are_whole(values) or topology.get("Order"):
        raise ValueError("its topology is not a plain list of nodes")
    values = values.astype(np.int64)
    if name.lower() != "mixed":
        kind = _BY_NAME[name.lower()]
        if values.shape[1:] == (corners := kind.vertices(kind.dim),):
            # Legacy FEniCS lists only the vertices of the curved elements that it tags.
            kind = Kind(kind.cell_type, 1, corners)
        runs = [(kind, _rows(values, kind.nodes, name))]
    else:
        try:
            runs = list(_mixed_runs(values.ravel(), counted=(1, 2)))
        except _MiscountError:  # meshio's time series, and its versions before 5
            runs = list(_mixed_runs(values.ravel(), counted=(2,)))
    found = sum(len(nodes) for _, nodes in runs)
    if (announced := int(topology.get("NumberOfElements", found))) != found:
        raise ValueError(f"a topology has {found:,} elements where {announced:,} are announced")
    for kind, nodes in runs:
        yield Block(kind, nodes - int(topology.get("BaseOffset", "0")), nodes[:, :0])


class _MiscountError(ValueError):
    """A vertex or line of a mixed topology has another count of nodes than it should."""


def _mixed_runs(values: Array, counted: tuple[int, ...]) -> Iterator[tuple[Kind, Array]]:
    """Each record is a type's number, for the ``counted`` types a count, and then the nodes."""
    while len(values):
        if (number := int(values[0])) not in _BY_NUMBER:
            raise ProblemError(f"it has elements of XDMF's type {number}. {ONE_CELL_TYPE}")
        kind = _BY_NUMBER[number]
        header = [number, kind.nodes] if number in counted else [number]
        length = len(header) + kind.nodes
        most = min(_RUN_LENGTH, len(values) // length)
        ahead = values[: most * length].reshape(most, length)
        run = int(np.cumprod((ahead[:, : len(header)] == header).all(axis=1)).sum())
        if not run:
            raise _MiscountError("its mixed topology is cut short, or has a line of many nodes")
        yield kind, ahead[:run, len(header) :]
        values = values[run * length :]


def _tagged(document: _Document, grids: list[_Grid], dim: int) -> Iterator[Block]:
    """The elements of a dimension with their tags, from the attribute that suits best."""
    sources = [
        (attribute.get("Name"), grid, tags)
        for grid in grids
        if any(block.kind.dim == dim for block in grid.blocks)
        for attribute in grid.element.iterfind("Attribute[@Center='Cell']")
        if (tags := _as_tags(document, grid, attribute)) is not None
    ]
    sources = [source for source in sources if source[0] == _PHYSICAL] or sources
    if len(sources) > 1:
        warn("Of the tags %s, only the first are read.", [name for name, *_ in sources])
    for _, grid, tags in sources[:1]:
        ends = np.cumsum([len(block.nodes) for block in grid.blocks])
        for block, own in zip(grid.blocks, np.split(tags, ends[:-1])):
            if block.kind.dim == dim:
                yield block._replace(tags=own[:, None])


def _as_tags(document: _Document, grid: _Grid, attribute: Element) -> Array | None:
    """An attribute's values if they are one integer for each element."""
    name = attribute.get("Name")
    if attribute.get("AttributeType", "Scalar") != "Scalar":
        return None
    values, integers = document.items(attribute)[0]
    unset = values.ravel() == _UNSET
    values = np.where(unset, 0, values.ravel())
    if integers is None:  # Legacy FEniCS writes tags and functions alike, but for the time.
        integers = are_whole(values) and grid.element.find("Time") is None
    if not (integers or name == _PHYSICAL):
        return None
    count = sum(len(block.nodes) for block in grid.blocks)
    if len(values) != count or not are_whole(values):
        raise ValueError(f"{name} does not hold a whole number for each of {count:,} elements")
    tags = values.astype(np.int64)
    return physical_groups(tags) if name == _PHYSICAL else np.where(unset, UNTAGGED, tags)


def _names(grid: Element) -> dict[tuple[int, int], str]:
    """The names of physical groups, which meshio keeps as XML within an Information element."""
    text = (grid.findtext("Information") or "").strip()
    entries = ElementTree.fromstring(text).findall("map[@dim]") if text.startswith("<main") else []
    return {(int(e.attrib["dim"]), int(e.text or "")): e.attrib["key"] for e in entries}
