"""Other ways to the same control. Each shows its iterates to a judge, who stops it."""

import contextlib
from unittest import mock

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import fenics_robust_ocp as rocp
from cases import timed
from fenics_robust_ocp.storage.journal import Journal


class Pieces:
    """The matrices of a problem with a random operator and zero Dirichlet values."""

    def __init__(self, problem):
        self.problem, y, u = problem, problem.state, problem.control
        self.operator = fem.form(ufl.derivative(problem.residual, y))
        self.matrix = fem_petsc.create_matrix(self.operator)
        self.open = np.ones(y.x.array.size)
        for bc in problem.bcs:
            self.open[bc.dof_indices()[0]] = 0
        rows = sparse.diags_array(self.open)

        def matrix(form, function):
            return fem.assemble_matrix(fem.form(ufl.derivative(form, function))).to_scipy().tocsr()

        def vector(form):
            return fem.assemble_vector(fem.form(form)).array

        self.source = -self.open * vector(problem.residual)
        self.target = -self.open * vector(ufl.derivative(problem.loss, y))
        self.mass = rows @ matrix(ufl.derivative(problem.loss, y), y) @ rows
        cost = matrix(ufl.derivative(problem.cost, u), u)
        self.dofs = np.flatnonzero(cost.diagonal() > 1e-20 * cost.diagonal().max())
        self.cost = cost[self.dofs][:, self.dofs]
        self.coupling = (-rows @ matrix(problem.residual, u))[:, self.dofs]

    def choose(self, sample):
        """Give the random Functions and Constants one sample's values."""
        for target, values in sample.items():
            if isinstance(target, fem.Constant):
                target.value = values
            else:
                target.x.array[:] = values

    def assemble(self, sample):
        """One sample's operator, in a PETSc matrix that the next call overwrites."""
        self.choose(sample)
        self.matrix.zeroEntries()
        fem_petsc.assemble_matrix(self.matrix, self.operator, bcs=self.problem.bcs).assemble()
        return self.matrix

    def values(self, unknowns):
        """The values of the whole control Function."""
        values = np.zeros(self.problem.control.x.array.size)
        values[self.dofs] = unknowns
        return values


def factorised(matrix, kind, ordering="nd"):
    """PETSc's own factors of a matrix."""
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(matrix)
    pc.setType(kind)
    pc.setFactorOrdering(ordering)
    pc.setUp()
    return pc


def plain_simulation(problem, samples=200):
    """Seconds for one sample: an assembly, a factorisation on the kept analysis, a solve."""
    pieces = Pieces(problem)
    pc = factorised(pieces.assemble(problem.ensemble.sample(0)), "cholesky")
    return seconds_per_sample(pieces, pc.apply, samples, repeats=3)


def seconds_per_sample(pieces, solve, samples, repeats):
    """The time of an assembly and a solve, which sets up anew since the matrix has changed."""
    x, b = pieces.matrix.createVecs()
    b.array[:] = pieces.source
    drawn = [pieces.problem.ensemble.sample(index) for index in range(samples)]

    def simulate():
        for sample in drawn:
            pieces.assemble(sample)
            solve(b, x)

    return timed(simulate, repeats=repeats)[0] / samples


def plain_script(problem, judge, kind="cholesky"):
    """One assembly and one kept PETSc factor per sample; CG preconditioned by the mass matrix."""
    pieces, samples = Pieces(problem), map(problem.ensemble.sample, range(len(problem.ensemble)))
    factors = [factorised(pieces.assemble(sample), kind).getFactorMatrix() for sample in samples]
    solvers = [(f.solve, f.solve if kind == "cholesky" else f.solveTranspose) for f in factors]
    conjugate_gradients(pieces, judge, solvers, splu(pieces.cost.tocsc()).solve)


def conjugate_gradients(pieces, judge, solvers, precondition):
    """CG on the control, given each sample's solves with its matrix and with the transpose."""
    problem = pieces.problem
    weights, gamma = problem.ensemble.weights, problem.gamma
    x, b = pieces.matrix.createVecs()
    rhs, solved = b.array, x.array
    states = np.empty((len(weights), len(rhs)))

    def misfit(forcing, target):
        rhs[:] = forcing
        for (solve, _), state in zip(solvers, states):
            solve(b, x)
            state[:] = solved
        shift, adjoint = gamma * (pieces.mass @ (weights @ states)) + target, np.zeros(len(rhs))
        for (_, solve), state, weight in zip(solvers, states, weights):
            rhs[:] = (1 + gamma) * (pieces.mass @ state) - shift
            solve(b, x)
            adjoint += weight * solved
        return pieces.coupling.T @ adjoint

    residual = -misfit(pieces.source, pieces.target)
    control, direction, energy = 0 * residual, 0 * residual, 1.0
    for _ in range(2000):
        judge(pieces.values(control))
        step = precondition(residual)
        previous, energy = energy, residual @ step
        direction = step + energy / previous * direction
        product = misfit(pieces.coupling @ direction, 0) + problem.beta * (pieces.cost @ direction)
        length = energy / (direction @ product)
        control, residual = control + length * direction, residual - length * product


