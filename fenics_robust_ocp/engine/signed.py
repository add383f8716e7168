"""Solves with negative weights, which may spoil the objective and would spoil a preconditioner."""

from typing import Any

from ..errors import ProblemError
from ..optimisers.quadratic import NOT_CONVEX_BY_WEIGHTS
from ..optimisers.saddles import downhill
from ..optimisers.seam import LOST
from ..preconditioner.deflation import representatives
from ..runtime.parallel import Array
from .engine import Engine

_POSITIVE_SAMPLES = 128
_MOST_STEPS, _REDUCTION = 100, 1e-9


def reduced_of(engine: Engine, beta: float, gamma: float) -> Any:
    """`Engine.reduced`, with a substitute for its preconditioner if any weight is negative."""
    reduced = engine.reduced(beta, gamma)
    if engine.system.ensemble._signed:
        reduced.preconditioners.substitute = _Positive(engine, beta, gamma)
    return reduced


class _Positive:
    """From a control to the preconditioner of some samples whose weights are positive."""

    def __init__(self, engine: Engine, beta: float, gamma: float) -> None:
        self._engine, self._terms = engine, (beta, gamma)
        self._point: Any = None

    def __call__(self, control: Array) -> Any:
        if self._point is None:
            engine, ensemble = self._engine, self._engine.system.ensemble
            few = ensemble._part(*representatives(ensemble.weights, _POSITIVE_SAMPLES))
            few_engine = engine.resampled(few, engine.spare_memory)
            few_engine.factorise("reduced", None)
            self._point = few_engine.reduced(*self._terms).at(control)
        elif not self._point.problem.quadratic:
            self._point = self._point.problem.at(control, self._point)
        _ = self._point.losses
        return self._point.hessian().preconditioner


def require_minimum(point: Any) -> None:
    """Refuse a stationary point that only the negative weights have made. Collective."""
    reduced, world = point.problem, point.problem.controls.ranks.world
    if reduced.weights.min() >= 0:
        return
    # Newton's method looks for saddles itself, and CG sees only what the gradient leads it to.
    if reduced.quadratic and reduced.beta:
        hessian = point.hessian()
        search = (reduced.controls, hessian.inverse(), _MOST_STEPS, _REDUCTION)
        if downhill(hessian, *search) is not None:
            raise ProblemError(NOT_CONVEX_BY_WEIGHTS)
    spread, losses = point.sums.spread, point.losses
    for name, negative in (
        ("mean loss", losses.min() >= 0 and reduced.weights @ losses < -1e-9 * losses.max()),
        ("variance of the states", reduced.gamma and spread < -LOST * abs(point.magnitude)),
    ):
        if world.bcast(bool(negative)):
            raise ProblemError(
                f"The negative weights of the ensemble make the {name} negative at the minimum, so "
                "the rule is too coarse for this problem. Use a higher level, or gauss or sobol."
            )
