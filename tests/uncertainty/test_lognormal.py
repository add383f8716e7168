"""Log-normal fields: covariance, truncation, and independence of the partition."""

import tracemalloc

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import optimize, special

import fenics_robust_ocp as rocp
from dense_reference import Field
from fenics_robust_ocp.spaces.partition import cell_partitioner


def function_on(domain, element=("Lagrange", 1)):
    return fem.Function(fem.functionspace(domain, element))


def square(cells=8, comm=MPI.COMM_SELF):
    return mesh.create_unit_square(comm, cells, cells)


def logarithms(field, parameters):
    return np.log(field._evaluate(parameters)[0])


def matern(nu):
    def correlation(r):
        s = np.sqrt(2 * nu) * np.maximum(r, 1e-12)
        return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)

    return correlation


@pytest.mark.parametrize(
    ("options", "correlation"),
    [
        ({}, lambda r: np.exp(-(r**2))),
        ({"covariance": "exponential"}, lambda r: np.exp(-r)),
        *(({"covariance": "matern", "smoothness": nu}, matern(nu)) for nu in (0.5, 1, 1.5, 2.5)),
    ],
)
def test_all_the_terms_give_the_covariance(options, correlation):
    kappa, lengths = function_on(square()), np.array([0.5, 0.2])
    field = rocp.LogNormalField(kappa, 1.7, lengths, variance_share=1, **options)
    modes = logarithms(field, np.eye(field.terms))
    x = kappa.function_space.tabulate_dof_coordinates()[:, :2] / lengths
    expected = 1.7 * correlation(np.linalg.norm(x[:, None] - x, axis=-1))
    np.testing.assert_allclose(modes.T @ modes, expected, atol=1e-7)


def test_brownian_motion_has_its_known_eigenvalues():
    kappa = function_on(mesh.create_unit_interval(MPI.COMM_SELF, 200))
    field = rocp.LogNormalField(kappa, 2.0, covariance=lambda x, y: np.minimum(x[0], y[0]), terms=4)
    x = kappa.function_space.tabulate_dof_coordinates()[:, 0]
    frequencies = (np.arange(4)[:, None] + 0.5) * np.pi
    expected = 2 * np.sin(frequencies * x) / frequencies
    np.testing.assert_allclose(abs(logarithms(field, np.eye(4))), abs(expected), atol=1e-4)
    assert field.variance_share == pytest.approx(2 * np.sum(frequencies**-2), abs=1e-4)


@pytest.mark.parametrize("cells", [500, 20_000], ids=["every dof", "landmarks"])
def test_truncation_of_the_exponential_covariance_on_a_graded_mesh(cells):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    domain.geometry.x[:, 0] **= 3
    field = rocp.LogNormalField(
        function_on(domain), 1.0, 0.5, covariance="exponential", variance_share=0.9
    )
    # For exp(-2 |x - y|) on (0, 1) the eigenvalues are 4 / (4 + w^2), at these frequencies w.
    roots = [
        optimize.brentq(lambda w, k=k: w - 2 * np.arctan2(2, w) - k * np.pi, 0, 99)
        for k in range(20)
    ]
    shares = np.cumsum(4 / (4 + np.array(roots) ** 2))
    assert field.terms == np.searchsorted(shares, 0.9) + 1
    assert field.variance_share == pytest.approx(shares[field.terms - 1], abs=1e-3)


@pytest.mark.parametrize("kind", ["number", "constant", "callable", "function"])
def test_samples_have_the_mean_and_the_variance(kind):
    kappa = function_on(square(4))
    domain, x = kappa.function_space.mesh, kappa.function_space.tabulate_dof_coordinates()
    given = function_on(domain)
    given.x.array[:] = x[:, 1]
    mean, expected = {
        "number": (2, 2),
        "constant": (fem.Constant(domain, 2.0), 2),
        "callable": (lambda x: x[0], x[:, 0]),
        "function": (given, x[:, 1]),
    }[kind]
    ensemble = rocp.LogNormalField(kappa, 0.5, 0.7, mean=mean, variance_share=0.9999).sobol(4096)
    values = np.log(ensemble._rows(np.arange(4096))[0])
    np.testing.assert_allclose(values.mean(axis=0), expected, atol=2e-3)
    np.testing.assert_allclose(values.var(axis=0), 0.5, atol=5e-3)