def paper_method(problem, judge, method):
    """One of the paper's methods, on our kernels, for at most 200 iterations."""
    solver = rocp.Solver(problem, threads=1)

    def record(journal, to_function, objective, now):
        judge(to_function(now.control).x.array)

    with mock.patch.object(Journal, "record", record), contextlib.suppress(rocp.ConvergenceError):
        solver.solve(method, rtol=1e-12)


def whole_kkt(problem, judge):
    """MUMPS on the optimality system of all the samples, for gamma = 0."""
    pieces, weights = Pieces(problem), problem.ensemble.weights
    inside, blocks = np.flatnonzero(pieces.open), []
    for index, weight in enumerate(weights):
        matrix = pieces.assemble(problem.ensemble.sample(index))
        operator = sparse.csr_array(matrix.getValuesCSR()[::-1])
        blocks.append(weight * operator[inside][:, inside])
    A, B = sparse.block_diag(blocks), sparse.kron(weights[:, None], pieces.coupling[inside])
    M = sparse.kron(sparse.diags_array(weights), pieces.mass[inside][:, inside])
    cost = problem.beta * pieces.cost
    system = sparse.block_array([[M, None, A.T], [None, cost, -B.T], [A, -B, None]], format="csr")
    csr = (system.indptr.astype(np.intc), system.indices.astype(np.intc), system.data)
    matrix = PETSc.Mat().createAIJ(system.shape, csr=csr, comm=PETSc.COMM_SELF)
    x, b = matrix.createVecs()
    target, source = (np.kron(weights, load[inside]) for load in (pieces.target, pieces.source))
    b.array[:] = np.concatenate([target, np.zeros(len(pieces.dofs)), source])
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(matrix)
    pc.setType("lu")  # twice as fast here as its symmetric mode
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(14, 200)
    pc.apply(b, x)
    judge(pieces.values(x.array_r[len(target) : -len(source)]))


def minimise_by_lbfgs(value_and_gradient, size, watch, bounds=None, most=1000):
    """SciPy's L-BFGS-B, with its own stopping tests switched off."""
    options = {"ftol": 0, "gtol": 0, "maxfun": most, "maxiter": most, "maxcor": 30}
    optimize.minimize(
        value_and_gradient,
        np.zeros(size),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=watch,
        options=options,
    )


def taped_adjoint(problem, judge):
    """dolfinx-adjoint's gradient with L-BFGS-B, for a symmetric operator and one random field."""
    import dolfinx_adjoint as taped
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    space, weights = problem.state.function_space, problem.ensemble.weights
    (wanted,) = (f for f in problem.loss.coefficients() if f is not problem.state)
    u, target = taped.Function(space), taped.Function(space)
    target.x.array[:] = wanted.x.array
    (field,), direct = problem.ensemble.targets, {"ksp_type": "preonly", "pc_type": "cholesky"}
    newton = {"snes_linesearch_type": "none", "snes_rtol": 1e-10, "snes_atol": 1e-13, **direct}
    pdes = []
    value = problem.beta * taped.assemble_scalar(0.5 * u * u * ufl.dx)
    for index, weight in enumerate(weights):
        kappa, y = taped.Function(space), taped.Function(space)
        (kappa.x.array[:],) = problem.ensemble.sample(index).values()
        form = ufl.replace(problem.residual, {field: kappa, problem.control: u, problem.state: y})
        shared = {"u": y, "bcs": list(problem.bcs), "adjoint_petsc_options": direct}
        if problem._affine:
            sides = ufl.system(ufl.replace(form, {y: ufl.TrialFunction(space)}))
            pde = taped.LinearProblem(*sides, petsc_options=direct, **shared)
        else:
            pde = taped.NonlinearProblem(form, petsc_options=newton, **shared)
        pde.solve()
        pdes.append(pde)  # the tape rebuilds those that are dropped
        value += float(weight) * taped.assemble_scalar(0.5 * (y - target) ** 2 * ufl.dx)
    reduced = pyadjoint.ReducedFunctional(value, pyadjoint.Control(u))
    point = taped.Function(space)

    def value_and_gradient(values):
        point.x.array[:] = values
        return float(reduced(point)), reduced.derivative().x.array.copy()

    minimise_by_lbfgs(value_and_gradient, u.x.array.size, judge, most=100)
