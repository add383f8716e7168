"""What `Solver`, `evaluate` and `spectrum` share: a problem made discrete, with its solvers."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self, cast

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .backends.choice import BACKENDS
from .backends.guarded import GuardedBackend
from .discretization.system import System
from .errors import ConvergenceError, ProblemError
from .kkt import theory
from .kkt.methods import memory_needed
from .optimisers.task import Minimum
from .preconditioner.inverse_hessian import Preconditioner
from .reduced.nonlinear import Nonlinear
from .reduced.steady import Steady, SteadyPoint
from .results.constraint_report import reports_of
from .results.evaluation import Evaluation
from .results.reading import Reading
from .runtime import checks, resources
from .runtime.options import split_options
from .runtime.parallel import Array, abort_if_alone, together
from .runtime.progress import Progress, event
from .solution import Solution
from .spaces.dofs import values_in
from .statement.problem import Problem
from .sweeps.fixed import FixedMatrices
from .sweeps.groups import Tally
from .sweeps.newton import StateSolver
from .sweeps.pde_solver import PdeSolver, require_room
from .sweeps.samples import Samples
from .sweeps.single import Single
from .uncertainty.ensemble import Ensemble

type Control = fem.Function | fem.Constant | Solution | Array


class Engine:
    """Arguments are as for `Solver`. Without ``keep``, it keeps no factors. Collective."""

    def __init__(
        self,
        problem: Problem,
        keep: bool,
        /,
        backend: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        max_memory: int | float | str | None = None,
        threads: int | None = None,
        multigrid_cycles: int | None = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"Expected a Problem, and got a {type(problem).__name__}.")
        comm = problem.comm
        self.progress = Progress(comm, progress)
        self.tally = Tally()
        self._preconditioners: dict[bool, Preconditioner] = {}
        # PETSc objects on several ranks are freed only when all the ranks ask for it.
        for ranks in (comm, problem._ranks.space, problem._mesh.comm):
            PETSc.garbage_cleanup(ranks)
        memory, cores = resources.default_memory(comm), resources.default_threads(comm)
        with together(comm):
            checks.choice("backend", backend, BACKENDS)
            self.outer_options, self._state_options, self._cycle_options = split_options(
                petsc_options
            )
            memory = memory if max_memory is None else resources.parse_bytes(max_memory)
            threads = checks.whole_number("threads", cores if threads is None else threads)
            if multigrid_cycles is not None:
                checks.whole_number("multigrid_cycles", multigrid_cycles)
            elif self._cycle_options:
                raise ProblemError(
                    f"The option cycle_{min(self._cycle_options)} needs multigrid_cycles."
                )
        self.memory, self._choices = min(comm.allgather(memory)), (backend, threads)
        self.reading = Reading(problem, self.memory)
        self.problem = self.reading.problem
        with self.working(), event("Assemble"):
            require_room(problem, self.memory)
            self.system = System(self.problem)
            if keep:
                self.system.differentiate()
            self._settings: list[str] = []
            self._settings += vars(self)  # all that does not depend on the samples' factors
            self._set_up(keep, backend, self.memory, threads, multigrid_cycles or 0)

    def _set_up(self, keep: bool, backend: str, memory: int, threads: int, cycles: int) -> None:
        self.require_variance(self.problem.gamma)
        means = (self._state_options, memory, threads, self.progress, keep, self.tally)
        self.pdes = PdeSolver(self.system, backend, *means, cycles, self._cycle_options)
        self.fixed = FixedMatrices(self.system, self.pdes.request)

    def require_variance(self, gamma: float) -> None:
        """Refuse a weight of the variance if there is no norm to measure it in."""
        self.system.require_variance(gamma)

    def factorise(self, method: str, steps: int | None) -> None:
        """Make room for a method, and factorise what no control changes."""
        pdes, needed = self.pdes, 0
        if method != "reduced":
            theory.require(method, self.fixed, steps)
            needed = memory_needed(method, self.system, pdes.samples.backend.name == "petsc")
        pdes.leave_room(needed, method)
        if self.problem._affine:
            pdes.run(lambda: pdes.samples.moments())

    def varied(self, loss: Any, bounds: Any, sparsity: Any, risk: Any) -> "Engine":
        """The same on the same factors, with whichever of these are not None."""
        if all(given is None for given in (loss, bounds, sparsity, risk)):
            return self
        other = self._asking(loss, bounds, sparsity, risk)
        with other.working(), event("Assemble"):
            other.system = self.system.varied(other.problem, bounds is not None)
            other.fixed = self.fixed.on(other.system)
        return other

    def _asking(self, *changes: Any) -> Self:
        """A copy with the problem of `varied`."""
        other = copy.copy(self)
        other.reading = self.reading.varied(*changes)
        other.problem = other.reading.problem
        return other

    def bare(self) -> "Engine":
        """A copy that holds no factors, and serves only `resampled`."""
        other = object.__new__(type(self))
        vars(other).update({name: vars(self)[name] for name in self._settings}, _preconditioners={})
        return other

    def resampled(self, ensemble: Ensemble, memory: int) -> "Engine":
        """The problem as it was read, for other samples and in so many bytes of its own."""
        other, (backend, threads) = self.bare(), self._choices
        other.reading = self.reading.resampled(ensemble)
        other.system = self.system.resampled(other.reading.problem.ensemble)
        other.problem = other.system.problem
        other._set_up(True, backend, min(self.problem.comm.allgather(memory)), threads, 0)
        return other

    def inherit(self, other: "Engine") -> None:
        """Take over the calibrations of the same problem with other samples."""
        for key, kept in other._preconditioners.items():
            self._preconditioners[key] = kept = copy.copy(kept)
            kept.samples = self.samples

    @property
    def spare_memory(self) -> int:
        """The bytes that this rank's factors leave."""
        return self.samples.schedule.spare_memory

    @property
    def samples(self) -> Samples:
        """Those of the present back end."""
        return self.pdes.samples.on(self.system)

    @contextmanager
    def working(self) -> Iterator[None]:
        """The setting of all collective work."""
        comm, old_mesh = self.problem.comm, self.reading.frame.restored()
        try:
            with abort_if_alone(comm), resources.serial_blas(), self.progress.shown(), old_mesh:
                yield
        finally:
            for options in (self._state_options, self._cycle_options, self.outer_options):
                options.warn_of_unread(comm)

    def run[T](self, task: Callable[[], T]) -> T:
        """`retrying`, in the setting of `working`."""
        with self.working():
            return self.retrying(task)

    def retrying[T](self, task: Callable[[], T]) -> T:
        """Do a task that sweeps, and do it again if the back end has to change."""
        return self.pdes.run(task)

    def is_stale(self, point: SteadyPoint) -> bool:
        """Whether a point belongs to an earlier back end."""
        return not point.samples.shares_memory(self.samples)

    def reduced(self, beta: float, gamma: float) -> Steady:
        """The problem as the optimisers see it, on the present back end."""
        system, samples = self.system, self.samples
        steady = (samples, self.fixed, beta, gamma)
        if not system.problem._affine:
            solve = StateSolver(system, cast(GuardedBackend, samples.backend), self.tally)
            return Nonlinear(*steady, solve=solve, memory=self.pdes.state_memory)
        reduced = Steady(*steady)
        if system.problem._quadratic and system.bends is None and system.loss.convex:
            kept = self._preconditioners.get(system.constrained)
            fits = kept and kept.samples.shares_memory(samples)
            if not (kept and fits and system.loss.is_like(kept.samples.system.loss)):
                kept = self._preconditioners[system.constrained] = Preconditioner(
                    samples, self.fixed
                )
            reduced.preconditioners.current = kept
        return reduced

    def objective(self, point: SteadyPoint) -> float:
        """The whole objective."""
        return float(self.problem.risk.value(point.losses, self.system.weights)) + point.remainder

    def evaluation(
        self, point: SteadyPoint, found: Minimum | None = None, rtol: float = 1e-6
    ) -> Evaluation:
        """The objective, the losses, the states' statistics and the constraints, kept to rtol."""
        system, sums, value = self.system, point.sums, self.objective(point)
        if not np.isfinite(value):
            raise ConvergenceError("The objective overflowed. Rescale the problem's units.")
        mean, std, single = self._fields(point, found or Minimum(point.control, []))
        single, drawn = self.reading.later(single), system.ensemble._drawn
        reports = reports_of(point, found, rtol, drawn and not found)
        return Evaluation(
            value, sums.losses.copy(), system.weights, mean, std, single, drawn, reports
        )

    def _fields(self, point: SteadyPoint, found: Minimum) -> tuple[Any, ...]:
        """The mean state, its deviation, and a way to single samples."""
        system, sums, problem = self.system, point.sums, point.problem
        mean = system.states.functions(sums.mean, "state_mean")
        std = system.point_values.unknowns.functions(np.sqrt(sums.variance), "state_std", True)
        lagrangian = point.lagrangian(found.multipliers)
        terms = (sums.mean, problem.gamma, lagrangian.slopes, point.subjects(lagrangian))
        single = Single(problem.single(point), system.count, point.control, *terms)
        return system.as_state(mean), system.as_state(std), single

    def to_function(self, vector: Array) -> Any:
        """A new control Function from a vector of unknowns."""
        return self.system.controls.function(vector, "control")

    def read(self, control: Control) -> Array:
        """`to_vector`, with its errors raised on every rank."""
        with together(self.problem.comm):
            return self.to_vector(control)

    def to_vector(self, control: Control) -> Array:
        """The unknowns of a control that this rank owns."""
        unknowns = self.system.controls
        control = control.control if isinstance(control, Solution) else control
        if isinstance(control, fem.Function):
            if (values := values_in(unknowns.space, control)) is None:
                raise ProblemError(
                    "The control lies in another function space, or on a different mesh or "
                    "partition. Interpolate it into the problem's control space first."
                )
            values = values[unknowns.dofs]
        else:
            values = np.array(getattr(control, "value", control)).ravel()
            sizes = (unknowns.size, self.problem.control.x.array.size)
            if values.dtype.kind not in "fiu" or values.size not in sizes:
                raise ProblemError(
                    "A control must be a Function in the control's space, or an array of its "
                    f"{unknowns.size} unknowns on this rank."
                )
            values = values if values.size == unknowns.size else values[unknowns.dofs]
        if not np.isfinite(values).all():
            raise ProblemError("The control holds NaN or infinite values.")
        return values.astype(float, copy=False)
