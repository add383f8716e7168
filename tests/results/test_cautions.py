"""Calls that would give a plausible wrong number get one warning, and sound ones get none."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fenics_robust_ocp as rocp
from fenics_robust_ocp.results import cautions
from general_cases import WORLD, Square, on_every_split, problem_of, wavy

pytestmark = pytest.mark.mpi


@pytest.fixture
def warned(caplog):
    """Check that rank 0 alone has warned once, in these words, since the last check."""

    def check(words):
        expected = [True] if words and WORLD.rank == 0 else []
        assert [bool(words) and words in message for message in caplog.messages] == expected
        caplog.clear()

    return check


@on_every_split
def test_a_solver_whose_inputs_have_changed(space, warned):
    s = Square(rocp.split_ranks(space))
    s.target.name, top, load = "target", fem.Function(s.V), fem.Constant(s.domain, 0.0)
    top.x.array[:], table = 50, np.ones((3, top.x.array.size))
    solver = rocp.Solver(
        problem_of(
            s.arguments(
                bounds=(None, top),
                ensemble=rocp.Ensemble({s.kappa: table}),
                bcs=[fem.dirichletbc(load, np.arange(1, dtype=np.int32), s.V)],
            )
        )
    )
    first = solver.solve().objective
    for unread in (s.y, s.u, s.kappa):
        unread.x.array[:] = 7
    solver.solve()
    warned(None)

    if WORLD.rank == WORLD.size - 1:
        s.target.x.array[0] += 1
    assert solver.solve().objective == pytest.approx(first, rel=1e-9)
    warned("change in the Function 'target'.")
    solver.objective(s.u)
    warned(None)
    for values, name in [(load.value, "Constant"), (top.x.array, "bounds"), (table[1], "arrays")]:
        values += 1
        solver.gradient(s.u)
        warned(name)


@on_every_split
def test_evaluating_on_the_samples_that_made_the_control(space, warned):
    s = Square(rocp.split_ranks(space))
    field = wavy(s.kappa)
    problem = problem_of(s.arguments(ensemble=field.monte_carlo(6, seed=1)))
    solution = rocp.solve(problem)
    for control, ensemble in [
        (solution, None),
        (solution.control.copy(), problem.ensemble),
        (solution.control.x.array, field.monte_carlo(9, seed=1)),
    ]:
        rocp.evaluate(problem, control, ensemble)
        warned("samples that made this control")
    rows = np.array([problem.ensemble.sample(index)[s.kappa] for index in range(6)])
    for table in (rows[::-1], rows[3:]):
        rocp.evaluate(problem, solution.control, rocp.Ensemble({s.kappa: table}))
        warned("samples that made this control")
    rocp.evaluate(problem, solution, rocp.Ensemble({s.kappa: [rows[0], *(2 * rows)]}))
    rocp.evaluate(problem, solution, field.monte_carlo(6, seed=2))
    rocp.evaluate(problem, s.u)
    warned(None)


def test_a_saved_solution_remembers_its_samples(mpi_tmp_path, warned):
    problem = problem_of(Square(MPI.COMM_SELF).arguments())
    rocp.solve(problem).save(mpi_tmp_path)
    cautions._designs.clear()  # as in another process
    rocp.evaluate(problem, rocp.load(mpi_tmp_path))
    warned("samples that made this control")


def test_a_gauss_rule_has_no_confidence_interval(warned):
    s = Square(MPI.COMM_SELF)
    problem = problem_of(s.arguments())
    assert "interval" in str(rocp.evaluate(problem, s.u))
    evaluation = rocp.evaluate(problem, s.u, wavy(s.kappa).gauss(3))
    assert "interval" not in str(evaluation)
    warned(None)
    evaluation.mean_interval()
    warned("not random")


def test_a_form_that_dolfinx_may_assemble_wrongly(warned):
    s = Square(MPI.COMM_SELF)
    problem_of(s.arguments(loss=s.y * ufl.dx(degree=2) + s.y**2 * ufl.dx))
    warned(None)
    problem_of(s.arguments(loss=s.y * ufl.dx(degree=1) + s.y**2 * ufl.dx))
    warned("rule of one point")
