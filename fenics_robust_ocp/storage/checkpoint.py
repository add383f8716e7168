"""The file from which a killed solve goes on."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh

from ..errors import ProblemError
from ..runtime.parallel import Array, together
from ..spaces.cell_values import positions
from ..spaces.element_codec import describe_element
from . import archive, safe_files
from .fingerprint import TOLERANCE, Mark
from .safe_files import StrPath, writing
from .snapshots import FunctionSnapshot, gather_rows, gather_values, in_first_copy, owned_cells

FORMAT = "fenics-robust-ocp checkpoint"
VERSION = 2

_REMEDY = "Choose another path, or delete the file to start afresh."


@contextmanager
def reserved(path: StrPath | None, comm: MPI.Intracomm) -> Iterator[None]:
    """Keep other runs off a checkpoint, if there is one. Collective."""
    with ExitStack() as stack:
        if path is not None:
            with together(comm), writing("checkpoint", path):
                if comm.rank == 0:
                    _require_file(Path(path))
                    folder = Path(os.path.realpath(path)).parent
                    safe_files.probe(folder)
                    folder.mkdir(parents=True, exist_ok=True)
                    safe_files.clear_drafts(folder)
                    if not stack.enter_context(safe_files.lock(Path(path), seconds=0)):
                        raise ProblemError(
                            f"The checkpoint '{path}' is in use by another run. Wait for that "
                            "run to end, or choose another path."
                        )
        yield


class Checkpoint:
    """The latest control and history of one problem, in one file that any number of ranks reads.

    All methods are collective over ``comm``, and only its rank 0 touches the file.

    Args:
        path: The file. It need not exist, nor need its folder.
        fingerprint: Values that tell this problem from others. Floats match to 1e-9 relative.
        comm: The ranks that hold the control: one or more copies of its mesh.
        old_fingerprint: What a file of format version 1 must hold instead.

    Raises:
        ProblemError: The path cannot be written, or holds anything but this problem's checkpoint.
    """

    def __init__(
        self,
        path: StrPath,
        fingerprint: Mapping[str, Any],
        comm: MPI.Intracomm,
        old_fingerprint: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self.comm = Path(path), comm
        self._fingerprint, self._old_fingerprint = fingerprint, old_fingerprint or fingerprint
        self._space: fem.FunctionSpace | None = None
        self._layout: tuple[FunctionSnapshot, Array] | None = None
        with together(comm), writing("checkpoint", self.path):
            if comm.rank == 0:
                safe_files.probe(self.path.parent)
                self._open(header_only=True)

    def read(self, control: fem.Function) -> list[float] | None:
        """Fill ``control``, ghosts included, and return the history; None if there is no file."""
        stored = None
        with together(self.comm):
            if self.comm.rank == 0:
                stored = self._open()
        stored = self.comm.bcast(stored)
        if stored is None:
            return None
        header, arrays = stored
        space = control.function_space
        with together(self.comm):
            if header.get("element") != describe_element(space.ufl_element()):
                raise self._mismatch("the control has another element")
            try:
                history = [float(entry) for entry in arrays["history"]]
                snapshot = FunctionSnapshot(
                    space.ufl_element(),
                    arrays["values"],
                    arrays["cell_dofs"],
                    arrays["orientations"],
                )
                snapshot.check(len(arrays["landmarks"]))
                rows = _find_cells(space.mesh, arrays["landmarks"])
            except archive.DAMAGE as error:
                raise self._unreadable() from error
            if rows is None:
                raise self._mismatch("the mesh has other cells")
        assert rows is not None
        snapshot.fill(control, rows)
        return history

    def write(self, control: fem.Function, history: Sequence[float]) -> None:
        """Replace the file. If this fails or is killed, the earlier checkpoint stays whole."""
        space = control.function_space
        if space is not self._space:
            self._space, self._layout = space, None
            if in_first_copy(self.comm, space.mesh):
                landmarks = _landmarks(space.mesh)[owned_cells(space.mesh)]
                landmarks = gather_rows(space.mesh.comm, landmarks)
                self._layout = FunctionSnapshot.gather(control), landmarks
        if self._layout is not None:
            snapshot, landmarks = self._layout
            snapshot = replace(snapshot, values=gather_values(control))
        with together(self.comm), writing("checkpoint", self.path):
            if self.comm.rank == 0:
                # Without locks, a run of another problem may have taken the path since.
                self._open(header_only=True)
                self._store(snapshot, landmarks, history)

    def _store(
        self, snapshot: FunctionSnapshot, landmarks: Array, history: Sequence[float]
    ) -> None:
        header = {
            "format": FORMAT,
            "version": VERSION,
            "fingerprint": {
                key: mark.values if isinstance(mark, Mark) else mark
                for key, mark in self._fingerprint.items()
            },
            "element": describe_element(snapshot.element),
        }
        arrays = {
            "history": np.array(history, dtype=float),
            "values": snapshot.values,
            "cell_dofs": snapshot.cell_dofs,
            "orientations": snapshot.orientations,
            "landmarks": landmarks,
        }
        safe_files.replace(self.path, archive.pack(header, arrays))

    def _open(self, header_only: bool = False) -> tuple[dict[str, Any], dict[str, Array]] | None:
        """The file's content if it is this problem's checkpoint, or None if there is no file."""
        if not self.path.exists():
            return None
        _require_file(self.path)
        try:
            header, arrays = archive.unpack(self.path, header_only=header_only)
        except ProblemError:
            raise
        except archive.DAMAGE as error:
            raise self._unreadable() from error
        if header.get("format") != FORMAT:
            raise self._unreadable()
        archive.check_version(header, VERSION, self.path)
        stored = header.get("fingerprint")
        if not isinstance(stored, dict):
            raise self._unreadable()
        given = self._old_fingerprint if header["version"] == 1 else self._fingerprint
        differences = [
            _difference(key, stored.get(key, "absent"), given.get(key, "absent"))
            for key in {**given, **stored}
            if not _same(stored.get(key), given.get(key))
        ]
        if differences:
            raise self._mismatch("; ".join(differences))
        return header, arrays

    def _unreadable(self) -> ProblemError:
        return ProblemError(
            f"'{self.path}' is not a checkpoint, or is damaged or unreadable. {_REMEDY}"
        )

    def _mismatch(self, difference: str) -> ProblemError:
        return ProblemError(
            f"The checkpoint '{self.path}' belongs to another problem: {difference}. {_REMEDY}"
        )


def is_checkpoint(path: Path) -> bool:
    """Whether a file is a checkpoint of any problem."""
    try:
        return path.is_file() and archive.unpack(path, header_only=True)[0]["format"] == FORMAT
    except archive.DAMAGE:
        return False


def _require_file(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise ProblemError(f"The checkpoint '{path}' is not a file. Give a file's path.")


def _same(stored: Any, given: Any) -> bool:
    if isinstance(given, float):
        given = Mark(given, TOLERANCE * abs(given))
    if not isinstance(given, Mark):
        return bool(stored == given)
    try:
        values = np.array(stored, dtype=float)
    except archive.DAMAGE:
        return False
    if stored is None or values.shape != np.shape(given.values):
        return False
    with np.errstate(invalid="ignore"):
        close = abs(values - given.values) <= given.slack
    return bool(close.all()) or np.array_equal(values, given.values, equal_nan=True)


def _difference(key: str, stored: Any, given: Any) -> str:
    if isinstance(given, Mark) or isinstance(stored, list):
        return f"{key} differs"
    return f"{key} is {stored} there and {given} here"


def _landmarks(domain: mesh.Mesh) -> Array:
    """A point in each local cell that tells both the cell and the order of its vertices.

    Cell numbers would not do: those of a refined mesh or a submesh change with the ranks.
    """
    corners = basix.geometry(domain.basix_cell())
    weights = np.sqrt(2.0 + np.arange(len(corners)))
    return positions(domain, (weights / weights.sum() @ corners)[None])[:, 0]


def _find_cells(domain: mesh.Mesh, stored: Array) -> Array | None:
    """Each local cell's row among the stored landmarks, or None if the meshes differ."""
    from scipy.spatial import KDTree  # Slow to import, and needed only to resume.

    if len(stored) != domain.topology.index_map(domain.topology.dim).size_global:
        return None
    distances, rows = KDTree(stored).query(_landmarks(domain))
    rounding = 1e3 * np.finfo(domain.geometry.x.dtype).eps * np.abs(stored).max()
    return rows if np.all(distances <= rounding) else None
