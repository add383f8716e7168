"""Problems that are far from tracking a target: shapes, topologies and a total variation.

Each function takes the communicator of the mesh first. Numbers sit in Constants, so that the
variants of a problem share their compiled forms.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import fenics_robust_ocp as rocp

CONDUCTIVITIES = np.array([0.5, 2.0])
# Saint-Venant: of all sections of area pi, the disc has the greatest integral of the state.
DISC = -np.pi / 8 * np.mean(1 / CONDUCTIVITIES)


def _rim(space):
    topology = space.mesh.topology
    topology.create_connectivity(facets := topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(space, facets, mesh.exterior_facet_indices(topology))
    return [fem.dirichletbc(0.0, dofs, space)]


def ball(comm, cells, dimension=2):
    """The unit disc or ball, as the image of a square or a cube."""
    if dimension == 2:
        crossed = mesh.DiagonalType.crossed
        domain = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [cells, cells], diagonal=crossed)
    else:
        domain = mesh.create_box(comm, [[-1] * 3, [1] * 3], [cells] * 3)
    one, other = (np.roll(domain.geometry.x, k, axis=1) ** 2 for k in (1, 2))
    domain.geometry.x[:] *= np.sqrt(1 - one / 2 - other / 2 + one * other / 3)
    return domain


def section(comm, cells=10, stretch=1.5, beta=1e-5, dimension=2):
    """The stiffest section in torsion, from an ellipse. The control moves the mesh."""
    domain, size = ball(comm, cells, dimension), np.pi * (1 if dimension == 2 else 4 / 3)
    domain.geometry.x[:, :2] *= [stretch, 1 / stretch]
    V, U = (fem.functionspace(domain, own) for own in (("P", 2), ("P", 1, (dimension,))))
    y, v, u, k = fem.Function(V), ufl.TestFunction(V), fem.Function(U), fem.Constant(domain, 1.0)
    return rocp.Problem(
        rocp.moved((k * dot(grad(y), grad(v)) - v) * dx, u),
        state=y,
        control=u,
        bcs=_rim(V),
        ensemble=rocp.Ensemble({k: CONDUCTIVITIES}),
        loss=rocp.moved(-y * dx, u),
        cost=0.5 * (inner(u, u) + inner(grad(u), grad(u))) * dx,
        beta=beta,
        constraints=[rocp.Constraint(rocp.moved(1 * dx(domain), u), *[size] * 2)],
    )


def beam(comm, width=60, height=20, volume=0.5, beta=1e-6, loads=8, clamped=False, loss="work"):
    """Half of the MBB beam, or a cantilever: SIMP with the power 3, and a Helmholtz filter."""
    corners, counts = [[0, 0], [width, height]], [width, height]
    domain = mesh.create_rectangle(comm, corners, counts, mesh.CellType.quadrilateral)
    elements = ("Lagrange", 1, (2,)), ("Lagrange", 1), ("DG", 0)
    V, P, D = (fem.functionspace(domain, element) for element in elements)
    y, smooth, density = map(fem.Function, (V, P, D))
    smooth.x.array[:] = density.x.array[:] = volume
    v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(V, P))
    domain.topology.create_connectivity(0, 2)
    left, foot = (lambda x: x[0] < 0.5), (lambda x: x[0] - x[1] > width - 0.5)
    bcs = []
    for axis, place in enumerate([left, left if clamped else foot]):
        dofs = fem.locate_dofs_topological(V.sub(axis), 0, mesh.locate_entities(domain, 0, place))
        bcs.append(fem.dirichletbc(0.0, dofs, V.sub(axis)))
    load = fem.Constant(domain, np.zeros(2))
    tip = rocp.PointMeasure(domain, [[width, 0] if clamped else [0, height]])
    plane_stress = (0.7 * ufl.sym(grad(y)) + 0.3 * ufl.div(y) * ufl.Identity(2)) / 0.91
    work = (1e-9 + smooth**3) * inner(plane_stress, grad(v)) * dx(degree=2) - dot(load, v) * tip
    blur = (0.48 * inner(grad(smooth), grad(w)) + (smooth - density) * w) * dx
    slants = 0.2 * np.random.default_rng(0).standard_normal(loads)
    compliance = dot(load, y) * tip
    losses = {
        "work": compliance,
        "energy": (1e-9 + smooth**3) * inner(plane_stress, grad(y)) * dx(degree=2),
        "perimeter": compliance + 1e-3 * grad(smooth) ** 2 * dx,
    }
    return rocp.Problem(
        work + blur,
        state=[y, smooth],
        control=density,
        bcs=bcs,
        ensemble=rocp.Ensemble({load: np.c_[slants, -np.ones(loads)]}),
        loss=losses[loss],
        beta=beta,
        bounds=(0, 1),
        constraints=[rocp.Constraint(density * dx, upper=volume * width * height)],
    )


def _plate(comm, cells, samples):
    V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("P", 1))
    y, u, k = (fem.Function(V) for _ in range(3))
    ensemble = rocp.LogNormalField(k, 0.5, 0.3).monte_carlo(samples, seed=1)
    return y, u, k, ufl.TestFunction(V), {"state": y, "control": u, "ensemble": ensemble}


def conductor(comm, cells=24, beta=1e-2, smoothing=1.0, **features):
    """Where to put 40% of conductor in a heated plate, whose left and upper edges are cold."""
    y, u, k, v, given = _plate(comm, cells, 4)
    V, u.x.array[:] = y.function_space, 0.4
    cold = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 1))
    return rocp.Problem(
        ((0.001 + 0.999 * u**5) * dot(grad(y), grad(v)) - k * v) * dx,
        **given,
        bcs=[fem.dirichletbc(0.0, cold, V)],
        loss=k * y * dx,
        cost=0.5 * (u**2 + fem.Constant(V.mesh, smoothing) * dot(grad(u), grad(u))) * dx,
        beta=beta,
        bounds=(0, 1),
        constraints=[rocp.Constraint(u * dx, upper=0.4)],
        **features,
    )


def rounded_variation(comm, cells=16, rounding=1e-3, beta=1e-8, samples=32, **features):
    """A diamond as the target, and a rounded total variation of the control in the loss."""
    y, u, k, v, given = _plate(comm, cells, samples)
    domain = y.function_space.mesh
    x = ufl.SpatialCoordinate(domain)
    target = ufl.conditional(abs(x[0] - 0.5) + abs(x[1] - 0.5) < 0.3, 1, 0)
    variation = ufl.sqrt(fem.Constant(domain, rounding) + dot(grad(u), grad(u))) * dx
    return rocp.Problem(
        (k * dot(grad(y), grad(v)) - u * v) * dx,
        **given,
        bcs=_rim(y.function_space),
        loss=0.5 * (y - target) ** 2 * dx(degree=2) + 1e-4 * variation,
        beta=beta,
        **features,
    )


def least_power(comm, cells=12, samples=16, level=None, radiation=None):
    """The least heating that keeps the middle of a plate at 1 or more. The loss is the power."""
    y, u, k, v, given = _plate(comm, cells, samples)
    V = y.function_space
    middle = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.26)
    cooling = 0 if radiation is None else fem.Constant(V.mesh, radiation) * y**3
    return rocp.Problem(
        (k * dot(grad(y), grad(v)) + (cooling - u) * v) * dx,
        **given,
        bcs=_rim(V),
        loss=u * dx,
        beta=0,
        bounds=(0, 400),
        constraints=[rocp.StateBounds(lower=1, dofs=middle, level=level)],
    )
