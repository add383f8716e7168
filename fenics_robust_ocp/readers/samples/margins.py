"""Telling a table's data from its margins: the header, the index of row labels, and totals.

A margin is either plain from the file, or it is in doubt and the table is refused. ``fits`` says
whether so many rows and columns would be of use.
"""

import re
from collections.abc import Callable, Iterable
from itertools import takewhile

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..file_errors import quoted
from ..text import to_number
from .options import Options

Fits = Callable[[int, int], bool]

SPREADSHEET_ERROR = r"#(?:N/A|NV|NA\b|[A-Z/0]++[!?]|#++(?=[,;\t]))"
_GAP = r"(?i:[-+]?(?:nan?|n/a|inf|infinity|null|none)|[-?*])$"
_RATE = r"\(?1/[^\W\d]"  # a unit such as 1/s
# A cell that is meant as a value, even if a faulty one.
_VALUE = re.compile(rf"(?!{_RATE})[-+(<>='$€£]?[.,]?\d|{SPREADSHEET_ERROR}|{_GAP}")
_DATE = r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d\d"
_PROSE = r"\d++(?:st|nd|rd|th| [a-z]{4,}) [a-z]"
_AMOUNT = re.compile(
    rf"(?!{_DATE}|{_PROSE}|{_RATE})[-+(<>='~≈≤≥±$€£ ]*+[.,]?\d|{SPREADSHEET_ERROR}"
)
# "3 sensors failed" and "about 0.25" count as text only beside plainer words.
_NO_WORD = re.compile(rf"{_GAP}|{_PROSE}|\D*+\d++[.,]\d++ ?\S*+$")
_NO_LABEL = re.compile(r"(?i)\W*|[\[(].*|(?:unit[eé]?s?|einheit(?:en)?|text)\W*")
_WHOLE = re.compile(r"-?\d+")
CORNER = re.compile(r"(?i)|id|index|name|(?:case|cell|node|run|sample|scenario|reali[sz]ation)s?")
_TOTAL = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|summe|somme|gesamt)\W*")
_STATISTIC = re.compile(r"(?i)(?:mean|median|average|avg|std|stdev|mittelwert|moyenne)\W*|")


def is_title(cells: list[str], width: int) -> bool:
    """Whether a line above the first row is words or units, and not a row with a fault."""
    values = [k for k, cell in enumerate(cells) if cell != "-" and _VALUE.match(cell)]
    few = 2 * len(values) <= sum(map(bool, cells)) and len(cells) != width
    return any(cells) and (not values or (few and values[0] > 0))


def count_titles(lines: Iterable[list[str]], last: list[str], delimited: bool) -> int:
    """How many lines stand above the first row, whose remarks may outnumber its values."""
    columns = {k for k, cell in enumerate(last) if _number(cell) is not None}
    count, header = 0, list[str]()
    for number, cells in enumerate(takewhile(lambda c: is_title(c, len(last)), lines), start=1):
        values = [c for k, c in enumerate(cells) if k in columns and c != "-" and _VALUE.match(c)]
        is_row = len(values) >= (1 if delimited and len(cells) > len(last) else len(columns) or 1)
        if is_row and not delimited:
            # "Run 7 of the model" looks like a row, so a header must announce the remark.
            announced = max(columns) + 1 < len(header) <= len(cells)
            is_row = announced and bool(CORNER.fullmatch(header[0]) or not values[0].isdigit())
        if not is_row:
            count, header = number, header if len(cells) == len(header) else cells  # not units
    return count


def has_number(cells: list[str]) -> bool:
    """Whether any cell is a number, even a faulty one."""
    return any(_AMOUNT.match(cell) for cell in cells)


def survey(rows: Iterable[list[str]]) -> tuple[set[int], set[int]]:
    """The columns with a word and no number, not even a faulty one; and all that have a cell."""
    filled, words, numbers = set[int](), set[int](), set[int]()
    for cells in rows:
        for k in [k for k, cell in enumerate(cells) if k not in numbers and cell]:
            filled.add(k)
            if _AMOUNT.match(cells[k]):
                numbers.add(k)
            elif not _NO_WORD.match(cells[k]):
                words.add(k)
    return words - numbers, filled


