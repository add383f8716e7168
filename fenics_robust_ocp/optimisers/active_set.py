"""Minimise a quadratic plus bounds and an L1 term, by a semismooth Newton method.

The optimality condition says that a proximal step, in the metric of the surrogate's Hessian,
leaves the control where it is. Each iteration takes that step, which predicts the active set at
no PDE solves, and then a Newton step with the true Hessian on the unknowns that it leaves free.
If the surrogate misleads, so that the objective fails to fall, the method goes back to its best
point and goes on from there by projected Newton steps, which always descend.
"""

from typing import Any, cast

from .bundle import Bundle
from .cg import MOST_CG, Iterate, Limits, descend
from .faces import Face
from .model import Model, Trial
from .prediction import predict, projected_search, pulls
from .seam import Controls, Hessian
from .secants import Secants

_PATIENCE = 3  # steps that may fail to improve on the best point


def minimise_with_penalty(
    hessian: Hessian, controls: Controls, start: Iterate, limits: Limits
) -> Iterate:
    """Iterate from a control within the bounds. Arguments and result are as for CG."""
    penalty, comm = controls.penalty, controls.ranks.space
    best = point = Trial(start.control, start.gradient)
    face, setbacks, cg_error = start.face or penalty.face(point.control, point.gradient), 0, 0.0
    hessian = secants = cast(Any, Secants(hessian, controls))
    result = Iterate(start.control, start.gradient, floor=start.floor)
    while True:
        # On the right face the true gradient says so itself, and CG's estimate is the error.
        steady = bool(result.errors) and not penalty.next_face(
            face, point.control, point.gradient
        ).changes(face, comm)
        control, error = point.control, cg_error
        if not steady:
            model = Model(secants.corrected(), controls, Bundle(controls), [])
            face, control, settled = predict(model, penalty, face, point)
            moved = controls.relative_error(control - point.control, control, 0.1)
            error = max(error, moved, 0 if settled else 10 * limits.rtol)
        result.control, result.face = control, face
        result.errors.append(error)
        limits.watch(result)
        if error == 0 or (len(result.errors) > 1 and error <= limits.goal(result.errors)):
            return result
        if len(result.errors) > limits.max_it:
            result.control = best.control
            return result

        point = point if steady else point.moved(control, hessian)
        if steady or error < 1e-6 or best.rise_to(point, penalty) <= 0:
            best, setbacks = point, 0
        elif (setbacks := setbacks + 1) >= _PATIENCE:
            return _project_newton_steps(hessian, controls, best, limits, result)

        reduction = 0 if steady else min(0.03, max(error, 0.003))
        point, cg_error = _newton_step(hessian, controls, point, face, reduction, limits, result)
        if result.indefinite:
            return result


def _project_newton_steps(
    hessian: Hessian, controls: Controls, point: Trial, limits: Limits, result: Iterate
) -> Iterate:
    """A step frees what pulls, and then pins what blocks until a face's minimum is inside it."""
    penalty = controls.penalty
    while len(result.errors) <= limits.max_it:
        before, face = point.control, penalty.face(point.control, point.gradient)
        while True:
            goal, error = _newton_step(hessian, controls, point, face, 0.01, limits, result)
            if result.indefinite:
                return result
            if not (blocked := projected_search(point, goal.control, face, penalty, hessian)):
                break
            point, face = blocked
        point, result.control = goal, goal.control
        if pulls(penalty, point):
            error = max(error, controls.relative_error(goal.control - before, goal.control, 0.1))
        result.errors.append(error)
        limits.watch(result)
        if error <= limits.goal(result.errors):
            break
    return result


def _newton_step(
    hessian: Hessian,
    controls: Controls,
    point: Trial,
    face: Face,
    reduction: float,
    limits: Limits,
    result: Iterate,
) -> tuple[Trial, float]:
    """CG on the free unknowns of a face, and its error. Negative curvature goes to ``result``."""
    goal = limits.goal(result.errors) / 2
    inner = Limits(goal, MOST_CG, reduction, limits.options, lasting=goal)
    start, free = Iterate(point.control, point.gradient + face.slope, floor=result.floor), face.free
    end, _ = descend(hessian, controls, start, inner, hessian.inverse(free), free)
    result.floor = end.floor
    if end.indefinite:
        result.indefinite, result.downhill = True, end.downhill
    return Trial(end.control, end.gradient - face.slope), end.errors[-1]
