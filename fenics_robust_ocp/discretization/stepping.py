"""A problem in time: the system of one step, and how its terms change from step to step."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from ..backends.recurrence import product
from ..errors import ProblemError
from ..runtime.parallel import Array, anywhere, together, total
from ..spaces.views import sharing, storage_of
from ..statement import forms
from .functional import Bowl, Quadratic
from .limits import Split
from .losses import Bends, Rest, split_loss
from .snapshot import borrowed
from .system import System


class Summed:
    """``sum_n weights_n f_n(x^n)`` over the steps from ``first`` on: a loss, or the cost.

    Attributes:
        final: Whether it is the last step's term alone, whose weight is 1 and not its width.
        hessian: The constant part of the f_n's Hessian, as in `split_loss`.
        slopes: If they are fixed quadratics, a row for each step: their gradients at zero.
        rest: Otherwise, what is left.
        bends: The second derivatives beside that Hessian.
        curved: As in `Split`.
    """

    def __init__(
        self,
        system: System,
        widths: Array,
        bowl: Bowl,
        rest: Rest | None = None,
        final: bool = False,
    ) -> None:
        self.weights = weights = np.ones(1) if final else widths
        self.first, self.final, self.bowl, self.rest = len(widths) - len(weights), final, bowl, rest
        self.hessian, self._timeline = bowl.hessian, system.scenarios.timeline
        self.bends: Bends | None = None
        self.curved = Split(bowl, rest).curved
        self._moves = isinstance(bowl, Quadratic) and self._timeline.moves(bowl.storages)
        self.slopes = np.broadcast_to(bowl.slope, (len(weights), len(bowl.slope)))
        if self._moves:
            self.slopes = np.array([self._at(k).slope for k in range(len(weights))])

    def _at(self, row: int) -> Quadratic:
        bowl: Any = self.bowl
        return bowl.having(self._timeline.at(bowl.inputs, self.first + row))

    def within(self, steps: range) -> tuple[slice, slice]:
        """The places of some steps that count: among those steps, and among this sum's own."""
        start = min(max(steps.start, self.first), steps.stop)
        own = slice(start - self.first, steps.stop - self.first)
        return slice(start - steps.start, None), own if start < steps.stop else slice(0)

    def energies(self, steps: range, rows: Array) -> Array:
        """This rank's part of each sample's square in the Hessian, on some steps."""
        where, own = self.within(steps)
        return self.weights[own] @ np.vecdot(rows[where], product(self.hessian, rows[where]))

    def gradients(self, rows: Array) -> Array:
        """Those of the fixed quadratics, given a row for each of this sum's steps."""
        gradients = self.hessian(rows)
        gradients += self.slopes
        return gradients

    def __call__(self, rows: Array) -> float:
        """The sum of the fixed quadratics."""
        if not isinstance(self.bowl, Quadratic):
            return 0.0
        if self._moves:
            return float(self.weights @ [self._at(k)(row) for k, row in enumerate(rows)])
        away = rows - rows[-1]
        rises = away @ self.bowl.gradient(rows[-1]) + np.vecdot(away, self.hessian(away)) / 2
        return float(self.weights @ (self.bowl(rows[-1]) + total(self.hessian.comm, rises)))


