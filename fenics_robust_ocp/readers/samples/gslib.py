"""The format of GSLIB and SGeMS: a title, a count of variables, their names, and a column each."""

import math
import re
from fnmatch import fnmatchcase

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..limits import SAMPLES
from ..text import list_of_numbers, to_number
from .contents import Contents

_Header = tuple[re.Match[str], list[str], int]  # two lines, the names, where the numbers start

_START = re.compile(
    r'(?:\s*+[#%].*\n)*?\s*?(?P<title>.*)\n\s*+"?(?P<count>[1-9]\d{0,6}+)'
    r'(?P<grid>(?:[ \t",;]++[-+]?[.\d][-+.\deE]*+){2,}+|)(?:[ \t]++[-#!%\\A-Za-z].*|[ \t",;]*+)\n'
)
_NO_NAME = re.compile(r"(?i)[#%]|(?:n/?a|null|none|inf|\W+)\s*$")
_NAME = re.compile(r"\s*+(.+)\n")
_ROW = re.compile(r'(?i)[\s",;]*+(?:[-+]?(?:\.?\d[-+.\ded]*+|nan)[ \t",;]*+)++$', re.MULTILINE)
_GRID_IN_TITLE = re.compile(
    r"^\W*+(\d{1,9})[\s,;]++(\d{1,9})[\s,;]++(\d{1,9})(?![.\d])"
    r"|\( *(\d{1,9}) *x *(\d{1,9}) *x *(\d{1,9}) *\)"
)
_REALISATION = re.compile(r"(?i)(?:real|reali[sz]ation|sim)[ _#]*\d+$")
_MISSING = (-99, -999, -999.25, -9999, -99999, -9966699)


def gslib_header(text: str) -> _Header | None:
    """That header, if a text starts with it. No table has words under a row of numbers."""
    start = _START.match(text, 0, 4096)
    if start is None or to_number(start["title"].strip()) is not None:
        return None
    names, end = list[str](), start.end()
    while len(names) < int(start["count"]):
        name = _NAME.match(text, end)
        if name is None or _ROW.match(name[1]) or _NO_NAME.match(name[1]):
            return None
        names.append(name[1].strip(' \t",;'))
        end = name.end()
    row = _ROW.match(text, end)
    # A comma may part the values or mark their decimals.
    widths = [len(re.findall(word, row[0])) for word in (r'[^\s";]+', r'[^\s";,]+')] if row else []
    return (start, names, end) if len(names) in widths else None


def parse_gslib(text: str, header: _Header, name: str | None, decimal: str | None) -> Contents:
    """A row for each chosen variable, in which realisations may follow one another."""
    start, names, end = header
    line = text.count("\n", 0, end) + 1
    values = list_of_numbers(text[end:], line, decimal)
    rows = len(values)
    if len(names) > 1:
        rows = sum(1 for _ in re.compile(r"^[ \t\"]*+[-+.\dNn]", re.MULTILINE).finditer(text, end))
    if len(values) != rows * len(names):
        raise ProblemError(
            f"this GSLIB file names {len(names)} variables, but its {rows} rows hold {len(values)} "
            "values. Give each row one value of each, or pass `decimal=`."
        )
    SAMPLES.require(4 * values.nbytes)
    columns = values.reshape(rows, -1).T
    values = columns[_chosen(names, name)]
    values[np.isin(values, _MISSING) | (abs(values) >= 1e20)] = np.nan
    grid, extent = _grid(start, rows)
    axes = [columns[k] for axis in "xyz" for k, n in enumerate(names) if n.lower() == axis]
    if grid or not axes:
        return Contents(values, line, stacked=True, grid=grid, extent=extent)
    return Contents(values, line, stacked=True, grid=_grid_of_points(axes, rows))


def _chosen(names: list[str], name: str | None) -> list[int]:
    if name is None:
        chosen = [k for k, each in enumerate(names) if each.lower() not in ("x", "y", "z")]
        stems = {_REALISATION.sub("*", names[k]) for k in chosen}
        if len(names) == 1 or len(chosen) == 1 or (len(stems) == 1 and "*" in stems.pop()):
            return chosen or [0]
    else:
        wanted = name.strip().lower()
        chosen = [k for k, each in enumerate(names) if each.lower() == wanted]
        chosen = chosen or [k for k, each in enumerate(names) if fnmatchcase(each.lower(), wanted)]
        if chosen:
            return chosen
    raise ProblemError(
        f"choose a variable of this GSLIB file with `name=`: {', '.join(names[:20])}. A pattern "
        'such as "perm*" takes each that it matches as a sample.'
    )


def _grid(
    start: re.Match[str], rows: int
) -> tuple[tuple[int, ...] | None, tuple[tuple[float, float], ...] | None]:
    """The grid that GSLIB states after the count of variables, or SGeMS in the title."""
    words = re.findall(r'[^\s,;"]+', start["grid"])
    stated = len(words) >= 3 and all(word.isdigit() and len(word) < 10 for word in words[:3])
    title = _GRID_IN_TITLE.search(start["title"])
    counts = words[:3] if stated else [word for word in title.groups() if word] if title else ["0"]
    grid = tuple(map(int, counts))
    size = math.prod(grid)
    if not size or (rows % size and not stated):
        return None, None  # the numbers in a title may be a date
    numbers = [number for word in words[3:10] if (number := to_number(word)) is not None]
    promised = numbers[6] if len(numbers) == 7 else max(1, round(rows / size))
    if rows not in (size * promised, size):  # one row per cell if each realisation has a column
        raise ProblemError(
            f"this GSLIB file has {rows} rows, but its grid {grid} needs {size} for each of "
            f"{promised:g} realisations. It may be cut short; export it again."
        )
    centres_and_steps = zip(numbers[:3], numbers[3:6], grid) if len(numbers) >= 6 else ()
    extent = tuple((x - h / 2, x + h * (n - 0.5)) for x, h, n in centres_and_steps)
    return grid, extent or None


def _grid_of_points(axes: list[Array], rows: int) -> tuple[int, ...]:
    """The grid of a file that lists the coordinates of its cells."""
    places = [np.unique(axis, return_inverse=True)[1] for axis in axes]
    grid = tuple(int(place.max()) + 1 for place in places)
    if not rows % math.prod(grid):
        order = np.ravel_multi_index(places, grid, order="F")
        if (order == np.arange(rows) % math.prod(grid)).all():
            return grid
    raise ProblemError(
        "the coordinates in this GSLIB file do not run through a grid with x fastest. Sort its "
        "rows so, or remove the coordinates if the rows follow the mesh's nodes or cells."
    )
