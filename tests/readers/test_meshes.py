"""The reader of Gmsh's meshes, on files that Gmsh itself writes and on faulty ones."""

import contextlib
import os
import re
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from dolfinx import fem, io
from hypothesis import given, settings
from hypothesis import strategies as st

from fenics_robust_ocp.errors import ProblemError
from fenics_robust_ocp.readers.meshes.msh import read_msh
from fenics_robust_ocp.readers.meshes.reader import read_mesh
from fenics_robust_ocp.readers.samples.reader import read_coefficient, read_samples
from mesh_files import FORMATS, assert_is_unit_box, mesh_unit_box, msh_bytes, save, shuffled_square


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("dim", "recombine"), [(1, False), (2, False), (2, True), (3, False), (3, True)]
)
def test_every_cell_type_in_every_format(gmsh, tmp_path, dim, recombine, order):
    mesh_unit_box(gmsh, dim, order, recombine)
    if (dim, recombine, order) == (3, True, 3):
        with pytest.raises(ProblemError, match="2 for hexahedra"):
            read_mesh(save(gmsh, tmp_path / "m.msh", FORMATS[0]))
        return
    for form in FORMATS:
        data = read_mesh(save(gmsh, tmp_path / "m.msh", form))
        assert_is_unit_box(data, dim)
    np.save(tmp_path / "x.npy", gmsh.model.mesh.getNodes()[1].reshape(1, -1, 3))
    space = fem.functionspace(data.mesh, ("Lagrange", 2 if order == 2 else 1, (3,)))
    samples = read_samples(tmp_path / "x.npy", fem.Function(space))
    np.testing.assert_allclose(samples[0], space.tabulate_dof_coordinates().ravel(), atol=1e-8)


@pytest.mark.parametrize("form", FORMATS)
def test_parametric_nodes_change_nothing(gmsh, tmp_path, form):
    mesh_unit_box(gmsh, 3, order=2)
    plain = read_msh(save(gmsh, tmp_path / "plain.msh", form))
    gmsh.option.setNumber("Mesh.SaveParametric", 1)
    path = save(gmsh, tmp_path / "m.msh", form)
    assert path.stat().st_size > (tmp_path / "plain.msh").stat().st_size
    np.testing.assert_array_equal(read_msh(path).points, plain.points)
    assert_is_unit_box(read_mesh(path), 3)


@pytest.mark.parametrize("form", FORMATS[2:])
def test_partitioned_and_parametric_files(gmsh, tmp_path, form):
    mesh_unit_box(gmsh, 2)
    gmsh.option.setNumber("Mesh.SaveParametric", 1)
    gmsh.model.mesh.partition(2)
    assert_is_unit_box(read_mesh(save(gmsh, tmp_path / "m.msh", form)), 2)


@pytest.mark.parametrize("form", FORMATS)
def test_a_cell_in_two_groups_counts_once(gmsh, tmp_path, form, caplog):
    mesh_unit_box(gmsh, 2)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)], 9)
    assert len(read_msh(save(gmsh, tmp_path / "m.msh", form)).cells) == 8
    assert "only part of their group: [9]" in caplog.text


@pytest.mark.parametrize("form", FORMATS)
def test_no_physical_groups(gmsh, tmp_path, form):
    mesh_unit_box(gmsh, 2)
    gmsh.model.removePhysicalGroups()
    data = read_mesh(save(gmsh, tmp_path / "m.msh", form))
    assert data.mesh.topology.index_map(2).size_global == 8
    assert (data.cell_tags, data.facet_tags) == (None, None)


def test_a_file_with_only_its_boundary_gets_a_warning(gmsh, tmp_path, caplog):
    mesh_unit_box(gmsh, 2)
    gmsh.model.removePhysicalGroups([(2, 1)])
    read_mesh(save(gmsh, tmp_path / "m.msh", "4.1 ASCII"))
    assert "put the whole domain in one" in caplog.text


def test_a_mesh_in_the_order_of_dolfinx_s_reader_gets_a_warning(gmsh, tmp_path, caplog):
    mesh_unit_box(gmsh, 2)
    gmsh.model.removePhysicalGroups([(1, 3)])
    np.save(tmp_path / "k.npy", np.ones((2, 8)))
    read_coefficient(tmp_path / "k.npy", io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0).mesh)
    assert "read it with `read_mesh`" in caplog.text


@pytest.mark.parametrize("form", FORMATS)
def test_gmsh_agrees_on_our_test_files_and_is_left_alone(gmsh, tmp_path, form, capfd):
    listing = shuffled_square()
    (tmp_path / "m.msh").write_bytes(msh_bytes(listing, form))
    gmsh.open(str(tmp_path / "m.msh"))
    models = gmsh.model.list()
    arrays = read_msh(tmp_path / "m.msh")
    centroids = gmsh.model.mesh.getBarycenters(2, -1, False, True).reshape(-1, 3)
    ours = arrays.points[arrays.cells].mean(axis=1)
    # The same cells, but gmsh does not keep their order.
    assert sorted(ours.round(9).tolist()) == sorted(centroids.round(9).tolist())
    assert gmsh.model.list() == models
    assert capfd.readouterr().out == ""


