"""The shell matrices and preconditioners are the paper's, and symmetric."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from scipy import linalg

import fenics_robust_ocp as rocp
from fenics_robust_ocp.kkt import gperp
from fenics_robust_ocp.kkt.chebyshev import chebyshev, enough_steps, upper_bound
from fenics_robust_ocp.linalg.shells import Layout, block_of, join
from fenics_robust_ocp.runtime.parallel import Ranks
from fenics_robust_ocp.sweeps.visit import Visit
from kkt.small import METHODS, Small, dense_of, inspect, norm_of


def filled(vector, seed):
    rng = np.random.default_rng([seed, MPI.COMM_WORLD.rank])
    vector.array[:] = rng.standard_normal(vector.local_size)
    return vector


def assert_transposes(matrix, forward, back):
    x, y = (filled(vector, seed) for seed, vector in enumerate(matrix.createVecs()))
    forward_x, back_y = y.duplicate(), x.duplicate()
    forward(x, forward_x)
    back(y, back_y)
    assert abs(y.dot(forward_x) - x.dot(back_y)) < 1e-11 * y.norm() * forward_x.norm()


def assert_symmetric(matrix, pc):
    """Block by block, since the blocks differ in size by orders of magnitude."""
    for i in range(3):
        for j in range(3):
            if (i, j) not in ((0, 1), (1, 0), (2, 2)):
                block = matrix.getNestSubMatrix(i, j)
                assert_transposes(block, block.mult, matrix.getNestSubMatrix(j, i).mult)
                assert_transposes(block, block.mult, block.multTranspose)
    for solver in pc.getFieldSplitSubKSP():
        apply = solver.getPC().apply
        assert_transposes(solver.getOperators()[0], apply, apply)
    assert_transposes(matrix, matrix.mult, matrix.multTranspose)


def assert_close(found, expected, tolerance=1e-10):
    assert abs(found - expected).max() <= tolerance * abs(expected).max()


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("split", [False, True], ids=["batched", "petsc"])
def test_every_block_is_symmetric(method, split):
    problem = Small(norm_of(method), split=split).problem()
    inspect(problem, method, assert_symmetric, backend="petsc" if split else "batched")


@pytest.mark.parametrize("method", ["lrc", "opc"])
def test_multigrid_preconditioners_are_symmetric_and_inexact(method):
    def look(matrix, pc):
        assert_symmetric(matrix, pc)
        x, y = matrix.createVecs()
        pc.apply(filled(x, 0), y)
        return y.array_r.copy()

    problem = Small(norm_of(method), cells=12, count=2).problem()
    exact, rough = (
        inspect(problem, method, look, chebyshev_steps=2, multigrid_cycles=n) for n in (None, 2)
    )
    assert 1e-9 < linalg.norm(rough - exact) / linalg.norm(exact) < 0.2


@pytest.mark.parametrize("backend", ["batched", "petsc"])
@pytest.mark.parametrize("variant", [{}, {"wind": 4.0, "random_reach": True, "offset": 9.0}])
def test_kkt_system_is_the_dense_one(backend, variant):
    small = Small(count=3, **variant)
    system, (matrix, rhs) = rocp.KKTSystem(small.problem(), backend), small.dense.kkt
    assert system.matrix.getType() == "nest"
    assert system.matrix.getNestSize() == (3, 3)
    kind = system.matrix.getNestSubMatrix(2, 0).getType()
    assert kind == ("seqaij" if backend == "petsc" else "python")
    for product in (system.matrix.mult, system.matrix.multTranspose):
        assert_close(small.in_dense_order(dense_of(system.matrix, product)), matrix, 1e-14)
    assert_close(small.in_dense_order(system.rhs.array_r), rhs, 1e-14)


@pytest.mark.mpi
def test_kkt_system_with_a_solver_of_ones_own():
    small = Small(count=2, cells=3, beta=0.1)
    system = rocp.KKTSystem(small.problem())
    ksp, x = PETSc.KSP().create(system.matrix.comm), system.rhs.duplicate()
    ksp.setOperators(system.matrix)
    ksp.setType("gmres")
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-13, max_it=90)
    ksp.solve(system.rhs, x)
    assert small.error(system.control(x), small.dense.control) < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize("variant", [{}, {"split": True}, {"count": 2, "reach": -1.0}])
def test_s_op_is_the_kkt_matrix_restricted(variant):
    small = Small("h1", offset=20.0, **variant)
    problem = small.problem()
    solver, full = rocp.Solver(problem), rocp.KKTSystem(problem)
    samples, fixed = solver._engine.samples, solver._engine.fixed
    blocks = gperp.Restriction(samples, fixed, small.beta, small.gamma)
    restricted, rhs, single = blocks.matrix(), blocks.rhs(), blocks.layouts[0]
    many = Layout(samples.ranks, single.size, len(samples.indices))

    def spread(x):
        forcing, rows = blocks.riesz(x), np.empty((many.samples, many.size))

        def visit(group):
            rows[group.batch.rows] = group.solve(forcing)

        samples.sweep(visit)
        return rows

    def extended(x):
        """E x: the states and the adjoints that two right-hand sides give, around the control."""
        state, control, adjoint = (block_of(blocks.layouts, x, block) for block in range(3))
        return join([many, single, many], [spread(state), blocks.sign * control, spread(adjoint)])

    (x, found), product = restricted.createVecs(), full.rhs.duplicate()
    for seed in range(3):
        y = filled(x.duplicate(), seed + 3)
        restricted.mult(filled(x, seed), found)
        full.matrix.mult(extended(x), product)
        assert abs(found.dot(y) - product.dot(extended(y))) < 1e-14 * found.norm() * y.norm()
        assert abs(rhs.dot(y) - full.rhs.dot(extended(y))) < 1e-14 * rhs.norm() * y.norm()


@pytest.mark.parametrize(
    ("method", "in_matrix", "in_preconditioner"),
    [("tilde", 0, 2), ("lr", 0, 4), ("lrm", 0, 4), ("lrc", 0, 12), ("opm", 4, 0), ("opc", 4, 12)],
)
def test_sweeps_per_application(method, in_matrix, in_preconditioner, monkeypatch):
    small, solved = Small(norm_of(method)), []
    solve = Visit.solve
    monkeypatch.setattr(Visit, "solve", lambda g, *a: solved.extend(g.indices) or solve(g, *a))

    def look(matrix, pc):
        (x, y), sweeps = matrix.createVecs(), []
        for apply in (matrix.mult, pc.apply):
            solved.clear()
            apply(filled(x, 0), y)
            sweeps.append(len(solved) / small.count)
        return sweeps

    found = inspect(small.problem(), method, look, chebyshev_steps=4)
    assert found == [in_matrix, in_preconditioner]


@pytest.mark.parametrize("method", ["tilde", "lr", "lrm"])
def test_l2_preconditioners_are_the_papers(method):
    small = Small(count=3)
    d, z, c = small.dense, small.weights, small.beta**-0.5
    (M, A, _), mean, identity = d.blocks, d.mean(d.A), np.eye(len(d.M))
    W = linalg.inv(A)
    if method == "lr":
        W = linalg.inv(A + c * np.kron(np.outer(z, z), d.M))
    elif method == "lrm":
        spread = W @ np.kron(z[:, None], identity)
        W -= spread @ mean @ linalg.solve(mean + c * d.M, c * d.M) @ spread.T
    expected = linalg.block_diag(linalg.inv(M), linalg.inv(small.beta * d.R), W @ M @ W)
    scale = np.diag(expected) ** -0.5
    assert_close(
        scale[:, None] * small.matrices(method)[1] * scale, scale[:, None] * expected * scale
    )


@pytest.mark.parametrize("method", ["op", "opm"])
def test_h1_preconditioners_are_the_papers(method):
    small = Small("h1", count=3)
    d, beta = small.dense, small.beta
    mean, J, H, K_inverse = d.mean(d.A), d.K @ d.E @ d.K, d.K @ d.Q @ d.K, linalg.inv(d.K)
    first, last = linalg.inv(H + beta * J), beta * linalg.inv(J)
    if method == "opm":
        first = K_inverse @ mean @ linalg.solve(d.M + beta * mean, mean) @ K_inverse
        last = beta * K_inverse @ mean @ K_inverse
    found, size = small.matrices(method)[1], len(J)
    for k, expected in enumerate((first, K_inverse / beta, last)):
        assert_close(found[k * size : (k + 1) * size, k * size : (k + 1) * size], expected)


@pytest.mark.parametrize(("method", "exact"), [("lrc", "lr"), ("opc", "op")])
def test_chebyshev_steps_approach_the_exact_preconditioner(method, exact):
    small = Small(norm_of(method), cells=3, count=3)
    limit = small.matrices(exact)[1]
    errors = [
        abs(linalg.eigvals(linalg.solve(limit, small.matrices(method, steps)[1])) - 1).max()
        for steps in (0, 2, 40, None)
    ]
    assert errors[0] > 2 * errors[1] > 1e-8 > errors[2]
    assert errors[3] < 3e-3


@pytest.mark.parametrize("steps", [0, 2, 4, 6, 10, 30, None])
@pytest.mark.parametrize("share", [1.0, 0.9], ids=["estimated bound", "bound too low"])
def test_opc_is_definite(steps, share, monkeypatch):
    monkeypatch.setattr(gperp, "upper_bound", lambda *a: 1 + share * (upper_bound(*a) - 1))
    inverse = Small("h1", cells=3, count=4, spread=1.0).matrices("opc", steps)[1]
    for k in range(0, 12, 4):
        assert linalg.eigvalsh(inverse[k : k + 4, k : k + 4])[0] > 0


@pytest.mark.parametrize("steps", [0, 1, 2, 7])
def test_chebyshev_error_polynomial(steps):
    upper, x = 9.0, np.linspace(0.5, 10, 30)
    error = 1 - x * chebyshev(lambda v: 2 * x * v, lambda v: v / 2, upper, steps)(2 + 0 * x)
    polynomial = Chebyshev.basis(steps + 1, domain=[upper, 1])
    np.testing.assert_allclose(error, polynomial(x) / polynomial(0), atol=1e-13)


@pytest.mark.parametrize("upper", [1.0, 1.5, 10.0, 150.0])
def test_chosen_step_count_is_even_and_enough(upper):
    x = np.linspace(1, upper, 200)
    assert enough_steps(upper) % 2 == 0
    assert abs(1 - x * chebyshev(lambda v: x * v, lambda v: v, upper, None)(x**0)).max() <= 3e-4


def test_upper_bound_is_close_and_not_below():
    values, ranks = np.geomspace(1, 40, 500), Ranks.of(MPI.COMM_SELF, MPI.COMM_SELF)
    assert 40 <= upper_bound(lambda v: 3 * values * v, lambda v: v / 3, 500, ranks) < 40.4
