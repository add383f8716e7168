"""How a table is written: from lines to cells, and from cells to numbers."""

import csv
import re
from array import array
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..file_errors import quoted
from ..limits import SAMPLES
from ..text import FORTRAN_EXPONENTS, to_number
from .margins import count_titles, has_number, survey
from .options import MARGIN_HINT, Options

Line = tuple[int, str]

_WORD = re.compile(r'(?:"[^"]*+")++|\S+')
_NOT_IN_NUMBERS = re.compile(r"[^0-9eE.+\- ]")
_CORNER = re.compile(r",(?:0$|[^\d,])")
_COMMA_PAIR = re.compile(r"[+-]?\d++(?:,\d++)?(?:[eEdD][+-]?\d++)?")
_NUMBER_CELL = re.compile(r' *+(?:""|[-+.,]*+\d[-+.,\deEdD]*+) *+')
_LABELLED_PAIR = re.compile(r"\s*+(?:([^,]*[^\d\s,]) ++)?([+-]?\d++),\d++(?:[eEdD][+-]?\d++)?\s*+")
_COMMA_IS_DECIMAL = re.compile(r",0\d|,\d++[eEdD]|-0,")
_SPACED_DECIMAL_COMMAS = re.compile(r'(?!.*(?:\.\d++,|,\d++\.|[\d"], ?[^\W\d])).*[\d"] ++[+-]?\d')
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
        fits: Whether so many rows and columns would be of use.
        start: How many lines stand above the first that has numbers.
        body: The same, but past a header of numbers and any text under it.
        text: The columns without numbers that are left out. The first stays, as it is the index.
        width: How many cells a row has besides those, and besides the empty ones around it.
    """

    def __init__(self, lines: list[Line], said: Options, fits: Callable[..., bool]) -> None:
        # The last line with a digit shows the table's form, as no title stands there.
        typical = next((line for line in reversed(lines) if re.search(r"\d", line[1])), lines[-1])
        self.delimiter = mark = _delimiter(lines, typical[1], said.decimal)
        self.spaced, last = mark in (None, "\t"), self.split(typical)
        self.fits = lambda rows, columns: fits(rows, columns, self.spaced)
        self.start = self.body = count_titles(map(self.split, lines), last, bool(mark))
        if said.header and not self.start:
            self.body = 1 + count_titles(map(self.split, lines[1:]), last, bool(mark))
        words, filled = survey(map(self.split, lines[self.body :]))
        first, data, count = min(filled, default=0), filled - words, len(lines) - self.body
        titles = [len(self.split(title)) for title in lines[: self.start]]
        # An empty column is a gap in the data if the table would be of use with it.
        padded = typical[1].count(mark or "\n") + 1
        end = max([len(last), *(length for length in titles if length <= padded)])
        gaps, words = {*range(first, end)} - filled, words - {first}
        inside = end == len(last) or titles[-1] == padded
        if data and gaps and inside and self.fits(count, len(data | gaps)):
            raise _fault(lines[self.body][0], min(gaps), "", "")
        if words and data and not mark:
            # Bare words may be units, or parts of a remark whose numbers would pass for values.
            full, rows = max(filled) + 1, lines[self.body :]
            named = any(min(max(data) + 2, full) <= length <= full for length in titles)
            units = all(k + 1 in words for k in data) and '"' not in typical[1]
            ragged = any(len(self.split(row)) != full for row in rows)
            lone = count == 1 and self.fits(1, len(data) + 1)
            words = set() if not named and (units or ragged or lone) else words
        self.text = words | gaps
        self._unused, self._first, self._length = self.text | {*range(first)}, first, len(last)
        self.width = len(self.kept(last))

    def split(self, line: Line) -> list[str]:
        """The cells of a line, without the empty ones at its end."""
        number, text = line
        if self.delimiter is None:
            return [c.strip('"') for c in _WORD.findall(text)] if '"' in text else text.split()
        cells = text.split(self.delimiter)
        try:
            if '"' in text:
                cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ProblemError(f"line {number}: {error}. Check its quotation marks.") from None
        return _trimmed([cell.strip() for cell in cells])

    def kept(self, cells: list[str]) -> list[str]:
        """Those of a line's cells that are in the index or in a column of numbers."""
        if not self._unused or (any(cells[: self._first]) and len(cells) < self._length):
            return cells  # a title may start to the left of the table
        return _trimmed([cell for k, cell in enumerate(cells) if k not in self._unused])

    def cells(self, line: Line) -> list[str]:
        """The cells of a line that are kept."""
        return self.kept(self.split(line))

    def is_padded(self, line: Line) -> bool:
        """Whether a line has the delimiters of a whole row."""
        return line[1].count(self.delimiter or " ") >= self.width - 1 > 0

    def values(self, rows: list[Line], labels: int, decimal: str | None, may_wrap: bool) -> Array:
        """Rows by columns, without the first ``labels``; or flat, if the last line is short."""
        decimal = decimal or self._decimal_mark(rows, labels)
        values, width = array("d"), 0
        for line in rows:
            numbers = self._numbers(line, labels, decimal)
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

    def _numbers(self, line: Line, labels: int, decimal: str) -> list[float]:
        # Swapping the marks turns a stray point among decimal commas into a fault.
        marks = FORTRAN_EXPONENTS | ({ord(","): ".", ord("."): ","} if decimal == "," else {})
        cells = self.cells(line)[labels:]
        plain = " ".join(cells).translate(marks)
        with suppress(ValueError):
            numbers = list(map(float, plain.split(" ")))
            finite = max(map(abs, numbers)) < np.inf
            if finite and len(numbers) == len(cells) and not _NOT_IN_NUMBERS.search(plain):
                return numbers
        k = next((k for k, cell in enumerate(cells) if to_number(cell.translate(marks)) is None), 0)
        columns = sorted({*range(labels + k + 1 + len(self._unused))} - self._unused)
        raise _fault(line[0], columns[labels + k], [*cells, ""][k], decimal)

    def _decimal_mark(self, rows: list[Line], labels: int) -> str:
        """The decimal mark, if the file shows it. Separators of thousands are never accepted."""
        for mark in ",." if self.delimiter == ";" else ",":
            example, sign = None, '"' if self.delimiter == mark else mark
            for row in (row for row in rows if sign in row[1]):
                marked = (cell for cell in self.cells(row)[labels:] if mark in cell)
                for cell in filter(_NUMBER_CELL.fullmatch, marked):
                    if (self.delimiter, mark) == (";", ",") or _PROVEN_DECIMAL[mark].search(cell):
                        return mark
                    example = example or f"line {row[0]}: the {mark!r} in {quoted(cell)}"
            if example:
                raise ProblemError(
                    f"{example} could mark decimals or thousands. Save without separators of "
                    f'thousands, or pass `decimal="{mark}"`.'
                )
        return "."


