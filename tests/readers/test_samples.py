"""Finding, sizing and lazily reading files of samples and weights."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

from fenics_robust_ocp.errors import ProblemError
from fenics_robust_ocp.readers.samples.reader import read_coefficient, read_samples, read_weights

NODES, CELLS = 12, 6
VALUES = np.random.default_rng(0).uniform(1, 2, (11, CELLS))


@pytest.fixture(scope="module")
def mesh():
    return dmesh.create_unit_square(MPI.COMM_SELF, 3, 2, dmesh.CellType.quadrilateral)


@pytest.fixture(scope="module")
def kappa(mesh):
    return fem.Function(fem.functionspace(mesh, ("DG", 0)))


@pytest.fixture(scope="module")
def expected(mesh):
    return VALUES[:, mesh.topology.original_cell_index]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, values):
    if name.endswith(".npy"):
        np.save(name, values)
    elif name.endswith(".npz"):
        np.savez_compressed(name, k=values)
    elif name.endswith(".inc"):
        np.savetxt(name, values, header="PERMX", footer="/", comments="")
    else:
        np.savetxt(name, values, delimiter="," if name.endswith(".csv") else " ")


@pytest.mark.parametrize("name", ["k.npy", "k.npz", "k.csv", "k[1].txt"])
def test_one_file_with_a_row_per_sample(kappa, expected, name):
    write(name, np.asfortranarray(VALUES))
    samples = read_samples(name, kappa)
    assert (samples.shape, samples.weights) == ((11, CELLS), None)
    for index in [np.array([7, 0, 7, -1]), np.array([], int), 3, slice(2, 9, 3)]:
        np.testing.assert_array_equal(samples[index], expected[index], strict=True)
    with pytest.raises(IndexError):
        samples[np.array([11])]


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".csv", ".inc"])
def test_one_file_per_realisation_in_natural_order(tmp_path, kappa, expected, suffix):
    for i, row in enumerate(VALUES):
        write(f"k{i}{suffix}", row)
    for clutter in (".DS_Store", "README.md", "Thumbs.db"):
        (tmp_path / clutter).write_text("?")
    write("weights.txt", np.arange(1, 12))
    np.testing.assert_array_equal(read_samples(f"k*{suffix}", kappa), expected)
    in_folder = read_samples(tmp_path, kappa)
    np.testing.assert_array_equal(in_folder[np.array([10, 2, 10])], expected[[10, 2, 10]])
    np.testing.assert_array_equal(in_folder.weights, np.arange(1, 12))
    listed = read_samples([f"k9{suffix}", f"k1{suffix}"], kappa)
    np.testing.assert_array_equal(listed, expected[[9, 1]])


def test_npy_files_are_neither_loaded_nor_kept_open(kappa, monkeypatch):
    np.lib.format.open_memmap("k.npy", "w+", np.float32, (200_000, CELLS), fortran_order=True)
    descriptors = psutil.Process().num_fds()
    tracemalloc.start()
    samples = read_samples(["k.npy"] * 20, kappa)
    monkeypatch.chdir("/")
    rows = samples[np.array([5, 3_999_999])]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (rows.shape, rows.dtype) == ((2, CELLS), float)
    assert peak < 1e6
    assert psutil.Process().num_fds() <= descriptors


def test_arrays_and_weights_of_an_archive(kappa, expected):
    np.savez("one.npz", k=VALUES, weights=VALUES[:, 0])
    np.testing.assert_array_equal(read_samples("one.npz", kappa).weights, VALUES[:, 0])
    np.testing.assert_array_equal(read_weights("one.npz"), VALUES[:, 0])
    np.savez("two.npz", porosity=0 * VALUES, k=VALUES)
    np.testing.assert_array_equal(read_samples("two.npz", kappa, name="k"), expected)
    with pytest.raises(ProblemError, match="`name=`: porosity, k"):
        read_samples("two.npz", kappa)
    np.savez("short.npz", k=VALUES, weights=[1, 2])
    with pytest.raises(ProblemError, match="2 weights for 11 samples"):
        read_samples("short.npz", kappa)


@pytest.mark.parametrize(
    ("text", "message"),
    [("0.5\n0\n", "weight 2 of 2 is 0"), ("0.5 0.5\n0.5 0.5", "one row or column")],
)
def test_faulty_weights(tmp_path, text, message):
    (tmp_path / "w.txt").write_text(text)
    with pytest.raises(ProblemError, match=message):
        read_weights("w.txt")


@pytest.mark.parametrize("text", ["9 8 7\n6 5 4", "9,8,7\n6,5,4", "9 8 7 6\n5 4", "9,8,7,6,5,4"])
def test_a_grid_as_a_matrix_or_a_wrapped_list(tmp_path, kappa, text):
    (tmp_path / "k.txt").write_text(text)
    x, y, _ = kappa.function_space.tabulate_dof_coordinates().T
    samples = read_samples("k.txt", kappa, grid=(3, 2))
    np.testing.assert_array_equal(samples, [9 - np.floor(3 * x) - 3 * np.floor(2 * y)])


@pytest.mark.parametrize(
    ("name", "shape", "options", "message"),
    [
        ("k.csv", (2, 5), {}, r"k.csv, from line 1: found 2 rows of 5 .* 6 \(one per cell\)"),
        ("k.txt", (2, 3), {}, "found 2 rows of 3"),
        ("k.npy", (2, NODES), {}, "one per node.*Lagrange"),
        ("k.npy", (CELLS, 4), {}, "transpose"),
        ("k.npy", (2, CELLS + 1), {}, "first column"),
        ("k.npy", (0, CELLS), {}, "found 0 rows"),
        ("k.inc", (5,), {}, "found 5 values"),
        ("k.npy", (4, 3, 2), {"grid": (3, 2)}, r"shaped \(2, 3\)"),
        ("k.txt", (3, 2), {"grid": (3, 2)}, "x runs fastest"),
        ("k.npy", (12,), {"grid": (3, 2, 2)}, "layer="),
        ("k.npy", (12,), {"grid": (3, 2, 2), "layer": 2}, "no layer 2"),
        ("k.npy", (6,), {"grid": (3, 2.0)}, "counts of cells"),
        ("k.npy", (6,), {"grid": (3, 2), "extent": (0, 1, 0, 1)}, "2 pairs"),
        ("k.npy", (6,), {"layer": 0}, "Pass `grid=`"),
        ("k.npy", (6,), {"per": "node"}, "do not determine"),
        ("k.npy", (6,), {"name": "k"}, "no named arrays"),
    ],
)
def test_a_misfit_is_explained(kappa, name, shape, options, message):
    write(name, np.full(shape, 1.5))
    with pytest.raises(ProblemError, match=message):
        read_samples(name, kappa, **options)


def test_as_many_nodes_as_cells_is_ambiguous_unless_the_space_decides():
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, 3, 2)
    write("k.npy", np.ones((2, 12)))
    with pytest.raises(ProblemError, match='per="node"'):
        read_coefficient("k.npy", mesh)
    for per, degree in [("node", 1), ("cell", 0)]:
        kappa, _ = read_coefficient("k.npy", mesh, per=per)
        assert kappa.ufl_element().degree == degree
        assert read_samples("k.npy", kappa).shape == (2, 12)


def test_files_may_not_mix_nodes_and_cells(mesh):
    write("k1.npy", np.ones(CELLS))
    write("k2.npy", np.ones(NODES))
    with pytest.raises(ProblemError, match=r"k2\.npy: found 12 values"):
        read_coefficient("k*.npy", mesh)


@pytest.mark.parametrize("element", [("Lagrange", 2), ("RTCF", 1)])
def test_spaces_that_nodal_values_cannot_fill(mesh, element):
    write("k.npy", np.ones((2, NODES)))
    with pytest.raises(ProblemError, match="Lagrange"):
        read_samples("k.npy", fem.Function(fem.functionspace(mesh, element)))


@pytest.mark.mpi
def test_a_view_of_a_function_is_refused():
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 3, 2, dmesh.CellType.quadrilateral)
    part = fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))), name="w").sub(0)
    write("k.npy", VALUES)
    with pytest.raises(ProblemError, match=f"{part.name!r} is a view.*collapse"):
        read_samples("k.npy", part)
    samples = read_samples("k.npy", part.collapse())
    places = np.empty(samples.shape[1], int)
    places[part.collapse().function_space.dofmap.list[:, 0]] = mesh.topology.original_cell_index
    np.testing.assert_array_equal(samples, VALUES[:, places])


def test_a_part_of_a_mesh_has_no_order(mesh):
    part = dmesh.create_submesh(mesh, 2, np.array([1, 4], np.int32))[0]
    write("k.npy", np.ones((3, 2)))
    with pytest.raises(ProblemError, match="cut from another"):
        read_coefficient("k.npy", part)


def test_a_value_that_is_not_finite_is_located(kappa):
    write("k.npy", np.where(VALUES[4, 2] == VALUES, np.nan, VALUES))
    with pytest.raises(ProblemError, match=r"k\.npy: value 2 of sample 4"):
        read_samples("k.npy", kappa)[np.array([0, 4])]


def test_files_that_hold_no_usable_numbers(tmp_path, kappa):
    np.save("objects.npy", np.array([{}] * CELLS))
    np.savez("objects.npz", np.array([{}] * CELLS))
    np.save("complex.npy", 1j * VALUES)
    with open("huge.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**15, CELLS)}
        np.lib.format.write_array_header_1_0(file, header)
    (tmp_path / "cut.npz").write_bytes((tmp_path / "objects.npz").read_bytes()[:50])
    (tmp_path / "binary.dat").write_bytes(np.ones(CELLS).tobytes())
    (tmp_path / "empty.csv").touch()
    for path in [*tmp_path.iterdir(), tmp_path / "absent.csv"]:
        with pytest.raises(ProblemError, match=path.name):
            read_samples(path, kappa)
    for paths, message in [(".", "several kinds"), ("*.inc", "no sample files"), ([], "empty")]:
        with pytest.raises(ProblemError, match=message):
            read_samples(paths, kappa)
