"""The sections of a Gmsh file as streams of numbers, alike for ASCII and binary files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..text import decode, numbers_in
from .arrays import are_whole

_HEADER = re.compile(rb"^\$MeshFormat\s+(\S+)[ \t]+([01])[ \t]+([48])[ \t]*\r?\n", re.MULTILINE)
_SECTION = re.compile(rb"^\$(\w+)[ \t]*\r?\n", re.MULTILINE)


def damaged(cause: str) -> ProblemError:
    """The error for a file that breaks the format."""
    return ProblemError(f"{cause}, so the file is damaged or cut short. Export the mesh again.")


class Numbers:
    """The numbers of one section, taken in turn. A kind is ``int``, ``size`` or ``float``."""

    def __init__(self, name: str, body: bytes, binary: dict[str, np.dtype] | None) -> None:
        self.name, self.binary = name, binary
        self._body, self._position = body, 0
        if binary is None:
            try:
                self._parsed = numbers_in(body)
            except ValueError:
                raise damaged(f"${name} holds text that is not a number") from None

    def _length(self, kinds: Sequence[str]) -> int:
        return len(kinds) if self.binary is None else sum(self.binary[k].itemsize for k in kinds)

    def remaining(self, *kinds: str) -> int:
        """How many rows of these kinds are left."""
        end = len(self._parsed if self.binary is None else self._body)
        return (end - self._position) // self._length(kinds)

    def peek_rows(self, kinds: Sequence[str], count: int) -> Array:
        """The next rows of numbers, without moving on."""
        if not 0 <= count <= self.remaining(*kinds):
            raise self._too_few()
        if self.binary is None:
            return self._parsed[self._position :][: count * len(kinds)].reshape(count, len(kinds))
        if len(kinds) == 1:  # the common case, and much the faster
            return np.frombuffer(self._body, self.binary[kinds[0]], count, self._position)[:, None]
        row = np.dtype([("", self.binary[kind]) for kind in kinds])
        return structured_to_unstructured(np.frombuffer(self._body, row, count, self._position))

    def skip(self, kinds: Sequence[str], count: int) -> None:
        """Move past some rows."""
        self._position += count * self._length(kinds)

    def peek(self, kind: str, count: int) -> Array:
        """The next numbers, without moving on."""
        values = self.peek_rows([kind], count)[:, 0]
        return values if kind == "float" else self.whole(values)

    def take(self, kind: str, count: int) -> Array:
        """The next numbers."""
        values = self.peek(kind, count)
        self.skip([kind], count)
        return values

    def one(self, kind: str) -> int:
        """The next whole number."""
        return int(self.take(kind, 1)[0])

    def whole(self, values: Array) -> Array:
        """Numbers that must be whole, as integers."""
        if not are_whole(values):
            raise damaged(f"${self.name} has a fraction where a whole number belongs")
        return values.astype(np.int64)

    def leading_count(self) -> int:
        """The count that opens a section of version 2, which is text even in a binary file."""
        if self.binary is None:
            return self.one("int")
        line = re.match(rb"\s*(\d{1,18})[ \r]*\n", self._body)
        if line is None:
            raise damaged(f"${self.name} does not start with a count")
        self._position = line.end()
        return int(line[1])

    def finish(self, missing: int = 0) -> None:
        """Refuse numbers that nothing announced, and announced rows that are ``missing``."""
        if missing > 0:
            raise self._too_few()
        if self.remaining("int"):
            raise damaged(f"${self.name} has more numbers than it announces")

    def _too_few(self) -> ProblemError:
        return damaged(f"${self.name} has fewer numbers than it announces")


class Sections:
    """A Gmsh file cut into its sections.

    Attributes:
        version: 2 or 4.
        bodies: The bytes of each section, by name.
    """

    def __init__(self, content: bytes) -> None:
        content = content.removeprefix(b"\xef\xbb\xbf")
        if not _HEADER.search(content):  # An editor may have changed the encoding or the line ends.
            with suppress(ProblemError):
                content = decode(content).encode()
        header = _HEADER.search(content)
        if header is None:
            raise ProblemError(
                "it is not a mesh in Gmsh's format, which starts with $MeshFormat, or in XDMF. "
                "Mesh a .geo script, or convert another format, with Gmsh first."
            )
        if header[1] not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
            raise ProblemError(
                f"it is in Gmsh's format {header[1][:8].decode('latin-1')}; 2.2 and 4.1 are read. "
                "Convert it: gmsh OLD.msh -save -format msh41 -o NEW.msh"
            )
        self.version = int(header[1][:1])
        self._binary = None
        if header[2] == b"1":
            order = "<" if content.startswith(b"\x01", header.end()) else ">"
            self._binary = {
                "int": np.dtype(f"{order}i4"),
                "size": np.dtype(f"{order}i{header[3].decode()}"),
                "float": np.dtype(f"{order}f8"),
            }
        self.bodies: dict[str, bytes] = {}
        for name, body in _split(content):
            if name in self.bodies and name in ("Nodes", "ParametricNodes", "Elements"):
                raise ProblemError(
                    f"it has two ${name} sections. Open it in Gmsh and save it again."
                )
            self.bodies[name] = body

    def numbers(self, name: str) -> Numbers:
        """The numbers of a section that must be there."""
        if name not in self.bodies:
            raise ProblemError(f"it has no ${name} section. Generate the mesh before saving it.")
        return Numbers(name, self.bodies[name], self._binary)


def _split(content: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(content, position):
        name = start[1].decode()
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise damaged(f"${name[:40]} has no end")
        yield name, content[start.end() : end]
        position = end + 1
