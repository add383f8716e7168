"""The demos of other PDEs, run small, against a dense solve."""

import runpy
from pathlib import Path

from mpi4py import MPI

import pytest

import fenics_robust_ocp as rocp
from dense_reference import solve_densely

DEMOS = Path(__file__).parents[2] / "demos"
WORLD = MPI.COMM_WORLD
# The fewest cells that resolve the demo's regions, and the sizes of its state and its control.
SMALL = {
    "plume": (4, (1.0, 1.0)),
    "cooling": (4, (1.0, 1.0)),
    "elasticity": (1, (1e-3, 1e6)),
    "stokes": (2, (1.0, 1.0)),
}
# The iterations with beta times 1e3, 1 and 1e-3.
MEASURED = {
    "plume": (2, 5, 14),
    "cooling": (2, 4, 12),
    "elasticity": (4, 6, 10),
    "stokes": (7, 11, 21),
}


def demo(name):
    return runpy.run_path(str(DEMOS / f"demo_{name}.py"))


@pytest.mark.mpi
@pytest.mark.parametrize("name", SMALL)
def test_demo_saves_the_dense_solution_and_a_picture(name, mpi_tmp_path):
    (cells, units), script = SMALL[name], demo(name)
    solution = script["main"](["--cells", str(cells), "--samples", "4", "--out", str(mpi_tmp_path)])

    problem, reference = script["build_problem"](cells=cells, samples=4), None
    if WORLD.rank == 0:
        parts = ("residual", "state", "control", "ensemble", "loss", "cost", "beta", "gamma", "bcs")
        reference = solve_densely(**{part: getattr(problem, part) for part in parts}, units=units)
    reference = WORLD.bcast(reference)
    assert reference.control.error(solution.control) < 1e-5  # ten times the default rtol
    saved = rocp.load(mpi_tmp_path)
    assert saved.objective == pytest.approx(reference.objective, rel=1e-8, abs=0)
    assert (mpi_tmp_path / "solution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", SMALL)
def test_few_iterations_over_six_decades_of_beta(name):
    problem = demo(name)["build_problem"](samples=32)
    solver = rocp.Solver(problem)
    counts = [solver.solve(beta=problem.beta * factor).iterations for factor in (1e3, 1, 1e-3)]
    assert all(count <= usual + 1 for count, usual in zip(counts, MEASURED[name])), counts
