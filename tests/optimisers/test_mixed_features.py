"""A few of the problems that `mixed_cases` draws. The benchmarks solve 300."""

import pytest

import fenics_robust_ocp as rocp
import mixed_cases
from constrained_reference import Program
from general_cases import WORLD, found_once

SELF = rocp.split_ranks(1)
DRAWS = {"tracking": mixed_cases.draw, "linear program": mixed_cases.linear_program}


@found_once
def minimum_of(kind, seed):
    case = DRAWS[kind](seed, small=True, scaled=False)
    assert case.convex
    return Program(**case.arguments).by_cvxpy().objective


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "seed"),
    [("tracking", 6), ("linear program", 0), ("linear program", 5), ("tracking", 25)],
)
def test_convex_ones_agree_with_cvxpy_in_any_units(kind, seed):
    case = DRAWS[kind](seed, WORLD if seed % 2 else SELF, small=True)
    solution = rocp.solve(rocp.Problem(**case.arguments))
    assert solution.objective / case.units.loss == pytest.approx(minimum_of(kind, seed), rel=2e-6)


@pytest.mark.parametrize("seed", [1, 8, 21])
def test_nonlinear_ones_beat_a_feasible_control_in_a_few_plain_solves(seed):
    case = mixed_cases.draw(seed)
    solver = rocp.Solver(rocp.Problem(**case.arguments))
    solution, plain = solver.solve(), rocp.solve(rocp.Problem(**case.plain))
    assert plain.objective < solution.objective < solver.objective(case.feasible)
    assert solution.pde_solves < 12 * plain.pde_solves
