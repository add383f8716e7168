"""The exceptions that callers may catch."""

from collections.abc import Sequence
from typing import Any


class ProblemError(ValueError):
    """The input cannot be solved as it stands. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """An iteration stopped short of its tolerance.

    Attributes:
        control: The last iterate, a ``fem.Function``; None if a PDE solve failed before the first.
        history: The error measure at the start and after each iteration.
        solution: A whole `Solution` at that iterate, which says that it has not converged; or None.
    """

    solution: Any = None

    def __init__(self, message: str, control: Any = None, history: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.control = control
        self.history = list(history)


class UndefinedError(ConvergenceError):
    """The objective has no value at a control: a sample has no state there, or no finite loss."""
