"""Saving a result, and loading it on any number of ranks."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..runtime.parallel import together
from . import archive, result_folder
from .paraview import vtu
from .safe_files import StrPath, writing
from .snapshots import Snapshot

if TYPE_CHECKING:
    from ..solution import Solution

_FUNCTIONS = ("state_mean", "state_std", "control")
# The fields of a result that the manifest holds, with their types in JSON.
_SUMMARY: dict[str, Any] = {
    "objective": float | int,
    "duality_gap": float | int | None,
    "iterations": int,
    "pde_solves": int,
    "method": str,
    "backend": str,
    "timings": dict,
    "parameters": dict,
    "versions": dict,
    "history": list,
}


def check_destination(folder: StrPath, comm: MPI.Intracomm) -> None:
    """Raise the ProblemError that `save_result` would, and change nothing. Collective."""
    with together(comm), writing("result to", folder):
        if comm.rank == 0:
            result_folder.claim(Path(folder))


def save_result(
    result: "Solution", folder: StrPath, picture: bytes | None = None, *, crowded: bool = False
) -> None:
    """Write a result, with files for ParaView. Collective over ``result.comm``.

    An earlier result stays whole until the new one is on disk. Rank 0's ``picture`` is kept as
    solution.png. For ``crowded``, and the folders that are refused, see `result_folder.claim`.
    """
    snapshot = gather_functions(result)
    with together(result.comm), writing("result to", folder):
        if snapshot is not None:
            header, arrays = snapshot.flatten()
            arrays |= {"losses": np.asarray(result.losses), "weights": np.asarray(result.weights)}
            views = _paraview_files(snapshot.restore())
            if picture is not None:
                views[result_folder.PICTURE] = picture
            summary = {name: getattr(result, name) for name in _SUMMARY}
            content = archive.pack(header, arrays)
            result_folder.write(Path(folder), summary, content, views, crowded=crowded)


def load_fields(folder: StrPath, comm: MPI.Intracomm | None = None) -> dict[str, Any]:
    """The fields of a saved `Solution`, with its mesh split over ``comm`` or else whole."""
    comm = MPI.COMM_SELF if comm is None else comm
    complaint = f"The result in '{folder}' is damaged or unreadable"
    remedy = "Copy the whole folder again, or solve and save anew."
    with together(comm), archive.reading(complaint, remedy):
        stored: Any = result_folder.read(Path(folder)) if comm.rank == 0 else None
    manifest, header, arrays = comm.bcast(stored) if comm.size > 1 else stored
    with together(comm), archive.reading(complaint, remedy):
        snapshot = Snapshot.unflatten(header, arrays, _FUNCTIONS)
        values = {name: manifest[name] for name in _SUMMARY}
        for name, kind in _SUMMARY.items():
            if not isinstance(values[name], kind):
                raise ValueError(f"'{name}' has the wrong type")
        values["history"] = [float(entry) for entry in values["history"]]
        values |= {"losses": arrays["losses"], "weights": arrays["weights"]}
        if values["losses"].ndim != 1 or values["losses"].shape != values["weights"].shape:
            raise ValueError("the weights do not fit the losses")
    return {**values, **snapshot.restore(comm), "comm": comm}


def gather_functions(result: "Solution") -> Snapshot | None:
    """A result's functions on rank 0 of ``result.comm``, and None on the others. Collective."""
    return Snapshot.gather({name: getattr(result, name) for name in _FUNCTIONS}, result.comm)


def _paraview_files(functions: dict[str, fem.Function]) -> dict[str, bytes]:
    files, control = {}, functions["control"]
    if control.function_space.mesh is not functions["state_mean"].function_space.mesh:
        files[result_folder.CONTROL_FIELD] = vtu({"control": functions.pop("control")})
    return {result_folder.FIELDS: vtu(functions), **files}
