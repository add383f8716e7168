"""What tells one problem from another, whatever the ranks and the rounding.

Each vector or matrix of the problem is multiplied by `Probes`, and each form is evaluated at them.

The marks must match to about 1e-9 of their part's size. They do not cover a constant that is added
to a quadratic loss or to the cost, a constraint's form and dofs, or bounds on the state that are
not single numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..discretization.functional import Functional
from ..discretization.snapshot import Inputs
from ..discretization.system import System
from ..linalg.sparse import Family
from ..runtime.parallel import Array, largest, together, total
from ..statement.risk import Risk, is_mean
from ..statement.time_steps import CONTROL, PREVIOUS, STATE
from .probes import Probes, hashed_noise

TOLERANCE = 1e-9

_BATCHES = 256  # In one sum over a million samples, the change of one would drown.
_VALUES_AT_A_TIME = 2**17


class Mark(NamedTuple):
    """Numbers that stand for a part of a problem, and how far rounding may move each."""

    values: Any
    slack: Any


type Fingerprint = dict[str, Mark | float | int | str]


def fingerprint(system: System, beta: float, gamma: float) -> Fingerprint:
    """The marks of a problem. Collective; it makes each sample once, and solves nothing.

    In time it looks at all samples in two steps, and at all steps of one sample. Only where inputs
    are random in time does it look at all steps of all samples.
    """
    problem, comm, steps = system.problem, system.ranks.space, range(system.steps)
    states, controls = (Probes(own, problem._mesh) for own in (system.states, system.controls))
    in_time = _in_time(system, states, controls) if problem.time else {}
    more = {f"{name} at the end": partial(term, steps[-1]) for name, term in in_time.items()}
    in_time.pop("the final loss", None)
    of_outer: Fingerprint = {}
    if (outer := system.outers[0]) is not None:
        integrals = 1.5 + hashed_noise(np.arange(len(system.losses)), 0)[:, None]
        value = float(np.nan_to_num(outer(integrals).values, True, 0, 0, 0)[0])
        of_outer = {"the loss's function of its Integrals": Mark(value, TOLERANCE * abs(value))}
        for number, own in enumerate(system.losses):
            more[f"the loss's Integral {number}"] = partial(
                _of_sum, system, own, states, controls, steps[-1]
            )
    if problem.ensemble._in_time:
        more["the course of the random inputs"] = partial(_of_courses, system, states, controls)
    marks: Fingerprint = {
        "beta": beta,
        "gamma": gamma,
        "sparsity": problem.sparsity,
        "samples": system.count,
        "state unknowns": system.states.total,
        "control unknowns": system.controls.total,
        **_of_risk(system),
        **of_outer,
        **({"constraints": repr(problem.constraints)} if problem.constraints else {}),
        **({"null vectors": len(problem._nullspace)} if problem._nullspace else {}),
        **_of_samples(system, states, controls, more),
        **(
            {}
            if problem.time or system.losses[0].values
            else _of_quadratic(system.loss, states, "the loss", "the loss's target")
        ),
        **_of_quadratic(system.cost, controls, "the cost", "the cost's reference"),
    }
    for name, probes in (("state", states), ("control", controls)):
        fixed = probes.unknowns.fixed
        marks[f"the {name}'s Dirichlet data"] = _summed(comm, probes.dual * fixed)
    dual = controls.dual[system.controls.dofs]
    for name, term in in_time.items():
        first = system.scenarios.at(np.zeros(1, int))
        values = total(comm, np.nan_to_num([term(step, first)[0] for step in steps]))
        marks[f"the course of {name}"] = Mark(values, TOLERANCE * abs(values).max())
    if problem.time is not None:
        times, rows = Mark(problem.time.times, TOLERANCE * system.widths.min()), len(system.spans)
        marks |= {"the list of times": times, "rows": rows}
        dual = np.outer(2 + hashed_noise(np.arange(rows), 0), dual).ravel()
    for side, bound in (("lower", system.lower), ("upper", system.upper)):
        finite = np.isfinite(bound)
        marks[f"the {side} bound's region"] = _summed(comm, dual * finite)
        # Flattened, since 1e20 may stand for no bound in a part of the domain.
        marks[f"the {side} bound"] = _summed(comm, dual[finite] * np.arcsinh(bound[finite]))
    return marks


def _in_time(system: System, states: Probes, controls: Probes) -> dict[str, Any]:
    """Maps from a step and some samples' inputs to this rank's part of a number for each."""
    scenarios, problem = system.scenarios, system.problem
    at = _near_one(states, controls)
    dual = states.dual[system.states.dofs][scenarios.states.prescribed]
    past = {PREVIOUS: 1 + 1e-2 * states.left}

    def of_equation(step: int, inputs: Inputs) -> Array:
        inputs = scenarios.moved(scenarios.at_step(inputs, step), at | past)
        defect = system.equation.defect(inputs)
        return defect @ states.left + scenarios.states.boundary(inputs) @ dual

    def of_sum(own: Functional) -> Any:
        return partial(_of_sum, system, own, states, controls)

    terms = {
        "the equation": of_equation,
        "the cost": of_sum(system.summed_cost),
    }
    if not problem.loss.empty():
        terms["the loss"] = of_sum(system.losses[0])
    elif system.second:
        terms["the loss"] = lambda _, inputs: np.zeros(inputs.count)
    if problem.final_loss is not None:
        terms["the final loss"] = of_sum(system.losses[-1])
    for number, limit in enumerate(system.limits * bool(problem.ensemble._in_time), 1):
        terms[f"constraint {number}"] = of_sum(limit.functionals[0])
    return terms


def _near_one(states: Probes, controls: Probes) -> dict[Any, Array]:
    return {STATE: 1 + 1e-2 * states.own_right, CONTROL: 1 + 1e-2 * controls.left}


def _of_sum(
    system: System, own: Functional, states: Probes, controls: Probes, step: int, inputs: Inputs
) -> Array:
    """This rank's part of a number for each of some samples, from one step of a functional."""
    scenarios, probe = system.scenarios, (controls if own is system.summed_cost else states).left
    if own.values is not None:
        inputs = scenarios.moved(scenarios.at_step(inputs, step), _near_one(states, controls))
        return own.values(inputs)[:, 0]
    row = np.clip(step - own.steps.start, 0, len(own.steps) - 1)
    slope = 0 if own.slopes is None else own.slopes[row]
    return np.full(inputs.count, (slope + own.quadratic.hessian(probe)) @ probe)


