"""Whole solves, set-up included, beside other ways to the same accuracy. One core each."""

import importlib.util

import numpy as np

import cases
import fenics_robust_ocp as rocp
import rivals
from cases import TARGETS, Judge, timed


def _ours(problem, label):
    judge = Judge(problem)
    seconds, solution = timed(rocp.solve, problem, threads=1, repeats=2)
    error = judge.error(solution.control.x.array)
    row = {**label, "solver": "reduced", "seconds": seconds, "ratio": 1.0}
    return judge, {**row, "iterations": solution.iterations, "error": error}


def _race(problem, label, contenders):
    judge, ours = _ours(problem, label)
    yield ours
    for name, (rival, *arguments) in contenders.items():
        seconds, reached = judge.race(rival, problem, *arguments)
        name = name if reached else f"{name} (gave up)"
        row = {**label, "solver": name, "seconds": seconds, "ratio": seconds / ours["seconds"]}
        yield {**row, "iterations": judge.iterations, "error": judge.last_error}


def lognormal(full):
    """Log-normal field, variance 1.5, 32 x 32."""
    samples = 10_000 if full else 500
    for target in TARGETS:
        for beta in (1e-2, 1e-6):
            problem = cases.lognormal(samples, beta=beta, target=TARGETS[target])
            contenders = {"plain script": (rivals.plain_script,)}
            # At the small beta, tilde and lrm need more than 200 iterations.
            for method in ("tilde", "lrm", "lrc") if beta == 1e-2 else ("lrc",):
                contenders[method] = (rivals.paper_method, method)
            yield from _race(
                problem, {"samples": samples, "target": target, "beta": beta}, contenders
            )


def simulations(full):
    """A whole solve per sample, in plain simulations. Variance 1.5, beta = 1e-6."""
    samples = 4000 if full else 1000
    problems = {
        "paper's, 32 x 32": cases.lognormal(samples, beta=1e-6),
        "Matern, unstructured": cases.unstructured(samples, beta=1e-6),
    }
    for name, problem in problems.items():
        seconds, solution = timed(rocp.solve, problem, threads=1, repeats=3)
        unit = rivals.plain_simulation(problem)
        yield {
            "field and mesh": name,
            "state unknowns": solution.parameters["state_dofs"],
            "iterations": solution.iterations,
            "our microseconds per sample": 1e6 * seconds / samples,
            "one plain simulation": 1e6 * unit,
            "ratio": seconds / samples / unit,
        }


def peers(full):
    """Bounded field, 81 samples, no source, gamma = 0."""
    for target, beta in (("sine", 1e-2), ("box", 1e-4))[: 1 + full]:
        problem = cases.bounded(3, beta=beta, gamma=0.0, source=0.0, target=TARGETS[target])
        contenders = {"plain script": (rivals.plain_script,), "MUMPS": (rivals.whole_kkt,)}
        if importlib.util.find_spec("dolfinx_adjoint"):
            contenders["dolfinx-adjoint"] = (rivals.taped_adjoint,)
        yield from _race(problem, {"target": target, "beta": beta}, contenders)


def fine_mesh(full):
    """Log-normal field, variance 1.5, 64 samples, beta = 1e-2."""
    cells = 256 if full else 128
    problem = cases.lognormal(64, cells=cells)
    yield from _race(problem, {"cells": cells}, {"plain script": (rivals.plain_script,)})


def plume(full):
    """The plume demo: advection, local control, partial observation."""
    import demo_plume

    problem = demo_plume.build_problem(samples=2000 if full else 256)
    label = {"samples": len(problem.ensemble), "beta": problem.beta}
    yield from _race(problem, label, {"plain script, LU": (rivals.plain_script, "lu")})


def _half_bound(samples, cells, beta, target):
    """The symmetric bound that holds about half of the control's dofs."""
    options = {"cells": cells, "beta": beta, "target": target}
    low, high = 0.0, abs(rocp.solve(cases.lognormal(samples, 1.0, **options)).control.x.array).max()
    for _ in range(10):
        bound = (low + high) / 2
        problem = cases.lognormal(samples, 1.0, bounds=(-bound, bound), **options)
        share = np.mean(abs(rocp.solve(problem, rtol=1e-3).control.x.array) == bound)
        if abs(share - 0.5) < 0.03:
            break
        low, high = (bound, high) if share > 0.5 else (low, bound)
    return bound


def newton(full):
    """Bounds on half of the dofs, and CVaR(0.95), beside the plain solve. Variance 1."""
    for target in TARGETS:
        for beta in (1e-2, 1e-4, 1e-6) if full else (1e-6,):
            bound = _half_bound(2000, 32, beta, TARGETS[target])
            for cells in (32, 128) if full and beta == 1e-6 else (32,):
                options = {"variance": 1.0, "cells": cells, "beta": beta, "target": TARGETS[target]}
                plain = cases.lognormal(2000, **options)
                base = timed(rocp.solve, plain, threads=1, repeats=1 + (cells == 32))[0]
                features = {
                    "bounds": {"bounds": (-bound, bound)},
                    "CVaR": {"risk": rocp.CVaR(0.95)},
                }
                for name in features if cells == 32 else ["bounds"]:
                    problem = cases.lognormal(2000, **options, **features[name])
                    seconds, solution = timed(rocp.solve, problem, threads=1)
                    yield {
                        "target": target,
                        "beta": beta,
                        "cells": cells,
                        "feature": name,
                        "at a bound": np.mean(abs(solution.control.x.array) == bound),
                        "steps": solution.iterations,
                        "seconds": seconds,
                        "ratio to plain": seconds / base,
                    }


def lbfgs(full):
    """PDE solves beside SciPy's L-BFGS-B on our gradient. Variance 1, beta = 1e-6."""
    samples = 2000 if full else 500
    for target in TARGETS if full else ["box"]:
        bound = _half_bound(samples, 32, 1e-6, TARGETS[target])
        for name, feature in (("bounds", (-bound, bound)), ("risk", rocp.CVaR(0.95))):
            problem = cases.lognormal(
                samples, 1.0, beta=1e-6, target=TARGETS[target], **{name: feature}
            )
            judge, solution = Judge(problem), rocp.solve(problem)
            solver = rocp.Solver(problem, threads=1)
            reached = judge.race(_lbfgs, problem, solver)[1]
            yield {
                "target": target,
                "feature": "CVaR" if name == "risk" else name,
                "our solves": solution.pde_solves,
                "our error": judge.error(solution.control.x.array),
                "its solves": solver.pde_solves,
                "its error": judge.last_error,
                "ratio": solver.pde_solves / solution.pde_solves,
                "it": "converged" if reached else "gave up",
            }


def _lbfgs(problem, judge, solver):
    size = len(solver.to_vector(problem.control))
    rivals.minimise_by_lbfgs(
        lambda u: (solver.objective(u), solver.gradient(u)),
        size,
        lambda u: judge(solver.to_function(u).x.array),
        None if problem.bounds[0] is None else [problem.bounds] * size,
    )
