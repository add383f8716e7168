"""The flags: their types, defaults and help."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from typing import Any

from ..errors import ProblemError
from ..kkt.system import BACKENDS
from ..models import MOST_CELLS
from ..runtime.resources import parse_bytes
from ..solver import METHODS
from ..uncertainty.karhunen_loeve import MOST_TERMS
from ..uncertainty.rules import MOST_GAUSS_POINTS, MOST_SAMPLES

DESCRIPTION = """\
Find the one control u that steers a diffusion with a random coefficient kappa best:

  minimise    E|y - target|^2 / 2  +  gamma E|y - E y|^2 / 2  +  beta |u|^2 / 2
  subject to  -div(kappa grad y) = source + u,   y = 0 on the boundary

With no flags it solves the bounded case of Nobile and Vanzan. Under mpirun, the
ranks share out the samples."""

EPILOGUE = """\
Options with one dash go to PETSc: -ksp_monitor and -ksp_view watch the optimiser,
-log_view prints timings, and -ksp_type cg -pc_type gamg choose the PDE solver.

examples:
  robust-ocp --out results
  robust-ocp --field lognormal --sigma2 1.5 --beta 1e-6 --validate 10000
  robust-ocp --samples 500 --beta 1e-4 --bounds -inf 15 --cvar 0.95 --json
  robust-ocp --mesh aquifer.msh --kappa realisations/ --target 1 --out results