def has_index(heads: list[list[str]], firsts: list[str], width: int, text: int, fits: Fits) -> bool:
    """Whether the rows' first cells are labels. ``text`` columns were left out of ``width``."""
    count, corners = len(firsts), [head[0] for head in heads if len(head) == width]
    # An empty cell among the units is no corner if the table needs the column.
    known = [*filter(CORNER.fullmatch, corners)]
    corner = known[-1] if known and fits(count, width - 1) else (corners or firsts)[0]
    under = firsts if corners or _number(corner) is not None else firsts[1:] or firsts
    # A lone row has no others to show whether it starts with its own number.
    lone, whole = count == 1 and fits(1, width), bool(_WHOLE.fullmatch(firsts[0]))
    doubt = lone and whole and bool(text or any("-" in head for head in heads))
    if any(firsts) and not any(map(_VALUE.match, firsts)):
        return True
    is_value = doubt or (lone and not whole and _number(firsts[0]) is not None)
    if corners and not corner and not (corners[0] and is_value):
        return True
    # A column that was left out must not let the index pass for values.
    if not any(fits(count - k, width - 1 + n) for k in (0, not corners) for n in (0, text)):
        return False
    others = [cell for cell in under if not _WHOLE.fullmatch(cell)]
    spelt = bool(others) and all(_number(cell) is None for cell in others)  # dates, "1a", "10%"
    pattern = (count > 1 or "-" in corners) and (spelt or _counts(under))
    if not (CORNER.fullmatch(corner) or pattern or doubt):
        return False
    if fits(count, width) and (corner or corners):
        raise ProblemError(
            f"the first column ({quoted(', '.join(firsts[:3]))}) could label the rows. Pass "
            "`index=True` if it does, or `index=False` if it holds values."
        )
    return True


def is_header(
    line: int, rows: list[list[str]], labels: list[str], as_data: bool, as_header: bool
) -> bool:
    """Whether the first of some rows of numbers names the columns.

    ``labels`` is the index, if any. The last two arguments say which reading has a size that fits.
    """
    names, unlike = rows[0], _stands_out(rows)
    decimals = not all(_WHOLE.fullmatch(cell) for row in rows[1:] for cell in row)
    corner = bool(labels and CORNER.fullmatch(labels[0]))
    # Another word above labels that are all numbers may be their name too.
    named = corner or [k for k, label in enumerate(labels) if _number(label) is None] == [0]
    like_names = unlike or all(_WHOLE.fullmatch(name) or _number(name) is None for name in names)
    if (named and labels[1] == "0") or (corner and like_names):
        return True
    counts, from_zero = _counts(names) and names != ["1"], names[:1] == ["0"]
    # Counting is pandas' default header, unless a small sample may well count too.
    default = counts and len(names) > (1 if from_zero else 9) and (decimals or _numbers_cells(rows))
    if as_header and (default or (counts and not as_data and (decimals or from_zero))):
        return True
    if corner or (default and as_data) or (as_header and (named or unlike or counts)):
        raise ProblemError(
            f"line {line} could be a header or a sample. Pass `header=True` to leave it out, or "
            "`header=False` to read it."
        )
    return default


def _stands_out(rows: list[list[str]]) -> bool:
    """Whether only the first row looks like tags, coordinates or a name, by more than chance."""
    first, *others = (np.array([_number(cell) for cell in row], float) for row in rows)
    whole = [all(map(_WHOLE.fullmatch, row)) for row in rows]
    largest = max(abs(row).max(initial=0) for row in others)
    if len(set(first)) < max(1, len(first)):
        return False
    if whole[0] and ((first.min() > 5 * largest and first.max() > 99) or _numbers_cells(rows)):
        return True
    if whole[0] and not any(whole[1:]):
        precise = any(re.search(r"[.,](?:\d{4}|0$)", cell) for row in rows[1:] for cell in row)
        return bool(len(first) > 1 or precise or first[0] > max(1, 2 * largest))
    steps = [np.diff(row) for row in (first, *others)]
    even = [len(s) > 1 + w and np.ptp(s) < 0.02 * abs(s[0]) for s, w in zip(steps, whole)]
    rising = [len(s) > 4 and (s > 0).all() for s in steps]
    return any(kind[0] and not any(kind[1:]) for kind in (even, rising))


def _numbers_cells(rows: list[list[str]]) -> bool:
    """Whether the first row is 0 to n - 1 in some order, and no other row reaches that far."""
    count = len(rows[0])
    is_order = count > 3 and set(rows[0]) == set(map(str, range(count)))
    return is_order and all((_number(cell) or 0) < count - 1 for row in rows[1:] for cell in row)


def could_be_row(titles: list[list[str]], width: int, labels: list[str], padded: bool) -> bool:
    """Whether the last title may be a row with gaps. ``padded``: it has a row's delimiters."""
    *above, cells = titles
    headers = [title for title in above if len(title) == width]
    has_value = bool(cells and re.search(r"\d[.,]\d+$", cells[-1]))
    labelled = bool(labels and cells) and not _NO_LABEL.fullmatch(cells[0])
    if {*cells[bool(labels) :]} - {""} == {"-"} and (labelled or not headers):
        return True
    if not labelled or len(cells) > width:
        return bool(headers) and (has_value or (padded and not cells))
    if any(CORNER.fullmatch(header[0]) for header in headers) or has_value:
        return True
    if len({*map(_stem, labels)}) == 1 < len(labels):
        return _stem(cells[0]) == _stem(labels[0]) and len(cells) < width
    return padded and len(cells) < width and (" " not in cells[0] or " " in "".join(labels))


