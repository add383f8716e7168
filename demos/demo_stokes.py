"""Steer a creeping flow whose viscosity is uncertain.

This demo shows a mixed space, an indefinite operator, non-zero Dirichlet values on a subspace, and
a control in a space of its own.

Fluid enters the channel (0, 2) x (0, 1) with a parabolic profile, sticks to the walls, and leaves
freely on the right. A body force u stirs it. The velocity w and the pressure p solve

    -div(mu grad w) + grad p = u,        div w = 0,

where the viscosity mu is a log-normal field. In the right half, the force should skew the flow
towards the upper wall, to the profile d = (12 y^2 (1 - y), 0), which carries the same flux:

    minimise  E[1/2 int_right |w - d|^2]  +  beta/2 int |u|^2.
"""

import argparse

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import fenics_robust_ocp as rocp

RIGHT = 1


def build_problem(cells=12, samples=64, beta=1e-6):
    """The problem on a mesh of 2 cells x cells squares."""
    domain = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 1)], (2 * cells, cells))
    right = mesh.locate_entities(domain, 2, lambda x: x[0] > 1 - 1e-9)
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, right, RIGHT))

    # Taylor-Hood elements for the state, and continuous linear ones for the force.
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    state = fem.Function(W, name="velocity")  # The picture shows the first part by this name.
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))), name="force")
    (w, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)

    # The parabola vanishes on the walls, so one condition serves them and the inlet.
    V, _ = W.sub(0).collapse()
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: (6 * x[1] * (1 - x[1]), 0 * x[1]))
    closed = fem.locate_dofs_geometrical(
        (W.sub(0), V), lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0) | np.isclose(x[1], 1)
    )

    mu = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    viscosity = rocp.LogNormalField(mu, variance=0.25, correlation_length=0.5)

    viscous = mu * ufl.inner(ufl.grad(w), ufl.grad(v))
    y = ufl.SpatialCoordinate(domain)[1]
    miss = w - ufl.as_vector([12 * y**2 * (1 - y), 0])
    return rocp.Problem(
        (viscous - p * ufl.div(v) - q * ufl.div(w) - ufl.dot(u, v)) * dx,
        state=state,
        control=u,
        bcs=[fem.dirichletbc(inflow, closed, W.sub(0))],
        ensemble=viscosity.sobol(samples, seed=1),
        loss=0.5 * ufl.dot(miss, miss) * dx(RIGHT),
        beta=beta,
    )


def main(argv=None):
    """Solve, compare with the unforced flow, and save the result with a picture."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=12, help="cells across the channel")
    parser.add_argument("--samples", type=int, default=64)
    parser.add_argument("--out", default="results/stokes")
    arguments = parser.parse_args(argv)

    problem = build_problem(arguments.cells, arguments.samples)
    solution = rocp.solve(problem)
    idle = rocp.evaluate(problem, fem.Function(problem.control.function_space))
    solution.save(arguments.out, picture=True)
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"Without the force the objective is {idle.objective:.4g}. See {arguments.out}.")
    return solution


if __name__ == "__main__":
    main()
