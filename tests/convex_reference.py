"""A small diffusion problem, and the same as a convex program for CVXPY, assembled on its own."""

import functools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fenics_robust_ocp as rocp
from fenics_robust_ocp import models
from fenics_robust_ocp.runtime.compiling import compile_form

WORLD = MPI.COMM_WORLD
CELLS, SAMPLES = 5, 24
_RANDOM = np.random.default_rng(7)
PARAMETERS = _RANDOM.standard_normal((SAMPLES, 3))
WEIGHTS = _RANDOM.uniform(0.2, 1, SAMPLES)
WEIGHTS /= WEIGHTS.sum()


def target(x):
    return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) + 0.3 * (x[1] > 0.5)


def ceiling(x):
    return 8 + 30 * x[0]


def coefficients(space):
    x = space.tabulate_dof_coordinates().T
    return np.exp(0.6 * PARAMETERS @ [np.ones_like(x[0]), np.cos(3 * x[0]), np.sin(4 * x[1])])


def problem(comm=MPI.COMM_SELF, bounds=None, **options):
    space = fem.functionspace(models.unit_square(CELLS, comm), ("Lagrange", 1))
    kappa = fem.Function(space)
    if bounds and callable(bounds[1]):
        upper = fem.Function(space)
        upper.interpolate(bounds[1])
        upper.x.scatter_forward()  # or ghosts differ from their owners by rounding
        bounds = (bounds[0], upper)
    ensemble = rocp.Ensemble({kappa: coefficients(space)}, WEIGHTS)
    return models.diffusion_problem(kappa, ensemble, target=target, bounds=bounds, **options)


@functools.cache
def matrices():
    """The points, the interior ones, and the mass, Laplace and sample matrices on all of them."""
    space = fem.functionspace(models.unit_square(CELLS), ("Lagrange", 1))
    u, v, kappa = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    stiffness = compile_form(kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    operators = []
    for row in (1.0, *coefficients(space)):
        kappa.x.array[:] = row
        operators.append(fem.assemble_matrix(stiffness).to_dense())
    x = space.tabulate_dof_coordinates().T
    inside = np.all((x[:2] > 1e-9) & (x[:2] < 1 - 1e-9), axis=0)
    mass = fem.assemble_matrix(compile_form(u * v * ufl.dx)).to_dense()
    return x, inside, mass, operators[0], operators[1:]


def responses(coupling):
    """For each sample, S and z with y = S u + z on all the points."""
    _, inside, mass, _, operators = matrices()
    for operator in operators:
        inverse = np.zeros(operator.shape)
        inverse[np.ix_(inside, inside)] = np.linalg.inv(operator[np.ix_(inside, inside)])
        yield inverse @ coupling, inverse @ mass.sum(axis=1)


def optimum(**options):
    """The optimal objective by Clarabel, found by one rank."""
    return WORLD.bcast(_optimum(**options) if WORLD.rank == 0 else None)


def _optimum(beta, gamma=0.1, bounds=None, sparsity=0.0, risk=None, control_norm="l2"):
    import cvxpy as cp

    x, inside, mass, laplace, _ = matrices()
    cost = mass if control_norm == "l2" else laplace
    # Scaled to numbers near one, without which Clarabel stops short of its tolerance.
    u, root = (
        (20 if control_norm == "l2" else 1) * cp.Variable(len(mass)),
        4 * np.linalg.cholesky(mass).T,
    )
    pairs = [(root @ S, root @ z) for S, z in responses(cost)]
    mean = [np.tensordot(WEIGHTS, part, 1) for part in zip(*pairs)]
    losses = cp.hstack([cp.sum_squares(S @ u + z - root @ target(x)) / 2 for S, z in pairs])
    if isinstance(risk, rocp.CVaR):
        threshold = cp.Variable()
        value = threshold + WEIGHTS @ cp.pos(losses - threshold) / (1 - risk.level)
    elif isinstance(risk, rocp.Entropic):
        value = cp.log_sum_exp(risk.aversion / 16 * losses + np.log(WEIGHTS)) * 16 / risk.aversion
    else:
        value = WEIGHTS @ losses
    for weight, (S, z) in zip(WEIGHTS, pairs if gamma else []):
        value += gamma / 2 * weight * cp.sum_squares((S - mean[0]) @ u + z - mean[1])
    value += 8 * beta * cp.quad_form(u, cp.psd_wrap(cost))
    value += 16 * sparsity * mass.sum(axis=1) @ cp.abs(u)
    limits = [u[~inside] == 0] if control_norm == "h1" else []
    lower, upper = bounds or (None, None)
    if lower is not None:
        limits.append(u >= lower)
    if upper is not None:
        limits.append(u <= (upper(x) if callable(upper) else upper))
    program = cp.Problem(cp.Minimize(value), limits)
    program.solve(cp.CLARABEL)
    return program.value / 16
