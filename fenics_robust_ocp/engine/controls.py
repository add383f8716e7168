"""From a user's control to its unknowns, and back."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from ..discretization.system import System
from ..errors import ProblemError
from ..results.result import Result
from ..runtime.parallel import Array
from ..spaces.dofs import values_in
from ..spaces.series import Series

type ControlLike = fem.Function | fem.Constant | Result | Array


def to_function(system: System, vector: Array) -> Any:
    """A new control Function; a series of them if each step has its own."""
    series = Series(
        system.by_row(np.array(vector, float)), partial(system.controls.function, name="control")
    )
    return series[0] if system.problem._one_control else series


def to_vector(system: System, control: Any) -> Array:
    """The unknowns that this rank owns. One Function or row may stand for all the steps."""
    control = control.control if isinstance(control, Result) else control
    if system.problem.time is None:
        return _one_row(system, control)
    count, rows = len(system.spans), None
    if isinstance(control, Sequence) or (isinstance(control, np.ndarray) and control.ndim):
        if len(control) and not np.isscalar(control[0]):
            rows = control
        elif len(control) in (len(system.lower), count * system.problem.control.x.array.size):
            rows = np.reshape(control, (count, len(control) // count))
    if rows is not None and len(rows) != count:
        raise ProblemError(
            f"The control has {len(rows)} steps, and the problem's has {count}. Give one "
            "Function for each of times[1:], or a single one for all."
        )
    try:
        if rows is None:
            return np.tile(_one_row(system, control), count)
        return np.hstack([_one_row(system, row) for row in rows])
    except ProblemError as error:
        raise ProblemError(f"{error} In time, give one of those, or {count}.") from None


def _one_row(system: System, control: Any) -> Array:
    unknowns = system.controls
    if isinstance(control, fem.Function):
        if (values := values_in(unknowns.space, control)) is None:
            raise ProblemError(
                "The control lies in another function space, or on a different mesh or "
                "partition. Interpolate it into the problem's control space first."
            )
        values = values[unknowns.dofs]
    else:
        values = np.array(getattr(control, "value", control)).ravel()
        sizes = (unknowns.size, system.problem.control.x.array.size)
        if values.dtype.kind not in "fiu" or values.size not in sizes:
            raise ProblemError(
                "A control must be a Function in the control's space, or an array of its "
                f"{unknowns.size} unknowns on this rank."
            )
        values = values if values.size == unknowns.size else values[unknowns.dofs]
    if not np.isfinite(values).all():
        raise ProblemError("The control holds NaN or infinite values.")
    return values.astype(float, copy=False)
