"""A back end that finds a solver for each matrix."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from ..linalg.sparse import Matrix
from ..runtime.parallel import Array, anywhere, together
from .protocol import Backend, Factors
from .soundness import Probe

_MOST_PATCHES = 200  # that are kept; each may hold MPI communicators
_ONE_THREAD = threading.RLock()  # at a time in PETSc


class GuardedBackend:
    """Checks every factorisation, and hands each matrix that fails to the next back end.

    In all else it is the first back end that solves with some typical matrices. Collective.

    Args:
        rungs: Back ends, from the fastest to the safest.
        typical: A matrix in the family's units.
        coefficients: Those of the typical matrices.
        world: All the copies of the mesh, which must start on the same back end.
        symmetric: Whether all the matrices are known to be, so that definite ones need no check.

    Attributes:
        first: That back end, which checks nothing.
    """

    def __init__(
        self,
        rungs: Iterator[Backend],
        typical: Matrix,
        coefficients: Array,
        world: MPI.Intracomm,
        symmetric: bool = False,
    ) -> None:
        self._symmetric = symmetric
        self._waiting, self._rungs, self._patches = rungs, [next(rungs)], 0
        self._probe = Probe(self._rungs[0].family, typical)
        self.first = self._rungs[0]
        for rung in self._from(0) if not anywhere(world, ~np.isfinite(coefficients)) else ():
            with together(world):
                factors = rung.factorise(coefficients)
                failures = self._failures(rung, factors, coefficients)
                factors.release()
            if not anywhere(world, len(failures)):
                self.first = rung
                break

    def __getattr__(self, name: str) -> Any:
        return getattr(self.first, name)

    def _failures(self, rung: Backend, factors: Factors, coefficients: Array) -> Array:
        if self._symmetric and factors.definite:
            return np.zeros(0, int)
        return self._probe.failures(rung, factors, coefficients)

    def _from(self, position: int) -> Iterator[Backend]:
        yield from self._rungs[position:]
        for rung in self._waiting:
            self._rungs.append(rung)
            yield rung

    def factorise(self, coefficients: Array, memory: Array | None = None) -> "GuardedFactors":
        """See `Backend`."""
        first = self.first
        factors = GuardedFactors(self, own := first.factorise(coefficients, memory))
        failures, factors.single = self._failures(first, own, coefficients), len(coefficients) == 1
        with _ONE_THREAD if len(failures) else contextlib.nullcontext():
            for position in failures:
                if patch := self._alone(coefficients[position : position + 1]):
                    factors.patches[position] = patch
            self._patches += len(factors.patches)
        factors.unsound = failures[[own not in factors.patches for own in failures]]
        factors.scarce = bool(factors.patches) and self._patches > _MOST_PATCHES
        return factors

    def _alone(self, row: Array) -> Factors | None:
        if anywhere(self.first.family.comm, ~np.isfinite(row)):
            return None
        # Where a batch is one matrix, a sound sample may have failed with its neighbour.
        for rung in self._from(self._rungs.index(self.first) + (self.first.lanes > 1)):
            factors = rung.factorise(row)
            if not len(self._probe.failures(rung, factors, row)):
                return factors
            factors.release()
        return None


class GuardedFactors:
    """The first back end's factors, and those that replace some of them.

    Attributes:
        patches: The replacements, by their positions.
        unsound: The positions of the matrices that no back end solves with.
        scarce: Whether so many replacements are alive that these should not be kept.
        single: Whether they are of one matrix, which serves every row.
    """

    definite = single = False

    def __init__(self, backend: GuardedBackend, factors: Factors) -> None:
        self._backend, self._factors = backend, factors
        self.patches: dict[int, Factors] = {}
        self.unsound, self.scarce = np.zeros(0, int), False

    @property
    def plain(self) -> Factors:
        """The first back end's own factors if all are sound, and otherwise these."""
        return self if self.patches or len(self.unsound) else self._factors

    def has_negative_pivot(self) -> bool:
        """See `Factors`."""
        return self._factors.has_negative_pivot()

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """See `Factors`."""
        if self.single and self.patches:
            with _ONE_THREAD:
                return self.patches[0].solve(rhs, transpose)
        x = self._factors.solve(rhs, transpose, accuracy)
        for position, patch in self.patches.items():
            with _ONE_THREAD:
                x[position] = patch.solve(rhs if rhs.ndim == 1 else rhs[position], transpose)
        x[self.unsound] = np.nan
        return x

    def release(self) -> None:
        """See `Factors`."""
        self._factors.release()
        while self.patches:
            with _ONE_THREAD:
                self.patches.popitem()[1].release()
                self._backend._patches -= 1
