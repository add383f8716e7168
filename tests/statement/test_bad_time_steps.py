"""Bad problems in time get an error with its cause, on every rank."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import fenics_robust_ocp as rocp
from general_cases import WORLD, on_every_split, problem_of
from time_cases import EVEN, Slab

pytestmark = [pytest.mark.mpi, pytest.mark.grid]


def updating(action):
    def changes(s):
        def update(now):
            s.move_target(now)
            if now > 0.15 and WORLD.rank == WORLD.size - 1:
                action(s)

        return {"time": s.steps(EVEN, update=update)}

    return changes


def before(make):
    return lambda s: {"time": rocp.TimeSteps(EVEN, previous=make(s))}


def ones_but(s, index, value):
    table = np.ones((6, s.kappa.x.array.size))
    table[index] = value
    return rocp.Ensemble({s.kappa: table})


def undefined_from_the_second_step(s):
    root = ufl.sqrt(s.kappa - s.t) * s.v * dx
    return {"residual": s.heat + root, "ensemble": ones_but(s, 4, 0.15)}


REFUSED = {
    r"times\[1\] is 0.2 and times\[2\] is 0.2": lambda s: {"time": s.steps([0, 0.2, 0.2])},
    "at least two finite": lambda s: {"time": s.steps([0])},
    "two finite numbers": lambda s: {"time": s.steps("soon")},
    "time must be a TimeSteps": lambda s: {"time": EVEN},
    "dt must be the scalar": lambda s: {"time": rocp.TimeSteps(EVEN, previous=s.before, dt=0.1)},
    "never uses the previous state, the Function 'idle'": before(
        lambda s: fem.Function(s.V, name="idle")
    ),
    "lies in another space": before(lambda s: fem.Function(fem.functionspace(s.domain, ("P", 2)))),
    "shares its values": before(lambda s: s.y),
    "previous has 2": before(lambda s: [s.before, s.target]),
    "give TimeSteps a final_loss": lambda s: {"loss": None},
    r"update\(0.2\) raised ZeroDivisionError: division": updating(lambda s: 1 / 0),
    "update changes the Function 'y'": updating(lambda s: s.y.x.array.fill(1)),
    "update changes the Function 'u'": updating(lambda s: s.u.x.array.fill(1)),
    "update changes the Function 'before'": updating(lambda s: s.before.x.array.fill(1)),
    r"update\(0.2\) makes the Function 'f' NaN. It cannot read": updating(
        lambda s: np.copyto(s.target.x.array, s.kappa.x.array)
    ),
    "quadratic term changes in time": lambda s: {"cost": (1 + s.t) * s.u**2 * dx},
    r"source of sample 4 at time 0.2 \(step 2\) is NaN": undefined_from_the_second_step,
    "operator of sample 4 at time 0.1 .* singular": lambda s: {
        "residual": s.kappa * s.y * s.v * dx - (s.before + s.u) * s.v * dx,
        "ensemble": ones_but(s, 4, 0),
    },
}


@on_every_split
@pytest.mark.parametrize("message", REFUSED)
def test_refused_with_the_inputs_restored(message, space):
    s = Slab(rocp.split_ranks(space))
    target, initial = s.target.x.array.copy(), s.before.x.array.copy()
    with pytest.raises(rocp.ProblemError, match=message):
        rocp.solve(
            problem_of(s.arguments(residual=s.heat, time=s.steps(EVEN)) | REFUSED[message](s))
        )
    assert s.t.value == s.dt.value == -7
    assert not s.y.x.array.any() and not s.u.x.array.any()
    assert np.array_equal(s.target.x.array, target) and np.array_equal(s.before.x.array, initial)


@on_every_split
def test_a_state_that_blows_up(space):
    """For y' = 2 y^2 from 1, an implicit step of 0.1 has no solution once y has passed 1.25."""
    s = Slab(rocp.split_ranks(space))
    s.before.x.array[:] = 1
    residual = s.heat - s.kappa * s.y**2 * s.v * dx
    arguments = s.arguments(residual=residual, bcs=[], ensemble=ones_but(s, 3, 2))
    with pytest.raises(rocp.ConvergenceError, match=r"sample 3 at time 0.2 \(step 2\).*shorter"):
        rocp.solve(problem_of(arguments, time=s.steps(EVEN)))


def test_a_cost_that_holds_dt_gets_a_warning(caplog):
    s = Slab(WORLD)
    problem_of(s.arguments(residual=s.heat, time=s.steps(EVEN), cost=s.dt * s.u**2 * dx))
    assert ("cost holds dt" in caplog.text) == (WORLD.rank == 0)


def test_the_papers_methods_refuse():
    s = Slab(WORLD)
    with pytest.raises(rocp.ProblemError, match='"lrc" assumes a steady PDE'):
        rocp.solve(problem_of(s.arguments(residual=s.heat, time=s.steps(EVEN))), "lrc")
