"""Design a force inverter that works although it is etched too much or too little.

This demo shows a manufacturing error in a topology design, and a sequence of solves. The mechanism
is one elastic piece, whose output on the right moves left when its input on the left is pushed
right. Both ends bear on springs. By symmetry, only the upper half is meshed. The control is a
density a between 0 and 1 in each cell, which is filtered to s, and then cut off at a threshold eta:

    -r^2 lap s + s = a,        rho = H(s - eta),        -div(rho^3 stress(y)) = 0.

A high threshold thins every member, as too much etching does, and a low one thickens it. Here eta
lies between 0.35 and 0.65. The step H is rounded, and is made steeper from one solve to the next.

    minimise  the largest output y_x over the thresholds,   with 30% of material in the mean.

The nominal design, for eta = 0.5, has thin hinges, which etching cuts through.

This is the robust formulation of Wang, Lazarov and Sigmund, "On projection methods, convergence and
robust formulations in topology optimization" (2011).
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl import dx, grad, inner, tanh

import common
import fenics_robust_ocp as rocp

SHARE, THRESHOLDS, STEEPNESSES = 0.3, (0.35, 0.5, 0.65), (4, 8, 16)


def build_problems(cells=30):
    """The problem of each design, the random threshold, and the steepness."""
    corners, counts = [[0, 0], [2, 1]], [2 * cells, cells]
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, counts, mesh.CellType.quadrilateral)
    elements = ("Lagrange", 1), ("DG", 0), ("Lagrange", 1, (2,))
    S, D, V = (fem.functionspace(domain, element) for element in elements)
    s, rho, y = fem.Function(S), fem.Function(D, name="density"), fem.Function(V)
    w, q, v = ufl.TestFunctions(ufl.MixedFunctionSpace(S, D, V))
    a = fem.Function(D)
    a.x.array[:] = s.x.array[:] = rho.x.array[:] = 0.4
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) & (x[1] > 0.89))
    axis = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
    bcs = [
        fem.dirichletbc(np.zeros(2), held, V),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 1, axis), V.sub(1)),
    ]

    ends = rocp.PointMeasure(domain, [(0, 0), (2, 0)])
    eta, steep, radius = (fem.Constant(domain, value) for value in (0.5, 1.0, 0.04))
    below, above = tanh(steep * eta), tanh(steep * (1 - eta))
    step = (below + tanh(steep * (s - eta))) / (below + above)
    stress = (0.7 * ufl.sym(grad(y)) + 0.3 * ufl.div(y) * ufl.Identity(2)) / 0.91
    residual = (radius**2 * inner(grad(s), grad(w)) + (s - a) * w) * dx
    residual += (rho - step) * q * dx(degree=1)
    residual += (1e-4 + rho**3) * inner(stress, grad(v)) * dx(degree=2)
    residual += (0.1 * y[0] - 0.1) * v[0] * ends(0) + 0.005 * y[0] * v[0] * ends(1)

    def problem(**uncertainty):
        return rocp.Problem(
            residual,
            state=[s, rho, y],
            control=a,
            bcs=bcs,
            loss=y[0] * ends(1),
            beta=0,
            bounds=(0, 1),
            constraints=[rocp.Constraint(rho * dx, upper=2 * SHARE)],
            **uncertainty,
        )

    problems = {
        "exact etching": problem(),
        "worst etching": problem(ensemble=rocp.Ensemble({eta: THRESHOLDS}), risk=rocp.WorstCase()),
    }
    etching = rocp.RandomParameter(eta, stats.uniform(THRESHOLDS[0], np.ptp(THRESHOLDS)))
    return problems, etching, steep


def draw(etched, shown, path):
    """Each design, as it comes out at each of the thresholds that are shown."""
    with common.picture(path, (11, 4.3), 2, 3, sharex=True, sharey=True) as rows:
        for panels, (design, found) in zip(rows, etched.items()):
            panels[0].set_ylabel(f"For the {design}")
            for index, axes in enumerate(panels):
                (threshold,) = shown.sample(index).values()
                title = f"Threshold {threshold.item():.2f}: output {found.losses[index]:.2f}"
                common.draw_field(axes, found.state(index)[1], title, cmap="Greys", clim=(0, 1))


def main(argv=None):
    """Return each design's solution, and how it does on fresh samples."""
    flags = common.parse("mechanism", __doc__, argv, cells=30, fresh=100)
    problems, etching, steep = build_problems(flags.cells)
    solutions = dict.fromkeys(problems)
    for steep.value in STEEPNESSES:
        for design, problem in problems.items():
            solutions[design] = found = rocp.solve(problem, rtol=1e-2, initial=solutions[design])
            common.say(f"Steepness {steep.value:g}, for the {design}: {found.iterations} steps")
    fresh = etching.monte_carlo(flags.fresh, seed=2)
    evaluations = {d: rocp.evaluate(problems[d], solutions[d], fresh) for d in problems}

    common.report(solutions, evaluations)
    shown = etching.gauss(3)
    etched = {d: rocp.evaluate(problems[d], solutions[d], shown) for d in problems}
    draw(etched, shown, flags.out / "mechanism.png")
    return solutions, evaluations


if __name__ == "__main__":
    main()
