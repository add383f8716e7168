"""``|u|_1`` is the integral of |u| where each component lives, whatever else the cost holds."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dS, ds, dx, grad, inner, jump

import fenics_robust_ocp as rocp
from general_cases import Square, on_every_split, problem_of, tagged

pytestmark = pytest.mark.mpi


def smooth(u):
    return inner(grad(u), grad(u))


# The control's term, the cost, and the norm of u = 1 + x: 1.5 in the square, and 6 around it.
P1 = {
    "a boundary penalty": lambda u, v: (u * v * dx, u**2 * dx + u**2 * ds, 1.5),
    "a smooth extension": lambda u, v: (u * v * ds, u**2 * ds + 1e-3 * smooth(u) * dx, 6),
    "a small volume term": lambda u, v: (u * v * ds, u**2 * ds + 1e-6 * u**2 * dx, 6),
    "the default cost": lambda u, v: (u * v * ds, u**2 * dx, 1.5),
    "a seminorm": lambda u, v: (u * v * dx, smooth(u) * dx + u**2 * ds, 1.5),
    "kinks": lambda u, v: (u * v * dx, u**2 * dx + jump(grad(u))[0] ** 2 * dS, 1.5),
}
DG0 = {
    "jumps": lambda u, v: (u * v * dx, u**2 * dx + 1e-9 * jump(u) ** 2 * dS, 1.5),
    "jumps alone": lambda u, v: (u * v * dx, jump(u) ** 2 * dS + u**2 * ds, 1.5),
}


def one_norm(s, u, forcing, cost):
    """What sparsity adds to the objective at u's present values."""
    u.x.scatter_forward()
    arguments = s.arguments(2, residual=s.diffusion - forcing, control=u, cost=cost)
    plain, sparse = (rocp.Solver(problem_of(arguments, sparsity=k)).objective(u) for k in (0, 1))
    return sparse - plain


@on_every_split
@pytest.mark.parametrize("name", P1 | DG0)
def test_smoothing_terms_do_not_count(space, name):
    s = Square(rocp.split_ranks(space))
    u = s.u if name in P1 else fem.Function(fem.functionspace(s.domain, ("DG", 0)))
    u.interpolate(lambda x: -1 - x[0])
    forcing, cost, norm = (P1 | DG0)[name](u, s.v)
    assert one_norm(s, u, forcing, cost) == pytest.approx(norm, rel=1e-10)


@on_every_split
def test_a_subdomain_of_the_cost_counts_only_if_the_control_acts_there_alone(space):
    s = Square(rocp.split_ranks(space))
    half, u = tagged("dx", s.domain, lambda x: x[0] < 0.51), s.u
    u.interpolate(lambda x: 1 + x[0])
    norm = one_norm(s, u, u * s.v * half(1), u**2 * half(1) + smooth(u) * half)
    assert norm == pytest.approx(0.625, rel=1e-10)
    norm = one_norm(s, u, u * s.v * half, 1e-9 * u**2 * half(1) + smooth(u) * half)
    assert norm == pytest.approx(1.5, rel=1e-10)


@on_every_split
def test_each_component_has_its_own_place(space):
    s = Square(rocp.split_ranks(space))
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    u = fem.Function(fem.functionspace(s.domain, basix.ufl.mixed_element(parts)))
    u.sub(0).interpolate(lambda x: np.full(x.shape[1], -10.0))
    u.sub(1).interpolate(lambda x: 1 + x[0])
    cost = (u[0] ** 2 + smooth(u[1])) * dx + u[1] ** 2 * ds
    norm = one_norm(s, u, u[0] * s.v * dx + u[1] * s.v * ds, cost)
    assert norm == pytest.approx(10 + 6, rel=1e-10)


@on_every_split
def test_a_control_on_an_interior_line(space):
    s = Square(rocp.split_ranks(space))
    x, u = ufl.SpatialCoordinate(s.domain), s.u
    s.domain.topology.create_connectivity(1, 2)
    line = tagged_line(s.domain)
    u.interpolate(lambda x: 1 + x[1])
    norm = one_norm(s, u, x[0] * u * ufl.avg(s.v) * line(1), u**2 * line(1))
    assert norm == pytest.approx(1.5, rel=1e-10)


def tagged_line(domain):
    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    return ufl.Measure("dS", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
