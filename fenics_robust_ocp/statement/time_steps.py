"""The time steps of a problem, checked."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..runtime.parallel import Array
from ..spaces.views import is_view, sharing
from ..uncertainty.ensemble import name_of
from .requirements import require_type


class TimeSteps:
    """Makes a problem's residual one step in time, from the Function ``previous`` to the state.

    With steps n = 1..K, a sample's loss is ``sum_n dt_n loss(y^n, u^n) + final_loss(y^K)``.

    Args:
        times: K + 1 rising numbers.
        previous: The state before the step, or a list like the state's. It holds the initial
            state, which may be random.
        t: A Constant that is set to ``times[n]`` before step n.
        dt: One that is set to ``times[n] - times[n - 1]``.
        update: Called with ``times[n]``, to set any other data of step n. All the calls are made
            before the first solve, so it cannot read the state, ``previous``, the control or a
            random input.
        final_loss: A functional of the last state.
        steady_control: Whether one control serves all the steps.
    """

    def __init__(
        self,
        times: ArrayLike,
        *,
        previous: fem.Function | Sequence[fem.Function],
        t: fem.Constant | None = None,
        dt: fem.Constant | None = None,
        update: Callable[[float], Any] | None = None,
        final_loss: ufl.Form | None = None,
        steady_control: bool = False,
    ) -> None:
        self.times = _rising(times)
        self.previous, self.t, self.dt, self.update = previous, t, dt, update
        self.final_loss, self.steady_control = final_loss, bool(steady_control)
        for name, given in (("t", t), ("dt", dt)):
            if given is not None and (not isinstance(given, fem.Constant) or given.ufl_shape):
                raise ProblemError(
                    f"{name} must be the scalar fem.Constant that stands for it in the forms, as "
                    f"fem.Constant(mesh, 0.0); got {given!r}."
                )
        if t is not None and t is dt:
            raise ProblemError("t and dt must be two different Constants.")
        if update is not None:
            require_type(update, Callable, "update must be a function of the time")

    @property
    def _widths(self) -> Array:
        """The dt_n. Those that differ by the rounding of the times alone are made equal."""
        widths = np.diff(self.times)
        ordered = np.sort(widths)
        rounding = min(4 * np.spacing(abs(self.times).max()), 1e-10 * ordered[0])
        firsts = ordered[np.diff(ordered, prepend=-np.inf) > rounding]
        kinds = np.searchsorted(firsts, widths, "right") - 1
        return (np.bincount(kinds, widths) / np.bincount(kinds))[kinds]

    def _before(self, states: Sequence[fem.Function], others: Sequence[Any]) -> tuple[Any, ...]:
        """The Function that comes before each block of a state. It shares nothing with others."""
        given = self.previous
        given = tuple(given) if isinstance(given, list | tuple) else (given,)
        if len(given) != len(states):
            raise ProblemError(
                f"The state has {len(states)} blocks, and previous has {len(given)}. Give one "
                "Function for each, also for a block whose past the residual does not use."
            )
        for before, state in zip(given, states, strict=True):
            require_type(before, fem.Function, "previous must be a fem.Function, or a list of them")
            own, space = before.function_space, state.function_space
            alike = own.mesh is space.mesh and own.ufl_element() == space.ufl_element()
            if is_view(before) or not (
                alike and np.array_equal(own.dofmap.list, space.dofmap.list)
            ):
                raise ProblemError(
                    f"previous, the {name_of(before)}, lies in another space than the state, the "
                    f"{name_of(state)}. Make it as fem.Function(state.function_space)."
                )
            if len(sharing([*given, *states, *others], before)) > 1:
                raise ProblemError(
                    f"previous, the {name_of(before)}, shares its values with the state or the "
                    "control. Give it a Function of its own."
                )
        return given


def _rising(given: Any) -> Array:
    try:
        times = np.array(given, dtype=float)
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise ProblemError(
            "times must be a list of at least two finite numbers, such as np.linspace(0, 1, 51)."
        )
    if len(falls := np.flatnonzero(np.diff(times) <= 0)):
        n = falls[0]
        raise ProblemError(
            f"The times must rise, but times[{n}] is {times[n]:g} and times[{n + 1}] is "
            f"{times[n + 1]:g}. Sort them, and leave out repeats."
        )
    times.flags.writeable = False
    return times
