"""Forms that mean the same must give the same control."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fenics_robust_ocp as rocp
import general_cases as cases
from general_cases import Square, problem_of, reference_of


def energy(s):
    return {
        "residual": ufl.derivative(
            (s.kappa / 2 * inner(grad(s.y), grad(s.y)) - s.u * s.y) * dx, s.y
        )
    }


def flux_by_differentiation(s):
    slope = ufl.variable(grad(s.y))
    flux = ufl.diff(s.kappa / 2 * slope**2, slope)
    return {"residual": inner(flux, grad(s.v)) * dx - s.forcing}


def action_of_a_bilinear_form(s):
    a = s.kappa * inner(grad(ufl.TrialFunction(s.V)), grad(s.v)) * dx
    return {"residual": ufl.action(a, s.y) - s.forcing}


def tagged_and_untagged_measures(s):
    part = cases.tagged("dx", s.domain, cases.everywhere)
    return {"residual": s.diffusion - s.u * s.v * part(1)}


def conditional_control(s):
    x = ufl.SpatialCoordinate(s.domain)
    return {"residual": s.diffusion - ufl.conditional(x[0] < 2, s.u, 0) * s.v * dx}


def square_of_a_norm(s):
    return {"loss": 0.5 * ufl.sqrt((s.y - s.target) ** 2) ** 2 * dx}


def product_of_magnitudes(s):
    return {"loss": 0.5 * (abs(s.y - s.target) * abs(s.y - s.target)) * dx}


def default_cost_and_a_bare_condition(s):
    return {"cost": None, "bcs": s.arguments()["bcs"][0]}


@pytest.mark.parametrize(
    "changes",
    [
        energy,
        flux_by_differentiation,
        action_of_a_bilinear_form,
        tagged_and_untagged_measures,
        conditional_control,
        square_of_a_norm,
        product_of_magnitudes,
        default_cost_and_a_bare_condition,
    ],
)
def test_same_control(changes):
    s = Square(MPI.COMM_SELF)
    solution = rocp.solve(problem_of(s.arguments(**changes(s))), rtol=1e-9)
    assert reference_of(cases.diffusion).control.error(solution.control) < 1e-7


def test_the_users_residual_vanishes_where_quadrature_is_inexact():
    s = Square(MPI.COMM_SELF)
    a = ufl.exp(3 * s.kappa) * inner(grad(ufl.TrialFunction(s.V)), grad(s.v)) * dx
    L = (s.u + ufl.SpatialCoordinate(s.domain)[0] ** 6) * s.v * dx
    bcs = [fem.dirichletbc(s.target, cases.dofs_on(s.V, cases.everywhere))]
    residual = ufl.action(a, s.y) - L
    problem = problem_of(s.arguments(residual=residual, bcs=bcs))
    solution = rocp.solve(problem)

    s.kappa.x.array[:] = problem.ensemble.sample(2)[s.kappa]
    s.u.x.array[:] = solution.control.x.array
    s.y.x.array[:] = solution.state(2).x.array
    wall = bcs[0].dof_indices()[0]
    rows = fem.assemble_vector(fem.form(residual)).array
    assert abs(np.delete(rows, wall)).max() < 1e-12 * abs(rows).max()
    np.testing.assert_array_equal(s.y.x.array[wall], s.target.x.array[wall])


def test_actuator_that_fails_in_the_first_and_last_samples():
    s = Square(MPI.COMM_SELF)
    works = fem.Constant(s.domain, 0.0)
    ensemble = rocp.Ensemble(
        {works: [0, 1, 0], s.kappa: np.ones((3, s.kappa.x.array.size))}, [1, 2, 1]
    )
    residual = s.diffusion - works * s.u * s.v * dx
    half = rocp.solve(problem_of(s.arguments(residual=residual, ensemble=ensemble, gamma=0)))
    # Acting with half the probability is acting always, at twice the cost.
    always = rocp.Ensemble({s.kappa: np.ones((1, s.kappa.x.array.size))})
    whole = rocp.solve(problem_of(s.arguments(ensemble=always, gamma=0, beta=2e-3)))
    np.testing.assert_allclose(half.control.x.array, whole.control.x.array, atol=1e-4)