def _delimiter(lines: list[Line], typical: str, decimal: str | None) -> str | None:
    unquoted = _unquoted(typical).strip()
    # A delimiter that sets off no number may be the punctuation of a remark.
    found = [mark for mark in ";\t|," if mark in unquoted]
    found.sort(key=lambda mark: mark != "\t" and not _sets_off_number(unquoted.split(mark)))
    if found and found[0] != ",":
        return found[0]
    if _SPACED_DECIMAL_COMMAS.match(unquoted):
        return None
    if decimal is None and (pairs := _comma_pairs(lines, unquoted)):
        if all("," in text and not _COMMA_IS_DECIMAL.search(text) for _, text in pairs):
            raise ProblemError(
                f"line {pairs[0][0]}: {quoted(pairs[0][1].strip())} could be one number or two. "
                'Pass `decimal=","` for one or `decimal="."` for two, or write decimal points.'
            )
        return None
    return "," if re.search('" *,|, *"' if decimal == "," else ",", unquoted) else None


def _sets_off_number(cells: list[str]) -> bool:
    return any(map(_NUMBER_CELL.fullmatch, cells)) or has_number(cells[1:])


def _comma_pairs(lines: list[Line], typical: str) -> list[Line]:
    """The lines like "1,5" or "dry 1,5", unless the file shows that their commas part cells."""
    if _COMMA_PAIR.fullmatch(typical):
        pairs = [line for line in lines if _COMMA_PAIR.fullmatch(line[1].strip())]
        return [] if _CORNER.match(lines[0][1]) else pairs
    if not _LABELLED_PAIR.fullmatch(typical):
        return []
    # A header would have a comma of its own, and not one in a sentence.
    pairs = [line for line in lines if re.search(r",(?! [^\W\d])", line[1])]
    found = (_LABELLED_PAIR.fullmatch(_unquoted(text)) for _, text in pairs)
    labels = [(match[1] or "", float(match[2])) for match in found if match]
    # "case 1,5" and "case 2,7" are numbered labels.
    rising = sorted(labels, key=lambda label: label[0]) == sorted({*labels})
    numbered = rising and len(dict(labels)) < len(labels)
    return pairs if len(labels) == len(pairs) and not numbered else []


def _unquoted(text: str) -> str:
    return re.sub(r'"[^"]*+"', '""', text)


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _fault(line: int, column: int, cell: str, decimal: str) -> ProblemError:
    fault = f": {quoted(cell)} is not a finite number with {decimal!r} as its decimal mark"
    return ProblemError(
        f"line {line}, column {column + 1}{fault if cell else ' is empty'}. Give every cell a "
        "plain number, without units or separators of thousands, and name any column of remarks "
        f"in the header. {MARGIN_HINT}"
    )
