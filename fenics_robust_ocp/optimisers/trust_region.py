"""The trust region ``|d| <= radius``, within which the quadratic model is believed.

The subproblem has ``H + shift M`` in place of the Hessian H, with ``shift = |r| / radius`` for the
residual r of the optimality conditions. That holds the step of a convex model inside the region. It
also vanishes fast enough for Newton's rate, even if the minimiser is not isolated (Li, Fukushima,
Qi and Yamashita, 2004). A large shift gives a projected gradient step, in a product or two.
"""

import numpy as np

_LEAST = 1e-8  # of the objective's natural curvature: steps along less would be lost in rounding
_LEAST_SHARE = 1e-12  # of the last step's curvature, for an objective that tends to zero
_FIRST = 0.25  # of the control's size, as the move limits of structural design are


class TrustRegion:
    """It has no edge until one is needed, so that a strictly convex problem takes Newton's steps.

    Args:
        beta: The weight of the cost.
        limit: The largest radius.

    Attributes:
        radius: The radius.
        least: The least shift, which is zero unless beta is negligible.
        convex: Whether no model has curved downwards so far.
        held: Whether the region has shortened the latest step, by a third or more.
        foreseen: Whether the model is not convex, and has foretold the latest step's gain.
    """

    held = foreseen = False

    def __init__(self, beta: float, limit: float) -> None:
        self._limit = limit
        self._beta, self.radius, self.least, self.convex = beta, np.inf, 0.0, True
        self._residual = self._length = self._curvature = 0.0

    def begin(self, residual: float, reach: float, length: float) -> None:
        """Start a step, given |r| and the sizes of the objective and of the control."""
        self._residual, self._length = residual, length
        least = max(_LEAST * reach / length**2, _LEAST_SHARE * self._curvature)
        self.least = max(0.0, least - self._beta)
        if self.least and self.radius == np.inf:
            self.radius = length
        self.radius = min(self.radius, self._limit)

    @property
    def shift(self) -> float:
        """The multiple of M that the Hessian gets."""
        return max(self.least, self._residual / self.radius)

    def damping(self, curvature: float = 0.0) -> float:
        """The most by which the shift shortens a step, if the loss is convex.

        Without a beta, only directions count that curve by a thousandth of the step's curvature.
        """
        floor = self._beta + self.least + 1e-3 * curvature * bool(self.least)
        return max(1.0, (self._beta + self.shift) / (floor or 1))

    def distrust(self) -> None:
        """Take note that a model has curved downwards."""
        self.radius, self.convex = min(self.radius, _FIRST * self._length), False

    def reject(self, size: float, share: float) -> None:
        """Shrink to a share of a step of some size, of which no longer part was good."""
        self.foreseen = False
        self.radius = min(share * min(size or np.inf, self.radius), self._length)

    def accept(self, size: float, curvature: float, share: float, gain: float) -> None:
        """Adapt by the usual thresholds (Nocedal and Wright, algorithm 4.1).

        A convex model has the right direction, so the line search alone shortens its steps.

        Args:
            size: That of the subproblem's step d.
            curvature: ``d' H d``.
            share: How much of it was taken.
            gain: The merit's fall, as a share of the model's.
        """
        self._curvature = curvature / size**2 if size and not self._beta else self._curvature
        self.held = 2 * self.shift * size**2 > curvature
        self.foreseen = not self.convex and share == 1 and abs(gain - 1) < 0.25
        if self.convex:
            self.radius = 3 * max(self.radius, size)
        elif share < 1:
            self.radius = max(share, 0.25) * min(self.radius, size)
        elif gain > 0.75:
            growth = 4 if abs(gain - 1) < 0.01 else 2  # the model's error would still be small
            self.radius = max((1 + self.held) * self.radius, growth * size)
