"""How a table is written: from lines to cells, and from cells to numbers."""

import csv
import re
from array import array
from contextlib import suppress

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..file_errors import quoted
from ..limits import SAMPLES
from ..text import FORTRAN_EXPONENTS, to_number
from .margins import is_title
from .options import MARGIN_HINT

Line = tuple[int, str]

_WORD = re.compile(r'"[^"]*+"|\S+')
_NOT_IN_NUMBERS = re.compile(r"[^0-9eE.+\- ]")
_CORNER = re.compile(r",(?:0$|[^\d,])")
_COMMA_PAIR = re.compile(r"[+-]?\d++(?:,\d++)?(?:[eEdD][+-]?\d++)?")
_COMMA_IS_DECIMAL = re.compile(r",0\d|,\d++[eEdD]|-0,")
_SPACED_DECIMAL_COMMAS = re.compile(r"\d ++[+-]?\d")
# A mark that cannot be a separator of thousands.
_PROVEN_DECIMAL = {
    mark: re.compile(rf"[{mark}](?!\d{{3}}(?![\deEdD]))|(?<!\d)0?[{mark}]|\d{{4}}[{mark}]")
    for mark in ",."
}


class Dialect:
    """The form of a table's lines.

    Attributes:
        delimiter: What parts the cells; None for white space.
        spaced: Whether that is white space or a tab, so that the lines may wrap one long list.
        indent: How many empty columns stand to the left of the table.
        width: How many cells a row has besides those.
    """

    def __init__(self, lines: list[Line], decimal: str | None) -> None:
        # The last line with a digit shows the table's form, as no title stands there.
        typical = next((line for line in reversed(lines) if re.search(r"\d", line[1])), lines[-1])
        self.delimiter, self.indent = _delimiter(lines, typical[1], decimal), 0
        self.spaced, last = self.delimiter in (None, "\t"), self.cells(typical)
        empty = next((column for column, cell in enumerate(last) if cell), 0)
        rows = (cells for cells in map(self.cells, lines) if not is_title(cells, len(last)))
        if empty and not any(any(cells[:empty]) for cells in rows):
            self.indent = empty
        self.width = len(last) - self.indent

    def cells(self, line: Line) -> list[str]:
        """The cells of a line, without the indent and the empty ones at its end."""
        number, text = line
        if self.delimiter is None:
            return [c.strip('"') for c in _WORD.findall(text)] if '"' in text else text.split()
        cells = text.split(self.delimiter)
        try:
            if '"' in text:
                cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ProblemError(f"line {number}: {error}. Check its quotation marks.") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells if any(cells[: self.indent]) else cells[self.indent :]

    def is_padded(self, line: Line) -> bool:
        """Whether a line has the delimiters of a whole row."""
        return line[1].count(self.delimiter or " ") >= self.width - 1 > 0

    def values(
        self, rows: list[Line], labels: int, decimal: str | None, named: int, may_wrap: bool
    ) -> Array:
        """Rows by columns; or flat, if the last line is shorter than the others.

        The first ``labels`` columns are left out, and the first ``named`` must not be empty.
        """
        decimal = decimal or self._decimal_mark(rows, labels)
        values, width = array("d"), 0
        for line in rows:
            cells = self.cells(line)
            if len(cells) < named == line[1].count(self.delimiter or "\n") + 1 - self.indent:
                cells.append("")
            numbers = _numbers(line[0], cells[labels:], self.indent + labels + 1, decimal)
            if not width:
                width = len(numbers)
                SAMPLES.require(32 * width * len(rows), width * len(rows))
            wraps = may_wrap and self.spaced and line is rows[-1] and len(numbers) < width
            if len(numbers) != width and not wraps:
                raise ProblemError(
                    f"line {line[0]} has {len(numbers)} values, but line {rows[0][0]} has {width}. "
                    f"Fill every cell. {MARGIN_HINT}"
                )
            values.extend(numbers)
        flat = np.frombuffer(values)
        return flat if len(flat) % width else flat.reshape(-1, width)

    def _decimal_mark(self, rows: list[Line], labels: int) -> str:
        """The decimal mark, if the file shows it. Separators of thousands are never accepted."""
        suspect = "," if self.delimiter != ";" or any("," in text for _, text in rows) else "."
        example = None
        for row in rows:
            if suspect not in row[1] or (self.delimiter == "," and '"' not in row[1]):
                continue
            for cell in self.cells(row)[labels:]:
                if suspect in cell:
                    if (self.delimiter, suspect) == (";", ",") or _PROVEN_DECIMAL[suspect].search(
                        cell
                    ):
                        return suspect
                    example = example or (row[0], cell)
        if example is None:
            return "."
        raise ProblemError(
            f"line {example[0]}: the {suspect!r} in {quoted(example[1])} could mark decimals or "
            f'thousands. Save without separators of thousands, or pass `decimal="{suspect}"`.'
        )


def _delimiter(lines: list[Line], typical: str, decimal: str | None) -> str | None:
    unquoted = re.sub(r'"[^"]*+"', '""', typical).strip()
    for delimiter in ";\t|":
        if delimiter in unquoted:
            return delimiter
    # Lines like 1,5 are two columns under pandas' corner, and one if any of them shows it.
    if decimal is None and _COMMA_PAIR.fullmatch(unquoted) and not _CORNER.match(lines[0][1]):
        pairs = [line for line in lines if _COMMA_PAIR.fullmatch(line[1].strip())]
        if all("," in text and not _COMMA_IS_DECIMAL.search(text) for _, text in pairs):
            raise ProblemError(
                f"line {pairs[0][0]}: {quoted(pairs[0][1].strip())} could be one number or two. "
                'Pass `decimal=","` for one or `decimal="."` for two, or write decimal points.'
            )
        return None
    if "," not in unquoted or _SPACED_DECIMAL_COMMAS.search(unquoted):
        return None
    return None if decimal == "," and '"' not in typical else ","


def _numbers(line: int, cells: list[str], first_column: int, decimal: str) -> list[float]:
    # Swapping the marks turns a stray point among decimal commas into a fault.
    marks = FORTRAN_EXPONENTS | ({ord(","): ".", ord("."): ","} if decimal == "," else {})
    plain = " ".join(cells).translate(marks)
    with suppress(ValueError):
        numbers = list(map(float, plain.split(" ")))
        if (
            len(numbers) == len(cells)
            and not _NOT_IN_NUMBERS.search(plain)
            and max(map(abs, numbers)) < np.inf
        ):
            return numbers
    faults = (k for k, cell in enumerate(cells) if to_number(cell.translate(marks)) is None)
    cell = [*cells, ""][column := next(faults, 0)]
    fault = f": {quoted(cell)} is not a finite number with {decimal!r} as its decimal mark"
    raise ProblemError(
        f"line {line}, column {first_column + column}{fault if cell else ' is empty'}. Give every "
        f"cell a plain number, without units or separators of thousands. {MARGIN_HINT}"
    )
