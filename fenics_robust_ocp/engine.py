"""What `Solver`, `evaluate` and `spectrum` share: a problem made discrete, with its solvers."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .discretization.system import System
from .errors import ConvergenceError, ProblemError
from .kkt.system import BACKENDS
from .preconditioner.inverse_hessian import Preconditioner
from .reduced.steady_affine import AffinePoint, SteadyAffine
from .results.evaluation import Evaluation
from .results.traps import ChangeWatch
from .runtime import checks, resources
from .runtime.options import split_options
from .runtime.parallel import Array, abort_if_alone, together
from .runtime.progress import Progress, event
from .solution import Solution
from .spaces.dofs import values_in
from .statement.problem import Problem
from .sweeps.fixed import FixedMatrices
from .sweeps.pde_solver import PdeSolver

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
        self.problem, comm = problem, problem.comm
        self.progress = Progress(comm, progress)
        self._preconditioner: Preconditioner | None = None
        # PETSc objects on several ranks are freed only when all the ranks ask for it.
        for ranks in (comm, problem._ranks.space, problem.state.function_space.mesh.comm):
            PETSc.garbage_cleanup(ranks)
        memory, cores = resources.default_memory(comm), resources.default_threads(comm)
        with together(comm):
            checks.choice("backend", backend, BACKENDS)
            self.outer_options, self._state_options = split_options(petsc_options)
            memory = memory if max_memory is None else resources.parse_bytes(max_memory)
            threads = checks.whole_number("threads", cores if threads is None else threads)
            if multigrid_cycles is not None:
                checks.whole_number("multigrid_cycles", multigrid_cycles)
        with self.working(), event("Assemble"):
            self.system = System(problem)
            means = (min(comm.allgather(memory)), threads, multigrid_cycles or 0, self.progress)
            self.pdes = PdeSolver(self.system, backend, self._state_options, *means, keep)
            self.fixed = FixedMatrices(self.system, self.pdes.request)
            self.changes = ChangeWatch(self.system)

    @contextmanager
    def working(self) -> Iterator[None]:
        """The setting of all collective work."""
        comm = self.problem.comm
        try:
            with abort_if_alone(comm), resources.serial_blas(), self.progress.shown():
                yield
        finally:
            for options in (self._state_options, self.outer_options):
                options.warn_of_unread(comm)

    def run[T](self, task: Callable[[], T]) -> T:
        """Do a task that sweeps, and do it again if the back end has to change."""
        with self.working():
            return self.pdes.run(task)

    def reduced(self, beta: float, gamma: float) -> SteadyAffine:
        """The problem as the optimisers see it, on the present back end."""
        if self._preconditioner is None or self._preconditioner.samples is not self.pdes.samples:
            self._preconditioner = Preconditioner(self.pdes.samples, self.fixed)
        return SteadyAffine(self._preconditioner, beta, gamma)

    def objective(self, point: AffinePoint) -> float:
        """The whole objective."""
        return float(self.problem.risk.value(point.losses, self.system.weights)) + point.remainder

    def evaluation(self, point: AffinePoint) -> Evaluation:
        """The objective, the losses and the statistics of the states."""
        system, sums, value = self.system, point.sums, self.objective(point)
        if not np.isfinite(value):
            raise ConvergenceError("The objective overflowed. Rescale the problem's units.")
        mean = system.states.function(sums.mean, "state_mean")
        std = system.point_values.unknowns.function(np.sqrt(sums.variance), "state_std", True)
        drawn = system.ensemble._origin["rule"] != "gauss"
        return Evaluation(value, sums.losses.copy(), system.weights, mean, std, drawn)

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
