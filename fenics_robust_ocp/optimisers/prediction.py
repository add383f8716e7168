"""Predict the active set by minimising the surrogate's model, at no PDE solves."""

from itertools import islice

import numpy as np

from ..linalg.lanczos import Operator
from ..runtime.parallel import Array, anywhere, largest
from .faces import Face, Penalty
from .interior import interior_faces
from .model import Model, Trial

_PATIENCE, _PROGRESS = 3, 0.8  # so many pivots may fail to reduce the changes by that factor
_NEAR_ENOUGH = 0.02  # of the first pivot's changes, for a model that is dear and inverted roughly


def predict(model: Model, penalty: Penalty, face: Face, centre: Trial) -> tuple[Face, Array, bool]:
    """Minimise the penalty plus the model that has the true gradient at ``centre``.

    Block pivoting is fast from a good face, but may cycle from a poor one. An interior-point method
    then finds a better one. Returns the face, the control, and whether that is the model's minimum.
    """
    face, point, settled = _pivot(model, penalty, face, centre)
    if not (settled or model.rough):
        for guess in islice(interior_faces(model, penalty, centre, point), 3):
            face, point, settled = _pivot(model, penalty, guess, centre)
            if settled:
                break
    return face, np.clip(point.control, face.low, face.high), settled


def _pivot(model: Model, penalty: Penalty, face: Face, centre: Trial) -> tuple[Face, Trial, bool]:
    counts: list[int] = []
    setbacks = 0
    while True:
        point = model.minimum(centre, face)
        following = penalty.next_face(face, point.control, point.gradient)
        if not (changes := following.changes(face, penalty.comm)):
            return face, point, True
        fewest = min(counts, default=np.inf)
        counts.append(changes)
        setbacks += changes > _PROGRESS * fewest
        if model.rough:
            enough = changes >= fewest or changes < _NEAR_ENOUGH * counts[0]
        else:
            enough = setbacks > _PATIENCE
        if enough:
            return following, point, False
        face = following


def pulls(penalty: Penalty, point: Trial) -> bool:
    """Whether the gradient pulls any unknown off its kink."""
    freed = penalty.face(point.control, point.gradient).free & ~penalty.face(point.control).free
    return anywhere(penalty.comm, freed)


def projected_search(
    start: Trial, goal: Array, face: Face, penalty: Penalty, hessian: Operator
) -> tuple[Trial, Face] | None:
    """Descend towards a goal outside the face, pinning what reaches a kink; None if inside."""
    step, kink = goal - start.control, np.clip(goal, face.low, face.high)
    blocked = kink != goal
    if not anywhere(penalty.comm, blocked):
        return None
    reach = np.ones(len(step))
    reach[blocked] = (kink - start.control)[blocked] / step[blocked]
    first, length = 1 - largest(penalty.comm, 1 - reach), 1.0
    while True:
        # Up to the first kink the quadratic falls for certain.
        length = length if length > max(first, 1e-3) else first
        hit = blocked & (reach <= length + 1e-14)
        control = np.clip(start.control + length * step, face.low, face.high)
        trial = start.moved(np.where(hit, kink, control), hessian)
        if length == first or start.rise_to(trial, penalty) < 0:
            low, high = np.where(hit, kink, face.low), np.where(hit, kink, face.high)
            return trial, Face(low, high, face.slope * ~hit)
        length /= 3
