"""A stationary point may be a saddle. Look for a direction of negative curvature, and follow it."""

from dataclasses import replace

import numpy as np

from ..linalg.lanczos import Operator, noise
from ..runtime.parallel import Array
from .controls import Controls
from .line_search import LineSearch, Outcome
from .qp.predictor import Trial
from .seam import Hessian


def leave_saddle(
    search: LineSearch, hessian: Hessian, shift: float, trial: Trial, reach: float, rtol: float
) -> Outcome:
    """A point within reach that is lower by more than rtol, if the active set leaves a way down.

    Args:
        search: That from the stationary point.
        hessian: The Lagrangian's.
        shift: The curvature that rounding hides.
        trial: The solution of the subproblem.
        reach: The control's size.
        rtol: The tolerance.
    """
    controls, merit, subproblem = search.problem.controls, search.merit, search.subproblem
    origin, residual, penalty = subproblem.origin, subproblem.residual(trial), controls.penalty
    if merit.elastic:  # whose multipliers have just been raised
        parts = zip(merit.terms, subproblem.rows.split(trial.multipliers), strict=True)
        hessian = search.point.hessian([own for t, y in parts if (own := t.lagrangian(y))])
    hessian = hessian.shifted(shift)
    # A bound without a multiplier holds nothing back.
    idle = abs(residual) <= 1e-10 * controls.ranks.world.allreduce(abs(residual).sum())
    face = replace(trial.face, high=np.where(idle, penalty.upper, trial.face.high))
    face = replace(face, low=np.where(idle, penalty.lower, face.low))
    falling = downhill(hessian, controls, subproblem.inverse(replace(trial, face=face)))
    if falling is None or not (size := controls.norm(falling)):
        return Outcome()
    curvature, worth = controls.dot(falling, hessian(falling)), merit.size + merit.penalty
    length = np.sqrt(
        0.2 * (worth or 1) / abs(curvature)
    )  # at which a tenth of the merit would be gone
    shortest = 1e-14  # since a control of zero does not tell its units
    if controls.norm(origin.control):
        length, shortest = min(length, reach / size), 0.01
    for sign in (1, -1):
        end = penalty.project(origin.control + sign * length * falling)
        step = end - origin.control
        if (curvature := controls.dot(step, hessian(step))) < -rtol * worth:
            values = origin.values + subproblem.rows(step)
            outcome = search(
                replace(trial, control=end, values=values), 0.0, curvature, True, shortest
            )
            if outcome.point is not None and -outcome.rise > rtol * worth:
                return outcome
    return Outcome()


def downhill(
    hessian: Hessian,
    controls: Controls,
    inverse: Operator,
    most_steps: int = 12,
    reduction: float = 1e-4,
) -> Array | None:
    """A direction of negative curvature, if preconditioned CG meets one on a random system.

    A gradient would not do, since by symmetry it may have no part along any. CG cannot reduce the
    residual's energy below the share that such directions have in it.
    """
    ranks, product = controls.ranks, controls.dot
    rough = np.sqrt(controls.norm_matrix.diagonal()) * noise(ranks.space, controls.cost.rows)
    # The preconditioner damps the modes that the states respond to, and the Hessian raises them.
    smooth = ranks.agree(hessian(controls.norm_inverse(rough), reduction))
    sizes = [product(part, inverse(part)) for part in (rough, smooth)]
    if not sizes[0] > 0:
        return None
    residual = rough / np.sqrt(sizes[0]) + smooth / np.sqrt(abs(sizes[1]) or 1)
    direction, energy, first = np.zeros(len(residual)), 1.0, 0.0
    for _ in range(most_steps):
        step = ranks.agree(inverse(residual))
        before, energy = energy, product(residual, step)
        if energy <= reduction * (first := first or energy):
            return None
        direction = step + energy / before * direction
        turned = ranks.agree(hessian(direction, reduction))
        if not (curvature := product(direction, turned)) > 0:
            return direction if curvature < -1e-8 * energy else None
        residual = residual - energy / curvature * turned
    return None
