"""A convex stand-in for the loss's Hessian O, where the true Hessian has other terms."""

import numpy as np

from ..discretization.functional import Bowl
from ..linalg.lanczos import Operator, noise
from ..linalg.sparse import Matrix
from ..runtime.parallel import Array, total
from ..sweeps.expansion import Bending, Second
from ..sweeps.groups import Group
from ..sweeps.response import changes_of
from ..sweeps.samples import Samples
from .calibration import Bent

_LOOKED_AT = 32


def guide_at(
    samples: Samples, seconds: list[Second], known: Operator | None
) -> tuple[Samples, Bent | None]:
    """The samples with a guide for their O, and what the true Hessian has beside that.

    The guide is the mean Hessian in the state of some samples' losses and constraints. What the
    preconditioner's norm has ``known`` of the true Hessian is left out. A loss that is linear in
    the state, such as the control's work, has none; its guide is the operator's energy.
    """
    system, (loss, *others) = samples.system, seconds
    if loss.bending is None and not others and system.ranks.world.bcast(system.loss.convex):
        return samples, None
    guide, world = _mean_hessian(samples, loss), system.ranks.world
    for own in others:
        part = float(own.of(system.weights).sum()) * _mean_hessian(samples, own).hessian
        guide = Bowl(guide.hessian + part)
    if linear := not guide.curved:
        guide = Bowl(system.operator.matrix(samples.moments().operator))
    if not world.bcast((system.symmetric or not linear) and guide.convex):
        guide = Bowl(Matrix.from_diagonal(abs(guide.hessian.local).sum(axis=1), system.ranks.space))

    def weights_of(group: Group) -> Array:
        return np.maximum(loss.of(system.weights)[group.indices], 0)

    def guided(group: Group, changes: Array, _: Array) -> Array:
        return weights_of(group) * np.vecdot(changes, guide.hessian(changes))

    def true(group: Group, changes: Array, directions: Array) -> Array:
        energies = sum(own.energies(group, changes, directions) for own in seconds)
        if known is not None:
            energies -= weights_of(group) * [d @ known(d) for d in np.atleast_2d(directions)]
        return np.asarray(energies)

    if linear:  # to the size of the true Hessian, on a smooth control
        direction = 1 + 0.1 * noise(system.ranks.space, system.controls.size)
        changes = changes_of(samples, direction)

        def visit(group: Group, sums: Array) -> None:
            sums += [own(group, changes(group), direction).sum() for own in (true, guided)]

        sizes = world.bcast(total(system.ranks.space, samples.sweep(visit, 2, most=_LOOKED_AT)[0]))
        guide = Bowl(float(abs(sizes[0]) / sizes[1] if sizes.all() else 1e-30) * guide.hessian)
    return samples.on(system.having(loss=guide)), lambda *rows: true(*rows) - guided(*rows)


def _mean_hessian(samples: Samples, second: Second) -> Bowl:
    expansion, system = second.expansion, second.expansion.system
    if system.rest is None or system.rest.constant_hessian or system.bends is None:
        return system.loss
    alone = Bending(expansion, np.ones(system.count), lambda group: 0 * expansion.states(group))
    if (entries := alone.entries.get("yy")) is None:
        return system.loss
    family = system.bends.families["yy"]

    def visit(group: Group, summed: Array, weight: Array) -> None:
        summed += group.weights @ entries(group)
        weight += group.weights.sum()

    summed, weight = samples.sweep(visit, family.terms, 1, most=_LOOKED_AT)
    return Bowl(family.matrix(summed / weight))