def _of_courses(system: System, states: Probes, controls: Probes, inputs: Inputs) -> Array:
    terms, steps = _in_time(system, states, controls).values(), np.arange(system.steps)
    rows = [sum(np.nan_to_num(term(step, inputs)) for term in terms) for step in steps]
    return (2 + hashed_noise(steps, 2)) @ rows


def _summed(comm: MPI.Intracomm, terms: Array, noise: float = 0.0) -> Mark:
    value, squares = total(comm, np.array([terms.sum(), terms @ terms]))
    return Mark(float(value), TOLERANCE * np.sqrt(squares) + noise)


def _of_quadratic(form: Any, probes: Probes, name: str, slope: str) -> Fingerprint:
    comm, hessian = probes.unknowns.comm, form.hessian
    terms = probes.at_entries(probes.left, hessian) * hessian.local.data
    # The slope may cancel to mere rounding, as that of |grad(u - x)|^2 does inside the domain.
    cancelled = np.sqrt(abs(form(np.zeros(hessian.rows))) * largest(comm, hessian.local.data))
    return {
        name: _summed(comm, terms),
        slope: _summed(comm, probes.left * form.slope, 1e-12 * cancelled),
    }


def _of_risk(system: System) -> Fingerprint:
    risk = system.problem.risk
    if is_mean(risk):
        return {"risk": "the mean"}
    marks: Fingerprint = {"risk": type(risk).__name__}
    if type(risk).__module__ == Risk.__module__:
        return marks | {f"the risk's {name}": float(value) for name, value in vars(risk).items()}
    # A user's own risk measure shows itself only through its values.
    with together(system.ranks.world):
        value = risk.value(1.5 + hashed_noise(np.arange(system.count), 0), system.weights)
    return marks | {"the risk's value": Mark(float(value), TOLERANCE * abs(value))}


