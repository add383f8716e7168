"""The default method: few iterations for any beta, an honest tolerance, and any memory."""

import functools
import logging

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import convex_reference as small
import fenics_robust_ocp as rocp
import general_cases
from dense_reference import solve_densely
from fenics_robust_ocp import models
from fenics_robust_ocp.preconditioner import resolvents
from fenics_robust_ocp.preconditioner import steady as preconditioner

BETAS = (1e-2, 1e-4, 1e-6, 1e-8)


def box(x):
    return 1.0 * ((abs(x[0] - 0.5) < 0.3) & (abs(x[1] - 0.4) < 0.2))


def lognormal(variance=1.5, samples=2000, cells=16, unit=1.0, **options):
    kappa = fem.Function(fem.functionspace(models.unit_square(cells), ("Lagrange", 1)))
    field = rocp.LogNormalField(kappa, variance, 0.2, mean=np.log(unit), terms=30)
    options = {"target": box, "source": unit, **options}
    return models.diffusion_problem(kappa, field.monte_carlo(samples, seed=5), **options)


@functools.cache
def dense_control(norm, beta, gamma):
    x, inside, mass, laplace, _ = small.matrices()
    cost = mass if norm == "l2" else laplace
    S, z = map(np.array, zip(*small.responses(cost)))
    dS, dz = S - np.tensordot(small.WEIGHTS, S, 1), z - small.WEIGHTS @ z
    product = functools.partial(np.einsum, "i,ija,jk,ik...->a...", small.WEIGHTS)
    hessian = beta * cost + product(S, mass, S) + gamma * product(dS, mass, dS)
    slope = product(S, mass, z - small.target(x)) + gamma * product(dS, mass, dz)
    control = np.zeros(len(mass))
    control[inside] = -np.linalg.solve(hessian[np.ix_(inside, inside)], slope[inside])
    return control, cost


def true_error(solution, norm, beta, gamma):
    exact, cost = dense_control(norm, beta, gamma)
    error = solution.control.x.array - exact
    return np.sqrt(error @ cost @ error / (exact @ cost @ exact))


@pytest.mark.mpi
@pytest.mark.parametrize("norm", ["l2", "h1"])
def test_true_error_is_within_three_times_rtol(norm):
    solver = rocp.Solver(small.problem(control_norm=norm))
    for beta in BETAS:
        for gamma, rtol in ((0.0, 1e-2), (0.1, 1e-4), (20.0, 1e-6), (0.1, 1e-11)):
            solution = solver.solve(beta=beta, gamma=gamma, rtol=rtol)
            assert solution.history[-1] <= rtol
            assert true_error(solution, norm, beta, gamma) <= 3 * rtol


@pytest.mark.parametrize("norm", ["l2", "h1"])
@pytest.mark.parametrize(("variance", "most"), [(1.5, 12), (3.0, 20)])
def test_iterations_do_not_grow_as_beta_falls(norm, variance, most):
    solver = rocp.Solver(lognormal(variance, control_norm=norm))
    assert max(solver.solve(beta=beta).iterations for beta in BETAS) <= most


@pytest.mark.parametrize("unit", [1e-12, 1e11])
def test_units_do_not_matter(unit):
    plain = rocp.solve(lognormal(samples=100, beta=1e-6))
    scaled = rocp.solve(lognormal(samples=100, unit=unit, beta=1e-6 / unit**2))
    assert scaled.iterations == plain.iterations
    np.testing.assert_allclose(scaled.control.x.array / unit, plain.control.x.array, atol=1e-5)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_solve_is_repeatable(threads):
    first, second = (rocp.solve(lognormal(samples=900, beta=1e-5), threads=threads) for _ in "12")
    assert np.array_equal(first.control.x.array, second.control.x.array)


@pytest.mark.mpi
@pytest.mark.parametrize("gamma", [0.0, 0.1])
def test_any_memory_and_threads_give_the_same_answer(gamma):
    problem = lognormal(samples=1500, cells=12, beta=1e-5, gamma=gamma)
    expected = rocp.solve(problem, rtol=1e-9)
    kept = []
    for memory, threads in ((1, 1), ("5M", 2), ("1G", 3)):
        solver = rocp.Solver(problem, max_memory=memory, threads=threads)
        solution, samples = solver.solve(rtol=1e-9), solver._engine.samples
        kept.append(samples.kept() / len(samples.indices))
        np.testing.assert_allclose(solution.losses, expected.losses, rtol=1e-7)
        np.testing.assert_allclose(
            solution.state_std.x.array, expected.state_std.x.array, atol=1e-8
        )
    assert kept[0] == 0 and kept[1] < 1 and kept[2] == 1


def test_memory_stays_under_the_cap():
    samples = rocp.Solver(lognormal(samples=200_000), max_memory="60M")._engine.samples
    assert 0 < samples.kept() < 200_000
    assert samples.kept() * samples.backend.bytes_per_sample < 60 * 2**20


