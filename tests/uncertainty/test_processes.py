"""Gaussian processes, against their exact means and covariances."""

import json
import math

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy import stats

import fenics_robust_ocp as rocp
from fenics_robust_ocp.uncertainty.record import Record

TIMES = np.array([1.0, 1.1, 1.4, 1.5, 2.2, 3.0])
CORRELATIONS = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2)),
    "matern": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
}


def constant(value=0.0, comm=MPI.COMM_SELF):
    return fem.Constant(mesh.create_unit_interval(comm, 6), value)


def rows_of(ensemble):
    return np.hstack(ensemble._rows(np.arange(len(ensemble))))


def modes_of(process):
    """The linear map from the parameters to the paths, for a mean of zero."""
    return rows_of(process.at(np.eye(len(process._distributions))))


def moments(ensemble):
    rows = rows_of(ensemble)
    mean = ensemble.weights @ rows
    return mean, (rows - mean).T * ensemble.weights @ (rows - mean)


def lags(times):
    return abs(times[1:, None] - times[1:])


@pytest.mark.mpi
@pytest.mark.parametrize("name", CORRELATIONS)
def test_quadrature_gives_the_exact_moments(name):
    load = constant(comm=MPI.COMM_WORLD)
    process = rocp.RandomProcess(load, TIMES, 2.5, 0.7, covariance=name, mean=math.sin)
    for ensemble in (process.gauss(2), process.sparse_grid(1)):
        mean, covariance = moments(ensemble)
        assert mean == pytest.approx(np.sin(TIMES[1:]))
        assert covariance == pytest.approx(2.5 * CORRELATIONS[name](lags(TIMES) / 0.7), abs=1e-11)


@pytest.mark.parametrize("name", CORRELATIONS)
@pytest.mark.parametrize("length", [1e-6, 3e-4, 0.2, 1e6])
def test_many_steps_are_exact_ordered_and_proof_against_rounding(name, length):
    """From white noise, whose eigenvalues are equal, to one number for all times."""
    times = np.linspace(0, 1, 301)
    modes = modes_of(rocp.RandomProcess(constant(), times, 1, length, covariance=name))
    assert abs(modes.T @ modes - CORRELATIONS[name](lags(times) / length)).max() < 1e-10
    sizes = (modes**2).sum(axis=1)
    assert np.diff(sizes).max() < 1e-5 * sizes[0]
    scaled = modes_of(rocp.RandomProcess(constant(), 3 * times, 1, 3 * length, covariance=name))
    assert abs(scaled - modes).max() < 1e-5


def test_the_defaults():
    modes = modes_of(rocp.RandomProcess(constant(), TIMES))
    assert modes.T @ modes == pytest.approx(np.exp(-lags(TIMES) / (2 * 0.025**0.5)))


def test_a_covariance_of_ones_own():
    modes = modes_of(rocp.RandomProcess(constant(), TIMES, 3, covariance=np.minimum))
    assert modes.T @ modes == pytest.approx(3 * np.minimum.outer(TIMES[1:], TIMES[1:]))


def test_components_are_independent_and_their_largest_modes_come_first():
    wind = constant(np.zeros(2))
    process = rocp.RandomProcess(wind, TIMES, 2, 0.5)
    scalar = modes_of(rocp.RandomProcess(constant(), TIMES, 2, 0.5))
    assert modes_of(process) == pytest.approx(np.kron(scalar, np.eye(2)))
    assert process.sobol(4).sample(3)[wind].shape == (5, 2)


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (3, 3),
        ([1, 2], [1, 2]),
        (TIMES, TIMES[1:, None]),
        (TIMES[:-1], TIMES[:-1, None]),
        (np.outer(TIMES, [1, 2]), np.outer(TIMES[1:], [1, 2])),
        (lambda t: (t, 2 * t), np.outer(TIMES[1:], [1, 2])),
        (lambda t: 1 if t > 2 else 0, [[0], [0], [0], [1], [1]]),
    ],
)
def test_every_kind_of_mean(mean, expected):
    wind = constant(np.zeros(2))
    found = rocp.RandomProcess(wind, TIMES, 0, mean=mean).monte_carlo(1).sample(0)[wind]
    assert np.array_equal(found, np.broadcast_to(expected, (5, 2)))


