"""Text and the numbers in it, however a program or a person saved them."""

import codecs
import math
import re
from array import array
from pathlib import Path

import numpy as np

from ..errors import ProblemError
from ..runtime.parallel import Array
from .contents import require_room
from .file_errors import quoted

MOST_TEXT = 16 * 2**30

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans({"\ufeff": None, "\x1a": None, "\u200b": None, "\u2212": "-", "\xa0": " "})
# Stricter than float(), which also takes "nan", "1_000" and the digits of other scripts.
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?")
FORTRAN_EXPONENTS = str.maketrans("dD", "ee")
_COMMENT_LINE = re.compile(r"^[ \t]*+[#%].*", re.MULTILINE)
_WORDS = re.compile(r"(?:\S++\s*+){1,50000}+")


def read_text(path: Path) -> str:
    """The text of a file, if there is room for it."""
    size = path.stat().st_size
    if size > MOST_TEXT:
        raise ProblemError(
            f"it is larger than the {MOST_TEXT // 2**30} GB of text that are read. Save it as .npy."
        )
    require_room(4 * size)
    return decode(path.read_bytes())


def decode(content: bytes) -> str:
    r"""The text of a file, with ``\n`` between lines."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:64]:  # UTF-16 without a mark
        encoding = (
            "utf-16-le" if content[1:64:2].count(0) > content[:64:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Numbers are the same in every code page, so a wrong guess can only garble a title.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ProblemError("it is not text, nor a NumPy file. Save it as CSV, .npy or .npz.")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_PLAIN)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def to_number(word: str) -> float | None:
    """The finite number that a word spells, Fortran's ``1.0D+03`` included, or else None."""
    if not _NUMBER.fullmatch(word):
        return None
    number = float(word.translate(FORTRAN_EXPONENTS))
    return number if math.isfinite(number) else None


def list_of_numbers(text: str, first_line: int, decimal: str | None) -> Array:
    """All the numbers of a text whose line breaks mean nothing. They may be NaN."""
    if "#" in text or "%" in text:
        text = _COMMENT_LINE.sub("", text)
    if decimal is None:
        decimal = "." if "." in text or re.search(r",(?!\d)|,\d++,", text) else ","
    # Swapping the marks turns a stray point among decimal commas into a fault.
    text = text.translate(str.maketrans(',.;"dD', ".,  ee" if decimal == "," else " .  ee"))
    most = 1 + sum(map(text.count, " \t\n"))
    require_room(8 * most)
    values = array("d")
    for run in _WORDS.finditer(text):
        try:
            if "_" in run[0] or not run[0].isascii():
                raise ValueError
            values.extend(map(float, run[0].split()))
        except ValueError:
            words = re.finditer(r"(?i)(?<!\S)(?![-+]?nan\b)\S+", run[0])
            if word := next((word for word in words if to_number(word[0]) is None), None):
                line = first_line + text.count("\n", 0, run.start() + word.start())
                raise ProblemError(
                    f"line {line}: {quoted(word[0])} is not a number with {decimal!r} as its "
                    "decimal mark. Give plain numbers, and nothing after them."
                ) from None
            raise ProblemError("it holds unusual characters. Save it as ASCII.") from None
        require_room(0, len(values))
    return np.frombuffer(values)
