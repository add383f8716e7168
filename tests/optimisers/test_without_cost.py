"""Problems with beta = 0, with a loss of the control alone, or with no loss."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg
from ufl import dx

import fenics_robust_ocp as rocp
from constrained_reference import Program
from fenics_robust_ocp import Constraint, StateBounds
from general_cases import WORLD, Square, found_once, on_every_split, problem_of
from time_cases import EVEN, Slab

SELF = rocp.split_ranks(1)


def warm(s, lower=1.8):
    return [StateBounds(lower, dofs=fem.locate_dofs_geometrical(s.V, lambda x: x[0] > 0.4))]


def least_power(comm):
    s = Square(comm, 3)
    return s.arguments(5, loss=s.u * dx, beta=0, gamma=0, bounds=(0, 90), constraints=warm(s))


def least_power_in_time(comm):
    s = Slab(comm)
    given = {"residual": s.heat, "time": s.steps(EVEN), "gamma": 0, "bounds": (0, None)}
    return s.arguments(3, loss=s.u * dx, beta=0, constraints=warm(s), **given)


def cheapest(comm):
    s = Square(comm, 3)
    return s.arguments(5, loss=fem.Constant(s.domain, 0.0) * dx, gamma=0, constraints=warm(s))


def sparsest(comm):
    return cheapest(comm) | {"beta": 0, "sparsity": 1.0}


def tracking(comm):
    s = Square(comm, 3)
    return s.arguments(5, beta=0, bounds=(-2, 9), constraints=[Constraint(s.u * dx, upper=99)])


@found_once
def minimum_of(build):
    return Program(**build(SELF)).by_cvxpy().objective


@pytest.mark.mpi
@on_every_split
@pytest.mark.parametrize("build", [least_power, least_power_in_time, cheapest, sparsest, tracking])
def test_the_minimum_is_that_of_cvxpy(build, space):
    arguments = build(rocp.split_ranks(space))
    changes = {"loss": None} if build in (cheapest, sparsest) else {}
    solution = rocp.solve(problem_of(arguments, **changes))
    assert solution.objective == pytest.approx(minimum_of(build), rel=2e-6)


def test_a_solver_takes_beta_zero_and_its_solution_is_whole(tmp_path):
    solver = rocp.Solver(problem_of(least_power(SELF), beta=1e-3))
    solution = solver.solve(beta=0, checkpoint=tmp_path / "run")
    assert solution.objective == pytest.approx(minimum_of(least_power), rel=2e-6)
    assert solver.solve(beta=0, checkpoint=tmp_path / "run").iterations <= solution.iterations + 2
    solution.save(tmp_path / "result")
    assert rocp.load(tmp_path / "result").objective == solution.objective
    assert np.isfinite(solution.adjoint(0).x.array).all()
    assert 0 < solution.sampling_error < 2


def test_an_exact_fit_is_found_and_then_kept():
    """The objective tends to zero, so its own size is no measure."""
    s = Square(SELF, 3)
    ensemble = rocp.Ensemble({s.kappa: np.ones((1, s.kappa.x.array.size))})
    arguments = s.arguments(ensemble=ensemble, beta=0, gamma=0)
    s.target.x.array[:] = rocp.evaluate(problem_of(arguments), 3 + s.u.x.array).state(0).x.array
    solution = rocp.solve(problem := problem_of(arguments))
    np.testing.assert_allclose(solution.state(0).x.array, s.target.x.array, atol=1e-6)
    assert rocp.solve(problem, initial=solution).iterations <= 8


def test_the_sampling_error_needs_no_cost():
    arguments = Square(SELF, 3).arguments(32, bounds=(0, 9))
    errors = [rocp.solve(problem_of(arguments, beta=beta)).sampling_error for beta in (0, 1e-9)]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_greatest_response_is_an_eigenvalue(unit):
    """The start is the worst control of all, and its gradient vanishes."""
    s = Square(SELF, 3)
    ball = [Constraint(s.u**2 * dx, upper=unit**2)]
    arguments = s.arguments(3, loss=-(s.y**2) * dx, beta=0, gamma=0, constraints=ball)
    solver = rocp.Solver(problem_of(arguments))
    hessian = [solver.hessian_action(s.u, own) for own in np.eye(s.u.x.array.size)]
    mass = fem.assemble_matrix(fem.form(ufl.TrialFunction(s.V) * s.v * dx)).to_dense()
    least = linalg.eigvalsh(hessian, mass)[0] / 2
    assert solver.solve().objective == pytest.approx(least * unit**2, rel=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("sign", [1, -1])
def test_an_unbounded_problem_is_named(sign):
    s = Square(WORLD, 3)
    limits = [Constraint(s.y * dx, upper=9)] if sign > 0 else warm(s)
    arguments = s.arguments(3, loss=sign * s.u * dx, beta=0, gamma=0, constraints=limits)
    with pytest.raises(rocp.ConvergenceError, match=r"unbounded below.*add bounds"):
        rocp.solve(problem_of(arguments))


@pytest.mark.mpi
def test_an_infeasible_linear_program_is_named():
    with pytest.raises(rocp.ConvergenceError, match=r"cannot all be met.*StateBounds") as raised:
        rocp.solve(problem_of(least_power(WORLD), bounds=(0, 0.01)))
    assert raised.value.solution.control.x.array.max() == 0.01


@pytest.mark.mpi
def test_what_cannot_be_meant_is_refused():
    s = Square(WORLD, 2)
    for changes, message in [
        ({"loss": s.u * dx}, "does not depend on the state, and nor does a constraint"),
        ({"loss": None}, "The loss is None"),
        ({"loss": None, "beta": 0, "constraints": warm(s)}, "nothing to minimise"),
    ]:
        with pytest.raises(rocp.ProblemError, match=message):
            problem_of(s.arguments(2, gamma=0), **changes)
    with pytest.raises(rocp.ProblemError, match="assumes beta > 0"):
        rocp.solve(problem_of(s.arguments(2, beta=0)), "lrc")
