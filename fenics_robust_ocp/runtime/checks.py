"""Checks of plain arguments, each with a message that names the remedy."""

import math
import numbers
from typing import Any

import numpy as np

from ..errors import ProblemError


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """Return a finite, positive number as a float; with ``zero``, 0 is allowed too."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    finite = isinstance(value, numbers.Real) and math.isfinite(value)
    if finite and (value > 0 or (zero and value == 0)):
        return float(value)
    kind = "zero or a positive number" if zero else "a positive number"
    raise ProblemError(f"{name} must be {kind}, and finite; got {value!r}.")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return an integer that is at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ProblemError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return one of the allowed words."""
    if not isinstance(value, str) or value not in choices:
        raise ProblemError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}.")
    return value


def rising_times(given: Any) -> np.ndarray:
    """Return a read-only copy of at least two finite times, each later than the one before."""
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


def require_type(value: Any, kind: Any, message: str) -> None:
    """Refuse a value of another type."""
    if not isinstance(value, kind):
        raise ProblemError(f"{message}; got a {type(value).__name__}.")
