"""Choose a back end for a problem's samples, and move on to the next if it proves unsound."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np

from .. import kernels
from ..backends import recipes
from ..backends.choice import BESIDE_MULTIGRID, Request, candidates
from ..backends.coarsening import Coarsening, no_near_kernel
from ..backends.costs import Fill, Work
from ..backends.guarded import GuardedBackend
from ..backends.multigrid import MultigridBackend
from ..backends.protocol import Backend
from ..backends.soundness import UnsoundFactorsError
from ..discretization.system import System
from ..errors import ConvergenceError, ProblemError
from ..runtime.options import Options
from ..runtime.parallel import anywhere, together
from ..runtime.progress import Progress, report, warn
from ..runtime.resources import Room, free_memory, show_bytes
from ..statement.problem import Problem
from ..statement.risk import is_mean
from .fixed import coarsening_of, memory_for_rows
from .groups import Tally
from .samples import Samples

_PER_CELL_ENTRY = 60  # bytes, at the least, for each entry of each cell's matrix


class PdeSolver:
    """The samples of a problem, on the best back end that can solve them. Collective.

    Without ``keep`` it takes only the memory that a single sweep needs.

    Attributes:
        request: What the user and the problem say about solvers.
        memory: The bytes per rank left for samples, after the shared matrices.
        samples: Replaced whenever the back end or the memory changes.
        state_memory: For a nonlinear equation, the bytes for its states or their sketches.
        inexact: The same samples with a fixed number of multigrid cycles, if that was asked for.
    """

    def __init__(
        self,
        system: System,
        backend: str,
        options: Options,
        memory: int,
        threads: int,
        progress: Progress,
        keep: bool,
        tally: Tally,
        cycles: int,
        cycle_options: Options,
    ) -> None:
        self.system, self.threads, self.progress, self.tally = system, threads, progress, tally
        ranks, self.request = system.ranks, request_for(system, backend, options, memory, keep)
        share = _share(system)
        self._candidates = backends_for(system, self.request)
        self.inexact: Samples | None = None
        self._asked_for: Backend | None = None
        self._backend, reason = next(self._candidates)
        self.memory = spare_memory(system, memory, self._backend)
        if cycles and system.problem._affine:
            reason = self._use_cycles(cycles, cycle_options) or reason
        self.state_memory = 0
        if not system.problem._affine or self._backend.name == "multigrid":
            self._backend = guarded(
                system, itertools.chain([(self._backend, "")], self._candidates)
            )
        self.request = beside(self._backend, self.request)
        if not system.problem._affine:
            # A point and a trial each keep states, and Newton's method has factors of its own.
            wanted = 16 * share * ranks.world.allreduce(system.states.size, MPI.MAX) * keep
            half = self.memory // 2
            self.state_memory = wanted if wanted <= half else min(wanted // 8, half)
            scratch = threads * self._backend.group_size(share) * self._backend.bytes_per_sample
            self.memory -= self.state_memory + min(scratch, self.memory // 8)
        self._start(self.memory if keep else min(self.memory, 2**26), reason)
        self._advise_on_split()

    def _use_cycles(self, cycles: int, options: Options) -> str | None:
        """The paper's solvers: a few cycles to precondition, and CG where accuracy is needed."""
        system, request, coarsening = self.system, self.request, self.request.coarsening
        family, symmetric = system.operator, system.symmetric
        near = coarsening.near_kernel() if coarsening else no_near_kernel()
        rough: Backend = recipes.v_cycles(family, symmetric, near, cycles, options)
        if (in_lanes := self._backend.name == "multigrid") and not options:
            gentle = Coarsening(lambda: near, gentle=True)
            rough = MultigridBackend(family, system.typical, symmetric, gentle, False, cycles)
        self.memory //= 2
        threads = self.threads
        self.inexact = Samples(system, rough, self.memory, threads, self.tally, self.progress)
        if in_lanes or request.backend == "batched" or request.options:
            return None
        self._candidates = itertools.chain([(self._backend, "")], self._candidates)
        self._backend = self._asked_for = recipes.gamg(family, symmetric, near)
        return "multigrid_cycles"

    def _start(self, memory: int, reason: str) -> None:
        self._given = memory
        self.samples = Samples(
            self.system, self._backend, memory, self.threads, self.tally, self.progress
        )
        world = self.system.ranks.world
        report(world, "PDE solver: %s (%s).", self._backend.description, reason)
        if self.samples.kept < len(self.samples.indices):
            message = "A rank with %s keeps the factors of %d of its %d samples."
            sizes = (self.samples.kept, len(self.samples.indices))
            report(world, message, show_bytes(self.request.memory), *sizes)

    def leave_room(self, size: int, method: str) -> None:
        """Keep only as many factors as leave ``size`` bytes for a method."""
        if size > self.memory:
            raise ProblemError(
                f'method="{method}" needs {show_bytes(size + self.request.memory - self.memory)} '
                f"of memory per rank, and max_memory allows {show_bytes(self.request.memory)}. "
                'Raise max_memory, use more ranks, or use method="reduced", whose memory does not '
                "grow with the samples."
            )
        free = self.memory - self._given + self.samples.schedule.spare_memory
        short = self.samples.kept < len(self.samples.indices) and self._given < self.memory - size
        if anywhere(self.system.ranks.world, free < size or short):
            self.samples.release()
            self._start(max(0, self.memory - size), "the memory for factors has changed")

    def run[T](self, task: Callable[[], T]) -> T:
        """Run a task on the samples, and again on another back end if one proves unsound."""
        while True:
            try:
                return task()
            except UnsoundFactorsError as error:
                sample = error.sample
            self.samples.release()
            failed = self._backend
            self._move_on(sample)
            reason = f"{failed.description} is not safe for sample {sample}"
            if failed is self._asked_for:
                message = "multigrid_cycles asks for multigrid, but %s. Using %s instead."
                world, used = self.system.ranks.world, self._backend.description
                warn(message, reason, used, comm=world)
            self._start(self._given, reason)

    def _move_on(self, sample: int) -> None:
        """Take the next back end that solves the sample, before it is tried on all the others."""
        alone = np.array([sample])
        # A guard has tried the others already, and on that sample's ranks alone.
        for backend, _ in () if isinstance(self._backend, GuardedBackend) else self._candidates:
            trial = Samples(self.system, backend, 0, 1, self.tally, self.progress, alone)
            try:
                trial.moments()
            except UnsoundFactorsError:
                continue
            self._backend = backend
            return
        singular = (
            f"The operator of sample {sample} is singular, or too nearly so to solve. Look for a "
            "coefficient that vanishes, a pure Neumann problem without a Dirichlet condition, or "
            "a pressure or rigid motion that nothing fixes."
        )
        if self.request.backend == "batched":
            raise ProblemError(f'{singular} If it only needs pivoting, use backend="auto".')
        if self.request.options and self.request.options.get("pc_type") not in ("lu", "cholesky"):
            raise ConvergenceError(
                f"{self._backend.description} did not solve sample {sample} accurately. Tighten "
                "or change petsc_options, and check that the operator is not singular."
            )
        raise ProblemError(singular)

    def _advise_on_split(self) -> None:
        system, ranks = self.system, self.system.ranks
        fill = Fill.of(system.operator.pattern, self.request.dimension)
        whole_fits = 32 * 8 * fill.entries < self.request.memory
        direct = self._backend.name == "batched"
        advice = None
        if ranks.space.size > 1 and whole_fits and direct and system.count >= 32 * ranks.world.size:
            advice = "Build the mesh on MPI.COMM_SELF, so that the ranks share out the samples."
        elif 2 * system.count <= ranks.samples.size and fill.matrix_entries > 10**6:
            advice = "Most ranks have no sample. Split the mesh as well, with split_ranks."
        if advice and ranks.world.rank == 0:
            _warn_once(advice)


