"""How large a file may be. What is too large is refused before its memory is taken."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import psutil

from ..errors import ProblemError
from ..runtime.resources import default_memory, show_bytes

_ALWAYS_FITS = 10**5  # bytes; asking the system would take longer than reading so few


@dataclass
class Limits:
    """The gigabytes of a file, the numbers of an array, and the bytes that a rank can spare."""

    gigabytes: int
    numbers: int
    room: Callable[[], int]
    remedy: str

    def require(self, size: int, numbers: int = 0) -> None:
        """Refuse so many bytes of memory or so many numbers, if they are too many."""
        if numbers > self.numbers:
            raise ProblemError(
                f"it has {numbers:,} numbers, and the limit is {self.numbers:,}. {self.remedy}"
            )
        if size > _ALWAYS_FITS and size > (room := self.room()):
            raise ProblemError(
                f"reading it takes {show_bytes(size)} of memory, and this rank can spare "
                f"{show_bytes(room)}. {self.remedy}"
            )

    def read(self, path: Path, copies: int) -> bytes:
        """All the bytes of a file, if there is room for so many copies of them."""
        if path.exists() and not (path.is_file() or path.is_fifo()):
            raise ProblemError("it is not a file. Name the file itself.")
        if path.is_file() and not path.stat().st_size:
            raise ProblemError("it is empty. Copy or export it again.")
        if (size := path.stat().st_size) > self.gigabytes * 2**30:
            raise ProblemError(
                f"it has {size / 2**30:,.1f} GB, and the limit is {self.gigabytes} GB. "
                + self.remedy
            )
        self.require(copies * size)
        return path.read_bytes()


# One rank reads a mesh, but every rank reads the samples.
MESHES = Limits(
    gigabytes=8,
    numbers=10**9,
    room=lambda: psutil.virtual_memory().available,
    remedy="Use a coarser mesh, or XDMF with its numbers in HDF5.",
)
SAMPLES = Limits(
    gigabytes=16,
    numbers=2 * 10**9,
    room=lambda: default_memory(MPI.COMM_SELF),
    remedy="Save the samples as .npy, which is mapped, and use a few at a time.",
)
