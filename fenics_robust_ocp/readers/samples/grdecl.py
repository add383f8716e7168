"""Keywords of Eclipse's GRDECL format."""

import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import ProblemError
from ..file_errors import quoted
from ..limits import SAMPLES
from ..text import read_text, to_number
from .contents import Contents

_KEYWORD = re.compile(r"(?i)(?!(?:nan?|inf)\b)[A-Z][A-Z0-9_+-]*")
_KEYWORD_LINE = re.compile(r"^[ \t']*+[A-Za-z]", re.MULTILINE)
_CLOSING_LINE = re.compile(
    r"(?:^|[\d \t*])/[ \t]*+(?:--|$)|^(?:[ \t]*+[\d.][\d.,*eE+-]*+)*+[ \t]*+/[ \t]", re.MULTILINE
)
_TOKEN = re.compile(r"""'[^']*+'|"[^"]*+"|--|/|(?:[^\s/-]|-(?!-))++""")
# Each record of these changes a property, which it names in the given place.
_EDITS = {"COPY": 1, "COPYREG": 1} | dict.fromkeys(
    ["ADD", "ADDREG", "COPYBOX", "EQUALREG", "EQUALS", "MAXVALUE", "MINVALUE", "MULTIPLY",
     "MULTIREG", "OPERATE", "OPERATER"], 0,
)  # fmt: skip
# Their records go on until an empty one, and may start with a name that is no keyword.
_LISTS = frozenset(
    [*_EDITS, "AQUANCON", "AQUCON", "AQUNUM", "EDITNNC", "EDITNNCR", "FAULTS", "MULTFLT",
     "MULTREGT", "NNC", "PATHS", "THPRESFT"]
)  # fmt: skip
_OTHER_FILES = ("INCLUDE", "IMPORT")
_NOT_PROPERTIES = _LISTS | frozenset(
    [*_OTHER_FILES, "ACTNUM", "BOX", "COORD", "COORDSYS", "DIMENS", "GDFILE", "GDORIENT",
     "GRIDFILE", "GRIDUNIT", "MAPAXES", "MAPUNITS", "MESSAGES", "MINPORV", "MINPV", "PINCH",
     "RPTGRID", "SPECGRID", "START", "TABDIMS", "ZCORN"]
)  # fmt: skip


@dataclass
class _Keyword:
    """A keyword with its records unparsed: the line, the words, and whether a slash ends them."""

    name: str
    line: int
    rows: list[tuple[int, str, bool]] = field(default_factory=list)

    @property
    def has_data(self) -> bool:
        """Whether anything stands before its first slash."""
        return bool(self.rows and self.rows[0][1])

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """The first line and the unquoted words of each record."""
        first, words = 0, list[str]()
        for number, row, closed in self.rows:
            first = first or number
            words += map(_unquoted, _TOKEN.findall(row))
            if words and (closed or number == self.rows[-1][0]):
                yield first, words
                first, words = 0, []


def looks_like_grdecl(text: str) -> bool:
    """Whether a text has a keyword and a closing slash."""
    return "/" in text and bool(_CLOSING_LINE.search(text) and _KEYWORD_LINE.search(text))


def parse_grdecl(text: str, name: str | None, limit: int, folder: Path = Path()) -> Contents:
    """The values of a keyword.

    Args:
        text: The whole file.
        name: The keyword. None will do if all properties in the file have the same values.
        limit: The most values that could be of use.
        folder: Where the files lie that it includes.
    """
    keywords = _scan(text)
    filled = [k for k in keywords if k.has_data and k.name not in _LISTS]
    if name is None:
        chosen = [k for k in filled if k.name not in _NOT_PROPERTIES and _has_numbers(k)]
    else:
        chosen = [k for k in filled if k.name == _unquoted(name).upper()]
    names = list(dict.fromkeys(keyword.name for keyword in filled))
    offer = f"Its keywords with values: {', '.join(names[:20]) or 'none'}."
    if not chosen:
        raise ProblemError(
            f"it has no values for {name or 'a property'}. {offer} COPY and EQUALS are not carried "
            "out, and the values of an INCLUDE are read by naming its file."
        )
    start = keywords.index(chosen[0])
    warnings = _check_unchanged(chosen, keywords[start:], folder, set())
    values, repeats = runs = _runs(chosen[0], limit)
    if any(_runs(keyword, limit) != runs for keyword in chosen[1:]):
        raise ProblemError(f"it holds several properties. Choose one with `name=`. {offer}")
    SAMPLES.require(8 * sum(repeats), sum(repeats))
    grid = _grid(keywords[:start], sum(repeats))
    return Contents(np.repeat(values, repeats), chosen[0].line, grid=grid, warnings=warnings)


def _unquoted(word: str) -> str:
    return word.strip("'\" \t")


def _has_numbers(keyword: _Keyword) -> bool:
    return not _KEYWORD.match(_unquoted(keyword.rows[0][1])) or len(keyword.rows) > 1


def _lines(text: str) -> Iterator[tuple[int, list[str], bool]]:
    """The number, the words and the closing slash of each line that counts."""
    skipping = title = False
    for number, line in enumerate(text.split("\n"), start=1):
        if "'" in line or '"' in line:
            words = [*_TOKEN.findall(line), "--"]
            end = next(k for k, word in enumerate(words) if word in ("--", "/"))
            words, closed = words[:end], words[end] == "/"
        else:
            data, slash, _ = line.partition("--")[0].partition("/")
            words, closed = data.split(), bool(slash)
        first = words[0].upper() if words else ""
        if title and words:
            title = False
        elif first in ("SKIP", "SKIP100", "ENDSKIP"):  # SKIP300 is for another simulator
            skipping = first != "ENDSKIP"
        elif not skipping and (words or closed):
            title = first == "TITLE" and len(words) == 1
            if first in ("END", "ENDINC"):
                return
            yield number, words, closed


