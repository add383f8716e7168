"""The `Engine` of a problem in time."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from .discretization.stepping import Stepping
from .discretization.system import System
from .engine import Engine
from .errors import ProblemError
from .kkt import theory
from .optimisers.task import Minimum
from .preconditioner.in_time import PreconditionerInTime
from .reduced.transient import Transient
from .runtime.parallel import Array
from .runtime.progress import report
from .solution import Solution
from .spaces.series import Series
from .sweeps.fixed import FixedMatrices
from .sweeps.marches import Marches
from .sweeps.pde_solver import backends_for, beside, guarded, request_for, spare_memory
from .sweeps.single_path import SinglePath, series_of

_VECTORS = 22  # in space and time, that an optimiser holds


class EngineInTime(Engine):
    """See `Engine`."""

    def _set_up(self, keep: bool, backend: str, memory: int, threads: int, cycles: int) -> None:
        system = self.system
        self.stepping = Stepping(system, keep)
        self.require_variance(self.problem.gamma)
        request = request_for(system, backend, self._state_options, memory, keep)
        solver = guarded(system, backends_for(system, request))
        self._means = backend, memory, threads
        self.fixed = FixedMatrices(system, beside(solver, request))
        vectors = self.stepping.count * system.states.total // system.ranks.space.size
        memory = max(0, spare_memory(system, memory, solver) - 8 * _VECTORS * vectors)
        means = (memory if keep else min(memory, 2**26), threads, self.tally, self.progress)
        self._marches = Marches(self.stepping, solver, *means)
        report(system.ranks.world, "PDE solver: %s.", self._marches.backend.description)
        self._kept: list[PreconditionerInTime] = []

    def varied(self, loss: Any, bounds: Any, sparsity: Any, risk: Any) -> Any:
        """See `Engine`. As `update` may set what is in a loss or bounds, it then runs anew."""
        sides = bounds if isinstance(bounds, tuple | list) else ()
        if loss is None and not any(isinstance(b, fem.Function | fem.Constant) for b in sides):
            other: Any = super().varied(None, bounds, sparsity, risk)
            if other is not self:
                with self.working():
                    other.stepping = Stepping(other.system, True, self.stepping)
            return other
        other = self._asking(loss, bounds, sparsity, risk)
        with other.working():
            other.system = System(other.problem, self.system)
            other.system.differentiate()
            backend, memory, threads = self._means
            other._set_up(True, backend, memory - self._marches.kept, threads, 0)
        return other

    @property
    def samples(self) -> Any:
        """See `Engine`."""
        return self._marches.on(self.stepping)

    def inherit(self, other: Any) -> None:
        """See `Engine`."""
        self._kept = list(map(copy.copy, other._kept))
        for kept in self._kept:
            kept._marches = self.samples

    @property
    def spare_memory(self) -> int:
        """See `Engine`."""
        return self._marches.free

    def require_variance(self, gamma: float) -> None:
        """See `Engine`."""
        self.stepping.require_variance(gamma)

    def factorise(self, method: str, steps: int | None) -> None:
        """See `Engine`."""
        if method != "reduced":
            theory.require(method, self.fixed, steps)

    def retrying[T](self, task: Callable[[], T]) -> T:
        """See `Engine`. Here each matrix that fails goes to a safer back end by itself."""
        return task()

    def is_stale(self, point: Any) -> bool:
        """See `Engine`."""
        return False

    def reduced(self, beta: float, gamma: float) -> Any:
        """See `Engine`."""
        lasting = self._kept if self.problem._quadratic else None
        return Transient(self.samples, self.fixed, beta, gamma, lasting)

    def _fields(self, point: Any, found: Minimum) -> tuple[Any, ...]:
        system, sums = self.system, point.sums
        deviations = np.sqrt(sums.variance)
        return (
            series_of(system, system.states, sums.mean, "state_mean", False),
            series_of(system, system.point_values.unknowns, deviations, "state_std", True),
            SinglePath(
                self.samples.single(),
                system,
                point.control,
                point.aim(point.lagrangian(found.multipliers)),
            ),
        )

    def to_function(self, vector: Array) -> Any:
        """See `Engine`. Unless the control is steady, that is a series."""
        if self.problem.time.steady_control:  # type: ignore[union-attr]
            return super().to_function(vector)
        make = partial(self.system.controls.function, name="control")
        return Series(self.stepping.by_row(np.array(vector, float)), make)

    def to_vector(self, control: Any) -> Array:
        """See `Engine`. A single Function or row stands for the same control in every step."""
        control = control.control if isinstance(control, Solution) else control
        count, size = len(self.stepping.spans), self.system.controls.size
        of_one, rows, whole = super().to_vector, None, self.problem.control.x.array.size
        if isinstance(control, Sequence) or (isinstance(control, np.ndarray) and control.ndim):
            if len(control) and not np.isscalar(control[0]):
                rows = control
            elif len(control) in (count * size, count * whole):
                rows = np.reshape(control, (count, len(control) // count))
        if rows is not None and len(rows) != count:
            raise ProblemError(
                f"The control has {len(rows)} steps, and the problem's has {count}. Give one "
                "Function for each of times[1:], or a single one for all."
            )
        try:
            return (
                np.tile(of_one(control), count) if rows is None else np.hstack([*map(of_one, rows)])
            )
        except ProblemError as error:
            raise ProblemError(f"{error} In time, give one of those, or {count}.") from None
