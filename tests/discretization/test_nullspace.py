"""Singular operators: a pure Neumann problem, an enclosed flow and a free elastic body."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fenics_robust_ocp as rocp
from dense_reference import Field
from made_up_results import shared_path

WORLD = MPI.COMM_WORLD
SAMPLES = np.array([0.5, 1.0, 2.0])


def field(space, formula):
    function = fem.Function(space)
    function.interpolate(formula)
    return function


def neumann(comm, cells=16, reaction=0.0, **changes):
    """The target's cosine is an eigenfunction, and no control can reach its mean."""
    domain = mesh.create_unit_square(comm, cells, cells)
    space, x = fem.functionspace(domain, ("P", 1)), ufl.SpatialCoordinate(domain)
    y, u, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    k, r = fem.Constant(domain, 1.0), fem.Constant(domain, reaction)
    residual = (k * ufl.dot(ufl.grad(y), ufl.grad(v)) + (r * y - u) * v) * ufl.dx
    arguments = {
        "ensemble": rocp.Ensemble({k: SAMPLES}),
        "loss": 0.5 * (y - 1 - ufl.cos(ufl.pi * x[0])) ** 2 * ufl.dx,
        "beta": 1e-4,
        "nullspace": [lambda x: 3 + 0 * x[0]],
    } | changes
    arguments["nullspace"] = [field(space, own) for own in arguments["nullspace"]]
    return rocp.Problem(residual, state=y, control=u, **arguments)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("backend", "bounds"),
    [("batched", None), ("multigrid", None), ("petsc", None), ("auto", (-100, 100))],
)
def test_a_neumann_problem_has_the_control_of_its_fourier_mode(backend, bounds):
    solution = rocp.solve(neumann(WORLD, 48, bounds=bounds), backend=backend)
    gains = 1 / (np.pi**2 * SAMPLES)
    amplitude, u = gains.mean() / (1e-4 + np.mean(gains**2)), solution.control
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    terms = (u - fem.Constant(u.function_space.mesh, amplitude) * ufl.cos(ufl.pi * x[0])) ** 2
    integrals = [fem.assemble_scalar(fem.form(f * ufl.dx)) for f in (terms, u, solution.state(1))]
    error, *means = WORLD.allreduce(np.array(integrals))
    assert np.sqrt(error) < 3e-3 * amplitude
    assert abs(np.array(means)).max() < 1e-5 * amplitude
    assert solution.backend == backend.replace("auto", "batched")
    assert solution.iterations <= 10


