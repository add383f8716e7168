"""Tables of numbers in CSV and plain text: from lines to cells, and from cells to numbers."""

import csv
import re
from array import array
from collections.abc import Callable

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..contents import Contents, require_room
from ..file_errors import quoted
from ..text import FORTRAN_EXPONENTS, to_number
from .table_margins import MARGIN_HINT, SPREADSHEET_ERROR, Judge, Margins, is_title

Line = tuple[int, str]

# A spreadsheet's errors start with # too, and a row that has one must not vanish.
_COMMENT = re.compile(rf"\s*+(?!{SPREADSHEET_ERROR})[#%]")
_WORD = re.compile(r'"[^"]*+"|\S+')
_NOT_IN_NUMBERS = re.compile(r"[^0-9eE.+\- ]")
_COMMA_PAIR = re.compile(r"[+-]?\d++(?:,\d++)?(?:[eEdD][+-]?\d++)?")
_COMMA_IS_DECIMAL = re.compile(r",0\d|,\d++[eEdD]|-0,")
_SPACED_DECIMAL_COMMAS = re.compile(r"\d ++[+-]?\d")
# A mark that cannot be a separator of thousands.
_PROVEN_DECIMAL = {
    mark: re.compile(rf"[{mark}](?!\d{{3}}(?![\deEdD]))|(?<!\d)0?[{mark}]|\d{{4}}[{mark}]")
    for mark in ",."
}


def parse_table(
    text: str,
    decimal: str | None = None,
    may_wrap: bool = False,
    margins: Margins | None = None,
    fits: Callable[[tuple[int, int], bool], bool] | None = None,
) -> Contents:
    """Read the numbers of a table, without its title, header, row labels and footer.

    Args:
        text: The whole file.
        decimal: The decimal mark, "." or ","; by default the file must show which.
        may_wrap: Whether the last line of a table parted by white space may be short.
        margins: What the user says about the header, the row labels and the footer.
        fits: Whether an array of some shape, parted by white space or not, would be of use. By
            default, any number of whole rows is.
    """
    margins = margins or Margins()
    lines, passed_over = _lines(text, margins.footer or 0)
    # The last line with a digit shows the table's form, as no title stands there.
    typical = next((line for line in reversed(lines) if re.search(r"\d", line[1])), lines[-1])
    delimiter = _delimiter(lines, typical[1], decimal)
    spaced, last = delimiter in (None, "\t"), _cells(typical, delimiter)
    indent = _indent(lines, delimiter, last)
    width = len(last) - indent

    def split(line: Line) -> list[str]:
        cells = _cells(line, delimiter)
        return cells if any(cells[:indent]) else cells[indent:]

    start = next((k for k, line in enumerate(lines) if not is_title(split(line), width)), None)
    if start is None:
        raise ProblemError(
            f"no line is a row of numbers; line {lines[-1][0]} is {quoted(lines[-1][1])}. Part the "
            "numbers with commas, semicolons, tabs or spaces. A line that starts with # or % is a "
            "comment, so put such labels in quotes."
        )
    titles, rows = lines[:start], lines[start:]
    judge = Judge(margins, lambda *shape: fits(shape, spaced) if fits else shape[1] == width)
    header = split(titles[-1]) if titles else []
    if spaced and len(header) == width - 1 and titles and titles[-1][1].startswith('"'):
        header.insert(0, "")  # R's write.table leaves out the corner
    labels = [(split(row) or [""])[0] for row in rows]
    if len(header) != width and judge.is_header(rows[0][0], split(rows[0]), last, labels):
        header, titles, rows, labels = split(rows[0]), [], rows[1:], labels[1:]
    labelled = judge.has_index(header if len(header) == width else [], labels, width)
    if titles and titles[-1][0] == rows[0][0] - 1:
        padded = delimiter is not None and titles[-1][1].count(delimiter) >= width - 1
        label = labels[0] if labelled else None
        judge.check_title(titles[-1][0], [*map(split, titles[:-1]), header], width, label, padded)
    for line in passed_over:
        if _COMMENT.match(line[1]):
            if labelled or line[0] > rows[0][0]:
                judge.check_comment(line[0], split(line), width - labelled)
        elif line[1].strip() and rows[0][0] - (len(header) == width) <= line[0] < rows[-1][0]:
            judge.warnings.append(f"line {line[0]} has only empty cells, and is left out.")

    skip = indent + labelled
    decimal = decimal or _decimal_mark(rows, delimiter, skip)
    table = _values(rows, delimiter, skip, decimal, indent + len(header), may_wrap and spaced)
    if table.ndim == 2:
        table = judge.checked(
            table,
            lambda row: (rows[row][0], _cells(rows[row], delimiter)[skip:]),
            header[labelled:] if len(header) == width else [],
            labels if labelled else [],
        )
    return Contents(table, rows[0][0], spaced, warnings=tuple(judge.warnings))


def _lines(text: str, footer: int) -> tuple[list[Line], list[Line]]:
    """The numbered lines above the footer, and apart from them the comments and blank lines."""
    require_room(len(text) + 250 * text.count("\n"))
    lines, passed_over = list[Line](), list[Line]()
    for line in enumerate(text.split("\n"), start=1):
        # pandas writes a gap in a single column as "".
        blank = not line[1].strip(' \t\f,;"') and line[1] != '""'
        (passed_over if blank or _COMMENT.match(line[1]) else lines).append(line)
    if len(lines) <= footer:
        raise ProblemError("it holds no numbers, but in comments or the footer. Check the file.")
    require_room(80 * max(len(line[1]) for line in lines))
    return lines[: len(lines) - footer], passed_over


