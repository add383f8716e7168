"""ASCII grids of ESRI and GRASS, which list their rows from the north."""

import re

import numpy as np

from ...errors import ProblemError
from ..text import list_of_numbers, to_number
from .contents import Contents

_HEADER_CHARACTERS = 4096
_ENTRY = re.compile(
    r'^[ \t"]*+(n?cols|n?rows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata(?:_value)?'
    r'|north|south|east|west|null|byteorder)[ \t":=,;]++([^\s";]*[^\s",;]).*',
    re.IGNORECASE | re.MULTILINE,
)


def looks_like_raster(text: str) -> bool:
    """Whether a text starts with the header of such a grid."""
    keys = {key.lower() for key, _ in _ENTRY.findall(text, 0, _HEADER_CHARACTERS)}
    placed = any(key.startswith(("xll", "cellsize", "nodata")) for key in keys)
    return (placed and bool({"ncols", "nrows"} & keys)) or {"north", "rows", "cols"} <= keys


def parse_raster(text: str, decimal: str | None) -> Contents:
    """The grid's rows as the file lists them."""
    entries = list(_ENTRY.finditer(text, 0, _HEADER_CHARACTERS))
    header = {entry[1].lower().replace("centre", "center"): entry[2] for entry in entries}

    def number(*keys: str) -> float:
        spelt = next((header[key] for key in keys if key in header), "")
        if (value := to_number(spelt.replace(",", "."))) is None:
            raise ProblemError(f"the header of this ASCII grid has no number for {keys[0]}.")
        return value

    def ends(axis: str, count: float, low: str, high: str) -> tuple[float, float]:
        if high in header:
            return number(low), number(high)
        size = number("cellsize", f"d{axis}")
        start = number(f"{axis}llcorner", f"{axis}llcenter")
        start -= size / 2 * (f"{axis}llcorner" not in header)
        return start, start + size * count

    nx, ny = number("ncols", "cols"), number("nrows", "rows")
    extent = ends("x", nx, "west", "east"), ends("y", ny, "south", "north")
    start = entries[-1].end()
    line = text.count("\n", 0, start) + 1
    # GRASS marks a missing value with a star.
    values = list_of_numbers(text[start:].replace("*", "nan"), line, decimal)
    if not 0 < len(values) == nx * ny or nx % 1 or ny % 1 or nx < 0:
        raise ProblemError(
            f"the header of this ASCII grid promises {nx:.15g} columns and {ny:.15g} rows, but "
            f"{len(values)} values follow. The file may be cut short; export it again."
        )
    spelt = next((header[key] for key in ("nodata_value", "nodata", "null") if key in header), None)
    missing = to_number((spelt or "-9999").replace(",", "."))
    if missing is not None:
        # The largest single-precision number is a common mark, and its digits vary.
        same = np.isclose(values, missing, rtol=1e-4 * (abs(missing) > 1e30), atol=0)
        values[same] = np.nan
    grid = int(nx), int(ny)
    return Contents(values.reshape(grid[::-1]), line + 1, grid=grid, extent=extent, from_north=True)
