"""Values listed in a mesh file's order reach the right dofs, however DOLFINx renumbers them."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx import mesh as dmesh

from fenics_robust_ocp.errors import ProblemError
from fenics_robust_ocp.readers.meshes.reader import read_mesh
from fenics_robust_ocp.readers.samples.reader import read_coefficient, read_samples
from fenics_robust_ocp.runtime.parallel import split_ranks
from mesh_files import FORMATS, msh_bytes, shuffled_square

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.mpi
on_both_comms = pytest.mark.parametrize("comm", [MPI.COMM_SELF, WORLD], ids=["self", "world"])


def field(points):
    """Two samples that take a different value at every point."""
    return np.outer([1, -2], 1 + points[:, :3] @ [1, np.pi, np.e**2])


def assert_reads_field(folder, mesh, element, points):
    """The dofs' own coordinates, ghosts included, tell what each must receive."""
    np.save(folder / "k.npy", field(points))
    space = fem.functionspace(mesh, element)
    samples = read_samples(folder / "k.npy", fem.Function(space))
    np.testing.assert_allclose(samples[np.arange(2)], field(space.tabulate_dof_coordinates()))


def assert_tags(data, size):
    mesh, cells, facets = data.mesh, data.cell_tags, data.facet_tags
    index_map = mesh.topology.index_map(2)
    assert len(cells.indices) == index_map.size_local + index_map.num_ghosts
    east = dmesh.compute_midpoints(mesh, 2, cells.indices)[:, 0] > 0.5
    np.testing.assert_array_equal(cells.values, 1 + east)
    inlet = dmesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0))
    np.testing.assert_array_equal(facets.indices, inlet)
    assert set(facets.values) <= {7}
    assert mesh.comm.allreduce(np.sum(inlet < mesh.topology.index_map(1).size_local)) == size


@on_both_comms
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("form", FORMATS)
def test_a_shuffled_gmsh_file(tmp_path, comm, form, order):
    listing = shuffled_square(order=order)
    (tmp_path / "m.msh").write_bytes(msh_bytes(listing, form))
    data = read_mesh(tmp_path / "m.msh", comm)
    assert data.mesh.geometry.dim == 2
    assert (data.cell_names, data.facet_names) == ({"west": 1, "east": 2}, {"inlet": 7})
    assert_tags(data, 4)
    for element in [("Lagrange", 1), ("Lagrange", order), ("DG", 1)]:
        assert_reads_field(tmp_path, data.mesh, element, listing.points)
    assert_reads_field(tmp_path, data.mesh, ("DG", 0), listing.centroids)


@pytest.mark.grid
def test_copies_of_a_split_mesh(tmp_path):
    listing = shuffled_square(6)
    (tmp_path / "m.msh").write_bytes(msh_bytes(listing))
    mesh = read_mesh(tmp_path / "m.msh", split_ranks(2 - WORLD.size % 2)).mesh
    for points, degree in [(listing.points, 1), (listing.centroids, 0)]:
        np.savetxt(tmp_path / "k.csv", field(points), delimiter=",")
        kappa, samples = read_coefficient(tmp_path / "k.csv", mesh)
        assert kappa.ufl_element().degree == degree
        expected = field(kappa.function_space.tabulate_dof_coordinates())
        np.testing.assert_allclose(samples[:], expected)


@on_both_comms
def test_a_shuffled_xdmf_file_with_inline_data_as_meshio_writes_it(tmp_path, comm):
    listing = shuffled_square()
    groups, cells = zip(*[(group, nodes) for kind, group, nodes in listing.elements if kind == 2])

    def item(values, kind):
        values = np.array(values)
        shape, numbers = (" ".join(map(str, part)) for part in (values.shape, values.flat))
        return f'<DataItem DataType="{kind}" Dimensions="{shape}" Format="XML">{numbers}</DataItem>'

    (tmp_path / "m.xdmf").write_text(
        '<Xdmf Version="3.0"><Domain><Grid Name="Grid">'
        '<Information><![CDATA[<main><map key="east" dim="2">2</map></main>]]></Information>'
        f'<Geometry GeometryType="XYZ">{item(listing.points, "Float")}</Geometry>'
        f'<Topology TopologyType="Triangle" NumberOfElements="32">{item(cells, "Int")}</Topology>'
        f'<Attribute Name="gmsh:geometrical" Center="Cell">{item([9] * 32, "Int")}</Attribute>'
        f'<Attribute Name="gmsh:physical" Center="Cell">{item(groups, "Int")}</Attribute>'
        "</Grid></Domain></Xdmf>"
    )
    data = read_mesh(tmp_path / "m.xdmf", comm)
    assert_reads_field(tmp_path, data.mesh, ("Lagrange", 1), listing.points)
    assert_reads_field(tmp_path, data.mesh, ("DG", 0), listing.centroids)
    midpoints = dmesh.compute_midpoints(data.mesh, 2, data.cell_tags.indices)
    assert len(midpoints) >= data.mesh.topology.index_map(2).size_local
    np.testing.assert_array_equal(data.cell_tags.values, 1 + (midpoints[:, 0] > 0.5))
    assert data.cell_names == {"east": 2}


