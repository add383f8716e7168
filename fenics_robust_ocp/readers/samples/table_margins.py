"""Telling a table's data from its margins: the header, the row labels and rows of totals.

Numbers may be either. The size that is expected settles most cases, and the user the others.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...errors import ProblemError
from ...runtime.checks import whole_number
from ...runtime.parallel import Array
from ..file_errors import quoted
from ..text import to_number

MARGIN_HINT = (
    "`header=True` leaves out a first row of names, `index=True` a first column of labels, and "
    "`footer=1` a last row."
)
SPREADSHEET_ERROR = r"#(?:N/A|NV|NA\b|[A-Z/0]++[!?]|#++(?=[,;\t]))"
# A cell that is meant as a value, even if a faulty one.
_MEANT_AS_VALUE = re.compile(
    rf"[-+(<>=']?[.,]?\d|{SPREADSHEET_ERROR}|(?i:[-+]?(?:nan?|n/a|inf|infinity|null|none)|[-?*])$"
)
_CORNER = re.compile(r"(?i)|id|index|name|(?:case|cell|node|run|sample|scenario|reali[sz]ation)s?")
_TOTAL = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|summe|somme|gesamt)\W*")
_MEAN = re.compile(r"(?i)(?:mean|average|avg|std|stdev)\W*")


@dataclass(frozen=True)
class Margins:
    """The arguments of ``read_samples`` that have these names. None leaves it to the file."""

    header: bool | str | None = None
    index: bool | str | None = None
    footer: int | None = None

    def __post_init__(self) -> None:
        for name, value in (("header", self.header), ("index", self.index)):
            # Not 0 or 1, which pandas would take for the number of a row or a column.
            if not (isinstance(value, bool | None) or (isinstance(value, str) and value == "sort")):
                raise ProblemError(f'`{name}` must be True, False or "sort", not {value!r}.')
        if self.footer is not None:
            whole_number("`footer`", self.footer, 0)


def is_title(cells: list[str], width: int) -> bool:
    """Whether a line above the first row is words, and not a row with a fault."""
    values = sum(bool(_MEANT_AS_VALUE.match(cell)) for cell in cells)
    if not values:
        return any(cells)
    filled = sum(map(bool, cells))
    return not _MEANT_AS_VALUE.match(cells[0]) and len(cells) != width and 2 * values <= filled


@dataclass
class Judge:
    """The decisions on one table.

    Attributes:
        said: What the user has settled.
        fits: Whether so many rows and columns would be of use.
        warnings: The doubts that are too slight for a refusal.
    """

    said: Margins
    fits: Callable[[int, int], bool]
    warnings: list[str] = field(default_factory=list)

    def is_header(self, line: int, cells: list[str], last: list[str], firsts: list[str]) -> bool:
        """Whether the first line with numbers is a header, by its corner or by counting columns."""
        if self.said.header is not None or len(firsts) == 1:
            return bool(self.said.header) and len(firsts) > 1
        corner = _number(cells[0] if cells else "") is None
        lone_zero = cells == ["0"] and len(last) == 1  # the name of an unnamed pandas Series
        counts = lone_zero or (len(cells) > 1 + corner and _counts(cells[corner:]))
        if (
            len(cells) > 1 and not cells[0]
        ):  # pandas' corner, unless it is a gap in a column of values
            return _counts(cells[1:]) or all(c.isdigit() or _number(c) is None for c in firsts[1:])
        if not counts:
            return False
        rows, widths = len(firsts), (len(cells), len(cells) - 1)
        as_data, as_header = (any(self.fits(n, w) for w in widths) for n in (rows, rows - 1))
        if as_data and not as_header:
            if not all(map(str.isdigit, last)):
                self.warnings.append(_header_doubt(line, "It is read as data. "))
            return False
        unlike_data = corner or not all(map(str.isdigit, last))
        telling = len(cells) >= 10 + corner or (len(cells) > 1 and cells[corner] == "0")
        if not _CORNER.fullmatch(cells[0]):
            if as_data and not (unlike_data and telling):
                raise ProblemError(_header_doubt(line))
            self.warnings.append(_header_doubt(line, "It is left out. "))
        return True

    def has_index(self, header: list[str], firsts: list[str], width: int) -> bool:
        """Whether the first column labels the rows."""
        if self.said.index is not None or width < 2:
            return bool(self.said.index)
        if header[:1] == [""] or not any(not c or _MEANT_AS_VALUE.match(c) for c in firsts):
            return True
        if (
            len(firsts) > 1
            and len(set(firsts)) > 1
            and all(c and _number(c) is None for c in firsts)
        ):
            labelled = self.fits(len(firsts), width - 1)  # dates, "1a", "10%"
        else:
            labelled = len(firsts) > 1 and _counts(firsts) and self.fits(len(firsts), width - 1)
        if labelled:
            self._doubt(
                self.fits(len(firsts), width) and _counts(firsts),
                f"the first column ({quoted(', '.join(firsts[:3]))}) seems to label the rows. Pass "
                "`index=True` if it does, or `index=False` if it holds values.",
                "It is left out.",
            )
        return labelled

    def check_title(
        self, line: int, titles: list[list[str]], width: int, label: str | None, padded: bool
    ) -> None:
        """The last of the titles, which touches the rows, may be one of them with faulty cells.

        ``label`` is that of the first row, and ``padded`` tells of a delimiter for every column.
        """
        *above, cells = titles
        if not (cells and cells[0]) or self.said.header == (len(cells) == width):
            return
        under_header = any(len(title) == width for title in above)
        has_value = bool(re.search(r"\d[.,]\d+$", cells[-1]))
        grave, slight = False, has_value and under_header
        if label is not None and len(cells) < width:
            grave, slight = (
                padded or _stem(cells[0]) == _stem(label),
                len(cells) < max(2, width - 1),
            )
        elif label is not None and len(cells) == width:
            grave, slight = slight, has_value or under_header
        if grave or slight:
            self._doubt(
                grave,
                f"line {line} could be a title, or a row with gaps or faults. Give its cells plain "
                f"numbers, or pass `header={len(cells) == width}` if it is not a row.",
                "It is left out.",
            )

    def check_comment(self, line: int, cells: list[str], count: int) -> None:
        """A comment may be a row of ``count`` values with a label such as #1."""
        label, *values = [cells[0].lstrip("#% "), *cells[1:]]
        if label and len(values) == count and None not in map(_number, values):
            self._doubt(
                label.isdigit() and self.said.index is None,
                f"line {line} looks like a row, but # or % makes it a comment. Put its label in "
                "quotes if it is a row; if not, remove it or pass `index=True`.",
                "It is left out.",
            )

    def checked(
        self,
        table: Array,
        written: Callable[[int], tuple[int, list[str]]],
        header: list[str],
        labels: list[str],
    ) -> Array:
        """The table in its proper order, once no row or column of it seems to be a margin.

        ``written`` gives the line and the cells of a row.
        """
        rows, columns = table.shape
        if not self.fits(rows, columns):
            return table
        if self.fits(rows - 1, columns):
            if not header and self.said.header is None and rows > 1:
                self._check_first_row(table, *written(0))
            if self.said.footer is None:
                self._check_totals(table, labels, lambda row: written(row)[1], "row")
        if columns > 1 and self.fits(rows, columns - 1) and self.said.footer is None:
            self._check_totals(table.T, header, lambda k: written(0)[1][k : k + 1], "column")
        # The order of whole samples matters only to their weights.
        of_samples = columns > 1 and self.fits(rows + 1, columns) and self.fits(rows + 2, columns)
        table = table[self._order(labels, "index", self.said.index, not of_samples)]
        return table[:, self._order(header, "header", self.said.header, True)]

    def _check_first_row(self, table: Array, line: int, cells: list[str]) -> None:
        """Tags and coordinates stand out by being whole numbers, or by rising."""
        if len(cells) == 1:  # a name or a count above weights that add up to 1
            if cells[0].isdigit() and 2 < len(table) <= table[0, 0] + 1 and _is_one(table[1:]):
                raise ProblemError(_header_doubt(line))
            return
        whole = (table == table.round()).all(axis=1)
        rising = (table[:, 1:] > table[:, :-1]).all(axis=1) & (len(cells) > 3)
        alone = any(kind[0] and not kind[1:].any() for kind in (whole, rising))
        numbering = rising[0] or (len(cells) > 3 and table[0].max() == len(cells) - 1)
        if len(set(cells)) == len(cells) and (alone or (whole[0] and numbering)):
            sure = alone and all(cell.lstrip("-").isdigit() for cell in cells)
            self._doubt(sure, _header_doubt(line), "It is read as data.")

    def _check_totals(
        self, table: Array, labels: list[str], cells: Callable[[int], list[str]], kind: str
    ) -> None:
        """Look for a sum or a mean of the other rows, by the labels and by arithmetic."""
        count = len(table)
        found = [(True, k) for k, label in enumerate(labels) if _TOTAL.fullmatch(label)]
        if len(labels) > 2:
            stems = {_stem(label) for label in labels[:-1]}
            sure = bool(_MEAN.fullmatch(labels[-1])) or (stems == {"0"} != {_stem(labels[-1])})
            if sure or (len(stems) == 1 and _stem(labels[-1]) not in stems):
                found.append((sure, count - 1))
        # Summaries stand at the end, where there may be a few, or a sum comes first.
        for row in (
            [*range(max(2, count - 4), count), 0] if count > 2 and not _is_one(table) else []
        ):
            others = table[:row] if row else table[1:]
            if _summarises(table[row], cells(row), others, with_mean=row > 0):
                # Multiples of one row, like the weights 1, 2, 3, often add up by chance.
                varied = np.linalg.matrix_rank(others[:20], rtol=1e-3) > 1
                of_weights = table[row].tolist() in ([1], [100]) or (bool(labels) and row > 2)
                found.append((varied or (table.shape[1] == 1 and of_weights), row))
        if found:
            sure, row = max(found, key=lambda doubt: (doubt[0], -doubt[1]))
            remedy = f"pass `footer={count - row}`" if row and kind == "row" else "remove it"
            self._doubt(
                sure,
                f"{kind} {row + 1} of {count}{f' ({quoted(labels[row])})' if labels else ''} "
                f"seems to be a total or a mean. If so, {remedy}; if not, pass `footer=0`.",
                "It is read as data.",
            )

    def _order(self, labels: list[str], name: str, said: object, matters: bool) -> slice | Array:
        """The order in which to take labelled rows or columns."""
        numbers = [_number(label) for label in labels]
        plain = None not in numbers
        if not plain and len({_stem(label) for label in labels}) == 1:
            numbers = [_number(" ".join(re.findall(r"\d+", label))) for label in labels]
        if not labels or None in numbers:
            if said == "sort":
                raise ProblemError(f'`{name}="sort"` needs one number in each label of the {name}.')
            return slice(None)
        keys = np.array(numbers)
        if said == "sort":
            return np.argsort(keys, kind="stable")
        steps, gaps = np.diff(keys), np.diff(np.sort(keys))
        shown = f"the labels of the {name} ({quoted(', '.join(labels[:9]))})"
        if (steps < 0).any() and (plain or (gaps == 1).all()):
            self._doubt(
                plain and matters and said is None and bool(gaps.all()),
                f'{shown} are out of order. Pass `{name}="sort"` to follow them, or `{name}=True` '
                "to keep the file's order.",
                "The file's order is kept.",
            )
        elif plain and said is None and not _counts(labels):
            self.warnings.append(
                f"{shown} do not count from 0 or 1, and are left out. Pass `{name}=True` if they "
                f"are labels, or `{name}=False` if they are values."
            )
        return slice(None)

    def _doubt(self, grave: bool, message: str, outcome: str) -> None:
        if grave:
            raise ProblemError(message)
        self.warnings.append(f"{message} {outcome}")


