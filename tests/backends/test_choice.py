"""Which solver runs, and what the user's PETSc options do."""

from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from dolfinx import fem
from scipy import sparse

import convex_reference as small
import fenics_robust_ocp as rocp
from fenics_robust_ocp import models
from fenics_robust_ocp.backends import choice, petsc, recipes
from fenics_robust_ocp.backends.coarsening import Coarsening
from fenics_robust_ocp.linalg.sparse import Family, Matrix
from plain_diffusion import Plain, sine


def first_choice(points, dimension, samples, memory):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    laplace = line
    for _ in range(dimension - 1):
        laplace = sparse.kronsum(laplace, line)
    matrix = Matrix(sparse.csr_array(laplace), points**dimension, MPI.COMM_SELF)
    request = choice.Request("auto", memory, dimension, coarsening=Coarsening())
    return next(choice.candidates(Family.spanned_by(matrix), matrix, True, samples, request))[0]


def test_the_choice_follows_the_size_and_the_memory():
    assert first_choice(60, 2, 1000, 2**30).name == "batched"
    assert first_choice(30, 3, 16, 2**32).name == "multigrid"
    assert first_choice(10, 3, 1000, 2**32).name == "batched"
    assert first_choice(500, 2, 1, 2**32).name == "petsc"


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "gamg"},
        {"pc_type": "jacobi"},
        {"pc_type": "lu"},
        {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    ],
    ids=str,
)
def test_any_ksp_solves_the_pdes(options):
    expected = rocp.solve(small.problem(beta=1e-4))
    solution = rocp.solve(small.problem(beta=1e-4), petsc_options=options)
    assert solution.backend == "petsc"
    assert solution.objective == pytest.approx(expected.objective, rel=1e-9)


@pytest.mark.mpi
def test_a_solver_that_does_not_solve_is_an_error():
    for options in (
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "none", "ksp_max_it": 1},
    ):
        with pytest.raises(rocp.ConvergenceError, match="petsc_options"):
            rocp.solve(small.problem(), petsc_options=options)


@pytest.mark.mpi
def test_bad_options_are_refused():
    for options in (
        {"petsc_options": {"pc_type": "no such thing"}},
        {"petsc_options": {"pc_type": "gamg"}, "backend": "batched"},
        {"petsc_options": "-ksp_view"},
        {"backend": "gpu"},
        {"max_memory": "plenty"},
        {"max_memory": -1},
        {"threads": 0},
        {"rtol": 0},
        {"max_it": 2.5},
        {"method": "newton"},
    ):
        with pytest.raises(rocp.ProblemError):
            rocp.solve(small.problem(), **options)


def test_monitors_watch_the_outer_iteration(capfd):
    solution = rocp.solve(small.problem(beta=1e-5), petsc_options={"ksp_monitor": None})
    assert solution.backend == "batched"
    assert capfd.readouterr().out.count("KSP Residual norm") == solution.iterations + 1


@pytest.mark.mpi
def test_no_rank_holds_another_ranks_factors():
    samples = rocp.Solver(small.problem())._engine.samples
    shares = MPI.COMM_WORLD.allgather(samples.indices)
    assert np.array_equal(np.concatenate(shares), np.arange(small.SAMPLES))
    assert np.ptp([len(share) for share in shares]) <= 1


HYPRE = {"ksp_type": "cg", "pc_type": "hypre"}
MUMPS = {"ksp_type": "cg", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
# Solvers that hold communicators. The wheel has no hypre.
GREEDY = [MUMPS] + [HYPRE] * PETSc.Sys.hasExternalPackage("hypre")


def tiny_problem(samples, **options):
    kappa = fem.Function(fem.functionspace(models.unit_square(3), ("Lagrange", 1)))
    ensemble = rocp.BoundedField(kappa).monte_carlo(samples)
    plain = Plain.like(kappa.function_space, ensemble, sine, source=1)
    return models.diffusion_problem(kappa, ensemble, **options), plain


@pytest.mark.parametrize("options", GREEDY, ids=str)
def test_more_samples_than_mpi_has_communicators(options):
    problem, plain = tiny_problem(1100, gamma=0.0)
    objective = rocp.solve(problem, petsc_options=options).objective
    assert type(objective) is float
    assert objective == pytest.approx(plain.least(1e-2), rel=1e-9)


def failing_ksp(code):
    class Failing(PETSc.KSP):
        def setUp(self):
            raise PETSc.Error(code)

    return Failing


@pytest.mark.mpi
@pytest.mark.parametrize("how", [{"petsc_options": {"pc_type": "gamg"}}, {"multigrid_cycles": 2}])
@pytest.mark.parametrize(("code", "cause"), [(55, "out of memory"), (98, "out of communicators")])
def test_no_sample_is_blamed_when_one_rank_runs_out(monkeypatch, code, cause, how):
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        stand_in = SimpleNamespace(**vars(PETSc) | {"KSP": failing_ksp(code)})
        monkeypatch.setattr(petsc, "PETSc", stand_in)
    with pytest.raises(rocp.ProblemError, match=cause) as caught:
        rocp.solve(small.problem(), **how)
    assert "sample" not in str(caught.value)


@pytest.mark.mpi
def test_leaving_the_multigrid_that_was_asked_for_gets_a_warning(monkeypatch, caplog):
    expected = rocp.solve(small.problem(), multigrid_cycles=2)
    assert (expected.backend, caplog.text) == ("petsc", "")
    monkeypatch.setitem(recipes._KRYLOV, "ksp_max_it", 0)
    solution = rocp.solve(small.problem(), multigrid_cycles=2)
    assert solution.objective == pytest.approx(expected.objective, rel=1e-9)
    assert ("multigrid_cycles asks for" in caplog.text) == (MPI.COMM_WORLD.rank == 0)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["reduced", "lrc"])
@pytest.mark.parametrize(
    ("options", "unread"),
    [
        ({"pc_typ": "gamg"}, "pc_typ"),
        ({"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_treshold": 0.1}, "pc_gamg_treshold"),
        ({"outer_ksp_monitr": None}, "ksp_monitr"),
        ({"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": 0.1}, None),
        ({"pc_type": "lu", "mat_mumps_icntl_14": 300, "ksp_converged_reason": None}, None),
    ],
    ids=str,
)
def test_an_option_that_petsc_never_reads_is_named_once(caplog, method, options, unread):
    solver = rocp.Solver(tiny_problem(5)[0], petsc_options=options)
    for _ in range(2):
        solver.solve(method)
    named = [message.split("options ")[1].split(".")[0] for message in caplog.messages]
    assert named == ([unread] if unread and MPI.COMM_WORLD.rank == 0 else [])
