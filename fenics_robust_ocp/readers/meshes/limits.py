"""The content of a mesh file, and the numbers in its text, within the limits of size."""

import re
from pathlib import Path

import numpy as np
import psutil

from ...errors import ProblemError
from ...runtime.parallel import Array
from ...runtime.resources import show_bytes

MOST_BYTES = 8 * 2**30
MOST_NUMBERS = 1_000_000_000

# A list of all the words would take ten times the memory of their numbers.
_PIECE = re.compile(rb".{1,1000000}\S*", re.DOTALL)


def content_of(path: Path) -> bytes:
    """All the bytes of a file."""
    if path.exists() and not (path.is_file() or path.is_fifo()):
        raise ProblemError("it is not a file. Name the mesh file itself.")
    if path.is_file() and not path.stat().st_size:
        raise ProblemError("it is empty. Copy or export the mesh again.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ProblemError(
            f"it has {size / 2**30:,.1f} GB, and the limit is {MOST_BYTES // 2**30} GB. Use a "
            "coarser mesh, or XDMF with its numbers in HDF5."
        )
    require_memory(5 * size)
    return path.read_bytes()


def require_memory(size: int) -> None:
    """Refuse what the system might grant at first, only to end the process when it is used."""
    if size > (free := psutil.virtual_memory().available):
        raise ProblemError(
            f"reading it takes {show_bytes(size)} of memory, and {show_bytes(free)} are free. Use "
            "a coarser mesh or a larger machine."
        )


def numbers_in(text: bytes) -> Array:
    """The numbers between white space. Raises ValueError on any other word."""
    pieces = (np.array(piece[0].split(), dtype=float) for piece in _PIECE.finditer(text))
    return np.concatenate([np.empty(0), *pieces])


def are_whole(values: Array) -> bool:
    """Whether numbers are integers, of a size that a float holds exactly."""
    return values.dtype.kind != "f" or bool(
        np.all((abs(values) < 2**53) & (values == values.round()))
    )
