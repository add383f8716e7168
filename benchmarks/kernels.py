"""The batched kernels beside PETSc on one block-diagonal matrix."""

import numpy as np

import cases
import fenics_robust_ocp as rocp
from cases import timed
from fenics_robust_ocp.kernels import aligned_empty
from fenics_robust_ocp.linalg.sparse import Matrix
from rivals import factorised


def kernels(full):
    """Microseconds per sample at 32 x 32, on far more factors than fit in cache."""
    solver = rocp.Solver(cases.lognormal(2400), threads=1)
    system, backend = solver._engine.system, solver._engine.samples.backend
    count, step = system.count, backend.batch_size(system.count)
    coefficients = system.coefficients(np.arange(count))[0]
    groups = [slice(start, start + step) for start in range(0, count, step)]
    memory = aligned_empty(len(groups) * step * backend.external_memory).reshape(len(groups), -1)
    rhs = np.random.default_rng(0).standard_normal((count, system.states.size))

    def factorise():
        return [backend.factorise(coefficients[rows], own) for rows, own in zip(groups, memory)]

    def solve():
        for rows, own in zip(groups, factors):
            own.solve(rhs[rows])

    factorising, factors = timed(factorise, repeats=7)
    solving = timed(solve, repeats=7)[0]
    stored = memory.ravel()[: count * backend.external_memory]
    reading = timed(np.dot, stored, stored, repeats=7)[0]

    def row(name, factorise, solve):
        return {
            "solver": name,
            "factorise": 1e6 * factorise / count,
            "solve": 1e6 * solve / count,
            "factorise / ours": factorise / factorising,
            "solve / ours": solve / solving,
            "solve / read once": solve / reading,
        }

    yield row("batched", factorising, solving)
    for ordering in ("nd", "qmd"):
        # PETSc's orderings take minutes on the whole matrix, so order one block and repeat that.
        order = system.equation.whole.typical.petsc.getOrdering(ordering)[0].array
        order = (order + system.states.size * np.arange(count)[:, None]).ravel()
        blocks = system.equation.whole.operator.family.block_diagonal(coefficients).local[order][
            :, order
        ]
        matrix = Matrix(blocks, len(order), system.ranks.space).petsc
        x, b = matrix.createVecs()
        b.array[:] = rhs.ravel()
        for kind in ("cholesky", "lu"):
            pc = factorised(matrix, kind, "natural")

            def refactorise(pc=pc, matrix=matrix):
                matrix.scale(1.001)  # the analysis and the memory are reused, as ours are
                pc.setUp()

            seconds = timed(refactorise, repeats=3)[0] - timed(matrix.scale, 1.001, repeats=3)[0]
            yield row(f"PETSc {kind}, {ordering}", seconds, timed(pc.apply, b, x, repeats=5)[0])
            pc.destroy()


def backends(full):
    """The paper's bounded case with lrc, on one core."""
    problem, seconds = cases.bounded(), {}
    for backend in ("batched", "petsc"):
        seconds[backend], solution = timed(
            rocp.solve, problem, "lrc", backend=backend, threads=1, repeats=2
        )
        ratio = seconds[backend] / seconds["batched"]
        yield {
            "backend": backend,
            "iterations": solution.iterations,
            "seconds": seconds[backend],
            "ratio": ratio,
        }
