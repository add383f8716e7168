"""Solve a problem by one of the paper's methods."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..discretization.system import System
from ..linalg.shells import join, writing
from ..optimisers.task import Minimum, Task
from ..runtime.parallel import Array
from ..sweeps.fixed import FixedMatrices
from ..sweeps.groups import Group
from ..sweeps.response import centred, states_of
from ..sweeps.samples import Samples
from . import theory
from .gperp import Restriction, block_inverses
from .minres import minres
from .schur import SchurPreconditioner
from .system import Blocks

# MINRES holds 9, the fieldsplit and the nest 6, and we the rest.
_VECTORS = 21


def memory_needed(method: str, system: System, explicit: bool) -> int:
    """The bytes that a rank needs beside the factors. Collective."""
    size = system.states.size
    needed = 24 * system.states.total**2 * (method in ("lr", "op")) + 8 * _VECTORS * 3 * size
    if method in theory.FULL_SPACE:
        per_sample = 2 * _VECTORS * size + system.operator.terms + system.coupling.terms
        per_sample += 5 * system.operator.pattern.local.nnz * explicit
        needed += 8 * per_sample * -(-system.count // system.ranks.samples.size)
    return system.ranks.world.allreduce(needed, MPI.MAX)


def solve_kkt(
    method: str,
    samples: Samples,
    inexact: Samples | None,
    fixed: FixedMatrices,
    steps: int | None,
    beta: float,
    gamma: float,
    task: Task,
) -> Minimum:
    """Run MINRES. The preconditioner uses the ``inexact`` solves, if there are any."""
    if method in theory.G_PERP:
        restriction = Restriction(samples, fixed, beta, gamma)
        rough = Restriction(inexact or samples, fixed, beta, gamma)
        inverses = [writing(inverse) for inverse in block_inverses(method, rough, fixed, steps)]
        start = None if task.initial is None else restriction.start(task.initial, task.rtol)
        layouts, sign = restriction.layouts, restriction.sign
        return minres(restriction.matrix(), restriction.rhs(), start, layouts, inverses, task, sign)
    blocks = Blocks(samples.system, beta, gamma, samples.backend.name == "petsc")
    schur = SchurPreconditioner(method, blocks, inexact or samples, fixed, steps, bool(inexact))
    start = None if task.initial is None else _full_start(blocks, samples, task.initial)
    inverses = [schur.state, schur.control, schur.adjoint]
    return minres(blocks.matrix(), blocks.rhs(), start, blocks.layouts, inverses, task)


def _full_start(blocks: Blocks, samples: Samples, control: Array) -> PETSc.Vec:
    """The control with its own states and adjoints."""
    system, gamma = samples.system, blocks.gamma
    states, adjoints = np.empty((2, len(samples.indices), system.states.size))
    solve = states_of(samples, control)

    def recorded(group: Group) -> Array:
        states[group.rows] = solve(group)
        return states[group.rows]

    shifted = centred(samples, recorded, gamma)

    def visit(group: Group) -> None:
        adjoints[group.rows] = group.solve(
            -system.loss.gradient((1 + gamma) * shifted(group)), True
        )

    samples.sweep(visit)
    return join(blocks.layouts, (states, control, adjoints))
