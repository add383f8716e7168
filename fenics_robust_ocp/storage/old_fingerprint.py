"""The marks in a checkpoint of format version 1: sizes, which show neither sign nor order."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from ..discretization.system import System
from ..runtime.parallel import Array, total
from .fingerprint import TOLERANCE, Fingerprint, Mark

# Version 1 chose other quadrature rules, which shows wherever no rule is exact.
_INEXACT_TOLERANCE = 0.25
_NOT_POLYNOMIAL = (
    classes.Abs,
    classes.Atan2,
    classes.BesselFunction,
    classes.Conditional,
    classes.MathFunction,
    classes.MaxValue,
    classes.MinValue,
)


def old_fingerprint(system: System, mean_operator: Array, beta: float, gamma: float) -> Fingerprint:
    """What version 1 stored for this problem. Collective."""
    comm, problem = system.ranks.space, system.problem
    residual, state, control = problem.residual, problem.state, problem.control

    def size(values: Array) -> float:
        return float(total(comm, np.square(values[np.isfinite(values)]).sum()))

    def assembled(values: Array, form: ufl.Form, *by: Any) -> Mark:
        for function in by:
            form = expand_derivatives(ufl.derivative(form, function))
        tolerance = TOLERANCE if _is_polynomial(form) else _INEXACT_TOLERANCE
        return Mark(value := size(values), tolerance * value)

    first = system.load(np.unique([0, system.count - 1]))
    operator = system.operator.matrix(mean_operator)
    coupling = system.coupling.matrix(first.coupling[0])
    return {
        "beta": beta,
        "gamma": gamma,
        "samples": system.count,
        "weights": float(np.sqrt(np.arange(1, system.count + 1)) @ system.weights),
        "state unknowns": system.states.total,
        "control unknowns": system.controls.total,
        "operator": assembled(operator.local.data, residual, state),
        "control operator": assembled(coupling.local.data, residual, control),
        "source": assembled(first.source, residual),
        "loss": assembled(system.loss.hessian.local.data, problem.loss, state, state),
        "target": assembled(system.loss.slope, problem.loss, state),
        "cost": assembled(system.cost.hessian.local.data, problem.cost, control, control),
        "cost's reference": assembled(system.cost.slope, problem.cost, control),
        "risk": repr(problem.risk),
        "sparsity": problem.sparsity,
        **{
            f"{side} bound, {part}": size(function(bound))
            for side, bound in (("lower", system.lower), ("upper", system.upper))
            for part, function in (("size", abs), ("sign", np.signbit), ("extent", np.isfinite))
        },
    }


def _is_polynomial(form: ufl.Form) -> bool:
    return all(
        term.ufl_domain().is_piecewise_linear_simplex_domain()
        and all(map(_keeps_polynomials, unique_pre_traversal(term.integrand())))
        for term in form.integrals()
    )


def _keeps_polynomials(node: Any) -> bool:
    if isinstance(node, classes.Division):
        return ufl.checks.is_cellwise_constant(node.ufl_operands[1])
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, classes.IntValue) and int(exponent) >= 0
    return not isinstance(node, _NOT_POLYNOMIAL)