def _header_doubt(line: int, outcome: str = "") -> str:
    return (
        f"line {line} could be a header or a sample. {outcome}Pass `header=True` to leave it out, "
        "or `header=False` to read it."
    )


def _number(cell: str) -> float | None:
    return to_number(cell.replace(",", "."))


def _is_one(table: Array) -> bool:
    """Whether a table is a column of probabilities."""
    return bool(table.shape[1] == 1 and abs(table).max() <= 1 and abs(table.sum() - 1) < 1e-3)


def _stem(label: str) -> str:
    """What "run1" and "run25" have in common."""
    return re.sub(r"\d+", "0", label)


def _counts(cells: list[str]) -> bool:
    """Whether cells count up from 0 or 1."""
    return cells[:1] in (["0"], ["1"]) and all(
        cell == str(number) for number, cell in enumerate(cells, int(cells[0]))
    )


def _summarises(row: Array, cells: list[str], others: Array, with_mean: bool) -> bool:
    """Whether a row is the sum or the mean of others, up to the digits that are written."""
    parts = [re.split("[eEdD]", f"{cell.replace(',', '.')}e0") for cell in cells[:100]]
    digits = max(len(part[0].replace(".", "").lstrip("+-0")) for part in parts)
    place = min(float(part[1]) - len(part[0].partition(".")[2]) for part in parts)
    with np.errstate(all="ignore"):
        unit = np.maximum(np.float64(10) ** place, abs(row) * 10.0 ** max(1 - digits, -12))
        mean = others.mean(axis=0)
        guesses = [(mean * len(others), unit * len(others) ** 0.5, abs(mean).mean())]
        if with_mean:
            guesses.append((mean, unit, others.std(axis=0).mean()))
        # With few digits, any row is that close; so it must be close for the data's scale too.
        return any(
            (abs(row - guess) <= slack).all() and abs(row - guess).mean() < scale / 10
            for guess, slack, scale in guesses
        )
