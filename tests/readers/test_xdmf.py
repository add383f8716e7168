"""The reader of XDMF meshes, on files as meshio, legacy FEniCS and DOLFINx write them."""

import contextlib
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st

from fenics_robust_ocp.errors import ProblemError
from fenics_robust_ocp.readers.meshes import hdf5
from fenics_robust_ocp.readers.meshes.msh import read_msh
from fenics_robust_ocp.readers.meshes.reader import read_mesh
from fenics_robust_ocp.readers.meshes.xdmf import read_xdmf
from mesh_files import assert_is_unit_box, mesh_unit_box, save

LEGACY = Path(__file__).parent / "data" / "legacy_fenics"
CONVERT = """
import glob, meshio
for name in glob.glob("*.msh"):
    for form in ("XML", "HDF", "Binary"):
        packing = "gzip" if name.endswith("2False1.msh") else None  # slow to undo in a wheel
        mesh = meshio.read(name, "gmsh")
        meshio.write(f"{name}.{form}.xdmf", mesh, data_format=form, compression=packing)
"""


def run_apart(script, folder):
    """Where DOLFINx comes as a wheel, h5py cannot share its process."""
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)


def test_every_cell_type_as_meshio_converts_it(gmsh, tmp_path):
    written, dims = tmp_path / "written", {}
    written.mkdir()
    for dim, recombine in [(1, False), (2, False), (2, True), (3, False), (3, True)]:
        for order in (1, 2):
            gmsh.clear()
            mesh_unit_box(gmsh, dim, order, recombine)
            gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 9)
            if dim > 1:
                gmsh.model.addPhysicalGroup(0, [1], 5)
            name = f"{dim}{recombine}{order}.msh"
            dims[save(gmsh, written / name, "2.2 ASCII").name] = dim
    run_apart(CONVERT.replace('"*.msh"', repr(str(written / "*.msh"))), tmp_path)
    folder = written.rename(tmp_path / "moved")
    for name, dim in dims.items():
        expected = read_msh(folder / name)
        for form in ("XML", "HDF", "Binary"):
            found = read_xdmf(folder / f"{name}.{form}.xdmf")
            np.testing.assert_array_equal(found.points, expected.points)
            np.testing.assert_array_equal(found.cells, expected.cells)
            np.testing.assert_array_equal(found.cell_tags, expected.cell_tags)
        assert_is_unit_box(read_mesh(folder / f"{name}.XML.xdmf"), dim, named=False)


def item(numbers, shape=None, kind=' DataType="Int"'):
    return f'<DataItem{kind} Dimensions="{shape or len(numbers.split())}">{numbers}</DataItem>'


SQUARE = f'<Geometry GeometryType="XY">{item("0 0 1 0 1 1 0 1", "4 2", "")}</Geometry>'
MIXED = "1 1 0  2 2 0 3  4 0 1 2  2 2 0 1  4 0 2 3"


def grid(topology=MIXED, tags="5 7 1 0 2", kind="Mixed", geometry=SQUARE):
    return (
        f'<Grid>{geometry}<Topology TopologyType="{kind}">{item(topology)}</Topology>'
        f'<Attribute Name="gmsh:physical" Center="Cell">{item(tags)}</Attribute></Grid>'
    )


def written(folder, *grids):
    (folder / "m.xdmf").write_text(f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>")
    return folder / "m.xdmf"


def tags_by_midpoint(data, tags):
    """Those of all ranks."""
    midpoints = dmesh.compute_midpoints(data.mesh, tags.dim, tags.indices)[:, :2].round(2)
    own = dict(zip(map(tuple, midpoints.tolist()), tags.values.tolist()))
    return {point: tag for part in data.mesh.comm.allgather(own) for point, tag in part.items()}


@pytest.mark.parametrize("topology", [MIXED, MIXED[2:]], ids=["counted vertex", "bare vertex"])
def test_a_mixed_topology_in_any_order(tmp_path, topology):
    data = read_mesh(written(tmp_path, grid(topology)))
    assert tags_by_midpoint(data, data.cell_tags) == {(0.67, 0.33): 1, (0.33, 0.67): 2}
    assert tags_by_midpoint(data, data.facet_tags) == {(0, 0.5): 7}


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["mesh_functions", "value_collections"])
def test_tags_of_legacy_fenics(name):
    """The first file is ASCII, and its facets off x = 0 hold the mark for no value."""
    data = read_mesh(LEGACY / f"{name}.xdmf", MPI.COMM_WORLD)
    cells = tags_by_midpoint(data, data.cell_tags)
    assert len(cells) == 16
    assert cells == {(x, y): 1 + (x > 0.5) for x, y in cells}
    assert tags_by_midpoint(data, data.facet_tags) == {(0, 0.25): 7, (0, 0.75): 7}


def test_functions_of_legacy_fenics_are_not_tags(caplog):
    """Two time series, one of them of whole numbers on the cells."""
    data = read_mesh(LEGACY / "time_series.xdmf")
    assert data.mesh.topology.index_map(2).size_global == 16
    assert (data.cell_tags, data.facet_tags, caplog.text) == (None, None, "")


def test_curved_cells_of_legacy_fenics():
    """A hexagon in the unit circle, whose outer edges bend to it and have the tag 7."""
    arrays = read_xdmf(LEGACY / "curved.xdmf")
    radii = np.linalg.norm(arrays.points, axis=1)
    np.testing.assert_allclose(radii[arrays.cells], [[0, 1, 1, 1, 0.5, 0.5]] * 6, atol=1e-14)
    np.testing.assert_allclose(radii[arrays.facet_tags[0]], np.ones((6, 2)))


