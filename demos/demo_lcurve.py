"""Choose the weights beta and gamma, by solving for many values of each.

This demo shows a `Solver` that keeps its factors and its preconditioner between solves, and warm
starts. The problem is

    minimise    1/2 E|y - target|^2  +  gamma/2 E|y - E y|^2  +  beta/2 |u|^2
    subject to  -div(kappa grad y) = u  in the unit square,  y = 0 on its boundary,

with a log-normal kappa. The squared misfit is the sum of a bias and a spread:

    E|y - target|^2 = |E y - target|^2 + E|y - E y|^2.

A smaller beta buys a smaller misfit with a larger control, until the corner of the L-curve: past
it, the misfit hardly moves. A larger gamma buys a smaller spread with a larger bias.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import fenics_robust_ocp as rocp

BETAS = [1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
GAMMAS = [0, 0.5, 1, 2, 4, 8, 16, 32]


def build_problem(cells=32, samples=500):
    """The problem, and its target: a plateau, which no smooth state can match."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u = fem.Function(V, name="state"), fem.Function(V, name="control")
    kappa, target = fem.Function(V, name="kappa"), fem.Function(V, name="target")
    v = ufl.TestFunction(V)
    target.interpolate(lambda x: np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.3)

    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    field = rocp.LogNormalField(kappa, variance=0.5, correlation_length=0.25)
    problem = rocp.Problem(
        (kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, boundary, V)],
        ensemble=field.monte_carlo(samples, seed=1),
        loss=0.5 * (y - target) ** 2 * ufl.dx,
        beta=1e-5,
    )
    return problem, target


def norm(expression):
    """The L2 norm. The mesh is on one rank, so there is nothing to sum over ranks."""
    return np.sqrt(fem.assemble_scalar(fem.form(expression**2 * ufl.dx, jit_comm=MPI.COMM_WORLD)))


def sweep(solver, target, weight, values):
    """Solve for each value of one weight, starting from the solution for the value before."""
    rows, solution = [], None
    for value in values:
        solution = solver.solve(**{weight: value}, initial=solution)
        misfit = np.sqrt(2 * solution.weights @ solution.losses)
        bias = norm(solution.state_mean - target)
        rows.append(
            {
                weight: value,
                "control": norm(solution.control),
                "misfit": misfit,
                "bias": bias,
                "spread": np.sqrt(misfit**2 - bias**2),
                "iterations": solution.iterations,
            }
        )
    return rows


def draw(over_beta, over_gamma, path):
    """Both curves, with the weight beside each point."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, rows, weight, x, y in [
        (left, over_beta, "beta", "misfit", "control"),
        (right, over_gamma, "gamma", "bias", "spread"),
    ]:
        axes.plot([row[x] for row in rows], [row[y] for row in rows], "o-")
        for row in rows:
            axes.annotate(f"{row[weight]:g}", (row[x], row[y]), (6, 4), textcoords="offset points")
        axes.margins(0.1)
        axes.grid(alpha=0.25)
    left.set(title="L-curve over β", xlabel="Misfit", ylabel="Size of the control", yscale="log")
    right.set(title="Trade-off over γ", xlabel="Bias of the mean state", ylabel="Spread of states")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main(argv=None):
    """Return the rows of the sweep over beta, and those of the sweep over gamma."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=32, help="cells along each side")
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--out", type=Path, default="results/lcurve")
    arguments = parser.parse_args(argv)

    problem, target = build_problem(arguments.cells, arguments.samples)
    solver = rocp.Solver(problem)
    over_beta = sweep(solver, target, "beta", BETAS)
    over_gamma = sweep(solver, target, "gamma", GAMMAS)

    if MPI.COMM_WORLD.rank == 0:
        for rows in (over_beta, over_gamma):
            print("".join(f"{name:>12}" for name in rows[0]))
            for row in rows:
                print("".join(f"{value:12.4g}" for value in row.values()))
        draw(over_beta, over_gamma, arguments.out / "lcurve.png")
        print(f"See {arguments.out}.")
    return over_beta, over_gamma


if __name__ == "__main__":
    main()