def cavity(comm, pinned, cells=6, convection=1.0):
    domain = mesh.create_unit_square(comm, cells, cells)
    flow, scalars = (fem.functionspace(domain, own) for own in (("P", 2, (2,)), ("P", 1)))
    w, p, u = fem.Function(flow), fem.Function(scalars), fem.Function(flow)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(flow, scalars))
    nu, dx = fem.Constant(domain, 1.0), ufl.dx(degree=4)
    residual = (nu * ufl.inner(ufl.grad(w), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(w)) * dx
    residual += ufl.dot(convection * ufl.grad(w) * w - u, v) * dx
    lid = field(flow, lambda x: [(x[1] > 0.999) * 4 * x[0] * (1 - x[0]), 0 * x[0]])
    walls = fem.locate_dofs_geometrical(flow, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.4999)
    corner = fem.locate_dofs_geometrical(scalars, lambda x: x[0] + x[1] < 1e-9)
    return rocp.Problem(
        residual,
        state=[w, p],
        control=u,
        ensemble=rocp.Ensemble({nu: SAMPLES / 20}),
        loss=0.5 * w**2 * dx,
        beta=1e-2,
        bcs=[fem.dirichletbc(lid, walls)] + [fem.dirichletbc(0.0, corner, scalars)] * pinned,
        nullspace=[field(scalars, lambda x: 1 + 0 * x[0])] * (not pinned),
    )


@pytest.mark.mpi
def test_no_force_gives_an_enclosed_flow_a_drift():
    """So the best control is zero, and the gradient there is nothing but rounding."""
    stokes = cavity(WORLD, False, 3, convection=0.0)
    stokes.bcs[0].g.x.array[:] = 0
    stokes.loss = (stokes.state[0][0] - 1) ** 2 * ufl.dx
    solution = rocp.solve(stokes)
    assert solution.objective == pytest.approx(1)
    assert abs(solution.control.x.array).max() < 1e-9


@pytest.mark.mpi
def test_the_cavity_has_the_control_that_it_has_with_one_pressure_fixed():
    pinned, free = (rocp.solve(cavity(*own), rtol=1e-9) for own in ((MPI.COMM_SELF, 1), (WORLD, 0)))
    assert Field.of(pinned.control, pinned.control.x.array).error(free.control) < 1e-7
    assert free.objective == pytest.approx(pinned.objective, rel=1e-10)
    assert free.backend == "batched"
    assert abs(WORLD.allreduce(fem.assemble_scalar(fem.form(free.state(0)[1] * ufl.dx)))) < 1e-12


@pytest.mark.mpi
def test_a_free_body_agrees_with_three_multipliers_in_the_state():
    def solved(comm, by_hand):
        domain = mesh.create_unit_square(comm, 5, 4)
        space, x = fem.functionspace(domain, ("P", 1, (2,))), ufl.SpatialCoordinate(domain)
        real = fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), (3,)))
        y, u, m, k = *map(fem.Function, (space, space, real)), fem.Constant(domain, 1.0)
        v, n = ufl.TestFunctions(ufl.MixedFunctionSpace(space, real))
        v, shapes = v if by_hand else ufl.TestFunction(space), [(1, 0), (0, 1), (-x[1], x[0])]
        strains = [ufl.sym(ufl.grad(own)) for own in (y, v)]
        residual = ((k + x[0]) * ufl.inner(*strains) - ufl.dot(u, v) - x[1] * v[0]) * ufl.dx
        motions = [lambda x: [1 + 0 * x[0], 0 * x[0]], lambda x: [1 + 0 * x[0], 1 + 0 * x[0]]]
        stated = {"state": y, "nullspace": [field(space, own) for own in motions]}
        stated["nullspace"].append(field(space, lambda x: [-x[1], x[0]]))
        if by_hand:
            z = ufl.as_matrix(shapes)
            residual += (ufl.dot(m, z * v) + ufl.dot(n, z * y)) * ufl.dx
            stated = {"state": [y, m]}
        loss, samples = (y - x * x[0]) ** 2 * ufl.dx, rocp.Ensemble({k: SAMPLES})
        problem = rocp.Problem(
            residual, control=u, ensemble=samples, loss=loss, beta=1e-6, **stated
        )
        return rocp.solve(problem, rtol=1e-8)

    expected, found = solved(MPI.COMM_SELF, True), solved(WORLD, False)
    assert found.objective == pytest.approx(expected.objective, rel=1e-10)
    assert Field.of(expected.control, expected.control.x.array).error(found.control) < 1e-6
    assert found.iterations <= 12


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nullspace": [lambda x: x[0]]}, r"nullspace\[0\] is not in the kernel"),
        ({"nullspace": []}, "singular.*nullspace"),
        ({"reaction": 1e-3}, r"nullspace\[0\] is not in the kernel"),
        ({"nullspace": [lambda x: 0 * x[0]]}, "is zero"),
        ({"nullspace": [lambda x: 1 + 0 * x[0]] * 2}, "depend on each other"),
    ],
)
def test_a_wrong_null_space_is_refused(changes, message):
    with pytest.raises(rocp.ProblemError, match=message):
        rocp.solve(neumann(WORLD, 4, **changes))


@pytest.mark.mpi
def test_a_checkpoint_resumes_with_the_springs_elsewhere(tmp_path):
    path = shared_path(tmp_path)
    first = rocp.solve(neumann(WORLD, 6), checkpoint=path)
    again = rocp.solve(neumann(MPI.COMM_SELF, 6), checkpoint=path)
    assert again.iterations <= first.iterations + 1
    assert again.history[: first.iterations] == first.history[:-1]
    with pytest.raises(rocp.ProblemError, match="null space"):
        rocp.solve(neumann(WORLD, 6), "lrc")
