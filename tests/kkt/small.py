"""A small problem twice over: in UFL for the package, and as dense matrices assembled here.

Every variant is a matter of values in the same two sets of forms, so few forms are compiled.
"""

from dataclasses import dataclass
from functools import cached_property
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg

import fenics_robust_ocp as rocp
from fenics_robust_ocp.kkt import methods
from fenics_robust_ocp.kkt.minres import create_solver
from fenics_robust_ocp.optimisers.task import Minimum

L2_METHODS = ("tilde", "lr", "lrm", "lrc")
H1_METHODS = ("op", "opm", "opc")
METHODS = L2_METHODS + H1_METHODS


def norm_of(method):
    return "h1" if method in H1_METHODS else "l2"


@dataclass(frozen=True)
class Small:
    """``sign (-div(kappa grad y) + wind y_x - reach Riesz(u) - f) = 0`` on the unit square."""

    norm: str = "l2"
    cells: int = 4
    count: int = 5
    beta: float = 1e-3
    gamma: float = 0.7
    spread: float = 0.4
    kappa_unit: float = 1.0
    seed: int = 0
    target: float = 1.0
    source: float = 1.0
    offset: float = 0.0  # the cost is that of u minus this much of a bump
    sign: float = 1.0
    reach: float = 1.0
    wind: float = 0.0
    control_bcs: bool = True
    local_control: bool = False
    local_loss: bool = False
    random_source: bool = False
    random_reach: bool = False
    split: bool = False  # the mesh is on COMM_WORLD

    @cached_property
    def weights(self):
        weights = np.random.default_rng([self.seed, 1]).uniform(0.2, 1, self.count)
        return weights / weights.sum()

    def kappas(self, x):
        xi = np.random.default_rng([self.seed, 2]).standard_normal((self.count, 4))
        modes = [x[0] ** 0, np.cos(4 * x[0]), np.sin(5 * x[1]), np.sin(9 * x[0] * x[1] + 1)]
        return self.kappa_unit * np.exp(self.spread * xi @ modes)

    def reaches(self, x):
        factors = 1 + self.random_reach * np.arange(self.count) / 3
        return self.reach * np.outer(factors, x[0] < 0.5 if self.local_control else x[0] ** 0)

    def sources(self, x):
        factors = 1 + self.random_source * np.arange(self.count)
        return self.source * np.outer(factors, 1 + 3 * x[0] - x[1])

    def seen(self, x):
        return 1.0 * (x[1] < 0.5) if self.local_loss else x[1] ** 0

    def wanted(self, x):
        return self.target * (np.sin(3 * x[0]) + x[1] ** 2)

    def bump(self, x):
        return self.offset * x[0] * (1 - x[0]) * x[1] * (1 - x[1])

    @cached_property
    def space(self):
        comm = MPI.COMM_WORLD if self.split else MPI.COMM_SELF
        domain = mesh.create_unit_square(comm, self.cells, self.cells)
        return fem.functionspace(domain, ("Lagrange", 1))

    def problem(self, **options):
        space, domain = self.space, self.space.mesh
        constants = fem.functionspace(domain, ("DG", 0))
        y, u, f, wanted, bump = (fem.Function(space) for _ in range(5))
        kappa, reach, seen = (fem.Function(constants) for _ in range(3))
        sign, wind = fem.Constant(domain, self.sign), fem.Constant(domain, self.wind)
        nodes, centres = (V.tabulate_dof_coordinates().T for V in (space, constants))
        wanted.x.array[:], bump.x.array[:] = self.wanted(nodes), self.bump(nodes)
        f.x.array[:], reach.x.array[:] = self.sources(nodes)[0], self.reaches(centres)[0]
        seen.x.array[:] = self.seen(centres)
        samples = {kappa: self.kappas(centres)}
        samples |= {f: self.sources(nodes)} if self.random_source else {}
        samples |= {reach: self.reaches(centres)} if self.random_reach else {}
        boundary = np.flatnonzero(~_inside(nodes)).astype(np.int32)
        bcs = [fem.dirichletbc(0.0, boundary, space)]

        def energy(a, b):
            return ufl.inner(ufl.grad(a), ufl.grad(b))

        v, product = ufl.TestFunction(space), ufl.inner if self.norm == "l2" else energy
        equation = kappa * energy(y, v) + wind * y.dx(0) * v - reach * product(u, v) - f * v
        return rocp.Problem(
            sign * equation * ufl.dx,
            state=y,
            control=u,
            ensemble=rocp.Ensemble(samples, self.weights),
            loss=0.5 * seen * (y - wanted) ** 2 * ufl.dx,
            cost=0.5 * product(u - bump, u - bump) * ufl.dx,
            beta=self.beta,
            gamma=self.gamma,
            bcs=bcs,
            control_bcs=bcs if self.control_bcs else (),
            **options,
        )

    @cached_property
    def dense(self):
        return Dense(self)

    def node_numbers(self, space):
        """The dense assembly's number of each dof on this rank."""
        column, row = np.rint(space.tabulate_dof_coordinates().T[:2] * self.cells).astype(int)
        return row * (self.cells + 1) + column

    def error(self, function, nodal):
        """The largest difference from values at the dense assembly's nodes, relative to those."""
        difference = function.x.array - nodal[self.node_numbers(function.function_space)]
        return abs(difference).max(initial=0) / abs(nodal).max()

    def in_dense_order(self, matrix):
        """Renumber a serial matrix whose blocks are on the interior nodes."""
        numbers = self.node_numbers(self.space)
        order = np.argsort(numbers[np.isin(numbers, self.dense.inner)])
        order = (np.arange(0, len(matrix), len(order))[:, None] + order).ravel()
        return matrix[np.ix_(order, order)] if matrix.ndim == 2 else matrix[order]

    def matrices(self, method, steps=None):
        """The package's system matrix and preconditioner, dense. For one rank."""

        def look(matrix, pc):
            return [self.in_dense_order(dense_of(matrix, map_)) for map_ in (matrix.mult, pc.apply)]

        return inspect(self.problem(), method, look, chebyshev_steps=steps)


