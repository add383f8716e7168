"""Lay out the channels between two inlets and two outlets, when the inflows are uncertain.

This demo shows a topology design for a flow, and a null space. A third of the unit square may be
fluid. The control a is 1 in the fluid and 0 in the solid, which is a porous medium of resistance
alpha(a). The velocity w and the pressure p solve the Stokes-Brinkman equations

    -lap w + alpha(a) w + grad p = 0,        div w = 0,

with w given on the whole boundary, so that the pressure is fixed only up to a constant. The two
outlets on the right draw equal flows. The inlets on the left bring 1 + xi and 1 - xi times as much,
for a random xi between -1 and 1, so what enters always equals what leaves.

    minimise  E[1/2 int |grad w|^2 + alpha(a) |w|^2],   with 0 <= a <= 1 and int a <= 1/3.

For xi = 0 the best design is two separate pipes, and any imbalance must then seep through the
solid. The robust design joins them. A first solve, in which porous mixtures are cheap, finds the
layout, and two more sharpen it.

The problem for xi = 0 is the double pipe of Borrvall and Petersson, "Topology optimization of
fluids in Stokes flow" (2003).
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl import div, dx, grad, inner

import common
import fenics_robust_ocp as rocp

VOLUME, SOLID, IMBALANCE = 1 / 3, 2.5e4, stats.uniform(-1, 2)


def ports(x, xi):
    """The velocity on the boundary: a parabola across each port, and zero on the walls."""
    lower, upper = (np.maximum(0, 1 - (12 * (x[1] - middle)) ** 2) for middle in (0.25, 0.75))
    return lower + upper + xi[0] * (1 - x[0]) * (upper - lower), 0 * x[1]


def build_problems(cells=36):
    """Each design's problem, the inflow and the penalty. Use a multiple of 6 cells."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells, mesh.CellType.quadrilateral)
    elements = ("Lagrange", 2, (2,)), ("Lagrange", 1), ("DG", 0)
    V, Q, D = (fem.functionspace(domain, element) for element in elements)
    w, p = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    a, given, level = fem.Function(D, name="fluid"), fem.Function(V), fem.Function(Q)
    a.x.array[:], level.x.array[:] = VOLUME, 1
    given.interpolate(lambda x: ports(x, [0]))
    rim = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    penalty = fem.Constant(domain, 0.001)  # The larger it is, the less a porous mixture pays.
    alpha = SOLID * penalty * (1 - a) / (a + penalty)

    def friction(v):
        return (inner(grad(w), grad(v)) + alpha * inner(w, v)) * dx(degree=4)

    def problem(ensemble):
        return rocp.Problem(
            friction(v) - (p * div(v) + q * div(w)) * dx(degree=4),
            state=[w, p],
            control=a,
            bcs=[fem.dirichletbc(given, rim)],
            nullspace=[[None, level]],
            ensemble=ensemble,
            loss=0.5 * friction(w),
            beta=0,
            bounds=(0, 1),
            constraints=[rocp.Constraint(a * dx, upper=VOLUME)],
        )

    inflow = rocp.RandomField(given, ports, [IMBALANCE])
    problems = {
        "equal inflows": problem(None),
        "random inflows": problem(inflow.gauss(2)),  # This is exact: the loss is quadratic in xi.
    }
    return problems, inflow, penalty


def draw(solutions, evaluations, path):
    """Each design, and the losses of both."""
    with common.picture(path, (12, 4), 1, 3) as (*panels, beside):
        for axes, (design, solution) in zip(panels, solutions.items()):
            title = f"Designed for the {design}"
            common.draw_field(axes, solution.control, title, cmap="Blues", clim=(0, 1.3))
        common.draw_losses(beside, evaluations)


def main(argv=None):
    """Return each design's solution, and how it does on fresh samples."""
    flags = common.parse("double_pipe", __doc__, argv, cells=36, fresh=200)
    problems, inflow, penalty = build_problems(flags.cells)
    solutions = dict.fromkeys(problems)
    for penalty.value in (0.001, 0.01, 0.1):
        for design, problem in problems.items():
            solutions[design] = found = rocp.solve(problem, rtol=1e-2, initial=solutions[design])
            common.say(f"Penalty {penalty.value:g}, for the {design}: {found.iterations} steps")
    fresh = inflow.monte_carlo(flags.fresh, seed=2)
    evaluations = {d: rocp.evaluate(problems[d], solutions[d], fresh) for d in problems}

    common.report(solutions, evaluations)
    draw(solutions, evaluations, flags.out / "double_pipe.png")
    return solutions, evaluations


if __name__ == "__main__":
    main()