def _scan(text: str) -> list[_Keyword]:
    SAMPLES.require(3 * len(text) + 250 * text.count("\n"))
    keywords: list[_Keyword] = []
    in_record = in_list = False
    for number, words, closed in _lines(text):
        # Among values, a word is a bad value rather than the next keyword.
        if words and not in_record and not in_list and _KEYWORD.fullmatch(_unquoted(words[0])):
            name, rest = _unquoted(words[0]).upper(), words[1:]
            data = bool(rest) and not _unquoted(rest[0])[:1].isalpha()
            takes_words = name in _LISTS or name in _OTHER_FILES
            waiting = bool(keywords) and not keywords[-1].rows
            if data or takes_words or not (closed and waiting):
                keywords.append(_Keyword(name, number))
                in_list, in_record = name in _LISTS, name in _OTHER_FILES
                # Other words after a keyword are a remark.
                if not (data or (takes_words and closed)):
                    continue
                words = rest
        if keywords:
            keywords[-1].rows.append((number, " ".join(words), closed))
            in_list = in_list and bool(words or in_record)
            in_record = not closed and (in_list or in_record or _starts_data(keywords[-1]))
    return keywords


def _starts_data(keyword: _Keyword) -> bool:
    """Whether the latest row opens a record, and is not stray text after the last."""
    return len(keyword.rows) == 1 or _is_value(keyword.rows[-1][1])


def _is_value(row: str) -> bool:
    return to_number(row.partition(" ")[0].rpartition("*")[2]) is not None


def _check_unchanged(
    chosen: list[_Keyword], later: list[_Keyword], folder: Path, seen: set[Path]
) -> tuple[str, ...]:
    """Refuse what would change the chosen properties. Warn of files that cannot be searched."""
    firsts = {keyword.name: keyword for keyword in reversed(chosen)}
    warnings: tuple[str, ...] = ()
    for keyword in later:
        if keyword.has_data and firsts.get(keyword.name, keyword) is not keyword:
            raise ProblemError(
                f"line {keyword.line}: {keyword.name} is given more than once. Keep one "
                "realisation in each file, and no BOX that overwrites a part of it."
            )
        if keyword.name not in _EDITS and keyword.name not in _OTHER_FILES:
            continue
        for line, words in keyword.records():
            if keyword.name in _EDITS:
                target = "".join(words[_EDITS[keyword.name] :][:1]).upper()
                if target in firsts:
                    raise ProblemError(
                        f"line {line} changes {target} with {keyword.name}, and such operations "
                        "are not carried out. Export the final values of the property."
                    )
                continue
            where, path = f"line {line}: {keyword.name} {quoted(words[0])}", folder / words[0]
            if keyword.name == "IMPORT" or path in seen or len(seen) > 99 or not path.is_file():
                warnings += (f"{where} cannot be read, so any changes that it makes are missing.",)
                continue
            seen.add(path)
            try:
                warnings += _check_unchanged(chosen, _scan(read_text(path)), folder, seen)
            except ProblemError as error:
                raise ProblemError(f"{where}: {error}") from None
    return warnings


def _grid(earlier: list[_Keyword], count: int) -> tuple[int, ...] | None:
    """The grid that a property fills, if an open BOX, or else SPECGRID or DIMENS, states it."""
    shapes: dict[str, tuple[int, ...]] = {}
    for keyword in earlier:
        if keyword.name in ("BOX", "ENDBOX"):
            shapes.pop("BOX", None)
        if keyword.name in ("BOX", "DIMENS", "SPECGRID"):
            words = next(keyword.records(), (0, list[str]()))[1]
            wanted = 6 if keyword.name == "BOX" else 3
            n = [int(word) for word in words[:wanted] if re.fullmatch(r"[0-9]{1,9}", word)]
            if len(n) == wanted == 6:
                shapes["BOX"] = tuple(stop - start + 1 for start, stop in zip(n[::2], n[1::2]))
            elif len(n) == wanted:
                shapes["grid"] = tuple(n)
    shape = shapes.get("BOX", shapes.get("grid"))
    return shape if shape and math.prod(shape) == count else None


def _runs(keyword: _Keyword, limit: int) -> tuple["array[float]", "array[int]"]:
    """The values and how often each repeats, counted before anything large is built."""
    SAMPLES.require(sum(10 * len(row) for _, row, _ in keyword.rows))
    values, repeats, total, ended = array("d"), array("q"), 0, False
    for number, row, closed in keyword.rows:
        if ended:
            if _is_value(row):
                raise ProblemError(f"line {number} has values after the closing /. Add a keyword.")
            continue
        ended = closed
        # Commas part values too, but a bare 1,5 is more likely a decimal comma.
        for word in (row.replace(",", " ") if "." in row else row.replace(", ", " ")).split():
            count, star, spelt = word.rpartition("*")
            value = to_number(spelt.removesuffix(","))
            if value is None or (star and not re.fullmatch(r"0*+[1-9][0-9]*", count)):
                raise ProblemError(
                    f"line {number}: {quoted(word)} in {keyword.name} is not a number or "
                    "N*number. Give every value, and end the keyword with /."
                )
            repeat = (int(count) if len(count) < 19 else limit + 1) if star else 1
            total += repeat
            if total > limit:
                raise ProblemError(
                    f"line {number}: at {quoted(word)}, {keyword.name} has more than the {limit} "
                    "values expected. Check the repeat counts, and the shape given as `grid=`."
                )
            values.append(value)
            repeats.append(repeat)
    if not ended:
        raise ProblemError(
            f"line {keyword.line}: {keyword.name} has no closing / after its {total} values. "
            "The file may be cut short; export it again."
        )
    return values, repeats