@on_both_comms
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("encoding", [io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII])
def test_an_xdmf_file_with_tags_as_dolfinx_writes_it(tmp_path, comm, encoding, order):
    (tmp_path / "m.msh").write_bytes(msh_bytes(shuffled_square(order=order)))
    source = read_mesh(tmp_path / "m.msh")
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w", encoding=encoding) as file:
        file.write_mesh(source.mesh)
        file.write_meshtags(source.facet_tags, source.mesh.geometry)
        file.write_meshtags(source.cell_tags, source.mesh.geometry)
    data = read_mesh(tmp_path / "m.xdmf", comm)
    assert_tags(data, 4)
    assert_reads_field(tmp_path, data.mesh, ("Lagrange", order), source.mesh.geometry.x)
    centroids = dmesh.compute_midpoints(source.mesh, 2, np.arange(32, dtype=np.int32))
    assert_reads_field(tmp_path, data.mesh, ("DG", 0), centroids)


@on_both_comms
@pytest.mark.parametrize(
    ("create", "fastest_last"),
    [
        (lambda comm: dmesh.create_unit_interval(comm, 9), "x"),
        (lambda comm: dmesh.create_unit_square(comm, 5, 3), "yx"),
        (lambda comm: dmesh.create_unit_square(comm, 5, 3, dmesh.CellType.quadrilateral), "xy"),
        (lambda comm: dmesh.create_unit_cube(comm, 2, 3, 4, dmesh.CellType.hexahedron), "zyx"),
    ],
)
def test_built_in_meshes_keep_their_input_order(tmp_path, comm, create, fastest_last, caplog):
    whole, mesh = create(MPI.COMM_SELF), create(comm)
    dim = mesh.topology.dim
    cells = np.arange(whole.topology.index_map(dim).size_local, dtype=np.int32)
    centroids = dmesh.compute_midpoints(whole, dim, cells)
    nodes = whole.geometry.x
    lattice = nodes[np.lexsort([nodes[:, "xyz".index(a)].round(9) for a in fastest_last[::-1]])]
    assert_reads_field(tmp_path, mesh, ("Lagrange", 1), lattice)
    listed = centroids[np.argsort(whole.topology.original_cell_index)]
    assert_reads_field(tmp_path, mesh, ("DG", 0), listed)
    assert not caplog.records


@on_both_comms
@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 2)])
def test_a_cartesian_grid_has_x_fastest(tmp_path, comm, element):
    mesh = dmesh.create_rectangle(comm, [(1, 0), (1.3, 0.2)], (6, 4))
    space = fem.functionspace(mesh, element)
    (tmp_path / "k.grdecl").write_text("PERMX\n6*9 0 1 2\n10 11 12 /")
    x, y, _ = space.tabulate_dof_coordinates().T
    column = np.digitize(x + 1e-9, [1.1, 1.2])
    arguments = (tmp_path / "k.grdecl", fem.Function(space))
    samples = read_samples(*arguments, grid=(3, 2, 2), layer=1)
    np.testing.assert_array_equal(samples[0], column + 10 * (y > 0.1 - 1e-9))
    from_top = read_samples(*arguments, grid=(3, 1, 4), extent=[(1, 1.3), (0.4, 0)])
    np.testing.assert_array_equal(from_top[0], column + 10 * (y < 0.1 + 1e-9))
    with pytest.raises(ProblemError, match="outside the grid's extent"):
        read_samples(*arguments, grid=(3, 4), extent=[(1, 1.28), (0, 0.2)])


@pytest.mark.parametrize("name", ["absent.msh", "absent.xdmf", "bad.msh", "bad.xdmf"])
def test_all_ranks_fail_together_on_a_mesh(tmp_path, name):
    for bad in ("bad.msh", "bad.xdmf"):
        (tmp_path / bad).write_text("<Xdmf")
    with pytest.raises(ProblemError, match=name):
        read_mesh(tmp_path / name, WORLD)


def test_all_ranks_fail_together_on_samples_that_one_cannot_see(tmp_path):
    if WORLD.rank < WORLD.size - 1:
        np.save(tmp_path / "k.npy", np.ones((2, 25)))
    with pytest.raises(ProblemError, match="No such file"):
        read_coefficient(tmp_path / "k.npy", dmesh.create_unit_square(WORLD, 4, 4))
