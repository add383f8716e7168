"""Tails that few samples reach: finding them by the cross-entropy method, and warning of them.

The method (Rubinstein, 1997; for mixtures Kurtz and Song, 2013) fits the next distribution to the
worst tenth of the samples of the last, until those lie in the tail. It takes no derivatives, and
starts from the true distribution for each control, so it finds ways to fail that a control opens.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..engine.engine import Engine
from ..optimisers.seam import Quantity
from ..runtime.parallel import Array
from ..runtime.progress import report, warn
from ..statement.risk import CVaR, EVaR, is_mean
from ..uncertainty.importance import Mixture, Shifted
from .estimator import resampled, start_of

RARE = 0.02  # the probability of a tail from which on it is sought
ENOUGH = 40  # samples in a tail that is sought

_FEWEST = 10  # samples in a tail, below which a solve warns
_GUARD = 0.4  # the share of the samples that come from the true distribution
_ELITE, _MOST_STAGES = 0.1, 10
_IN_A_STAGE, _PER_PARAMETER, _MOST_IN_A_STAGE = 5000, 60, 20_000


class Tail(NamedTuple):
    """That of a quantity which has some probability; without one, where it breaks its bounds."""

    quantity: Quantity
    probability: float | None = None


def rare_tails(point: Any) -> list[Tail]:
    """Those of the risk measures and levels that lie far out."""
    risky = (own for own in point.problem.quantities if isinstance(own.risk, CVaR))
    return [Tail(own, 1 - own.risk.level) for own in risky if 1 - own.risk.level <= RARE]


def samples_in_tail(point: Any, quantity: Quantity) -> float:
    """Kish's effective number of the samples on which a risk measure rests."""
    values = point.values(quantity.number)[0]
    shares = quantity.risk.gradient(values, point.problem.weights)  # type: ignore[union-attr]
    return point.problem.controls.ranks.world.bcast(float(1 / (shares @ shares)))


def error_of_probability(point: Any, own: Quantity) -> float:
    """The relative standard error of that of breaking a constraint; zero if no sample does."""
    values, weights = point.values(own.number)[0], point.problem.weights
    broken = own.excess(values) > 0
    error = np.linalg.norm(weights * (broken - weights @ broken)) / (weights @ broken or 1)
    return point.problem.system.ranks.world.bcast(float(error))


def warn_of_thin_tails(point: Any) -> None:
    """Warn if a tail of drawn samples has too few to hold on fresh ones. Collective."""
    system = point.problem.system
    for own in point.problem.quantities if system.ensemble._redraw else ():
        if not isinstance(own.risk, CVaR | EVaR) or is_mean(own.risk):
            continue
        if (count := samples_in_tail(point, own)) < _FEWEST - 1e-6:
            warn(
                "%s rests on about %.0f of the %d samples, so fresh ones are likely to do worse. "
                "Pass sampling_rtol=0.05 to solve, which draws as many as it needs, or give it at "
                "least %d samples.",
                own.name if own.number else f"The risk measure {own.risk!r}",
                count,
                system.count,
                round(2 * _FEWEST / (1 - own.risk.level)),
                comm=system.ranks.world,
            )


def towards(engine: Engine, point: Any, tails: Sequence[Tail], given: Any, seed: int) -> Shifted:
    """An input like a given one that draws in some tails at a point's control. Collective.

    Earlier shifts keep a share, lest the next control go back to failing there.
    """
    plain = given.plain if isinstance(given, Shifted) else given
    true = Mixture.plain(len(plain._distributions))
    fits = [_found(engine, point, own, plain, seed) for own in tails]
    found = [(1 / len(tails), fit) for fit, _, _ in fits]
    if isinstance(given, Shifted):
        found.append((0.3, Mixture(*(own[1:] for own in given.mixture))))
    mixture = Mixture.of((_GUARD, true), (1 - _GUARD, Mixture.of(*found)))
    medians = (_quantile(mixture.weights(points), 0.5, weights) for _, points, weights in fits)
    return Shifted(plain, mixture, engine.problem.comm.bcast(min(medians)))


def _quantile(values: Array, level: float, weights: Array) -> float:
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))


def _found(
    engine: Engine, point: Any, tail: Tail, plain: Any, seed: int
) -> tuple[Mixture, Array, Array]:
    """The mixture for a tail, and the points in it and their weights, to which it was fitted."""
    own, dimension, world = tail.quantity, len(plain._distributions), engine.problem.comm
    count = int(np.clip(_PER_PARAMETER * dimension, _IN_A_STAGE, _MOST_IN_A_STAGE))
    mixture = true = Mixture.plain(dimension)
    for stage in range(1, _MOST_STAGES + 1):
        drawn = Shifted(plain, Mixture.of((_ELITE, true), (1 - _ELITE, mixture)))
        ensemble: Any = drawn.monte_carlo(count, seed + stage * 2**32)
        other = resampled(engine, ensemble, engine.memory, start_of(engine, point), keep=False)
        try:
            there = other.reduced(point.problem.beta, point.problem.gamma).at(point.control)
            values, weights = there.values(own.number)[0], ensemble.weights
        finally:
            other.samples.release()
        if tail.probability is None:
            values, goal = own.excess(values), 0.0
        else:
            goal = _quantile(values, 1 - tail.probability, weights)
        elite = np.flatnonzero(values >= min(goal, reached := np.quantile(values, 1 - _ELITE)))
        fitted = Mixture.fitted(points := ensemble._normals(elite), weights[elite])
        mixture, done = world.bcast((fitted, reached >= goal))
        if done:
            break
    message = "The tail of %s lies in %d directions, found with %d samples."
    report(world, message, own.name, len(mixture.means), stage * count)
    return mixture, points, weights[elite]
