"""The way of a batch through the steps: its states, and their changes along a direction."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.recurrence import BySteps, Load, latest
from ..errors import ProblemError
from ..runtime.parallel import Array, total
from .nonlinear import solve_step
from .reversal import in_reverse
from .visit import Control, History, Visit


class Segment(NamedTuple):
    """Some steps with the same matrices. What was not asked for is None.

    Attributes:
        steps: Their numbers.
        states: The `History` of the states.
        changes: That of their changes.
        adjoints: On the way back, the rows of the adjoints.
    """

    steps: range
    states: Any = None
    changes: Any = None
    adjoints: Any = None

    @property
    def span(self) -> slice:
        """The steps, as an index."""
        return slice(self.steps.start, self.steps.stop)


def forward(
    visit: Visit, direction: Control | None = None, states: bool = True
) -> Iterator[Segment]:
    """From the first segment to the last. A nonlinear equation always gives its states."""
    past: Any = {}, {}
    for number in range(len(visit.plan.segments)):
        segment, past = _advance(visit, direction, states, number, past)
        yield segment


def reverse(
    visit: Visit, direction: Control | None = None, states: bool = True
) -> Iterator[Segment]:
    """The same from the last to the first."""
    needed = ["states"] * (states or not visit.system.problem._affine)
    if visit.batch.store.room.issuperset(needed + ["changes"] * (direction is not None)):
        return reversed(list(forward(visit, direction, states)))
    advance = partial(_advance, visit, direction, states)
    return in_reverse(({}, {}), advance, len(visit.plan.segments), visit.plan.snapshots)


def _advance(
    visit: Visit, direction: Control | None, states: bool, number: int, past: Any
) -> tuple[Segment, Any]:
    """A segment, and what the next one needs of the past of the states and of their changes."""
    system, segment, (before, changed) = visit.system, Segment(visit.plan.segments[number]), past
    if states or not system.problem._affine:
        history, before = _history(visit, segment, visit.control, before)
        segment = segment._replace(states=history)
    if direction is not None:
        history, changed = _history(visit, segment, direction, changed)
        segment = segment._replace(changes=history)
    return segment, (before, changed)


def _history(
    visit: Visit, segment: Segment, control: Control, past: BySteps
) -> tuple[History, BySteps]:
    """The states or the changes on a segment, and the past of the next one."""
    if visit.solvers.shared and control.vector.ndim == 1:
        return _superposed(visit, segment, control, past)

    def solve() -> Array:
        if control.kind == "states" and not visit.system.problem._affine:
            return solve_step(visit, segment.steps[0], past)[None]
        load = _load(visit, segment, control, shared=False)
        if (vectors := _shared_load(visit, segment, control)) is not None:
            load.add_shared(vectors, np.ones(load.shape[1]))
        return _march(visit, segment, control.kind, load, past)

    return _held(visit, segment, control.kind, control.token, past, solve)


def _held(
    visit: Visit, segment: Segment, kind: str, owner: Any, past: BySteps, solve: Callable[[], Array]
) -> tuple[History, BySteps]:
    system, steps = visit.system, segment.steps
    rows = visit.batch.store.get(kind, None, owner, steps, solve)
    following = latest(past, steps.start, rows, system.equation.depth * (steps.stop < system.steps))
    return History(steps.start, rows, past), following


def _superposed(
    visit: Visit, segment: Segment, control: Control, past: BySteps
) -> tuple[History, BySteps]:
    """With the same matrices for all samples: one response to the control, plus each sample's own.

    That is its response to the random sources, which no control changes.
    """
    equation, start, kind = visit.system.equation, segment.steps.start, control.kind
    common = visit.solvers.common.get(
        kind, None, control.token, 0, lambda: _respond(visit, control)
    )
    before, zero = range(max(0, start - equation.depth), start), np.zeros((len(visit.indices), 1))
    own, following = History(start, zero, dict.fromkeys(before, zero)), past

    def solve() -> Array:
        return _march(visit, segment, kind, _load(visit, segment, control, shared=False), past)

    if kind == "states" and not equation.source_at(0).shared:
        own, following = _held(visit, segment, kind, equation, past, solve)
    sums = {step: own.past[step] + common[step] for step in before}
    return History(start, own.rows + common[segment.span], sums), following


def _respond(visit: Visit, control: Control) -> Array:
    """The rows of all steps for the loads that the samples share, as if there were one sample."""
    rows = np.empty((visit.system.steps, 1, visit.system.states.size))
    for segment in map(Segment, visit.plan.segments):
        start, load = segment.steps.start, _load(visit, segment, control, shared=True)
        past = latest({}, 0, rows[:start], visit.system.equation.depth)
        _march(visit, segment, control.kind, load, past, rows[segment.span])
    return rows


def _march(
    visit: Visit, segment: Segment, kind: str, load: Load, past: BySteps, rows: Any = None
) -> Array:
    """The states of an affine equation or the changes of any, in given rows or the batch's own."""
    steps, accuracy, store = segment.steps, visit.accuracy * (kind != "states"), visit.batch.store
    if rows is None and kind in store.keeps:
        rows = store.memory(kind, None, steps.start, math.prod(load.shape)).reshape(load.shape)
    rows = np.empty(load.shape) if rows is None else rows
    with np.errstate(all="ignore"):
        recurrence = visit.recurrence(steps, segment.states).within(accuracy)
        recurrence.forward(steps.start, rows, past, load)
        if kind == "states" and visit.system.problem.time:
            _require_finite(visit, steps, rows)
    return visit.solvers.tally.note(visit.indices, rows)


def _require_finite(visit: Visit, steps: range, rows: Array) -> None:
    sizes = partial(total, visit.system.ranks.space)
    if np.isfinite(sizes(np.vecdot(rows[-1], rows[-1]))).all():
        return
    step, position = np.argwhere(~np.isfinite(sizes(np.vecdot(rows, rows))))[0]
    raise ProblemError(
        f"The state of {visit.name(position, steps[step])} is NaN or overflows. Check the data at "
        "that time and the initial state, and that the scheme is stable with these steps."
    )


def _shared_load(visit: Visit, segment: Segment, control: Control) -> Array | None:
    """A row for each step, which is made once for all the batches."""
    equation = visit.system.equation
    terms = [*equation.couplings.values(), *([equation.source] if control.kind == "states" else ())]
    if control.vector.ndim > 1 or not any(term.shared for term in terms):
        return None

    def make() -> Array:
        return _load(visit, segment, control, shared=True).rows()[:, 0]

    owner = control.token, visit.control and visit.control.token
    return visit.solvers.common.get(control.kind, "load", owner, segment.steps, make)


def _load(visit: Visit, segment: Segment, control: Control, shared: bool) -> Load:
    """Of ``B u``, and for the states of f: the terms that all samples share, or else the others."""
    equation, steps = visit.system.equation, segment.steps
    load = Load((len(steps), 1 if shared else len(visit.indices), visit.system.states.size))
    for lag, term in equation.couplings.items():
        acting = steps[max(0, lag - steps.start) :]
        if acting and shared == (term.shared and control.vector.ndim == 1):
            coupling, first = visit.matrices(term, acting[0], segment.states), -len(acting)
            rows = control.rows[acting.start - lag : acting.stop - lag]
            if shared:
                load.add(coupling(rows)[:, None], slice(first, None))
            else:
                for position, row in enumerate(rows, first):
                    load.add(coupling(np.atleast_2d(row)), position)
    if control.kind == "states":
        for position, step in enumerate(steps):
            if (term := equation.source_at(step)).shared == shared:
                load.add(visit.rows(term, step, None), position)
    return load
