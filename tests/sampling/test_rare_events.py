"""Far tails against exact controls and probabilities, and the warning of thin ones."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import stats

import fenics_robust_ocp as rocp
from general_cases import on_every_split
from multilevel_cases import diffusion, distance, square
from rare_cases import Rod


@pytest.mark.mpi
@on_every_split
@pytest.mark.parametrize("rule", ["monte_carlo", "sobol"])
def test_a_limit_on_a_far_cvar_takes_few_samples(rule, space):
    rod = Rod(rocp.split_ranks(space))
    problem = rod.limited(0.9999, 0.2, lambda given: getattr(given, rule)(64, 0))
    solution = rocp.solve(problem, sampling_rtol=0.03)
    assert len(solution.weights) < 5000
    assert distance(solution, rod.exact(0.9999, 0.2)) < 0.03


def probability(rod, given, limit):
    problem = rod.problem(given.monte_carlo(100, 0), limit)
    zero = fem.Function(rod.u.function_space)
    (report,) = rocp.evaluate(problem, zero, sampling_rtol=0.04).constraints
    return 1 - report.share, (report.interval[1] - report.interval[0]) / 2


def test_a_probability_that_misses_its_tolerance_gets_a_warning(monkeypatch, caplog):
    monkeypatch.setattr("fenics_robust_ocp.sampling.growth.MOST_SAMPLES", 1024)
    rod = Rod(MPI.COMM_SELF)
    limit = rocp.Constraint(rod.functional, upper=4.5 * np.linalg.norm(rod.slopes()))
    probability(rod, rod.random(), limit)
    assert "With 1024 samples, a probability is known to" in caplog.text


@pytest.mark.mpi
def test_a_small_probability_counts_both_ways_to_fail():
    rod = Rod()
    lower, upper = np.linalg.norm(rod.slopes()) * np.array([-4.6, 4.5])
    found, width = probability(rod, rod.random(), rocp.Constraint(rod.functional, lower, upper))
    exact = stats.norm.sf(4.5) + stats.norm.sf(4.6)
    assert abs(found - exact) < 1.5 * width < 0.2 * exact


def test_a_small_probability_of_inputs_that_are_not_gaussian():
    rod = Rod()
    total = (
        sum(rod.z[k] for k in range(20)) * ufl.dx(rod.y.function_space.mesh)
        + 1e-12 * rod.functional
    )
    limit = rocp.Constraint(total, upper=stats.gamma(20).isf(1e-6))
    found, width = probability(rod, rod.random(stats.expon()), limit)
    assert abs(found - 1e-6) < 1.5 * width < 2e-7


@pytest.mark.thorough
def test_bounds_at_a_level_hold_on_fresh_samples():
    def draw(field):
        fields.append(field)
        return field.monte_carlo(64, 0)

    fields, limit = [], rocp.StateBounds(upper=0.8, level=0.999)
    problem = diffusion(
        square(8),
        draw,
        field={"correlation_length": 0.3},
        more=lambda y, u: {"constraints": [limit]},
    )
    solution = rocp.solve(problem, sampling_rtol=0.1)
    (report,) = rocp.evaluate(problem, solution, fields[0].monte_carlo(10**5, 7)).constraints
    assert 0.999 < report.share < 0.99995


@pytest.mark.mpi
@pytest.mark.parametrize(("count", "warned"), [(200, True), (2000, False)])
def test_a_tail_of_few_samples_gets_a_warning(count, warned, caplog):
    problem = Rod().limited(0.99, 0.2, lambda given: given.monte_carlo(count, 0))
    with caplog.at_level(logging.WARNING, "fenics_robust_ocp"):
        rocp.solve(problem)
    assert ("Pass sampling_rtol" in caplog.text) == (warned and MPI.COMM_WORLD.rank == 0)