def test_a_script_is_never_run(tmp_path):
    (tmp_path / "m.msh").write_text(f'Printf("ran") > "{tmp_path / "ran"}";')
    with pytest.raises(ProblemError, match="not a mesh"):
        read_mesh(tmp_path / "m.msh")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("form", ["2.2 ASCII", "4.1 ASCII"])
def test_a_file_saved_on_windows(tmp_path, form):
    content = msh_bytes(shuffled_square(), form).replace(b"\n", b"\r\n")
    (tmp_path / "m.msh").write_bytes(b"\xef\xbb\xbf" + content.replace(b"inlet", b"entr\xe9e sud"))
    assert read_mesh(tmp_path / "m.msh").facet_names == {"entrée sud": 7}


@pytest.mark.parametrize(
    ("element", "message"),
    [
        ((3, 1, [1, 2, 3, 4]), "mixes 3-node triangle and 4-node quadrilateral"),
        ((6, 1, [1, 2, 3, 4, 5, 6]), "type 6"),
        ((2, 1, [1, 2, 2]), "same node twice"),
    ],
)
def test_cells_that_dolfinx_cannot_use(tmp_path, element, message):
    listing = shuffled_square()
    listing.elements.append(element)
    (tmp_path / "m.msh").write_bytes(msh_bytes(listing))
    with pytest.raises(ProblemError, match=message):
        read_mesh(tmp_path / "m.msh")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"2.2 0", b"4.0 0", "Convert it"),
        (b"$Nodes\n28", b"$Nodes\n99999999999999", "fewer numbers"),
        (b"$Elements\n36", b"$Elements\n35", "more numbers"),
        (b"$EndElements", b"", "cut short"),
        (b"\n5 ", b"\n4 ", "not listed"),
        (b"\n5 ", b"\n8 ", "same tag"),
    ],
)
def test_damaged_gmsh_files(tmp_path, old, new, message):
    content = msh_bytes(shuffled_square(), "2.2 ASCII")
    (tmp_path / "m.msh").write_bytes(content.replace(old, new, 1))
    with pytest.raises(ProblemError, match=message):
        read_mesh(tmp_path / "m.msh")


@pytest.mark.parametrize("form", FORMATS)
def test_any_damage_gives_a_mesh_or_a_message(tmp_path, form):
    content = msh_bytes(shuffled_square(2), form)
    patches = st.binary(max_size=8) | st.text("-.09e \n", max_size=20).map(str.encode)

    @settings(max_examples=3 * settings.default.max_examples)
    @given(st.integers(0, len(content)), st.integers(0, 8), patches)
    def check(start, length, patch):
        (tmp_path / "m.msh").write_bytes(content[:start] + patch + content[start + length :])
        with contextlib.suppress(ProblemError):
            read_msh(tmp_path / "m.msh")

    check()


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("section", [b"$Nodes\n", b"$Elements\n"])
def test_an_absurd_count_is_refused(tmp_path, form, section):
    before, after = msh_bytes(shuffled_square(), form).split(section)
    if form == "4.1 binary":
        after = after[:8] + (10**15).to_bytes(8, "little") + after[16:]
    else:
        after = re.sub(rb"\d+" if form < "4" else rb"(?<= )\d+", b"%d" % 10**15, after, count=1)
    (tmp_path / "m.msh").write_bytes(before + section + after)
    with pytest.raises(ProblemError, match="fewer numbers"):
        read_mesh(tmp_path / "m.msh")


@pytest.mark.parametrize(("line_end", "encoding"), [("\r", "ascii"), ("\r\n", "utf-16")])
def test_a_file_saved_by_an_editor(tmp_path, line_end, encoding):
    listing = shuffled_square()
    text = msh_bytes(listing).decode().replace("\n", line_end)
    (tmp_path / "m.msh").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_msh(tmp_path / "m.msh").points, listing.points)


def test_a_file_that_would_fill_the_memory_is_not_read(tmp_path, monkeypatch):
    (tmp_path / "m.msh").write_bytes(msh_bytes(shuffled_square()) + b"\n" * 10**5)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2048))
    with pytest.raises(ProblemError, match="can spare 2 kB"):
        read_mesh(tmp_path / "m.msh")


def test_a_tag_that_dolfinx_cannot_hold_is_refused(tmp_path):
    listing = shuffled_square()
    listing.elements = [(kind, group + 2**32, nodes) for kind, group, nodes in listing.elements]
    (tmp_path / "m.msh").write_bytes(msh_bytes(listing, "2.2 ASCII"))
    with pytest.raises(ProblemError, match="tag beyond"):
        read_mesh(tmp_path / "m.msh")


@pytest.mark.parametrize("name", ["m.msh", "m.xdmf"])
def test_a_file_past_the_limit_is_not_read(tmp_path, name):
    (tmp_path / name).touch()
    os.truncate(tmp_path / name, 2**40)
    with pytest.raises(ProblemError, match="the limit is 8 GB"):
        read_mesh(tmp_path / name)
