"""The inputs of a problem's forms, for given samples, states and control."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from ..linalg.lanczos import noise
from ..runtime.parallel import Array, anywhere, largest, together
from ..spaces.views import sharing, storage_of
from ..statement import forms
from ..statement.problem import Problem
from ..uncertainty.ensemble import name_of
from .assembly import Assembler
from .copies import require_equal_copies
from .roles import StateDofs, find_control_dofs
from .snapshot import Inputs, array_of
from .timeline import Timeline

# Fewer samples of a linear-quadratic problem do not repay the compiling of lanes.
_FEWEST_FOR_LANES = 16


class Scenarios:
    """A problem's unknowns, and a snapshot of all that its forms read. Collective.

    In time, all but a new loss or new bounds keep the data of an ``earlier`` timeline.

    Attributes:
        inputs: The snapshot; in time, that of the first step.
        timeline: In time, the data of all steps.
        moving: The things that change from step to step.
        random: The ensemble's targets, without an initial state.
        states: The state's dofs.
        controls: The control's.
    """

    def __init__(self, problem: Problem, earlier: Timeline | None = None) -> None:
        self.problem, self.comm = problem, problem._ranks.space
        things = [bc.g for bc in (*problem.bcs, *problem.control_bcs)] + problem._state_bounds
        for form in (*problem._forms, problem.cost):
            things += forms.inputs_of(form)
        things[:0] = [*problem._unknowns, problem._given_control, *problem._previous]
        self.inputs, self.moving = Inputs(things, problem.entity_maps), []
        self.timeline: Any = None
        if problem.time is not None:
            self.timeline = Timeline(problem, things, earlier)
            self.inputs, self.moving = self.timeline.first, self.timeline.moving
        self.random = [t for t in problem.ensemble.targets if not sharing(problem._previous, t)]
        require_equal_copies(problem, self.inputs)
        with together(problem.comm):
            self.states = StateDofs(problem, self.inputs, self.moving)
            self.controls = find_control_dofs(problem, self.inputs)

    def with_samples_of(self, problem: Problem) -> "Scenarios":
        """The same snapshot, for a problem with other samples of the same things."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def with_loss_of(self, problem: Problem) -> "Scenarios":
        """The same for a problem with another loss, whose inputs are read anew."""
        other, things = copy.copy(self), forms.inputs_of(problem.loss)
        other.problem = problem
        other.inputs = self.inputs.having(things, [array_of(storage_of(t)).copy() for t in things])
        require_equal_copies(problem, Inputs(things))
        return other

    def at(
        self, indices: Array, states: Array | None = None, control: Array | None = None
    ) -> Inputs:
        """The inputs of some samples, with a vector of unknowns for all, or a row for each."""
        problem = self.problem
        inputs = self.inputs.having(
            problem.ensemble.targets, partial(self._rows, indices), len(indices)
        )
        inputs.indices = indices
        return self.moved(inputs, states, control)

    def moved(
        self,
        inputs: Inputs,
        states: Array | None,
        control: Array | None = None,
        previous: Array | None = None,
    ) -> Inputs:
        """Some inputs with other states, another control or other previous states."""
        for things, rows in ((self.problem._states, states), (self.problem._previous, previous)):
            if rows is not None:
                inputs = inputs.having(things, partial(self.states.unknowns.expand, rows))
        if control is not None:
            expand = partial(self.controls.unknowns.expand, control)
            inputs = inputs.having([self.problem.control], expand)
        return inputs

    def _rows(self, indices: Array) -> list[Array]:
        with together(self.comm):
            return self.problem.ensemble._rows(indices)

    @cached_property
    def start(self) -> tuple[Array, Array]:
        """The unknowns of the state and of the control, as the user left them."""
        problem, controls = self.problem, self.controls.unknowns
        blocks = [self.inputs.read(storage_of(state)) for state in problem._states]
        control = self.inputs.read(storage_of(problem._given_control))
        return self.states.unknowns.restrict(blocks), controls.restrict([control])

    @cached_property
    def nudged(self) -> list[Array]:
        """A state and a control near the starting ones, at which no term vanishes by chance."""
        random, near = np.random.default_rng(self.comm.rank), []
        for start in self.start:
            start = np.zeros(len(start)) if self.problem._quadratic else np.nan_to_num(start)
            size = largest(self.comm, start) or 1.0
            near.append(start + 1e-3 * size * random.uniform(0.5, 1, len(start)))
        return near

    def temper(self, sizes: Callable[[Inputs], Array]) -> None:
        """Shorten the control's nudge while it changes some sizes a thousandfold.

        A start of zero does not tell the control's units, and those may be micrometres.
        """
        start, first = self.start[1], np.zeros(1, int)
        before = abs(sizes(self.at(first, self.nudged[0], start)))
        for _ in range(4):
            after = abs(sizes(self.typical(first)))
            near = (after <= 1e3 * before) & (before <= 1e3 * after)
            if not anywhere(self.comm, (before > 0) & np.isfinite(before) & ~near):
                return
            self.nudged[1] = start + 1e-3 * (self.nudged[1] - start)

    def typical(self, indices: Sequence[int] | Array = (0, -1)) -> Inputs:
        """The inputs of some samples at the `nudged` state and control."""
        return self.at(np.array(indices) % len(self.problem.ensemble), *self.nudged)

    def through_time(self, inputs: Inputs) -> list[Inputs]:
        """Some inputs at a few steps, with a previous state that is nudged. Steady, they alone."""
        if self.problem.time is None:
            return [inputs]
        before = self.initial(inputs)
        before += 1e-3 * (largest(self.comm, before) or 1) * noise(self.comm, before.shape[1]) ** 2
        inputs, last = self.moved(inputs, None, previous=before), len(self.problem.time.times) - 2
        steps = np.unique(np.linspace(0, last * bool(self.moving), 4).astype(int))
        return [self.timeline.at(inputs, step) for step in steps]

    def initial(self, inputs: Inputs) -> Array:
        """The unknowns of the previous state in some inputs, in a row for each sample."""
        blocks = (inputs.read(storage_of(own)) for own in self.problem._previous)
        rows = [np.broadcast_to(own, (inputs.count, own.shape[-1])) for own in blocks]
        return self.states.unknowns.restrict(rows)

    def moves(self, storages: Sequence[Any]) -> bool:
        """Whether any of some storages changes from step to step."""
        return self.timeline is not None and self.timeline.moves(storages)

    def describe(self, states: Array | None, control: Array) -> str:
        """The ranges of a state's blocks and of a control, for messages. Collective."""
        problem, parts = self.problem, []
        given = [(problem._given_control, "control", self.controls.unknowns.expand(control)[0])]
        if states is not None:
            blocks = zip(problem._states, self.states.unknowns.expand(states), strict=True)
            given[:0] = [(state, "state", values) for state, values in blocks]
        for thing, role, values in given:
            ends = self.comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
            low, high = np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]
            span = f"is {low:.6g}" if not low < high else f"lies between {low:.6g} and {high:.6g}"
            parts.append(f"the {role}, the {name_of(thing)}, {span}")
        return " and ".join(parts)

    def in_lanes(self, name: str, assembler: Assembler, trial: Inputs | None = None) -> Assembler:
        """Prepare an assembler for all the samples."""
        problem = self.problem
        steps = 1 if problem.time is None else len(problem.time.times) - 1
        if problem._quadratic and len(problem.ensemble) * steps < _FEWEST_FOR_LANES:
            return assembler
        return assembler.use_lanes(name, trial or self.typical())

    def is_random(self, storages: Sequence[Any]) -> bool:
        """Whether any of some storages is random, an initial state aside."""
        return not set(storages).isdisjoint(map(storage_of, self.random))

    def varies(self, form: ufl.Form, things: Sequence[Any]) -> bool:
        """Whether a form depends on any of some Functions and Constants, or on their views."""
        storages = set(map(storage_of, things))
        read = [thing for thing in forms.inputs_of(form) if storage_of(thing) in storages]
        return bool(read) and forms.degree(form, read) > 0
