"""Design for the mean coefficient, for the mean loss or for the worst cases, and compare.

This demo shows the risk measure `CVaR`, and `evaluate` on samples that no design has seen. With
the loss 1/2 |y - target|^2, each design solves

    minimise    risk[loss]  +  beta/2 |u|^2
    subject to  -div(kappa grad y) = u  in the unit square,  y = 0 on its boundary.

The first ignores the uncertainty, and puts the mean of the log-normal kappa in its place. The
second takes the mean of the loss as its risk. The third takes CVaR(0.95), the mean of the worst 5%
of the losses: it gives up some of the usual case to cut off the tail.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import fenics_robust_ocp as rocp

LEVEL = 0.95


def build_problems(cells=32, samples=1000):
    """The problem of each design, and the field from which the samples are drawn."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u = fem.Function(V, name="state"), fem.Function(V, name="control")
    kappa, target = fem.Function(V, name="kappa"), fem.Function(V, name="target")
    v = ufl.TestFunction(V)
    target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))

    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

    def problem(ensemble, risk=None):
        return rocp.Problem(
            (kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
            state=y,
            control=u,
            bcs=[fem.dirichletbc(0.0, boundary, V)],
            ensemble=ensemble,
            loss=0.5 * (y - target) ** 2 * ufl.dx,
            beta=1e-5,
            risk=risk,
        )

    field = rocp.LogNormalField(kappa, variance=1.0, correlation_length=0.25)
    ensemble = field.monte_carlo(samples, seed=1)
    average = sum(ensemble.sample(index)[kappa] for index in range(samples)) / samples
    problems = {
        "mean coefficient": problem(rocp.Ensemble({kappa: [average]})),
        "mean loss": problem(ensemble),
        f"CVaR({LEVEL})": problem(ensemble, rocp.CVaR(LEVEL)),
    }
    return problems, field


def draw(evaluations, path):
    """The histograms of the losses, each with a line at its CVaR."""
    losses = np.concatenate([evaluation.losses for evaluation in evaluations.values()])
    edges = np.geomspace(losses.min(), losses.max(), 60)
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    axes = figure.subplots()
    for colour, (design, found) in zip(("C3", "C0", "C2"), evaluations.items()):
        label = f"{design}: mean {found.mean:.3f}, CVaR {found.cvar(LEVEL):.3f}"
        axes.hist(found.losses, edges, weights=found.weights, color=colour, alpha=0.5, label=label)
        axes.axvline(found.cvar(LEVEL), color=colour, linestyle="--")
    axes.set(xscale="log", xlabel="Loss on fresh samples (dashed: its CVaR)", ylabel="Probability")
    axes.margins(x=0)
    axes.legend(title="Control designed for the", loc="upper right", framealpha=1)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main(argv=None):
    """Return each design's solution, and how it does on fresh samples."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=32, help="cells along each side")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--out", type=Path, default="results/risk")
    arguments = parser.parse_args(argv)

    problems, field = build_problems(arguments.cells, arguments.samples)
    fresh = field.monte_carlo(4 * arguments.samples, seed=2)
    solutions = {design: rocp.solve(problem) for design, problem in problems.items()}
    evaluations = {
        design: rocp.evaluate(problems[design], solution, fresh)
        for design, solution in solutions.items()
    }
    if MPI.COMM_WORLD.rank == 0:
        for design, evaluation in evaluations.items():
            print(f"Designed for the {design}, on fresh samples:\n{evaluation}\n")
        draw(evaluations, arguments.out / "losses.png")
        print(f"See {arguments.out}.")
    return solutions, evaluations


if __name__ == "__main__":
    main()
