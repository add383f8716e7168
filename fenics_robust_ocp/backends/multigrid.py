"""Krylov solves with algebraic multigrid, vectorised across samples.

All matrices share their interpolations, so their coarse matrices share a pattern too.

Very flat cells, strong convection and waves take too many cycles, and then go to another back end.
Beside multigrid, the preconditioners for bounds, a boundary control or an H1 cost use a low rank in
place of factors, and so take more iterations at a very small beta. On diffusion, hypre was slower
than GAMG, and took two to five times the memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from .. import kernels
from ..linalg.sparse import Family, Matrix
from ..runtime.parallel import Array, anywhere, total
from . import krylov
from .batched import BatchedBackend
from .coarsening import Coarsening
from .cycles import Cycles, Hierarchy
from .gathered import GatheredBackend
from .levels import Level, kernel_for
from .protocol import Factors

_EXACT, _TRIAL = 1e-11, 1e-5  # the relative error of a solve, and of a trial
_ROUNDING = 1e-13  # of a row's diagonal
_MOST_CYCLES, _MOST_IN_A_TRIAL = 1500, 200
_EASY = 10  # cycles in a trial


def same_width(comm: MPI.Intracomm) -> bool:
    """Whether some ranks' batches are equally wide, as they must be to share a mesh."""
    return len(set(comm.allgather(kernels.wide_lanes()))) == 1


@dataclass
class _Method:
    """The iteration, and the cycles that it took in its first trial, on typical matrices.

    A trial gives up after the ``most``.
    """

    iterate: Callable[[krylov.Batch, krylov.Lanes], None]
    most: int = _MOST_IN_A_TRIAL
    usual: int = 0


