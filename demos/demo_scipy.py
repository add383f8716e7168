"""Bring your own optimiser: hand the objective and its derivatives to SciPy.

This demo shows `Solver.objective`, `gradient` and `hessian_action`, which see the control as a
NumPy vector. Use them for constraints or terms that the library lacks. The problem is

    minimise    J(u) = 1/2 E|y - target|^2  +  beta/2 |u|^2
    subject to  -div(kappa grad y) = u  in the unit square,  y = 0 on its boundary,

with a log-normal kappa. SciPy's L-BFGS-B uses J and its gradient, and its trust-region Newton
method uses the Hessian too. Both reach the control that `Solver.solve` finds. They take more PDE
solves, since they have no preconditioner.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy import optimize

import fenics_robust_ocp as rocp


def build_problem(cells=32, samples=200):
    """The problem, with a plateau as its target."""
    # With the whole mesh on every rank, each has the whole vector and takes the same steps.
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u = fem.Function(V, name="state"), fem.Function(V, name="control")
    kappa, target = fem.Function(V, name="kappa"), fem.Function(V, name="target")
    v = ufl.TestFunction(V)
    target.interpolate(lambda x: np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.3)

    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    field = rocp.LogNormalField(kappa, variance=0.5, correlation_length=0.25)
    return rocp.Problem(
        (kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, boundary, V)],
        ensemble=field.monte_carlo(samples, seed=1),
        loss=0.5 * (y - target) ** 2 * ufl.dx,
        beta=1e-5,
    )


def minimise(solver, best, method, **arguments):
    """Run SciPy from zero. Return its control, and the PDE solves and the error at each step."""
    start, trace = solver.pde_solves, [(0, 1.0)]

    def record(vector):
        error = np.linalg.norm(vector - best) / np.linalg.norm(best)
        trace.append((solver.pde_solves - start, error))

    result = optimize.minimize(
        solver.objective,
        np.zeros_like(best),
        jac=solver.gradient,
        method=method,
        callback=record,
        **arguments,
    )
    return solver.to_function(result.x), trace


def draw(traces, own_solves, path):
    """The error against the work."""
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for method, trace in traces.items():
        axes.semilogy(*zip(*trace), ".-", label=method)
    axes.axvline(own_solves, color="0.3", linestyle="--", label="Solver.solve, to 1e-6")
    axes.set(xlabel="PDE solves", ylabel="Relative error of the control")
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main(argv=None):
    """Return the control that each of SciPy's methods found."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=32, help="cells along each side")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--out", type=Path, default="results/scipy")
    arguments = parser.parse_args(argv)

    solver = rocp.Solver(build_problem(arguments.cells, arguments.samples), progress=False)
    solution = solver.solve()
    best = solver.to_vector(solution)

    # The gradient holds a derivative for each dof, so it shrinks with the cells. SciPy's absolute
    # tolerances would stop far too early: make them relative to the first gradient.
    small = 1e-7 * np.linalg.norm(solver.gradient(np.zeros_like(best)))
    controls, traces = {}, {}
    for method, settings in {
        "L-BFGS-B": {"options": {"ftol": 0, "gtol": small / np.sqrt(best.size)}},
        "trust-ncg": {"options": {"gtol": small}, "hessp": solver.hessian_action},
    }.items():
        controls[method], traces[method] = minimise(solver, best, method, **settings)

    if MPI.COMM_WORLD.rank == 0:
        print(f"{'Solver.solve':13}{solution.pde_solves:8,} PDE solves")
        for method, (*_, (solves, error)) in traces.items():
            print(f"{method:13}{solves:8,} PDE solves, to within {error:.1e} of that control")
        draw(traces, solution.pde_solves, arguments.out / "convergence.png")
        print(f"See {arguments.out}.")
    return controls


if __name__ == "__main__":
    main()
