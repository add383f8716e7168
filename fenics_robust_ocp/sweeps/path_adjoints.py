"""The way back through time: adjoints, and their changes along a direction."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backends.recurrence import Load
from ..discretization.stepping import Stepping, Summed
from ..runtime.parallel import Array
from .marches import Cohort, Marches
from .paths import Drive, Path, Stage

# A leg, its adjoints, and any derivative in the control that does not pass through the states.
type Pulled = tuple[Stage, Array, Array | None]


@dataclass(frozen=True, eq=False)
class Aim:
    """What is differentiated: ``densities @ losses`` and gamma times half the states' spread.

    Attributes:
        densities: One for each sample of the ensemble; the cohorts' weights by default.
        gamma: The weight of the variance.
        mean: With gamma, the mean states as `observed`.
        others: More sums, such as constraints, each with densities of its own.
    """

    densities: Array | None
    gamma: float = 0.0
    mean: Any = None
    others: dict[Summed, Array] = field(default_factory=dict)

    def of(self, cohort: Cohort, part: Summed | None = None) -> Array:
        """The densities of a cohort, in the losses or in another sum."""
        densities = self.densities if part is None else self.others.get(part, self.densities)
        return cohort.weights if densities is None else densities[cohort.indices]

    def bends(self, stepping: Stepping) -> bool:
        """Whether its Hessian has other terms than those of the losses' constant Hessians."""
        return stepping.bent or any(part.curved or part.bends for part in self.others)


def parts_in(
    path: Path, stage: Stage, aim: Aim | None = None
) -> Iterator[tuple[Summed, slice, slice]]:
    """Each loss or other sum of an aim that counts on a leg, with the places of `Summed.within`."""
    for part in (*path.stepping.losses, *(aim.others if aim else ())):
        if stage.steps.stop > part.first:
            yield part, *part.within(stage.steps)


def loss_gradients(path: Path, stage: Stage, aim: Aim) -> tuple[Load, Array | None]:
    """The derivatives of an aim in each state of a leg, and in the control at each."""
    states = stage.states.rows
    load = _quadratic_terms(path, stage, aim, states, aim.mean, slopes=True)
    on_control = Load()
    for part, where, own in parts_in(path, stage, aim):
        if part.rest is None:
            continue
        densities = aim.of(path.cohort, part)[:, None]
        for position, weight in zip(range(len(states))[where], part.weights[own], strict=True):
            inputs = path.inputs(stage.steps[position], states[position])
            load.add(weight * densities * part.rest.on_states(inputs), states.shape, position)
            if part.rest.on_control is not None:
                rows = weight * densities * part.rest.on_control(inputs)
                on_control.add(rows, (len(states), *rows.shape), position)
    return load, on_control.own


def _quadratic_terms(
    path: Path, stage: Stage, aim: Aim, rows: Array, mean: Any, slopes: bool = False
) -> Load:
    """``p_i (O x_i + slope) + gamma w_i O (x_i - mean)``, times each step's weight."""
    whole = Load()
    for part, where, own in parts_in(path, stage, aim):
        if (other := part in aim.others) and not (part.curved or (slopes and part.rest is None)):
            continue
        weights, shared, gamma = part.weights[own, None], [], aim.gamma * (not other)
        densities, spread = aim.of(path.cohort, part), gamma * path.cohort.weights
        load = Load(given=rows[where], scales=weights * (densities + spread), matrix=part.hessian)
        if gamma:
            shared.append((-gamma * weights * mean[part.final][own], path.cohort.weights))
        if slopes and part.rest is None:
            shared.append((weights * part.slopes[own], densities))
        if len(shared) == 2 and aim.densities is None:
            shared = [(shared[0][0] + shared[1][0], densities)]
        for vectors, shares in shared:
            if load.shared is not None:
                load.add(load.shares[:, None] * load.shared[:, None], rows[where].shape)
            load.shared, load.shares = vectors, shares
        if not (part.final or other):
            whole = load
        else:
            whole.add(load.rows(rows[where].shape), rows.shape, where)
    return whole


def observed(stepping: Stepping, mean: Array) -> dict[bool, Array]:
    """``O mean`` for each loss and each of its steps, by whether it is the final one."""
    return {part.final: part.hessian(mean[part.first :]) for part in stepping.losses}


def backward(
    path: Path, stage: Stage, load: Load, carried: Array | None, accuracy: float = 0.0
) -> tuple[Array, Array]:
    """The adjoints of a leg, and what they carry to the leg before it."""
    rows = np.empty(path.shape(stage)) if load.own is None else load.own
    carried = path.matrices(stage).recurrence.within(accuracy).backward(rows, carried, load)
    return path.marches.tally.note(path.cohort.indices, rows), carried


def adjoints(path: Path, aim: Aim, direction: Drive | None = None) -> Iterator[Pulled]:
    """``A_n' p^n = C_(n+1)' p^(n+1)`` plus the aim's derivative in ``y^n``, last leg first."""
    carried = None
    for stage in path.backwards(direction):
        load, direct = loss_gradients(path, stage, aim)
        rows, carried = backward(path, stage, load, carried)
        yield stage, rows, direct


