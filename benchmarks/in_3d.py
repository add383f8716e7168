"""Three dimensions: batched multigrid beside PETSc's, and beside factors."""

from pathlib import Path

from petsc4py import PETSc

import numpy as np

import fenics_robust_ocp as rocp
import solid_rivals
import solids
from cases import Judge, timed, values_of
from fenics_robust_ocp.backends import recipes
from fenics_robust_ocp.backends.batched import BatchedBackend
from fenics_robust_ocp.backends.cycles import Cycles
from fenics_robust_ocp.kernels import aligned_empty
from scaling import launch, row_of


def _race(problem, solution, seconds, judge, limit=np.inf):
    simulation = solid_rivals.plain_simulation(problem)
    rival = judge.race(solid_rivals.plain_script, problem, limit=limit)[0]
    return {
        "unknowns": solution.parameters["state_dofs"],
        "iterations": solution.iterations,
        "seconds": seconds,
        "plain simulations": seconds / len(problem.ensemble) / simulation,
        "plain script takes": rival / seconds,
        "its iterations": judge.iterations,
        "its error": judge.last_error,
    }


def cube(full):
    """Diffusion with 32 samples at variance 1 and beta = 1e-4, on one core."""
    problem = solids.cube(40 if full else 20)
    seconds, solution = timed(rocp.solve, problem, threads=1, repeats=2)
    yield _race(problem, solution, seconds, judge := Judge(problem)) | {
        "our error": judge.error(values_of(solution)),
        "speed-up on two threads": seconds / timed(rocp.solve, problem, threads=2)[0],
    }


def bracket(full):
    """Unstructured elasticity with 8 samples. The plain script may take five times our time."""
    rocp.Solver(solids.bracket(0.2, 8))  # which compiles the forms
    problem = solids.bracket(0.0272 if full else 0.08, 8)
    seconds, solution = timed(rocp.solve, problem, threads=1)
    yield _race(problem, solution, seconds, Judge(problem, solution), 5 * seconds)


def _hierarchies(problem, count):
    engine = rocp.Solver(problem, backend="multigrid", threads=1)._engine
    system, backend = engine.system, engine.samples.backend.first
    return system, backend, backend.factorise(system.coefficients(np.arange(count))[0])


def v_cycle(full):
    """Microseconds per sample of one V-cycle, on more matrices than fit in cache."""
    _, backend, factors = _hierarchies(solids.cube(40 if full else 20), count := 32)
    batches = [Cycles(own, False) for own in factors.batches]

    def cycle():
        for batch in batches:
            batch.b[:] = 1
            batch.cycle()

    seconds = timed(cycle, repeats=9)[0] - timed(batches[0].b.fill, 1, repeats=9)[0] * len(batches)
    sizes = {
        "its matrices, whole and in doubles": 8 * sum(level.entries for level in backend.levels),
        "all that is stored of them": backend.bytes_per_sample,
    }
    for name, size in sizes.items():
        (stored := aligned_empty(count * size // 8)).fill(1)
        reading = timed(np.dot, stored, stored, repeats=9)[0]
        yield {
            "one reading of": name,
            "kB": size // 1024,
            "cycle": 1e6 * seconds / count,
            "cycle / reading": seconds / reading,
        }


def contrast(full):
    """The most inner iterations of 8 samples to 1e-8, and the whole solve of 32."""
    cells = 40 if full else 20
    fields = {"variance 1": {}, "variance 3": {"variance": 3.0}}
    for name, options in (fields | {"layers": {"mean": solids.layers(cells)}}).items():
        system, _, factors = _hierarchies(problem := solids.cube(cells, **options), 8)
        assert np.isfinite(factors.solve(system.coefficients(np.arange(1))[2], accuracy=1e-8)).all()
        own = solid_rivals.own_iterations(problem, 8)
        seconds, solution = timed(rocp.solve, problem, threads=1)
        yield {
            "field": name,
            "ours": int(factors.cycles.max()),
            "own GAMG": int(own.max()),
            "worst ratio": float((factors.cycles / own).max()),
            "outer iterations": solution.iterations,
            "seconds": seconds,
        }


def choice(full):
    """Seconds of the whole solve with 32 samples, on each back end where that is bearable."""
    for cells in (14, 16, 18, 22, 30) if full else (14,):
        problem, names = solids.cube(cells), ("auto", "batched", "multigrid", "petsc")
        rocp.Solver(problem)
        runs = {
            n: timed(rocp.solve, problem, backend=n, threads=1, repeats=1 + (cells < 30))
            for n in names
        }
        seconds = {name: run[0] for name, run in runs.items()}
        yield {
            "nodes a side": cells + 1,
            **seconds,
            "auto takes": runs["auto"][1].backend,
            "auto / best": seconds["auto"] / min(seconds.values()),
            "objectives differ by": abs(
                runs["multigrid"][1].objective / runs["batched"][1].objective - 1
            ),
        }


def factorisers(full):
    """Milliseconds per sample of the direct solvers. Theirs reuse their analysis, as ours does."""
    for cells in (14, 22, 30, 36) if full else (14,):
        system = rocp.Solver(solids.cube(cells), threads=1)._engine.system
        family, rhs = system.equation.whole.operator.family, np.ones(system.states.size)
        backend = BatchedBackend(family, True, np.zeros(len(rhs), bool))
        coefficients = system.coefficients(np.arange(backend.lanes))[0]
        factorising, factors = timed(backend.factorise, coefficients, repeats=2)
        seconds = {
            "ours": np.array([factorising, timed(factors.solve, rhs, repeats=3)[0]]) / backend.lanes
        }
        for package in filter(PETSc.Sys.hasExternalPackage, ("cholmod", "mumps")):
            theirs = recipes.unpivoted(family, True, 1, package).factorise(coefficients[:1])
            ksp = theirs._solvers[0]._ksp

            def refactorise(ksp=ksp):
                ksp.getOperators()[0].scale(1.001)
                ksp.getPC().setUp()

            seconds[package] = (
                timed(refactorise, repeats=2)[0],
                timed(theirs.solve, rhs, repeats=3)[0],
            )
            theirs.release()
        yield {"nodes a side": cells + 1} | {
            f"{name}: {task}": 1e3 * own
            for name, both in seconds.items()
            for task, own in zip(("factorise", "solve"), both)
        }


def _cubes(runs):
    for cells, samples, ranks, space in runs:
        result = launch([Path(__file__).with_name("solids.py"), cells, samples, space], ranks)
        per_unknown = 1e6 * result["seconds"]["total"] / result["state_dofs"] / samples
        row = row_of(result) | {"microseconds per unknown and sample": per_unknown}
        del row["microseconds per sample"]
        yield {"ranks": ranks, "parts of the mesh": space, **row}


def cube_sizes(full):
    """The cube with 32 samples on one core. Each run is a process of its own."""
    return _cubes((cells, 32, 1, 1) for cells in ((30, 40, 62) if full else (20,)))


def million(full):
    """The cube with 64 samples on two ranks that split the mesh."""
    return _cubes([(101 if full else 20, 64, 2, 2)])