def plain(comm):
    return square(8, comm), 0.3


def large(comm):
    return square(80, comm), 0.5


def graded(comm):
    domain = square(12, comm)
    domain.geometry.x[:] **= 4
    return domain, 0.3


def skewed_on_a_map(comm):
    """Coordinates in metres on a national grid, whose rounding is coarse."""
    domain = square(24, comm)
    x = domain.geometry.x
    x[:, :2] = [4.5e5, 5.6e6] + 30 * (x[:, :2] + 0.1 * np.sin(3 * x[:, 1::-1]))
    return domain, 10.0


def cube(comm):
    return mesh.create_unit_cube(comm, 3, 3, 3, mesh.CellType.hexahedron), 0.6


def one_cell(comm):
    return mesh.create_unit_interval(comm, 1, partitioner=cell_partitioner(2)), 0.5


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1), ("Lagrange", 2), ("DG", 1)])
@pytest.mark.parametrize("make", [plain, large, graded, skewed_on_a_map, cube, one_cell])
def test_samples_do_not_depend_on_the_partition(make, element):
    def sampled(comm):
        domain, length = make(comm)
        kappa = function_on(domain, element)
        ensemble = rocp.LogNormalField(kappa, 1.0, length).monte_carlo(5, seed=3)
        kappa.x.array[:] = ensemble.sample(4)[kappa]
        return kappa

    whole = sampled(MPI.COMM_SELF)
    assert Field.of(whole, whole.x.array).error(sampled(MPI.COMM_WORLD)) < 1e-8


def test_quadrature_points_carry_the_variance():
    kappa = function_on(square(4), basix.ufl.quadrature_element("triangle", degree=2))
    field = rocp.LogNormalField(kappa, 1.0, 0.5, variance_share=1)
    np.testing.assert_allclose((logarithms(field, np.eye(field.terms)) ** 2).sum(axis=0), 1)


def test_large_mesh_has_the_variance_and_needs_no_square_matrix():
    kappa = function_on(square(150))
    tracemalloc.start()
    field = rocp.LogNormalField(kappa, 1.0, 0.3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 8 * kappa.x.array.size**2
    variances = (logarithms(field, np.eye(field.terms)) ** 2).sum(axis=0)
    assert variances.mean() == pytest.approx(field.variance_share, abs=2e-3)
    assert 0.99 <= field.variance_share < 0.995


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("variance must be", {"variance": -1}),
        ("correlation length must be", {"correlation_length": None}),
        ("correlation length must be", {"correlation_length": 0}),
        ("one for each of 2 axes", {"correlation_length": [1, 1, 1]}),
        ("Unknown covariance", {"covariance": "spherical"}),
        ("return n values", {"covariance": lambda x, y: 1.0}),
        ("semi-definite", {"covariance": lambda x, y: 1.0 * (abs(x[0] - y[0]) < 0.4)}),
        ("positive where x = y", {"covariance": lambda x, y: 0 * x[0]}),
        ("not both", {"terms": 3, "variance_share": 0.9}),
        ("at most 1", {"variance_share": 99}),
        ("whole number", {"terms": 0}),
        ("mean must be", {"mean": lambda x: x}),
        ("mean must be", {"mean": ufl.as_ufl(1.0)}),
        ("mean is NaN", {"mean": np.nan}),
    ],
)
def test_bad_input(message, options):
    with pytest.raises(rocp.ProblemError, match=message):
        rocp.LogNormalField(function_on(square(4)), **{"correlation_length": 0.3, **options})


@pytest.mark.parametrize("element", [("Lagrange", 1, (2,)), ("RT", 1)])
def test_function_must_be_scalar_and_nodal(element):
    with pytest.raises(rocp.ProblemError, match="scalar Function"):
        rocp.LogNormalField(function_on(square(2), element), 1.0, 0.3)
