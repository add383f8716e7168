"""Minimise a quadratic plus bounds and an L1 term, by a semismooth Newton method.

The optimality condition says that a proximal step, in the metric of the surrogate's Hessian,
leaves the control where it is. Each iteration takes that step, which predicts the active set at
no PDE solves, and then a Newton step with the true Hessian on the unknowns that it leaves free.
If the surrogate misleads, so that the objective fails to fall, the method goes back to its best
point and goes on from there by projected Newton steps, which always descend.
"""

from functools import partial

from ..reduced.curvature import Curvature
from ..runtime.parallel import Array
from .cg import Descent, Limits, relative_error
from .faces import Face, Penalty
from .prediction import Point, predict, projected_search, pulls

_MOST_CG = 300
_PATIENCE = 3  # steps that may fail to improve on the best point


def minimise_with_penalty(
    curvature: Curvature, penalty: Penalty, start: Descent, limits: Limits
) -> Descent:
    """Iterate from a control within the bounds. Arguments and result are as for CG."""
    shared, comm = curvature.shared, penalty.comm
    best = point = Point(start.control, start.gradient)
    face, setbacks, cg_error = penalty.face(point.control, point.gradient), 0, 0.0
    result = Descent(start.control, start.gradient)
    while True:
        # On the right face the true gradient says so itself, and CG's estimate is the error.
        steady = bool(result.errors) and not penalty.next_face(
            face, point.control, point.gradient
        ).changes(face, comm)
        control, error = point.control, cg_error
        if not steady:
            face, control, settled = predict(curvature, penalty, face, point)
            moved = relative_error(shared, control - point.control, control, 0.1)
            error = max(error, moved, 0 if settled else 10 * limits.rtol)
        result.control = control
        result.errors.append(error)
        limits.watch(result)
        if error == 0 or (len(result.errors) > 1 and error <= limits.goal(result.errors)):
            return result
        if len(result.errors) > limits.max_it:
            result.control = best.control
            return result

        point = point if steady else _moved(curvature, point, control)
        if steady or error < 1e-6 or best.rise_to(point, penalty) <= 0:
            best, setbacks = point, 0
        elif (setbacks := setbacks + 1) >= _PATIENCE:
            return _project_newton_steps(curvature, penalty, best, limits, result)

        reduction = 0 if steady else min(0.03, max(error, 0.003))
        point, cg_error = _newton_step(curvature, point, face, reduction, limits, result)
        if result.indefinite:
            return result


def _project_newton_steps(
    curvature: Curvature, penalty: Penalty, point: Point, limits: Limits, result: Descent
) -> Descent:
    """A step frees what pulls, and then pins what blocks until a face's minimum is inside it."""
    while len(result.errors) <= limits.max_it and not result.indefinite:
        before, face = point.control, penalty.face(point.control, point.gradient)
        while True:
            goal, error = _newton_step(curvature, point, face, 0.01, limits, result)
            at = partial(_moved, curvature, point)
            if not (blocked := projected_search(point, goal.control, face, penalty, at)):
                break
            point, face = blocked
        point, result.control = goal, goal.control
        if pulls(penalty, point):
            error = max(
                error, relative_error(curvature.shared, goal.control - before, goal.control, 0.1)
            )
        result.errors.append(error)
        limits.watch(result)
        if error <= limits.goal(result.errors):
            break
    return result


def _newton_step(
    curvature: Curvature,
    point: Point,
    face: Face,
    reduction: float,
    limits: Limits,
    result: Descent,
) -> tuple[Point, float]:
    """CG on the free unknowns of a face, and its error. Negative curvature goes to ``result``."""
    inner = Limits(limits.goal(result.errors) / 2, _MOST_CG, reduction, limits.options)
    start, free = Descent(point.control, point.gradient + face.slope), face.free
    descent, _ = curvature.descend(start, inner, curvature.inverse(free), free)
    result.indefinite |= descent.indefinite
    return Point(descent.control, descent.gradient - face.slope), descent.errors[-1]


def _moved(curvature: Curvature, point: Point, control: Array) -> Point:
    return Point(control, point.gradient + curvature.hessian(control - point.control))
