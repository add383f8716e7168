"""A past or an input in time with a wrong shape, or in two roles, is refused by its name."""

import numpy as np
import pytest
from dolfinx import fem
from ufl import dx

import fenics_robust_ocp as rocp
from general_cases import on_every_split, problem_of, wavy
from scheme_cases import EVEN, UNEVEN, Scheme, darcy_in_time_with_random_flow, in_time

pytestmark = pytest.mark.mpi
REFUSED = {}


def refused(message):
    """Enter a function that spoils the arguments of `sound`, with what the error must say."""
    return lambda spoil: REFUSED.setdefault(spoil.__name__, (message, spoil))


def steps(s, **changes):
    return s.steps(EVEN, **{"earlier": s.earlier[:1], "previous_control": s.last_u, **changes})


def sound(s):
    return s.arguments(
        residual=s.bdf(2) + s.exchange,
        loss=s.tracking + s.roughness,
        ensemble=in_time(s.flux, fixed=[s.kappa]),
        time=steps(s),
    )


def quadratic(s):
    return fem.Function(fem.functionspace(s.domain, ("Lagrange", 2)))


@refused("earlier")
def earlier_in_another_space(s):
    s.earlier[0] = quadratic(s)
    return {"residual": s.bdf(2) + s.exchange, "time": steps(s)}


@refused("earlier")
def earlier_with_too_many_blocks(s):
    return {"time": steps(s, earlier=[s.earlier])}


@refused("earlier")
def earlier_that_is_an_array(s):
    return {"time": steps(s, earlier=[s.earlier[0].x.array])}


@refused("earlier")
def earlier_that_is_previous(s):
    return {"time": steps(s, earlier=[s.before])}


@refused("earlier")
def earlier_that_is_the_state(s):
    return {"time": steps(s, earlier=[s.y])}


@refused("earlier")
def earlier_that_is_the_control(s):
    return {"time": steps(s, earlier=[s.u])}


@refused("earlier")
def earlier_twice(s):
    return {"time": steps(s, earlier=[s.earlier[0], s.earlier[0]])}


@refused("earlier")
def earlier_in_the_cost(s):
    return {"cost": 0.5 * (s.u - s.earlier[0]) ** 2 * dx}


@refused("earlier|previous_control")
def earlier_that_is_the_previous_control(s):
    return {"time": steps(s, earlier=[s.earlier[0], s.last_u])}


@refused("previous_control")
def previous_control_in_another_space(s):
    last = quadratic(s)
    return {"loss": s.tracking + (s.u - last) ** 2 * dx, "time": steps(s, previous_control=last)}


@refused("previous_control")
def previous_control_that_is_a_constant_for_a_field(s):
    return {"time": steps(s, previous_control=s.film)}


@refused("previous_control")
def previous_control_that_is_a_number(s):
    return {"time": steps(s, previous_control=0.0)}


@refused("previous_control")
def previous_control_with_more_actuators(s):
    power, last = fem.Constant(s.domain, np.zeros(2)), fem.Constant(s.domain, np.zeros(3))
    return {
        "residual": s.bdf(2) + s.exchange - (power[0] + power[1] + last[0]) * s.v * dx,
        "control": power,
        "cost": (power[0] ** 2 + power[1] ** 2) * dx(s.domain),
        "time": steps(s, previous_control=last),
    }


@refused("previous_control")
def previous_control_that_is_the_control(s):
    return {"time": steps(s, previous_control=s.u)}


@refused("previous_control")
def previous_control_that_is_the_state(s):
    return {"time": steps(s, previous_control=s.y)}


@refused("previous_control")
def previous_control_that_is_previous(s):
    return {"time": steps(s, previous_control=s.before)}


@refused("previous_control")
def previous_control_that_is_random(s):
    return {"ensemble": wavy(s.last_u).monte_carlo(3)}


@refused("previous_control")
def previous_control_in_the_cost(s):
    return {"cost": 0.5 * (s.u - s.last_u) ** 2 * dx}


@refused("previous_control")
def previous_control_of_an_initial_state(s):
    return {"control": s.before, "cost": 0.5 * s.before**2 * dx}


