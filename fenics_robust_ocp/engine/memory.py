"""Whether a problem fits the machine, and whether another split of the ranks would be faster."""

from functools import cache

from mpi4py import MPI

from ..backends.costs import Fill
from ..discretization.system import System
from ..runtime.progress import warn
from ..runtime.resources import Room, free_memory, show_bytes
from ..statement.problem import Problem
from ..sweeps.solvers import Solvers

_PER_CELL_ENTRY = 60  # bytes, at the least, for each entry of each cell's matrix


def require_room(problem: Problem, memory: int) -> None:
    """Refuse a problem whose matrices alone cannot fit, and warn if they far exceed a limit."""
    topology, ranks = problem._mesh.topology, problem._ranks
    dofs = max(state.function_space.element.space_dimension for state in problem._states)
    size = _PER_CELL_ENTRY * dofs**2 * topology.index_map(topology.dim).size_local
    size = ranks.world.allreduce(size, MPI.MAX)
    Room(free_memory(ranks.world), ranks.space.size).require(size, "This problem")
    if size > max(2 * memory, 2**26):
        message = "This problem needs about %s of memory per rank, and will exceed max_memory. %s"
        advice = Room(memory, ranks.space.size).split_for(size)
        warn(message, show_bytes(size), advice, comm=ranks.world)


def advise_on_split(system: System, solvers: Solvers) -> None:
    """Warn once if the ranks had better share the samples, or the mesh. Collective."""
    ranks, request, advice = system.ranks, solvers.request, None
    fill = Fill.of(system.equation.typical, request.dimension)
    whole_fits = 32 * 8 * fill.entries < request.memory and solvers.backend.name == "batched"
    if ranks.space.size > 1 and whole_fits and system.count >= 32 * ranks.world.size:
        advice = "Build the mesh on MPI.COMM_SELF, so that the ranks share out the samples."
    elif 2 * system.count <= ranks.samples.size and fill.matrix_entries > 10**6:
        advice = "Most ranks have no sample. Split the mesh as well, with split_ranks."
    if advice and ranks.world.rank == 0:
        _warn_once(advice)


@cache
def _warn_once(advice: str) -> None:
    warn("Another split would be much faster. %s", advice)
