"""Estimates of extreme eigenvalues."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..runtime.parallel import Array, dot

Operator = Callable[[Array], Array]


def noise(comm: MPI.Intracomm, shape: int | tuple[int, ...], seed: int = 0) -> Array:
    """Repeatable normal numbers, the same on each copy of the mesh that ``comm`` holds."""
    return np.random.default_rng([seed, comm.rank]).standard_normal(shape)


def spectrum_ends(
    operator: Operator,
    size: int,
    comm: MPI.Intracomm,
    inverse: Operator = lambda x: x,
    *,
    most_steps: int,
    accuracy: float = 0.3,
    end: int = 0,
    start: Array | None = None,
) -> tuple[float, float, float]:
    """Lanczos on ``inverse @ operator``, for symmetric maps of which the first is definite.

    Stops when the Ritz value at ``end`` (0 for the least, -1 for the greatest) has a residual of
    at most ``accuracy`` times itself.

    Returns:
        The least and the greatest Ritz value, which lie inside the spectrum, and that residual.
    """
    residual = noise(comm, size) if start is None else start
    previous, diagonal = np.zeros(size), []
    beside: list[float] = []
    direction = inverse(residual)
    norm = np.sqrt(dot(comm, residual, direction))
    for step in range(1, most_steps + 1):
        current, direction = residual / norm, direction / norm
        product = operator(direction)
        diagonal.append(dot(comm, direction, product))
        residual, previous = product - diagonal[-1] * current - norm * previous, current
        direction = inverse(residual)
        norm = np.sqrt(max(dot(comm, residual, direction), 0))
        exhausted = norm <= 1e-10 * max(map(abs, diagonal))
        if exhausted or step == most_steps or step % (1 if end else 20) == 0:
            values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside))
            error = float(norm * abs(vectors[-1, end]))
            if exhausted or (step > 2 and error <= accuracy * abs(values[end])):
                break
        beside.append(norm)
    return float(values[0]), float(values[-1]), error


def ritz_values(steps: Sequence[float], energies: Sequence[float]) -> Array:
    """The eigenvalues that CG has seen, rising, from its step lengths and its products r'Pr."""
    inverse = 1 / np.array(steps)
    ratios = np.array(energies[1 : len(steps)]) / np.array(energies[: len(steps) - 1])
    diagonal = inverse + np.append(0, ratios * inverse[:-1])
    beside = np.sqrt(ratios) * inverse[:-1]
    return eigh_tridiagonal(diagonal, beside, eigvals_only=True)
