"""How far the minimiser moves with the choice of samples.

If another draw of the samples changes the gradient at the minimiser by g, it moves the minimiser by
about ``-H^-1 g``. So the scatter of the gradients of some draws gives that of the minimisers.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.parallel import Array, total
from ..statement.risk import Risk, is_mean, tail_of
from .active_set import minimise_with_penalty
from .cg import Iterate, Limits, descend
from .seam import Hessian, Point, ReducedProblem, Terms

_STIFFNESS = 4.0  # CVaR's kink is rounded over a quarter of its distance from the mean
_TRUSTED = 1.5  # the preconditioner may be off by this factor, and still stand for H^-1
_MOST_HALVES, _MOST_DIMENSIONS = 16, 10
_ROUGH, _FINE = Limits(0.0, 30, 0.3), Limits(0.0, 100, 0.05)


@dataclass
class Scatter:
    """The sensitivity of a minimiser to its gradient.

    Attributes:
        problem: The problem.
        risk: Its risk measure.
        point: The minimiser.
        gradient: The gradient there.
        dimensions: About how many the minimiser scatters in, as far as that is known.
        held: What constraints that are not random add to the gradient and to the Hessian.
        factor: What turns the preconditioner's steps into the true ones, if that is known.
        trusted: The latest such factor that was close enough to one.
    """

    problem: ReducedProblem
    risk: Risk
    point: Point
    gradient: Array
    dimensions: float = 1.0
    held: tuple[Any, Terms] = (0.0, Terms())
    factor: float | None = None
    trusted: float | None = None

    def __post_init__(self) -> None:
        self._controls = controls = self.problem.controls
        control, penalty = self.point.control, controls.penalty
        # Without what a loose solve has left, so that no change of it gives no step.
        whole = self.gradient + self.held[0]
        self._balanced = whole - penalty.least_subgradient(control, whole)
        self._free = penalty.face(control).free if controls.constrained else None
        self._hessian = self._hessian_of_all_draws().plus(self.held[1])
        self._inverse = self._hessian.inverse(self._free)

    def _hessian_of_all_draws(self) -> Hessian:
        """With many samples a risk's kinks add up to a curvature, which a soft stand-in has."""
        if is_mean(self.risk):
            return self.point.hessian(exact=False)
        losses, weights = self.point.losses, self.problem.weights
        smooth = self.risk._smoothed(weights, _STIFFNESS / tail_of(self.risk, losses, weights))
        return self.point.hessian(*smooth._expansion(losses, weights), exact=False)

    def of_halves(self, enough: float) -> float:
        """The error of independent samples. A random half of them is as far from all."""
        return self._error(self._halves(), enough)

    def of_draws(self, gradients: Iterable[Array], enough: float) -> float:
        """The error of any random rule, from the gradients of other draws of it."""
        return self._error(self._contrasts(gradients), enough)

    def of_quarters(self) -> float:
        """A small multiple of the error of 2^m Sobol points, whose quarters are even too."""
        count = len(self.problem.weights)
        pairs = (np.repeat(np.eye(4)[0] + other, count // 4) for other in np.eye(4)[1:])
        changes = (self.point.gradient_under(2 / count * own) - self.gradient for own in pairs)
        return self._error(changes, np.inf)

    def _halves(self) -> Iterator[Array]:
        count, random = len(self.problem.weights), np.random.default_rng(0)
        for _ in range(_MOST_HALVES):
            weights, slopes = (random.permutation(count) < count // 2) / (count // 2), None
            if not is_mean(self.risk):  # for which zero may be no weight
                half, slopes = weights > 0, np.zeros(count)
                slopes[half] = self.risk._expansion(self.point.losses[half], weights[half])[0]
            yield self.point.gradient_under(weights, slopes) - self.gradient

    def _contrasts(self, gradients: Iterable[Array]) -> Iterator[Array]:
        """Helmert's, which are uncorrelated and each have the variance of one draw."""
        mean = self.gradient
        for count, gradient in enumerate(gradients, 1):
            yield np.sqrt(count / (count + 1)) * (gradient - mean)
            mean = mean + (gradient - mean) / (count + 1)

    def _error(self, typical: Iterator[Array], enough: float) -> float:
        """The root mean square of the relative moves for some typical changes of the gradient.

        It takes no more of them once the estimate has ``enough`` degrees of freedom.
        """
        mask, changes, steps = 1.0 if self._free is None else self._free, [], []
        for change in typical:
            changes.append(change)
            steps.append(mask * self._inverse(mask * change))
            cosines = self._cosines(np.array(steps))
            if len(steps) > 1:  # random vectors in d dimensions have a mean squared cosine of 1 / d
                squares = cosines[np.triu_indices(len(steps), 1)] ** 2
                self.dimensions = 1 / max(float(squares.mean()), 1 / _MOST_DIMENSIONS)
            if len(steps) * self.dimensions >= enough:
                break
        # One solve with the true Hessian, on a sum in which they do not cancel, tells how far off
        # the preconditioner is.
        root = np.sqrt(len(steps))
        shares = np.copysign(1 / root, cosines[0])
        guessed = self._size(shares @ steps) or 1.0
        factor = self.factor or self._move(shares @ changes, _ROUGH) / guessed
        if 1 / _TRUSTED < factor < _TRUSTED:
            sizes, self.trusted = [factor * self._size(step) for step in steps], factor
        else:
            sizes = [self._move(change, _FINE) for change in changes]
        return self._controls.ranks.world.bcast(float(np.linalg.norm(sizes) / root))

    def _cosines(self, steps: Array) -> Array:
        controls = self._controls
        products = total(controls.ranks.space, steps @ controls.norm_matrix(steps).T)
        sizes = np.sqrt(np.diag(products))
        return controls.ranks.world.bcast(products / np.maximum(np.outer(sizes, sizes), 1e-300))

    def _size(self, step: Array) -> float:
        return self._controls.relative_error(step, self.point.control)

    def _move(self, change: Array, limits: Limits) -> float:
        """How far the minimiser of the quadratic model moves, with the bounds and the L1 term."""
        controls, start = self._controls, Iterate(self.point.control, self._balanced + change)

        def minimum(hessian: Hessian) -> Iterate:
            if controls.constrained:
                return minimise_with_penalty(hessian, controls, start, limits)
            return descend(hessian, controls, start, limits, self._inverse)[0]

        end = minimum(self._hessian)
        end = minimum(self._hessian.convex()) if end.indefinite else end
        return self._size(end.control - start.control)
