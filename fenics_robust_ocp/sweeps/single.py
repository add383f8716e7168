"""The state or the adjoint of one sample, solved anew."""

from collections.abc import Callable

from dolfinx import fem

from ..runtime.parallel import Array
from .groups import Group
from .response import states_of
from .samples import Samples


def solve_sample(
    single: Callable[[int], Samples],
    control: Array,
    mean: Array,
    gamma: float,
    slopes: Array | None,
    index: int,
    adjoint: bool,
) -> fem.Function:
    """Solve for sample ``index``, given the optimum's control, mean state and risk slopes."""
    samples = single(index)
    system = samples.system

    def visit(group: Group, out: Array) -> None:
        state = states_of(samples, control)(group)
        if adjoint:
            density = 1 if slopes is None else slopes[index] / system.weights[index]
            rhs = density * system.loss.gradient(state) + gamma * system.loss.hessian(state - mean)
            state = -system.sign * ~system.prescribed * group.solve(rhs, True)
        out += state[0]

    (values,) = samples.sweep(visit, len(mean))
    return system.states.function(values, "adjoint" if adjoint else "state", homogeneous=adjoint)
