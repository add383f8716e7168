"""A small problem with every kind of data, each of which a test can change alone."""

import numpy as np
import ufl
from dolfinx import fem, mesh

import fenics_robust_ocp as rocp
from made_up_results import SELF, interpolated

SAMPLES = 600


def rising(x):
    return x[0]


def rough(x, sample):
    return 2 + np.sin((1 + sample) * x[0] + x[1])


def problem(
    mesh_comm=SELF,
    *,
    kappa=rough,
    amplitudes=lambda values: values,
    weights=lambda values: values,
    count=SAMPLES,
    smooth_target=False,
    **changes,
):
    """The mesh is its own image under a half turn, and when x and y change places."""
    domain = mesh.create_unit_square(mesh_comm, 4, 4)
    names = ("target", "sensor", "source", "actuator", "wall", "reference", "lower", "upper")
    data = {name: interpolated(domain, ("P", 1), changes.pop(name, rising)) for name in names}
    space = data["wall"].function_space
    y, u, k = (fem.Function(space) for _ in range(3))
    v, load = ufl.TestFunction(space), fem.Constant(domain, 0.0)
    data["lower"].x.array[:] -= 20
    data["upper"].x.array[:] += 20
    points, numbers = space.tabulate_dof_coordinates().T, np.arange(count)
    samples = {k: np.array([kappa(points, i) for i in numbers])}
    # The source plays no part in the first, the middle and the last sample.
    samples[load] = amplitudes(1.0 * (numbers % 50 == 1))
    wall = fem.locate_dofs_geometrical(space, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.49)
    forcing = (2 + data["actuator"]) * u + load * data["source"]
    target = ufl.sin(9 * ufl.SpatialCoordinate(domain)[0]) if smooth_target else data["target"]
    options = {
        "ensemble": rocp.Ensemble(samples, weights(1.0 + numbers)),
        "bcs": [fem.dirichletbc(data["wall"], wall)],
        "loss": (2 + data["sensor"]) * (y - target) ** 2 * ufl.dx,
        "cost": (u - data["reference"]) ** 2 * ufl.dx,
        "bounds": (data["lower"], data["upper"]),
        "beta": 1e-2,
    }
    residual = (k * ufl.inner(ufl.grad(y), ufl.grad(v)) - forcing * v) * ufl.dx
    return rocp.Problem(residual, state=y, control=u, **options | changes)
