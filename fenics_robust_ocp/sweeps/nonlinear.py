"""The states of one step of a nonlinear equation, stage by stage."""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..backends.recurrence import BySteps
from ..discretization.snapshot import Inputs
from ..errors import ProblemError, UndefinedError
from ..runtime.parallel import Array, anywhere
from ..statement.time_steps import CONTROL, STATE
from .continuation import follow
from .newton import Newton
from .solvers import StageSolver
from .visit import History, Visit

# Of a continuation. At a trial control, or in time, a shorter step is the cheaper remedy.
_STRIDES, _STRIDES_IN_TIME, _STRIDES_AT_A_TRIAL = 60, 20, 8


def solve_step(visit: Visit, step: int, past: BySteps) -> Array:
    """A row for each sample. It starts from the control's `Guesses`, or from the step before."""
    guesses, inputs = visit.control.guesses, visit.inputs(step, History(step, (), past))
    if guesses is not None:
        states, found = guesses.read(visit.indices)
        if found:
            return states
        _make_room(visit)
    elif step:
        states = past[step - 1].copy()
    else:
        states = visit.system.scenarios.initial(inputs, visit.control.rows[0])
    for solver in visit.solvers.stages:
        stage = solver.stage
        if stage.shared:
            alone = inputs.take(np.zeros(1, int)), states[:1, stage.places]
            solve = partial(_solve_stage, visit, solver, step, *alone)
            (rows,) = visit.solvers.common.get("states", stage, visit.control.token, step, solve)
        else:
            rows = _solve_stage(visit, solver, step, inputs, states[:, stage.places])
        states[:, stage.places], inputs = rows, stage.at(inputs, rows)
    if guesses is not None:
        guesses.write(visit.indices, states)
        if "matrices" in visit.batch.store.keeps:  # so that a trial with a singular one is refused
            visit.step_factors(step, History(step, states[None], past))
    return states


def _make_room(visit: Visit) -> None:
    """Drop the last control's derivatives now, so that they never lie beside a factorisation."""
    second, store = visit.system.second, visit.batch.store
    for term in second.blocks.values() if second else ():
        store.drop("terms", term.key)
    for own in visit.solvers.stages:
        if own.stage.lower and own.stage.lower.varies:
            store.drop("matrices", own.stage.lower.key)


def _solve_stage(
    visit: Visit, solver: StageSolver, step: int, inputs: Inputs, starts: Array
) -> Array:
    newton, stage = Newton(solver, visit.solvers.tally), solver.stage
    if stage.linear:  # One solve will do, and its factors serve the derivatives too.
        zero = np.zeros(starts.shape)
        zero[:, stage.prescribed] = stage.boundary(inputs)
        operators = partial(visit.assemble, stage.operator, step, inputs)
        with (
            contextlib.suppress(UndefinedError),
            np.errstate(all="ignore"),
        ):  # Newton names the cause
            factors = visit.factors(solver, step, operators)
            states = zero + factors.solve(newton.defect(inputs, zero))
            visit.solvers.tally.add(len(states))
            if np.isfinite(newton.norms(states)).all():
                if stage.operator.varies and factors.has_negative_pivot():
                    visit.control.indefinite = True
                return states
    found, guesses = newton(inputs, states := starts.copy()), visit.control.guesses
    if found.all():
        return states
    starts[:, stage.prescribed] = stage.boundary(inputs)
    if cold := guesses is not None and guesses.start is visit.system.scenarios.start[0]:
        _require_defined(visit, newton, inputs, starts, ~found)
    for start, rows, strides in _anchors(visit, solver, inputs, starts, states, found):
        lost = np.flatnonzero(~found)
        rows = np.broadcast_to(rows, states.shape)[lost]
        ends, reached = follow(newton, start.take(lost), inputs.take(lost), rows, strides)
        states[lost[reached == 1]], found[lost] = ends[reached == 1], reached == 1
        if found.all():
            return states
    worst = np.flatnonzero(~found)[:1]
    with np.errstate(all="ignore"):
        defects = (newton.defect(inputs.take(worst), rows[worst]) for rows in (starts, states))
        before, after = (newton.norms(own)[0] for own in defects)
    advice = (
        "The equation may have no solution for that sample and control. Try starting values "
        "nearer to a solution, bounds on the control, a narrower distribution, or a finer mesh."
        if guesses is not None
        else "The solution may blow up, or the form may be undefined there. Try shorter steps, "
        "bounds on the control, or a narrower distribution."
    )
    if cold and newton.is_singular(inputs.take(worst), starts[worst]):
        advice = (
            f"Its Jacobian is singular at the starting values: {_starting_values(visit)}. Try "
            "others, at which no coefficient vanishes, and set them before you solve. A constant, "
            "a pressure or a rigid motion that nothing fixes belongs in nullspace."
        )
    raise UndefinedError(
        f"Newton's method finds no state for {visit.name(worst[0], step)}, even by continuation: "
        f"the norm of its residual went from {before:.3g} to {after:.3g}. {advice}"
    )


def _anchors(
    visit: Visit, solver: StageSolver, inputs: Inputs, starts: Array, states: Array, found: Array
) -> Iterator[tuple[Inputs, Array, int]]:
    """Inputs and states from which a continuation may start, and its most strides."""
    scenarios, guesses, places = visit.system.scenarios, visit.control.guesses, solver.stage.places
    if guesses is not None and (before := guesses.before) is not None:
        rows = before.read(visit.indices[: len(states)])[0]
        start = scenarios.moved(inputs, {STATE: rows, CONTROL: before.control})
        yield start, rows[:, places], _STRIDES_AT_A_TRIAL
        return
    strides = _STRIDES_IN_TIME if guesses is None else _STRIDES
    yield inputs, starts, strides
    if guesses is None:
        yield inputs, scenarios.start[0][places], strides
    elif found.any():  # another sample, as one of a lower Reynolds number
        solved = np.argmax(found)
        yield inputs.take(np.full(len(found), solved)), states[solved], strides
    # The Jacobian may be singular just at the starting values, as that of y^3 is at zero.
    yield inputs, scenarios.nudged[0][places], strides


def _require_defined(
    visit: Visit, newton: Newton, inputs: Inputs, starts: Array, lost: Array
) -> None:
    for name, of in (("residual", newton.defect), ("derivative of the residual", newton.jacobians)):
        with np.errstate(all="ignore"):
            rows = of(inputs, starts)
        for position in np.flatnonzero(lost):
            if anywhere(visit.system.ranks.space, ~np.isfinite(rows[position])):
                raise ProblemError(
                    f"The {name} of {visit.name(position, 0)} is NaN or infinite at the starting "
                    f"values: {_starting_values(visit)}. Before you solve, set them to values at "
                    "which the form and its derivative are defined."
                )


def _starting_values(visit: Visit) -> str:
    scenarios = visit.system.scenarios
    return scenarios.describe(scenarios.start[0], visit.control.vector)
