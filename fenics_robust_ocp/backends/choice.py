"""Which back ends to try for a family of matrices, best first."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from petsc4py import PETSc

import numpy as np

from .. import kernels
from ..errors import ProblemError
from ..linalg.sparse import Family, Matrix
from ..runtime.options import Options
from ..runtime.parallel import Array, anywhere
from ..runtime.resources import Room, show_bytes
from . import costs, recipes
from .analysis import MULTIPLIER
from .batched import BatchedBackend
from .coarsening import Coarsening
from .costs import Cost, Fill, Work
from .gathered import GatheredBackend
from .multigrid import MultigridBackend, same_width
from .protocol import Backend

BACKENDS = ("auto", "batched", "multigrid", "petsc")
_SMALL_FACTOR = 2**21  # bytes, which stay in cache
BESIDE_MULTIGRID = 100  # bytes of tables and shared matrices, for each entry


@dataclass(frozen=True)
class Request:
    """What the user and the problem say about the solver.

    Attributes:
        backend: One of `BACKENDS`.
        memory: Bytes per rank.
        dimension: That of the mesh's cells.
        options: The user's PETSc options for the PDE solver.
        coarsening: That of the unknowns, if they are of a kind that algebraic multigrid handles.
        lanes: The most that the kernels have on any rank, so that all ranks choose alike.
        multipliers: Whether each unknown belongs to the whole mesh, as a real element's does.
        work: What is expected of each matrix.
        thin: Whether a typical matrix's zeros are likely to be those of all.
        room: What the machine has, whatever ``memory`` allows.
    """

    backend: str
    memory: int
    dimension: int
    options: Options = field(default_factory=Options)
    coarsening: Coarsening | None = None
    lanes: int = field(default_factory=kernels.lanes)
    multipliers: Array | bool = False
    work: Work = field(default_factory=Work)
    thin: bool = False
    room: Room = field(default_factory=Room)

    def for_other_unknowns(self, coarsening: Coarsening | None = None) -> "Request":
        """The same request for a matrix that is not on the state's unknowns."""
        return replace(self, options=Options(), coarsening=coarsening, multipliers=False)


def candidates(
    family: Family, typical: Matrix, symmetric: bool, samples: int, request: Request
) -> Iterator[tuple[Backend, str]]:
    """Yield back ends with the reason for each, to be tried until one is sound. Collective.

    Args:
        family: The matrices.
        typical: One of them.
        symmetric: Whether they seem symmetric.
        samples: The most that any rank takes.
        request: See `Request`.
    """
    comm, fill, asked = family.comm, Fill.of(family.pattern, request.dimension), request.backend
    diagonal, sides = typical.diagonal(), 1 if symmetric else 2
    positive, either = not anywhere(comm, diagonal <= 0), (True, False)[not symmetric :]
    whole = int(8 * sides * fill.entries)
    size = (2 * whole + 48 * fill.matrix_entries) // comm.size + 1
    coarsening = request.coarsening or Coarsening()
    _refuse_contradictions(request, positive)
    if request.options:
        near, part = coarsening.near_kernel(), whole // comm.size
        for kind in either:
            yield recipes.as_asked(family, kind, request.options, near, part), "petsc_options"
        return

    def seconds(cost: Cost, allowed: bool = True) -> float:
        fits = cost.lanes * cost.size <= max(request.memory * comm.size, 2**26)
        time = cost.seconds(request.work, samples, request.memory * comm.size)
        return time if allowed and fits else math.inf

    cholmod = symmetric and positive and comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod")
    theirs = seconds(fill.direct(costs.CHOLMOD if cholmod else costs.MUMPS, sides))
    ours = seconds(fill.direct(costs.BATCHED, sides, request.lanes * comm.size), asked != "petsc")
    why = f"one sample's factors take about {show_bytes(whole)}"
    if request.coarsening and positive and asked != "batched":
        in_lanes = asked != "petsc" and same_width(comm)
        cost = fill.multigrid(sides, min(8, 2 * request.lanes)) if in_lanes else fill.gamg()
        cheaper = whole > _SMALL_FACTOR and seconds(cost) <= min(ours, theirs)
        direct = math.inf if asked == "multigrid" else min(ours, theirs)
        if asked == "multigrid" or cheaper:
            reason = f"{why}, so multigrid is cheaper" if cheaper else 'backend="multigrid"'
            request.room.require(BESIDE_MULTIGRID * fill.matrix_entries / comm.size, "Multigrid")
            if in_lanes:
                lead = direct / seconds(cost) if direct < math.inf else math.inf
                terms = (symmetric, coarsening, request.thin, 0, lead)
                yield MultigridBackend(family, typical, *terms), reason
            for kind in either if seconds(fill.gamg()) <= direct else ():
                yield recipes.gamg(family, kind, coarsening.near_kernel()), reason
    if asked == "batched" or (ours < math.inf and (ours <= theirs or whole <= 2**24)):
        request.room.require(request.lanes * whole, "A batch of factors", 'Use backend="auto".')
        batched = BatchedBackend if comm.size == 1 else GatheredBackend
        late = (diagonal == 0) * np.where(request.multipliers, MULTIPLIER, 1)
        for kind in either:
            yield batched(family, kind, late), why
        if asked == "batched":
            return
    request.room.require(size, "A direct solver, which is the last resort for this PDE,")
    if comm.size == 1 and positive and fill.operations < 1e8:
        # On small matrices PETSc's own factors solve faster than those of MUMPS.
        yield recipes.unpivoted(family, symmetric, size), why
    elif cholmod:
        yield recipes.unpivoted(family, True, size, "cholmod"), why
    why = f"the mesh is split over {comm.size} ranks and {why}" if comm.size > 1 else why
    for kind in either:
        yield recipes.pivoting(family, kind, size), why


def _refuse_contradictions(request: Request, positive: bool) -> None:
    if request.backend in ("batched", "multigrid") and request.options:
        raise ProblemError(
            f'backend="{request.backend}" takes no options for a PETSc solver, such as '
            f'{min(request.options)}. Use backend="petsc", or leave them out.'
        )
    if request.backend == "multigrid" and not (request.coarsening and positive):
        raise ProblemError(
            'backend="multigrid" needs a state in one scalar or vector Lagrange space, and an '
            'operator whose diagonal has one sign. Use backend="auto".'
        )