class Stepping:
    """``A_n y^n = C_n y^(n-1) + B_n u^n + f_n``, or its linearisation. Collective.

    Steps are counted from zero here. The initial state is a part of the first source.

    Args:
        system: That of the first step.
        differentiate: Whether derivatives will be needed.
        before: One for the same equation, whose bounds stay unless the problem has others.

    Attributes:
        bounds: The lower and the upper one at each unknown of the control.
        system: That of the first step.
        count: The number of steps.
        times: Their ends.
        widths: The dt_n.
        spans: The length of time for which each row of the control holds.
        runs: For each step, the first one since which A, B, C and dt have been the same.
        losses: The running loss and the final one, as far as there are any.
        cost: The cost, with a row for each step.
    """

    def __init__(
        self, system: System, differentiate: bool, before: "Stepping | None" = None
    ) -> None:
        problem, scenarios = system.problem, system.scenarios
        time: Any = problem.time
        self.system, self.timeline, self.times = system, scenarios.timeline, time.times[1:]
        self.widths, self.count = time._widths, len(self.times)
        self.spans = self.widths.sum(keepdims=True) if time.steady_control else self.widths
        changes = self.timeline.changes(system.equation.matrix_storages)
        changes |= (np.diff(self.widths) != 0) | (not problem._affine)
        self.runs = np.maximum.accumulate(np.arange(self.count) * np.append(True, changes))
        with together(system.ranks.world):
            self._require_steady_norm()
            self.cost = Summed(system, self.widths, system.cost)
            self.losses = [Summed(system, self.widths, system.loss, system.rest)]
            if (final := problem.final_loss) is not None:
                parts = split_loss(scenarios, None, final, self.count - 1)
                self.losses.append(Summed(system, self.widths, *parts, final=True))
                if differentiate and (rest := parts[1]) is not None:
                    rest.differentiate()
                    self.losses[1].bends = Bends.of(scenarios, rest, equation=False)
        same = before is not None and system.lower is before.system.lower
        self.bounds: list[Array] = (
            before.bounds if before and same else self._read_bounds(not before)
        )
        self.losses[0].bends = system.bends
        if problem.loss.empty() and system.bends is None:
            del self.losses[0]

    def _require_steady_norm(self) -> None:
        problem, scenarios = self.system.problem, self.system.scenarios
        if scenarios.varies(forms.hessian(problem.cost, problem.control), self.timeline.moving):
            raise ProblemError(
                "The cost's quadratic term changes in time. It is summed with dt already; put "
                "any other weight that changes into the loss."
            )
        if self.timeline.moves(storage_of(bc.g) for bc in problem.control_bcs):
            raise ProblemError("The values in control_bcs change in time. Use bounds for that.")

    @property
    def bent(self) -> bool:
        """Whether the Hessian has other terms than those of the losses' constant Hessians."""
        return any(part.bends is not None for part in self.losses)

    def under(self, split: Split, weights: Array) -> "Stepping":
        """The same with another functional for its loss, which is summed with some weights."""
        other = copy.copy(self)
        other.losses = [Summed(self.system, weights, split.bowl, split.rest)]
        other.losses[0].bends = split.bends
        return other

    def unbent(self) -> "Stepping":
        """The same without those terms, and without any loss that is not convex."""
        other = copy.copy(self)
        other.losses = [copy.copy(part) for part in self.losses if part.bowl.convex]
        for part in other.losses:
            part.bends = None
        return other

    def require_variance(self, gamma: float) -> None:
        """See `System`."""
        for part in self.losses:
            self.system.having(loss=part.bowl, rest=part.rest).require_variance(gamma)

    def by_row(self, control: Array) -> Array:
        """A vector of the control's unknowns, or each of some, with an axis for its rows."""
        return control.reshape(*control.shape[:-1], len(self.spans), self.system.controls.size)

    def by_step(self, control: Array) -> Array:
        """The same with a row for each step."""
        rows = self.by_row(control)
        return np.broadcast_to(rows, (*rows.shape[:-2], self.count, rows.shape[-1]))

    def joined(self, rows: Array) -> Array:
        """The transpose of `by_step`."""
        rows = rows if len(self.spans) == self.count else rows.sum(axis=-2, keepdims=True)
        return rows.reshape(*rows.shape[:-2], rows.shape[-2] * rows.shape[-1])

    @cached_property
    def sources(self) -> Array | None:
        """The f_n of an affine equation, but for the first; None if they are random."""
        equation, scenarios = self.system.equation, self.system.scenarios
        if scenarios.is_random(equation.source_storages):
            return None
        steps = range(self.count if self.timeline.moves(equation.source_storages) else 1)
        inputs = scenarios.at(np.zeros(1, int))
        rows = np.vstack([equation.sources(self.timeline.at(inputs, step)) for step in steps])
        return np.broadcast_to(rows, (self.count, rows.shape[1]))

    def _read_bounds(self, as_recorded: bool) -> list[Array]:
        system, problem, timeline = self.system, self.system.problem, self.timeline
        storages = [storage_of(own) for own in sharing(timeline.first.things, *problem.bounds)]
        storages, rows = storages * as_recorded, []
        with borrowed(storages) as arrays:
            for step in range(self.count if timeline.moves(storages) else 1):
                for storage, array in zip(storages, arrays, strict=True):
                    array[:] = timeline.at(timeline.first, step).read(storage)
                rows.append([bound[system.controls.dofs] for bound in problem._bound_values()])
        lower, upper = np.swapaxes(rows, 0, 1)
        if len(self.spans) < len(lower):
            lower, upper = lower.max(axis=0), upper.min(axis=0)
        if anywhere(system.ranks.world, ~(lower <= upper)):
            raise ProblemError("At some time the bounds are NaN, or leave no room for a control.")
        size = len(self.spans) * system.controls.size
        return [
            np.broadcast_to(bound.flat[0], size)  # which takes no memory
            if bound.size and bound.min() == bound.max()
            else np.resize(bound, size)
            for bound in (lower, upper)
        ]