def test_solver_keeps_its_set_up_and_starts_warm(monkeypatch):
    solver = rocp.Solver(lognormal(samples=300, beta=1e-5))
    first = solver.solve()
    monkeypatch.setattr(preconditioner, "calibrate", None)
    monkeypatch.setattr(solver._engine.system.equation.whole.operator, "coefficients", None)
    assert solver.solve(initial=first).iterations <= 1
    cold = solver.solve(beta=0.98e-5, gamma=0.11)
    warm = solver.solve(beta=0.98e-5, gamma=0.11, initial=first.control)
    assert warm.iterations < cold.iterations
    assert warm.objective == pytest.approx(cold.objective, rel=1e-10)
    assert cold.pde_solves < first.pde_solves


def test_a_solver_does_not_see_later_changes():
    problem = small.problem(beta=1e-4)
    solver, expected = rocp.Solver(problem, max_memory=1), rocp.solve(problem)
    for function in (*problem.loss.coefficients(), *problem.residual.coefficients()):
        function.x.array[:] = 7
    assert solver.solve().objective == pytest.approx(expected.objective, rel=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["sparse", "low rank"])
def test_both_kinds_of_resolvent_invert_the_surrogate_on_a_face(kind):
    solver = rocp.Solver(small.problem(MPI.COMM_WORLD, control_norm="h1"))
    shared = solver._engine.fixed
    surrogate = preconditioner.Surrogate(solver._engine.samples, shared, 0.1)
    if kind == "sparse":
        built = resolvents.SparseResolvents(surrogate)
    else:
        built = resolvents.LowRankResolvents(
            surrogate.fixed.controls, surrogate.misfit, 0.0, shared.system.controls.total
        )
    free = np.arange(shared.system.controls.size) % 3 > 0
    residual, shifts = np.cos(np.arange(len(free))), np.array([1e-7, 1e-3, 1.0])
    for shift, row in zip(shifts, built.factorise(shifts, free)(residual)):
        back = surrogate.misfit(row) / shift + shared.controls.norm_matrix(row)
        assert not row[~free].any()
        np.testing.assert_allclose(back[free], residual[free], atol=1e-7)


@pytest.mark.mpi
def test_no_convergence_is_an_error_that_carries_the_iterate():
    problem = lognormal(samples=50, cells=8, beta=1e-6)
    with pytest.raises(rocp.ConvergenceError, match="max_it = 2") as caught:
        rocp.solve(problem, max_it=2)
    assert len(caught.value.history) == 3
    assert caught.value.control.x.array.any()
    with pytest.raises(rocp.ConvergenceError):
        rocp.solve(problem, rtol=1e-25)


def test_a_problem_with_no_data_has_no_control():
    problem = lognormal(samples=9, cells=4, beta=1e-6, source=0.0, target=0.0)
    assert rocp.solve(problem, initial=np.ones(9)).objective == 0
    solution = rocp.solve(problem)
    assert solution.objective == 0 and solution.iterations == 0 and solution.history == [0.0]


@pytest.mark.parametrize(
    "options", [{}, {"risk": rocp.Entropic(1.0)}, {"bounds": (-1, 1)}], ids=str
)
def test_a_target_that_is_met_already_needs_no_control(options):
    plain = lognormal(samples=9, cells=6, source=0.0, target=1.0)
    wall = fem.dirichletbc(1.0, plain.bcs[0].dof_indices()[0], plain.state.function_space)
    same = {name: getattr(plain, name) for name in ("state", "control", "ensemble", "loss")}
    solution = rocp.solve(rocp.Problem(plain.residual, **same, bcs=[wall], beta=1e-5, **options))
    assert abs(solution.control.x.array).max() < 1e-10


@pytest.mark.parametrize(
    "options", [{}, {"risk": rocp.CVaR(0.8)}, {"bounds": (0, None)}, {"sparsity": 1e-3}], ids=str
)
def test_a_start_far_from_the_answer_does_not_spoil_it(options):
    solver = rocp.Solver(small.problem(beta=1e-4, **options))
    expected = solver.to_vector(solver.solve(rtol=1e-8))
    for size in (1e6, 1e12):
        start = size * np.random.default_rng(0).random(len(expected))
        found = solver.to_vector(solver.solve(initial=start))
        assert np.linalg.norm(found - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize(("beta", "rtol"), [(1e-5, 1e-2), (1e-7, 1e-4), (1e-7, 1e-6)])
def test_a_control_that_the_loss_cannot_see_is_found(beta, rtol):
    """A constant on the Robin boundary only shifts the state, and the loss sees its gradient."""
    build = general_cases.robin_control_with_a_reference_and_a_gradient_observed
    reference = solve_densely(**{**build(MPI.COMM_SELF), "beta": beta})
    solution = rocp.solve(general_cases.problem_of(build(MPI.COMM_SELF), beta=beta), rtol=rtol)
    assert reference.control.error(solution.control) < 10 * rtol  # in the maximum norm


def test_the_choice_of_solver_is_logged(caplog):
    with caplog.at_level(logging.INFO, "fenics_robust_ocp"):
        rocp.solve(small.problem())
    assert "batched LDL'" in caplog.text