exit status: 0 solved, 1 not converged, 2 bad input"""

# Not given to argparse, since the checks must see which flags were typed.
DEFAULTS: dict[str, Any] = {
    "cells": 32,
    "field": "bounded",
    "sigma2": 0.5,
    "corr_len_sq": 0.025,
    "gauss": 5,
    "samples": 10_000,
    "seed": 0,
    "beta": 1e-2,
    "gamma": 0.1,
    "control_norm": "l2",
    "source": 1.0,
    "sparsity": 0.0,
    "method": "auto",
    "backend": "auto",
    "rtol": 1e-6,
    "max_it": 200,
}

# True and False too, as messages spell the library's arguments.
_ANSWERS = {"yes": True, "true": True, "no": False, "false": False, "sort": "sort"}


def _kind(
    read: Callable[[str], Any], allows: Callable[[Any], bool], wanted: str
) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if allows(value := read(text)):
                return value
        except (ValueError, ProblemError):
            pass
        raise ArgumentTypeError(f"expected {wanted}, and got {text.strip()!r}")

    return convert


def _whole(least: int, most: float = math.inf) -> Callable[[str], int]:
    read = _kind(int, lambda value: value >= least, f"a whole number, {least} or more")

    def convert(text: str) -> int:
        if (value := read(text)) > most:
            raise ArgumentTypeError(f"{value:,} are too many; the limit is {most:,}")
        return value

    return convert


_finite = _kind(float, math.isfinite, "a finite number")
_positive = _kind(float, lambda value: 0 < value < math.inf, "a finite number above 0")
_not_negative = _kind(float, lambda value: 0 <= value < math.inf, "a finite number, 0 or more")
_bound = _kind(float, lambda value: not math.isnan(value), "a number, inf or -inf")
_level = _kind(float, lambda value: 0 <= value < 1, "a level from 0 to below 1, such as 0.95")
_tolerance = _kind(float, lambda value: 0 < value < 1, "a number between 0 and 1")
_size = _kind(parse_bytes, bool, "a size such as 500M or 2G")
_labels = _kind(
    lambda text: _ANSWERS.get(text.lower()),
    lambda value: value is not None,
    "yes, no or sort",
)
_path = _kind(str, bool, "a path")


def add_flags(parser: ArgumentParser) -> None:
    """Declare all the flags. Each is None unless it is typed."""

    def section(title: str) -> Callable[..., None]:
        group = parser.add_argument_group(title)

        def add(flag: str, kind: Any, shown: Any, text: str, **more: Any) -> None:
            default = DEFAULTS.get(flag[2:].replace("-", "_"))
            if default is not None and "default" not in text:
                text += f" (default: {default})"
            more |= {"choices": kind} if isinstance(kind, tuple) else {"type": kind}
            group.add_argument(flag, metavar=shown, help=text, **more)

        return add

    parser.add_argument("--version", action="store_true", help="show the version and exit")
    parser.add_argument("-v", "--verbose", action="store_true", help="log each iteration")
    parser.add_argument("--json", action="store_true", help="print one JSON object and no more")
    _add_mesh(section("mesh"))
    _add_fields(section("kappa from a built-in field"))
    _add_files(section("kappa from files"))
    _add_objective(section("objective"))
    _add_solver(section("solver"))
    _add_output(section("files written"))


def _add_mesh(add: Callable[..., None]) -> None:
    add("--cells", _whole(2, MOST_CELLS), "N", "cells along each side of the unit square")
    add("--mesh", _path, "FILE", "a Gmsh or XDMF mesh, in place of the square")


def _add_fields(add: Callable[..., None]) -> None:
    add("--field", ("bounded", "lognormal"), None, "which of the paper's fields")
    add("--sigma2", _not_negative, "X", "its variance")
    add("--corr-len-sq", _positive, "X", "the log-normal field's squared correlation length")
    add(
        "--kl-terms",
        _whole(1, MOST_TERMS),
        "K",
        "its Karhunen-Loeve terms (default: the paper's rule)",
    )
    add(
        "--gauss",
        _whole(1, MOST_GAUSS_POINTS),
        "N",
        "Gauss points per random variable (default: 5, if bounded)",
    )
    add(
        "--samples",
        _whole(1, MOST_SAMPLES),
        "N",
        "Monte Carlo samples instead (default: 10000, if lognormal)",
    )
    add("--seed", _whole(0), "S", "their seed")
    add(
        "--validate",
        _whole(2, MOST_SAMPLES),
        "N",
        "try the control on N fresh samples, drawn with seed S + 1",
    )


def _add_files(add: Callable[..., None]) -> None:
    add(
        "--kappa",
        _path,
        "FILE",
        ".npy, .npz, CSV or text: one row per sample, and one column per node or per cell in the "
        "mesh file's order; or a folder or several files; or GRDECL, GSLIB or ESRI ASCII grids",
        nargs="+",
    )
    add("--weights", _path, "FILE", "one per sample (default: stored with the samples, or equal)")
    add(
        "--name",
        str,
        "NAME",
        "the .npz array, GRDECL keyword or GSLIB variable, if there are several",
    )
    add("--per", ("node", "cell"), None, "what the values belong to, if their count fits both")
    add("--grid", _whole(1), "N", "the values lie on a grid of NX NY [NZ] cells", nargs="+")
    add("--extent", _finite, "X", "its X0 X1 Y0 Y1 [Z0 Z1] (default: the mesh's)", nargs="+")
    add("--layer", _whole(0), "K", "the layer of a 3D grid, from 0, that lies over a 2D mesh")
    add("--decimal", (".", ","), "MARK", "'.' or ',', if a text file does not show which")
    for prefix, table in (("--", "--kappa"), ("--weights-", "--weights")):
        add(f"{prefix}header", _labels, "yes|no|sort", f"whether {table} has a row of names")
        add(f"{prefix}index", _labels, "yes|no|sort", "whether it has a column of labels")
        add(f"{prefix}footer", _whole(0), "N", "its last rows to leave out, such as totals")


def _add_objective(add: Callable[..., None]) -> None:
    add("--beta", _positive, "X", "the weight of the control's cost")
    add("--gamma", _not_negative, "X", "the weight of the state's variance")
    add("--control-norm", ("l2", "h1"), None, "h1 costs |grad u|^2 and acts as -div grad u")
    add("--target", _finite, "X", "a constant target (default: sin(pi x) sin(pi y))")
    add("--source", _finite, "X", "the constant source")
    add("--bounds", _bound, ("LOWER", "UPPER"), "on the control; -inf or inf frees a side", nargs=2)
    add("--sparsity", _not_negative, "X", "the weight of the control's L1 norm")
    add("--cvar", _level, "LEVEL", "minimise the mean of the worst losses: 0.95 is the worst 5%%")


def _add_solver(add: Callable[..., None]) -> None:
    add("--method", METHODS, None, "auto is reduced, and the others are the paper's")
    add("--backend", BACKENDS, None, "what solves the PDEs: our kernels, or a PETSc KSP")
    add("--rtol", _tolerance, "X", "the control's relative error; the paper's methods' residual")
    add("--max-it", _whole(1, 10**9), "N", "the most iterations")
    add("--chebyshev-steps", _whole(0, 10_000), "K", "for lrc and opc (default: from the spectrum)")
    add("--multigrid-cycles", _whole(1, 1000), "K", "V-cycles in the paper's preconditioners")
    add("--max-memory", _size, "SIZE", "per rank, such as 2G (default: a share of what is free)")


def _add_output(add: Callable[..., None]) -> None:
    add("--out", _path, "FOLDER", "save the result, a picture and a file for ParaView")
    add("--checkpoint", _path, "FILE", "keep the latest iterate here, and go on from it")
