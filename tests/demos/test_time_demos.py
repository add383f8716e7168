"""The demos in time, against a plain time loop and the known speed of a front."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import fenics_robust_ocp as rocp
from simulation import SimulationInTime

DEMOS = Path(__file__).parents[2] / "demos"


def run(name, build, folder, **sizes):
    """A demo's names, its result, and what it builds with a plain time loop for each problem."""
    script = runpy.run_path(str(DEMOS / f"demo_{name}.py"))
    result = script["main"]([*(f"--{k}={size}" for k, size in sizes.items()), f"--out={folder}"])
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rocp, "Problem", SimulationInTime)
        return script, result, script[build](**sizes)[0]


def assert_least(solution, plain, bounds=(-np.inf, np.inf)):
    """The objective is right, and rises both ways along some directions within the bounds."""
    best = np.array([step.x.array for step in solution.control])
    least = plain.objective(best)
    assert solution.objective == pytest.approx(least, rel=1e-8, abs=0)
    np.testing.assert_array_equal(best, np.clip(best, *bounds))
    moves = 1e-4 * abs(best).max() * np.random.default_rng(0).normal(size=(2, *best.shape))
    moves *= (bounds[0] < best) & (best < bounds[1])  # or the bounds' slopes would hide the others
    assert min(map(plain.objective, [*(best + moves), *(best - moves)])) > least


def test_heating(tmp_path):
    sizes = {"cells": 2, "samples": 1, "steps": 6}
    script, (solutions, _), plain = run("heating", "build_problems", tmp_path, **sizes)
    for design, solution in solutions.items():
        assert_least(solution, plain[design], (0, 1))

    problems, inputs = script["build_problems"](cells=2, samples=8, steps=6)
    fresh, problem = inputs.sobol(15, seed=2), problems["random data"]
    naive, robust = solutions["mean data"].control, rocp.solve(problem)
    rows = np.array([step.x.array for step in naive])
    assert rocp.evaluate(problem, robust, fresh).objective < (
        rocp.evaluate(problem, rows, fresh).objective / 1.5
    )


def test_front(tmp_path):
    sizes = {"cells": 16, "samples": 1, "steps": 12, "beta": 10}
    script, (solution, fresh), plain = run("front", "build_problem", tmp_path, **sizes)
    assert_least(solution, plain)
    assert fresh["controlled"].mean < fresh["left alone"].mean

    problem, _ = script["build_problem"](cells=200, samples=1, steps=50)
    path = script["positions"](rocp.evaluate(problem, problem.control).state(0))
    threshold = next(iter(problem.ensemble.sample(0).values()))
    speed = (2 * script["DIFFUSION"] * script["RATE"]) ** 0.5 * (0.5 - threshold)
    times = problem.time.times[1:]
    assert (path[30] - path[10]) / (times[30] - times[10]) == pytest.approx(speed, rel=5e-3)


def test_weather(tmp_path):
    sizes = {"cells": 2, "samples": 2, "steps": 12}
    script, (solutions, _), plain = run("weather", "build_problems", tmp_path, **sizes)
    for plan, solution in solutions.items():
        assert_least(solution, plain[plan], (0, 1))
    abrupt, smooth = (
        np.diff(script["powers"](own), axis=0, prepend=0) for own in solutions.values()
    )
    assert np.linalg.norm(smooth) < 0.95 * np.linalg.norm(abrupt)


def test_initial_state(tmp_path):
    script, sizes = runpy.run_path(str(DEMOS / "demo_initial_state.py")), (8, 4, 12)
    flags = [f"--{name}={size}" for name, size in zip(("cells", "samples", "steps"), sizes)]
    solutions, _ = script["main"]([*flags, f"--out={tmp_path}"])
    assert (tmp_path / "initial_state.png").read_bytes().startswith(b"\x89PNG")

    problems, _, truth = script["build_problems"](*sizes)
    problem, solution = problems["random flow"], solutions["random flow"]
    names = "state", "control", "bcs", "ensemble", "loss", "cost", "beta", "time"
    plain = SimulationInTime(problem.residual, **{name: getattr(problem, name) for name in names})
    assert solution.objective == pytest.approx(plain.objective(solution.control.x.array), rel=1e-8)
    assert script["distance"](solution.control, truth) < 0.5