def checked(
    table: Array, names: list[str], labels: list[str], notes: list[str], said: Options, fits: Fits
) -> Array:
    """The table in order, unless it can spare a total. ``notes`` are the last row's text."""
    rows, columns = table.shape
    names = names if len(names) == columns else []
    if said.footer is None and fits(rows - 1, columns):
        _refuse_totals(table, labels, notes, "row")
    if said.footer is None and columns > 1 and fits(rows, columns - 1):
        _refuse_totals(table.T, names, [], "column")
    return table[_order(labels, "index", said.index)][:, _order(names, "header", said.header)]


def _refuse_totals(table: Array, labels: list[str], notes: list[str], kind: str) -> None:
    """Refuse a "row" or a "column" that sums up the others, by its label or by its values."""
    count = len(table)
    found = [k for k, label in enumerate(labels) if _TOTAL.fullmatch(label)]
    found += [count - 1 for n in notes if n and (_TOTAL.fullmatch(n) or _STATISTIC.fullmatch(n))]
    if len(labels) > 1 and labels[-2]:
        stems = {*map(_stem, labels[:-1])}
        breaks = len(stems) == 1 < len({*labels[:-1]}) and _stem(labels[-1]) not in stems
        found += [count - 1] * bool(breaks or _STATISTIC.fullmatch(labels[-1]))
    values = np.unique(table[:, :100], axis=1)
    if count > 2 and not _adds_up_to_one(values):
        # Summaries stand at the end, where there may be a few, or a sum comes first.
        ends = range(max(2, count - 4), count)
        found += [k for k in ends if _summarises(values[k], values[:k], 2 * (count - 1 - k))]
        found += [0] * _summarises(values[0], values[1:], 2)
    if found:
        row = min(found)
        remedy = f"pass `footer={count - row}`" if row and kind == "row" else "remove it"
        raise ProblemError(
            f"{kind} {row + 1} of {count}{f' ({quoted(labels[row])})' if labels else ''} seems to "
            f"be a total or a mean. If so, {remedy}; if not, pass `footer=0`."
        )


def _adds_up_to_one(table: Array) -> bool:
    with np.errstate(all="ignore"):
        return table.shape[1] == 1 and bool(table.min() > 0 and abs(table.sum() - 1) < 2e-3)


def _summarises(row: Array, others: Array, more_digits: int) -> bool:
    """Whether a row is the sum or the mean of others, in too many digits for chance."""
    written = [f"{abs(value):.11e}".split("e") for value in row]
    digits = [len(mantissa.replace(".", "").rstrip("0")) for mantissa, _ in written]
    place = min(0, *(int(power) + 1 - n for (_, power), n in zip(written, digits)))
    evidence = sum(digits) - more_digits + 3 * (_adds_up_to_one(others) and not more_digits)
    with np.errstate(all="ignore"):
        unit = np.maximum(10.0**place, abs(row) * 10.0 ** min(-2, 1 - max(digits)))
        total, spread = others.sum(axis=0), others.std(axis=0).mean()

        def near(guess: Array, slack: Array, scale: float) -> bool:
            # With few digits, any row is within the slack; so the data's scale counts too.
            return bool((abs(row - guess) <= slack).all() and abs(row - guess).mean() < scale)

        varied = bool(np.ptp(others, axis=0).any())
        if varied and evidence > 2 and near(total / len(others), unit, spread / 10):
            return True
        if len(others) == 2 and np.allclose(2 * others[0], others[1], rtol=1e-3, atol=0):
            return False  # once, twice and three times the same
        enough = evidence + min(3, len(others) - (not varied)) > 3
        return enough and near(total, unit * len(others) ** 0.5, float(abs(total).mean()) / 30)


def _order(labels: list[str], name: str, said: bool | str | None) -> slice | Array:
    """The order in which to take the rows of the "index" or the columns of the "header"."""
    numbers = [_number(label) for label in labels]
    plain = None not in numbers
    if not plain and len({*map(_stem, labels)}) == 1:
        numbers = [_number(" ".join(re.findall(r"\d+", label))) for label in labels]
    keys = np.array(numbers, float)
    if said == "sort":
        if not labels or None in numbers:
            raise ProblemError(f'`{name}="sort"` needs one number in each label of the {name}.')
        return np.argsort(keys, kind="stable")
    # Names such as P90, P50, P10 are not places, and repeated numbers cannot be.
    gaps = np.diff(np.sort(keys))
    if said is None and (np.diff(keys) < 0).any() and (gaps if plain else gaps == 1).all():
        raise ProblemError(
            f"the labels of the {name} ({quoted(', '.join(labels[:9]))}) are out of order. Pass "
            f'`{name}="sort"` to follow them, or `{name}=True` to keep the file\'s order.'
        )
    return slice(None)


def _number(cell: str) -> float | None:
    return to_number(cell.replace(",", "."))


def _stem(label: str) -> str:
    """What "run1" and "run25" have in common, or "a" and "b", or any two numbers."""
    if _number(label) is not None:
        return "0"
    return "a" if len(label) == 1 else re.sub(r"\d+", "0", label)


def _counts(cells: list[str]) -> bool:
    """Whether cells count up from 0 or 1."""
    start = int(cells[:1] == ["1"])
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))
