"""Text and the numbers in it, however a program or a person saved them."""

import codecs
import math
import re
from pathlib import Path

import numpy as np

from ..errors import ProblemError
from ..runtime.parallel import Array
from .file_errors import quoted
from .limits import SAMPLES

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
# A list of all the words would take ten times the memory of their numbers.
_PIECE = re.compile(rb".{1,1000000}\S*", re.DOTALL)


def read_text(path: Path) -> str:
    """The text of a file, if there is room for it."""
    return decode(SAMPLES.read(path, copies=4))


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


def numbers_in(text: bytes) -> Array:
    """The numbers between white space. Raises ValueError on any other word."""
    pieces = (np.array(piece[0].split(), dtype=float) for piece in _PIECE.finditer(text))
    return np.concatenate([np.empty(0), *pieces])


def list_of_numbers(text: str, first_line: int, decimal: str | None) -> Array:
    """All the numbers of a text whose line breaks mean nothing. They may be NaN."""
    if "#" in text or "%" in text:
        text = _COMMENT_LINE.sub("", text)
    if decimal is None:
        decimal = "." if "." in text or re.search(r",(?!\d)|,\d++,", text) else ","
    # Swapping the marks turns a stray point among decimal commas into a fault.
    text = text.translate(str.maketrans(',.;"dD', ".,  ee" if decimal == "," else " .  ee"))
    SAMPLES.require(16 * sum(map(text.count, " \t\n")))
    try:
        values = numbers_in(text.replace("_", "?").encode())  # NumPy takes 1_0 for 10
    except ValueError:
        words = re.finditer(r"(?i)(?<!\S)(?![-+]?nan\b)\S+", text)
        if word := next((word for word in words if to_number(word[0]) is None), None):
            line = first_line + text.count("\n", 0, word.start())
            raise ProblemError(
                f"line {line}: {quoted(word[0])} is not a number with {decimal!r} as its decimal "
                "mark. Give plain numbers, and nothing after them."
            ) from None
        raise ProblemError("it holds unusual characters. Save it as ASCII.") from None
    SAMPLES.require(0, len(values))
    return values
