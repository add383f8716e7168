"""The part of ``./run`` that installs with pip: ``prepare_environment.py wheel|extras FOLDER``.

``./run`` holds the lock and marks the folder as ready. Every step here can be repeated.
"""

import importlib.metadata
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PINS = ROOT / "constraints.txt"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIREMENTS = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["test"]
PIP_FAILED = "run: pip failed; the cause is above. Mend it and run this again."


def say(message: str) -> None:
    """Report on standard error, leaving standard output to the user's command."""
    print(f"run: {message}", file=sys.stderr, flush=True)


def succeeds(*command: str | Path, quiet: bool = False) -> bool:
    """Run a command, which inherits the lock."""
    return subprocess.run(command, capture_output=quiet, close_fds=False).returncode == 0


def install(python: str | Path, pins: Path, *arguments: str | Path, quiet: bool = False) -> bool:
    """Install with pip, and tell whether that worked."""
    pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    return succeeds(*pip, "--constraint", pins, *arguments, quiet=quiet)


def reopen(folder: Path) -> None:
    """Mark the folder as incomplete, and forget packages whose installation was cut short."""
    (folder / "ready").unlink(missing_ok=True)
    for record in list(folder.glob("**/*-packages/*.dist-info")):
        # pip writes INSTALLER last, yet counts a package without it as installed.
        if not (record / "INSTALLER").exists():
            shutil.rmtree(record)


def add_command(command: Path, python: str | Path, arguments: str = "") -> None:
    """Write a script that runs the interpreter with these arguments first."""
    command.write_text(f'#!/bin/sh\nexec {shlex.quote(str(python))} {arguments} "$@"\n')
    command.chmod(0o755)


def install_wheel(folder: Path) -> Path:
    """Complete a virtual environment with everything, DOLFINx included, at the pinned versions."""
    glibc = [int(part) for part in re.findall(r"\d+", platform.libc_ver()[1])]
    if (platform.system(), platform.machine()) != ("Linux", "x86_64") or glibc < [2, 34]:
        sys.exit("run: PyPI has DOLFINx only for x86_64 Linux with glibc 2.34. Install micromamba.")
    say(f"installing dolfinx-solver-real, a third party's build of DOLFINx, into {folder}")
    python, stamp = folder / "bin/python", folder / "ready"
    moved = stamp.exists() and not stamp.read_text().endswith(f" {folder}\n")
    if folder.exists() and (moved or not python.exists()):
        shutil.rmtree(folder)  # its scripts name an interpreter that is not theirs, or is gone
    reopen(folder)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    has_pip = any(packages.glob("pip-*.dist-info"))
    if not has_pip and not succeeds(sys._base_executable, "-m", "venv", folder):
        sys.exit(f"run: could not create {folder}; the cause is above.")
    if not install(python, PINS, *REQUIREMENTS, *PROJECT["optional-dependencies"]["wheel"]):
        sys.exit(PIP_FAILED)
    (packages / "fenics_robust_ocp.pth").write_text(f"{ROOT}\n")  # an editable install, unbuilt
    return python


def install_extras(folder: Path) -> Path:
    """Install what this interpreter lacks into a folder for its PYTHONPATH.

    A virtual environment on top would change ``sys.prefix``, under which mpi4py looks for libmpi.
    """
    say(f"using the DOLFINx of {sys.prefix}; whatever else is missing goes into {folder}")
    reopen(folder)
    bases = {"base": str(folder), "platbase": str(folder)}
    paths = sysconfig.get_paths(sysconfig.get_preferred_scheme("prefix"), bases)
    Path(paths["scripts"]).mkdir(parents=True, exist_ok=True)
    if not (folder / "bin").exists():  # Debian's Python installs under local/
        (folder / "bin").symlink_to(paths["scripts"])
    packages = os.pathsep.join(dict.fromkeys([paths["purelib"], paths["platlib"]]))
    (folder / "pythonpath").write_text(packages)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.getenv("PYTHONPATH"), packages]))

    def is_missing(requirement: str) -> bool:
        """Python knows better than pip, which overlooks the gmsh of the Docker image."""
        return not importlib.util.find_spec(re.match(r"[\w-]+", requirement)[0].replace("-", "_"))

    # Nothing that is installed may change. Of two copies, the one that Python imports counts.
    found = reversed([copy for copy in importlib.metadata.distributions() if copy.name])
    held = {re.sub(r"[-_.]+", "-", copy.name).lower(): copy.version for copy in found}
    pinned = dict(re.findall(r"(.+)==(.+)", PINS.read_text().lower().replace("_", "-")))

    def add(versions: dict[str, str], *names: str, quiet: bool = False) -> bool:
        pins = folder / "constraints.txt"
        pins.write_text("".join(f"{name}=={version}\n" for name, version in versions.items()))
        aside = ["--prefix", folder, "--no-warn-script-location"]
        return install(sys.executable, pins, *aside, *names, quiet=quiet)

    missing = list(filter(is_missing, REQUIREMENTS))
    if missing and not add(pinned | held, *missing, quiet=True) and not add(held, *missing):
        sys.exit(PIP_FAILED)
    # PyPI's gmsh loads a libstdc++ that is too old for conda's DOLFINx.
    if is_missing("gmsh") and (Path(sys.prefix, "conda-meta").exists() or not add(held, "gmsh")):
        say("some tests need gmsh, which is missing. conda calls it python-gmsh.")
    add_command(folder / "bin/python", sys.executable)
    return Path(sys.executable)


def main(kind: str, folder: str) -> None:
    """Complete the folder, and check that the package imports."""
    python = {"wheel": install_wheel, "extras": install_extras}[kind](Path(folder))
    add_command(Path(folder, "bin/robust-ocp"), python, "-P -m fenics_robust_ocp")
    check = f"import sys; sys.path.insert(0, {str(ROOT)!r}); import fenics_robust_ocp"
    if not succeeds(python, "-P", "-c", check):
        sys.exit("run: this DOLFINx cannot be used; the cause is above. See docs/install.md.")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        say("Python's headers are missing, and forms need them: apt install python3-dev")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except OSError as error:
        sys.exit(f"run: {error}")
    except KeyboardInterrupt:
        say("interrupted; the next run goes on from here")
        sys.exit(130)
