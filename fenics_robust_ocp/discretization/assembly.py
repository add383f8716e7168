"""Assemble one form, again and again, and keep the entries that belong to unknowns."""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from scipy import sparse

from ..linalg.sparse import Matrix
from ..runtime.compiling import compile_form
from ..runtime.parallel import Array
from .unknowns import Unknowns


class VectorAssembler:
    """A linear form, which may be empty, on some unknowns."""

    def __init__(self, form: ufl.Form, rows: Unknowns) -> None:
        self._rows = rows
        self._form = None if form.empty() else compile_form(form)
        dofmap = rows.space.dofmap
        self._vector = la.vector(dofmap.index_map, dofmap.index_map_bs)

    def __call__(self) -> Array:
        """The vector, for the present values of the form's inputs."""
        if self._form is not None:
            self._vector.array[:] = 0
            fem.assemble_vector(self._vector.array, self._form)
            self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[self._rows.dofs]


class MatrixAssembler:
    """A bilinear form on some unknowns.

    Attributes:
        pattern: The matrix at construction. Later calls return values in its order.
    """

    def __init__(self, form: ufl.Form, rows: Unknowns, columns: Unknowns) -> None:
        spaces = (rows.space, columns.space)
        block, other_block = (space.dofmap.index_map_bs for space in spaces)
        # DOLFINx 0.11 turns the dofs of a mixed trial function wrongly if a cell's matrix is wide.
        test, trial = (space.element for space in spaces)
        wide = trial.space_dimension > test.space_dimension
        self._turned = wide and trial.needs_dof_transformations
        self._form = compile_form(ufl.adjoint(form) if self._turned else form)
        # DOLFINx's own matrix is the faster one, but takes only equal block sizes.
        self._native = block == other_block and rows.comm.size == 1 and not self._turned
        if self._native:
            self._matrix = fem.create_matrix(self._form)
            values = self._assemble()
            position = np.arange(1, len(values) + 1).reshape(-1, block, block)
            layout = sparse.bsr_array(
                (position, self._matrix.indices, self._matrix.indptr),
                shape=(len(rows.numbers), len(columns.numbers)),
            ).tocsr()
        else:
            self._matrix = fem_petsc.create_matrix(self._form)
            values = self._assemble()
            indptr, indices, _ = self._rows()
            if rows.comm.size > 1:
                self._matrix = _moved(self._matrix, spaces[:: -1 if self._turned else 1], rows.comm)
            data = (np.arange(1, len(values) + 1), indices, indptr)
            layout = sparse.csr_array(data, shape=(len(indptr) - 1, len(columns.numbers)))
        layout = layout[rows.dofs][:, np.flatnonzero(columns.numbers >= 0)]
        layout.sort_indices()
        self._kept = layout.data - 1
        data = (values[self._kept], layout.indices, layout.indptr)
        self.pattern = Matrix(sparse.csr_array(data, shape=layout.shape), columns.size, rows.comm)

    def _assemble(self) -> Array:
        if self._native:
            self._matrix.data[:] = 0
            return fem.assemble_matrix(self._matrix, self._form).data
        self._matrix.zeroEntries()
        fem_petsc.assemble_matrix(self._matrix, self._form).assemble()
        return self._rows()[2]

    def _rows(self) -> tuple[Array, Array, Array]:
        if not self._turned:
            return self._matrix.getValuesCSR()
        transposed = self._matrix.transpose(PETSc.Mat())
        arrays = transposed.getValuesCSR()
        transposed.destroy()
        return arrays

    def __call__(self) -> Array:
        """The entries, for the present values of the form's inputs."""
        return self._assemble()[self._kept]


def _moved(
    matrix: PETSc.Mat, spaces: Sequence[fem.FunctionSpace], comm: MPI.Intracomm
) -> PETSc.Mat:
    """Replace a matrix on the mesh's communicator by a copy on a lasting one of the same ranks.

    PETSc frees a dropped parallel object only at the next clean-up of its communicator. That of
    a dropped mesh has none, so each mesh would leak its matrices and a communicator.
    """
    blocks, maps = [space.dofmap.index_map_bs for space in spaces], []
    for space, block in zip(spaces, blocks, strict=True):
        index_map = space.dofmap.index_map
        local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        numbers = index_map.local_to_global(local).astype(PETSc.IntType)
        maps.append(PETSc.LGMap().create(numbers, block, comm))
    copy = PETSc.Mat().createAIJ(matrix.getSizes(), blocks, csr=matrix.getValuesCSR(), comm=comm)
    copy.setLGMap(*maps)
    for thing in (matrix, *maps):
        thing.destroy()
    return copy


def assemble_matrix(form: ufl.Form, rows: Unknowns, columns: Unknowns) -> Matrix:
    """A bilinear form, which may be empty, assembled once."""
    if form.empty():
        return Matrix(sparse.csr_array((rows.size, columns.total)), columns.size, rows.comm)
    return MatrixAssembler(form, rows, columns).pattern
