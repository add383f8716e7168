"""Assembly in lanes against plain DOLFINx, and what happens where lanes cannot be trusted."""

import logging
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import lane_cases as cases
from fenics_robust_ocp import kernels
from fenics_robust_ocp.kernels import printer
from fenics_robust_ocp.kernels.build import library

COMPILER = next(filter(shutil.which, ("gcc", "clang")), "cc")
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.fixture(autouse=True, scope="module")
def quick_references():
    with pytest.MonkeyPatch.context() as patch:
        flags = (["-O0", "-g0"], "")
        patch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cffi_extra_compile_args", flags)
        yield


@pytest.fixture(scope="module", params=cases.widths())
def width(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CC", f"{COMPILER} {cases.widths()[request.param]}")
        library.cache_clear()
        assert kernels.lanes() == request.param
    yield request.param
    library.cache_clear()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def own_cache(monkeypatch, tmp_path):
    library()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "fenics_robust_ocp"


def small_form(rng):
    space = fem.functionspace(cases.shuffled_mesh("triangle", rng), ("P", 1))
    return ufl.exp(fem.Function(space)) * ufl.TestFunction(space) * ufl.dx(degree=2)


def assert_falls_back(form, rng):
    rows = cases.samples_for(form, rng, 3)
    assembler, inputs = cases.prepared(form, rows)
    assert not assembler.in_lanes
    found = cases.dense(assembler, assembler(inputs))
    cases.assert_equal_entries(found, cases.by_dolfinx(form, rows))


# Each example compiles for a second or two. So a seed stands for all the draws, which differ from
# case to case even in Hypothesis's first example. The profile "thorough" draws 50 for each.
@pytest.mark.parametrize("rank", [0, 1, 2])
@settings(max_examples=max(1, settings().max_examples // 40), phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_drawn_forms_equal_dolfinx(width, rank, seed):
    rng = np.random.default_rng([seed, width, rank])
    cell = CELLS[(seed + 3 * width.bit_length() + rank) % len(CELLS)]  # each has its turn
    embedded = cell in CELLS[:3] and rng.random() < 0.3
    domain = cases.shuffled_mesh(cell, rng, int(rng.integers(1, 3)), embedded)
    kinds = rng.permutation(["dx", "ds", "dS"])[: 2 if cell in CELLS[:3] else 1]
    cases.check_lanes(cases.drawn_form(domain, rank, rng, kinds.tolist()), rng)


def test_each_function_equals_dolfinx(width, rng):
    domain = cases.shuffled_mesh("interval", rng)
    a, b = (fem.Function(fem.functionspace(domain, ("P", 1))) for _ in range(2))
    x, constant = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0)
    values = [*cases.functions_of(a, b), *cases.functions_of(0.1 + 0.7 * x, constant)]
    # An entry for each function, so that no error can hide in a sum.
    test = ufl.TestFunction(fem.functionspace(domain, ("DG", 0, (len(values),))))
    cases.check_lanes(ufl.dot(ufl.as_vector(values), test) * ufl.dx(degree=2), rng)


def test_our_own_functions_are_exact_and_extreme_values_stay_in_their_lanes(width, rng):
    domain = cases.shuffled_mesh("interval", rng)
    x = fem.Function(fem.functionspace(domain, ("DG", 0)))
    values = [f(x) for f in (ufl.exp, ufl.ln, ufl.sin, ufl.cos, ufl.sinh, ufl.cosh, ufl.tanh)]
    values += [x**0.3, 2**x]
    test = ufl.TestFunction(fem.functionspace(domain, ("DG", 0, (len(values),))))
    shape = (1024, len(x.x.array))
    rows = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-12, 6, shape)
    rows[:32] = rng.uniform(0.1, 9, rows[:32].shape)
    rows[32:96] = rng.integers(-99, 99, rows[:64].shape) * np.pi / 2
    rows[96:160] = 1 + rows[-64:] / 1e7
    # A sum would spread one function's NaN to the others.
    form = sum(value * test[k] * ufl.dx(degree=k) for k, value in enumerate(values))
    assembler, inputs = cases.prepared(form, {x: rows})
    assert assembler.in_lanes
    before, extremes = assembler(inputs), [np.nan, np.inf, -np.inf, 0, 705, 711, -800, 1e-310]
    rows[34::2] = rng.choice(extremes, rows[34::2].shape)
    after, expected = assembler(inputs), cases.by_dolfinx(form, {x: rows})
    np.testing.assert_allclose(after, expected, rtol=2e-14, atol=1e-305)
    np.testing.assert_array_equal(after[1::2], before[1::2])


def test_whole_numbers_in_a_conditional_are_not_truncated(rng):
    domain = cases.shuffled_mesh("interval", rng)
    switch = fem.Constant(domain, 0.0)
    number = ufl.conditional(switch < 0, 2, 3)
    vector = ufl.conditional(switch < 0, ufl.as_vector([1, 5]), ufl.as_vector([3, 7]))
    form = (ufl.sqrt(number) + vector[1] / 2) * ufl.dx(domain)
    assembler, inputs = cases.prepared(form, {switch: np.array([[-1.0], [1.0]])})
    assert assembler.in_lanes
    expected = np.ptp(domain.geometry.x[:, 0]) * np.array([[2**0.5 + 2.5], [3**0.5 + 3.5]])
    cases.assert_equal_entries(assembler(inputs), expected)


@pytest.mark.mpi
def test_each_facet_and_vertex_counts_once(rng):
    domain = cases.shuffled_mesh("triangle", rng, comm=MPI.COMM_WORLD)
    space = fem.functionspace(domain, ("P", 1))
    factor, test = fem.Function(space), ufl.TestFunction(space)
    ds, dS, dP = (cases.tagged(domain, kind) for kind in ("ds", "dS", "dP"))
    # FFCx makes two kernels without a tag for each measure, which DOLFINx gets right only apart.
    shared, other = factor * test, factor**2 * test
    first = shared * (ds + ds(1) + dP + dP(1)) + shared("+") * (dS + dS(1))
    second = other * (ds(degree=4) + dP(degree=4)) + other("+") * dS(degree=4)
    rows = cases.samples_for(first, rng)
    assembler, inputs = cases.prepared(first + second, rows)
    assert assembler.in_lanes
    expected = cases.by_dolfinx(first, rows) + cases.by_dolfinx(second, rows)
    cases.assert_equal_entries(assembler(inputs), expected, domain.comm)


@pytest.mark.mpi
@pytest.mark.parametrize("count", [2, 19])
def test_a_large_matrix_goes_straight_into_its_rows(count, rng, monkeypatch):
    monkeypatch.setattr(kernels, "MOST_SCRATCH", 0)
    domain = cases.shuffled_mesh("triangle", rng, comm=MPI.COMM_WORLD)
    space = fem.functionspace(domain, ("P", 1))
    form = fem.Function(space) * ufl.TrialFunction(space).dx(0) * ufl.TestFunction(space) * ufl.dx
    assembler, inputs = cases.prepared(form, rows := cases.samples_for(form, rng, count))
    assert assembler.in_lanes
    found = cases.dense(assembler, assembler(inputs))
    cases.assert_equal_entries(found, cases.by_dolfinx(form, rows), domain.comm)


def test_submeshes_of_cells_and_of_facets(rng):
    domain = cases.shuffled_mesh("triangle", rng, n=3)
    dx, ds = cases.tagged(domain, "dx"), ufl.ds(domain)
    domain.topology.create_connectivity(1, 2)
    part, to_part, *_ = mesh.create_submesh(domain, 2, dx.subdomain_data().find(1))
    rim, to_rim, *_ = mesh.create_submesh(domain, 1, mesh.exterior_facet_indices(domain.topology))
    flux = fem.Function(fem.functionspace(part, ("RT", 2)))
    trace = fem.Function(fem.functionspace(rim, ("P", 3)))
    test = ufl.TestFunction(fem.functionspace(domain, ("P", 1)))
    cases.check_lanes(flux[0] * test * dx(1), rng, [to_part])
    cases.check_lanes(trace * test * ds, rng, [to_rim])


def test_interior_facets_with_elements_that_need_no_turning(rng):
    space = fem.functionspace(cases.shuffled_mesh("triangle", rng), ("DG", 1))
    cases.check_lanes(ufl.jump(fem.Function(space)) ** 2 * ufl.dS, rng)


def test_threads_share_an_assembler(rng):
    form = small_form(rng)
    rows = cases.samples_for(form, rng, 400)
    assembler, inputs = cases.prepared(form, rows)
    assert assembler.in_lanes
    expected = cases.by_dolfinx(form, rows)
    # Long enough that calls overlap, and each of another length.
    shares = [rng.integers(400, size=5000 + k) for k in range(16)]
    with ThreadPoolExecutor(4) as pool:
        for share, found in zip(shares, pool.map(assembler, map(inputs.take, shares))):
            np.testing.assert_allclose(found, expected[share], rtol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_a_split_mesh(rank, rng):
    domain = cases.shuffled_mesh("triangle", rng, comm=MPI.COMM_WORLD, n=3)
    cases.check_lanes(cases.drawn_form(domain, rank, rng), rng)


def test_what_lanes_cannot_do_is_left_to_dolfinx(rng, caplog):
    space = fem.functionspace(cases.shuffled_mesh("interval", rng, n=1), ("DG", 0, (150,)))
    product = ufl.TrialFunction(space)[3] * ufl.TestFunction(space)[149]
    with caplog.at_level(logging.INFO, "fenics_robust_ocp"):
        assert_falls_back(fem.Constant(space.mesh, 0.0) * product * ufl.dx, rng)
    assert "form sample by sample, since a cell's tensor has more than 20,000" in caplog.text


@pytest.mark.parametrize("fault", ["(1 + 1e-9) * lanes_exp(", "NAN * lanes_exp("])
def test_a_wrong_kernel_is_caught(fault, rng, own_cache, monkeypatch, caplog):
    right = printer.source_of
    monkeypatch.setattr(printer, "source_of", lambda *a: right(*a).replace("lanes_exp(", fault))
    assert_falls_back(small_form(rng), rng)
    assert "the faster way gave other values" in caplog.text


def test_a_damaged_cache_entry_is_compiled_again(rng, own_cache, monkeypatch, tmp_path):
    form = small_form(rng)
    cases.check_lanes(form, rng)
    (entry,) = own_cache.iterdir()
    whole = entry.read_bytes()
    # Each in a new folder, since a process never loads one path twice.
    for name, content in {"empty": b"", "cut": whole[:5000], "whole": whole}.items():
        copy = tmp_path / name / own_cache.name / entry.name
        copy.parent.mkdir(parents=True)
        copy.write_bytes(content)
        os.utime(copy, (0, 0))
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / name))
        cases.check_lanes(form, rng)
        assert (copy.stat().st_mtime == 0) == (name == "whole")
