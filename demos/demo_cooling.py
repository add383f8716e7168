"""Cool a chip through a surface whose film coefficient is uncertain.

This demo shows a control on the boundary, a Robin condition, a random field that enters both the
operator and the control's term, a cost with a reference value, and a penalty on the variance.

A chip releases the heat q in a plate of unit conductivity. Coolant at the temperature u flows over
the top, where fouling makes the film coefficient h a log-normal field. The other sides are
insulated:

    -div grad T = q   in (0, 2) x (0, 1),        -dT/dn = h (T - u)   on the top.

The chip should run at 60 degrees, and coolant costs nothing at the ambient 20:

    minimise  E[1/2 int_chip (T - 60)^2]  +  gamma/2 int_chip Var[T]  +  beta/2 int_top (u - 20)^2.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fenics_robust_ocp as rocp

CHIP, TOP = 1, 1
HEAT, WANTED, AMBIENT = 500.0, 60.0, 20.0


def build_problem(cells=32, samples=256, beta=1e-1):
    """The problem on a mesh of 2 cells x cells quadrilaterals."""
    domain = mesh.create_rectangle(
        MPI.COMM_SELF, [(0, 0), (2, 1)], (2 * cells, cells), mesh.CellType.quadrilateral
    )
    chip = mesh.locate_entities(
        domain, 2, lambda x: (abs(x[0] - 0.75) < 0.2501) & (abs(x[1] - 0.5) < 0.2501)
    )
    top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1))
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, chip, CHIP))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, top, TOP))

    # Only the values of u and h on the top matter. The solver finds those dofs by itself.
    V = fem.functionspace(domain, ("Lagrange", 1))
    T, u = fem.Function(V, name="temperature"), fem.Function(V, name="coolant temperature")
    h, v = fem.Function(V, name="film coefficient"), ufl.TestFunction(V)
    fouling = rocp.LogNormalField(h, variance=0.4, correlation_length=0.5, mean=np.log(4.0))

    residual = (
        ufl.inner(ufl.grad(T), ufl.grad(v)) * dx + h * (T - u) * v * ds(TOP) - HEAT * v * dx(CHIP)
    )
    return rocp.Problem(
        residual,
        state=T,
        control=u,
        ensemble=fouling.sobol(samples, seed=1),
        loss=0.5 * (T - WANTED) ** 2 * dx(CHIP),
        cost=0.5 * (u - AMBIENT) ** 2 * ds(TOP),
        beta=beta,
        gamma=1.0,
    )


def main(argv=None):
    """Solve, and save the result with a picture."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=32, help="cells through the plate, 4 or more")
    parser.add_argument("--samples", type=int, default=256)
    parser.add_argument("--out", default="results/cooling")
    arguments = parser.parse_args(argv)

    solution = rocp.solve(build_problem(arguments.cells, arguments.samples))
    solution.save(arguments.out, picture=True)
    if MPI.COMM_WORLD.rank == 0:
        print(solution)
        print(f"The mean temperature peaks at {solution.state_mean.x.array.max():.1f} degrees.")
        print(f"See {arguments.out}.")
    return solution


if __name__ == "__main__":
    main()
