"""Meshes whose cells have no neighbours are read and loaded on any ranks."""

import numpy as np
import pytest
from dolfinx import fem

import fenics_robust_ocp as rocp
from fenics_robust_ocp import load
from fenics_robust_ocp.storage.saved_results import save_result
from made_up_results import WORLD, result_of, shared_path
from mesh_files import Listing, msh_bytes


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [1, 5])
def test_triangles_that_do_not_touch(tmp_path, cells):
    points = np.array([(2.0 * i + x, y, 0) for i in range(cells) for x, y in np.eye(3, 2)])
    triangles = [(2, 1, nodes) for nodes in np.arange(3 * cells).reshape(-1, 3).tolist()]
    listing = Listing(points, np.arange(3 * cells) + 1, triangles)
    (tmp_path / "apart.msh").write_bytes(msh_bytes(listing))
    domain = rocp.read_mesh(tmp_path / "apart.msh", WORLD).mesh
    owned = WORLD.allgather(domain.topology.index_map(2).size_local)
    assert sum(owned) == cells
    assert max(owned) - min(owned) <= 1

    control = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    control.interpolate(lambda x: x[0] - x[1])
    folder = shared_path(tmp_path)
    save_result(result_of(control), folder)
    loaded = load(folder, WORLD).control
    x = loaded.function_space.tabulate_dof_coordinates()
    assert loaded.function_space.dofmap.index_map.size_global == 3 * cells
    np.testing.assert_allclose(loaded.x.array, x[:, 0] - x[:, 1], atol=1e-14)
