"""The contract that every kind of problem keeps with the optimisers.

A new kind adds itself to `KINDS`. The checks use only `seam`, and Taylor's theorem.
"""

import numpy as np
import pytest

import fenics_robust_ocp as rocp
from fenics_robust_ocp.runtime.parallel import dot, largest
from general_cases import Square, on_every_split, problem_of
from model_cases import compliance_under_a_random_load, dirichlet_control
from nonlinear_cases import conductivity, quasilinear
from time_cases import crank_nicolson, reaction

pytestmark = pytest.mark.mpi
RISK = rocp.Entropic(3.0)


def of_arguments(arguments, **options):
    problem = problem_of(arguments, risk=RISK)
    return rocp.Solver(problem, **options)._engine.reduced(problem.beta, problem.gamma)


KINDS = {
    "few samples": lambda comm: of_arguments(Square(comm).arguments(7, gamma=0.0)),
    "many samples": lambda comm: of_arguments(Square(comm).arguments(320)),
    "no memory": lambda comm: of_arguments(Square(comm).arguments(19), max_memory=1),
    "random loss": lambda comm: of_arguments(compliance_under_a_random_load(comm)),
    "Dirichlet control": lambda comm: of_arguments(dirichlet_control(comm)),
    "nonlinear": lambda comm: of_arguments(quasilinear(comm)),
    "nonlinear, no memory": lambda comm: of_arguments(conductivity(comm), max_memory=1),
    "in time": lambda comm: of_arguments(crank_nicolson(comm, samples=40)),
    "nonlinear in time": lambda comm: of_arguments(reaction(comm), max_memory=1),
}


class Probe:
    """A problem, with repeatable vectors of its control."""

    def __init__(self, problem):
        self.problem, self.comm = problem, problem.controls.ranks.space
        random = np.random.default_rng(self.comm.rank)
        self.u, self.d, self.e = random.standard_normal((3, len(problem.controls.penalty.lower)))

    def value(self, control):
        point = self.problem.at(control)
        return RISK.value(point.losses, self.problem.weights) + point.remainder

    def expansion(self, point):
        return RISK._expansion(point.losses, self.problem.weights)

    def gradient(self, control):
        point = self.problem.at(control)
        return point.gradient(self.expansion(point)[0])

    def assert_close(self, found, expected, tolerance):
        assert largest(self.comm, found - expected) <= tolerance * largest(self.comm, expected)


@pytest.fixture(params=KINDS)
def probe(request, space):
    return Probe(KINDS[request.param](rocp.split_ranks(space)))


@on_every_split
def test_the_derivatives_are_those_of_the_objective(probe):
    u, d, step = probe.u, probe.d, 1e-4
    point = probe.problem.at(u)
    slopes, curvature = probe.expansion(point)
    rise = (probe.value(u + step * d) - probe.value(u - step * d)) / (2 * step)
    assert dot(probe.comm, point.gradient(slopes), d) == pytest.approx(rise, rel=1e-7)
    turn = (probe.gradient(u + step * d) - probe.gradient(u - step * d)) / (2 * step)
    probe.assert_close(point.hessian(slopes, curvature)(d), turn, 1e-7)
    probe.assert_close(point.gradient(), point.gradient(probe.problem.weights), 1e-12)
    probe.assert_close(point.gradient_under(probe.problem.weights), point.gradient(), 1e-12)


@on_every_split
def test_the_line_holds_the_derivatives_along_it(probe):
    step = 1e-2
    points = [probe.problem.at(probe.u + k * step * probe.d) for k in range(-2, 3)]
    line = points[2].along(probe.d)
    for name, rate, bend in (
        ("losses", line.rates, line.bends),
        ("remainder", line.rate, line.bend),
    ):
        values = np.array([getattr(point, name) for point in points]) / 12
        np.testing.assert_allclose(rate, [1, -8, 0, 8, -1] @ values / step, rtol=1e-6)
        np.testing.assert_allclose(bend, [-1, 16, -30, 16, -1] @ values / step**2, rtol=1e-5)


@on_every_split
def test_a_point_answers_alike_whatever_was_asked_in_between(probe):
    def answers(point):
        hessian = point.hessian(*probe.expansion(point))
        return [
            lambda: point.gradient(probe.expansion(point)[0]),
            lambda: hessian(probe.d),
            lambda: point.along(probe.e).rates,
        ]

    point = probe.problem.at(probe.u)
    mine, others = answers(point), answers(probe.problem.at(probe.e, near=point))
    first = [ask() for ask in mine]
    # PETSc's assembly adds the shares of three ranks in the order of their arrival.
    rounding = 1e-14 if probe.comm.size > 2 else 0
    for ask, expected in zip(mine, first):
        for disturb in [*others, *mine]:
            disturb()
            probe.assert_close(ask(), expected, rounding)


@on_every_split
def test_the_stand_ins_are_symmetric_and_definite(probe):
    point, comm = probe.problem.at(probe.u), probe.comm
    hessian = point.hessian(*probe.expansion(point), exact=False)
    inverse = hessian.inverse()
    for operator in (
        hessian.convex(),
        hessian.shifted(1e3),
        inverse,
        hessian.stronger(inverse, None),
    ):
        forth, back = dot(comm, probe.e, operator(probe.d)), dot(comm, probe.d, operator(probe.e))
        assert forth == pytest.approx(back, rel=1e-8)
        assert dot(comm, probe.d, operator(probe.d)) > 0


@on_every_split
def test_the_model_is_inverted_on_a_face(space):
    problem = problem_of(Square(rocp.split_ranks(space)).arguments(risk=RISK, bounds=(-9, 9)))
    probe = Probe(rocp.Solver(problem)._engine.reduced(problem.beta, problem.gamma))
    point, free = probe.problem.at(probe.u), probe.e > -0.5
    hessian = point.hessian(*probe.expansion(point))
    step = hessian.model_inverse(free)(probe.d)
    assert not step[~free].any()
    probe.assert_close(free * hessian.model(step), free * probe.d, 1e-8)
    stiffness = 1e3 * probe.e**2
    step = hessian.model_inverse(free, stiffness)(probe.d)
    probe.assert_close(free * (hessian.model(step) + stiffness * step), free * probe.d, 1e-8)
