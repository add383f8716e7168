"""The one-line uses of `Solver`."""

import os
from collections.abc import Mapping
from typing import Any

from . import checks
from .backends.response import statistics
from .evaluation import Evaluation
from .kkt import theory
from .kkt.spectra import extreme_eigenvalues
from .problem import Problem
from .solution import Solution
from .solver import METHODS, Control, Solver, _chebyshev_steps
from .traps import warn_if_not_fresh
from .uncertainty.ensemble import Ensemble


def solve(
    problem: Problem,
    method: str = "auto",
    *,
    rtol: float = 1e-6,
    max_it: int = 200,
    backend: str = "auto",
    chebyshev_steps: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    max_memory: int | float | str | None = None,
    initial: Control | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    multigrid_cycles: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Find the optimal control. The arguments are those of `Solver` and `Solver.solve`."""
    checks.choice("method", method, METHODS)
    solver = Solver(
        problem,
        backend=backend,
        petsc_options=petsc_options,
        max_memory=max_memory,
        threads=threads,
        multigrid_cycles=multigrid_cycles,
        progress=progress,
    )
    try:
        return solver.solve(
            method,
            initial=initial,
            rtol=rtol,
            max_it=max_it,
            chebyshev_steps=chebyshev_steps,
            checkpoint=checkpoint,
        )
    finally:
        solver._setup.samples.release()


def evaluate(
    problem: Problem, control: Control, ensemble: Ensemble | None = None, **options: Any
) -> Evaluation:
    """Find the objective and the losses of a control, in one sweep that keeps no factors.

    Args:
        problem: The problem.
        control: The control, or a solution that holds one.
        ensemble: Fresh samples of the same Functions and Constants; the problem's by default.
            Samples that made the control flatter it, and get a warning.
        **options: As for `Solver`.
    """
    solver = Solver(problem if ensemble is None else problem._with_ensemble(ensemble), **options)
    vector = solver._read(control)
    origin = control.parameters.get("ensemble") if isinstance(control, Solution) else None
    warn_if_not_fresh(solver._system, vector, origin)
    solver._setup.keep_nothing()
    found = solver._with_samples(lambda samples: statistics(samples, vector))
    return solver._evaluation(vector, found, problem.beta, problem.gamma)


def spectrum(
    problem: Problem, method: str, chebyshev_steps: int | None = None
) -> tuple[float, float]:
    """The pair (smallest, largest) that the paper tabulates for a method, on a small problem.

    For "tilde", "lr", "lrm" and "lrc" these are eigenvalues of the preconditioned Schur
    complement. For "op", "opm" and "opc" they are absolute values of the eigenvalues of the
    preconditioned S_OP. Chebyshev steps use the exact upper bound.
    """
    checks.choice("method", method, theory.METHODS)
    steps, solver = _chebyshev_steps(chebyshev_steps), Solver(problem, threads=1, progress=False)
    theory.require_small(solver._shared, "spectrum", "Use a coarser mesh or fewer samples")
    theory.require(method, solver._shared, steps)
    return solver._with_samples(
        lambda samples: extreme_eigenvalues(method, samples, solver._shared, steps)
    )
