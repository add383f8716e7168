"""Smooth stand-ins for a risk with kinks, which are centred on its latest slopes."""

import numpy as np

from ..runtime.parallel import Array
from ..statement.risk import Curvature, ProximalCVaR, Risk

_MOST_SHARPENING = 1e6


class Rounding:
    """A risk's stand-in, and the slopes that Newton's method expects it to have at its minimum.

    Attributes:
        smooth: The stand-in; the risk itself if that has no kinks.
    """

    def __init__(self, risk: Risk) -> None:
        self.risk = self.smooth = risk
        self._sharpness = 0.0
        self._expected: Array | None = None

    def centre(self, slopes: Array, tail: float, growth: float) -> None:
        """Round off the kinks about some slopes, over a share of the tail that shrinks."""
        self._expected = slopes if self._sharpness else None
        self._sharpness = float(np.clip(growth * self._sharpness, 1, _MOST_SHARPENING))
        self.smooth = self.risk._smoothed(slopes, self._sharpness / tail)

    def expansion(self, losses: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        """The slopes, and those and the curvature for the Hessian.

        A step that knew only of the present kinks would end at the next one. So, as in a
        primal-dual method, a sample also curves as far as its slope is expected to change.
        """
        slopes, curvature = self.smooth._expansion(losses, weights)
        if not isinstance(self.smooth, ProximalCVaR):
            return slopes, slopes, curvature
        expected = slopes if self._expected is None else self._expected
        curvature = self.smooth.towards(expected, losses, weights)
        self._latest = slopes, expected, curvature, weights / (1 - self.smooth.level)
        return slopes, expected, curvature

    def learn(self, rates: Array, length: float) -> None:
        """Take note of a step's effect on the losses, and of how much of it was taken."""
        if isinstance(self.smooth, ProximalCVaR):
            slopes, expected, curvature, caps = self._latest
            whole = np.clip(slopes + curvature(rates), 0, caps)
            self._expected = whole + (1 - length) / 2 * (expected - whole)