def test_one_step():
    process = rocp.RandomProcess(constant(), [0, 1], 4, mean=[7, 1])
    assert sorted(rows_of(process.gauss(2)).ravel()) == pytest.approx([-1, 3])


@pytest.mark.mpi
def test_a_seed_gives_the_same_path_everywhere():
    load = constant(comm=MPI.COMM_WORLD)
    process = rocp.RandomProcess(load, TIMES, 1, 0.7)
    expected = [0.0482867, 0.663631, 1.0304909, 0.4271819, -0.0700253]
    for count in (3, 50):
        assert process.monte_carlo(count, 1).sample(2)[load] == pytest.approx(expected, abs=1e-6)


@pytest.mark.mpi
def test_processes_join_other_inputs():
    first, steady, second = (constant(comm=MPI.COMM_WORLD) for _ in range(3))
    parameter = rocp.RandomParameter(steady, stats.norm(0, 2))
    inner = rocp.Independent(parameter, rocp.RandomProcess(second, TIMES * (1 + 1e-15), 3, 2))
    joined = rocp.Independent(rocp.RandomProcess(first, TIMES, 1, 1), inner)
    expected = np.zeros((11, 11))
    expected[:5, :5], expected[5, 5] = np.exp(-lags(TIMES)), 4
    expected[6:, 6:] = 3 * np.exp(-lags(TIMES) / 2)
    assert moments(joined.sparse_grid(1))[1] == pytest.approx(expected, abs=1e-10)

    drawn = joined.sobol(4, seed=2)
    assert json.loads(json.dumps(drawn._origin))["input"]["inputs"][0]["correlation_time"] == 1
    copies = [drawn._redraw(8, 2), drawn._part(np.arange(2), np.full(2, 0.5))]
    for ensemble in (drawn, *copies, Record(drawn, 0).ensemble(), Record(drawn, 10**6).ensemble()):
        assert ensemble.targets == (first, steady, second)
        assert (ensemble._in_time, ensemble._steps) == ((first, second), 5)
        assert np.array_equal(ensemble._times, TIMES)
        assert [own.shape for own in ensemble.sample(1).values()] == [(5,), (), (5,)]
        assert ensemble.sample(1)[second] == pytest.approx(drawn.sample(1)[second])
    alone = rocp.Independent(parameter).gauss(2)
    assert (alone._in_time, alone._steps, alone._times) == ((), 0, None)


@pytest.mark.parametrize("other", [TIMES[:-1], TIMES + 1e-3])
def test_processes_on_different_times_are_refused(other):
    with pytest.raises(rocp.ProblemError, match="different times"):
        rocp.Independent(*(rocp.RandomProcess(constant(), own) for own in (TIMES, other)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"constant": 1.0}, "takes a fem.Constant"),
        ({"times": [0]}, "at least two finite"),
        ({"times": [0, 1, 1]}, "must rise"),
        ({"times": np.arange(5002)}, "5,001 steps is too long"),
        ({"variance": -1}, "The variance must be"),
        ({"correlation_time": 0}, "The correlation time must be"),
        ({"covariance": "white"}, "gaussian, exponential, matern"),
        ({"covariance": lambda s, t: 1.0}, "return n values"),
        ({"covariance": lambda s, t: s}, r"same for \(s, t\)"),
        ({"covariance": lambda s, t: s * np.nan}, "must be finite"),
        ({"covariance": lambda s, t: abs(s - t)}, "not positive semi-definite"),
        ({"mean": [1, 2, 3]}, "array of 5 or 6"),
        ({"mean": lambda t: [t, t, t]}, "The mean has shape"),
        ({"mean": "zero"}, "real numbers"),
        ({"mean": np.nan}, "NaN"),
        ({"mean": [1, 2], "times": [0, 1, 2]}, "for the times or for the components"),
    ],
)
def test_bad_arguments_are_refused(given, message):
    with pytest.raises(rocp.ProblemError, match=message):
        rocp.RandomProcess(**{"constant": constant(np.zeros(2)), "times": TIMES} | given)


def test_a_mean_in_ufl_is_refused():
    with pytest.raises(rocp.ProblemError, match="UFL expression"):
        rocp.RandomProcess(constant(), TIMES, mean=2 * constant())
