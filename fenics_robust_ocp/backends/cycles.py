"""The V-cycle of a batch: a Gauss-Seidel sweep each way in floats, and factors at the bottom."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .. import kernels
from ..runtime.parallel import Array, total
from .levels import Level, Transfer, fill_ghosts, kernel_for
from .protocol import Factors

_DOUBLES = 6  # vectors, of which CG touches three


@dataclass
class Hierarchy:
    """A batch's matrices times ``scales``, on all levels. Lanes that do not ``fit`` are wrong."""

    levels: list[Level]
    transfers: list[Transfer]
    comm: MPI.Intracomm
    values: list[list[kernels.Pointers]]
    scales: Array
    fit: Array
    coarsest: Factors | None = None


class Cycles:
    """A hierarchy as a `krylov.Batch`, in this thread's scratch space."""

    def __init__(self, hierarchy: Hierarchy, transpose: bool) -> None:
        self._levels, self._transfers = hierarchy.levels, hierarchy.transfers
        self._values = [both[transpose] for both in hierarchy.values]
        self._comm, self._coarsest, self._transpose = hierarchy.comm, hierarchy.coarsest, transpose
        self._matrices = len(hierarchy.scales)
        self.rows, lanes = self._levels[0].rows, kernels.wide_lanes()
        reached = [0, *(transfer.columns for transfer in self._transfers)]
        lengths = [max(level.columns, more) for level, more in zip(self._levels, reached)]
        ends = np.cumsum([2 * self.rows] * _DOUBLES + [lengths[0], *np.repeat(lengths, 3)])
        work = kernels.work_vectors(-(-ends[-1] * lanes // (2 * kernels.lanes())), "cycles")
        parts = np.split(work.view(np.float32)[: ends[-1] * lanes].reshape(-1, lanes), ends[:-1])
        self.x, self.r, *self.spare = (
            part.reshape(-1).view(float).reshape(-1, lanes) for part in parts[:_DOUBLES]
        )
        self.direction, *rest = parts[_DOUBLES:]
        self._vectors, self.b = list(zip(rest[::3], rest[1::3], rest[2::3], strict=True)), rest[0]

    def cycle(self, depth: int = 0) -> Array:
        """See `krylov.Batch`."""
        level, (b, x, r) = self._levels[depth], self._vectors[depth]
        if self._coarsest is not None and depth == len(self._transfers):
            x[: level.rows] = self._coarsest.solve(b[: level.rows].T, self._transpose).T
            return x
        self._call("smooth_down", depth, b, x, r)
        if self._transfers:
            self._couple(depth, x, r)
            self._transfers[depth].restrict(r, self._vectors[depth + 1][0])
            self._transfers[depth].correct(self.cycle(depth + 1), x)
        self._couple(depth, x, b)
        self._call("smooth_up", depth, b, x)
        return x

    def _call(self, name: str, depth: int, *vectors: Array) -> None:
        name = kernel_for(name, self._matrices)
        kernels.call(name, self._levels[depth].tables, self._values[depth], *vectors)

    def _couple(self, depth: int, x: Array, residual: Array) -> None:
        if (level := self._levels[depth]).exchange is not None:
            fill_ghosts(level.exchange, x, level.rows)
            self._call("couple", depth, x, residual)

    def multiply(self, direction: Array, out: Array) -> Array:
        """See `krylov.Batch`."""
        fill_ghosts(self._levels[0].exchange, direction, self.rows)
        self._call("multiply_exactly", 0, direction, out)
        return out

    def inner(self, left: Array, right: Array) -> Array:
        """See `krylov.Batch`."""
        sums = np.empty((2, left.shape[1]))
        either = (right, None) if right.dtype == np.float32 else (None, right)
        kernels.call("inner", self.rows, left, *either, sums)
        return total(self._comm, sums)
