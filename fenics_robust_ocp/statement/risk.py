"""Risk measures: how the losses of the samples add up to one number."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..errors import ProblemError
from ..runtime import checks
from ..runtime.parallel import Array


class Derivatives(NamedTuple):
    """A smooth risk at some losses.

    Attributes:
        value: The risk.
        slopes: Its gradient p, which reweights the samples.
        curvatures: The c in its Hessian ``diag(c) - c c' / sum(c)``. A risk that adds a constant
            added to every loss, as ours do, has ``Hessian @ 1 = 0`` and often this form.
    """

    value: float
    slopes: Array
    curvatures: Array


class Risk:
    """A risk measure. A smooth one needs `derivatives` and nothing else."""

    def derivatives(self, losses: Array, weights: Array) -> Derivatives:
        """The value, gradient and Hessian at the given losses."""
        raise NotImplementedError

    def value(self, losses: Array, weights: Array) -> float:
        """The risk of the given losses."""
        return self.derivatives(losses, weights).value


@dataclass(frozen=True)
class Mean(Risk):
    """The weighted mean."""

    def derivatives(self, losses: Array, weights: Array) -> Derivatives:
        """See `Risk`."""
        return Derivatives(float(weights @ losses), weights, np.zeros(len(weights)))


@dataclass(frozen=True)
class Entropic(Risk):
    """``log(E[exp(aversion * loss)]) / aversion``: from the mean at 0 towards the worst case."""

    aversion: float

    def __post_init__(self) -> None:
        checks.number("The aversion", self.aversion, zero=True)

    def derivatives(self, losses: Array, weights: Array) -> Derivatives:
        """See `Risk`."""
        if self.aversion == 0:
            return Mean().derivatives(losses, weights)
        exponents = self.aversion * (losses - losses.max())
        slopes = weights * np.exp(exponents)
        if exponents.min() > -1:  # keeps the digits that a small aversion would lose
            logarithm = np.log1p(weights @ np.expm1(exponents))
        else:
            logarithm = special.logsumexp(exponents, b=weights)
        slopes /= slopes.sum()
        value = float(losses.max() + logarithm / self.aversion)
        return Derivatives(value, slopes, self.aversion * slopes)


@dataclass(frozen=True)
class MeanVariance(Risk):
    """``E[loss] + weight * Var[loss]``. It is not convex in the control: a minimum is local."""

    weight: float

    def __post_init__(self) -> None:
        checks.number("The weight of the variance", self.weight, zero=True)

    def derivatives(self, losses: Array, weights: Array) -> Derivatives:
        """See `Risk`."""
        mean = weights @ losses
        excess = losses - mean
        value = float(mean + self.weight * weights @ excess**2)
        slopes = weights * (1 + 2 * self.weight * excess)
        return Derivatives(value, slopes, 2 * self.weight * weights)


@dataclass(frozen=True)
class CVaR(Risk):
    """The mean of the worst ``1 - level`` of the losses: the worst 5% for ``CVaR(0.95)``.

    It is the largest ``p @ losses`` with ``0 <= p <= weights / (1 - level)`` and ``sum(p) = 1``.
    """

    level: float

    def __post_init__(self) -> None:
        if checks.number("The level of CVaR", self.level, zero=True) >= 1:
            raise ProblemError(
                f"The level of CVaR must lie in [0, 1); got {self.level}. For the worst 5%, "
                "use 0.95."
            )

    def derivatives(self, losses: Array, weights: Array) -> Derivatives:
        """The value and a subgradient; CVaR is piecewise linear."""
        order = np.argsort(-losses, kind="stable")
        filled = np.minimum(np.cumsum(weights[order]) / (1 - self.level), 1)
        slopes = np.empty(len(losses))
        slopes[order] = np.diff(filled, prepend=0)
        return Derivatives(float(slopes @ losses), slopes, np.zeros(len(losses)))


@dataclass(frozen=True, eq=False)
class ProximalCVaR(Risk):
    """The augmented Lagrangian of CVaR, which is smooth.

    It is the largest ``p @ losses - sum((p - centre)^2 / weights) / (2 stiffness)`` over CVaR's
    own set of p. Moving the centre to the maximiser, again and again, leads to CVaR's optimum.
    """

    level: float
    centre: Array
    stiffness: float

    def derivatives(self, losses: Array, weights: Array) -> Derivatives:
        """See `Risk`."""
        cap = 1 / (1 - self.level)
        pivot = losses[np.argmax(np.minimum(self.centre, cap * weights - self.centre))]
        wish = self.centre / weights + self.stiffness * (losses - pivot)
        # The total of clip(wish - t, 0, cap) falls piecewise linearly in t: bisect on its kinks.
        kinks = np.sort(np.concatenate([wish - cap, wish]))
        low, high = 0, len(kinks) - 1
        while high - low > 1:
            middle = (low + high) // 2
            if weights @ np.clip(wish - kinks[middle], 0, cap) >= 1:
                low = middle
            else:
                high = middle
        between = (wish >= kinks[high]) & (wish - cap <= kinks[low])
        slopes = weights * np.clip(wish - kinks[low], 0, cap)
        if between.any():
            slopes[between] -= (slopes.sum() - 1) * weights[between] / weights[between].sum()
        slopes = np.clip(slopes, 0, cap * weights)
        penalty = ((slopes - self.centre) ** 2 / weights).sum() / (2 * self.stiffness)
        value = float(pivot + slopes @ (losses - pivot) - penalty)
        return Derivatives(value, slopes, self.stiffness * weights * between)


def is_mean(risk: Risk) -> bool:
    """Whether a risk is the plain mean under another name."""
    return risk in (Mean(), CVaR(0), Entropic(0), MeanVariance(0))
