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
Heads = dict[Line, list[str]]
_HASH_HINT = "If the labels of its rows start with # or %, pass `index=True` or quote them."


def parse_table(
    text: str, said: Options, fits: Callable[[int, int, bool], bool], may_wrap: bool = False
) -> Contents:
    """Read the numbers of a table, without its title, margins and columns of text.

    Args:
        text: The whole file.
        said: What the user has settled.
        fits: Whether so many rows and columns, parted by white space or not, would be of use.
        may_wrap: Whether the last line of a table parted by white space may be short.
    """
    lines, others = _lines(text, said)
    form = Dialect(lines, said, fits)
    fit, (heads, rows) = form.fits, _heading(lines, form, said)
    titles = [line for line in lines[: form.body + 1] if line < rows[0]]
    if doubtful := _doubtful_title(titles, heads, rows, form, said):
        raise ProblemError(
            f"line {doubtful[0]} could be a title or a part of the table. Start a title with #, "
            "and give the table a header that names every column."
        )
    header, labels, data = _without_margins([*heads.values()], rows, form, said)
    if titles and titles[-1][0] == data[0][0] - 1 and said.header != bool(heads):
        above = [heads.get(title) or form.cells(title) for title in titles]
        if margins.could_be_row(above, form.width, labels, form.is_padded(titles[-1])):
            raise ProblemError(
                f"line {titles[-1][0]} could be a title, or a row with gaps or faults. Give its "
                f"cells plain numbers, or pass `header={bool(heads)}` if it is not a row."
            )
    table = form.values(data, bool(labels), said.decimal, may_wrap)
    if table.ndim == 2 and fit(*table.shape):
        notes = [cell for k, cell in enumerate(form.split(data[-1])) if k in form.text]
        table = margins.checked(table, header[bool(labels) :], labels, notes, said, fit)

    # Of the lines that were passed over, those with a row's delimiters may be rows.
    first, last = (titles[-1] if heads else rows[0])[0], data[-1][0]
    may_lack_rows = not labels and said.footer is None and fit(len(data) + 1, form.width)
    padded = dict(filter(form.is_padded, others))
    end = last + (last + 2 not in padded)  # several empty rows at the end are a sheet's unused ones
    for number, line in padded.items():
        kept = "|".join(form.cells((number, line))) if form.text else line
        if _COMMENTED_ROW.match(kept) and (labels or last == first < number):
            raise ProblemError(f"line {number} looks like a row, but is a comment. {_HASH_HINT}")
        inside = first - (not titles and not header) <= number <= end
        if may_lack_rows and inside and not _COMMENT.match(line):
            raise ProblemError(
                f"line {number} has only empty cells, so a sample may be missing. Fill them, or "
                "pass `footer=0` to leave out such rows."
            )
    top = min(heads, default=lines[form.start])
    names = {k: f" ({quoted(name)})" for k, name in enumerate(form.split(top)) if header and name}
    # Units that start with % pass for a comment, and a title with a number may have been a row.
    units = [line for line in others if line[1].lstrip()[:1] == "%" and line < data[0]]
    passed = [line for line in titles + units if line > top or re.match("%[,;|]", line[1])]
    passed += [t for t in titles[-1:] if not header and margins.has_number(form.split(t))]
    left = [f"line {number} ({quoted(line)})" for number, line in sorted({*passed})[:3]]
    left += [f"column {k + 1}{names.get(k, '')}" for k in sorted(form.text)]
    warnings = (f"left out as text: {', '.join(left)}.",) if left else ()
    return Contents(table, data[0][0], form.spaced, warnings=warnings)


def _doubtful_title(
    titles: list[Line], heads: Heads, rows: list[Line], form: Dialect, said: Options
) -> Line | None:
    """A line at the top that units or remarks make hard to tell from a row or a header."""
    dashes = any("-" in (heads.get(title) or form.split(title)[:1]) for title in titles)
    if not (form.text or dashes):
        return None
    if not titles:
        # "Depth,12.5,m" is a title as well as a row with the table's only remark.
        alone = len(rows) > 1 and all(len(form.split(row)) <= min(form.text) for row in rows[1:])
        cells = form.split(rows[0])
        doubt = alone and margins.is_title(cells, form.width)
        return rows[0] if doubt and not margins.CORNER.fullmatch(cells[0]) else None
    cells, first = form.split(titles[-1]), form.cells(rows[0])
    if heads:  # perhaps a title that has the length of a row, above pandas' header
        counts = any(first[k:] == [*map(str, range(max(1, len(first) - k)))] for k in (0, 1))
        doubt = counts and len(heads) == 1 and (dashes or len(cells) <= max(form.text))
    else:  # perhaps a header of another length, so that a row would be left out in its place
        doubt = bool(said.header) and len(cells) > 1
    return titles[-1] if doubt or margins.has_number(cells) else None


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


def _heading(lines: list[Line], form: Dialect, said: Options) -> tuple[Heads, list[Line]]:
    """The lines of words that have a cell for each column, as names and units do; and the rows."""
    if form.body == len(lines):
        raise ProblemError(
            f"no line is a row of numbers; line {lines[-1][0]} is {quoted(lines[-1][1])}. Part the "
            f"numbers with commas, semicolons, tabs or spaces. {_HASH_HINT}"
        )
    start, heads, count = form.start, Heads(), len(lines) - max(form.start, 1)
    for line in lines[: max(start, 1)][-4:]:
        cells, shifted = form.cells(line), form.kept(["", *form.split(line)])
        if form.spaced and len(shifted) == form.width and (start or (count and "." not in line[1])):
            # Between spaces, pandas' empty corner is one more space, and R leaves it out.
            as_pandas = line[1][0] == " " != lines[-1][1][0] and not form.fits(count, form.width)
            if as_pandas or line[1][0] == '"' == lines[-1][1][0]:
                start, cells = max(start, 1), shifted
        short = (
            heads and form.is_padded(line) and (0 if said.header else 2) <= len(cells) < form.width
        )
        heads = {**heads, line: cells} if start and (len(cells) == form.width or short) else {}
    return heads, lines[start : form.body > start] + lines[max(start, form.body) :]


def _without_margins(
    heads: list[list[str]], rows: list[Line], form: Dialect, said: Options
) -> tuple[list[str], list[str], list[Line]]:
    """The header and the index, each empty if there is none, and the rows of data."""
    labels, count, width = [(form.cells(row) or [""])[0] for row in rows], len(rows), form.width
    # Units and titles have fewer different numbers and words than names do.
    variety = [(len({*re.findall(r"\d+", str(h))}), len({*h}), k, h) for k, h in enumerate(heads)]
    header, fits = max(variety)[-1] if heads else [], form.fits
    labelled = bool(said.index)
    if said.index is None and width > 1:
        labelled = margins.has_index(heads, labels, width, len(form.text), fits)
    labels, numbered = labels if labelled else [], bool(said.header)
    if header or count == 1:
        return header, labels, rows
    if said.header is None and len(form.cells(rows[0])) == width:
        some = [form.cells(row)[labelled:1000] for row in rows[:20]]
        sizes = fits(count, width - labelled), fits(count - 1, width - labelled)
        numbered = margins.is_header(rows[0][0], some, labels, *sizes)
    return (form.cells(rows[0]), labels[1:], rows[1:]) if numbered else ([], labels, rows)
