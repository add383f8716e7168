"""Functions as flat segments and triangles to draw: a mesh, its boundary, or a slice of either."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import mesh

from ..runtime.parallel import Array
from ..spaces.cell_values import Part, positions

# Cells are subdivided until a picture has about this many pieces along a side.
_PIECES_ALONG_A_SIDE = {1: 400, 2: 64}


@dataclass(frozen=True)
class Plane:
    """The points whose coordinate number ``axis`` is ``offset``, across a mesh of some width."""

    axis: int
    offset: float
    width: float

    def heights(self, points: Array) -> Array:
        """Signed distances. The plane is nudged off any layer of faces, lest rounding tear it."""
        return points[..., self.axis] - self.offset - 1e-6 * self.width

    def crossed_cells(self, domain: mesh.Mesh) -> Array:
        """Whether each cell has nodes on both sides."""
        above = self.heights(domain.geometry.x)[domain.geometry.dofmaps[0]] > 0
        return above.any(axis=1) & ~above.all(axis=1)


@dataclass(frozen=True)
class Simplices:
    """Segments, triangles or tetrahedra that share no corners, so that values may jump.

    Attributes:
        corners: Positions, with shape (simplices, corners, 3).
        values: The values there, with shape (simplices, corners, components).
    """

    corners: Array
    values: Array

    @classmethod
    def joined(cls, groups: Iterable["Simplices"]) -> "Simplices":
        """All of several groups as one."""
        corners, values = zip(*((group.corners, group.values) for group in groups))
        return cls(np.concatenate(corners), np.concatenate(values))

    @property
    def dim(self) -> int:
        """1 for segments, 2 for triangles."""
        return self.corners.shape[1] - 1

    @property
    def scalars(self) -> Array:
        """The value at each corner, or its magnitude if it has several components."""
        if self.values.shape[2] == 1:
            return self.values[:, :, 0]
        return np.linalg.norm(self.values, axis=2)

    def cut(self, plane: Plane) -> "Simplices":
        """The intersection with a plane, as simplices of one dimension less."""
        heights = plane.heights(self.corners)
        order = np.argsort(heights, axis=1)
        heights = np.take_along_axis(heights, order, axis=1)
        data = np.concatenate([self.corners, self.values], axis=2)
        data = np.take_along_axis(data, order[:, :, None], axis=1)
        below = (heights <= 0).sum(axis=1)
        pieces = []
        for count in range(1, self.dim + 1):
            chosen, height = data[below == count], heights[below == count]
            # The cut has a corner on each edge from below to above: a triangle or a quadrilateral.
            edges = itertools.product(range(count), range(count, self.dim + 1))
            low, high = np.array(list(edges)).T
            share = height[:, low] / (height[:, low] - height[:, high])
            ends = chosen[:, low] + share[:, :, None] * (chosen[:, high] - chosen[:, low])
            pieces += [ends[:, i : i + self.dim] for i in range(len(low) - self.dim + 1)]
        joined = np.concatenate(pieces)
        return Simplices(joined[:, :, :3], joined[:, :, 3:])


def interior(part: Part, plane: Plane | None) -> Simplices:
    """A function on its cells, or on their cut by a plane."""
    cells = _cells(part.domain, plane)
    cell_type = part.domain.basix_cell()
    points, simplices = _subdivision(cell_type, _level(part.domain, len(cells)))
    return _sample(part, cells, points, simplices, plane)


def boundary(part: Part, plane: Plane | None) -> Simplices:
    """A function on the exterior facets of a 2D or 3D mesh, or on their cut by a plane."""
    topology, cell_type = part.domain.topology, part.domain.basix_cell()
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cells = _cells(part.domain, plane)
    facet_vertices = basix.topology(cell_type)[-2]
    facets = topology.connectivity(topology.dim, topology.dim - 1).array
    facets = facets.reshape(-1, len(facet_vertices))[cells]
    exterior = np.isin(facets, mesh.exterior_facet_indices(topology))
    facet_type = basix.cell.subentity_types(cell_type)[-2][0]
    points, simplices = _subdivision(facet_type, _level(part.domain, len(cells)))
    groups = []
    for index, vertices in enumerate(facet_vertices):
        origin, *others = basix.geometry(cell_type)[vertices[: topology.dim]]
        on_facet = origin + points @ (np.array(others) - origin)
        groups.append(_sample(part, cells[exterior[:, index]], on_facet, simplices, plane))
    return Simplices.joined(groups)


def has_one_facet_type(domain: mesh.Mesh) -> bool:
    """Whether `boundary` can take the mesh: prisms and pyramids have two kinds of facet."""
    return len(set(basix.cell.subentity_types(domain.basix_cell())[-2])) == 1


def telling_plane(part: Part) -> Plane:
    """A plane through a 3D mesh that shows where a function is large.

    A middle plane is preferred, the broadest first; failing those, one through the peak.
    """
    domain = part.domain
    low, widths = domain.geometry.x.min(axis=0), np.ptp(domain.geometry.x, axis=0)
    centre = basix.geometry(domain.basix_cell()).mean(axis=0, keepdims=True)
    centres = positions(domain, centre)[:, 0]
    sizes = np.linalg.norm(part.at(centre).reshape(len(centres), -1), axis=1)
    axes = sorted((2, 1, 0), key=lambda axis: round(widths[axis] / widths.max(), 2))
    middles = [Plane(axis, low[axis] + widths[axis] / 2, widths[axis]) for axis in axes]
    sizes[~np.isfinite(sizes)] = 0
    if not sizes.any():
        sizes = np.ones_like(sizes)
    for plane in middles:
        crossed = sizes[plane.crossed_cells(domain)]
        if crossed.max(initial=0.0) >= 0.7 * sizes.max():
            return plane
    # Of a plateau, take the middle; but pass through a cell of it, for there may be several.
    peaks = np.sort(centres[sizes >= 0.9 * sizes.max(), axes[0]])
    return Plane(axes[0], peaks[peaks.size // 2], widths[axes[0]])


def _cells(domain: mesh.Mesh, plane: Plane | None) -> Array:
    if plane is None:
        return np.arange(len(domain.geometry.dofmaps[0]))
    return np.flatnonzero(plane.crossed_cells(domain))


def _level(domain: mesh.Mesh, cells: int) -> int:
    dim = min(domain.topology.dim, 2)
    level = round(_PIECES_ALONG_A_SIDE[dim] / max(cells, 1) ** (1 / dim))
    return int(np.clip(level, 1, 3 if domain.topology.dim == 3 else 16))


def _subdivision(cell_type: basix.CellType, level: int) -> tuple[Array, Array]:
    """Points in a reference cell, and simplices that fill it."""
    from scipy.spatial import Delaunay  # Slow to import, and needed only to draw.

    points = basix.create_lattice(cell_type, level, basix.LatticeType.equispaced, True)
    if points.shape[1] == 1:
        return points, np.arange(level)[:, None] + [0, 1]
    simplices = Delaunay(points).simplices
    volumes = np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])
    return points, simplices[np.abs(volumes) > 1e-12]


def _sample(
    part: Part, cells: Array, points: Array, simplices: Array, plane: Plane | None
) -> Simplices:
    values = part.at(points, cells)
    values = values.reshape(len(cells), len(points), int(np.prod(values.shape[2:])))
    corners = positions(part.domain, points, cells)
    shape = (len(cells) * len(simplices), simplices.shape[1])
    whole = Simplices(
        corners[:, simplices].reshape(*shape, 3),
        values[:, simplices].reshape(*shape, values.shape[2]),
    )
    return whole if plane is None else whole.cut(plane)
