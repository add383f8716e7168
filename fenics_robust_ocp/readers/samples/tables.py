"""Tables in CSV and plain text: which of their lines are titles, comments, margins and data."""

import re
from collections.abc import Callable

from ...errors import ProblemError
from ..file_errors import quoted
from ..limits import SAMPLES
from . import margins
from .contents import Contents
from .options import Options
from .table_cells import Dialect, Line

# A spreadsheet's errors start with # too, and a row that has one must not vanish.
_COMMENT = re.compile(rf"\s*+(?!{margins.SPREADSHEET_ERROR})[#%]")
# A label that starts like a comment, and then only numbers and gaps. "# Title,,," is no such row.
_COMMENTED_ROW = re.compile(
    r"\s*+[#%](?! [^,;|\t]*+\D*+$)(?:[^,;|\t]*+[,;|\t]|\S++ )"
    r'(?:[-+.,;|\s\d"]|(?<=\d)[eEdD]|NA\b|nan\b)*+$'
)
_HASH_HINT = "If the labels of its rows start with # or %, pass `index=True`."


def parse_table(
    text: str, said: Options, fits: Callable[[int, int, bool], bool], may_wrap: bool = False
) -> Contents:
    """Read the numbers of a table, without its title, header, row labels and footer.

    Args:
        text: The whole file.
        said: What the user has settled.
        fits: Whether so many rows and columns, parted by white space or not, would be of use.
        may_wrap: Whether the last line of a table parted by white space may be short.
    """
    lines, others = _lines(text, said)
    form = Dialect(lines, said.decimal)

    def fit(rows: int, columns: int) -> bool:
        return fits(rows, columns, form.spaced)

    titles, words, rows = _heading(lines, form, fit)
    header, labels, data = _without_margins(words, rows, form, said, fit)
    if titles and titles[-1][0] == data[0][0] - 1 and said.header != bool(words):
        above = [*map(form.cells, titles[:-1]), words or form.cells(titles[-1])]
        if margins.could_be_row(above, form.width, labels, form.is_padded(titles[-1])):
            raise ProblemError(
                f"line {titles[-1][0]} could be a title, or a row with gaps or faults. Give its "
                f"cells plain numbers, or pass `header={bool(words)}` if it is not a row."
            )
    named = len(form.cells(titles[-1])) if titles and not header else len(header)
    table = form.values(data, bool(labels), said.decimal, named, may_wrap)
    if table.ndim == 2 and fit(*table.shape):
        table = margins.checked(table, header[bool(labels) :], labels, said, fit)

    # Of the lines that were passed over, those with a row's delimiters may be rows.
    first, last = (titles[-1] if words else rows[0])[0], data[-1][0]
    may_lack_rows = not labels and said.footer is None and fit(len(data) + 1, form.width)
    padded = dict(filter(form.is_padded, others))
    end = last + (last + 2 not in padded)  # several empty rows at the end are a sheet's unused ones
    for number, line in padded.items():
        if _COMMENTED_ROW.match(line) and (labels or last == first < number):
            raise ProblemError(f"line {number} looks like a row, but is a comment. {_HASH_HINT}")
        inside = first - (not titles and not header) <= number <= end
        if may_lack_rows and inside and not _COMMENT.match(line):
            raise ProblemError(
                f"line {number} has only empty cells, so a sample may be missing. Fill them, or "
                "pass `footer=0` to leave out such rows."
            )
    return Contents(table, data[0][0], form.spaced)


def _lines(text: str, said: Options) -> tuple[list[Line], list[Line]]:
    """The numbered lines above the footer, and apart from them the comments and blank lines."""
    SAMPLES.require(len(text) + 250 * text.count("\n"))
    lines, others = list[Line](), list[Line]()
    for line in enumerate(text.split("\n"), start=1):
        # pandas writes a gap in a single column as "".
        blank = not line[1].strip(' \t\f,;"') and line[1] != '""'
        comment = _COMMENT.match(line[1]) and not (said.index and _COMMENTED_ROW.match(line[1]))
        (others if blank or comment else lines).append(line)
    if len(lines) <= (footer := said.footer or 0):
        raise ProblemError(f"it holds no numbers, but in comments or the footer. {_HASH_HINT}")
    SAMPLES.require(80 * max(len(line[1]) for line in lines))
    return lines[: len(lines) - footer], others


def _heading(
    lines: list[Line], form: Dialect, fits: margins.Fits
) -> tuple[list[Line], list[str], list[Line]]:
    """The lines above the numbers, the header that the last of them is if any, and the rest."""
    is_title = (margins.is_title(form.cells(line), form.width) for line in lines)
    if (start := next((k for k, title in enumerate(is_title) if not title), None)) is None:
        raise ProblemError(
            f"no line is a row of numbers; line {lines[-1][0]} is {quoted(lines[-1][1])}. Part the "
            f"numbers with commas, semicolons, tabs or spaces. {_HASH_HINT}"
        )
    top, count = lines[max(start - 1, 0)], len(lines) - max(start, 1)
    cells = form.cells(top)
    if form.spaced and len(cells) == form.width - 1 and (start or "." not in top[1]):
        # Between spaces, pandas' empty corner is one more space, and R leaves it out.
        as_pandas = top[1][0] == " " != lines[-1][1][0] and not fits(count, form.width)
        if as_pandas or top[1][0] == '"' == lines[-1][1][0]:
            start, cells = max(start, 1), ["", *cells]
    return lines[:start], cells if start and len(cells) == form.width else [], lines[start:]


def _without_margins(
    header: list[str], rows: list[Line], form: Dialect, said: Options, fits: margins.Fits
) -> tuple[list[str], list[str], list[Line]]:
    """The header and the index, each empty if there is none, and the rows of data."""
    labels, count, width = [(form.cells(row) or [""])[0] for row in rows], len(rows), form.width
    labelled = bool(said.index)
    if said.index is None and width > 1:
        labelled = margins.has_index(header, labels, width, fits)
    labels, numbered = labels if labelled else [], bool(said.header)
    if header or count == 1:
        return header, labels, rows
    if said.header is None and len(form.cells(rows[0])) == width:
        some = [form.cells(row)[labelled:1000] for row in rows[:20]]
        sizes = fits(count, width - labelled), fits(count - 1, width - labelled)
        numbered = margins.is_header(rows[0][0], some, labels, *sizes)
    return (form.cells(rows[0]), labels[1:], rows[1:]) if numbered else ([], labels, rows)
