"""Shapes, topologies and other objectives that are far from a convex quadratic."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize

import design_cases
import fenics_robust_ocp as rocp
from general_cases import on_every_split

SELF = rocp.split_ranks(1)


def least_area(displacement):
    """The least ratio of a moved cell's area to its first."""
    areas = fem.Function(fem.functionspace(displacement.function_space.mesh, ("DG", 0)))
    ratio = ufl.det(ufl.Identity(2) + ufl.grad(displacement))
    areas.interpolate(fem.Expression(ratio, areas.function_space.element.interpolation_points))
    return areas.x.array.min()


@pytest.mark.mpi
@on_every_split
@pytest.mark.parametrize(("stretch", "beta"), [(1.5, 1e-5), (1.9, 1e-4), (1.5, 0)])
def test_an_ellipse_becomes_saint_venants_disc(stretch, beta, space):
    """Beyond a cell that turns over, the discrete objective has no lower bound."""
    problem = design_cases.section(rocp.split_ranks(space), 6, stretch, beta)
    solution = rocp.solve(problem, rtol=1e-3, max_it=60)
    assert solution.losses.mean() == pytest.approx(design_cases.DISC, rel=3e-3)
    assert least_area(solution.control) > 0


def by_optimality_criteria(solver, density, steps):
    """Bendsøe's update, for cells of equal size."""
    volume = density.mean()
    for _ in range(steps):
        pull = np.sqrt(np.maximum(-solver.gradient(density), 0))
        limits = np.maximum(density - 0.2, 0), np.minimum(density + 0.2, 1)

        def moved(factor, wish=density * pull, limits=limits):
            return np.clip(np.exp(factor) * wish, *limits)

        density = moved(optimize.brentq(lambda own: moved(own).mean() - volume, -30, 30))
    return solver.objective(density)


def test_a_beam_is_as_stiff_as_optimality_criteria_make_it():
    solver = rocp.Solver(problem := design_cases.beam(SELF, 24, 8, loads=2))
    solution = solver.solve(rtol=1e-3, max_it=60)
    assert solution.constraints[0].value <= 1.001 * 96
    assert solution.objective < 1.02 * by_optimality_criteria(solver, problem.control.x.array, 100)


@pytest.mark.mpi
@pytest.mark.parametrize(("loss", "beta"), [("energy", 0), ("energy", 1e-6), ("perimeter", 0)])
def test_a_loss_that_curves_in_the_state_costs_a_design_no_more(loss, beta):
    ranks = rocp.split_ranks(1)
    plain, curved = (
        rocp.solve(design_cases.beam(ranks, 24, 8, beta=beta, loads=2, loss=own), rtol=1e-2)
        for own in ("work", loss)
    )
    assert curved.objective == pytest.approx(plain.objective, rel=0.05)
    assert curved.pde_solves < 3 * plain.pde_solves


@pytest.mark.parametrize("rounding", [1e-2, 1e-5])
def test_a_rounded_total_variation(rounding):
    solver = rocp.Solver(design_cases.rounded_variation(SELF, 8, rounding, samples=4))
    solution = solver.solve(max_it=120)
    control = solver.to_vector(solution)
    hessian = [solver.hessian_action(control, unit) for unit in np.eye(len(control))]
    step = np.linalg.solve(hessian, solver.gradient(control))
    assert np.linalg.norm(step) < 1e-5 * np.linalg.norm(control)
