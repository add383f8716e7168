"""What a parser finds in a file of values, and how much of it may be held."""

from typing import NamedTuple

from mpi4py import MPI

from ..errors import ProblemError
from ..runtime.parallel import Array
from ..runtime.resources import default_memory, show_bytes

MOST_VALUES = 2 * 10**9
_ALWAYS_FITS = 10**5  # bytes; asking the system would take longer than reading so few


class Contents(NamedTuple):
    """The numbers of a file, and what the file says about them.

    Attributes:
        values: The array, with NaN where the file marks a value as missing.
        line: Where the numbers start, if the file is text.
        spaced: Whether white space parts the numbers, so that lines may wrap one long list.
        stacked: Whether each row may hold several samples, one after another.
        grid: The counts (nx, ny[, nz]) of cells that the file states.
        extent: The (start, stop) that it states for each of those axes.
        from_north: Whether the rows of the grid run against y.
        warnings: What was passed over, or might have been meant otherwise.
    """

    values: Array
    line: int | None = None
    spaced: bool = False
    stacked: bool = False
    grid: tuple[int, ...] | None = None
    extent: tuple[tuple[float, float], ...] | None = None
    from_north: bool = False
    warnings: tuple[str, ...] = ()


def require_room(size: int, values: int = 0) -> None:
    """Refuse, before they are taken, too many bytes of memory or too many values."""
    remedy = "Save the samples as .npy, which is mapped, and use a few at a time."
    if values > MOST_VALUES:
        raise ProblemError(
            f"{values:,} values are more than the limit of {MOST_VALUES:,}. {remedy}"
        )
    if size > _ALWAYS_FITS and size > (room := default_memory(MPI.COMM_SELF)):
        raise ProblemError(
            f"reading it takes {show_bytes(size)} of memory, and this rank can spare "
            f"{show_bytes(room)}. {remedy}"
        )
