"""Find where a few heaters and coolers should go, on a plate of uncertain conductivity.

This demo shows `sparsity` and `bounds`. An L1 term makes the control exactly zero wherever it does
too little good, and what is left marks the places for actuators:

    minimise    1/2 E|y - target|^2  +  beta/2 |u|^2  +  sparsity |u|_1,   with |u| <= 100,
    subject to  -div(kappa grad y) = u  in the unit square,  y = 0 on its boundary.

The conductivity kappa is log-normal. The target has two warm spots and a cold one. A larger
sparsity leaves fewer and smaller actuators, at the price of a larger loss.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

import fenics_robust_ocp as rocp

SPARSITIES = [0.0, 5e-4, 3e-3]
LIMIT = 100.0


def wanted(x):
    """The target temperature."""
    spots = [(1.0, 0.3, 0.3), (0.7, 0.35, 0.75), (-0.8, 0.75, 0.5)]
    return sum(top * np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.04) for top, a, b in spots)


def build_problem(sparsity, cells=32, samples=200):
    """The problem for one weight of the L1 term."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u = fem.Function(V, name="temperature"), fem.Function(V, name="heating")
    kappa, target = fem.Function(V, name="kappa"), fem.Function(V, name="target")
    v = ufl.TestFunction(V)
    target.interpolate(wanted)

    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    field = rocp.LogNormalField(kappa, variance=0.25, correlation_length=0.25)
    return rocp.Problem(
        (kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, boundary, V)],
        ensemble=field.monte_carlo(samples, seed=1),
        loss=0.5 * (y - target) ** 2 * ufl.dx,
        beta=1e-6,
        sparsity=sparsity,
        bounds=(-LIMIT, LIMIT),
    )


def describe(solution):
    """How much of the plate acts, and how well."""
    acting = np.mean(solution.control.x.array != 0)
    return f"{acting:.0%} of nodes act, loss {solution.weights @ solution.losses:.4f}"


def draw(solutions, path):
    """Each control, over the contours of the target."""
    figure = Figure(figsize=(11.5, 4.1), layout="constrained")
    panels = figure.subplots(1, len(solutions), sharey=True)
    scale = CenteredNorm(halfrange=max(abs(s.control.x.array).max() for s in solutions.values()))
    for axes, (sparsity, solution) in zip(panels, solutions.items()):
        V = solution.control.function_space
        x = V.tabulate_dof_coordinates().T
        triangles, values = (x[0], x[1], V.dofmap.list), solution.control.x.array
        colours = axes.tripcolor(*triangles, values, shading="gouraud", cmap="RdBu_r", norm=scale)
        axes.tricontour(*triangles, wanted(x), [-0.5, -0.2, 0.2, 0.5], colors="0.4", linewidths=0.6)
        axes.set(title=f"Sparsity {sparsity:g}\n{describe(solution)}", aspect="equal")
    figure.colorbar(colours, ax=panels, label="Control", shrink=0.85)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main(argv=None):
    """Return the solution for each sparsity."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=32, help="cells along each side")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--out", type=Path, default="results/actuators")
    arguments = parser.parse_args(argv)

    solutions = {
        sparsity: rocp.solve(build_problem(sparsity, arguments.cells, arguments.samples))
        for sparsity in SPARSITIES
    }
    if MPI.COMM_WORLD.rank == 0:
        for sparsity, solution in solutions.items():
            print(f"Sparsity {sparsity:<7g} {describe(solution)}, {solution.iterations} steps")
        draw(solutions, arguments.out / "actuators.png")
        print(f"See {arguments.out}.")
    return solutions


if __name__ == "__main__":
    main()
