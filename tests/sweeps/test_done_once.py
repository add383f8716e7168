"""Stages are solved in turn, and what nothing random reaches is done once."""

from collections import Counter

from mpi4py import MPI

import numpy as np
import pytest

import fenics_robust_ocp as rocp
import scheme_cases
from fenics_robust_ocp.backends.batched import BatchedBackend
from fenics_robust_ocp.sweeps.newton import Newton
from general_cases import problem_of

SELF = MPI.COMM_SELF


@pytest.fixture
def factorised(monkeypatch):
    """Counts the matrices that are factorised, by their size. Newton's method must not run."""
    counts, factorise = Counter(), BatchedBackend.factorise

    def counting(backend, coefficients, memory=None):
        counts[backend.family.pattern.rows] += len(coefficients)
        return factorise(backend, coefficients, memory)

    monkeypatch.setattr(BatchedBackend, "factorise", counting)
    monkeypatch.setattr(Newton, "__call__", None)
    return counts


def gradient_at(solver, arguments, value):
    return solver.gradient(np.full(arguments["control"].x.array.size, value))


def test_a_gradient_of_a_filtered_design_factorises_its_elasticity_once(factorised):
    arguments = scheme_cases.filter_before_elasticity(SELF, 3)
    solver = rocp.Solver(problem_of(arguments))
    gradient_at(solver, arguments, 0.4)
    factorised.clear()
    solves = solver.pde_solves
    gradient_at(solver, arguments, 0.7)
    assert factorised == {2 * 3 * 4: 1}
    assert solver.pde_solves - solves == 1 + 2 * len(arguments["ensemble"])


def test_pressure_correction_takes_linear_solves_alone(factorised):
    arguments = scheme_cases.pressure_correction(SELF)
    rocp.evaluate(problem_of(arguments), arguments["control"])
    assert max(factorised) <= max(block.x.array.size for block in arguments["state"])


@pytest.mark.parametrize("name", ["random_loads", "random_loads_in_time"])
def test_random_loads_take_one_solve_for_each_sample(name, factorised):
    work = []
    for count in (8, 40):
        arguments = scheme_cases.QUADRATIC[name](SELF)
        ensemble = arguments["ensemble"]._redraw(count, 1)
        solver = rocp.Solver(problem_of(arguments, ensemble=ensemble))
        factorised.clear()
        for value in (1.0, 2.0, 3.0):
            solver.objective(control := np.full(arguments["control"].x.array.size, value))
            solver.gradient(control)
            solver.hessian_action(control, control)
        work.append((solver.pde_solves, factorised.total()))
    steps = len(arguments["time"].times) - 1 if "time" in arguments else 1
    assert np.subtract(work[1], work[0]).tolist() == [32 * steps, 0]
