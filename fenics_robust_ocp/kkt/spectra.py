"""The extreme eigenvalues that the paper tabulates, from matrices of one state's size."""

from functools import partial

import numpy as np
from scipy import linalg

from ..linalg.lanczos import Operator
from ..runtime.parallel import Array
from ..sweeps.fixed import FixedMatrices
from ..sweeps.hessian import Misfit
from ..sweeps.lagrangian import Lagrangian, Summand
from ..sweeps.moments import moments_of
from ..sweeps.samples import Samples
from .chebyshev import chebyshev
from .dense import dense
from .gperp import Restriction
from .response import centred, mean_of, mean_solve
from .theory import G_PERP


def extreme_eigenvalues(
    method: str, samples: Samples, fixed: FixedMatrices, steps: int | None
) -> tuple[float, float]:
    """The least and the greatest of the values that `spectrum` describes."""
    system = samples.system
    beta, gamma = system.problem.beta, system.problem.gamma
    if method in G_PERP:
        values = abs(_restricted(method, Restriction(samples, fixed, beta, gamma), steps))
    elif method == "tilde":
        values = _tilde(samples, beta, gamma)
    else:
        assert fixed.matching is not None
        values = _matching(method, samples, np.sqrt(fixed.matching / beta), gamma, steps)
    return float(values.min()), float(values.max())


def _tilde(samples: Samples, beta: float, gamma: float) -> Array:
    """The Schur complement exceeds tilde's by a term of the control's rank."""
    system = samples.system
    size, comm = system.controls.size, system.ranks.space

    misfit = Misfit(samples, Lagrangian([Summand(0, system.losses)], gamma))
    values = linalg.eigvalsh(dense(misfit, size, comm), dense(system.cost.hessian, size, comm))
    rows = system.count * system.states.total
    return 1 + np.append(np.zeros(1), values)[-rows:] / beta


def _matching(method: str, samples: Samples, c: float, gamma: float, steps: int | None) -> Array:
    """All but 2 N_h eigenvalues are 1; those are the squared singular values of a small matrix."""
    system, loss = samples.system, samples.system.loss.hessian
    size, comm = system.states.size, system.ranks.space

    def second_moment(x: Array) -> Array:
        states = centred(samples, lambda visit: visit.solve(x), gamma)
        return (1 + gamma) * mean_of(samples, lambda visit: visit.solve(loss(states(visit))))

    maps = (loss, partial(mean_solve, samples), second_moment)
    M, E, Q = (dense(map_, size, comm) for map_ in maps)
    identity = np.eye(len(M))
    core = identity + c * M @ E
    if method == "lr":
        core_inverse = linalg.inv(core)
    else:
        mean = dense(moments_of(samples)[0].operator, size, comm)
        core_inverse = linalg.solve(mean + c * M, mean).T
    if method == "lrc":
        upper = _largest(linalg.solve(M, core), core_inverse @ M)
        core_inverse = _chebyshev_matrix(core, core_inverse, upper, steps)
    root = _root(M)
    U = np.vstack([root @ E, _root(Q - E @ M @ E)][: system.count])
    T = np.eye(len(U))
    T[:, : len(M)] -= U @ core_inverse @ (c * root)
    values = linalg.svdvals(np.hstack([T, c * T @ U @ root])) ** 2
    return np.append(values, 1.0) if system.count > 2 else values


def _restricted(method: str, blocks: Restriction, steps: int | None) -> Array:
    system, beta = blocks.system, blocks.beta
    size, comm = system.states.size, system.ranks.space
    H, J, K = (dense(map_, size, comm) for map_ in (blocks.h, blocks.j, blocks.riesz))
    exact = [H + beta * J, J / beta]
    if method == "op":
        inverses = [linalg.inv(block) for block in exact]
    else:
        mean = dense(blocks.mean_operator, size, comm)
        M, ratio = dense(system.loss.hessian, size, comm), linalg.solve(K, mean)
        inverses = [ratio @ linalg.solve(M + beta * mean, ratio.T), beta * linalg.solve(K, ratio.T)]
    if method == "opc":
        inverses = [
            _chebyshev_matrix(block, inverse, _largest(block, inverse), steps)
            for block, inverse in zip(exact, inverses, strict=True)
        ]
    root = linalg.block_diag(*map(_root, (inverses[0], linalg.inv(K) / beta, inverses[1])))
    matrix = np.block([[H, 0 * J, J], [0 * J, beta * K, -J], [J, -J, 0 * J]])
    return linalg.eigvalsh(root @ matrix @ root)


def _root(matrix: Array) -> Array:
    values, vectors = linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _largest(matrix: Array, inverse: Array) -> float:
    root = _root(inverse)
    return max(1.0, float(linalg.eigvalsh(root @ matrix @ root)[-1]))


def _chebyshev_matrix(matrix: Array, inverse: Array, upper: float, steps: int | None) -> Array:
    iteration: Operator = chebyshev(matrix.__matmul__, inverse.__matmul__, upper, steps)
    return iteration(np.eye(len(matrix)))
