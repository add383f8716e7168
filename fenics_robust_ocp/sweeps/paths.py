"""The way of some samples through time: their states, and the changes of those."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..backends.recurrence import Load, Recurrence
from ..discretization.snapshot import Inputs
from ..discretization.stepping import Stepping
from ..errors import ProblemError, UndefinedError
from ..runtime.parallel import Array, total
from .continuation import follow
from .marches import Cohort, Marches
from .reversal import in_reverse

_STAGES = 20  # of a continuation


class Drive:
    """A control or a change of one, with a row for each step. It owns what is found for it."""

    def __init__(self, stepping: Stepping, vector: Array) -> None:
        self.rows, self._coupling = stepping.by_step(vector), stepping.system.fixed_coupling
        self._distinct, self.token = stepping.by_row(vector), object()

    @cached_property
    def forcing(self) -> Array:
        """The ``B u^n``, if B is fixed."""
        rows = self._coupling(self._distinct)  # type: ignore[misc]
        return np.broadcast_to(rows, (len(self.rows), rows.shape[1]))


class Matrices(NamedTuple):
    """A and C of a leg, and the coefficients of B."""

    recurrence: Recurrence
    coupling: Array


class Stretch(NamedTuple):
    """Rows for each step of a leg and each sample, and those before it, if there are any."""

    rows: Array
    before: Array | None

    def previous(self, position: int) -> Array | None:
        """The rows before one of its steps."""
        return self.rows[position - 1] if position else self.before


class Stage(NamedTuple):
    """One leg of a path. What was not asked for is None."""

    number: int
    steps: range
    states: Any
    changes: Any


class Path:
    """One visit of a cohort at a control. Collective over one copy of the mesh."""

    def __init__(self, marches: Marches, cohort: Cohort, control: Drive) -> None:
        self.marches, self.cohort, self.control = marches, cohort, control
        self.stepping, self.system = marches.stepping, marches.stepping.system
        self._scenarios, self.affine = self.system.scenarios, self.system.problem._affine
        self._random = self._scenarios.at(cohort.indices)

    def on(self, stepping: Stepping) -> "Path":
        """The same under other losses."""
        other = copy.copy(self)
        other.stepping = stepping
        return other

    def inputs(self, step: int, states: Array | None, previous: Array | None = None) -> Inputs:
        """Those of a step. Without previous states, they have the initial one."""
        inputs = self.stepping.timeline.at(self._random, step)
        return self._scenarios.moved(inputs, states, self.control.rows[step], previous)

    def stages(self, direction: Drive | None = None, states: bool = True) -> Iterator[Stage]:
        """From the first leg to the last, with the states and their changes along a direction."""
        ends: Any = None, None
        for number in range(len(self.marches.legs)):
            stage, ends = self._advance(number, ends, direction, states)
            yield stage

    def backwards(self, direction: Drive | None = None, states: bool = True) -> Iterator[Stage]:
        """The same from the last leg to the first."""
        needed = ["states"] * (states or not self.affine) + ["changes"] * (direction is not None)
        if self.cohort.room.issuperset(needed):
            return reversed(list(self.stages(direction, states)))

        def advance(number: int, ends: Any) -> tuple[Stage, Any]:
            return self._advance(number, ends, direction, states)

        return in_reverse((None, None), advance, len(self.marches.legs), self.marches.snapshots)

    def _advance(
        self, number: int, ends: Any, direction: Drive | None, with_states: bool
    ) -> tuple[Stage, Any]:
        stage, cohort = Stage(number, self.marches.legs[number], None, None), self.cohort
        if with_states or not self.affine:
            if (rows := cohort.shelf("states", self.control.token).get(number)) is None:
                rows = (self._respond if self.affine else self._iterate)(stage, ends[0])
                cohort.put("states", self.control.token, number, rows)
            stage = stage._replace(states=Stretch(rows, ends[0]))
        if direction is not None:
            if (rows := cohort.shelf("changes", direction.token).get(number)) is None:
                rows = self._forward("changes", stage, self._forcing(stage, direction), ends[1])
                cohort.put("changes", direction.token, number, rows)
            stage = stage._replace(changes=Stretch(rows, ends[1]))
        return stage, [own and own.rows[-1].copy() for own in stage[2:]]

    def matrices(self, stage: Stage) -> Matrices:
        """Those of a leg, at its states."""
        step, cohort, equation = stage.steps[0], self.cohort, self.system.equation
        owner, run = equation if self.affine else self.control.token, self.stepping.runs[step]
        if (found := cohort.shelf("matrices", owner).get(run)) is not None:
            return found
        states = (None,) if self.affine else (stage.states.rows[0], stage.states.before)
        inputs = self.inputs(step, *states)
        factors = self.marches.backend.factorise(equation.operators(inputs))
        if len(factors.unsound):
            factors.release()
            raise (ProblemError if self.affine else UndefinedError)(
                f"The operator of {self._name(factors.unsound[0], step)} is singular, NaN or "
                "infinite. Look for a coefficient that vanishes or is undefined there, or for a "
                "constant or a pressure that nothing fixes."
            )
        if factors.scarce:
            cohort.clear("matrices")
        recurrence = Recurrence(factors.plain, self.marches.carry, equation.carries(inputs))
        return cohort.put("matrices", owner, run, Matrices(recurrence, equation.couplings(inputs)))

    def pulled(self, stage: Stage, adjoints: Array) -> Array:
        """``B' p`` for each step and sample."""
        coefficients = self.matrices(stage).coupling
        return np.array([self.system.coupling.multiply(coefficients, p, True) for p in adjoints])

    def _forcing(self, stage: Stage, drive: Drive) -> Load:
        steps = slice(stage.steps.start, stage.steps.stop)
        if self.system.fixed_coupling is not None:
            return Load(shared=drive.forcing[steps], shares=np.ones(len(self.cohort.indices)))
        coefficients, family = self.matrices(stage).coupling, self.system.coupling
        return Load(np.array([family.multiply(coefficients, u) for u in drive.rows[steps]]))

    def shape(self, stage: Stage) -> tuple[int, int, int]:
        """That of a leg's states."""
        return len(stage.steps), len(self.cohort.indices), self.system.states.size

    def _forward(self, name: str, stage: Stage, load: Load, before: Array | None) -> Array:
        rows = self.cohort.space(name, stage.steps, self.system.states.size)
        recurrence = self.matrices(stage).recurrence
        recurrence.within(self.marches.accuracy * (name == "changes")).forward(rows, before, load)
        return self.marches.tally.note(self.cohort.indices, rows)

    def _respond(self, stage: Stage, before: Array | None) -> Array:
        """The states of an affine equation."""
        equation, shared, shape = self.system.equation, self.stepping.sources, self.shape(stage)
        load, source = self._forcing(stage, self.control), None
        moves = self.stepping.timeline.moves(equation.source_storages)
        if shared is not None:
            shared = shared[stage.steps] * (np.array(stage.steps) > 0)[:, None]
            load.shared = shared if load.shared is None else load.shared + shared
            load.shares = np.ones(shape[1])
        for position, step in enumerate(stage.steps):
            if step == 0:
                load.add(equation.first_sources(self.inputs(0, None)), shape, 0)
            elif shared is None:
                if source is None or moves:
                    source = equation.sources(self.inputs(step, None))
                load.add(source, shape, position)
        with np.errstate(all="ignore"):
            rows = self._forward("states", stage, load, before)
            sizes = total(self.system.ranks.space, np.vecdot(rows, rows))
        if len(lost := np.argwhere(~np.isfinite(sizes))):
            raise ProblemError(
                f"The state of {self._name(lost[0, 1], stage.steps[lost[0, 0]])} is NaN or "
                "overflows. Check the data at that time and the initial state, and that the "
                "scheme is stable with these steps."
            )
        return rows

    def _iterate(self, stage: Stage, before: Array | None) -> Array:
        """The states of a nonlinear step, by Newton's method from those before it."""
        (step,), solve, scenarios = stage.steps, self.marches.solve, self._scenarios
        inputs = self.inputs(step, None, before)
        before = scenarios.initial(inputs) if before is None else before
        found = solve(inputs, states := before.copy())
        for start in (before, scenarios.start[0], scenarios.nudged[0]):
            if not len(lost := np.flatnonzero(~found)):
                break
            starts, some = np.broadcast_to(start, states.shape)[lost], inputs.take(lost)
            ends, reached = follow(solve, lambda which, _: some.take(which), starts, _STAGES)  # noqa: B023
            states[lost[reached == 1]], found[lost] = ends[reached == 1], reached == 1
        if len(lost := np.flatnonzero(~found)[:1]):
            with np.errstate(all="ignore"):
                first, last = (
                    solve.norms(solve.defect(inputs.take(lost), rows[lost]))[0]
                    for rows in (before, states)
                )
            raise UndefinedError(
                f"Newton's method finds no state for {self._name(lost[0], step)}, even by "
                f"continuation: the norm of its residual went from {first:.3g} to {last:.3g}. The "
                "solution may blow up, or the form may be undefined there. Try shorter steps, "
                "bounds on the control, or a narrower distribution."
            )
        return states[None]

    def _name(self, position: int, step: int) -> str:
        time = self.stepping.times[step]
        return f"sample {self.cohort.indices[position]} at time {time:.9g} (step {step + 1})"