def bent_rows(
    path: Path, aim: Aim, direction: Drive, states: bool = False
) -> Iterator[tuple[Stage, dict[str, Array]]]:
    """For each leg from the last on, the products of its `Bends` with the changes, by variable."""
    cohort, bent = path.cohort, path.stepping.bent or any(own.bends for own in aim.others)
    shelf = dict(cohort.shelf("bends", aim)) if bent else {}
    legs: Iterator[Any]
    if path.stepping.bent and not path.affine and len(shelf) < len(path.marches.legs):
        legs = adjoints(path, aim, direction)
    else:
        legs = ((stage, None, None) for stage in path.backwards(direction, states or bent))
    for stage, multipliers, _ in legs:
        rows: dict[str, Any] = defaultdict(Load)
        entries: Any = shelf.get(stage.number)
        if bent and entries is None:
            entries = cohort.put("bends", aim, stage.number, _bends(path, stage, aim, multipliers))
        for bends, position, own in entries if bent else []:
            given = {"y": stage.changes.rows[position], "u": direction.rows[stage.steps[position]]}
            if (before := stage.changes.previous(position)) is not None:
                given["p"] = before
            for name, part in bends.multiply(own, given).items():
                rows[name].add(part, (len(stage.steps), *part.shape), position)
        yield stage, {name: load.own for name, load in rows.items()}


def _bends(path: Path, stage: Stage, aim: Aim, multipliers: Array | None) -> list[Any]:
    """For each loss and step of a leg: its `Bends`, its position, and their entries."""
    system, states, found = path.system, stage.states, []
    tested = None if multipliers is None else -system.sign * ~system.prescribed * multipliers[0]
    for part, where, own in parts_in(path, stage, aim):
        for position, weight in zip(range(len(stage.steps))[where], part.weights[own], strict=True):
            if part.bends is not None:
                at = path.inputs(
                    stage.steps[position], states.rows[position], states.previous(position)
                )
                at = part.bends.weighted(at, weight * aim.of(path.cohort, part), tested)
                entries = {key: assemble(at) for key, assemble in part.bends.blocks.items()}
                found.append((part.bends, position, entries))
    return found


def adjoint_changes(
    path: Path, aim: Aim, direction: Drive, mean: Any, pulls: list[tuple[Stepping, Aim]]
) -> Iterator[Pulled]:
    """The change of `adjoints` along a direction, plus the adjoints of some ``pulls``.

    With gamma, ``mean`` is the mean change of the states, as `observed`.
    """
    carried = None
    for stage, bent in bent_rows(path, aim, direction, bool(pulls)):
        load, shape = (
            _quadratic_terms(path, stage, aim, stage.changes.rows, mean),
            path.shape(stage),
        )
        direct = Load(bent.get("u"))
        if "y" in bent:
            load.add(bent["y"], shape)
        for stepping, pull in pulls:
            on_states, on_control = loss_gradients(path.on(stepping), stage, pull)
            load.add(on_states.rows(shape), shape)
            if on_control is not None:
                direct.add(on_control, on_control.shape)
        rows, carried = backward(path, stage, load, carried, path.marches.accuracy)
        if "p" in bent:  # which only a leg of one step has
            carried += bent["p"][0]
        yield stage, rows, direct.own


def bent_energies(path: Path, aim: Aim, direction: Drive) -> Array:
    """This rank's part of each sample's quadratic form in `bent_rows`."""
    energies = np.zeros(len(path.cohort.indices))
    for stage, rows in bent_rows(path, aim, direction):
        given = {"y": stage.changes.rows, "u": direction.rows[stage.steps][:, None]}
        given["p"] = stage.changes.before
        for name, own in rows.items():
            if given[name] is not None:
                energies += np.vecdot(own, given[name]).sum(axis=0)
    return energies


def pull_back(marches: Marches, control: Drive, legs: Callable[[Path], Iterator[Pulled]]) -> Array:
    """The sum over the samples of ``B' p`` and of the direct terms, as a vector of the control."""
    stepping, system = marches.stepping, marches.stepping.system
    fixed = system.fixed_coupling

    def visit(cohort: Cohort, on_states: Array, on_control: Array) -> None:
        path, ones = Path(marches, cohort, control), np.ones(len(cohort.indices))
        for stage, rows, direct in legs(path):
            steps = slice(stage.steps.start, stage.steps.stop)
            if fixed is None:
                on_control[steps] += ones @ path.pulled(stage, rows)
            else:
                on_states[steps] += ones @ rows
            if direct is not None:
                on_control[steps] += ones @ direct

    shapes = [(stepping.count, size) for size in (system.states.size, system.controls.size)]
    on_states, on_control = marches.sweep(visit, shapes[0] if fixed else 0, shapes[1])
    if fixed is not None:
        on_states = fixed.T(on_states)
        on_control = np.add(on_states, on_control, out=on_states)
    return stepping.joined(on_control)
