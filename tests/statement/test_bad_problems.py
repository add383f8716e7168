"""Bad input raises ProblemError, with its cause, on every rank."""

import types

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fenics_robust_ocp as rocp
import general_cases as cases
from general_cases import WORLD, Square, on_every_split, problem_of

pytestmark = [pytest.mark.mpi, pytest.mark.grid]


def elsewhere(s):
    """The same things on another mesh."""
    return Square(s.domain.comm)


def nowhere(s, name="dx"):
    return cases.tagged(name, s.domain, lambda x: x[0] > 2)(1)


def west(s):
    return cases.tagged("dx", s.domain, lambda x: x[0] < 0.51)


def with_row(s, value, count=6, index=4):
    """Samples of kappa that are one, but for one sample."""
    table = np.ones((count, s.kappa.x.array.size))
    table[index] = value
    return rocp.Ensemble({s.kappa: table})


def with_random(s, target):
    values = np.ones((3, target.x.array.size))
    return rocp.Ensemble({s.kappa: np.ones((3, s.kappa.x.array.size)), target: values})


def residual(form):
    return lambda s: {"residual": form(s)}


def random_term_on_no_facet(s):
    return {"residual": s.diffusion - s.kappa * s.u * s.v * nowhere(s, "ds")}


def random_control_values(s):
    bc = fem.dirichletbc(s.kappa, cases.dofs_on(s.V, cases.left))
    return {"control_bcs": [bc]}


def nan_target(s):
    s.target.x.array[:] = np.nan
    return {}


def condition_on_a_collapsed_space(s):
    vectors = fem.functionspace(s.domain, ("Lagrange", 1, (2,)))
    part = vectors.sub(0).collapse()[0]
    return {"bcs": [fem.dirichletbc(0.0, cases.dofs_on(part, cases.left), part)]}


def control_values_out_of_bounds(s):
    bc = fem.dirichletbc(2.0, cases.dofs_on(s.V, cases.left), s.V)
    return {"control_bcs": [bc], "bounds": (0, 1)}


def submesh_without_its_map(s):
    cells = mesh.locate_entities(s.domain, 2, lambda x: x[0] < 0.51)
    part = fem.functionspace(mesh.create_submesh(s.domain, 2, cells)[0], ("Lagrange", 1))
    return {"loss": (s.y - fem.Function(part, name="part")) ** 2 * west(s)(1)}


def steps(s):
    return fem.Function(fem.functionspace(s.domain, ("DG", 0)), name="steps")


def block_that_is_never_used(s):
    other = fem.Function(s.V.clone(), name="idle")
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(s.V, other.function_space))
    return {"state": [s.y, other], "residual": ((s.kappa * s.y - s.u) * v + s.y * q) * dx}


