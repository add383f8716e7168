"""Finding files of values, and opening each as one array whatever its format."""

import glob
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from tokenize import TokenError

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..file_errors import reading
from ..limits import SAMPLES
from ..text import read_text
from .contents import Contents
from .grdecl import looks_like_grdecl, parse_grdecl
from .gslib import gslib_header, parse_gslib
from .options import Options
from .rasters import looks_like_raster, parse_raster
from .tables import parse_table

Paths = str | PathLike[str] | Iterable[str | PathLike[str]]

WEIGHTS = "weights"
_CLUTTER = re.compile(r"[.~]|(?:thumbs\.db|desktop\.ini)$|readme\b", re.IGNORECASE)


@dataclass(frozen=True)
class ValueFile:
    """A file of values, with the shape of its array.

    Of a ``.npy`` file, no values are held. It is mapped only while it is read, since a process may
    keep only about a thousand files open.
    """

    path: Path
    shape: tuple[int, ...]
    contents: Contents

    def array(self) -> Array:
        """The numbers, in memory or mapped."""
        if self.contents.values.shape == self.shape:
            return self.contents.values
        mapped = _map(self.path)
        if mapped.shape != self.shape:
            raise ProblemError("it has changed since it was opened. Read the samples again.")
        return mapped


def find_files(paths: Paths) -> tuple[list[Path], Path | None]:
    """The files of samples in order, and the file of weights if a folder has one."""
    if not isinstance(paths, str | PathLike):
        files = [Path(path) for path in paths]
        if not files:
            raise ProblemError("The list of sample files is empty. Name at least one.")
        return files, None
    path = Path(paths)
    with reading(path):
        if path.is_dir():
            found = [file for file in path.iterdir() if not _CLUTTER.match(file.name)]
        elif path.exists() or not re.search(r"[*?[]", str(path)):
            return [path], None
        else:
            found = [Path(name) for name in glob.glob(str(path), recursive=True)]
        found = sorted((file for file in found if not file.is_dir()), key=_natural_key)
        weights = [file for file in found if file.stem.lower() == WEIGHTS]
        files = [file for file in found if file not in weights]
        if not files:
            raise ProblemError("no sample files are there. Check the folder or the pattern.")
        if len(weights) > 1:
            raise ProblemError(f"{weights[0]} and {weights[1]} both hold weights. Keep one.")
        suffixes = sorted({file.suffix.lower() for file in files if not file.suffix[1:].isdigit()})
        if len(suffixes) > 1 and path.is_dir():
            raise ProblemError(
                f"it holds files of several kinds ({', '.join(suffixes)}). Choose the samples with "
                f"a pattern, such as '{path / '*'}{suffixes[-1]}'."
            )
    return files, weights[0] if weights else None


def _natural_key(path: Path) -> tuple[list[str | int], str]:
    """Sort k2 before k10."""
    parts = re.split(r"(\d+)", str(path).lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], str(path)


def open_values(
    path: Path,
    said: Options,
    fits: Callable[[int, int, bool], bool],
    limit: int,
    may_wrap: bool = False,
) -> ValueFile:
    """Open a file by its content. The arguments are those of the parsers."""
    with reading(path):
        with path.open("rb") as file:
            magic = file.read(6)
        if magic == b"\x93NUMPY":
            _refuse_unused(said, has_names=False)
            return ValueFile(path.absolute(), _map(path).shape, Contents(np.empty(0)))
        if magic.startswith(b"PK\x03\x04"):
            _refuse_unused(said, has_names=True)
            contents = _open_archive(path, said.name)
        elif looks_like_raster(text := read_text(path)):
            _refuse_unused(said, has_names=False)
            contents = parse_raster(text, said.decimal)
        elif path.suffix.lower() == ".grdecl" or looks_like_grdecl(text):
            _refuse_unused(said, has_names=True)
            contents = parse_grdecl(text, said.name, limit, path.parent)
        elif header := gslib_header(text):
            _refuse_unused(said, has_names=True)
            contents = parse_gslib(text, header, said.name, said.decimal)
        else:
            _refuse_unused(said, has_names=False, is_table=True)
            contents = parse_table(text, said, fits, may_wrap)
        return ValueFile(path, contents.values.shape, contents)


def _refuse_unused(said: Options, has_names: bool, is_table: bool = False) -> None:
    if said.name is not None and not has_names:
        raise ProblemError(
            f"it has no named arrays, so {said.name!r} cannot be chosen. `name=` is for .npz, "
            "GRDECL and GSLIB files; leave it out."
        )
    if (said.header or said.index or said.footer) and not is_table:
        raise ProblemError("it is not a table. Leave out `header=`, `index=` and `footer=`.")


@contextmanager
def _numpy_failures() -> Iterator[None]:
    try:
        yield
    except ProblemError:
        raise
    except (
        ValueError, EOFError, MemoryError, OverflowError, RuntimeError, SyntaxError, TokenError,
        zipfile.BadZipFile, zlib.error,
    ) as error:  # fmt: skip
        raise ProblemError(
            f"NumPy cannot read it as an array of numbers ({error}). Save it again with np.save."
        ) from None


def _real(values: Array) -> Array:
    if values.dtype.kind not in "fiub":
        raise ProblemError(f"it holds {values.dtype} values. Save real numbers.")
    return values


def _map(path: Path) -> Array:
    with _numpy_failures():
        return _real(np.load(path, mmap_mode="r", allow_pickle=False))


def _open_archive(path: Path, name: str | None) -> Contents:
    with _numpy_failures(), zipfile.ZipFile(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise ProblemError("it is a workbook or an archive without arrays. Save it as CSV.")
        choices = [key for key in members if key != WEIGHTS] or [WEIGHTS]
        chosen = choices[0] if name is None and len(choices) == 1 else name
        if chosen not in members:
            raise ProblemError(f"choose one of its arrays with `name=`: {', '.join(members)}.")
        SAMPLES.require(members[chosen].file_size)
        with archive.open(members[chosen]) as member:
            values = _real(np.lib.format.read_array(member, allow_pickle=False))
    return Contents(values, has_weights=WEIGHTS in members)
