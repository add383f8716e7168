"""The optimiser on published test problems, on random mixes of features, and on a design."""

import contextlib
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import cases
import fenics_robust_ocp as rocp
from cases import timed
from constraints import with_features

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # which run a few of the same problems

import design_cases
import hock_schittkowski as book
import mixed_cases
from constrained_reference import Program


def _summary(name, figures, count):
    row = {"problems": name, "solved": f"{len(figures)} of {count}"}
    return row | {"median": float(np.median(figures)), "worst": float(max(figures))}


def hock_schittkowski(full):
    """Steps from the book's starts to its minimum, or to the local one at which SLSQP ends too."""
    numbers = list(book.PROBLEMS)[:: 1 if full else 8]
    for name, options in {
        "behind a state, beta = 1e-9": {},
        "in the control, beta = 0": {"beta": 0, "in_control": True},
    }.items():
        steps = []
        for number in numbers:
            try:
                solution = rocp.solve(book.problem_of(number, **options))
            except rocp.ConvergenceError:
                continue
            steps += [solution.iterations] * book.is_minimum(number, solution.control.x.array)
        yield _summary(name, steps, len(numbers))


def mixed(full):
    """PDE solves with random risks, bounds, sparsity and constraints, over those without them."""
    ratios, count = [], 300 if full else 10
    for seed in range(count):
        case = mixed_cases.draw(seed)
        try:
            own, plain = (rocp.solve(rocp.Problem(**a)) for a in (case.arguments, case.plain))
        except rocp.ConvergenceError:
            continue
        ratios.append(own.pde_solves / plain.pde_solves)
    yield _summary("mixed features", ratios, count)


def convex(full):
    """Small problems of both generators beside CVXPY: the relative difference of the minima."""
    for draw in (mixed_cases.draw, mixed_cases.linear_program):
        seeds = [own for own in range(20 if full else 6) if draw(own, small=True).convex]
        misses = []
        for seed in seeds:
            least = Program(**draw(seed, small=True, scaled=False).arguments).by_cvxpy().objective
            case = draw(seed, small=True)
            with contextlib.suppress(rocp.ConvergenceError):
                found = rocp.solve(rocp.Problem(**case.arguments)).objective / case.units.loss
                misses.append(abs(found / least - 1))
        yield _summary(draw.__name__, misses, len(seeds))


def sections(full):
    """Saint-Venant's disc from ellipses of 1.1 to 2 times its radius, to rtol = 1e-4."""
    steps, count = [], 24 if full else 4
    for seed in range(count):
        random = np.random.default_rng(seed)
        given = int(random.integers(8, 15)), random.uniform(1.1, 2), 10.0 ** -(4 + seed % 3)
        try:
            solution = rocp.solve(design_cases.section(MPI.COMM_SELF, *given), rtol=1e-4)
        except rocp.ConvergenceError:
            continue
        steps += [solution.iterations] * bool(
            abs(solution.losses.mean() / design_cases.DISC - 1) < 2e-3
        )
    yield _summary("sections", steps, count)


def state_bounds(full):
    """64 samples at variance 1 and beta = 1e-4. The limit is a share of the plain state's peak."""
    for cells in (16, 50, 100) if full else (16,):
        problem = cases.lognormal(64, 1.0, cells, beta=1e-4)
        unit, plain = timed(rocp.solve, problem, threads=1, repeats=3)
        for share in (1.0, 0.8, 0.6):
            limit = rocp.StateBounds(upper=share * plain.state_mean.x.array.max())
            bounded = with_features(problem, {"constraints": [limit]})
            seconds, own = timed(rocp.solve, bounded, threads=1, repeats=3)
            row = {"cells": cells, "limit": share, "Newton steps": own.iterations}
            yield row | {"time": seconds / unit, "PDE solves": own.pde_solves / plain.pde_solves}


def beam(full):
    """The stiffest beam, to rtol = 1e-3. At 60 x 20, optimality criteria tend to 233.8."""
    for size in [(60, 20), (90, 24)] if full else [(30, 10)]:
        solver, seen = rocp.Solver(design_cases.beam(MPI.COMM_SELF, *size), threads=1), []

        def note(now, solver=solver, seen=seen):
            seen.append((now.objective, now.iteration, solver.pde_solves // 8))

        seconds, solution = timed(solver.solve, rtol=1e-3, callback=note)
        near = next(own[1:] for own in seen if own[0] < 1.02 * solution.objective)
        row = {"cells": "{} x {}".format(*size), "compliance": f"{solution.losses.mean():.2f}"}
        row |= {
            "gradients": solution.iterations,
            "to within 2%": "{}, with {} solves".format(*near),
        }
        yield row | {"PDE solves per sample": solution.pde_solves // 8, "seconds": seconds}
