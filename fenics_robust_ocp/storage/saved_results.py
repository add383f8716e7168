"""Saving a result, and loading it on any number of ranks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..errors import ProblemError
from ..runtime.parallel import Array, together
from ..spaces.element_codec import build_element, describe_element
from . import archive, result_folder
from .paraview import vtu
from .safe_files import StrPath, writing
from .snapshots import FunctionSnapshot, MeshSnapshot, Snapshot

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

    An earlier result in the folder stays whole until the new one is on disk. Other files stay.

    Args:
        result: What to save.
        folder: A folder that is new, is empty or holds a saved result.
        picture: A PNG image to keep as ``solution.png``. Only rank 0's is used.
        crowded: Whether the folder may hold any files that the result does not replace.

    Raises:
        ProblemError: The folder is not ours or cannot be written.
    """
    snapshot = gather_functions(result)
    with together(result.comm), writing("result to", folder):
        if snapshot is not None:
            header, arrays = _flatten(snapshot)
            arrays |= {"losses": np.asarray(result.losses), "weights": np.asarray(result.weights)}
            views = _paraview_files(snapshot.restore())
            if picture is not None:
                views[result_folder.PICTURE] = picture
            summary = {name: getattr(result, name) for name in _SUMMARY}
            content = archive.pack(header, arrays)
            result_folder.write(Path(folder), summary, content, views, crowded=crowded)


def load_fields(folder: StrPath, comm: MPI.Intracomm | None = None) -> dict[str, Any]:
    """Read the fields of a saved `Solution`.

    Args:
        folder: What `save_result` wrote.
        comm: The ranks to split the mesh over, in a collective call. By default the calling rank
            gets a whole mesh of its own.

    Raises:
        ProblemError: The folder holds no result, a damaged one, or one in a newer format.
    """
    comm = MPI.COMM_SELF if comm is None else comm
    stored = None
    with together(comm), _reading(Path(folder)):
        if comm.rank == 0:
            stored = result_folder.read(Path(folder))
    manifest, header, arrays = comm.bcast(stored) if comm.size > 1 else stored  # type: ignore[misc]
    with together(comm), _reading(Path(folder)):
        snapshot = _unflatten(header, arrays)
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
    control, mean = functions["control"], functions["state_mean"]
    if control.function_space.mesh is mean.function_space.mesh:
        return {result_folder.FIELDS: vtu(functions)}
    states = {name: function for name, function in functions.items() if name != "control"}
    return {
        result_folder.FIELDS: vtu(states),
        result_folder.CONTROL_FIELD: vtu({"control": control}),
    }


def _array_names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind) if field.name != "element"]


def _flatten(snapshot: Snapshot) -> tuple[dict[str, Any], dict[str, Array]]:
    pieces: dict[str, Any] = {f"mesh{i}": domain for i, domain in enumerate(snapshot.meshes)}
    pieces |= snapshot.functions
    header = {
        "elements": {key: describe_element(piece.element) for key, piece in pieces.items()},
        "mesh_of": snapshot.mesh_of,
        "names": snapshot.names,
    }
    arrays = {
        f"{key}.{name}": getattr(piece, name)
        for key, piece in pieces.items()
        for name in _array_names(piece)
    }
    return header, arrays


def _unflatten(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Snapshot:
    def piece(kind: Any, key: str, dtype: Any) -> Any:
        element = build_element(header["elements"][key], dtype)
        return kind(element, **{name: arrays[f"{key}.{name}"] for name in _array_names(kind)})

    mesh_of = {key: header["mesh_of"][key] for key in _FUNCTIONS}
    meshes, functions = [], {}
    for index in range(len(set(mesh_of.values()))):
        meshes.append(piece(MeshSnapshot, f"mesh{index}", arrays[f"mesh{index}.nodes"].dtype))
        meshes[-1].check()
    for key, index in mesh_of.items():
        functions[key] = piece(FunctionSnapshot, key, meshes[index].nodes.dtype)
        functions[key].check(len(meshes[index].cell_nodes))
    return Snapshot(meshes, functions, mesh_of, {key: header["names"][key] for key in _FUNCTIONS})


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except ProblemError:
        raise
    except archive.DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ProblemError(
            f"The result in '{folder}' is damaged or unreadable ({cause}). "
            "Copy the whole folder again, or solve and save anew."
        ) from error
