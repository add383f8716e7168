"""Every kind of problem, with no options, against a dense solve, on every split of the ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fenics_robust_ocp as rocp
import general_cases as cases
from dense_reference import array_of, solve_densely
from fenics_robust_ocp.discretization.system import System
from general_cases import CASES, WORLD, on_every_split, problem_of, reference_of

pytestmark = [pytest.mark.mpi, pytest.mark.grid]
TOLERANCE = 1e-7


def assert_matches(solution, reference):
    for name in ("control", "state_mean", "state_std"):
        assert getattr(reference, name).error(getattr(solution, name)) < TOLERANCE, name
    assert solution.objective == pytest.approx(reference.objective, rel=TOLERANCE, abs=0)
    np.testing.assert_allclose(solution.losses, reference.losses, rtol=TOLERANCE)
    for index in (0, -1):
        assert reference.states[index].error(solution.state(index)) < TOLERANCE
        assert reference.adjoints[index].error(solution.adjoint(index)) < TOLERANCE


def check(build, space, **options):
    problem = problem_of(build(rocp.split_ranks(space), **options))
    solution = rocp.solve(problem, rtol=1e-9)
    assert_matches(solution, reference_of(build, **options))
    return solution


@on_every_split
@pytest.mark.parametrize("name", CASES)
def test_kind_of_problem(name, space):
    check(CASES[name], space)


@pytest.mark.parametrize(
    ("build", "many"),
    [
        (cases.diffusion, 96),
        (cases.seminorm_cost_with_control_values, 96),
        (cases.advection_with_local_control_and_boundary_observation, 40),
        (cases.interior_penalty, 72),
    ],
)
@pytest.mark.parametrize("route", ["affine", "assembled"])
def test_both_routes_of_assembly(build, many, route):
    samples = many if route == "affine" else 1
    equation = System(problem_of(build(MPI.COMM_SELF, samples))).equation
    assert equation.whole.operator.family.plain == (route == "assembled")
    check(build, 1, samples=samples)


@on_every_split
@pytest.mark.parametrize("samples", [1, 2])
def test_one_sample_and_fewer_samples_than_ranks(samples, space):
    check(cases.diffusion, space, samples=samples)


@on_every_split
def test_ranks_that_own_no_cell(space):
    check(cases.cubic_elements_on_an_interval, space, cells=1)


def control_in_a_corner(comm):
    s = cases.Square(comm)
    away = fem.locate_dofs_geometrical(s.V, lambda x: x[0] + x[1] < 1.9)
    return s.arguments(control_bcs=[fem.dirichletbc(0.0, away, s.V)])


@on_every_split
def test_ranks_that_own_no_control_dof(space):
    check(control_in_a_corner, space)


def test_a_different_problem_on_each_rank():
    def build():
        return cases.Square(MPI.COMM_SELF, 3 + WORLD.rank).arguments(2 + WORLD.rank)

    for _ in range(1 + WORLD.rank):  # a stray collective call would wait for ever
        solution = rocp.solve(problem_of(build(), comm=MPI.COMM_SELF), rtol=1e-9)
    assert_matches(solution, solve_densely(**build()))


def deviation_from_a_large_modulus(comm):
    """The first sample is zero, and the others are of the size of the fixed part."""
    s = cases.Square(comm)
    change = fem.Constant(s.domain, 0.0)
    stiffness = (2e11 / 3 + change) * ufl.inner(ufl.grad(s.y), ufl.grad(s.v)) * ufl.dx
    return s.arguments(
        residual=stiffness - s.forcing,
        ensemble=rocp.Ensemble({change: np.linspace(0, 1e11, 12)}),
        beta=1e-24,
        units=(1.0, 1e11),
    )


def test_affine_map_is_accurate_in_any_units():
    check(deviation_from_a_large_modulus, 1)


@on_every_split
@pytest.mark.parametrize("name", ["random_dirichlet_values", "actuators"])
def test_inputs_are_neither_read_nor_changed(name, space):
    arguments = CASES[name](rocp.split_ranks(space))
    things = [arguments["state"], arguments["control"], *arguments["ensemble"].targets]
    for thing in things:
        array_of(thing)[:] = np.arange(array_of(thing).size) - 7.5
    before = [array_of(thing).copy() for thing in things]
    solution = rocp.solve(problem_of(arguments), rtol=1e-9)
    assert_matches(solution, reference_of(CASES[name]))
    for thing, values in zip(things, before):
        np.testing.assert_array_equal(array_of(thing), values)


@on_every_split
def test_samples_given_as_arrays(space):
    arguments = cases.negated_residual_with_unequal_weights(rocp.split_ranks(space))
    lazy = arguments["ensemble"]
    (kappa,) = lazy.targets
    table = np.array([lazy.sample(index)[kappa] for index in range(len(lazy))])
    problem = problem_of(arguments, ensemble=rocp.Ensemble({kappa: table}, 7 * lazy.weights))
    reference = reference_of(cases.negated_residual_with_unequal_weights)
    assert_matches(rocp.solve(problem, rtol=1e-9), reference)
