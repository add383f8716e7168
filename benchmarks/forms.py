"""Forms that are assembled for each sample, and other data on kept factors. One core."""

import numpy as np
import ufl
from dolfinx import fem

import cases
import fenics_robust_ocp as rocp
import rivals
from cases import timed


def _held_out(samples, **options):
    return cases.unstructured(samples, lambda k: ufl.sqrt(k) + k / (1 + k), **options)


def assembly(full):
    """The Jacobian in lanes beside DOLFINx's assembly into PETSc, in microseconds per sample."""
    problems = {
        "exp(g) and 50 y^3, 32 x 32": cases.semilinear(64, beta=1e-4),
        "roots and sinh(y), unstructured": _held_out(64, reaction=ufl.sinh, beta=1e-4),
    }
    for name, problem in problems.items():
        system, pieces = rocp.Solver(problem, threads=1)._engine.system, rivals.Pieces(problem)
        states = np.random.default_rng(0).uniform(size=(64, system.states.size))
        drawn = [problem.ensemble.sample(index) for index in range(64)]
        problem.state.x.array[:] = 0.5

        def in_lanes():
            whole = system.equation.whole  # noqa: B023
            whole.operator.coefficients(whole.at(system.scenarios.at(np.arange(64)), states))  # noqa: B023

        rounds = [
            (timed(in_lanes)[0], timed(lambda: list(map(pieces.assemble, drawn)))[0])  # noqa: B023
            for _ in range(20 if full else 5)
        ]
        ours, theirs = np.min(rounds, axis=0) * 1e6 / 64
        yield {"form and mesh": name, "lanes": ours, "DOLFINx": theirs, "ratio": theirs / ours}


def exponential(full):
    """Diffusion that is not affine in its random field. Variance 1.5, beta = 1e-6."""
    samples = 4000 if full else 1000
    problems = {
        "exp(g), 32 x 32": cases.exponential(samples, beta=1e-6),
        "roots, unstructured": _held_out(samples, beta=1e-6),
    }
    for name, problem in problems.items():
        for memory in (None, "40M"):
            one, two = (
                timed(rocp.solve, problem, threads=threads, max_memory=memory, repeats=3)[0]
                for threads in (1, 2)
            )
            yield {
                "form and mesh": name,
                "max_memory": memory or "default",
                "seconds": one,
                "plain simulations": one / samples / rivals.plain_simulation(problem),
                "speed-up on two threads": one / two,
            }


def targets(full):
    """Twenty targets on one Solver, beside twenty solves of the first. beta = 1e-6."""
    problem = cases.lognormal(4000 if full else 500, beta=1e-6)
    solver, wanted = rocp.Solver(problem, threads=1), fem.Function(problem.state.function_space)
    loss, seconds, iterations = 0.5 * (problem.state - wanted) ** 2 * ufl.dx, np.zeros(2), 0
    wanted.x.array[:] = 1
    solver.solve(loss=loss)  # compiles its forms
    for turn in np.linspace(0, 2, 20):
        wanted.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1] * (1 + turn)))  # noqa: B023
        (other, new), (same, old) = timed(solver.solve, loss=loss), timed(solver.solve)
        seconds += other, same
        iterations += new.iterations - old.iterations
    yield {
        "twenty targets, seconds": seconds[0],
        "twenty repeats": seconds[1],
        "ratio": seconds[0] / seconds[1],
        "more iterations in all": iterations,
    }
