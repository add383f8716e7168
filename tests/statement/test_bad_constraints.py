"""Bad constraints get an error with its cause, on every rank."""

import re

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import stats
from ufl import dx

import fenics_robust_ocp as rocp
from fenics_robust_ocp import Constraint, CVaR, StateBounds
from general_cases import (
    WORLD,
    Square,
    dofs_on,
    interpolated,
    left,
    on_every_split,
    problem_of,
    wavy,
)
from time_cases import EVEN, Slab

ON_RANKS = [pytest.mark.mpi, pytest.mark.grid]


def in_one_corner(s, value):
    """Which only some ranks see."""
    return interpolated(s.V, lambda x: np.where(x[0] + x[1] > 1.9, value, 5.0))


def on_the_last_rank(bad, good):
    return bad if WORLD.rank == WORLD.size - 1 else good


REFUSED = {
    "lower bound 2 lies above its upper bound 1": lambda s: Constraint(s.u * dx, 2, 1),
    "needs a finite lower or upper": lambda s: Constraint(s.u * dx, -np.inf),
    "upper bound must be a number": lambda s: Constraint(s.u * dx, upper=np.nan),
    "only an upper bound": lambda s: Constraint(s.y * dx, 1.0, risk=CVaR(0.9)),
    "risk must be None or a Risk": lambda s: Constraint(s.y * dx, 1.0, risk=0.9),
    "neither the state nor the control": lambda s: Constraint(s.kappa * dx, 1.0),
    "The constraint": lambda s: Constraint(s.y * s.v * dx, 1.0),
    "constraint must": lambda s: Constraint(s.y, 1.0),
    "list of Constraint and StateBounds": lambda s: s.y * dx,
    "needs a lower or an upper": lambda s: StateBounds(),
    "lies above the upper one": lambda s: StateBounds(2, 1),
    "of StateBounds lies above": lambda s: StateBounds(2, in_one_corner(s, 1)),
    "one is NaN": lambda s: StateBounds(upper=in_one_corner(s, np.nan)),
    "between 0 and 1; got 95": lambda s: StateBounds(upper=1, level=95),
    "between 0 and 1; got 1": lambda s: StateBounds(upper=1, level=1),
    "level of StateBounds must": lambda s: StateBounds(upper=1, level=0),
    "A bound must be": lambda s: StateBounds(upper=1 + s.target),
    "one number per component": lambda s: StateBounds(upper=[s.target]),
    "interpolate it": lambda s: StateBounds(
        upper=fem.Function(fem.functionspace(s.domain, ("P", 2)))
    ),
    "StateBounds must not be random": lambda s: StateBounds(upper=s.kappa),
    "shares its values": lambda s: StateBounds(upper=s.u),
    "dofs of StateBounds": lambda s: StateBounds(upper=1, dofs=on_the_last_rank([999], [0])),
    "must be the one array": lambda s: StateBounds(upper=1, dofs=left),
    "the one array that": lambda s: StateBounds(upper=1, dofs=[[0, 1], [2]]),
    "no dof but those with Dirichlet": lambda s: StateBounds(upper=1, dofs=dofs_on(s.V, left)),
    "that a bound is finite": lambda s: StateBounds(upper=np.inf),
}


@pytest.mark.mpi
@pytest.mark.grid
@on_every_split
def test_refused(space):
    s = Square(rocp.split_ranks(space), 3)
    arguments = s.arguments()
    for message, make in REFUSED.items():
        with pytest.raises(rocp.ProblemError, match=message):
            rocp.solve(problem_of(arguments, constraints=[make(s)]))


@pytest.mark.mpi
def test_dofs_that_are_not_point_values():
    s = Square(WORLD, 2)
    y = fem.Function(fem.functionspace(s.domain, basix.ufl.element("RT", "triangle", 1)))
    v = ufl.TestFunction(y.function_space)
    flux = {"residual": (s.kappa * ufl.dot(y, v) - s.u * v[0]) * dx, "loss": y[0] ** 2 * dx}
    with pytest.raises(rocp.ProblemError, match="point values"):
        problem_of(s.arguments(state=y, bcs=[], **flux), constraints=[StateBounds(upper=1)])


@pytest.mark.mpi
def test_what_does_not_go_with_constraints():
    s = Square(WORLD, 3)
    with pytest.raises(rocp.ProblemError, match="without constraints"):
        rocp.solve(problem_of(s.arguments(), constraints=[Constraint(s.u * dx, 1)]), "lrc")
    signed = s.arguments(ensemble=wavy(s.kappa).sparse_grid(2))
    for own in (StateBounds(upper=2), Constraint(s.y * dx, upper=1, risk=CVaR(0.5))):
        with pytest.raises(rocp.ProblemError, match=re.escape(repr(own)) + ".*negative weights"):
            problem_of(signed, constraints=[own])


@pytest.mark.mpi
@pytest.mark.grid
@on_every_split
def test_refused_in_time(space):
    s = Slab(rocp.split_ranks(space))
    ceiling = fem.Function(s.V)

    def update(now):
        ceiling.interpolate(lambda x: 3 - 10 * now * x[0] * x[1])

    arguments = s.arguments(residual=s.heat, time=s.steps(EVEN, update=update))
    ceiling.x.array[:] = 3
    with pytest.raises(rocp.ProblemError, match="lies above the upper one"):
        rocp.solve(problem_of(arguments, constraints=[StateBounds(0.5, ceiling)]))


def random_wall(s):
    level = fem.Constant(s.domain, 0.0)
    inputs = rocp.Independent(wavy(s.kappa), rocp.RandomParameter(level, stats.uniform(2, 2)))
    bcs = [fem.dirichletbc(level, dofs_on(s.V, left), s.V)]
    return [StateBounds(upper=2.5)], {"bcs": bcs, "ensemble": inputs.sobol(8)}


INFEASIBLE = {
    "two budgets": lambda s: ([Constraint(s.u * dx, upper=1), Constraint(s.u * dx, 2)], {}),
    "a negative square": lambda s: ([Constraint(s.y**2 * dx, upper=-1)], {}),
    "a mean and a ceiling": lambda s: ([Constraint(s.y * dx, 2), StateBounds(upper=1)], {}),
    "a bounded control": lambda s: ([StateBounds(upper=0.1)], {"bounds": (2, 9)}),
    "at a level": lambda s: ([StateBounds(upper=0.1, level=0.6)], {"bounds": (2, 9)}),
    "a fixed Dirichlet value": lambda s: ([StateBounds(lower=0.1)], {}),
    "a random Dirichlet value": random_wall,
}


@on_every_split
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=ON_RANKS * ("fixed" in n or "two" in n)) for n in INFEASIBLE]
)
def test_those_at_fault_are_named(name, space):
    s = Square(rocp.split_ranks(space), 3)
    guilty, more = INFEASIBLE[name](s)
    # The first is idle. The second binds where nothing else does, and can be met with any of them.
    corner = fem.locate_dofs_geometrical(s.V, lambda x: x[0] + x[1] > 1.9)
    innocent = [Constraint(s.y * dx, upper=1e3), StateBounds(upper=2.6, dofs=corner)]
    with pytest.raises(rocp.ConvergenceError, match="cannot all be met") as caught:
        rocp.solve(problem_of(s.arguments(**more), constraints=innocent + guilty))
    named = re.findall(r"constraints\[(\d)\]", str(caught.value))
    assert list(map(int, named)) == [2, 3][: len(guilty)]
