"""A back end for each stage of a problem, and the store of what all samples have in common."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from .. import kernels
from ..backends import recipes
from ..backends.choice import BESIDE_MULTIGRID, Request, candidates
from ..backends.coarsening import Coarsening, no_near_kernel
from ..backends.costs import Work
from ..backends.guarded import GuardedBackend
from ..backends.multigrid import MultigridBackend
from ..backends.protocol import Backend
from ..discretization.stages import Stage
from ..discretization.system import System
from ..discretization.terms import Term
from ..errors import ConvergenceError, ProblemError, UndefinedError
from ..runtime.options import Options
from ..runtime.parallel import together
from ..runtime.progress import report, warn
from ..runtime.resources import Room, free_memory
from ..statement.risk import is_mean
from .batches import Arena, Store, Tally
from .fixed import coarsening_of, memory_for_rows

_KINDS = ("matrices", "states", "changes", "passing", "terms")
_VECTORS = 22  # in space and time, that an optimiser holds
_FOR_A_SURROGATE = 180  # bytes for each entry, if its shifted matrices take multigrid


@dataclass(frozen=True)
class StageSolver:
    """A stage, and what factorises its operator."""

    stage: Stage
    backend: GuardedBackend


class Solvers:
    """The arguments are those of `Solver`; without ``keep``, they serve one sweep. Collective.

    Attributes:
        stages: One for each stage. The user's PETSc options are for the state as a whole.
        backend: That of the largest stage.
        request: What the user and the problem say about the solvers of other matrices.
        rough: The same with a fixed number of multigrid cycles, if that was asked for.
        runs: For each step, the first one since which all matrices have been the same.
        shared: Whether those are the same for all samples and all controls.
        common: Holds what nothing random reaches.
        memory: The bytes per rank that are left for samples.
        tally: Where solves are counted.
    """

    def __init__(
        self,
        system: System,
        backend: str,
        options: Options,
        memory: int,
        keep: bool,
        tally: Tally,
        cycles: int = 0,
        cycle_options: Options | None = None,
    ) -> None:
        problem, equation, self.tally = system.problem, system.equation, tally
        cycles *= problem._affine and problem.time is None
        stages = [equation.whole] if options or cycles else equation.stages
        self.request = request = _request(system, backend, options, memory, keep)
        self.stages: list[StageSolver] = []
        self.rough: Solvers | None = None
        for stage in stages:
            rungs = _candidates(system, stage, request)
            if cycles:
                rough, rungs = _with_cycles(
                    stage, rungs, request, cycles, cycle_options or Options()
                )
            self.stages.append(_guarded(system, stage, rungs))
        self.backend = max(self.stages, key=lambda own: own.stage.unknowns.total).backend
        if self.backend.name == "multigrid":  # then the other matrices get it too
            self.request = replace(request, backend="multigrid")
        matrices = [*(stage.operator for stage in stages), *equation.matrices(stages)]
        self.shared = problem._affine and all(term.shared for term in matrices)
        runs = np.max([term.runs for term in matrices], axis=0)
        self.runs = runs if problem._affine else np.arange(system.steps)
        self.memory = _spare_memory(system, memory, self.backend)
        self._share_memory(system, matrices[len(stages) :])
        self.common = Store(Arena(0), keeps=_KINDS)
        if cycles:
            self.rough = self.apart(tally)
            self.rough.stages = [_guarded(system, stages[0], iter([(rough, "")]))]
            self.rough.backend = self.rough.stages[0].backend

    def _share_memory(self, system: System, matrices: list[Term]) -> None:
        """The shared terms of all steps are kept if they take little of it."""
        sizes = [(term, 8 * term.size) for term in (*matrices, *system.terms)]
        for own in self.stages:
            lanes = 1 if own.backend.name == "multigrid" else own.backend.lanes
            sizes.append((own.stage.operator, lanes * own.backend.bytes_per_sample))
        each = [(size, size * len(np.unique(term.runs))) for term, size in sizes if term.shared]
        one, every = np.max(system.ranks.world.allgather(np.sum([(0, 0), *each], axis=0)), axis=0)
        scarce = any(own.backend.most_kept and own.stage.operator.runs[-1] for own in self.stages)
        self._roomy = every - one <= self.memory // 4 and not scarce
        self.memory = max(0, self.memory - int(every if self._roomy else one))

    def in_common(self, term: Term) -> bool:
        """Whether a term is made once for all the batches."""
        return term.shared and (self._roomy or not term.runs[-1])

    def apart(self, tally: Tally) -> "Solvers":
        """The same with a tally and a store of their own."""
        other = copy.copy(self)
        other.tally, other.common, other.rough = tally, Store(Arena(0), keeps=_KINDS), None
        return other

    def singular(self, affine: bool, sample: str) -> Exception:
        """The error for a finite operator that no back end solves with."""
        if not affine:
            return UndefinedError(
                f"The Jacobian of {sample} is singular at its state, which is therefore not unique "
                "or at a turning point. Look for a coefficient that vanishes there, or a constant "
                "or a pressure that nothing fixes, which belongs in nullspace."
            )
        if self.request.options and self.request.options.get("pc_type") not in ("lu", "cholesky"):
            return ConvergenceError(
                f"{self.backend.description} did not solve {sample} accurately. Tighten or change "
                "petsc_options, and check that the operator is not singular."
            )
        pivot = ' If it only needs pivoting, use backend="auto".'
        pivot *= self.request.backend == "batched"
        return ProblemError(
            f"The operator of {sample} is singular, or too nearly so to solve. Look for a "
            "coefficient that vanishes. For a pure Neumann problem, or a pressure or rigid motions "
            f"that nothing fixes, pass all such Functions as nullspace.{pivot}"
        )


def _request(system: System, backend: str, options: Options, memory: int, keep: bool) -> Request:
    problem, ranks, steps = system.problem, system.ranks, system.steps
    with together(ranks.world):
        lanes = kernels.lanes()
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


type _Rungs = Iterator[tuple[Backend, str]]


def _candidates(system: System, stage: Stage, request: Request) -> _Rungs:
    count, work, own = -(-system.count // system.ranks.samples.size), request.work, stage.unknowns
    if stage.operator.shared:  # one batch of factors does the solves of all
        batches = -(-count // request.lanes)
        count, work = min(count, request.lanes), work._replace(solves=batches * work.solves)
    traits = {"coarsening": coarsening_of(own), "multipliers": own.are_global(), "work": work}
    terms = (stage.operator.family, stage.typical, stage.symmetric, count)
    return candidates(*terms, replace(request, **traits))  # type: ignore[arg-type]


def _guarded(system: System, stage: Stage, rungs: _Rungs) -> StageSolver:
    world, (best, reason) = system.ranks.world, next(rungs)
    with together(world):
        typical = system.scenarios.typical([0] if stage.operator.shared else [0, -1])
        terms = (stage.typical, stage.operator.coefficients(typical), world, stage.always_symmetric)
        backend = GuardedBackend(itertools.chain([best], (own for own, _ in rungs)), *terms)
    if backend.first is not best:
        asked, reason = reason == "multigrid_cycles", f"{best.description} is not safe here"
        if asked:
            message = "multigrid_cycles asks for multigrid, but %s. Using %s instead."
            warn(message, reason, backend.description, comm=world)
    if reason:
        report(world, "PDE solver: %s (%s).", backend.description, reason)
    return StageSolver(stage, backend)


def _with_cycles(
    stage: Stage, rungs: _Rungs, request: Request, cycles: int, options: Options
) -> tuple[Backend, _Rungs]:
    """The paper's solvers: a few cycles to precondition, and CG where accuracy is needed."""
    family, symmetric, best = stage.operator.family, stage.symmetric, [next(rungs)]
    near = request.coarsening.near_kernel() if request.coarsening else no_near_kernel()
    rough: Backend = recipes.v_cycles(family, symmetric, near, cycles, options)
    if (in_lanes := best[0][0].name == "multigrid") and not options:
        gentle = Coarsening(lambda: near, gentle=True)
        rough = MultigridBackend(family, stage.typical, symmetric, gentle, False, cycles)
    if not (in_lanes or request.backend == "batched" or request.options):
        best.insert(0, (recipes.gamg(family, symmetric, near), "multigrid_cycles"))
    return rough, itertools.chain(best, rungs)


def _spare_memory(system: System, memory: int, backend: GuardedBackend) -> int:
    """Roughly what the fixed matrices, a preconditioner and the optimiser leave. Collective."""
    equation = system.equation
    families = [*(own.operator.family for own in equation.stages), equation.couplings[0].family]
    terms = sum(own.terms if own.plain else own.entries.nnz for own in families)
    entries = equation.typical.local.nnz * (backend.name == "multigrid")
    held = 60 * (system.loss.hessian.local.nnz + system.cost.hessian.local.nnz)
    misfit = any(own.curved for own in system.losses) and not system.is_design(system.problem.beta)
    if system.problem._affine or misfit:
        held += 36 * terms + (BESIDE_MULTIGRID + _FOR_A_SURROGATE) * entries
    else:  # a design, whose preconditioner is its norm
        held += max(36 * terms, BESIDE_MULTIGRID * entries)
    held += 8 * _VECTORS * system.steps * system.states.size
    if not all(own.certain for own in system.limits) or not is_mean(system.problem.risk):
        held += memory_for_rows(memory)
    return max(0, memory - system.ranks.world.allreduce(held, MPI.MAX))
