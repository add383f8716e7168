"""The risk measures against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from fenics_robust_ocp.statement.risk import CVaR, Entropic, MeanVariance

samples = st.builds(
    lambda seed, count: np.random.default_rng(seed).uniform(0.1, 1, (2, count)),
    st.integers(0, 999),
    st.integers(1, 30),
).map(lambda pair: (np.round(pair[0], 1), pair[1] / pair[1].sum()))
levels = st.floats(0, 0.999)


@given(samples, levels)
def test_cvar_is_the_rockafellar_uryasev_minimum(sample, level):
    losses, weights = sample
    expected = min(t + weights @ np.maximum(losses - t, 0) / (1 - level) for t in losses)
    assert CVaR(level).value(losses, weights) == pytest.approx(expected, rel=1e-11)


@given(samples, levels)
def test_the_slopes_of_cvar_maximise_over_the_admissible_weights(sample, level):
    losses, weights = sample
    slopes = CVaR(level).gradient(losses, weights)
    assert slopes.sum() == pytest.approx(1, abs=1e-9)
    assert np.all((slopes >= 0) & (slopes <= weights / (1 - level) * (1 + 1e-14)))
    bounds = np.column_stack([0 * weights, weights / (1 - level) * (1 + 1e-12)])
    best = optimize.linprog(-losses, A_eq=[np.ones(len(losses))], b_eq=[1], bounds=bounds)
    assert -best.fun <= losses @ slopes + 1e-6 * (1 + abs(losses).max())


@given(samples, st.sampled_from([Entropic(1e-3), Entropic(7.0), MeanVariance(2.0)]))
def test_derivatives_are_those_of_the_value(sample, risk):
    losses, weights = sample
    step = 1e-5 * np.cos(np.arange(len(losses)))
    ahead, behind = losses + step, losses - step
    rise = risk.value(ahead, weights) - risk.value(behind, weights)
    assert rise / 2 == pytest.approx(risk.gradient(losses, weights) @ step, abs=1e-12)
    turn = risk.gradient(ahead, weights) - risk.gradient(behind, weights)
    np.testing.assert_allclose(turn / 2, risk.hessian_action(losses, weights, step), atol=1e-12)


def test_entropic_risk_does_not_overflow():
    value = Entropic(1e6).value(np.array([1e3, 2e3]), np.array([0.5, 0.5]))
    assert value == pytest.approx(2e3 + np.log(0.5) / 1e6, rel=1e-15)
