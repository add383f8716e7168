"""Assemble pieces for many samples at once, one in each SIMD lane. See `kernels/assemble.h`."""

import ctypes
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import linalg, sparse

from .. import kernels
from ..kernels.build import form_library
from ..linalg.exchange import Exchange
from ..linalg.sparse import Matrix, csr_pointers, starts
from ..runtime.parallel import Array
from ..spaces.cell_values import orientations, simple_elements
from ..spaces.dofs import global_dofs
from ..spaces.element_codec import scalar_part
from ..spaces.views import storage_of
from .pieces import Integral, Piece
from .snapshot import array_of
from .unknowns import Unknowns

_DROPPED = -1


def integrators_of(piece: Piece) -> list[int]:
    """The address of the compiled loop for each of a piece's integrals."""
    spaces = [*piece.spaces, *(function.function_space for function in piece.coefficients)]
    turning = any(space.element.needs_dof_transformations for space in spaces)
    library = form_library(piece.form, piece.options, turning)
    return list((ctypes.c_void_p * len(piece.integrals)).in_dll(library, "integrators"))


class Lanes:
    """The tables of some pieces. Construction and calls are collective; threads may share it.

    Args:
        pieces: The pieces.
        integrators: Those of all their integrals.
        storages: What they read.
        axes: The unknowns of each argument.
        pattern: That of a matrix.
        comm: The ranks that share the mesh.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        integrators: Sequence[int],
        storages: Sequence[Any],
        axes: Sequence[Unknowns],
        pattern: Matrix | None,
        comm: MPI.Intracomm,
    ) -> None:
        self._axes, self._pattern = axes, pattern
        self._size = pattern.local.nnz if pattern else axes[0].size if axes else 1
        self._lengths = np.array([array_of(storage).size for storage in storages], np.int64)
        self._first = dict(zip(storages, np.cumsum([1, *self._lengths])))
        integrals = [(piece, integral) for piece in pieces for integral in piece.integrals]
        places = [self._places(*pair) for pair in integrals]

        # Entries in the rows of other ranks follow this rank's own, and then one for the rest.
        foreign = np.unique(np.concatenate([labels for _, _, labels in places]))
        self._results, self._exchange = self._size + len(foreign), None
        if axes and comm.size > 1:
            width, firsts = axes[1].total if pattern else 1, starts(comm, axes[0].size)
            owners = np.searchsorted(firsts, foreign // width, side="right") - 1
            self._exchange = Exchange(
                comm, owners, foreign, lambda labels: self._find(*np.divmod(labels, width))
            )
        self._tables = []
        for (piece, integral), (scatter, elsewhere, labels) in zip(integrals, places, strict=True):
            scatter[elsewhere] = self._size + np.searchsorted(foreign, labels)
            useful = (scatter != _DROPPED).any(axis=1)
            scatter[scatter == _DROPPED] = self._results
            integral = integral._replace(cells=integral.cells[useful], local=integral.local[useful])
            self._tables.append(self._table(piece, integral, scatter[useful]))
        self._code = [
            (ctypes.c_void_p * len(integrals))(*addresses)
            for addresses in (
                integrators,
                (ctypes.addressof(t._as_parameter_) for t in self._tables),
            )
        ]

    def __call__(self, values: Sequence[Array], count: int) -> Array:
        """The entries for each of some samples, from a vector or rows for each storage."""
        given = [kernels.as_rows(own, count, size) for own, size in zip(values, self._lengths)]
        size, beyond = self._size, self._results - self._size
        straight = count == 1 or 8 * kernels.lanes() * size > kernels.MOST_SCRATCH
        room, others = np.empty(count * (self._results + 1)), np.empty((count, beyond))
        kernels.call(
            "assemble",
            len(self._tables),
            *self._code,
            len(given),
            kernels.Pointers(*(rows for rows, _ in given)),
            self._lengths,
            np.array([stride for _, stride in given], np.int64),
            count,
            size,
            beyond,
            straight,
            room,
            others,
            kernels.work_vectors(2 + int(self._lengths.sum()) + self._results * (not straight)),
        )
        results = room[: count * size].reshape(count, size)
        return results if self._exchange is None else self._exchange.deposit(results, others)

    def _find(self, rows: Array, columns: Array) -> Array:
        rows = rows - self._axes[0].first
        if self._pattern is not None:
            return self._pattern.find(rows, columns, _DROPPED)
        return np.where((rows >= 0) & (rows < self._size), rows, _DROPPED).astype(np.intc)

    def _places(self, piece: Piece, integral: Integral) -> tuple[Array, Array, Array]:
        """Where each entry of the tensors goes, which belong to other ranks, and their labels."""
        count = len(integral.cells)
        if not self._axes:
            return np.zeros((count, 1), np.intc), np.zeros((count, 1), bool), np.zeros(0, int)
        numbers = [
            np.append(axis.numbers[block][global_dofs(space)], np.intc(-1))[
                piece.dofs(integral, space)
            ]
            for axis, block, space in zip(self._axes, piece.blocks, piece.spaces, strict=True)
        ]
        rows, columns, width = numbers[0], np.zeros((count, 1), np.intc), 1
        if self._pattern is not None:
            columns, width = numbers[1], self._axes[1].total
        rows, columns = np.repeat(rows, columns.shape[1], 1), np.tile(columns, (1, rows.shape[1]))
        first = self._axes[0].first
        elsewhere = (rows >= 0) & (columns >= 0)
        elsewhere &= (rows < first) | (rows >= first + self._axes[0].size)
        labels = rows[elsewhere].astype(np.int64) * width + columns[elsewhere]
        return self._find(rows, columns), elsewhere, labels

    def _table(self, piece: Piece, integral: Integral, scatter: Array) -> kernels.Pointers:
        (count, sides), mesh = integral.cells.shape, piece.mesh
        constants = [np.zeros(0, int)]
        for storage in map(storage_of, piece.form.constants()):
            constants.append(self._first[storage] + np.arange(array_of(storage).size))
        turns, gather = _Turns(piece, integral), [np.zeros((count, 0), int)]
        for position, function in enumerate(piece.coefficients):
            space = function.function_space
            places = np.zeros((count, sides * space.ufl_element().dim), np.intc)
            if position in integral.active:
                dofs = piece.dofs(integral, space)
                places = np.where(dofs < 0, 0, self._first[storage_of(function)] + dofs)
                turns.add(space, sum(part.shape[1] for part in gather), 1, 1, 0, transpose=True)
            gather.append(places)
        of_coefficients = len(turns.how)
        height, width = [*(sides * space.ufl_element().dim for space in piece.spaces), 1, 1][:2]
        for space, layout in zip(piece.spaces, [(width, width, 1), (1, height, width)]):
            turns.add(space, 0, *layout, transpose=False)

        local, flips = np.zeros((count, 2), np.intc), np.zeros((count, 2), np.uint8)
        local[:, :sides] = integral.local
        on_facets = integral.kind.name.endswith("facet") and not piece.options
        if on_facets and piece.compiled._cpp_object.needs_facet_permutations and count:
            every = mesh.topology.get_facet_permutations()
            flips[:, :sides] = every.reshape(len(mesh.geometry.dofmaps[0]), -1)[
                integral.cells, integral.local
            ]
        indices = (np.concatenate(constants), np.hstack(gather), scatter, np.array(turns.how))
        return kernels.Pointers(
            np.array([count, of_coefficients, len(turns.how) - of_coefficients], np.int64),
            mesh.geometry.x.copy(),
            mesh.geometry.dofmaps[0][integral.cells].astype(np.intc),
            local,
            flips,
            *(table.astype(np.intc, copy=False) for table in (*indices, np.array(turns.rows).T)),
            *csr_pointers(sparse.vstack(turns.matrices, format="csr")),
        )


class _Turns:
    """The dof transformations of one integral, as ``turns``, ``turn_rows`` and ``matrices``."""

    def __init__(self, piece: Piece, integral: Integral) -> None:
        self._piece, self._integral = piece, integral
        self.how: list[tuple[int, ...]] = []
        self.rows: list[Array] = []
        self.matrices = [sparse.csr_array((0, 2**15))]

    def add(
        self, space: fem.FunctionSpace, first: int, stride: int, *lines: int, transpose: bool
    ) -> None:
        """Turn a space's dofs on each side. They lie ``stride`` apart, in each of some lines."""
        if not space.element.needs_dof_transformations:
            return
        size, cells = space.ufl_element().dim, self._piece.cells(self._integral, space)
        ways, way = np.unique(np.append(orientations(space), 0)[cells], return_inverse=True)
        stored = sum(matrix.shape[0] for matrix in self.matrices)
        for side in range(cells.shape[1]):
            self.how.append((first + side * size * stride, size, stride, *lines))
            self.rows.append(stored + size * way.reshape(cells.shape)[:, side])
        for orientation in ways:
            matrix = _transformation(space, int(orientation))
            self.matrices.append(sparse.csr_array(matrix.T if transpose else matrix))
            self.matrices[-1].resize(size, self.matrices[0].shape[1])


def _transformation(space: fem.FunctionSpace, orientation: int) -> Array:
    """Basix's T, which takes the reference cell's basis functions to a cell's."""
    blocks = []
    for element, _ in simple_elements(space.ufl_element()):
        matrix = np.eye(element.dim // element.block_size)
        if not (element.is_real or element.is_quadrature):
            basis = scalar_part(element).basix_element
            if not basis.dof_transformations_are_permutations:  # those are in the dofmap
                basis.T_apply(matrix.reshape(-1), len(matrix), orientation)
        blocks.append(np.kron(matrix, np.eye(element.block_size)))
    return linalg.block_diag(*blocks)
