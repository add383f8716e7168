"""The way back through the steps: the adjoints of any loads, and the derivative in the control."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..backends.recurrence import BySteps, Load, hand
from ..runtime.parallel import Array
from ..statement.time_steps import Variable
from .forward import Segment, reverse
from .samples import Samples
from .visit import Control, Visit


class Derivative(Load):
    """That of each sample's function in the variables that a segment's steps hold.

    The load is its part in those steps' states.

    Attributes:
        before: Its part in the states before them.
        on_control: Its terms in the control: a step, rows, and a factor for each sample.
    """

    def __init__(self, visit: Visit, steps: range, count: int = 0, summed: bool = False) -> None:
        count = 1 if summed else count or len(visit.indices)
        super().__init__((len(steps), count, visit.system.states.size), None, summed)
        self.steps, self.before = steps, dict[int, Array]()
        self.on_control: list[tuple[int, Array, Array]] = []

    def put(self, variable: Variable, step: int, rows: Array, factors: Array) -> None:
        """Add a term of a step: rows, or one for all, times a factor for each sample."""
        step -= variable.lag
        if variable.kind == "u":
            self.on_control.append((step, rows, factors))
            return
        rows = summed(rows, factors)[None] if self.summed else factors[:, None] * rows
        if step < self.steps.start:
            hand(self.before, step, rows)
        else:
            self.add(rows, step - self.steps.start)

    def add_direct(self, on_control: Array) -> None:
        """Add the terms in the control, summed over the samples, to a row for each step."""
        for step, rows, factors in self.on_control:
            on_control[step] += summed(rows, factors)

    def along(self, segment: Segment, direction: Control) -> Array:
        """This rank's part of each sample's product with a direction and the states' changes."""
        products = np.vecdot(self.rows(), segment.changes.rows).sum(axis=0)
        for step, rows in self.before.items():
            products += np.vecdot(rows, segment.changes.at(step))
        for step, rows, factors in self.on_control:
            products += factors * np.vecdot(rows, direction.rows[step])
        return products


def summed(rows: Array, factors: Array) -> Array:
    """The sum of some rows, or of one for all, times a factor for each sample."""
    return factors @ rows if len(rows) == len(factors) else factors.sum() * rows[0]


type Adjoints = Iterator[tuple[Segment, Derivative]]


def backward(
    visit: Visit,
    segments: Iterable[Segment],
    derivative_on: Callable[[Segment], Derivative],
    accuracy: float = 0.0,
) -> Adjoints:
    """Solve ``A_n' p^n = sum_l C_(n+l)' p^(n+l)`` plus a derivative in ``y^n``, last step first.

    A derivative that is summed over the samples is passed on unsolved, for `pull_back`.
    """
    handed: BySteps = {}
    for segment in segments:
        load, steps = derivative_on(segment), segment.steps
        if load.summed:
            yield segment, load
            continue
        own: Any = load.own
        usable = own is not None and own.flags.writeable and own.flags.c_contiguous
        rows = own if usable else np.empty(load.shape)
        visit.recurrence(steps, segment.states).within(accuracy).backward(
            steps.start, rows, handed, load
        )
        for step, part in load.before.items():
            hand(handed, step, part)
        yield segment._replace(adjoints=visit.solvers.tally.note(visit.indices, rows)), load


def through_couplings(
    visit: Visit, segment: Segment, adjoints: Array, fixed: bool = True
) -> Iterator[tuple[int, Array]]:
    """The rows ``B' p`` of a segment, with the steps of their controls; if asked, of a fixed B."""
    for lag, term in visit.system.equation.couplings.items():
        if fixed or not term.fixed:
            coupling = visit.matrices(term, segment.steps[0], segment.states)
            for step, rows in zip(segment.steps, adjoints, strict=True):
                if step >= lag:
                    yield step - lag, coupling(rows, True)


class PullBack:
    """A visitor that adds up ``B' p`` and the terms in the control, in sums of some ``shapes``."""

    def __init__(self, samples: Samples, adjoints: Callable[[Visit], Adjoints]) -> None:
        self._system, self._adjoints = samples.system, adjoints
        system, couplings = self._system, self._system.equation.couplings
        self._fixed = {lag: term.fixed for lag, term in couplings.items() if term.fixed}
        self._shared = all(term.shared for term in couplings.values())
        sizes = system.states.size * bool(self._fixed), system.controls.size
        self.shapes = [(system.steps, size) for size in sizes]

    def __call__(self, visit: Visit, on_states: Array, on_control: Array) -> None:
        """Add a batch's part."""
        for segment, derivative in self._adjoints(visit):
            rows = segment.adjoints
            whole = np.ones(rows.shape[1]) @ rows if self._fixed or self._shared else rows
            if self._fixed:
                on_states[segment.span] += whole
            rows = whole[:, None] if self._shared else rows
            for step, own in through_couplings(visit, segment, rows, fixed=False):
                on_control[step] += np.ones(len(own)) @ own
            derivative.add_direct(on_control)

    def finish(self, on_states: Array, on_control: Array) -> Array:
        """The derivative in the control, from the sweep's sums."""
        for lag, coupling in self._fixed.items():
            on_control[: len(on_control) - lag] += coupling.T(on_states[lag:])
        return self._system.joined(on_control)


def pull_back(
    samples: Samples, adjoints: Callable[[Visit], Adjoints], some: slice = slice(None)
) -> Array:
    """The derivative in the control of a sum over the samples, or over ``some`` batches."""
    if samples.solvers.shared:
        return _of_summed_loads(samples, adjoints, some)
    visitor = PullBack(samples, adjoints)
    return visitor.finish(*samples.sweep(visitor, *visitor.shapes, some=some))


def _of_summed_loads(samples: Samples, adjoints: Callable[[Visit], Adjoints], some: slice) -> Array:
    """With the same matrices in all samples, the adjoints' sum is the adjoint of the loads' sum."""
    system = samples.system

    def add(visit: Visit, on_states: Array, on_control: Array) -> None:
        for segment, derivative in adjoints(visit):
            on_states[segment.span] += derivative.rows()[:, 0]
            for step, rows in derivative.before.items():
                on_states[step] += rows[0]
            derivative.add_direct(on_control)

    def solve(visit: Visit) -> Adjoints:
        def given(segment: Segment) -> Derivative:
            (to := Derivative(visit, segment.steps)).add(loads[segment.span, None])
            return to

        return backward(visit, reverse(visit, None, False), given, visit.accuracy)

    shapes = [(system.steps, own.size) for own in (system.states, system.controls)]
    loads, direct = samples.sweep(add, *shapes, some=some)
    visitor = PullBack(samples, solve)
    on_states, on_control = samples.first_alone().sweep(visitor, *visitor.shapes)
    return visitor.finish(on_states, on_control + direct)
