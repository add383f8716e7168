"""Gaussian processes in time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import linalg
from threadpoolctl import threadpool_limits

from ..errors import ProblemError
from ..runtime import checks
from ..runtime.parallel import Array
from . import karhunen_loeve, rules
from .ensemble import name_of, real_array
from .inputs import RandomInput

MOST_STEPS = 5000  # the modes take K^2 numbers, and of the order of K^3 operations

_DEFAULT_SHARE = math.sqrt(0.025)  # of the span, as the command's field has of the unit square
# Beside the largest eigenvalue, those below the first are rounding. Below the second, rounding
# mixes their vectors, so they get one basis as if they were equal.
_ROUNDING, _MIXED = 1e-14, 1e-8


class RandomProcess(RandomInput):
    """A Constant whose components are independent Gaussian processes in time.

    Step n = 1..K gets ``mean(t_n) + sum_j sqrt(lambda_j) v_j[n] xi_j``, with all K eigenpairs of
    the covariance at t_1..t_K, the largest first. The xi_j are standard normal, and each has an
    entry for every component.

    Args:
        constant: The ``fem.Constant`` in the residual.
        times: The problem's times t_0..t_K, with K at most 5,000.
        variance: That of each component at each time.
        correlation_time: T, by default sqrt(0.025) (t_K - t_0). With r = |s - t| / T, the
            correlation is exp(-r) for "exponential", exp(-r^2) for "gaussian", and
            (1 + sqrt(3) r) exp(-sqrt(3) r) for "matern".
        covariance: One of those names, or a function of two arrays of n times that returns the n
            covariances of the pairs. ``variance`` multiplies it.
        mean: A number or a value of the Constant; an array with one of those for each of
            t_1..t_K or t_0..t_K; or a function that returns one for a time.
    """

    _settled = True

    def __init__(
        self,
        constant: fem.Constant,
        times: Any,
        variance: float = 1.0,
        correlation_time: float | None = None,
        *,
        covariance: str | Callable[[Array, Array], Array] = "exponential",
        mean: Any = 0.0,
    ) -> None:
        if not isinstance(constant, fem.Constant):
            raise ProblemError(
                "RandomProcess takes a fem.Constant. Multiply a field by it in the form, or pass "
                "the values of a Function to Ensemble as in_time."
            )
        self._times = times = checks.rising_times(times)
        if len(times) - 1 > MOST_STEPS:
            raise ProblemError(
                f"A process of {len(times) - 1:,} steps is too long; the limit is {MOST_STEPS:,}. "
                "Pass paths made elsewhere to Ensemble as in_time."
            )
        variance = checks.number("The variance", variance, zero=True)
        self._mean = _mean_by_step(mean, times[1:], constant)
        self._description: dict[str, Any] = {"variance": variance, "covariance": "function"}
        if callable(covariance):
            matrix = _own_covariance(covariance, times[1:])
        else:
            checks.choice("covariance", covariance, karhunen_loeve.NAMES)
            if correlation_time is None:
                correlation_time = _DEFAULT_SHARE * (times[-1] - times[0])
            length = checks.number("The correlation time", correlation_time)
            kernel = karhunen_loeve.stationary(covariance, np.array([length]), 1.5)
            matrix = kernel(times[1:, None], times[1:, None])
            self._description |= {"covariance": covariance, "correlation_time": length}
        self._modes = math.sqrt(variance) * _modes(matrix)
        self._targets = self._in_time = (constant,)
        self._distributions = [rules.Normal()] * self._mean.size

    def _evaluate(self, parameters: Array) -> list[Array]:
        by_mode = parameters.reshape(len(parameters), *self._mean.shape)
        paths = np.tensordot(by_mode, self._modes, (1, 1)).swapaxes(1, 2) + self._mean
        return [paths.reshape(parameters.shape)]

    def _describe(self) -> dict[str, Any]:
        return {**super()._describe(), "steps": len(self._mean), **self._description}


def _modes(matrix: Array) -> Array:
    """Columns M with M M' = matrix: the eigenvectors times the roots of their eigenvalues."""
    with threadpool_limits(1):  # so that rounding does not depend on the threads at hand
        values, vectors = linalg.eigh(matrix, driver="evd")
        values, vectors = values[::-1], vectors[:, ::-1]
        if values[-1] < -_MIXED * values[0]:
            raise ProblemError(
                "The covariance is not positive semi-definite at these times. Check its formula."
            )
        modes = vectors * np.sqrt(np.where(values > _ROUNDING * values[0], values, 0))
        distinct = np.maximum(values, _MIXED * values[0])
        for cluster, rotation in karhunen_loeve.fixed_bases(distinct, vectors, np.eye(len(values))):
            modes[:, cluster] = modes[:, cluster] @ rotation  # which leaves M M' as it is
    return modes


def _own_covariance(covariance: Callable[[Array, Array], Array], times: Array) -> Array:
    count = len(times)
    values = real_array("The covariances", covariance(times.repeat(count), np.tile(times, count)))
    if values.shape != (count**2,):
        raise ProblemError(
            "The covariance must take two arrays of n times and return n values; it returned "
            f"shape {values.shape} for n = {count**2}."
        )
    matrix = values.reshape(count, count).astype(float)
    if not np.isfinite(matrix).all() or abs(matrix - matrix.T).max() > _MIXED * abs(matrix).max():
        raise ProblemError(
            "The covariance must be finite, and the same for (s, t) as for (t, s). Check its "
            "formula."
        )
    return matrix


def _mean_by_step(mean: Any, times: Array, constant: fem.Constant) -> Array:
    """The mean, with a row for each of the times and a column for each component."""
    count, shape = len(times), constant.ufl_shape
    if isinstance(mean, ufl.classes.Expr):
        raise ProblemError(
            "The mean cannot be a UFL expression. Add that to the Constant in the form, or give "
            "a Python function of the time."
        )
    if of_time := callable(mean):
        mean = [mean(time) for time in times.tolist()]
    values = real_array("The values of the mean", mean).astype(float)
    fixed = not of_time and values.shape in ((), shape)
    moving = values.shape[:1] in ((count,), (count + 1,)) and values.shape[1:] in ((), shape)
    if fixed and moving:
        raise ProblemError(
            f"The mean's {len(values)} entries may be for the times or for the components. Give "
            f"it the shape {(count, *shape)}, or as a function of the time."
        )
    if not (fixed or moving):
        raise ProblemError(
            f"The mean has shape {values.shape}. Give a number or a value of the "
            f"{name_of(constant)}, an array of {count} or {count + 1} of those, or a function "
            "that returns one for a time."
        )
    rows = values.reshape(1, -1) if fixed else values[-count:].reshape(count, -1)
    if not np.isfinite(rows).all():
        raise ProblemError("The mean is NaN or infinite. Give a finite one for every step.")
    return np.broadcast_to(rows, (count, math.prod(shape)))