def _delimiter(lines: list[Line], typical: str, decimal: str | None) -> str | None:
    """What parts the cells; None for white space."""
    unquoted = re.sub(r'"[^"]*+"', '""', typical).strip()
    for delimiter in ";\t|":
        if delimiter in unquoted:
            return delimiter
    if decimal is None and _COMMA_PAIR.fullmatch(unquoted):
        _refuse_pairs([line for line in lines if _COMMA_PAIR.fullmatch(line[1].strip())])
        return None
    if "," not in unquoted or _SPACED_DECIMAL_COMMAS.search(unquoted):
        return None
    return None if decimal == "," and '"' not in typical else ","


def _refuse_pairs(pairs: list[Line]) -> None:
    """Refuse lines like ``1,5`` unless one of them shows that they are a single column."""
    if all("," in text and not _COMMA_IS_DECIMAL.search(text) for _, text in pairs):
        raise ProblemError(
            f"line {pairs[0][0]}: {quoted(pairs[0][1].strip())} could be one number or two. Pass "
            '`decimal=","` for one or `decimal="."` for two, or write decimal points.'
        )


def _cells(line: Line, delimiter: str | None) -> list[str]:
    number, text = line
    if delimiter is None:
        return [cell.strip('"') for cell in _WORD.findall(text)] if '"' in text else text.split()
    try:
        cells = (
            next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            if '"' in text
            else text.split(delimiter)
        )
    except csv.Error as error:
        raise ProblemError(f"line {number}: {error}. Check its quotation marks.") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _indent(lines: list[Line], delimiter: str | None, typical: list[str]) -> int:
    """How many empty columns stand to the left of the table."""
    empty = next((column for column, cell in enumerate(typical) if cell), 0)
    rows = (_cells(line, delimiter) for line in lines)
    if empty and any(any(cells[:empty]) for cells in rows if not is_title(cells, len(typical))):
        return 0
    return empty


def _decimal_mark(rows: list[Line], delimiter: str | None, labels: int) -> str:
    """The decimal mark, if the file shows it. Separators of thousands are never accepted."""
    suspect = "," if delimiter != ";" or any("," in text for _, text in rows) else "."
    example = None
    for row in rows:
        if suspect not in row[1] or (delimiter == "," and '"' not in row[1]):
            continue
        for cell in _cells(row, delimiter)[labels:]:
            if suspect in cell:
                if (delimiter, suspect) == (";", ",") or _PROVEN_DECIMAL[suspect].search(cell):
                    return suspect
                example = example or (row[0], cell)
    if example is None:
        return "."
    raise ProblemError(
        f"line {example[0]}: the {suspect!r} in {quoted(example[1])} could mark decimals or "
        f'thousands. Save without separators of thousands, or pass `decimal="{suspect}"`.'
    )


def _values(
    rows: list[Line], delimiter: str | None, labels: int, decimal: str, named: int, may_wrap: bool
) -> Array:
    """Rows by columns; or flat, if the last line is shorter than the others."""
    values, width = array("d"), 0
    for line in rows:
        cells = _cells(line, delimiter)
        if delimiter and len(cells) < named == line[1].count(delimiter) + 1:
            cells.append("")  # a column that has a name is not just a trailing delimiter
        numbers = _numbers(line[0], cells, labels, decimal)
        if not width:
            width = len(numbers)
            require_room(32 * width * len(rows), width * len(rows))
        if len(numbers) != width and not (may_wrap and line is rows[-1] and len(numbers) < width):
            raise ProblemError(
                f"line {line[0]} has {len(numbers)} values, but line {rows[0][0]} has {width}. "
                f"Fill every cell. {MARGIN_HINT}"
            )
        values.extend(numbers)
    flat = np.frombuffer(values)
    return flat if len(flat) % width else flat.reshape(-1, width)


def _numbers(line: int, cells: list[str], labels: int, decimal: str) -> list[float]:
    # Swapping the marks turns a stray point among decimal commas into a fault.
    marks = FORTRAN_EXPONENTS | ({ord(","): ".", ord("."): ","} if decimal == "," else {})
    plain = " ".join(cells[labels:]).translate(marks)
    if not _NOT_IN_NUMBERS.search(plain):
        try:
            numbers = list(map(float, plain.split(" ")))
        except ValueError:
            pass
        else:
            if len(numbers) == len(cells) - labels and max(map(abs, numbers)) < np.inf:
                return numbers
    faults = (
        (column, cell)
        for column, cell in enumerate(cells[labels:], start=labels + 1)
        if to_number(cell.translate(marks)) is None
    )
    column, cell = next(faults, (labels + 1, ""))
    fault = f": {quoted(cell)} is not a finite number with {decimal!r} as its decimal mark"
    raise ProblemError(
        f"line {line}, column {column}{fault if cell else ' is empty'}. Give every cell a plain "
        f"number, without units or separators of thousands. {MARGIN_HINT}"
    )
