"""Small published problems, behind a state that equals the control. The benchmarks solve all."""

import numpy as np
import pytest

import fenics_robust_ocp as rocp
import hock_schittkowski as book
from general_cases import WORLD

# A far start, a cusp, parallel gradients, a saddle, a flat minimum, and all kinds of limit.
HARD = [10, 13, 61, 33, 46, 71]


def test_slsqp_confirms_each_minimum():
    assert len(book.PROBLEMS) >= 40
    for number, statement in book.PROBLEMS.items():
        # SLSQP fails from a few of the starts, so it also gets some near them.
        noise = np.random.default_rng(0).uniform(-0.2, 0.2, (6, len(statement.start)))
        starts = [statement.start, *(statement.start + noise * (0.1 + abs(statement.start)))]
        expected = pytest.approx(book.ELSEWHERE.get(number, statement.least), rel=1e-4, abs=1e-5)
        assert any(book.by_slsqp(number, start).fun == expected for start in starts), number


@pytest.mark.parametrize("number", HARD)
def test_the_minimum_is_found(number):
    solution = rocp.solve(book.problem_of(number))
    assert book.is_minimum(number, solution.control.x.array)
    assert solution.iterations <= 40


@pytest.mark.mpi
@pytest.mark.parametrize(
    "start", [None, [5, 1, 1, 5], [1, 1, 1, 1]], ids=["usual", "far", "corner"]
)
def test_without_a_cost_or_a_state_in_the_loss(start):
    solution = rocp.solve(book.problem_of(71, 0, WORLD, in_control=True, start=start))
    x = solution.control.x.array
    assert book.violation(71, x) < 1e-4
    assert solution.objective == pytest.approx(book.by_slsqp(71, x).fun, rel=1e-6)


def test_a_start_a_thousand_times_too_large():
    solution = rocp.solve(book.problem_of(10, start=1e3 * np.array([-10, 10])))
    assert book.is_minimum(10, solution.control.x.array)
