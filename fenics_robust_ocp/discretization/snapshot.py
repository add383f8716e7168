"""The user's Functions and Constants: borrowed for assembly, and given back unchanged."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..runtime.parallel import Array
from ..spaces.views import sharing
from ..statement import forms
from ..statement.problem import Problem
from ..uncertainty.ensemble import Target, values_of


class Inputs:
    """A snapshot of everything that a problem's forms and conditions read.

    Assembly sees the snapshot, so a later change by the user cannot mix two problems.
    """

    def __init__(self, problem: Problem, targets: Sequence[Target]) -> None:
        things = [bc.g for bc in (*problem.bcs, *problem.control_bcs)]
        for form in (problem.residual, problem.loss, problem.cost):
            things += forms.inputs_of(form)
        self._things = list({id(thing): thing for thing in things}.values())
        self._snapshot = [values_of(thing).copy() for thing in self._things]
        self._targets = targets
        self._lock = threading.RLock()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Give one thread the inputs, at their snapshot values, to change as it likes."""
        with self._lock:
            current = [values_of(thing).copy() for thing in self._things]
            try:
                self._write(self._snapshot)
                yield
            finally:
                self._write(current)

    def _write(self, arrays: list[Array]) -> None:
        for thing, values in zip(self._things, arrays, strict=True):
            values_of(thing)[:] = values

    def load(self, rows: list[Array], position: int) -> None:
        """Put one of the samples in ``rows`` into the borrowed inputs."""
        for target, table in zip(self._targets, rows, strict=True):
            values_of(target)[:] = table[position]

    def fixed(self, without: Sequence[Any]) -> list[Any]:
        """The inputs that are neither random nor among the given ones."""
        return [thing for thing in self._things if not sharing([*without, *self._targets], thing)]
