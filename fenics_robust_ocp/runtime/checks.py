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
