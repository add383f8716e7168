"""Where the nodes, cells and dofs that DOLFINx renumbered stood in the mesh's file."""

from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np

from ..errors import ProblemError
from ..runtime.parallel import Array
from ..runtime.progress import warn

# A mesh forgets the nodes that no cell uses, but a file of nodal values has a column for each.
_listed_nodes: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


def remember_node_count(mesh: Any, count: int) -> None:
    """Record how many nodes the file of a mesh lists."""
    _listed_nodes[mesh] = count


def listed_counts(mesh: Any) -> dict[str, int]:
    """How many of each "node" and "cell" the mesh's file or input lists. Collective."""

    def count(places: Array) -> int:
        return int(mesh.comm.allreduce(int(places.max(initial=-1)), MPI.MAX)) + 1

    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    if mesh in _listed_nodes:
        return {"node": _listed_nodes[mesh], "cell": cells}
    try:
        original_cells = np.asarray(mesh.topology.original_cell_index)
    except RuntimeError:  # a submesh has none
        original_cells = np.empty(0, np.int64)
    if count(original_cells) != cells:
        raise ProblemError(
            "This mesh was cut from another, so it has no order of its own. Read the samples on "
            "the whole mesh, or on a Cartesian grid with `grid=`."
        )
    # Of DOLFINx's own ways to make a mesh, only its Gmsh reader asks for this variant.
    variant = mesh.ufl_domain().ufl_coordinate_element().basix_element.lagrange_variant
    if variant == basix.LagrangeVariant.equispaced and mesh.comm.rank == 0:
        warn(
            "This mesh seems to come from dolfinx.io.gmsh, which orders nodes by tag and cells by "
            "physical group. For samples in the order of a .msh file, read it with `read_mesh`."
        )
    return {"node": count(mesh.geometry.input_global_indices), "cell": cells}


def dof_places(space: Any) -> dict[str, Array]:
    """For each of "node" and "cell" that can fill a space: the file's place for each local dof."""
    mesh, dofs = space.mesh, space.dofmap.list
    points = space.element.interpolation_points
    by_cell = {}
    if len(space.dofmap.dof_layout.entity_dofs(mesh.topology.dim, 0)) == dofs.shape[1]:
        by_cell["cell"] = np.asarray(mesh.topology.original_cell_index)[:, None]
    nodes = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    coincide = np.isclose(points[:, None], nodes[None], atol=1e-6).all(axis=2)
    if len(points) > 1 and coincide.any(axis=1).all():
        cell_nodes = mesh.geometry.dofmaps[0][:, coincide.argmax(axis=1)]
        by_cell["node"] = mesh.geometry.input_global_indices[cell_nodes]

    index_map, places = space.dofmap.index_map, {}
    for per, values in by_cell.items():
        places[per] = np.empty(index_map.size_local + index_map.num_ghosts, np.int64)
        places[per][dofs] = values
    return places