# The message, and the arguments that differ from those of a good problem.
REFUSED_AT_ONCE = [
    ("beta must be", lambda s: {"beta": -1e-9}),
    ("beta must be", lambda s: {"beta": np.nan}),
    ("beta must be", lambda s: {"beta": -1 if WORLD.rank == WORLD.size - 1 else 1}),
    ("gamma must be", lambda s: {"gamma": -0.1}),
    ("sparsity must be", lambda s: {"sparsity": -1}),
    ("must be an Ensemble", lambda s: {"ensemble": cases.wavy(s.kappa)}),
    ("must be a UFL form", lambda s: {"loss": s.y**2}),
    ("must be a UFL form", residual(lambda s: s.diffusion == s.forcing)),
    ("no TrialFunction", residual(lambda s: ufl.TrialFunction(s.V) * s.v * dx)),
    ("one TestFunction", residual(lambda s: s.diffusion - s.u * elsewhere(s).v * dx(s.domain))),
    ("TestFunction once", residual(lambda s: s.diffusion - s.u * dx)),
    ("never uses the control", residual(lambda s: s.diffusion - s.target * s.v * dx)),
    ("never uses the state", residual(lambda s: s.kappa * s.u * s.v * dx)),
    ("two different Functions", lambda s: {"control": s.y}),
    ("not a quadratic", lambda s: {"cost": s.u * dx}),
    ("not a quadratic", lambda s: {"cost": s.u**4 * dx}),
    ("does not depend on the state", lambda s: {"loss": s.u**2 * dx}),
    ("Function 'part' .*entity_maps", submesh_without_its_map),
    ("maps that create_submesh returns", lambda s: {"entity_maps": [s.domain]}),
    ("block, the Function 'idle'", block_that_is_never_used),
    ("'steps' is discontinuous", lambda s: {"loss": (s.y - steps(s)) ** 2 * ufl.dP}),
    ("cost depends on the state", lambda s: {"cost": (s.y - s.u) ** 2 * dx}),
    ("cost must not be random", lambda s: {"cost": s.kappa * s.u**2 * dx}),
    ("control_bcs must not be random", random_control_values),
    ("never uses the random", lambda s: {"ensemble": with_random(s, fem.Function(s.V))}),
    ("cannot be in the ensemble", lambda s: {"ensemble": with_random(s, s.u)}),
    ("different meshes", lambda s: {"loss": (s.y - elsewhere(s).target) ** 2 * dx(s.domain)}),
    ("different meshes", lambda s: {"loss": s.y**2 * dx(elsewhere(s).domain)}),
    ("different meshes", lambda s: {"control": elsewhere(s).u, "cost": None}),
    (
        "different meshes",
        lambda s: {"loss": ufl.SpatialCoordinate(elsewhere(s).domain)[0] * s.y**2 * dx(s.domain)},
    ),
    ("another function space", lambda s: {"bcs": elsewhere(s).arguments()["bcs"]}),
    ("another function space", condition_on_a_collapsed_space),
    ("0 sets of tags", lambda s: {"loss": s.y**2 * dx(1)}),
    ("2 sets of tags", lambda s: {"loss": s.y**2 * west(s)(1) + s.y**2 * west(s)(2)}),
    ("lower bound lies above", lambda s: {"bounds": (1, 0)}),
]

REFUSED_IN_SOLVE = [
    ("Sample 4 of the Function 'kappa' holds NaN", lambda s: {"ensemble": with_row(s, np.nan)}),
    ("Sample 91 .* infinite", lambda s: {"ensemble": with_row(s, np.inf, 96, 91)}),
    ("sample 4 is singular", lambda s: {"ensemble": with_row(s, 0)}),
    ("sample 91 is singular", lambda s: {"ensemble": with_row(s, 0, 96, 91)}),
    ("singular", lambda s: {"bcs": []}),
    (
        "operator of sample 4 is NaN",
        lambda s: {
            "residual": ufl.sqrt(s.kappa) * inner(grad(s.y), grad(s.v)) * dx - s.forcing,
            "ensemble": with_row(s, -1),
        },
    ),
    ("loss is not convex", lambda s: {"loss": (0.5 - s.target) * s.y**2 * dx}),
    ("loss is not convex", lambda s: {"loss": s.y.dx(0) * s.y.dx(1) * dx}),
    ("cost is not convex", lambda s: {"cost": (1.5 - s.target) * s.u**2 * dx}),
    ("loss is NaN", nan_target),
    ("loss is the same", lambda s: {"loss": 0.5 * (s.y - s.target) ** 2 * nowhere(s, "ds")}),
    ("control has no unknowns", lambda s: {"cost": 0.5 * s.u**2 * nowhere(s)}),
    ("cost does not see", lambda s: {"cost": 0.5 * s.u**2 * west(s)(1)}),
    ("never uses the control", random_term_on_no_facet),
    ("outside the bounds", control_values_out_of_bounds),
    ("cannot compile", residual(lambda s: s.diffusion - s.u * s.v * ufl.dS)),
]


def each(table):
    return pytest.mark.parametrize(("message", "changes"), table, ids=[row[0] for row in table])


@on_every_split
@each(REFUSED_AT_ONCE)
def test_refused_at_once(message, changes, space):
    s = Square(rocp.split_ranks(space))
    arguments = s.arguments(**changes(s))
    with pytest.raises(rocp.ProblemError, match=message):
        problem_of(arguments)


@on_every_split
@each(REFUSED_IN_SOLVE)
def test_refused_in_solve_with_the_inputs_restored(message, changes, space):
    s = Square(rocp.split_ranks(space))
    arguments = s.arguments(**changes(s))
    s.kappa.x.array[:] = s.y.x.array[:] = 7
    with pytest.raises(rocp.ProblemError, match=message):
        rocp.solve(problem_of(arguments))
    assert np.all(s.kappa.x.array == 7) and np.all(s.y.x.array == 7)


