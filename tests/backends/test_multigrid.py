"""Batched multigrid: its solves against SciPy's, and whole problems against the direct back end."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fenics_robust_ocp as rocp
from backend_contract import build, check_contract, distributed, spanning
from fenics_robust_ocp import kernels
from fenics_robust_ocp.backends import analysis, coarsening, multigrid
from fenics_robust_ocp.backends.coarsening import Coarsening
from fenics_robust_ocp.engine import memory
from fenics_robust_ocp.linalg.sparse import Family, Matrix
from fenics_robust_ocp.preconditioner import resolvents
from fenics_robust_ocp.runtime import resources
from solid_cases import CASES, Cube
from time_cases import rows_of

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def grid_matrices(points, count, wind=0.0):
    """Finite differences with a log-normal conductivity on each edge of a cubic grid."""
    step = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(points + 1, points))
    one, random = sparse.eye_array(points), np.random.default_rng(0)
    along = [[step if axis == own else one for axis in range(3)] for own in range(3)]
    steps = sparse.vstack([sparse.kron(sparse.kron(a, b), c) for a, b, c in along]).tocsr()
    upwind = sparse.kron(step.tocsr()[:-1], sparse.eye_array(points**2))
    conductivities = random.lognormal(0, 0.7, (count, steps.shape[0]))
    return [(steps.T @ (steps * own[:, None]) + wind * upwind).tocsr() for own in conductivities]


def in_lanes(matrices, symmetric, comm=WORLD):
    """The factors of some matrices of one pattern, and this rank's rows."""
    own = np.array_split(np.arange(matrices[0].shape[0]), comm.size)[comm.rank]
    parts = [Matrix(matrix[own].sorted_indices(), len(own), comm) for matrix in matrices]
    backend = multigrid.MultigridBackend(Family(parts[0]), parts[0], symmetric, Coarsening())
    return backend.factorise(np.array([part.local.data for part in parts])), own


@pytest.mark.mpi
@pytest.mark.parametrize("wind", [0.0, 1.0])
def test_solves_on_three_levels_to_the_accuracy_that_is_asked(wind, monkeypatch):
    monkeypatch.setitem(coarsening._OPTIONS, "pc_gamg_coarse_eq_limit", 30)
    matrices = grid_matrices(11, 3, wind)
    factors, own = in_lanes(matrices, not wind)
    assert len(factors.batches[0].levels) >= 3
    rhs = np.random.default_rng(1).uniform(0, 1, (3, 11**3))
    exact = np.array([spsolve(matrix.T, b) for matrix, b in zip(matrices, rhs)])
    cycles = []
    for accuracy in (1e-3, 0.0):
        found = factors.solve(rhs[:, own], True, accuracy)
        errors = WORLD.allreduce(((found - exact[:, own]) ** 2).sum(axis=1)) ** 0.5
        assert (errors < max(3 * accuracy, 1e-10) * np.linalg.norm(exact, axis=1)).all()
        cycles.append(factors.cycles.max())
    assert 2 * cycles[0] < cycles[1] < 30


@pytest.mark.mpi
@pytest.mark.parametrize(("count", "wind"), [(1, 0.0), (1, 1.0), (3, 0.0), (9, 1.0)])
def test_a_single_matrix_and_large_ones_are_set_up_without_lanes(count, wind, monkeypatch):
    monkeypatch.setattr(kernels, "MOST_SCRATCH", 0)
    monkeypatch.setitem(coarsening._OPTIONS, "pc_gamg_coarse_eq_limit", 30)
    matrices, rhs = grid_matrices(8, count, wind), np.random.default_rng(1).normal(size=(9, 512))
    factors, own = in_lanes(matrices, not wind)
    rhs, matrices = (rhs, matrices * 9) if count == 1 else (rhs[:count], matrices)
    exact = np.array([spsolve(matrix, b) for matrix, b in zip(matrices, rhs)])
    np.testing.assert_allclose(factors.solve(rhs[:, own]), exact[:, own], atol=1e-8)
    assert factors.cycles.max() < 30


def test_lanes_do_not_disturb_each_other():
    """Neither by their units, nor by a failure, nor by when they stop."""
    matrices, rhs = grid_matrices(8, 4), np.random.default_rng(2).normal(size=(4, 512))
    usual = in_lanes(matrices, True, SELF)[0].solve(rhs, accuracy=1e-4)
    matrices[1], matrices[2], rhs[3] = 2.0**200 * matrices[1], np.nan * matrices[2], 0
    found = in_lanes(matrices, True, SELF)[0].solve(rhs * [[1], [2.0**-200], [1], [1]], False, 1e-4)
    np.testing.assert_array_equal(found[:2], usual[:2] * [[1], [2.0**-400]])
    assert np.isnan(found[2]).all()
    assert not found[3].any()


@settings(max_examples=15)
@given(st.integers(1, 45), st.floats(0, 0.6), st.booleans(), st.integers(1, 20), st.integers(0, 99))
def test_any_pattern(size, density, symmetric, count, seed):
    matrices = spanning(size, density, symmetric, seed)
    family, own = distributed(matrices, SELF)
    check_contract(build("multigrid", family, symmetric), matrices, own, count, seed)


