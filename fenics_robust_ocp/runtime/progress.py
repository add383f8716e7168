"""Tell the user how far a long run has got: a bar on a terminal, log records, PETSc events."""

import functools
import logging
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from mpi4py import MPI
from petsc4py import PETSc

import psutil

logger = logging.getLogger("fenics_robust_ocp")

# No time remaining: that of one sweep says little about the solve's. Narrow screens cut the end.
_BAR = "{desc}, {n}/{total} samples |{bar}| {elapsed}"
_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")


def report(comm: MPI.Intracomm, message: str, *values: Any) -> None:
    """Log once for all the ranks."""
    if comm.rank == 0:
        logger.info(message, *values)


def warn(message: str, *values: Any, comm: MPI.Intracomm = MPI.COMM_SELF) -> None:
    """Log a warning, once for the ranks of ``comm``."""
    if comm.rank == 0:
        logger.warning(message, *values)


class LogHandler(logging.Handler):
    """Writes records to standard error, above the bar if one is drawn."""

    def emit(self, record: logging.LogRecord) -> None:
        """Write one record."""
        text = ("warning: " if record.levelno >= logging.WARNING else "") + self.format(record)
        stream = _terminal() or sys.stderr
        if "tqdm" in sys.modules:
            sys.modules["tqdm"].tqdm.write(text, file=stream)
        else:
            print(text, file=stream, flush=True)


@functools.cache
def event(name: str) -> PETSc.LogEvent:
    """A context manager that times its block under this name in ``-log_view``."""
    return PETSc.Log.Event(f"ROCP{name}")


def _terminal() -> TextIO | None:
    """The terminal that standard error leads to, directly or through mpirun.

    The way through mpirun does not suit a bar: Open MPI holds back text that has no newline, and
    later puts it on standard output.
    """
    with suppress(AttributeError, OSError, ValueError, psutil.Error):
        if sys.stderr.isatty():
            return sys.stderr
        if MPI.COMM_WORLD.rank == 0 and stat.S_ISFIFO(os.fstat(sys.stderr.fileno()).st_mode):
            return _launchers_terminal()
    return None


@functools.cache
def _launchers_terminal() -> TextIO | None:
    for parent in psutil.Process().parents()[:2]:  # MPICH puts a proxy in between
        if parent.name().startswith(_LAUNCHERS):
            path = os.readlink(f"/proc/{parent.pid}/fd/2")
            if path.startswith(("/dev/pts/", "/dev/tty")):
                return open(os.open(path, os.O_WRONLY | os.O_NOCTTY), "w", 1, closefd=False)
    return None


class Progress:
    """One bar that runs through the samples in each sweep, beside the latest iterate.

    Args:
        comm: Only its rank 0 draws.
        wanted: Whether to draw; None draws on a terminal alone.
    """

    def __init__(self, comm: MPI.Intracomm, wanted: bool | None) -> None:
        self.wanted = comm.rank == 0 and (bool(_terminal()) if wanted is None else wanted)
        self._bar: Any = None

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Draw the bar while the block runs, and then wipe it."""
        if self.wanted:
            from tqdm import tqdm

            self._bar = tqdm(
                desc="set-up",
                bar_format="{desc}",
                leave=False,
                miniters=1,
                file=_terminal(),
                dynamic_ncols=True,
            )
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def describe(self, text: str) -> None:
        """Set the words before the bar."""
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)

    def advance(self, done: int, samples: int) -> None:
        """Show how many of this rank's samples the sweep has visited."""
        if self._bar is not None:
            self._bar.total, self._bar.bar_format = samples, _BAR
            self._bar.update(done - self._bar.n)
            if done < self._bar.last_print_n:
                self._bar.last_print_n = 0
