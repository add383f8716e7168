"""What is done once: one matrix for random loads, a filter for all samples, a first solve."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from scipy import stats

import cases
import fenics_robust_ocp as rocp
import rivals
from cases import timed
from scaling import launch


def _random_loads(samples, cells=128):
    """Diffusion with a fixed coefficient, and a source with eight random modes."""
    source = cases.coefficient(cells)
    space = source.function_space
    y, u, wanted, kappa = (fem.Function(space) for _ in range(4))
    wanted.interpolate(cases.box)
    kappa.interpolate(lambda x: 1 + x[0] * x[1])
    wall = fem.locate_dofs_geometrical(space, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.4999)
    v, k = ufl.TestFunction(space), np.arange(1, 9)[:, None]
    x = space.tabulate_dof_coordinates().T
    modes = 10 * np.sin(k * np.pi * x[0]) * np.cos((9 - k) * np.pi * x[1] / 2) / k
    return rocp.Problem(
        (kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) - (u + source) * v) * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, wall, space)],
        ensemble=rocp.Ensemble(
            {source: np.random.default_rng(1).normal(size=(samples, 8)) @ modes}
        ),
        loss=0.5 * (y - wanted) ** 2 * ufl.dx,
        beta=1e-6,
        gamma=0.1,
    )


def _exponential(samples):
    return cases.exponential(samples, beta=1e-6)


def _factorised_once(problem):
    """Seconds for all the samples: one assembly and factorisation, then a product and a solve."""
    pieces, (source,) = rivals.Pieces(problem), problem.ensemble.targets
    load = fem.assemble_matrix(fem.form(-ufl.derivative(problem.residual, source))).to_scipy()
    load = load.multiply(pieces.open[:, None]).tocsr()
    rows = [problem.ensemble.sample(index)[source] for index in range(len(problem.ensemble))]
    x, b = pieces.matrix.createVecs()
    pc = rivals.factorised(pieces.assemble({}), "cholesky")

    def simulate():
        pieces.assemble({})  # so the next solve factorises anew, on the kept analysis
        for row in rows:
            b.array[:] = load @ row
            pc.apply(b, x)

    return timed(simulate, repeats=3)[0]


def _fresh(build, samples, runs):
    """The figures of the fastest of some processes, after one that fills the cache of forms."""
    launch([__file__, build.__name__, samples])
    rows = [launch([__file__, build.__name__, samples]) for _ in range(runs)]
    return min(rows, key=lambda row: row["seconds"])


def loads(full):
    """512 random loads at 128 x 128 in a fresh process, beside a script that factorises once."""
    row = _fresh(_random_loads, 512, 3 if full else 1)
    yield {**row, "plain simulations": row["seconds"] / _factorised_once(_random_loads(512))}


def first_solve(full):
    """exp(g) at 32 x 32, variance 1.5 and beta = 1e-6, as the first solve of a fresh process."""
    samples = 4000 if full else 1000
    row = _fresh(_exponential, samples, 3 if full else 1)
    unit = rivals.plain_simulation(_exponential(200))
    yield {"samples": samples, **row, "plain simulations": row["seconds"] / samples / unit}


def _beam(cells, samples):
    """The compliance of a cantilever under random loads, with a Helmholtz filter on its density."""
    corners, kind = [[0, 0], [3, 1]], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [3 * cells, cells], kind)
    elements = ("Lagrange", 1, (2,)), ("Lagrange", 1), ("DG", 0)
    y, density, u = (fem.Function(fem.functionspace(domain, own)) for own in elements)
    v, w = (ufl.TestFunction(own.function_space) for own in (y, density))
    density.x.array[:] = u.x.array[:] = 0.5
    load, space = fem.Constant(domain, np.zeros(2)), y.function_space
    wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 3))
    ds = ufl.Measure("ds", domain, 1, subdomain_data=mesh.meshtags(domain, 1, tip, 1))
    stress = ufl.sym(ufl.grad(y)) / 1.3 + 0.3 / 0.91 * ufl.div(y) * ufl.Identity(2)
    stiffness = (1e-9 + density**3) * ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2)
    smoothing = 1.2e-3 * ufl.inner(ufl.grad(density), ufl.grad(w)) + (density - u) * w
    statement = {
        "control": u,
        "bcs": [fem.dirichletbc(np.zeros(2), wall, space)],
        "ensemble": rocp.RandomParameter(load, [stats.norm(0, 0.2), stats.norm(-1, 0.1)]).sobol(
            samples
        ),
        "loss": ufl.dot(load, y) * ds,
        "beta": 1e-6,
    }
    elasticity = stiffness - ufl.dot(load, v) * ds
    return rocp.Problem(
        [elasticity, smoothing * ufl.dx], state=[y, density], **statement
    ), elasticity


def _elasticity_solve(problem, elasticity):
    """Seconds for an assembly of the stiffness, a factorisation on the kept analysis, a solve."""
    stiffness = fem.form(ufl.derivative(elasticity, problem.state[0]))
    matrix = fem_petsc.assemble_matrix(stiffness, bcs=problem.bcs)
    matrix.assemble()
    pc, (x, b) = rivals.factorised(matrix, "cholesky"), matrix.createVecs()
    b.set(1)

    def simulate():
        matrix.zeroEntries()
        fem_petsc.assemble_matrix(matrix, stiffness, bcs=problem.bcs).assemble()
        pc.apply(b, x)

    return timed(simulate, repeats=5)[0]


def filter(full):
    """One gradient at a new design, for a filter before elasticity under random loads."""
    for cells, samples in [(20, 8), (20, 64), (80, 8)][: 2 + full]:
        problem, elasticity = _beam(cells, samples)
        solver = rocp.Solver(problem, threads=1)
        designs = np.random.default_rng(0).uniform(0.3, 0.7, (4, problem.control.x.array.size))
        solver.gradient(designs[0])  # compiles its forms
        seconds = min(timed(solver.gradient, design)[0] for design in designs[1:])
        yield {
            "cells": f"{3 * cells} x {cells}",
            "samples": samples,
            "seconds": seconds,
            "plain elasticity solves": seconds / _elasticity_solve(problem, elasticity),
        }


if __name__ == "__main__":
    made = globals()[sys.argv[1]](int(sys.argv[2]))
    taken, found = timed(rocp.solve, made, threads=1)
    # Unlike ru_maxrss, this peak is not inherited from the process that started this one.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    print(json.dumps({"iterations": found.iterations, "seconds": taken, "MB in all": peak}))
