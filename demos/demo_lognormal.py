"""Control a diffusion whose coefficient is a rough log-normal field, with a nearly free control.

This demo shows a random field with dozens of parameters, Monte Carlo sampling, and how to tell
whether there were enough samples.

With kappa = exp(g), for a Gaussian field g of variance 1.5 and correlation length 0.16:

    minimise    1/2 E|y - target|^2  +  gamma/2 E|y - E y|^2  +  beta/2 |u|^2
    subject to  -div(kappa grad y) = u  in the unit square,  y = 0 on its boundary.

A large variance with a small beta, here 1e-6, is the hard case for preconditioners of the KKT
system. The default method needs about ten iterations.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fenics_robust_ocp as rocp


def build_problem(cells=32, samples=2000):
    """The problem, and the field from which its samples are drawn."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u = fem.Function(V, name="state"), fem.Function(V, name="control")
    kappa, target = fem.Function(V, name="kappa"), fem.Function(V, name="target")
    v = ufl.TestFunction(V)
    target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))

    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

    # A sample is computed from the seed and its number when it is needed, so none is stored, and
    # the answer is the same on any number of ranks.
    field = rocp.LogNormalField(kappa, variance=1.5, correlation_length=0.16)
    problem = rocp.Problem(
        (kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, boundary, V)],
        ensemble=field.monte_carlo(samples, seed=1),
        loss=0.5 * (y - target) ** 2 * ufl.dx,
        beta=1e-6,
        gamma=0.1,
    )
    return problem, field


def main(argv=None):
    """Return the solution, and how it does on fresh samples."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=32, help="cells along each side")
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--out", default="results/lognormal")
    arguments = parser.parse_args(argv)

    problem, field = build_problem(arguments.cells, arguments.samples)
    solution = rocp.solve(problem)
    solution.save(arguments.out, picture=True)

    # A control fits the samples that it was designed on a little too well. If its loss on fresh
    # ones is clearly larger, there were too few. Try --samples 20.
    fresh = rocp.evaluate(problem, solution, field.monte_carlo(arguments.samples, seed=2))
    if MPI.COMM_WORLD.rank == 0:
        print(f"The field has {field.terms} terms.\n{solution}\n\nOn fresh samples:\n{fresh}")
        print(f"See {arguments.out}.")
    return solution, fresh


if __name__ == "__main__":
    main()
