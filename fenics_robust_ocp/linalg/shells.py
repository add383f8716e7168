"""PETSc shell matrices and preconditioners around functions of NumPy arrays.

They work in PETSc's own output vector: a temporary of a KKT vector's size would cost more in page
faults and memory traffic than the arithmetic does.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..runtime.parallel import Array, Ranks, abort_if_alone
from ..runtime.progress import event
from .lanczos import Operator

Writer = Callable[[Array, Array], None]


@dataclass(frozen=True)
class Layout:
    """How a PETSc vector on all the ranks holds an array.

    Attributes:
        ranks: The grid of ranks.
        size: The entries of one vector on this rank.
        samples: How many vectors this rank holds, one per sample. None means a single vector
            that all copies of the mesh need, and that the first copy owns.
    """

    ranks: Ranks
    size: int
    samples: int | None = None

    @property
    def owned(self) -> int:
        """The local length of the PETSc vector."""
        return self.size * (self.ranks.samples.rank == 0 if self.samples is None else self.samples)

    def read(self, entries: Array) -> Array:
        """The array that the local entries stand for. Collective."""
        if self.samples is not None:
            return entries.reshape(self.samples, self.size)
        return self.ranks.agree(entries.copy() if self.owned else np.empty(self.size))

    def entries(self, values: Array) -> Array:
        """The local entries that hold an array."""
        return values.reshape(-1)[: self.owned]


def join(layouts: Sequence[Layout], arrays: Sequence[Array]) -> PETSc.Vec:
    """A new plain vector for a MatNest with these blocks."""
    parts = [layout.entries(array) for layout, array in zip(layouts, arrays, strict=True)]
    # Not createWithArray: on such a vector PETSc 3.25 takes a second kind of norm for zero.
    vector = PETSc.Vec().create(layouts[0].ranks.world)
    vector.setSizes((sum(map(len, parts)), None))
    vector.setType(PETSc.Vec.Type.STANDARD)
    np.concatenate(parts, out=vector.array_w)
    return vector


def block_of(layouts: Sequence[Layout], vector: PETSc.Vec, block: int) -> Array:
    """One block of such a vector. Collective."""
    start = sum(layout.owned for layout in layouts[:block])
    return layouts[block].read(vector.array_r[start : start + layouts[block].owned])


def writing(operator: Operator) -> Writer:
    """A map that returns its result, as one that writes it."""
    return lambda x, out: np.copyto(out, operator(x))


class _Shell:
    def __init__(self, name: str, rows: Layout, columns: Layout) -> None:
        self._name, self._rows, self._columns = name, rows, columns

    def _call(self, writer: Writer, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        source, target = (self._rows, self._columns) if transpose else (self._columns, self._rows)
        with abort_if_alone(source.ranks.world), event(self._name):
            # Taken even where it is empty, or this rank alone would keep PETSc's cached norms.
            out = y.array
            if target.samples is not None:
                out = out.reshape(target.samples, target.size)
            elif not target.owned:  # only the first copy of the mesh keeps a single vector
                out = np.zeros(target.size)
            writer(source.read(x.array_r), out)

    def view(self, _: Any, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  ROCP{self._name}\n")


class _Matrix(_Shell):
    def __init__(self, name: str, rows: Layout, columns: Layout, add: Writer, back: Writer) -> None:
        super().__init__(name, rows, columns)
        self._add, self._back = add, back

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self._call(self._add, x, y)

    def multTranspose(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self._call(self._back, x, y, True)

    def multAdd(self, _: Any, x: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        start.copy(y)  # free when they are one vector, as in a MatNest
        self._call(self._add, x, y)

    def multTransposeAdd(self, _: Any, x: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        start.copy(y)
        self._call(self._back, x, y, True)


class _Preconditioner(_Shell):
    def __init__(self, name: str, layout: Layout, write: Writer) -> None:
        super().__init__(name, layout, layout)
        self._write = write

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._call(self._write, x, y)

    applyTranspose = apply


def adding_matrix(
    name: str, rows: Layout, columns: Layout, add: Writer, back: Writer | None = None
) -> PETSc.Mat:
    """A matrix whose product ``add(x, out)`` adds to out; ``back`` is that of its transpose."""
    context = _Matrix(name, rows, columns, add, back or add)
    sizes = ((rows.owned, None), (columns.owned, None))
    return PETSc.Mat().createPython(sizes, context, comm=rows.ranks.world).setUp()


def set_writer(pc: PETSc.PC, name: str, layout: Layout, write: Writer) -> None:
    """Make a preconditioner apply the symmetric map that ``write(x, out)`` writes to out."""
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(_Preconditioner(name, layout, write))


def shell_matrix(
    name: str, rows: Layout, columns: Layout, forward: Operator, back: Operator | None = None
) -> PETSc.Mat:
    """A matrix that applies ``forward``; its transpose applies ``back``, or the same."""
    return adding_matrix(name, rows, columns, _adding(forward), _adding(back or forward))


def _adding(operator: Operator) -> Writer:
    def add(x: Array, out: Array) -> None:
        out += operator(x)

    return add


@contextmanager
def original_errors() -> Iterator[None]:
    """Raise what a shell raised, in place of the PETSc errors that wrap it."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException | None = error
        while isinstance(cause, PETSc.Error):
            cause = cause.__cause__
        if cause is None:
            raise
        raise cause from None
