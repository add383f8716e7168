"""A functional's terms in the control alone, which take no PDE solves."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..discretization.functional import Bowl
from ..discretization.limits import Split
from ..errors import UndefinedError
from ..runtime.parallel import Array, total

if TYPE_CHECKING:
    from .point import Reduced


class OfControl:
    """``sum_n width_n c(u^n)`` at a control, for the first sample and perhaps at some states."""

    def __init__(
        self, problem: "Reduced", split: Split, control: Array, states: Array | None = None
    ) -> None:
        self._problem, scenarios = problem, problem.system.scenarios
        self._rest: Any = split.rest
        self.bends: Any = split.bends
        first, self._inputs = scenarios.at(np.zeros(1, int)), []
        for step, row in enumerate(problem.by_step(control)):
            inputs = scenarios.timeline.at(first, step) if scenarios.timeline else first
            own = None if states is None else np.atleast_2d(states)[step]
            self._inputs.append(scenarios.moved(inputs, own, row))

    def value(self) -> float:
        """The value."""
        problem, values = self._problem, [self._rest.values(own)[0, 0] for own in self._inputs]
        value = total(problem.system.ranks.space, problem.widths @ values)
        if not np.isfinite(value := problem.system.ranks.world.bcast(float(value))):
            raise UndefinedError("A constraint on the control is NaN or infinite.")
        return value

    @cached_property
    def gradient(self) -> Array:
        """The gradient."""
        rows = np.vstack([*map(self._rest.on_control, self._inputs)])
        return self._problem.joined(self._problem.widths[:, None] * rows)

    @cached_property
    def _entries(self) -> Array:
        """Those of each step's term of the Hessian."""
        adjoint = np.zeros((1, self._problem.system.states.size))
        pairs = zip(self._inputs, self._problem.widths[:, None], strict=True)
        return np.vstack([self.bends.blocks["uu"](self.bends.weighted(*p, adjoint)) for p in pairs])

    def __call__(self, direction: Array) -> Array:
        """The product with the Hessian."""
        rows = np.ascontiguousarray(self._problem.by_step(direction))
        return self._problem.joined(self.bends.families["uu"].multiply(self._entries, rows))

    def bowl(self) -> Bowl:
        """The Hessian of one step, averaged over the time."""
        entries = np.nan_to_num(self._entries.sum(axis=0), False, 0, 0, 0)
        return Bowl(self.bends.families["uu"].matrix(entries / self._problem.widths.sum()))
