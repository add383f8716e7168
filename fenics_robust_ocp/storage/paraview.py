"""Functions of any element as VTK files, which ParaView opens.

DOLFINx's own writers take only Lagrange elements, and not two degrees in one file.
"""

import base64
from collections.abc import Callable, Mapping
from xml.etree import ElementTree

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, fem, mesh

from ..runtime.parallel import Array
from ..spaces.cell_values import Part, coordinate_element, positions

# VTK's cell types: the linear one, and the one of any degree where DOLFINx knows its node order.
_VTK_CELLS = {
    "point": (1, None),
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
    "prism": (13, None),
    "pyramid": (14, None),
}
_VTK_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}


def vtu(functions: Mapping[str, fem.Function], converged: bool = True) -> bytes:
    """The content of a .vtu file with functions on one mesh, which this rank holds alone."""
    return vtu_writer(functions, converged)()


def pvd(files: Mapping[str, float]) -> bytes:
    """The content of a .pvd file, from the time of each .vtu file by its relative path."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for path, time in files.items():
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=path)
    return _text(root)


def vtu_writer(
    functions: Mapping[str, fem.Function], converged: bool = True
) -> Callable[[], bytes]:
    """Encode the mesh once. The call gives `vtu` of the values that the functions have by then."""
    parts = _named_parts(functions)
    domain = next(iter(parts.values())).domain
    varying = [part for part in parts.values() if part.degree > 0]
    linear_type, curved_type = _VTK_CELLS[domain.topology.cell_name()]
    degree = max([coordinate_element(domain).degree, *(part.degree for part in varying)])
    if curved_type is None:
        degree = 1
    points, cell_points = _lattice(domain, degree, all(part.is_continuous for part in varying))
    cells, count = len(cell_points), int(cell_points.max()) + 1

    def by_point(values: Array) -> Array:
        merged = np.empty((count, *values.shape[2:]))
        merged[cell_points] = values
        return merged

    # Version 2.2 tells VTK which of its two node orders the hexahedra follow.
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="2.2",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    grid = ElementTree.SubElement(root, "UnstructuredGrid")
    if not converged:
        _add(notes := ElementTree.SubElement(grid, "FieldData"), "not_converged", np.ones(1))
        notes[0].set("NumberOfTuples", "1")
    piece = ElementTree.SubElement(
        grid, "Piece", NumberOfPoints=str(count), NumberOfCells=str(cells)
    )
    sections = {
        tag: ElementTree.SubElement(piece, tag)
        for tag in ("Points", "Cells", "PointData", "CellData")
    }
    _add(sections["Points"], "Points", by_point(positions(domain, points)))
    _add(sections["Cells"], "connectivity", cell_points.ravel())
    _add(sections["Cells"], "offsets", len(points) * np.arange(1, cells + 1))
    cell_type = linear_type if degree == 1 else curved_type
    _add(sections["Cells"], "types", np.full(cells, cell_type, dtype=np.uint8))

    def content() -> bytes:
        del sections["PointData"][:], sections["CellData"][:]
        for name, part in _named_parts(functions).items():
            if part.degree > 0:
                _add(sections["PointData"], name, _padded(by_point(part.at(points))))
            else:
                _add(sections["CellData"], name, _padded(part.at(points[:1])[:, 0]))
        return _text(root)

    return content


def _text(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _named_parts(functions: Mapping[str, fem.Function]) -> dict[str, Part]:
    named = {}
    for name, function in functions.items():
        parts = Part.all_of(function)
        for index, part in enumerate(parts):
            named[name if len(parts) == 1 else f"{name}_{index}"] = part
    return named


def _lattice(domain: mesh.Mesh, degree: int, shared: bool) -> tuple[Array, Array]:
    """A VTK cell's reference points, and each cell's numbers for them."""
    if domain.topology.dim == 0:
        return np.zeros((1, 0)), domain.geometry.dofmaps[0]
    element = basix.ufl.element(
        "Lagrange",
        domain.basix_cell(),
        degree,
        basix.LagrangeVariant.equispaced,
        dtype=domain.geometry.x.dtype,
    )
    order = np.argsort(cpp.io.perm_vtk(domain.topology.cell_type, element.dim))
    if shared:
        numbers = fem.functionspace(domain, element).dofmap.list[:, order]
    else:
        numbers = np.arange(len(domain.geometry.dofmaps[0]) * element.dim).reshape(-1, element.dim)
    return element.basix_element.points[order], numbers


def _padded(values: Array) -> Array:
    """Give vectors 3 components and matrices 3 x 3, as ParaView's filters expect."""
    shape = values.shape[1:]
    if len(shape) in (1, 2) and set(shape) == {2}:
        return np.pad(values, [(0, 0)] + [(0, 1)] * len(shape))
    return values


def _add(section: ElementTree.Element, name: str, values: Array) -> None:
    content = values.astype(values.dtype.newbyteorder("<")).tobytes()
    array = ElementTree.SubElement(
        section,
        "DataArray",
        Name=name,
        type=f"{_VTK_KINDS[values.dtype.kind]}{8 * values.itemsize}",
        NumberOfComponents=str(values[0].size),
        format="binary",
    )
    array.text = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
