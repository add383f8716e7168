"""A solved control is drawn where it acts, with its name and its bounds, on any ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib.quiver import Quiver

import fenics_robust_ocp as rocp
from fenics_robust_ocp.plotting.figure import picture_of
from made_up_results import SELF, WORLD, interpolated, shared_path
from panels import coloured, panel

pytestmark = pytest.mark.filterwarnings("error")


def square(comm=WORLD):
    return mesh.create_unit_square(comm, 4, 4, ghost_mode=mesh.GhostMode.shared_facet)


def tagged(domain, kind, where):
    dim = domain.topology.dim - (kind != "dx")
    tags = mesh.meshtags(domain, dim, mesh.locate_entities(domain, dim, where), 1)
    return ufl.Measure(kind, domain, subdomain_data=tags)(1)


def solved(domain, *measures, shape=(), names=("f", "f"), control=None, **options):
    """A state that should rise along x, with a control that acts on some measures."""
    space = fem.functionspace(domain, ("P", 1, shape) if shape else ("P", 1))
    y, u = (fem.Function(space, name=name) for name in names)
    v, kappa = ufl.TestFunction(space), fem.Constant(domain, 1.0)
    ramp = 1 + 4 * ufl.SpatialCoordinate(domain)[0]
    miss = y - (ufl.as_vector([ramp, -2 * ramp]) if shape else ramp)
    acting = u if control is None else control[0] + control[1] * ramp

    def over_measures(integrand):
        return sum(
            (ufl.avg(integrand) if m.integral_type() == "interior_facet" else integrand) * m
            for m in measures
        )

    operator = kappa * ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(y, v)
    problem = rocp.Problem(
        operator * ufl.dx - over_measures(ufl.inner(acting, v)),
        state=y,
        control=u if control is None else control,
        ensemble=rocp.Ensemble({kappa: [0.1, 0.2]}),
        loss=ufl.inner(miss, miss) * ufl.dx,
        cost=over_measures(ufl.inner(u, u)) if control is None else None,
        beta=1e-2,
        **options,
    )
    return rocp.solve(problem)


def segments(axes):
    return np.array(coloured(axes).get_segments())


def length(lines):
    return np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1).sum()


def marks(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines if line.get_marker() in "v^"}


@pytest.mark.mpi
def test_a_boundary_control_is_drawn_on_its_walls_alone():
    domain = square()
    # The tags also hold the diagonal that cuts the corner, which ds leaves out.
    walls = tagged(domain, "ds", lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 1))
    solution = solved(domain, walls, shape=(2,))
    if figure := solution.plot():
        axes = panel(figure, "Control")
        lines = segments(axes)
        assert length(lines) == pytest.approx(2)
        assert np.all(np.isclose(lines[..., 0], 0) | np.isclose(lines[..., 1], 1))
        (arrows,) = axes.findobj(Quiver)
        assert np.all(np.isclose(arrows.X, 0) | np.isclose(arrows.Y, 1))
        assert arrows.N > 20
        np.testing.assert_allclose(arrows.V, -2 * arrows.U, atol=1e-3)


@pytest.mark.mpi
def test_an_interior_line_is_drawn_even_where_the_control_is_zero():
    domain = square()
    solution = solved(domain, tagged(domain, "dS", lambda x: np.isclose(x[1], 0.5)), sparsity=1e3)
    assert not solution.control.x.array.any()
    if figure := solution.plot():
        lines = segments(panel(figure, "Control"))
        np.testing.assert_allclose(lines[..., 1], 0.5)
        assert length(lines) == pytest.approx(2)  # once from each side


@pytest.mark.mpi
@pytest.mark.grid
def test_a_subdomain_and_its_bounds_look_the_same_after_loading(tmp_path):
    domain = square(rocp.split_ranks(2 if WORLD.size == 4 else WORLD.size))
    solution = solved(domain, tagged(domain, "dx", lambda x: x[0] > 0.49), bounds=(-50, 6))
    folder = shared_path(tmp_path)
    solution.save(folder, picture=True)
    again = picture_of(rocp.load(folder)) if WORLD.rank == 0 else None
    assert again in (None, (folder / "solution.png").read_bytes())
    if figure := rocp.load(folder, WORLD).plot():
        axes, control = panel(figure, "Control"), rocp.load(folder).control
        corners = np.array([path.vertices[:3] for path in coloured(axes).get_paths()])
        assert corners[..., 0].min() == pytest.approx(0.5)
        assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(0.5)
        active = control.function_space.tabulate_dof_coordinates()[control.x.array == 6]
        assert 0 < len(active) < 15
        found = marks(axes)
        assert found.keys() == {"lower bound -50, not reached", "upper bound 6"}
        assert not len(found["lower bound -50, not reached"])
        low, high = active[:, :2].min(axis=0), active[:, :2].max(axis=0)
        np.testing.assert_allclose(found["upper bound 6"].min(axis=0), low, atol=0.07)
        np.testing.assert_allclose(found["upper bound 6"].max(axis=0), high, atol=0.07)
        assert [line.get_ydata()[0] for line in coloured(axes).colorbar.ax.lines] == [6]


@pytest.mark.mpi
def test_a_face_is_drawn_in_space():
    domain = mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.hexahedron)
    solution = solved(domain, tagged(domain, "ds", lambda x: np.isclose(x[2], 0) & (x[0] > 0.49)))
    if figure := solution.plot():
        axes = panel(figure, "Control")
        assert axes.name == "3d"
        # Seen from above and from the front, without perspective.
        for order, expected in [([0, 1, 2, 3], [0.5, 0, 1, 1]), ([0, 2, 1, 3], [0.5, 0, 1, 0])]:
            axes.M = np.eye(4)[order]
            coloured(axes).do_3d_projection()
            seen = np.concatenate([path.vertices[:3] for path in coloured(axes).get_paths()])
            np.testing.assert_allclose([*seen.min(axis=0), *seen.max(axis=0)], expected, atol=1e-12)
        assert "slice" in panel(figure, "Mean").get_title()


def test_a_measure_may_list_its_entities_or_have_no_tags():
    domain = square(SELF)
    domain.topology.create_connectivity(1, 2)
    top = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], 1))
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, domain.topology, top)
    listed = ufl.Measure("ds", domain, subdomain_data=[(1, pairs)])(1)
    for measure, expected in [(listed, 1), (ufl.ds(domain), 4)]:
        lines = segments(panel(solved(domain, measure).plot(), "Control"))
        assert length(lines) == pytest.approx(expected)
        assert lines[..., 1].max() == pytest.approx(1)


def test_a_graph_shows_a_stretch_an_end_and_a_bound_that_varies():
    domain = mesh.create_unit_interval(SELF, 8)
    stretch = tagged(domain, "dx", lambda x: x[0] < 0.51)
    end = tagged(domain, "ds", lambda x: x[0] > 0.99)
    upper = interpolated(domain, ("P", 1), lambda x: 0.1 + x[0] + 100 * (x[0] > 0.3))
    solution = solved(domain, stretch, end, bounds=(None, upper))
    axes = panel(solution.plot(), "Control")
    curve, dots = axes.collections
    assert np.concatenate(curve.get_segments())[:, 0].max() == pytest.approx(0.5)
    assert dots.get_offsets()[:, 0].tolist() == [1]
    x, y = marks(axes)["upper bound"].T
    assert x.max() <= 0.25
    np.testing.assert_allclose(y, 0.1 + x, atol=1e-3)


@pytest.mark.mpi
def test_amplitudes_on_a_bound_are_marked():
    domain = square()
    control = fem.Constant(domain, (0.0, 0.0))
    if figure := solved(domain, ufl.dx(domain), control=control, bounds=(0.25, 50)).plot():
        axes = panel(figure, "Control")
        assert marks(axes)["lower bound 0.25"].tolist() == [[0, 0.25]]
        assert [0.25, 0.25] in [list(line.get_ydata()) for line in axes.lines]


@pytest.mark.parametrize(
    ("names", "titles"),
    [
        (("f", "f"), ("Control", "Mean of the state")),
        ((r"$\oops$ <T>", "$ per $m^"), ("Control: $ per $m^", r"Mean of $\oops$ <T>")),
    ],
)
def test_names_are_titles_and_stay_text(names, titles):
    solution = solved(square(SELF), ufl.dx, names=names)
    figure = solution.plot()
    figure.draw_without_rendering()
    assert tuple(panel(figure, start).get_title() for start in ("Control", "Mean")) == titles
    assert (solution.control.name, solution.state_mean.name) == ("control", "state_mean")


@pytest.mark.mpi
def test_a_damaged_map_is_refused_on_all_ranks():
    solution = solved(square(), ufl.dx, bounds=(0, 1))
    solution.parameters["control_map"]["bounds"] = "damaged"
    with pytest.raises(rocp.ProblemError, match=r"control_map.*damaged"):
        solution.plot()


@pytest.mark.parametrize("cell", ["tetrahedron", "prism"])
def test_the_slice_passes_through_a_subdomain(cell):
    domain = mesh.create_unit_cube(SELF, 2, 2, 4, mesh.CellType[cell])
    measures = [tagged(domain, "dx", lambda x: (x[2] < 0.26) & (x[:2] < 0.51).all(axis=0))]
    if cell == "tetrahedron":  # a wall that the slice misses
        measures.append(tagged(domain, "ds", lambda x: x[2] > 0.99))
    figure = solved(domain, *measures, bounds=(-1e-3, 1e-3)).plot()
    figure.draw_without_rendering()
    axes = panel(figure, "Control")
    corners = np.array([path.vertices[:3] for path in coloured(axes).get_paths()])
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(0.25)
