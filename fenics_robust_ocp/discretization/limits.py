"""The constraints on the unknowns: functionals like the loss, and walls around the state."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from scipy import sparse

from ..errors import ProblemError
from ..runtime.parallel import Array, anywhere, together
from ..spaces.dofs import owned_dofs
from ..spaces.views import storage_of
from ..statement.constraints import Constraint, StateBounds
from ..statement.risk import Risk
from .assembly import assemble_matrix
from .functional import Bowl
from .losses import Bends, split_loss
from .scenarios import Scenarios
from .snapshot import Inputs, borrowed


class Split(NamedTuple):
    """A functional, in the parts that `System` has of the loss."""

    bowl: Bowl
    rest: Any = None
    bends: Bends | None = None

    @property
    def curved(self) -> bool:
        """Whether it has second derivatives in the state. Collective."""
        return self.bowl.curved or not (self.rest is None or self.rest.constant_hessian)


class Functional:
    """A `Constraint`. Collective.

    Attributes:
        split: Its functional.
        certain: Whether all samples have the same value, so that it needs no states.
        bounds: The lower and the upper one, which may be infinite.
        size: The largest magnitude of the finite ones.
    """

    def __init__(self, scenarios: Scenarios, constraint: Constraint, form: ufl.Form) -> None:
        self.constraint, self._scenarios, problem = constraint, scenarios, scenarios.problem
        self.split = Split(*split_loss(scenarios, None, form, name="constraint"))
        random = scenarios.varies(form, [*problem._states, *problem.ensemble.targets])
        self.certain = not random and type(constraint.risk).__module__ == Risk.__module__
        given = constraint.lower, constraint.upper
        self.bounds = [sign * np.inf if own is None else own for sign, own in zip((-1, 1), given)]
        self.size = max(abs(own) for own in given if own is not None)

    def differentiate(self) -> None:
        """Compile the derivatives."""
        if (rest := self.split.rest) is not None:
            rest.differentiate()
        self.split = self.split._replace(bends=Bends.of(self._scenarios, rest, equation=False))


class Walls:
    """`StateBounds` on the unknowns. Collective.

    Attributes:
        sides: For each side that has bounds: its sign, which is 1 for the upper one, and for each
            time step a row of the sign times the bound.
        size: The largest magnitude of a bound.
        beyond: By how much a fixed Dirichlet value breaks them, if any does.
        split: The functional zero.
    """

    certain = False

    def __init__(self, scenarios: Scenarios, constraint: StateBounds) -> None:
        self.constraint, problem = constraint, scenarios.problem
        unknowns, timeline, world = scenarios.states.unknowns, scenarios.timeline, problem.comm
        steps = 1 if problem.time is None else len(problem.time.times) - 1
        storages, rows = list(map(storage_of, constraint._things)), []
        with together(world), borrowed(storages) as arrays:
            for step in range(steps if scenarios.moves(storages) else 1):
                inputs = timeline.at(timeline.first, step) if timeline else scenarios.inputs
                for storage, array in zip(storages, arrays, strict=True):
                    array[:] = inputs.read(storage)
                blocks = zip(constraint._values(problem._states, problem._blocked), unknowns.spaces)
                rows.append(np.hstack([own[:, : owned_dofs(space)] for own, space in blocks]))
        signs = np.array([-1.0, 1.0])
        walls = signs[:, None, None] * np.swapaxes(rows, 0, 1)
        fixed = np.delete(signs[:, None, None] * unknowns.fixed - walls, unknowns.dofs, axis=2)
        size = abs(walls[np.isfinite(walls) & (abs(walls) < 1e19)]).max(initial=0)
        self.size, self.beyond = (world.allreduce(v, MPI.MAX) for v in (size, fixed.max(initial=0)))
        self.sides = [
            (sign, np.broadcast_to(own, (steps, unknowns.size)))
            for sign, own in zip(signs, walls[..., unknowns.dofs], strict=True)
            if anywhere(world, np.isfinite(own))
        ]
        if not self.sides:
            raise ProblemError(
                "StateBounds holds at no dof but those with Dirichlet values. Check its dofs, and "
                "that a bound is finite."
            )
        self.split = Split(
            Bowl(assemble_matrix(ufl.Form([]), unknowns, unknowns, scenarios.inputs))
        )

    def differentiate(self) -> None:
        """There is nothing to compile."""


@dataclass(frozen=True)
class Linear:
    """The `Rest` of a linear functional of each sample's states, given its gradient.

    That has a row for each sample, in which this rank's unknowns of the steps follow each other.
    """

    gradients: sparse.csr_array
    size: int
    constant_hessian, on_control = True, None

    def on_states(self, inputs: Inputs) -> Array:
        """See `Rest`."""
        rows, first = self.gradients[inputs.indices], inputs.step * self.size
        return (
            rows if rows.shape[1] == self.size else rows[:, first : first + self.size]
        ).toarray()


def limits_of(scenarios: Scenarios) -> list[Any]:
    """One for each of the problem's constraints."""
    problem = scenarios.problem
    return [
        Walls(scenarios, own) if isinstance(own, StateBounds) else Functional(scenarios, own, form)
        for own, form in zip(problem.constraints, problem._constraint_forms, strict=True)
    ]