def test_tags_go_to_the_mesh_that_they_refer_to(tmp_path, caplog):
    other = grid("0 1 2", "3", "Triangle", SQUARE.replace("1 1", "2 2"))
    reference = '<Geometry Reference="XML">/Xdmf/Domain/Grid[{}]/Geometry</Geometry>'
    sides = [grid("0 3", "8", "Polyline", reference.format(2))]
    sides += [grid("0 1", "9", "Polyline", reference.format(1))]
    data = read_mesh(written(tmp_path, grid("0 1 2 0 2 3", "1 2", "Triangle"), other, *sides))
    assert tags_by_midpoint(data, data.facet_tags) == {(0.5, 0): 9}
    assert "Only the file's first mesh" in caplog.text


def test_tags_that_refer_to_no_mesh_go_to_the_first(tmp_path):
    reference = """<Geometry Reference="XML">/Xdmf/Domain/Grid[@Name='gone']/Geometry</Geometry>"""
    side = grid("0 1", "9", "Polyline", reference)
    data = read_mesh(written(tmp_path, grid("0 1 2 0 2 3", "1 2", "Triangle"), side))
    assert tags_by_midpoint(data, data.facet_tags) == {(0.5, 0): 9}


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        (grid("4 0 1 2 5 0 1 2 3", "1 1"), "mixes 3-node triangle and 4-node quadrilateral"),
        (grid("8 0 1 2 3 0 1", "1"), "type 8"),
        (grid("4 0 1 2 4 0 2", "1 1"), "cut short"),
        (grid("4 0 1 2 2 3 0 1 2", "1 1"), "line of many nodes"),
        (grid("4 0 1 4", "1"), "not listed"),
        (grid("4 0 1 2.5", "1"), "plain list of nodes"),
        (grid(tags="1 2"), "each of 5 elements"),
        (grid(kind="Wedge"), "topology is 'Wedge'"),
        (f'<Grid CollectionType="Spatial">{grid()}{grid()}</Grid>', "several pieces"),
        (grid().replace('"4 2"', '"1000000000000 2"'), "the limit is 1,000,000,000"),
        (grid().replace('"4 2"', '"400000000 2"'), "has 8 numbers"),
        (grid().replace('"Mixed"', '"Mixed" NumberOfElements="99999999999"'), "has 5 elements"),
        (grid().replace("<Geometry", '<Geometry Reference="//Geometry"'), "cannot be read"),
    ],
    ids=lambda text: text[:40] if "<" not in text else "",
)
def test_faulty_grids(tmp_path, grids, message):
    with pytest.raises(ProblemError, match=message):
        read_mesh(written(tmp_path, grids))


def test_any_damage_gives_a_mesh_or_a_message(tmp_path):
    content = grid()

    @given(st.integers(0, len(content)), st.integers(0, 8), st.text('-.0249e <"/', max_size=9))
    def check(start, length, patch):
        with contextlib.suppress(ProblemError):
            read_xdmf(written(tmp_path, content[:start] + patch + content[start + length :]))

    check()


def test_raw_numbers_in_another_byte_order(tmp_path):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], ">f4")
    (tmp_path / "x.bin").write_bytes(b"head" + points.tobytes())
    raw = item("x.bin", "4 2", ' Format="Binary" Endian="Big" Seek="4"')
    path = written(tmp_path, grid(geometry=f'<Geometry Type="XY">{raw}</Geometry>'))
    np.testing.assert_array_equal(read_xdmf(path).points, points)
    path.write_text(path.read_text().replace(' Seek="4"', ""))
    with pytest.raises(ProblemError, match="does not hold 8 numbers"):
        read_xdmf(path)


def write_with_dolfinx(path, cells):
    with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(dmesh.create_unit_square(MPI.COMM_SELF, cells, cells))
    return path


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("m.h5", "gone.h5", "gone.h5, which is missing"),
        ("m.h5", "m.xdmf", "cannot be read as XDMF"),
        ("/Mesh/mesh/geometry", "/nowhere", "cannot open /nowhere"),
        ("Topology", "Other", "no Grid"),
        ('Dimensions="8 3"', 'Dimensions="7"', "24 numbers where 7"),
        ('Dimensions="9 2"', 'Dimensions="400000000 2"', "18 numbers where 800,000,000"),
    ],
)
def test_faulty_hdf5_data(tmp_path, old, new, message, capfd):
    path = write_with_dolfinx(tmp_path / "m.xdmf", 2)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ProblemError, match=message):
        read_mesh(path)
    assert not capfd.readouterr().err


def test_a_renamed_file_still_reads_its_own_hdf5_file(tmp_path):
    write_with_dolfinx(tmp_path / "coarse.xdmf", 2)
    shutil.move(write_with_dolfinx(tmp_path / "fine.xdmf", 3), tmp_path / "coarse.xdmf")
    assert read_mesh(tmp_path / "coarse.xdmf").mesh.topology.index_map(2).size_global == 18


def test_datasets_that_need_h5py_or_were_never_written(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)  # it changes how a pipe is written
    script = """if True:
        import h5py
        with h5py.File("m.h5", "w") as file:
            file.create_dataset("packed", data=[3] * 999 + [4], compression="lzf")
            file.create_dataset("hollow", (10**9,), "f8", chunks=True)"""
    run_apart(script, tmp_path)
    values, integers = hdf5.read_dataset(tmp_path / "m.h5", "packed", 1000)
    assert (values.tolist(), integers) == ([3] * 999 + [4], True)
    with pytest.raises(ValueError, match="never written"):
        hdf5.read_dataset(tmp_path / "m.h5", "hollow", 10**9)