@cache
def _warn_once(advice: str) -> None:
    warn("Another split would be much faster. %s", advice)


def request_for(system: System, backend: str, options: Options, memory: int, keep: bool) -> Request:
    """What the user's choices and a problem say about solvers. Without ``keep``, for one sweep."""
    problem, ranks = system.problem, system.ranks
    with together(ranks.world):
        lanes = kernels.lanes()
    steps = 1 if problem.time is None else len(problem.time.times) - 1
    work = Work(1, steps * (Work().solves if keep else 1))
    if not problem._affine:  # a few Jacobians at each control, and several solves with each
        work = Work(steps * (15 if keep else 5), steps * (80 if keep else 10))
    return Request(
        backend,
        memory,
        system.states.space.mesh.topology.dim,
        options,
        coarsening_of(system.states),
        ranks.world.allreduce(lanes, MPI.MAX),
        system.states.are_global(),
        work,
        problem._affine and problem.time is None,
        Room(free_memory(ranks.world), ranks.space.size),
    )


def beside(backend: Backend, request: Request) -> Request:
    """The request for the shared matrices: where the samples get multigrid, they do too."""
    return replace(request, backend="multigrid") if backend.name == "multigrid" else request


def backends_for(system: System, request: Request) -> Iterator[tuple[Backend, str]]:
    """The `candidates` for a problem's operator."""
    return candidates(system.operator, system.typical, system.symmetric, _share(system), request)


def guarded(system: System, backends: Iterator[tuple[Backend, str]]) -> GuardedBackend:
    """A back end that hands a matrix on from each of some to the next. Collective."""
    typical, world = system.equation.operators(system.scenarios.typical()), system.ranks.world
    with together(world):
        return GuardedBackend((backend for backend, _ in backends), system.typical, typical, world)


def _share(system: System) -> int:
    return -(-system.count // system.ranks.samples.size)


def require_room(problem: Problem, memory: int) -> None:
    """Refuse a problem whose matrices alone cannot fit, and warn if they far exceed a limit."""
    topology, ranks = problem._mesh.topology, problem._ranks
    dofs = sum(state.function_space.element.space_dimension for state in problem._states)
    size = _PER_CELL_ENTRY * dofs**2 * topology.index_map(topology.dim).size_local
    size = ranks.world.allreduce(size, MPI.MAX)
    Room(free_memory(ranks.world), ranks.space.size).require(size, "This problem")
    if size > max(2 * memory, 2**26):
        message = "This problem needs about %s of memory per rank, and will exceed max_memory. %s"
        advice = Room(memory, ranks.space.size).split_for(size)
        warn(message, show_bytes(size), advice, comm=ranks.world)


def spare_memory(system: System, memory: int, backend: Backend) -> int:
    """Roughly what the shared matrices, a preconditioner and the optimiser leave. Collective."""
    families = system.operator, system.coupling
    held = 36 * sum(own.terms if own.plain else own.entries.nnz for own in families)
    held += 60 * (system.loss.hessian.local.nnz + system.cost.hessian.local.nnz)
    held += BESIDE_MULTIGRID * system.typical.local.nnz * (backend.name == "multigrid")
    if system.limits or not is_mean(system.problem.risk):
        held += memory_for_rows(memory)
    return max(0, memory - system.ranks.world.allreduce(held, MPI.MAX))
