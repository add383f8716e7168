"""What a parser finds in a file of values."""

from typing import NamedTuple

from ...runtime.parallel import Array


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
        has_weights: Whether it is an archive with an array called "weights".
        warnings: What was passed over, or might have been meant otherwise.
    """

    values: Array
    line: int | None = None
    spaced: bool = False
    stacked: bool = False
    grid: tuple[int, ...] | None = None
    extent: tuple[tuple[float, float], ...] | None = None
    from_north: bool = False
    has_weights: bool = False
    warnings: tuple[str, ...] = ()