def test_nan_in_one_part_of_a_split_mesh():
    s = Square(WORLD)
    ensemble = with_row(s, np.nan if WORLD.rank == WORLD.size - 1 else 1)
    with pytest.raises(rocp.ProblemError, match="Sample 4"):
        rocp.solve(problem_of(s.arguments(ensemble=ensemble)))


def test_wrong_width_in_one_part_of_a_split_mesh():
    kappa = Square(WORLD).kappa
    with pytest.raises(rocp.ProblemError, match="need shape"):
        rocp.Ensemble({kappa: np.ones((3, kappa.x.array.size + (WORLD.rank == 0)))})


@on_every_split
def test_a_point_outside_the_mesh(space):
    with pytest.raises(rocp.ProblemError, match=r"[Pp]oint 1\b.*1\.5"):
        rocp.PointMeasure(Square(rocp.split_ranks(space)).domain, [(0.5, 0.5), (1.5, 0.5)])
    with pytest.raises(rocp.ProblemError, match="no point 1"):
        rocp.PointMeasure(Square(rocp.split_ranks(space)).domain, [(0.5, 0.5)])(1)


def test_a_boundary_control_with_a_volume_cost_gets_a_warning(caplog):
    s = Square(WORLD)
    bcs = [fem.dirichletbc(s.u, cases.dofs_on(s.V, cases.left))]
    for cost in (s.u**2 * ufl.ds, (s.u**2 + inner(grad(s.u), grad(s.u))) * dx):
        problem_of(s.arguments(residual=s.diffusion, bcs=bcs, cost=cost))
    assert not caplog.records
    problem_of(s.arguments(residual=s.diffusion, bcs=bcs, cost=None))
    assert ("the Function 'u', acts on the boundary alone" in caplog.text) == (WORLD.rank == 0)


def test_a_test_function_without_a_side():
    s = Square(WORLD)
    with pytest.raises(rocp.ProblemError, match="needs a side"):
        problem_of(s.arguments(residual=s.diffusion - s.u * s.v * ufl.dS))


def test_complex_build(monkeypatch):
    build = types.SimpleNamespace(ScalarType=np.complex128)
    monkeypatch.setattr("fenics_robust_ocp.statement.requirements.PETSc", build)
    with pytest.raises(rocp.ProblemError, match="complex"):
        problem_of(cases.diffusion(WORLD))


def target_of_another_sign(s):
    s.target.x.array[:] *= -1 if WORLD.rank else 1
    return {}


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    "changes",
    [
        lambda s: {"beta": 1 + WORLD.rank},
        lambda s: {"ensemble": cases.wavy(s.kappa).monte_carlo(5, seed=WORLD.rank)},
        lambda s: {"ensemble": cases.wavy(s.kappa).monte_carlo(5 + WORLD.rank)},
        lambda s: {"loss": (s.y - (1.5 + WORLD.rank)) ** 2 * dx},
        lambda s: {"bounds": (None, WORLD.rank)},
        lambda s: {"bcs": [fem.dirichletbc(0.0, np.array([WORLD.rank], np.int32), s.V)]},
        target_of_another_sign,
    ],
)
def test_copies_that_differ(changes):
    s = Square(MPI.COMM_SELF)
    with pytest.raises(rocp.ProblemError, match="different problems"):
        rocp.solve(problem_of(s.arguments(**changes(s))))


@pytest.mark.mpi(min_size=2)
def test_mesh_on_ranks_outside_comm():
    with pytest.raises(rocp.ProblemError, match="outside `comm`"):
        problem_of(cases.diffusion(WORLD), comm=MPI.COMM_SELF)


@pytest.mark.mpi(min_size=2)
def test_interior_facets_without_ghost_cells(monkeypatch):
    create = mesh.create_unit_square
    monkeypatch.setattr(
        mesh, "create_unit_square", lambda *args: create(*args, ghost_mode=mesh.GhostMode.none)
    )
    with pytest.raises(rocp.ProblemError, match="ghost cells"):
        problem_of(cases.interior_penalty(WORLD))
