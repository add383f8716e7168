"""Errors that name the file, and the line, at fault."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import ProblemError


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any failure to read it."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None
    except OSError as error:
        cause = error.strerror or error
        raise ProblemError(f"{path}: {cause}. Check the path and its permissions.") from None
    except MemoryError:  # a limit that cannot be seen beforehand, such as ulimit -v
        raise ProblemError(
            f"{path}: it does not fit in this machine's memory. Use a smaller file, or save "
            "samples as .npy, which is mapped."
        ) from None


def quoted(text: str) -> str:
    """Text from a file, short enough for a message."""
    return repr(text if len(text) <= 40 else f"{text[:37]}...")
