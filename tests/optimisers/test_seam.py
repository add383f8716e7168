"""The contract that every kind of problem keeps with the optimiser.

A new kind adds itself to `KINDS`. The checks use only `seam`, and Taylor's theorem.
"""

import numpy as np
import pytest

import fenics_robust_ocp as rocp
from fenics_robust_ocp.optimisers.seam import Multipliers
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
        self.weights = problem.quantities[0].weights
        self.keys = np.arange(len(self.weights))

    def value(self, control):
        point = self.problem.at(control)
        return RISK.value(point.values(0)[0], self.weights) + point.remainder

    def terms(self, point):
        return [Multipliers(0, self.keys, *RISK._expansion(point.values(0)[0], self.weights))]

    def gradient(self, control):
        point = self.problem.at(control)
        return point.gradient(self.terms(point))

    def assert_close(self, found, expected, tolerance):
        assert largest(self.comm, found - expected) <= tolerance * largest(self.comm, expected)


@pytest.fixture(params=KINDS)
def probe(request, space):
    return Probe(KINDS[request.param](rocp.split_ranks(space)))


@on_every_split
def test_the_derivatives_are_those_of_the_objective(probe):
    u, d, step = probe.u, probe.d, 1e-4
    point = probe.problem.at(u)
    terms = probe.terms(point)
    rise = (probe.value(u + step * d) - probe.value(u - step * d)) / (2 * step)
    assert dot(probe.comm, point.gradient(terms), d) == pytest.approx(rise, rel=1e-7)
    turn = (probe.gradient(u + step * d) - probe.gradient(u - step * d)) / (2 * step)
    probe.assert_close(point.hessian(terms)(d), turn, 1e-7)
    mean = Multipliers(0, probe.keys, probe.weights)
    probe.assert_close(point.gradient(), point.gradient([mean]), 1e-12)


@on_every_split
def test_the_rows_are_the_gradients_of_the_entries(probe):
    step, keys = 1e-2, probe.keys[1::3][:9]
    points = [probe.problem.at(probe.u + k * step * probe.d) for k in range(-2, 3)]
    values = np.array([point.values(0)[0][keys] for point in points]) / 12
    rows = points[2].rows(0, keys)
    rates = [dot(probe.comm, row, probe.d) for row in rows]
    np.testing.assert_allclose(rates, [1, -8, 0, 8, -1] @ values / step, rtol=1e-6)
    term = Multipliers(0, keys, np.cos(keys))
    probe.assert_close(points[2].derivative(term), term.values @ rows, 1e-10)


@on_every_split
def test_a_point_answers_alike_whatever_was_asked_in_between(probe):
    def answers(point):
        hessian = point.hessian(probe.terms(point))
        return [
            lambda: point.gradient(probe.terms(point)),
            lambda: hessian(probe.d),
            lambda: point.rows(0, probe.keys[:2]),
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
def test_the_preconditioners_are_symmetric_and_definite(probe):
    point, comm = probe.problem.at(probe.u), probe.comm
    hessian = point.hessian(probe.terms(point), exact=False)
    inverse = hessian.inverse()
    for operator in (hessian.shifted(1e3), inverse, hessian.deflated(inverse, None) or inverse):
        forth, back = dot(comm, probe.e, operator(probe.d)), dot(comm, probe.d, operator(probe.e))
        assert forth == pytest.approx(back, rel=1e-8)
        assert dot(comm, probe.d, operator(probe.d)) > 0


@on_every_split
def test_the_model_is_inverted_on_a_face(space):
    problem = problem_of(Square(rocp.split_ranks(space)).arguments(risk=RISK, bounds=(-9, 9)))
    probe = Probe(rocp.Solver(problem)._engine.reduced(problem.beta, problem.gamma))
    point, free = probe.problem.at(probe.u), probe.e > -0.5
    model = point.hessian(probe.terms(point)).model()
    step = model.inverse(free)(probe.d)
    assert not step[~free].any()
    probe.assert_close(free * model(step), free * probe.d, 1e-8)
    stiffness = 1e3 * probe.e**2
    step = model.inverse(free, stiffness)(probe.d)
    probe.assert_close(free * (model(step) + stiffness * step), free * probe.d, 1e-8)
