"""GSLIB files and ASCII grids, grids over meshes in any plane, and the limits of size."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from fenics_robust_ocp import ProblemError, read_samples, read_weights
from fenics_robust_ocp.readers import limits

WORLD = MPI.COMM_WORLD
ESRI = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 50\ncellsize 10\n"
ROWS = "4.5 5.5 6.5\n1.5 2.5 3.5\n"
K = [1.5, 2.5, 3.5, 4.5, 5.5, 6.5]


def lines(*columns):
    return "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns))


@pytest.fixture(scope="module")
def kappa():
    mesh = dmesh.create_rectangle(WORLD, [(100, 50), (130, 70)], (6, 4))
    return fem.Function(fem.functionspace(mesh, ("DG", 0)))


@pytest.fixture
def read(kappa, tmp_path):
    def read(content, **options):
        (tmp_path / "k.dat").write_text(content)
        return read_samples(tmp_path / "k.dat", kappa, **{"grid": (3, 2)} | options)[:]

    return read


@pytest.fixture
def field(kappa):
    """K at the dofs: it rises by 1 with each cell to the east, and by 3 to the north."""
    x, y, _ = kappa.function_space.tabulate_dof_coordinates().T
    return 1.5 + (x - 100) // 10 + 3 * ((y - 50) // 10)


@pytest.mark.parametrize(
    "content",
    [
        ESRI + ROWS,
        ESRI.upper() + "NODATA_value  nan\n4.5 5.5\n6.5 1.5 2.5\n3.5",
        ESRI + ROWS.replace(".", ","),
        ESRI + ROWS.replace(" ", ","),
        "NRows\t2\nNCols\t3\nxllcenter 105\nyllcenter 55\ndx 10\ndy 10.0\n" + ROWS,
        "north: 70\nsouth: 50\neast: 130\nwest: 100\nrows: 2\ncols: 3\n" + ROWS,
    ],
)
def test_an_ascii_grid_lists_rows_from_the_north(read, field, caplog, content):
    for extent in (None, [(100, 130), (50, 70)], [(100, 130), (70, 50)]):
        np.testing.assert_array_equal(read(content, extent=extent), [field])
    assert not caplog.records


@pytest.mark.mpi
def test_missing_values_matter_only_under_the_mesh(read, field):
    content = ESRI.replace("ncols 3", "ncols 4") + "NODATA_value -1\n4.5 5.5 6.5 -1\n1.5 2.5 3.5 9"
    with pytest.raises(ProblemError, match=r"extent=\[\[100.0, 140.0\], \[50.0, 70.0\]\]"):
        read(content, grid=(4, 2))
    np.testing.assert_array_equal(
        read(content, grid=(4, 2), extent=[(100, 140), (50, 70)]), [field]
    )
    with pytest.raises(ProblemError, match=r"value 7 of sample 0.*NODATA"):
        read(content, grid=(4, 2), extent=[(100, 130), (50, 70)])


def test_a_grid_without_coordinates_is_stretched_with_a_warning(read, field, caplog):
    content = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n" + ROWS
    np.testing.assert_array_equal(read(content), [field])
    assert "It is stretched" in caplog.text


TWICE = [2 * k for k in K]


@pytest.mark.parametrize(
    ("content", "name", "factors"),
    [
        ("3 2 1\n1\nperm\n" + lines(K), None, [1]),
        ("Saved by Excel,\n2,\na,\nb,\n" + lines(K, TWICE).replace(" ", ","), "b", [2]),
        ("\n1\nperm in mD\n" + lines(K), None, [1]),
        ("Run\n 1 3 2 1 105. 55. .5 10. 10. 1. 2\nvalue\n" + lines(K + TWICE), None, [1, 2]),
        ("grid (3x2x1)\n2\nk__real0\nk__real1\n" + lines(K, TWICE), None, [1, 2]),
        ("Wells\n2\nporo\nPerm\n" + lines([-999] * 6, TWICE), "perm", [2]),
        ("Wells\n3\nk1\nporo\nk2\n" + lines(TWICE, [0.2] * 6, K), "k*", [2, 1]),
        ("Points\n3\nX\nY\nk\n" + lines([0, 1, 2] * 2, [0, 0, 0, 5, 5, 5], K), None, [1]),
    ],
)
def test_gslib_and_sgems(read, field, caplog, content, name, factors):
    np.testing.assert_array_equal(read(content, name=name), np.outer(factors, field))
    assert not caplog.records


def test_stacked_values_are_layers_or_realisations_as_the_grid_says(read, field, caplog):
    content = "Run\n1\nvalue\n" + lines(K + TWICE)
    np.testing.assert_array_equal(read(content, grid=(3, 2, 2), layer=1), [2 * field])
    assert not caplog.records
    np.testing.assert_array_equal(read(content), [field, 2 * field])
    assert "2 realisations" in caplog.text


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (ESRI + ROWS, {"grid": (2, 3)}, r"grid=\(3, 2\)"),
        (ESRI + ROWS, {"grid": None}, r"grid=\(3, 2\)"),
        (ESRI + ROWS, {"footer": 1}, "not a table"),
        (ESRI + ROWS[:-4], {}, "5 values follow"),
        (ESRI + ROWS.replace("2.5", "-9999"), {}, "value 1 of sample 0"),
        (ESRI + ROWS.replace("2.5", "2.5m"), {}, "line 7: '2.5m'"),
        (ESRI.replace("nrows 2\n", "") + ROWS, {}, "no number for nrows"),
        ("3 2 2\n1\nk\n" + lines(K + K), {}, r"grid=\(3, 2, 2\)"),
        ("Run\n1\nk\n" + lines(K[:5]), {}, "5 rows of GSLIB"),
        ("Run\n1 3 2 1 105 55 0 10 10 1 3\nk\n" + lines(K + K), {}, "each of 3 realisations"),
        ("Run\n1 3 2 1 5 5 0 10 10 1 1\nk\n" + lines(K), {}, "extent="),
        ("Run\n2\nporo\nperm\n" + lines(K, K), {}, "name=`: poro, perm"),
        ("Run\n2\na\nb\n" + lines(K, K)[:-4], {"name": "a"}, "6 rows hold 11 values"),
        ("Run\n3\nx\ny\nk\n" + lines([0, 0, 1, 1, 2, 2], [0, 1] * 3, K), {}, "x fastest"),
        *[("Run\n1\nk\n" + lines([*K[:5], x]), {}, "missing") for x in (-999, -9966699, -1e21)],
        ("SPECGRID\n2 3 1 1 F /\nPERMX\n6*1 /", {}, r"grid=\(2, 3, 1\)"),
        ("BOX\n1 2 1 1 1 1 /\nPERMX\n2*1 /\nENDBOX", {}, "BOX"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_refused_grids(read, content, options, message):
    with pytest.raises(ProblemError, match=message):
        read(content, **options)


@pytest.mark.mpi
@pytest.mark.parametrize("across", [0, 1, 2])
def test_a_mesh_in_a_plane_off_the_origin(tmp_path, across):
    plane = dmesh.create_unit_square(MPI.COMM_SELF, 6, 4).geometry
    points = np.insert(plane.x[:, :2], across, 5, axis=1)[: None if WORLD.rank == 0 else 0]
    cells = plane.dofmaps[0].astype(np.int64)[: None if WORLD.rank == 0 else 0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    mesh = dmesh.create_mesh(WORLD, cells, element, points)
    kappa = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    u, v = np.delete(kappa.function_space.tabulate_dof_coordinates(), across, axis=1).T
    expected = [1.5 + np.floor(3 * u) + 3 * np.floor(2 * v)]

    def inserted(item, pair):
        return [*pair[:across], item, *pair[across:]]

    np.save(tmp_path / "k.npy", K)
    square = [(0, 1), (0, 1)]
    for options in [
        {"grid": (3, 2)},
        {"grid": (3, 2, 1)},
        {"grid": (3, 2), "extent": square},
        {"grid": inserted(1, (3, 2)), "extent": inserted((5, 5), square)},
    ]:
        np.testing.assert_array_equal(read_samples(tmp_path / "k.npy", kappa, **options), expected)
    sheet = np.reshape(K, (2, 3))
    np.save(tmp_path / "k.npy", np.stack([0 * sheet, sheet], axis=2 - across))
    for options in [{"layer": 1}, {"extent": inserted((0, 6), square)}]:
        samples = read_samples(tmp_path / "k.npy", kappa, grid=inserted(2, (3, 2)), **options)
        np.testing.assert_array_equal(samples, expected)


@pytest.mark.mpi
def test_too_much_for_one_rank_is_refused_on_all(read, monkeypatch):
    with pytest.raises(ProblemError, match="limit is 2,000,000,000"):
        read("PERMX\n1000000000000*1.5 /", grid=(10**6, 10**6))
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(limits, "default_memory", lambda comm: 10**6)
    for content, grid in [
        ("PERMX\n1000000*1.5 /", (1000, 1000)),
        ("1.5\n" * 10_000, (100, 100)),
        ("Run\n1\nk\n" + "1.5\n" * 90_000, (300, 300)),
    ]:
        with pytest.raises(ProblemError, match="this rank can spare"):
            read(content, grid=grid)


def test_other_limits(read, kappa, tmp_path, monkeypatch):
    with pytest.raises(ProblemError, match="6 values follow"):
        read(ESRI.replace("ncols 3", "ncols 1e15") + ROWS)
    np.lib.format.open_memmap(tmp_path / "big.npy", "w+", np.int8, (10**8 + 1,))
    with pytest.raises(ProblemError, match="limit of 100,000,000 weights"):
        read_weights(tmp_path / "big.npy")
    np.lib.format.open_memmap(tmp_path / "big.npy", "w+", np.int8, (10**6, 6))
    monkeypatch.setattr(limits, "default_memory", lambda comm: 10**6)
    with pytest.raises(ProblemError, match="a few at a time"):
        read_samples(tmp_path / "big.npy", kappa, grid=(3, 2))[:]
    monkeypatch.setattr(limits.SAMPLES, "gigabytes", 0)
    with pytest.raises(ProblemError, match="the limit is 0 GB"):
        read(ROWS)