@refused("previous")
def previous_in_the_cost(s):
    return {"cost": 0.5 * (s.u - s.before) ** 2 * dx}


@refused("previous|control")
def initial_state_that_is_the_control_and_random(s):
    return {
        "control": s.before,
        "cost": 0.5 * s.before**2 * dx,
        "ensemble": wavy(s.before).monte_carlo(3),
        "time": steps(s, previous_control=None),
    }


@refused("in_time|steps")
def in_time_with_too_few_steps(s):
    return {"ensemble": in_time(s.flux, steps=3)}


@refused("in_time|steps")
def in_time_with_an_entry_for_each_time(s):
    return {"ensemble": in_time(s.source, steps=len(EVEN))}


@refused("in_time|steps")
def in_time_in_a_steady_problem(s):
    return {"residual": s.diffusion + s.exchange - s.forcing, "loss": s.tracking, "time": None}


@refused("in_time")
def in_time_that_is_previous(s):
    return {"ensemble": in_time(s.before)}


@refused("in_time|earlier")
def in_time_that_is_earlier(s):
    return {"ensemble": in_time(s.earlier[0])}


@refused("in_time|previous_control")
def in_time_that_is_the_previous_control(s):
    return {"ensemble": in_time(s.last_u)}


@refused("in_time|dt")
def in_time_that_is_dt(s):
    return {"ensemble": in_time(s.dt)}


@refused("in_time|update")
def in_time_that_update_sets(s):
    return {"time": steps(s, update=lambda now: s.flux.value.fill(now))}


@refused("earlier|update")
def update_that_sets_earlier(s):
    return {"time": steps(s, update=lambda now: s.earlier[0].x.array.fill(now))}


@refused("previous_control|update")
def update_that_sets_the_previous_control(s):
    return {"time": steps(s, update=lambda now: s.last_u.x.array.fill(now))}


@refused("earlier|update")
def update_that_reads_earlier(s):
    def update(now):
        s.target.x.array[:] = s.earlier[0].x.array

    return {"time": steps(s, update=update)}


@refused("RandomProcess|times")
def process_on_as_many_other_times(s):
    return {"ensemble": rocp.RandomProcess(s.flux, UNEVEN).monte_carlo(3)}


@refused("RandomProcess|times|steps")
def process_on_fewer_times(s):
    return {"ensemble": rocp.RandomProcess(s.flux, EVEN[:-1]).monte_carlo(3)}


@on_every_split
def test_the_arguments_that_the_others_spoil_are_accepted(space):
    assert rocp.solve(problem_of(sound(Scheme(rocp.split_ranks(space))))).objective > 0


@on_every_split
@pytest.mark.parametrize("name", REFUSED)
def test_refused_with_the_inputs_restored(name, space):
    s, (message, spoil) = Scheme(rocp.split_ranks(space)), REFUSED[name]
    arguments = sound(s)
    arrays = [own.x.array for own in (s.y, s.u, s.before, s.last_u, s.target, *s.earlier)]
    arrays += [s.flux.value, s.dt.value]
    before = [array.copy() for array in arrays]
    with pytest.raises(rocp.ProblemError, match=message):
        rocp.solve(problem_of(arguments | spoil(s)))
    assert all(map(np.array_equal, arrays, before))


@on_every_split
def test_earlier_needs_every_block_of_the_state(space):
    arguments = darcy_in_time_with_random_flow(rocp.split_ranks(space))
    time, one = arguments["time"], fem.Function(arguments["state"][0].function_space)
    with pytest.raises(rocp.ProblemError, match="earlier"):
        short = rocp.TimeSteps(EVEN, previous=time.previous, dt=time.dt, earlier=[one])
        rocp.solve(problem_of(arguments, time=short))


@on_every_split
def test_evaluate_refuses_fresh_inputs_with_other_steps(space):
    s = Scheme(rocp.split_ranks(space))
    problem, fresh = problem_of(sound(s)), in_time(s.flux, steps=5, fixed=[s.kappa])
    with pytest.raises(rocp.ProblemError, match=r"in_time|steps"):
        rocp.evaluate(problem, s.u, fresh)
