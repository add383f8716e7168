"""Which preconditioner serves a Hessian, and when a new one is worth its calibration."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..discretization.quadratic import Quadratic
from ..linalg.lanczos import Operator, noise
from ..linalg.sparse import Matrix
from ..preconditioner.fitted import Fitted
from ..preconditioner.kinds import calibrated
from ..preconditioner.plain import Plain
from ..runtime.parallel import Array, anywhere, total
from ..sweeps.fixed import FixedMatrices
from .hessian import ReducedHessian
from .of_control import OfControl

# A calibration costs about two products. It pays once the samples' slopes have moved this far in
_LARGEST_DRIFT = 0.8  # all, or a control on which the Hessian depends by this share of its size,
_LARGEST_MOVE = 0.3  # or a term of the Hessian has changed by this factor.
_LARGEST_FACTOR = 2.5
_CHEAPEST = 1e-4  # the least cost of a control against its effect, beside the largest control's


class Preconditioners:
    """Keeps the one in use. Collective.

    Its norm is that of the cost, plus what the loss and the constraints curve by in the control
    itself, if that is convex. Without any curvature in the state, it needs no surrogate.

    Attributes:
        current: The one in use, if any.
        substitute: If these samples cannot make one, a way from a control to one.
    """

    def __init__(self, fixed: FixedMatrices) -> None:
        self._fixed = self._used = fixed
        self.current: Fitted | None = None
        self.substitute: Callable[[Array], Fitted] | None = None
        self._made_for: tuple[Array | None, Array | None, dict[int, float]] = None, None, {}

    def __call__(self, hessian: ReducedHessian) -> Fitted:
        """The one for a Hessian."""
        point, problem, lagrangian = hessian.point, hessian.point.problem, hessian.lagrangian
        if self.substitute is not None:
            return self.substitute(point.control)
        loss, *others = lagrangian.summands
        others = [] if problem.system.is_design(problem.beta) else others
        curved: Any = (own for own in others if any(f.curved for f in own.functionals))
        factors = {own.number: float(abs(own.slopes).sum()) for own in curved}
        now, weight = (loss.slopes, point.control, factors), problem.beta + hessian.shift
        norm, rates, offset, known = self._norm(hessian, weight)
        plain = not (factors or problem.has_misfit)
        stale = self.current is None or plain != isinstance(self.current, Plain)
        if stale or self._differs(norm, rates) or self._has_moved(hessian, *now):
            self.current = None  # its factors, before the next one's are made
            self._made_for, self._used = now, self._fixed
            if self._differs(norm, rates):
                self._used = self._fixed.with_norm(norm, rates)
            if plain:
                self.current = self._plain(hessian, known)
            else:
                self.current = calibrated(hessian.misfit, self._used, known)
        assert self.current is not None
        self.current.offset = offset
        if hessian.shift and problem.beta:  # for every smaller shift too
            self.current.prepare(problem.beta + offset, problem.gamma)
        return self.current

    def _norm(
        self, hessian: ReducedHessian, weight: float
    ) -> tuple[Matrix, Array | None, float, Operator | None]:
        """N and k with ``(weight + k) N = weight M + K``, and the loss's part of K as a map.

        N is given by its matrix for one step, and its rates in time.
        """
        point, problem, norm = hessian.point, hessian.point.problem, self._fixed.norm
        known = None
        if (weights := problem.norm_weights) is not None:  # then M is no multiple of R
            share = problem.beta / (weight or 1)
            mixed = share * np.maximum(1, _CHEAPEST * weights) + (1 - share) * weights
            norm = self._fixed.weighted(norm, mixed)
        terms = [(factor, own) for factor, own in hessian.lagrangian.certain if own.second]
        of_loss = [
            (own.mean_factor, OfControl(problem.system, own, point.control, point.sums.mean))
            for own in hessian.lagrangian.summands[0].functionals
            if not own.steps.start and any(a.kind == b.kind == "u" for a, b in own.second)
        ]
        if of_loss:
            terms, known = terms + of_loss, partial(_sum_of, of_loss)
        parts = [f * own.quadratic().hessian for f, own in terms]
        world = problem.controls.ranks.world
        if not parts or not world.bcast((added := Quadratic(sum(parts[1:], parts[0]))).convex):
            return norm, None, 0.0, None
        sums = world.bcast(
            total(norm.comm, [own.diagonal().sum() for own in (added.hessian, norm)])
        )
        offset = float(sums[0] / sums[1])
        each = [f * own.rates for f, own in terms if f > 0 and own.rates is not None]
        share = max(weight, 1e-8 * offset)  # or a singular K would leave N singular after rounding
        rates = np.sum(each, axis=0) / (sums[1] * (share + offset)) if each else None
        return 1 / (share + offset) * (share * norm + added.hessian), rates, offset, known

    def _differs(self, norm: Matrix, rates: Array | None) -> bool:
        """Whether a norm does from the one in use: on single unknowns, a constant or in time."""
        used, ones = self._used.norm, np.ones(norm.rows)
        if norm is used:
            return False
        new, old = (
            np.append(m.diagonal(), [total(m.comm, m(ones).sum()), 0 if r is None else r.sum()])
            for m, r in ((norm, rates), (used, self._used.rates))
        )
        far = (new > _LARGEST_FACTOR * old) | (old > _LARGEST_FACTOR * new)
        return anywhere(self._fixed.system.ranks.world, far)

    def _has_moved(
        self,
        hessian: ReducedHessian,
        slopes: Array | None,
        control: Array,
        factors: dict[int, float],
    ) -> bool:
        problem, (old_slopes, old_control, old_factors) = hessian.point.problem, self._made_for
        old_slopes = problem.weights if old_slopes is None else old_slopes
        if slopes is not None and abs(slopes - old_slopes).sum() > _LARGEST_DRIFT:
            return True
        if factors.keys() != old_factors.keys() or any(
            abs(np.log(own / old_factors[k])) > np.log(_LARGEST_FACTOR)
            for k, own in factors.items()
        ):
            return True
        if problem.quadratic or old_control is None:
            return False
        return problem.controls.relative_error(control - old_control, control) > _LARGEST_MOVE

    def _plain(self, hessian: ReducedHessian, known: Operator | None) -> Plain:
        """With the size of the other terms on a rough control."""
        problem, size = hessian.point.problem, 0.0
        controls = self._used.controls
        if hessian.misfit.general or any(own.second for _, own in hessian.lagrangian.certain):
            probe = noise(controls.ranks.space, controls.cost.rows)
            probe /= np.sqrt(controls.norm_matrix.diagonal())
            product = hessian.misfit(probe, 0.0) - (0 if known is None else known(probe))
            size = abs(controls.dot(probe, product)) / controls.norm(probe) ** 2
        diagonal = problem.controls.ranks.world.bcast(self._used.system.cost.well_conditioned)
        diagonal &= self._used.rates is None
        return Plain(hessian.misfit, self._used, size, diagonal)


def _sum_of(terms: list[tuple[float, OfControl]], direction: Array) -> Any:
    return sum(factor * own(direction) for factor, own in terms)
