"""The objective as a function of the control alone, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..discretization.system import System
from ..runtime.parallel import Array, dot, total
from ..statement.risk import Risk
from ..sweeps.response import Rows, Statistics, mean_of, row_products, stashing, states_of
from ..sweeps.samples import Group, Samples


def objective_value(
    system: System, control: Array, found: Statistics, beta: float, gamma: float, risk: Risk
) -> float:
    """The whole objective, given the statistics of the control's states."""
    value = risk.value(found.losses, system.weights) + gamma / 2 * found.spread
    if system.problem.sparsity:
        every = system.controls.fixed.copy()
        every[system.controls.dofs] = control
        value += system.problem.sparsity * dot(system.ranks.space, system.lumped_mass, abs(every))
    return float(value + beta * system.cost(control))


@dataclass(frozen=True)
class Objective:
    """``sum_i p_i loss(y_i) + gamma/2 E|y - E y|_O^2 + beta cost(u)``, for fixed p.

    With ``S_i = A_i^-1 B_i`` and p the weights, its Hessian is
    ``beta R + (1 + gamma) E[S' O S] - gamma E[S]' O E[S]``.

    Attributes:
        samples: They must include every sample with a non-zero p, and all if gamma > 0.
        beta: The weight of the cost.
        gamma: The weight of the variance.
        slopes: The p; None for the weights.
    """

    samples: Samples
    beta: float
    gamma: float
    slopes: Array | None = None

    def gradient(self, control: Array, found: Statistics | None = None) -> Array:
        """The gradient, from the last sweep's statistics of this control if they are at hand."""
        system = self.samples.system
        if found is None:
            states, mean = self._with_mean(states_of(self.samples, control))
        else:
            states, mean = found.states, found.mean
        misfit = self._adjoint_sum(states, mean, system.loss.slope)
        return misfit + self.beta * system.cost.gradient(control)

    def hessian(self, direction: Array, extra: "Extra | None" = None) -> Array:
        """The Hessian times a direction, at two solves per sample."""
        forcing = self.samples.forcing(direction)
        states, mean = self._with_mean(lambda group: group.solve(forcing(group)))
        misfit = self._adjoint_sum(states, mean, None, extra)
        return misfit + self.beta * self.samples.system.cost.hessian(direction)

    def _with_mean(self, states: Rows) -> tuple[Rows, Array | None]:
        if self.gamma == 0:
            return states, None
        first, again = stashing(states)
        return again, mean_of(self.samples, first)

    def _adjoint_sum(
        self, states: Rows, mean: Array | None, slope: Array | None, extra: "Extra | None" = None
    ) -> Array:
        """``sum_i B_i' A_i^-T (p_i (O y_i + slope) + gamma w_i O (y_i - mean))``."""
        loss, gamma = self.samples.system.loss.hessian, self.gamma
        pull = loss(gamma * mean) if gamma and mean is not None else None

        def adjoints(group: Group) -> tuple[Array, Array]:
            rows = states(group)
            rhs = loss(rows)
            if self.slopes is None and extra is None:
                shift = (0 if slope is None else slope) - (0 if pull is None else pull)
                if slope is not None or pull is not None:
                    rhs += shift / (1 + gamma)
                return (1 + gamma) * group.weights, group.solve(rhs, True)
            slopes = group.weights if self.slopes is None else self.slopes[group.indices]
            rhs *= (slopes + gamma * group.weights)[:, None]
            if slope is not None:
                rhs += np.outer(slopes, slope)
            if pull is not None:
                rhs -= np.outer(group.weights, pull)
            if extra is not None:
                rhs += extra(group, rows)
            return np.ones(len(rhs)), group.solve(rhs, True)

        return self.samples.pull_back(adjoints)


Extra = Callable[[Group, Array], Array]


@dataclass(frozen=True)
class Line:
    """The smooth terms along ``u + t d``: each is a quadratic in t.

    Attributes:
        slopes: The derivative of each sample's loss at t = 0.
        curvatures: Its second derivative.
        slope: That of the variance and cost terms together.
        curvature: Their second derivative.
    """

    slopes: Array
    curvatures: Array
    slope: float
    curvature: float

    @classmethod
    def along(
        cls, objective: Objective, control: Array, found: Statistics, direction: Array, states: Rows
    ) -> "Line":
        """One sweep, given the states at the control."""
        samples, system, beta = objective.samples, objective.samples.system, objective.beta
        loss, comm, forcing = system.loss, system.ranks.space, samples.forcing(direction)
        terms = np.zeros((2, system.count))

        def visit(group: Group, mean: Array) -> None:
            change = group.solve(forcing(group))
            weighted = loss.hessian(change)
            terms[0, group.indices] = row_products(weighted, states(group)) + change @ loss.slope
            terms[1, group.indices] = row_products(weighted, change)
            mean += group.weights @ change

        (mean,) = samples.sweep(visit, system.states.size)
        slopes, curvatures = total(system.ranks.world, terms)
        slope = system.weights @ slopes - dot(comm, mean, loss.gradient(found.mean))
        curvature = system.weights @ curvatures - dot(comm, mean, loss.hessian(mean))
        return cls(
            slopes,
            curvatures,
            objective.gamma * slope + beta * dot(comm, direction, system.cost.gradient(control)),
            objective.gamma * curvature
            + beta * dot(comm, direction, system.cost.hessian(direction)),
        )
