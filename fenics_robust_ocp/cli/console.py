"""Who may write to the terminal, and what Ctrl-C does."""

import atexit
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

from mpi4py import MPI

from ..runtime.progress import LogHandler, logger

INTERRUPTED = 128 + signal.SIGINT
_STDOUT, _STDERR = 1, 2


def show(text: str) -> None:
    """Print on standard output, once for all the ranks."""
    if MPI.COMM_WORLD.rank == 0:
        with suppress(ValueError):  # Only the main thread may set a signal's handler.
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would report it as a crash
        try:
            print(text, flush=True)
        except BrokenPipeError:  # the reader has seen enough, as `head` does
            os.dup2(os.open(os.devnull, os.O_WRONLY), _STDOUT)


def complain(text: str) -> None:
    """Print on standard error, once for all the ranks. Collective."""
    if MPI.COMM_WORLD.rank == 0:
        print(f"robust-ocp: {text}", file=sys.stderr, flush=True)
    MPI.COMM_WORLD.Barrier()  # some launchers end the job as soon as one rank fails


@contextmanager
def logging_shown(verbose: bool) -> Iterator[None]:
    """Show rank 0's warnings on standard error, and its progress too if verbose."""
    handler = LogHandler() if MPI.COMM_WORLD.rank == 0 else logging.NullHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def stdout_reserved(wanted: bool) -> Iterator[None]:
    """Send to standard error whatever Python or C code prints in the block, or at exit."""
    if not wanted:
        yield
        return
    # PETSc prints -log_view and the like as it shuts down, which is after these handlers.
    atexit.unregister(_divert_stdout)
    atexit.register(_divert_stdout)
    original = os.dup(_STDOUT)
    _divert_stdout()
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, _STDOUT)
        os.close(original)


def _divert_stdout() -> None:
    with suppress(OSError, ValueError):  # the streams may be closed by then
        sys.stdout.flush()
        os.dup2(_STDERR, _STDOUT)


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C end the whole job: a rank that waits inside MPI never sees KeyboardInterrupt."""
    with ExitStack() as stack:
        if MPI.COMM_WORLD.size > 1:
            with suppress(ValueError):
                old = signal.signal(signal.SIGINT, lambda *_: MPI.COMM_WORLD.Abort(INTERRUPTED))
                stack.callback(signal.signal, signal.SIGINT, old)
        yield
