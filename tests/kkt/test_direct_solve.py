"""A direct solver on the assembled KKT system gives the dense optimum."""

from petsc4py import PETSc

import pytest
import ufl

import fenics_robust_ocp as rocp
from general_cases import Square, on_every_split, problem_of, reference_of

pytestmark = [pytest.mark.mpi, pytest.mark.grid]


def advection(comm, samples):
    """Not symmetric, and with a random control operator."""
    s = Square(comm)
    residual = s.diffusion + (s.y.dx(0) - s.kappa * s.u) * s.v * ufl.dx
    return s.arguments(samples, residual=residual, gamma=0.0)


def diffusion(comm, samples):
    return Square(comm, 8).arguments(samples, gamma=0.0, beta=1e-6)


@on_every_split
@pytest.mark.parametrize("kind", ["lu", "cholesky", "lu of one matrix"])
@pytest.mark.parametrize(("build", "samples"), [(advection, 5), (diffusion, 2), (diffusion, 9)])
def test_mumps_factorises_the_system(space, kind, build, samples):
    system = rocp.KKTSystem(problem_of(build(rocp.split_ranks(space), samples)), backend="petsc")
    matrix = system.matrix.convert("aij", PETSc.Mat()) if " " in kind else system.matrix
    pc, solution = PETSc.PC().create(matrix.comm), system.rhs.duplicate()
    pc.setOperators(matrix)
    pc.setType(kind.split()[0])
    pc.setFactorSolverType("mumps")
    pc.apply(system.rhs, solution)
    assert reference_of(build, samples=samples).control.error(system.control(solution)) < 1e-8
    pc.destroy()
