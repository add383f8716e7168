"""The Karhunen-Loeve modes of a covariance on any mesh, the same on any partition.

A pivoted Cholesky factorisation of the covariance on at most a few thousand landmark dofs gives
the eigenpairs, and the Nystrom formula extends them to all dofs. Only the pivots' columns of the
covariance are ever evaluated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from threadpoolctl import threadpool_limits

from ..errors import ProblemError
from ..runtime.parallel import Array
from .landmarks import Points

Covariance = Callable[[Array, Array], Array]

NAMES = ("gaussian", "exponential", "matern")
MOST_TERMS = 2000
_BLOCK_ENTRIES = 1 << 17  # the covariances of a block stay in the cache


def stationary(name: str, length: Array, smoothness: float) -> Covariance:
    """A correlation function of r = |(x - y) / length|, for rows of points."""
    from scipy.spatial import distance  # slow to import, and most runs do not need it

    def correlation(x: Array, y: Array) -> Array:
        # Far from the origin, dividing first would round away the distances' last digits.
        r = distance.cdist((x - x[0]) / length, (y - x[0]) / length, "sqeuclidean")
        if name == "gaussian":
            return np.exp(np.negative(r, out=r), out=r)
        np.sqrt(r, out=r)
        if name == "exponential" or smoothness == 0.5:
            return np.exp(-r)
        r *= np.sqrt(2 * smoothness)
        if smoothness == 1.5:
            return (1 + r) * np.exp(-r)
        if smoothness == 2.5:
            return (1 + r + r * r / 3) * np.exp(-r)
        with np.errstate(invalid="ignore", over="ignore"):
            value = r**smoothness * special.kv(smoothness, r)
        value *= 2 ** (1 - smoothness) / special.gamma(smoothness)
        return np.where(np.isfinite(value), value, r < 1)

    return correlation


@dataclass(frozen=True)
class Modes:
    """A truncated expansion.

    Attributes:
        values: One row per term: the eigenfunction times the root of its eigenvalue, at the dofs.
        shares: Each term's share of the variance.
    """

    values: Array
    shares: Array


def expand(covariance: Covariance, points: Points, terms: int | None, share: float) -> Modes:
    """The leading ``terms`` modes, or else as many as hold ``share`` of the variance."""
    nothing_known = np.empty((0, len(points.landmarks)))
    weights, pivots, shares = decompose(covariance, points, terms, share, nothing_known)
    centres = points.landmarks[pivots]
    values = extend(weights, lambda x: covariance(centres, x), points.dofs, len(shares))
    return Modes(values, shares)


def decompose(
    covariance: Covariance, points: Points, terms: int | None, share: float, known: Array
) -> tuple[Array, Array, Array]:
    """The modes of K = covariance - known' known, where ``known`` has a column for each landmark.

    Returns:
        The weights and the pivots, with modes(x) = weights K(pivots, x), and each term's share.
    """
    _, landmarks, volumes = points
    with threadpool_limits(1):  # so that rounding does not depend on the threads at hand
        factor, pivots, variance = _pivoted_cholesky(
            covariance, landmarks, volumes, terms, share, known
        )
        if not len(pivots):  # all is known, and one term that is zero holds what is left
            return np.zeros((0, 1)), np.zeros(1, int), np.eye(1, terms or 1)[0]
        eigenvalues, vectors = linalg.eigh((factor * volumes) @ factor.T)
        eigenvalues, vectors = np.maximum(eigenvalues[::-1], 0), vectors[:, ::-1]
        for cluster, rotation in fixed_bases(eigenvalues, vectors, factor):
            vectors[:, cluster] = vectors[:, cluster] @ rotation
    shares = eigenvalues / variance
    kept = terms or int(np.searchsorted(np.cumsum(shares), share - 1e-12)) + 1
    weights = linalg.solve_triangular(factor[:, pivots], vectors[:, :kept]).T
    # Terms past the covariance's numerical rank carry no variance.
    return weights, pivots, np.pad(shares[:kept], (0, terms - len(weights) if terms else 0))


def extend(weights: Array, columns: Callable[[Array], Array], points: Array, rows: int) -> Array:
    """``weights @ columns(points)``, block by block, filled up with zeros to so many rows."""
    values = np.zeros((rows, len(points)))
    step = max(256, _BLOCK_ENTRIES // weights.shape[1])
    for start in range(0, len(points), step):
        block = slice(start, start + step)
        values[: len(weights), block] = weights @ columns(points[block])
    return values


def _pivoted_cholesky(
    covariance: Covariance,
    points: Array,
    volumes: Array,
    terms: int | None,
    share: float,
    known: Array,
) -> tuple[Array, Array, float]:
    """Rows L with L'L close to covariance - known' known, their pivots, and its whole variance."""
    blocks = np.array_split(points, -(-len(points) // 64))
    left = np.concatenate([np.diagonal(covariance(block, block)) for block in blocks])
    if not (np.isfinite(left).all() and left.min() >= 0 and left.max() > 0):
        raise ProblemError("The covariance must be finite and positive where x = y.")
    floor = 1e-12 * left.max()
    left = left - (known**2).sum(axis=0)
    variance = float(left @ volumes)
    # Rows well past the truncation make the kept eigenpairs accurate.
    enough = variance * (1e-7 if terms else (1 - share) * 1e-3)
    factor = np.empty((min(len(points), MOST_TERMS), len(points)))
    tie_break = volumes * (1 + 1e-4 * np.random.default_rng(0).random(len(points)))
    pivots: list[int] = []
    most = min(len(factor), 3 * terms + 200) if terms else len(factor)
    while len(pivots) < most and left.max() > floor:
        rank, missing = len(pivots), left @ volumes
        if rank >= (terms or 0) and missing <= enough:
            break
        if not terms and missing <= (1 - share) * variance:  # at most `rank` terms are kept
            most = min(most, 3 * rank + 200)
        pivot = int(np.argmax(np.where(left > floor, left * tie_break, 0)))
        column = covariance(points[pivot : pivot + 1], points)[0] - known[:, pivot] @ known
        factor[rank] = (column - factor[:rank, pivot] @ factor[:rank]) / np.sqrt(left[pivot])
        left = left - factor[rank] ** 2
        pivots.append(pivot)
        if not left.min() >= -1e6 * floor:
            raise ProblemError(
                "The covariance is not positive semi-definite on this mesh. Check its formula."
            )
    if len(known) and left.max() <= floor:  # the rest is rounding, but may not be small beside it
        variance -= float(left @ volumes)
    return factor[: len(pivots)], np.array(pivots), variance


def fixed_bases(eigenvalues: Array, vectors: Array, factor: Array) -> Iterator[tuple[Array, Array]]:
    """Choose the sign of each mode, and the basis of a repeated eigenvalue, by fixed probes.

    Yields:
        The columns of each eigenvalue, and the orthogonal matrix that turns them into that basis.
    """
    ends = np.flatnonzero(eigenvalues[1:] < (1 - 1e-6) * eigenvalues[:-1]) + 1
    clusters = np.split(np.arange(len(eigenvalues)), ends)
    shape = (max(map(len, clusters)), factor.shape[1])
    probes = factor @ np.random.default_rng(1).standard_normal(shape).T
    for cluster in clusters:
        rotation, triangle = np.linalg.qr(vectors[:, cluster].T @ probes[:, : len(cluster)])
        yield cluster, rotation * np.copysign(1, triangle.diagonal())
