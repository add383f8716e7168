"""Choose a method, run it, and keep the set-up for the next solve."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .discretization.system import System
from .errors import ConvergenceError, ProblemError
from .kkt import theory
from .kkt.methods import memory_needed, solve_kkt
from .kkt.spectra import extreme_eigenvalues
from .kkt.system import BACKENDS
from .optimisers.method import solve_reduced
from .optimisers.task import Outcome, Task
from .preconditioner.inverse_hessian import Preconditioner
from .reduced.linearisation import Linearisation
from .reduced.objective import Objective, objective_value
from .results import provenance
from .results.evaluation import Evaluation
from .results.traps import ChangeWatch, remember_design, warn_if_not_fresh
from .runtime import checks, resources
from .runtime.options import split_options
from .runtime.parallel import Array, abort_if_alone, anywhere, together
from .runtime.progress import Progress, event, report
from .solution import Solution
from .spaces.dofs import values_in
from .statement.problem import Problem
from .statement.risk import is_mean
from .storage.checkpoint import reserved
from .storage.journal import Journal
from .sweeps.fixed import Shared
from .sweeps.pde_solver import Setup
from .sweeps.response import Statistics, statistics
from .sweeps.samples import Samples
from .sweeps.single import solve_sample
from .uncertainty.ensemble import Ensemble

T = TypeVar("T")
type Control = fem.Function | fem.Constant | Solution | Array

METHODS = ("auto", "reduced", *theory.METHODS)


class Solver:
    """Solves one problem, keeping factors and calibration between solves.

    It reads the problem's Functions and Constants when it is made; later changes to them need a
    new Solver, and get a warning. Construction and every method are collective over the problem's
    ranks.

    Args:
        problem: The problem.
        backend: "auto", "batched" (our kernels) or "petsc".
        petsc_options: Options of the KSP that solves the PDEs. Monitors, viewers and names that
            begin with ``outer_`` go to the optimiser's KSP instead.
        max_memory: Bytes per rank for matrices, factors and work arrays, or text such as "2G".
            The default is a safe share of what is free.
        threads: For the batched kernels. The default is OMP_NUM_THREADS, or else one under MPI
            and every core without.
        multigrid_cycles: Have the paper's preconditioners use its inexact inner solves: this
            many V-cycles for A, and 25 Chebyshev steps for a mass matrix.
        progress: Whether to draw a progress bar; by default, on a terminal.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        backend: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        max_memory: int | float | str | None = None,
        threads: int | None = None,
        multigrid_cycles: int | None = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"Expected a Problem, and got a {type(problem).__name__}.")
        self._problem, comm = problem, problem.comm
        self._progress = Progress(comm, progress)
        self._setup_seconds, self._counted = 0.0, 0
        self._preconditioner: Preconditioner | None = None
        self._last: tuple[Array, Statistics] | None = None
        self._linearised: tuple[Array, Linearisation] | None = None
        # PETSc objects on several ranks are freed only when all the ranks ask for it.
        for ranks in (comm, problem._ranks.space, problem.state.function_space.mesh.comm):
            PETSc.garbage_cleanup(ranks)
        memory, cores = resources.default_memory(comm), resources.default_threads(comm)
        with together(comm):
            checks.choice("backend", backend, BACKENDS)
            self._outer_options, self._state_options = split_options(petsc_options)
            memory = memory if max_memory is None else resources.parse_bytes(max_memory)
            threads = checks.whole_number("threads", cores if threads is None else threads)
            if multigrid_cycles is not None:
                checks.whole_number("multigrid_cycles", multigrid_cycles)
        with self._working(), self._setting_up(), event("Assemble"):
            self._system = System(problem)
            memory, cycles = min(comm.allgather(memory)), multigrid_cycles or 0
            self._setup = Setup(
                self._system, backend, self._state_options, memory, threads, cycles, self._progress
            )
            self._shared = Shared(self._system, self._setup.request)
            self._changes = ChangeWatch(self._system)

    def solve(
        self,
        method: str = "auto",
        *,
        beta: float | None = None,
        gamma: float | None = None,
        initial: Control | None = None,
        rtol: float = 1e-6,
        max_it: int = 200,
        chebyshev_steps: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Solution:
        """Find the optimal control.

        Args:
            method: "auto" or "reduced"; the KKT system with "tilde", "lr", "lrm" or "lrc"; or
                the G-perp system with "op", "opm" or "opc".
            beta: In place of the problem's, for this solve.
            gamma: In place of the problem's, for this solve.
            initial: A control to start from, or a solution that holds one.
            rtol: For the paper's methods a bound on the true relative residual; otherwise on the
                estimated relative error of the control, in the cost's norm.
            max_it: The most iterations, or Newton steps.
            chebyshev_steps: For "lrc" and "opc"; chosen from the spectrum by default.
            checkpoint: A file that keeps the latest iterate, and from which a new run goes on.

        Raises:
            ProblemError: The problem or an argument is bad.
            ConvergenceError: The tolerance was not reached.
        """
        problem, system = self._problem, self._system
        with together(problem.comm):
            method = "reduced" if checks.choice("method", method, METHODS) == "auto" else method
            beta = problem.beta if beta is None else checks.number("beta", beta)
            gamma = problem.gamma if gamma is None else checks.number("gamma", gamma, zero=True)
            rtol, max_it = checks.number("rtol", rtol), checks.whole_number("max_it", max_it)
            max_it = min(max_it, 2**31 - 1)  # PETSc counts in C ints
            steps = _chebyshev_steps(chebyshev_steps)
            start = None if initial is None else self.to_vector(initial)
        self._changes.warn()
        self._last = self._linearised = None
        with self._working(), reserved(checkpoint, problem.comm):
            with self._setting_up():
                self._make_room(method, steps)
                moments = self._setup.run(Samples.moments)
            began = time.perf_counter()
            journal = Journal(system, self._progress)
            if checkpoint is not None:
                resumed = journal.resume(checkpoint, moments.operator, beta, gamma)
                start = start if resumed is None else resumed
            task = Task(beta, gamma, rtol, max_it, start, self._outer_options, journal.record)
            outcome = self._setup.run(partial(self._run, method, steps, task))
            outcome.history[:0] = journal.earlier
            if outcome.failure or anywhere(problem.comm, ~np.isfinite(outcome.control)):
                raise ConvergenceError(
                    f'method="{method}" did not reach rtol = {rtol:g}: {outcome.failure}. Raise '
                    "max_it or rtol"
                    + ("." if method == "reduced" else ', or use method="reduced".'),
                    self.to_function(outcome.control),
                    outcome.history,
                )
            journal.save(outcome.history, outcome.control)
            remember_design(system, outcome.control)
            return self._solution(method, steps, task, outcome, began)

    def _make_room(self, method: str, steps: int | None) -> None:
        setup, needed = self._setup, 0
        if method != "reduced":
            theory.require(method, self._shared, steps)
            needed = memory_needed(method, self._system, setup.samples.backend.name == "petsc")
            if needed > setup.memory:
                whole = resources.show_bytes(needed + setup.request.memory - setup.memory)
                raise ProblemError(
                    f'method="{method}" needs {whole} of memory per rank, and max_memory allows '
                    f"{resources.show_bytes(setup.request.memory)}. Raise max_memory, use more "
                    'ranks, or use method="reduced", whose memory does not grow with the samples.'
                )
        setup.leave_room(needed)

    def _run(self, method: str, steps: int | None, task: Task, samples: Samples) -> Outcome:
        if method == "reduced":
            if self._preconditioner is None or self._preconditioner.samples is not samples:
                self._preconditioner = Preconditioner(
                    samples, self._shared, self._system.constrained
                )
            outcome = solve_reduced(self._preconditioner, self._shared, task)
        else:
            outcome = solve_kkt(method, samples, self._setup.inexact, self._shared, steps, task)
        if outcome.statistics is None and not outcome.failure:
            outcome.statistics = statistics(samples, outcome.control)
        return outcome

    def _solution(
        self, method: str, steps: int | None, task: Task, outcome: Outcome, began: float
    ) -> Solution:
        system, setup, found = self._system, self._setup, outcome.statistics
        evaluation = self._evaluation(outcome.control, found, task.beta, task.gamma)
        solves, self._counted = setup.tally.solves - self._counted, setup.tally.solves
        timings = {"setup": self._setup_seconds, "solve": time.perf_counter() - began}
        timings["total"], self._setup_seconds = sum(timings.values()), 0.0
        parameters = {"beta": task.beta, "gamma": task.gamma, "rtol": task.rtol}
        solution = Solution(
            control=self.to_function(outcome.control),
            state_mean=evaluation.state_mean,
            state_std=evaluation.state_std,
            objective=evaluation.objective,
            losses=found.losses,
            weights=system.weights,
            history=outcome.history,
            iterations=len(outcome.history) - 1,
            pde_solves=system.ranks.samples.allreduce(solves),
            method=method,
            backend=setup.samples.backend.name,
            timings=system.ranks.world.bcast(timings),
            parameters={**parameters, "chebyshev_steps": steps, **provenance.describe(system)},
            versions=dict(provenance.versions()),
            duality_gap=outcome.duality_gap,
            comm=system.ranks.world,
            _sample=partial(
                solve_sample,
                setup.samples.single(),
                outcome.control,
                found.mean,
                task.gamma,
                outcome.slopes,
            ),
        )
        report(system.ranks.world, "Solved: %r", solution)
        return solution

    def _evaluation(
        self, control: Array, found: Statistics, beta: float, gamma: float
    ) -> Evaluation:
        system = self._system
        value = objective_value(system, control, found, beta, gamma, self._problem.risk)
        if not np.isfinite(value):
            raise ConvergenceError("The objective overflowed. Rescale the problem's units.")
        mean = system.states.function(found.mean, "state_mean")
        std = system.point_values.unknowns.function(np.sqrt(found.variance), "state_std", True)
        drawn = system.ensemble._origin["rule"] != "gauss"
        return Evaluation(value, found.losses, system.weights, mean, std, drawn)

    def to_vector(self, control: Control) -> Array:
        """The unknowns of a control that this rank owns, as the three methods below take them."""
        unknowns = self._system.controls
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
            if values.dtype.kind not in "fiu" or values.size not in (
                unknowns.size,
                self._problem.control.x.array.size,
            ):
                raise ProblemError(
                    "A control must be a Function in the control's space, or an array of its "
                    f"{unknowns.size} unknowns on this rank."
                )
            values = values.astype(float)[
                slice(None) if values.size == unknowns.size else unknowns.dofs
            ]
        if not np.isfinite(values).all():
            raise ProblemError("The control holds NaN or infinite values.")
        return values

    def to_function(self, vector: Array) -> fem.Function:
        """A new control Function from a vector of unknowns."""
        return self._system.controls.function(vector, "control")

    def objective(self, control: Control) -> float:
        """The whole objective at a control, whether or not it keeps to the bounds."""
        problem, vector = self._problem, self._read(control)
        found = self._with_samples(partial(self._statistics, vector))
        return objective_value(
            self._system, vector, found, problem.beta, problem.gamma, problem.risk
        )

    def gradient(self, control: Control) -> Array:
        """The objective's derivative with respect to each unknown, without the L1 term.

        For CVaR it is a subgradient. Right after `objective`, it costs one more solve per sample.
        """
        vector, problem = self._read(control), self._problem

        def compute(samples: Samples) -> Array:
            found = self._statistics(vector, samples)
            slopes = problem.risk.derivatives(found.losses, self._system.weights).slopes
            return Objective(samples, problem.beta, problem.gamma, slopes).gradient(vector, found)

        return self._with_samples(compute)

    def hessian_action(self, control: Control, direction: Control) -> Array:
        """The objective's Hessian at a control, times a direction."""
        vector, step, problem = self._read(control), self._read(direction), self._problem

        def compute(samples: Samples) -> Array:
            if is_mean(problem.risk):
                return Objective(samples, problem.beta, problem.gamma).hessian(step)
            if not self._is_at(self._linearised, vector):
                found = self._statistics(vector, samples)
                derivatives = problem.risk.derivatives(found.losses, self._system.weights)
                objective = Objective(samples, problem.beta, problem.gamma, derivatives.slopes)
                self._linearised = vector, Linearisation(objective, vector, derivatives.curvatures)
            assert self._linearised is not None
            return self._linearised[1].hessian(convex=False)(step)

        product = self._with_samples(compute)
        self._last = None  # the product may have overwritten the stashed states
        return product

    @property
    def pde_solves(self) -> int:
        """All the PDE solves of this Solver so far. Collective."""
        return self._system.ranks.samples.allreduce(self._setup.tally.solves)

    def _read(self, control: Control) -> Array:
        with together(self._problem.comm):
            return self.to_vector(control)

    def _is_at(self, cached: tuple[Array, Any] | None, vector: Array) -> bool:
        return cached is not None and not anywhere(self._problem.comm, cached[0] != vector)

    def _statistics(self, vector: Array, samples: Samples) -> Statistics:
        if not self._is_at(self._last, vector):
            self._last = None
            self._last = vector, statistics(samples, vector)
        assert self._last is not None
        return self._last[1]

    def _with_samples(self, task: Callable[[Samples], T]) -> T:
        self._changes.warn()
        with self._working():
            return self._setup.run(task)

    @contextmanager
    def _working(self) -> Iterator[None]:
        comm = self._problem.comm
        try:
            with abort_if_alone(comm), resources.serial_blas(), self._progress.shown():
                yield
        finally:
            for options in (self._state_options, self._outer_options):
                options.warn_of_unread(comm)

    @contextmanager
    def _setting_up(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._setup_seconds += time.perf_counter() - began


def _chebyshev_steps(steps: int | None) -> int | None:
    return None if steps is None else checks.whole_number("chebyshev_steps", steps, least=0)


def solve(
    problem: Problem,
    method: str = "auto",
    *,
    rtol: float = 1e-6,
    max_it: int = 200,
    backend: str = "auto",
    chebyshev_steps: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    max_memory: int | float | str | None = None,
    initial: Control | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    multigrid_cycles: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Find the optimal control. The arguments are those of `Solver` and `Solver.solve`."""
    checks.choice("method", method, METHODS)
    solver = Solver(
        problem,
        backend=backend,
        petsc_options=petsc_options,
        max_memory=max_memory,
        threads=threads,
        multigrid_cycles=multigrid_cycles,
        progress=progress,
    )
    try:
        return solver.solve(
            method,
            initial=initial,
            rtol=rtol,
            max_it=max_it,
            chebyshev_steps=chebyshev_steps,
            checkpoint=checkpoint,
        )
    finally:
        solver._setup.samples.release()


def evaluate(
    problem: Problem, control: Control, ensemble: Ensemble | None = None, **options: Any
) -> Evaluation:
    """Find the objective and the losses of a control, in one sweep that keeps no factors.

    Args:
        problem: The problem.
        control: The control, or a solution that holds one.
        ensemble: Fresh samples of the same Functions and Constants; the problem's by default.
            Samples that made the control flatter it, and get a warning.
        **options: As for `Solver`.
    """
    solver = Solver(problem if ensemble is None else problem._with_ensemble(ensemble), **options)
    vector = solver._read(control)
    origin = control.parameters.get("ensemble") if isinstance(control, Solution) else None
    warn_if_not_fresh(solver._system, vector, origin)
    solver._setup.keep_nothing()
    found = solver._with_samples(lambda samples: statistics(samples, vector))
    return solver._evaluation(vector, found, problem.beta, problem.gamma)


def spectrum(
    problem: Problem, method: str, chebyshev_steps: int | None = None
) -> tuple[float, float]:
    """The pair (smallest, largest) that the paper tabulates for a method, on a small problem.

    For "tilde", "lr", "lrm" and "lrc" these are eigenvalues of the preconditioned Schur
    complement. For "op", "opm" and "opc" they are absolute values of the eigenvalues of the
    preconditioned S_OP. Chebyshev steps use the exact upper bound.
    """
    checks.choice("method", method, theory.METHODS)
    steps, solver = _chebyshev_steps(chebyshev_steps), Solver(problem, threads=1, progress=False)
    theory.require_small(solver._shared, "spectrum", "Use a coarser mesh or fewer samples")
    theory.require(method, solver._shared, steps)
    return solver._with_samples(
        lambda samples: extreme_eigenvalues(method, samples, solver._shared, steps)
    )