def _of_samples(
    system: System, states: Probes, controls: Probes, more: dict[str, Any]
) -> Fingerprint:
    """The marks of the weights, and of each term of the state equation, in batches of samples."""
    equation, coupling, dofs = (
        system.equation,
        system.equation.couplings[0],
        system.scenarios.states,
    )
    left = np.where(dofs.prescribed, states.dual[system.states.dofs], states.left)
    # The springs of a null space lie elsewhere on other ranks, so no mark may read the operator.
    linear = system.problem._affine and not system.problem._nullspace
    if linear and not any(
        space.element.needs_dof_transformations for space in system.states.spaces
    ):
        # Each equation counts alike, however large its coefficient or penalty.
        sizes = equation.whole.typical.row_maxima()
        left /= np.where(sizes > 0, sizes, 1)
    affine, products = linear and not system.problem.time, {}
    loss = None if system.problem.loss.empty() else system.losses[0].values

    def of_rows(rows: Array) -> tuple[Array, Array]:
        return rows @ left, np.square(rows) @ np.square(left)

    if affine:
        of_a = _product(equation.whole.operator.family, left, states)
        of_b = _product(coupling.family, left, controls)
        products["the state's operator"] = lambda data, inputs: of_a(data[0])
        products["the control's operator"] = lambda data, inputs: of_b(data[1])
        products["the source"] = lambda data, inputs: of_rows(data[2])
    # Forms that are not linear are evaluated at small probes, at large ones and at positive ones.
    for number, (shift, size) in enumerate([(0, 1e-3), (0, 1), (1, 1e-2)]):
        at = partial(
            _at_probes, system, shift + size * states.own_right, shift + size * controls.left
        )
        if not affine:
            products[f"the residual at probe {number}"] = partial(at, equation.defect, of_rows)
        if loss is not None:
            products[f"the loss at probe {number}"] = partial(at, loss, _alone)
    for name, assemble in more.items():
        products[name] = partial(at, assemble, lambda rows: _alone(rows[:, None]))
    if not affine:
        boundary, on = dofs.boundary, left[dofs.prescribed]
        products["the Dirichlet values"] = partial(
            at, boundary, lambda rows: (rows @ on, np.square(rows) @ on**2)
        )
    count, batches = system.count, min(system.count, _BATCHES)
    sums = np.zeros((1 + len(products), 2, batches))

    def add(sum_and_squares: Array, indices: Array, values: Array, squares: Array) -> None:
        factors = 2 + hashed_noise(indices, 1)  # so that samples which change places are noticed
        for row, terms in zip(sum_and_squares, (factors * values, factors**2 * squares)):
            row += np.bincount(indices % batches, terms, batches)

    width = max(*(own.operator.size for own in equation.stages), coupling.size, system.states.size)
    step = max(1, _VALUES_AT_A_TIME // system.ranks.space.allreduce(width, MPI.MAX))
    share = system.ranks.share(count)
    with together(system.ranks.world):
        for start in range(share.start, share.stop, step):
            indices = np.arange(start, min(start + step, share.stop))
            data = system.coefficients(indices) if affine else None
            inputs = system.scenarios.at(indices)
            weights = system.weights[indices]
            if system.ranks.space.rank == 0:
                add(sums[0], indices, weights, weights**2)
            for own, product in zip(sums[1:], products.values()):
                add(own, indices, *product(data, inputs))
    names = ["the weighting of the samples", *products]
    return {
        name: Mark(values, TOLERANCE * np.sqrt(squares))
        for name, (values, squares) in zip(names, total(system.ranks.world, sums))
    }


def _at_probes(
    system: System, state: Array, control: Array, assemble: Any, reduce: Any, _: Any, inputs: Any
) -> Any:
    rows = assemble(system.scenarios.moved(inputs, {STATE: state, CONTROL: control}))
    return reduce(np.where(abs(rows) < 1e100, rows, 0))


def _alone(rows: Array) -> tuple[Array, Array]:
    return rows[:, 0], rows[:, 0] ** 2


def _product(family: Family, left: Array, columns: Probes) -> Callable[[Array], Any]:
    """From rows of coefficients to each matrix's product with the probes, and its squares."""
    factors = columns.at_entries(left, family.pattern)
    linear, square = factors @ family.entries, factors**2 @ family.entries.power(2)
    return lambda rows: (rows @ linear, np.square(rows) @ square)
