"""Assemble forms on unknowns, for one sample or many: in lanes, or else by DOLFINx."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from scipy import sparse

from ..errors import ProblemError
from ..linalg.sparse import Family, Matrix
from ..runtime.parallel import Array, anywhere, largest
from ..runtime.progress import report, warn
from ..spaces.dofs import global_dofs
from ..spaces.views import storage_of
from ..statement import forms
from . import folding
from .lanes import Lanes, integrators_of
from .one_by_one import MatrixPiece, ScalarPiece, VectorPiece
from .pieces import pieces_of
from .snapshot import Inputs, borrowed
from .unknowns import Unknowns

_CHECKED = 1e-11  # how closely lanes must agree with DOLFINx


class Assembler:
    """A sum of functionals, vectors or matrices. Construction and every call are collective.

    Args:
        terms: A form, or some whose integrals must not share a kernel. They may be empty.
        axes: The unknowns of each argument. Their blocks are the arguments' parts.
        inputs: Those that it will be called with, for their entity maps.
        comm: The ranks that share the mesh, if there are no axes.
        constant: A matrix that is added, after `scale`. Its values are read in each call.

    Attributes:
        pieces: The compiled pieces.
        storages: What they read.
        size: The entries of one sample on this rank; for a functional, its part of the integral.
        pattern: For a matrix, that of the entries.
        scale: A factor of the forms.
    """

    def __init__(
        self,
        terms: ufl.Form | Sequence[ufl.Form],
        axes: Sequence[Unknowns],
        inputs: Inputs,
        comm: MPI.Intracomm | None = None,
        constant: sparse.coo_array | None = None,
    ) -> None:
        self.axes, self._comm, self.scale = axes, comm or axes[0].comm, 1.0
        terms = [terms] if isinstance(terms, ufl.Form) else terms
        self.pieces = [piece for form in terms for piece in pieces_of(form, inputs.entity_maps)]
        read = (thing for piece in self.pieces for thing in forms.inputs_of(piece.form))
        self.storages = list(dict.fromkeys(map(storage_of, read)))
        self._lanes: Lanes | None = None
        kind: Any = (ScalarPiece, VectorPiece, MatrixPiece)[len(axes)]
        self._singles = [kind(piece, self._comm) for piece in self.pieces]
        self._axes = [axis.untied for axis in axes]
        self._size = self._axes[0].size if axes else 1
        numbers = [self._numbers(*pair) for pair in zip(self.pieces, self._singles, strict=True)]
        self._constant, self._fold, tied = None, None, any(axis.tied for axis in axes)
        self._pattern: Matrix | None = None
        if len(axes) == 2:
            more = [] if constant is None else [list(constant.coords)]
            self.pattern = self._pattern = _pattern(numbers + more * (not tied), *self._axes)
            self._size = self.pattern.local.nnz
            self._places = [self.pattern.find(row, column, self._size) for row, column in numbers]
            if tied:
                self.pattern, self._fold = folding.of_matrix(self.pattern, axes[0], axes[1], more)
            if constant is not None:
                self._constant = self.pattern.find(constant.row, constant.col, -1), constant
        else:
            rows = (own[0] if own else np.zeros(1, int) for own in numbers)
            self._places = [np.where(own < 0, self._size, own) for own in rows]
            self._fold = folding.of_vector(axes[0]) if tied else None
        self.size = self._size if self._fold is None else self._fold.rows

    def _numbers(self, piece: Any, single: Any) -> list[Array]:
        """The local row and the global column of each of a piece's values; negative if none."""
        numbers = [axis.numbers[block] for axis, block in zip(self._axes, piece.blocks)]
        if numbers:
            numbers[0] = numbers[0][global_dofs(piece.spaces[0])] - self._axes[0].first
        return [own[dofs] for own, dofs in zip(numbers, single.dofs, strict=True)]

    def __call__(self, inputs: Inputs) -> Array:
        """A row of entries for each sample."""
        values = list(map(inputs.read, self.storages))
        entries = (self._lanes or self._one_by_one)(values, inputs.count)
        if self._fold is not None:
            entries = self._fold(entries)
        if self.scale != 1:
            entries *= self.scale
        if self._constant is not None:
            entries[:, self._constant[0]] += self._constant[1].data
        return entries

    def _one_by_one(self, values: Sequence[Array], count: int) -> Array:
        entries = np.zeros((count, self._size))
        with borrowed(self.storages) as arrays:
            for position, row in enumerate(entries):
                for array, own in zip(arrays, values, strict=True):
                    array[:] = own if own.ndim == 1 else own[position]
                for single, places in zip(self._singles, self._places, strict=True):
                    row += np.bincount(places, single(), self._size + 1)[:-1]
        return entries

    def family(self) -> Family:
        """The matrices whose coefficients are their entries."""
        return Family(self.pattern)

    def matrix(self, inputs: Inputs) -> Matrix:
        """The matrix of one sample."""
        return self.pattern.with_values(self(inputs)[0])

    def use_lanes(self, name: str, trial: Inputs) -> "Assembler":
        """Assemble in lanes from now on, if that agrees with DOLFINx on some trial inputs."""
        if not self.pieces:
            return self
        integrators, reason, comm = [], None, self._comm
        try:
            integrators = [address for piece in self.pieces for address in integrators_of(piece)]
        except (NotImplementedError, ProblemError) as error:
            reason = str(error)
        if reason := next(filter(None, comm.allgather(reason)), None):
            report(comm, "DOLFINx assembles the %s sample by sample, since %s.", name, reason)
            return self
        lanes = Lanes(self.pieces, integrators, self.storages, self._axes, self._pattern, comm)
        values = list(map(trial.read, self.storages))
        found, expected = (way(values, trial.count) for way in (lanes, self._one_by_one))
        unknown = ~np.isfinite(expected)
        expected[unknown] = found[unknown] = 0
        allowed = _CHECKED * largest(comm, expected)
        found -= expected
        if anywhere(comm, ~(np.abs(found, out=found) <= allowed)):
            message = (
                "DOLFINx assembles the %s sample by sample, which is slower, since the faster way "
                "gave other values. A conditional that ties at a quadrature point can cause that."
            )
            warn(message, name, comm=comm)
        else:
            self._lanes, self._singles, self._places = lanes, [], []
        return self

    @property
    def in_lanes(self) -> bool:
        """Whether it assembles in lanes."""
        return self._lanes is not None


def _pattern(numbers: Sequence[Sequence[Array]], rows: Unknowns, columns: Unknowns) -> Matrix:
    local = sparse.csr_array((rows.size, columns.total), dtype=bool)
    for row, column in numbers:
        kept = (row >= 0) & (column >= 0)
        entries = (np.ones(np.count_nonzero(kept), bool), (row[kept], column[kept]))
        local = local + sparse.csr_array(entries, shape=local.shape)
    return Matrix(local.sorted_indices(), columns.size, rows.comm).with_values(1.0)


def assemble_matrix(form: ufl.Form, rows: Unknowns, columns: Unknowns, inputs: Inputs) -> Matrix:
    """A bilinear form, which may be empty, assembled once."""
    return Assembler(form, (rows, columns), inputs).matrix(inputs)
