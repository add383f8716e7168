"""How a control keeps one constraint."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ..optimisers.task import Minimum
from ..optimisers.terms import risk_of, scale_of

_CONFIDENCE = 0.95
_FRESH = 1e-6  # the rtol for samples that the solve has not seen


@dataclass(frozen=True)
class ConstraintReport:
    """One for each of a problem's constraints, in their order.

    Attributes:
        name: The constraint, in words.
        value: The mean or the risk of a `Constraint`'s functional. For `StateBounds` it is the
            largest violation, or with a level its CVaR; that is negative inside the bounds.
        share: The weight of the samples that keep the bounds, each taken alone.
        interval: A 95% confidence interval of the share, from `evaluate` on random samples.
        multiplier: In a solution, the rate at which the objective falls as its bounds are raised.
            For `StateBounds` it is the rate as all its bounds are widened.
    """

    name: str
    value: float
    share: float
    interval: tuple[float, float] | None = None
    multiplier: float | None = None
    _random: bool = field(default=True, repr=False, compare=False)

    def __str__(self) -> str:
        text = f"{self.name}: value {self.value:.6g}, "
        if self._random and 0 < 1 - self.share < 1e-3:
            text += f"broken with a probability of {1 - self.share:.2e}"
            if self.interval is not None:
                text += f" (95% interval {1 - self.interval[1]:.2e} to {1 - self.interval[0]:.2e})"
            return text if self.multiplier is None else f"{text}, multiplier {self.multiplier:.6g}"
        if self._random:
            text += f"kept by {self.share:.2%} of the samples"
        else:
            text += "kept" if self.share else "broken"
        if self.interval is not None:
            text += " (95% interval {:.2%} to {:.2%})".format(*self.interval)
        return text if self.multiplier is None else f"{text}, multiplier {self.multiplier:.6g}"


def reports_of(
    point: Any, found: Minimum | None, rtol: float, drawn: bool
) -> tuple[ConstraintReport, ...]:
    """Those of a point, with intervals if its samples are ``drawn`` afresh. Collective."""
    reports = []
    for limit, own in zip(point.problem.system.limits, point.problem.quantities[1:], strict=True):
        (values, size), weights = point.values(own.number), own.weights
        if limit.certain and not found:  # as the solve measures it, in case its terms cancel
            size = max(size, 0.01 * point.terms_of(own.number))
        scale = found.scales[own.number - 1] if found and found.scales else scale_of(own, size)
        slack = (rtol if found or limit.certain else min(rtol, _FRESH)) * scale
        kept = own.excess(values) <= slack
        share = 1.0 if kept.all() else float(np.clip(weights @ kept, 0, 1))
        # Korn and Graubard's effective count, which is the true one for equal weights.
        variance = weights**2 @ (kept - share) ** 2
        count = share * (1 - share) / variance if 0 < share < 1 else 1 / (weights @ weights)
        interval = (share, share) if limit.certain else _interval(share, count)
        multiplier = float(found.duals[own.number].values.sum()) if found and found.duals else None
        value = float(values[0]) if limit.certain else risk_of(own, values)
        more = interval if drawn else None, multiplier, bool(point.problem.system.ensemble.targets)
        reports.append(ConstraintReport(own.name, value, share, *more))
    return tuple(reports)


def _interval(share: float, count: float) -> tuple[float, float]:
    """Clopper and Pearson's interval, for a share of so many independent samples."""
    kept, tail = share * count, (1 - _CONFIDENCE) / 2
    lower = special.betaincinv(kept, count - kept + 1, tail) if share > 0 else 0.0
    upper = special.betaincinv(kept + 1, count - kept, 1 - tail) if share < 1 else 1.0
    return float(lower), float(upper)
