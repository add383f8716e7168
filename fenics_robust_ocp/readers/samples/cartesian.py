"""A Cartesian grid of values laid over a mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array, together

Extent = Sequence[Sequence[float]]

# In grid cells. Rounding must not decide which side of a grid line a dof falls on, or it could
# differ between the rank that owns the dof and one that has it as a ghost.
_TOLERANCE = 1e-6


def grid_shape(grid: Any) -> tuple[int, ...]:
    """The counts of cells along x, y and z, checked."""
    counts = list(grid) if np.iterable(grid) else [grid]
    whole = all(isinstance(count, int | np.integer) and 0 < count < 2**20 for count in counts)
    if not whole or not 1 <= len(counts) <= 3:
        raise ProblemError(
            f"`grid` must be the counts of cells (nx, ny[, nz]), each below 2**20, not {grid!r}."
        )
    return tuple(int(count) for count in counts)


@dataclass(frozen=True)
class Overlay:
    """A grid that lies over a mesh.

    Attributes:
        places: For each local dof, the place of the grid cell that holds it, x fastest.
        ends: For each axis of the grid that lies along the mesh, where it starts and stops.
    """

    places: Array
    ends: dict[int, tuple[float, float]]

    def check_stretch(self, grid: tuple[int, ...], stated: Extent) -> list[str]:
        """Refuse to stretch a grid that its file puts elsewhere; warn if it has only unit cells."""
        wanted = [stated[axis] if axis < len(stated) else self.ends[axis] for axis in self.ends]
        counts = np.array([(*grid, 1)[min(axis, len(grid))] for axis in self.ends])
        own, box = np.array(wanted), np.array(list(self.ends.values()))
        cell = (own[:, 1] - own[:, 0]) / counts
        if (abs(own - box) <= abs(cell[:, None]) / 20).all():
            return []
        message = (
            f"its header puts the grid elsewhere than the mesh. Pass `extent={own.tolist()}` to "
            f"leave it there, or `extent={box.tolist()}` to stretch it over the mesh."
        )
        # That is what programs write for an array that has no coordinates.
        if all(stop - start == n and abs(start) <= 0.5 for (start, stop), n in zip(stated, grid)):
            return [f"{message} It is stretched."]
        raise ProblemError(message)


def lay_grid(
    space: Any, shape: tuple[int, ...], extent: Extent | None, layer: int | None
) -> Overlay:
    """Find the grid cell of each dof. Collective."""
    mesh = space.mesh
    gdim = mesh.geometry.dim
    nodes = mesh.geometry.x[:, :gdim]
    bounds = np.stack([nodes.min(axis=0, initial=np.inf), -nodes.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MIN)
    box = (bounds * [[1], [-1]]).T
    lengths = box[:, 1] - box[:, 0]
    # A mesh in a plane such as z = 5 has fewer axes than coordinates.
    flat = (lengths <= _TOLERANCE * lengths.max()) & (mesh.topology.dim < gdim)

    with together(mesh.comm):
        ends = box[~flat] if extent is None else _checked(extent, flat)
        if len(ends) == gdim:
            flat &= ends[:, 0] == ends[:, 1]
            ends = ends[~flat]
        axes, offset = _axes(shape, flat, layer)
        counts, (start, stop) = np.array(shape)[axes], ends.T
        points = space.tabulate_dof_coordinates()[:, :gdim][:, ~flat]
        position = (points - start) / (stop - start) * counts
        if (abs(position - counts / 2) > counts / 2 + 1e3 * _TOLERANCE).any():
            raise ProblemError(
                f"The mesh spans {box.tolist()} and reaches outside the grid's extent {extent}. "
                "Check the units, or leave `extent` out to stretch the grid over the mesh."
            )
    cells = np.clip(np.floor(position + _TOLERANCE).astype(np.int64), 0, counts - 1)
    strides = np.cumprod([1, *shape])[axes]
    return Overlay(offset + cells @ strides, dict(zip(axes, map(tuple, ends.tolist()))))


def _axes(shape: tuple[int, ...], flat: Array, layer: int | None) -> tuple[list[int], int]:
    """The grid's axes that lie along the mesh, and the place of the first value used."""
    axes, offset, dim = list(range(len(shape))), 0, int((~flat).sum())
    if layer is not None:
        across = int(flat.argmax()) if flat.any() and len(shape) == len(flat) else len(shape) - 1
        layers = shape[axes.pop(across)] if len(shape) == dim + 1 else 0
        if not isinstance(layer, int | np.integer) or not 0 <= layer < layers:
            raise ProblemError(
                f"The grid {shape} has no layer {layer!r} for a mesh in {dim}D. Layers count from "
                "0 across the mesh, in a grid that has one axis more than the mesh."
            )
        offset = int(layer) * math.prod(shape[:across])
    # Axes of length 1 are spare, and first of all those along which the mesh is flat.
    spare = [axis for axis in axes if shape[axis] == 1]
    spare.sort(key=lambda axis: axis < len(flat) and flat[axis])
    while len(axes) > dim and spare:
        axes.remove(spare.pop())
    if len(axes) != dim:
        raise ProblemError(
            f"The grid {shape} does not suit a mesh that extends along {dim} axes. Give a count "
            "for each of them, 1 where the values do not vary, or choose a `layer=` of a grid that "
            "has one axis more."
        )
    return axes, offset


def _checked(extent: Any, flat: Array) -> Array:
    try:
        ends = np.array(extent, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        ends = np.empty(0)
    dim = int((~flat).sum())
    if ends.shape in ((dim, 2), (len(flat), 2)) and np.isfinite(ends).all():
        along = ends[~flat] if len(ends) == len(flat) else ends
        if (along[:, 0] != along[:, 1]).all():
            return ends
    raise ProblemError(
        f"`extent` must be {dim} pairs (start, stop) of different numbers, one for each axis of "
        f"the mesh, not {extent!r}."
    )