def _inside(x):
    return (np.minimum(x[:2], 1 - x[:2]) > 1e-9).all(axis=0)


class Dense:
    """P1 matrices from the textbook formulas, and the optimality system from those."""

    def __init__(self, small):
        self.small, n = small, small.cells
        self.nodes = np.array(np.divmod(np.arange((n + 1) ** 2), n + 1))[::-1] / n
        corners = (np.arange(n) + (n + 1) * np.arange(n)[:, None]).reshape(-1, 1)
        self.triangles = np.vstack([corners + np.array([0, side, n + 2]) for side in (1, n + 1)])
        centres = self.nodes[:, self.triangles].mean(axis=2)
        vertices = np.stack([np.ones(self.triangles.shape), *self.nodes[:, self.triangles]], 2)
        gradients, area = np.linalg.inv(vertices)[:, 1:], 0.5 / n**2
        stiffness = area * gradients.mT @ gradients
        mass = area / 12 * (1 + np.eye(3)) + 0 * stiffness
        advection = area / 3 * gradients[:, :1] + 0 * stiffness
        riesz = mass if small.norm == "l2" else stiffness

        self.inner = inner = np.flatnonzero(_inside(self.nodes))
        self.free = free = inner if small.control_bcs else np.arange((n + 1) ** 2)
        self.kappas = small.kappas(centres)
        wind, square = small.wind * self._sum(advection), np.ix_(inner, inner)
        self.A = [(self._sum(stiffness, kappa) + wind)[square] for kappa in self.kappas]
        self.B = [self._sum(riesz, reach)[inner][:, free] for reach in small.reaches(centres)]
        self.f = small.sources(self.nodes) @ self._sum(mass)[:, inner]
        self.observed, self.riesz = self._sum(mass, small.seen(centres)), self._sum(riesz)
        self.M, self.K = self.observed[square], self._sum(stiffness)[square]
        self.R = self.riesz[np.ix_(free, free)]

    def _sum(self, local, factors=1.0):
        matrix = np.zeros((self.nodes.shape[1],) * 2)
        where = self.triangles[:, :, None], self.triangles[:, None]
        np.add.at(matrix, where, np.reshape(factors, (-1, 1, 1)) * local)
        return matrix

    def mean(self, matrices):
        return np.tensordot(self.small.weights, list(matrices), 1)

    @cached_property
    def E(self):
        return self.mean(map(linalg.inv, self.A))

    @cached_property
    def Q(self):
        second = self.mean(inverse.T @ self.M @ inverse for inverse in map(linalg.inv, self.A))
        return (1 + self.small.gamma) * second - self.small.gamma * self.E.T @ self.M @ self.E

    @cached_property
    def blocks(self):
        """M_gamma, and the weighted A and B of all the samples."""
        z, gamma = self.small.weights, self.small.gamma
        return (
            np.kron((1 + gamma) * np.diag(z) - gamma * np.outer(z, z), self.M),
            linalg.block_diag(*(weight * A for weight, A in zip(z, self.A))),
            np.vstack([weight * B for weight, B in zip(z, self.B)]),
        )

    @cached_property
    def schur(self):
        M, A, B = self.blocks
        return A @ linalg.solve(M, A.T) + B @ linalg.solve(self.R, B.T) / self.small.beta

    @cached_property
    def kkt(self):
        small, (M, A, B) = self.small, self.blocks
        matrix = np.block([[M, 0 * B, A.T], [0 * B.T, small.beta * self.R, -B.T], [A, -B, 0 * A]])
        parts = (
            np.outer(small.weights, (self.observed @ small.wanted(self.nodes))[self.inner]),
            small.beta * (self.riesz @ small.bump(self.nodes))[self.free],
            small.weights[:, None] * self.f,
        )
        return matrix, np.concatenate([part.ravel() for part in parts])

    @cached_property
    def solution(self):
        """The states, the control and the adjoints, at all the nodes."""
        count, rows = self.small.count, len(self.blocks[0])
        y, u, p = np.split(np.linalg.solve(*self.kkt), [rows, rows + len(self.free)])
        states, adjoints = np.zeros((2, count, self.nodes.shape[1]))
        states[:, self.inner], adjoints[:, self.inner] = y.reshape(count, -1), p.reshape(count, -1)
        control = np.zeros(self.nodes.shape[1])
        control[self.free] = u
        return states, control, self.small.sign * adjoints

    @property
    def control(self):
        return self.solution[1]

    @property
    def objective(self):
        small, (states, control, _) = self.small, self.solution
        misfit, deviation = states - small.wanted(self.nodes), states - small.weights @ states
        terms = [np.vecdot(rows @ self.observed, rows) for rows in (misfit, deviation)]
        excess = control - small.bump(self.nodes)
        cost = small.beta * excess @ self.riesz @ excess
        return (small.weights @ (terms[0] + small.gamma * terms[1]) + cost) / 2


def dense_of(matrix, apply):
    """The columns of a serial PETSc map that has the matrix's shape."""
    x, y = matrix.createVecs()
    columns = []
    for unit in np.eye(x.size):
        x.array[:] = unit
        apply(x, y)
        columns.append(y.array_r.copy())
    return np.array(columns).T


def inspect(problem, method, look, **options):
    """Return ``look(matrix, pc)`` for the very objects that `solve` would iterate with."""
    found = []

    def in_place_of_minres(matrix, rhs, start, layouts, inverses, *_):
        ksp = create_solver(matrix, layouts, inverses)
        ksp.setUp()
        found.append(look(matrix, ksp.getPC()))
        return Minimum(np.zeros(layouts[1].size), [0.0])

    with mock.patch.object(methods, "minres", in_place_of_minres):
        rocp.solve(problem, method, **options)
    return found[0]


def product_eigenvalues(definite, symmetric):
    """The eigenvalues of a product of two symmetric matrices, in rising order."""
    factor = linalg.cholesky((definite + definite.T) / 2)
    return linalg.eigvalsh(factor @ symmetric @ factor.T)
