"""A second level for the preconditioner, from the Hessian of a few samples.

Where only a part is observed, a surrogate misses controls that the samples do respond to, which
leaves many large eigenvalues. A few samples have nearly the same ones, at a small part of the cost.
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..linalg.lanczos import Operator, noise
from ..linalg.low_rank import gram_product
from ..runtime.parallel import Array, Ranks, dot, total

_MOST_STEPS = 500
_MOST_ENTRIES = 16_000_000
_CEILING = 1.5  # eigenvalues are brought down to this; going further would trust the few too much


def representatives(weights: Array, count: int) -> tuple[Array, Array]:
    """At most ``count`` samples that stand for all, and their weights: systematic resampling."""
    # In a fixed random order, so that a tensor rule's periods cannot meet the stride.
    order = np.random.default_rng(0).permutation(len(weights))
    filled = np.cumsum(np.maximum(weights[order], 0))
    picks = np.searchsorted(filled, (np.arange(count) + 0.5) / count * filled[-1])
    chosen, repeats = np.unique(order[picks], return_counts=True)
    return chosen, repeats / count


def deflated(preconditioner: Operator, hessian: Operator, scale: Array, ranks: Ranks) -> Operator:
    """Correct a preconditioner P on the large eigenvalues of ``P @ hessian``, found by Lanczos.

    ``scale`` is the size of a gradient's entries, and zero at the unknowns that are not free.
    """
    comm, free = ranks.space, np.sign(scale)
    most = min(_MOST_STEPS, _MOST_ENTRIES // comm.allreduce(len(scale)) + 1)
    residuals, steps = np.empty((2, most, len(scale)))
    residual, beside = scale * noise(comm, len(scale)), []
    diagonal: list[float] = []
    for k in range(most):
        step = free * preconditioner(residual)
        norm = np.sqrt(max(ranks.world.bcast(dot(comm, residual, step)), 0))
        # Once the large eigenvalues are used up, the coefficients fall to the size of the rest.
        if k and (norm < 1e-8 * diagonal[-1] or (k > 8 and np.mean(diagonal[-5:]) < _CEILING)):
            break
        residuals[k], steps[k] = residual / norm, step / norm
        residual = free * ranks.agree(hessian(steps[k]))
        diagonal.append(ranks.world.bcast(dot(comm, steps[k], residual)))
        beside.append(norm)
        for _ in range(2):
            residual -= total(comm, steps[: k + 1] @ residual) @ residuals[: k + 1]
    values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:]))
    large = values > _CEILING
    rows = (vectors[:, large] * np.sqrt(1 - _CEILING / values[large])).T @ steps[: len(values)]
    return lambda residual: preconditioner(residual) - gram_product(rows, residual, comm)
