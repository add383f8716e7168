"""Derivatives against Taylor's theorem, and the optimal control against a manufactured one."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fenics_robust_ocp as rocp
import general_cases as cases
from fenics_robust_ocp.runtime.compiling import compile_form
from general_cases import CASES, on_every_split, problem_of


def control_and_direction(problem, solver):
    """Two vectors that are the same on each copy of the mesh."""
    size = solver.to_vector(fem.Function(problem.control.function_space)).size
    return np.random.default_rng(problem.state.function_space.mesh.comm.rank).normal(size=(2, size))


@pytest.mark.mpi
@pytest.mark.grid
@on_every_split
@pytest.mark.parametrize(
    "name",
    [
        "advection_with_local_control_and_boundary_observation",
        "random_dirichlet_values",
        "seminorm_cost_with_control_values",
        "tensor_coefficient_on_quadrilaterals",
        "actuators",
        "stokes",
    ],
)
def test_second_order_expansion_is_exact(name, space):
    comm = rocp.split_ranks(space)
    problem = problem_of(CASES[name](comm))
    solver = rocp.Solver(problem)
    u, d = control_and_direction(problem, solver)
    value, gradient, curved = solver.objective(u), solver.gradient(u), solver.hessian_action(u, d)
    slope, curvature = comm.allreduce(gradient @ d), comm.allreduce(curved @ d)
    for step in (10.0, -3.0):
        remainder = solver.objective(u + step * d) - value - step * slope
        assert remainder == pytest.approx(step**2 * curvature / 2, rel=1e-9, abs=0)
    difference = solver.gradient(u + d) - gradient - curved
    assert comm.allreduce(difference @ difference) < 1e-18 * comm.allreduce(curved @ curved)


@pytest.mark.mpi
@pytest.mark.grid
@on_every_split
def test_taylor_rates_with_a_risk_measure(space):
    comm = rocp.split_ranks(space)
    problem = problem_of(cases.random_dirichlet_values(comm), risk=rocp.Entropic(2.0))
    solver = rocp.Solver(problem)
    u, d = control_and_direction(problem, solver)
    slope = comm.allreduce(solver.gradient(u) @ d)
    curvature = comm.allreduce(solver.hessian_action(u, d) @ d)
    steps = np.array([0.1, 0.05, 0.025])
    first = np.array([solver.objective(u + t * d) for t in steps]) - solver.objective(u)
    first -= steps * slope
    for remainder, rate in ((first, 2), (first - steps**2 * curvature / 2, 3)):
        assert np.log2(remainder[:-1] / remainder[1:]) == pytest.approx(rate, abs=0.1)


def manufactured_error(degree, cells):
    """The L2 error of the control for -kappa laplace y = u, with a random number kappa.

    For the target s = sin(pi x) sin(pi y), whose eigenvalue is l = 2 pi^2, the control is a s with
    a = E[r] / (E[r^2] + gamma Var[r] + beta), where r = 1 / (kappa l).
    """
    values, weights, beta, gamma = np.array([0.5, 1, 3]), np.array([0.2, 0.5, 0.3]), 1e-3, 0.7
    r = 1 / (values * 2 * np.pi**2)
    mean, square = weights @ r, weights @ r**2
    amplitude = mean / (square + gamma * (square - mean**2) + beta)

    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", degree))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    kappa, x = fem.Constant(domain, 1.0), ufl.SpatialCoordinate(domain)
    target = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    problem = rocp.Problem(
        kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx - u * v * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, cases.dofs_on(V, cases.everywhere), V)],
        ensemble=rocp.Ensemble({kappa: values}, weights),
        loss=0.5 * (y - target) ** 2 * ufl.dx,
        beta=beta,
        gamma=gamma,
    )
    # The loss of the control over its amplitude is half the squared relative error.
    y.x.array[:] = rocp.solve(problem, rtol=1e-9).control.x.array / amplitude
    return np.sqrt(2 * fem.assemble_scalar(compile_form(problem.loss)))


@pytest.mark.parametrize("degree", [1, 2])
def test_rate_of_convergence_in_h(degree):
    errors = np.array([manufactured_error(degree, cells) for cells in (8, 16, 32)])
    rates = np.log2(errors[:-1] / errors[1:])
    print("rates", rates)
    assert rates == pytest.approx(degree + 1, abs=0.1)
