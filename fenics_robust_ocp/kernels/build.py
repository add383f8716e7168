"""Compile the kernels once for this CPU, with the C compiler that FFCx needs anyway."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from ..errors import ProblemError
from ..runtime.folders import is_writable, scratch_folder
from ..runtime.progress import logger

_SOURCES = sorted(Path(__file__).parent.glob("*.[ch]"))
_FLAGS = ["-O2", "-std=gnu11", "-ffp-contract=fast", "-fno-jump-tables", "-fPIC", "-shared"]
# For x86, for ARM, and for any other. Clang would split 512-bit vectors on Intel's CPUs.
_TUNINGS = [["-march=native", "-mprefer-vector-width=512"], ["-mcpu=native"], []]


@functools.cache
def library() -> ctypes.CDLL:
    """The kernels, from the user's cache or newly compiled."""
    found = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), "cc")
    compiler = shlex.split(os.environ.get("CC", "")) or [found]
    digest = hashlib.sha256(f"{_processor()} {_FLAGS} {compiler}".encode())
    for source in _SOURCES:
        digest.update(source.read_bytes())
    name = f"kernels-{digest.hexdigest()[:20]}.so"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    cached = cache.absolute() / "fenics_robust_ocp" / name
    try:
        return ctypes.CDLL(str(cached))
    except OSError:
        target = cached if is_writable(cached.parent) else scratch_folder() / name
    _compile(compiler, target)
    return ctypes.CDLL(str(target))


def _processor() -> str:
    """The instruction set, since nodes of a cluster may differ and yet share a home folder."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.machine()} {platform.node()}"


def _compile(compiler: list[str], target: Path) -> None:
    logger.info("Compiling the batched kernels into %s", target)
    chosen = any(flag.startswith(("-march=", "-mcpu=")) for flag in compiler)
    sources = [str(source) for source in _SOURCES if source.suffix == ".c"]
    # Each process builds its own file and renames it, so no one sees half a library.
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder) / target.name
        for tuning in [[]] if chosen else _TUNINGS:
            command = [*compiler, *tuning, *_FLAGS, *sources, "-o", str(built)]
            try:
                run = subprocess.run(command, capture_output=True, text=True, check=False)
            except OSError as error:
                complaint = str(error)
                break
            if run.returncode == 0:
                built.replace(target)
                return
            complaint = run.stderr
    raise ProblemError(
        f"The C compiler {compiler[0]!r} could not build the kernels. Install GCC or Clang, or "
        f"name one in the variable CC. It said: {complaint}"
    )