class MultigridBackend:
    """CG or BiCGStab on one matrix in each SIMD lane. Collective.

    Args:
        family: Square matrices, on one rank or split over several.
        typical: One of them.
        symmetric: Use CG, and store one triangle.
        coarsening: That of the unknowns. Without, there is only the smoother.
        thin: Whether the typical matrix's zeros are likely to be those of all.
        cycles: If not zero, take that many V-cycles and no Krylov method.
        lead: How many times as long the next best solver should take. It is a reason for patience.
    """

    name = "multigrid"
    most_kept: int | None = None

    def __init__(
        self,
        family: Family,
        typical: Matrix,
        symmetric: bool,
        coarsening: Coarsening | None,
        thin: bool = False,
        cycles: int = 0,
        lead: float = np.inf,
    ) -> None:
        self.family, self.symmetric, comm = family, symmetric, family.comm
        self.lanes, self.threaded = kernels.wide_lanes(), comm.size == 1
        self.tolerance: float | None = None if cycles else 100 * _TRIAL
        most = int(np.clip(1.5 * _EASY * lead, 2 * _EASY, _MOST_IN_A_TRIAL))
        self._method = _Method(krylov.conjugate_gradients if symmetric else krylov.bicgstab, most)
        self.description = f"{'CG' if symmetric else 'BiCGStab'} with batched multigrid"
        if cycles:
            self._method = _Method(partial(krylov.richardson, cycles=cycles))
            self.description = f"{cycles} cycles of batched multigrid"

        pattern = _even_pattern(typical, thin)
        if family.pattern.has_pattern_of(pattern):  # then their tables are made only once
            pattern = family.pattern
        self._intake = _Intake(family, pattern)
        thinned = partial(self._intake.thinned, typical)
        self._transfers = coarsening.transfers(pattern, thinned) if coarsening else []
        patterns = [pattern, *(transfer.pattern for transfer in self._transfers)]
        self.levels = [Level(own, symmetric, finest=own is pattern) for own in patterns]
        self._ends = np.cumsum([level.stored for level in self.levels])
        self.external_memory = -(-int(self._ends[-1]) // 2)
        self.bytes_per_sample = 8 * comm.allreduce(self.external_memory, MPI.MAX)
        self._large = anywhere(comm, 8 * self.lanes * pattern.local.nnz > 4 * kernels.MOST_SCRATCH)
        if self._transfers:
            kind = BatchedBackend if comm.size == 1 else GatheredBackend
            self._direct = kind(Family(patterns[-1]), symmetric, np.zeros(patterns[-1].rows, bool))
            self.bytes_per_sample += self._direct.bytes_per_sample

    def batch_size(self, samples: int) -> int:
        """See `Backend`."""
        return self.lanes

    def factorise(self, coefficients: Array, memory: Array | None = None) -> "MultigridFactors":
        """See `Backend`."""
        width = 1 if len(coefficients) == 1 else self.lanes
        firsts, each = range(0, len(coefficients), width), width * self.external_memory
        memory = kernels.aligned_empty(len(firsts) * each) if memory is None else memory
        with np.errstate(all="ignore"):
            batches = [
                self._hierarchy(coefficients[at : at + width], memory[k * each :][:each], width)
                for k, at in enumerate(firsts)
            ]
        return MultigridFactors(batches, len(coefficients), self._method)

    def _hierarchy(self, coefficients: Array, memory: Array, width: int) -> Hierarchy:
        levels, comm = self.levels, self.family.comm
        floats = memory.view(np.float32).reshape(-1, width)
        fill = self._fill_one_by_one if self._large and width > 1 else self._fill
        scales, fit, coarsest = fill(coefficients, floats)
        values = [level.values(room) for level, room in zip(levels, np.split(floats, self._ends))]
        hierarchy = Hierarchy(levels, self._transfers, comm, values, scales, total(comm, ~fit) == 0)
        if self._transfers:
            # An aggregate of one point has fewer motions than a body, and leaves empty rows.
            coarsest[levels[-1].diagonal] += coarsest[levels[-1].diagonal] == 0
            hierarchy.coarsest = self._direct.factorise(coarsest.T)
        return hierarchy

    def _fill(self, coefficients: Array, floats: Array) -> tuple[Array, Array, Array]:
        """Pack all levels. It gives each lane's scale, its fitness and its coarsest entries."""
        (finest, *coarser), rooms = self.levels, np.split(floats, self._ends)
        entries, scales, fit = self._intake(coefficients, finest.entries, floats.shape[1])
        fit &= (finest.pack(entries, rooms[0]) <= 10 * _ROUNDING) | (not self.symmetric)
        for level, transfer, room in zip(coarser, self._transfers, rooms[1:]):
            level.pack(entries := transfer.galerkin(entries, level.entries), room)
        return scales, fit, entries[: self._direct.family.terms if coarser else 0]

    def _fill_one_by_one(self, coefficients: Array, floats: Array) -> tuple[Array, ...]:
        """The same without all their entries in lanes, which would take more than the hierarchy."""
        one, found = kernels.aligned_empty(self.external_memory), []
        rows, width = self.levels[0].rows, floats.shape[1]
        diagonal = floats[: 2 * rows].reshape(-1).view(float).reshape(rows, width)
        for lane in range(width):
            if lane < len(coefficients):
                own = self._fill(coefficients[lane : lane + 1], one.view(np.float32)[:, None])
            diagonal[:, lane], floats[2 * rows :, lane] = one[:rows], one[rows:].view(np.float32)
            found.append(own)
        return tuple(np.concatenate(own, axis=-1) for own in zip(*found, strict=True))


def _even_pattern(typical: Matrix, thin: bool) -> Matrix:
    """A symmetric pattern with a full diagonal. On regular tetrahedra, a thin one is half."""
    sizes = abs(typical.diagonal())[typical.row_of_entry()]
    half = typical.with_values(
        1.0 * ((abs(typical.local.data) > _ROUNDING / 10 * sizes) | (not thin))
    )
    pattern = half + half.T + Matrix.from_diagonal(np.ones(typical.rows), typical.comm)
    pattern.local.sort_indices()
    return pattern.with_values(1.0)


class _Intake:
    """Takes a family's members into lanes, on another pattern."""

    def __init__(self, family: Family, pattern: Matrix) -> None:
        self._family, own = family, family.pattern
        self._diagonal = own.find_diagonal()
        self._sources, self._size = None, pattern.local.nnz
        left_out = np.full(own.local.nnz, pattern is not own)
        if pattern is not own:
            self._sources = own.find(pattern.row_of_entry(), pattern.local.indices, -1)
            left_out[self._sources[self._sources >= 0]] = False
        self._left_out = np.flatnonzero(left_out).astype(np.intc)
        self._beside = self._diagonal[own.row_of_entry()[self._left_out]]

    def thinned(self, matrix: Matrix) -> Matrix:
        """A member with zeros for the entries that are left out."""
        values = matrix.local.data.copy()
        values[self._left_out] = 0
        return matrix.with_values(values)

    def __call__(self, coefficients: Array, room: int, lanes: int) -> tuple[Array, Array, Array]:
        """The entries times a scale that suits floats, that scale, and which lanes lose nothing."""
        rows = self._family.entries_of(coefficients)
        ends, fitting = np.empty((2, lanes)), np.empty(lanes, bool)
        for lane, row in enumerate(rows):
            sizes = abs(row[self._diagonal])
            ends[:, lane:] = [[sizes.max(initial=0)], [1 / sizes.min(initial=np.inf)]]
            fitting[lane:] = (abs(row[self._left_out]) <= _ROUNDING * abs(row[self._beside])).all()
        self._family.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        scales, size = _power_of_two(np.sqrt(ends[1]) / np.sqrt(ends[0])), room * lanes
        entries = kernels.work_vectors(-(-size // kernels.lanes()))[:size].reshape(room, lanes)
        _spread(rows, scales, self._sources, entries[: self._size])
        return entries, scales, fitting


def _power_of_two(sizes: Array) -> Array:
    """One near each size, which scales without rounding; 1 for those that are not finite."""
    return np.ldexp(1.0, np.frexp(sizes)[1].clip(-1000, 1000))


def _spread(rows: Array, scales: Array, sources: Array | None, out: Array) -> None:
    rows = np.ascontiguousarray(rows, float)
    name = kernel_for("spread", len(scales))
    kernels.call(name, rows, rows.shape[1], len(rows), scales, len(out), sources, out)


class MultigridFactors(Factors):
    """The hierarchies of some batches.

    Attributes:
        cycles: How many each row of the latest solve took.
    """

    def __init__(self, batches: list[Hierarchy], count: int, method: _Method) -> None:
        self.batches, self._count, self._method = batches, count, method
        self.cycles, self.definite = np.zeros(0, int), False

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """See `Factors`."""
        # The more cycles it takes, the larger the error may be beside its estimate.
        accuracy *= min(1, _EASY / max(self._method.usual, 1)) ** 2
        return self._solve(rhs, transpose, max(accuracy, _EXACT), lambda working: _MOST_CYCLES)

    def trial(self, rhs: Array) -> Array:
        """A rough solve, which gives up on matrices that PETSc would solve sooner.

        One cycle of a whole batch costs about as much as one of PETSc's on a single matrix.
        """
        usual, most = (
            self._method.usual,
            _MOST_IN_A_TRIAL if self._method.usual else self._method.most,
        )
        x = self._solve(rhs, False, _TRIAL, lambda n: min((2 + n) * (usual or most), most))
        self._method.usual = self._method.usual or max(5, self.cycles.max(initial=0))
        # CG meets negative curvature before it can solve for a noisy right-hand side.
        by_cg = self._method.iterate is krylov.conjugate_gradients
        self.definite = by_cg and not anywhere(self.batches[0].comm, np.isnan(x))
        return x

    def _solve(
        self, rhs: Array, transpose: bool, tolerance: float, patience: Callable[[int], int]
    ) -> Array:
        shared, lanes = self._count == 1, kernels.wide_lanes()
        count = len(rhs) if shared and rhs.ndim == 2 else self._count
        x, cycles = np.empty((count, rhs.shape[-1])), np.zeros(count, int)
        for at in range(0, count, lanes):
            hierarchy, out = self.batches[0 if shared else at // lanes], x[at : at + lanes]
            rows = rhs[None] if rhs.ndim == 1 else rhs[at : at + lanes]
            peaks = np.resize(abs(rows).max(axis=1, initial=0), lanes)
            hierarchy.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
            batch, scales = Cycles(hierarchy, transpose), 1 / _power_of_two(peaks)
            state = krylov.Lanes(hierarchy.fit & (np.arange(lanes) < len(out)), tolerance, patience)
            with np.errstate(all="ignore"):
                _spread(rows, scales, None, batch.r)
                batch.x[:], batch.b[: batch.rows] = 0, batch.r
                self._method.iterate(batch, state)
                factors = np.where(state.converged, hierarchy.scales / scales, np.nan)
                np.multiply(batch.x.T[: len(out)], factors[: len(out), None], out=out)
            cycles[at : at + lanes] = state.cycles[: len(out)]
        self.cycles = cycles  # at once, since threads may share these factors
        return x

    def release(self) -> None:
        """Nothing to do: the memory is NumPy's."""
