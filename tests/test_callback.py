"""A callback sees each step and may stop the solve, whose result then says it is no optimum."""

import json
import logging
import pickle
import re

import numpy as np
import pytest
from ufl import dx

import fenics_robust_ocp as rocp
from general_cases import Square, diffusion, problem_of
from made_up_results import SELF, WORLD, arrays_in, shared_path
from time_cases import heat, rows_of


def semilinear(comm):
    s = Square(comm, 2)
    return s.arguments(4, residual=s.diffusion + 5 * s.y**3 * s.v * dx - s.forcing)


def constrained(comm):
    s = Square(comm, 2)
    return s.arguments(4, constraints=[rocp.Constraint(s.u**2 * dx, upper=1.0)])


CASES = {
    "quadratic": (diffusion, "auto"),
    "KKT": (diffusion, "lr"),
    "constrained": (constrained, "auto"),
    "nonlinear": (semilinear, "auto"),
    "in time": (heat, "auto"),
    "bounded": (lambda comm: diffusion(comm) | {"bounds": (0, 6), "sparsity": 1e-3}, "auto"),
}


def stop(now):
    raise StopIteration


def refusal(solver, *arguments, **options):
    with pytest.raises(rocp.ConvergenceError) as error:
        solver.solve(*arguments, **options)
    return error.value


@pytest.mark.mpi
@pytest.mark.parametrize("case", CASES)
def test_it_sees_each_step_and_can_stop_there(case):
    (build, method), seen = CASES[case], []
    solver = rocp.Solver(problem_of(build(WORLD)))
    solution = solver.solve(method, callback=seen.append)
    assert [now.iteration for now in seen] == [*range(1, solution.iterations + 1)]
    assert [now.error for now in seen[:-1]] == solution.history[1:-1]
    for now in (seen[0], seen[-1]):
        assert now.objective == pytest.approx(solver.objective(now.control), rel=1e-7)
    np.testing.assert_allclose(rows_of(seen[-1].control), rows_of(solution.control))
    assert (max(now.violation for now in seen) > 1e-3) == (case == "constrained")
    assert seen[-1].violation <= 1e-6
    assert "converged" not in f"{solution} {solution!r}"

    def on_one_rank(now):
        if WORLD.rank == WORLD.size - 1:
            raise StopIteration

    for options in ({"callback": on_one_rank}, {"max_it": 1}):
        last = (error := refusal(solver, method, **options)).solution
        assert ("callback stopped" in str(error)) == ("callback" in options)
        assert (last.iterations, last.history) == (1, error.history)
        np.testing.assert_array_equal(rows_of(last.control), rows_of(error.control))
        assert last.objective == pytest.approx(solver.objective(last), rel=1e-7)
        assert "not converged" in str(last)
        assert "not converged" in repr(last)
        assert np.isfinite([rows_of(last.state(0)), rows_of(last.adjoint(0))]).all()
        assert last.sampling_error is None


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["reduced", "lr"])
def test_its_error_on_one_rank_is_raised_on_all(method):
    solver = rocp.Solver(problem_of(diffusion(SELF)))
    with pytest.raises(ZeroDivisionError):
        solver.solve(method, callback=None if WORLD.rank else lambda now: 1 / 0)
    with pytest.raises(rocp.ProblemError, match="callback must be a function"):
        solver.solve(method, callback=None if WORLD.rank else "print")
    assert solver.solve(method).history[-1] <= 1e-6


@pytest.mark.mpi
def test_it_sees_every_round_of_samples():
    solver, seen = rocp.Solver(problem_of(diffusion(SELF, 8, 2))), []
    solution = solver.solve(sampling_rtol=0.03, callback=seen.append)
    assert len(solution.weights) > 8
    assert len(seen) > seen[-1].iteration == solution.iterations
    assert seen[-1].objective == pytest.approx(solution.objective)
    assert "not converged" in repr(refusal(solver, sampling_rtol=0.03, callback=stop).solution)


def test_the_log_shows_the_objective_and_the_violation(caplog):
    with caplog.at_level(logging.INFO, "fenics_robust_ocp"):
        solution = rocp.solve(problem_of(constrained(SELF)))
    line = r"iteration \d+, error \S+, objective (\S+), violation \d"
    assert float(re.findall(line, caplog.text)[-1]) == pytest.approx(solution.objective, rel=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("build", [constrained, heat])
def test_files_and_pictures_say_that_it_has_not_converged(build, tmp_path):
    solver, folder = rocp.Solver(problem_of(build(WORLD))), shared_path(tmp_path)
    refusal(solver, callback=stop).solution.save(folder)
    saved = rocp.load(folder)
    assert "not converged" in repr(saved)
    assert saved.plot().get_suptitle().startswith("Not converged")
    assert json.loads((folder / "result.json").read_text())["parameters"]["converged"] is False

    def marked():
        return {"not_converged" in arrays_in(own.read_bytes()) for own in folder.rglob("*.vtu")}

    assert marked() == {True}
    solver.solve(initial=refusal(solver, max_it=1).solution).save(folder)
    assert marked() == {False}


def test_an_error_without_a_control_can_be_pickled():
    error = pickle.loads(pickle.dumps(rocp.ConvergenceError("no state", None, [1.0])))
    assert (str(error), error.history, error.solution) == ("no state", [1.0], None)