@pytest.fixture
def factorised(monkeypatch):
    """The sizes of the matrices that get factors, where only small ones should."""
    sizes, analyse = [], analysis.Analysis.__init__

    def counted(self, family, *others):
        sizes.append(family.pattern.rows)
        analyse(self, family, *others)

    monkeypatch.setattr(analysis.Analysis, "__init__", counted)
    monkeypatch.setattr(analysis, "_latest", {})  # those of earlier tests would go uncounted
    monkeypatch.setattr(resolvents, "_MOST_BESIDE_MULTIGRID", 0)
    monkeypatch.setattr("fenics_robust_ocp.backends.inverse._LARGEST_BESIDE_MULTIGRID", 100)
    return sizes


def assert_as_direct(problem, factorised=None, **options):
    found = rocp.solve(problem, backend="multigrid", **options)
    assert factorised is None or 0 < max(factorised) < found.parameters["state_dofs"] / 4
    expected = rocp.solve(problem, backend="batched", rtol=1e-9)
    assert (found.backend, expected.backend) == ("multigrid", "batched")
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)
    ours, theirs = (rows_of(s.control) for s in (found, expected))
    squares = problem.comm.allreduce(np.array([((ours - theirs) ** 2).sum(), (theirs**2).sum()]))
    assert squares[0] < 1e-5**2 * squares[1]


@pytest.mark.parametrize("name", CASES)
def test_the_minimum_is_that_of_the_direct_back_end(name, factorised):
    assert_as_direct(rocp.Problem(**CASES[name](SELF, 6)), factorised, threads=2)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("name", "split"),
    [("elasticity", True), ("diffusion", True), ("convection", True), ("diffusion", False)],
)
def test_the_same_on_several_ranks(name, split):
    assert_as_direct(rocp.Problem(**CASES[name](WORLD if split else SELF, 6)))


def test_the_papers_methods_can_use_its_cycles():
    problem = rocp.Problem(**CASES["diffusion"](SELF, 6) | {"beta": 0.1})
    assert_as_direct(problem, method="tilde", multigrid_cycles=2, rtol=1e-8)


def test_samples_that_it_does_not_suit_go_to_petsc():
    """One has entries where the first has zeros, and one is not symmetric."""
    s = Cube(SELF, 6, samples=9)
    amounts = fem.Constant(s.domain, (0.0, 0.0))
    values = np.zeros((len(s.values), 2))
    values[[2, 5], [0, 1]] = 3.0
    more = (amounts[0] * s.y + amounts[1] * s.y.dx(0)) * s.v * ufl.dx
    ensemble = rocp.Ensemble({s.kappa: s.values, amounts: values})
    problem = rocp.Problem(**s.arguments(s.diffusion + more - s.forcing, ensemble=ensemble))
    solver = rocp.Solver(problem, backend="multigrid", threads=1)
    found = solver.solve()
    kept = kept_factors(solver)
    assert [indices[k] for indices, own in kept for k in getattr(own, "patches", ())] == [2, 5]
    assert found.objective == pytest.approx(rocp.solve(problem).objective, rel=1e-9)


@pytest.mark.mpi
def test_a_solve_that_stalls_names_its_sample(monkeypatch):
    s = Cube(SELF, 6, samples=4)
    s.values[:] = 1
    s.values[2] = np.random.default_rng(0).lognormal(0, 3, s.values.shape[1])
    solver = rocp.Solver(rocp.Problem(**s.arguments()), backend="multigrid", threads=1)
    control = np.ones(343)
    solver.objective(control)
    most = max(factors.cycles.max() for _, factors in kept_factors(solver))
    monkeypatch.setattr(multigrid, "_MOST_CYCLES", WORLD.allreduce(most, MPI.MAX) - 2)
    with pytest.raises(rocp.ConvergenceError, match=r"of sample 2 .* stalled"):
        solver.objective(2 * control)


def kept_factors(solver):
    """Each batch's samples, with the factors that it has kept."""
    term = solver._engine.system.equation.whole.operator
    batches = solver._engine.samples.batches
    return [(own.indices, own.store.get("matrices", term.key, term, 0, None)) for own in batches]


def test_flat_cells_do_not_fool_the_inner_solves():
    (s := Cube(SELF, 6)).domain.geometry.x[:, 2] *= 1e-3
    assert_as_direct(rocp.Problem(**s.arguments()))


@pytest.mark.mpi
def test_a_singular_sample_is_named():
    (s := Cube(SELF, 4)).values[2] = 0
    for sample, more in ((2, {}), (0, {"bcs": []})):
        with pytest.raises(rocp.ProblemError, match=f"sample {sample} is singular"):
            rocp.solve(rocp.Problem(**s.arguments(**more)), backend="multigrid")


@pytest.mark.mpi
def test_a_problem_that_cannot_fit_is_refused_before_it_is_assembled(monkeypatch, caplog):
    problem = rocp.Problem(**CASES["diffusion"](SELF, 6))
    monkeypatch.setattr("fenics_robust_ocp.engine.engine.System", None)
    monkeypatch.setattr(resources, "_room_in_cgroups", lambda: [2**17 * WORLD.size])
    with pytest.raises(rocp.ProblemError, match=r"needs about 1.19 MB .* over 15 ranks"):
        rocp.solve(problem)
    monkeypatch.undo()
    monkeypatch.setattr(memory, "_PER_CELL_ENTRY", 6000)
    rocp.Solver(problem, max_memory="10M")
    assert ("will exceed max_memory. Split the mesh over 18" in caplog.text) == (WORLD.rank == 0)
