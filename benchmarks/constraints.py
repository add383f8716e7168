"""Constraints and CVaR, beside the solve without them."""

import ufl
from dolfinx import fem

import cases
import fenics_robust_ocp as rocp
from cases import timed


def limits(problem, plain):
    """Some features for a problem, given its solution without them."""
    spent = fem.assemble_scalar(fem.form(plain.control * ufl.dx))
    budget = rocp.Constraint(problem.control * ufl.dx, upper=0.6 * spent)
    return {
        "a budget of 60%": {"constraints": [budget]},
        "CVaR(0.95) of the loss": {"risk": rocp.CVaR(0.95)},
        "y <= 1 in every sample": {"constraints": [rocp.StateBounds(upper=1.0)]},
        "y <= 0.8 at the level 0.95": {"constraints": [rocp.StateBounds(upper=0.8, level=0.95)]},
    }


def tight_limits(problem, plain):
    """Likewise."""
    top = 0.8 * plain.state_mean.x.array.max()
    return {
        "y <= 80% of the mean's peak in every sample": {
            "constraints": [rocp.StateBounds(upper=top)]
        },
        "the same at the level 0.9": {"constraints": [rocp.StateBounds(upper=top, level=0.9)]},
    }


def hard_features(problem, plain):
    """Likewise."""
    bounds, risk = (0, 0.4 * plain.control.x.array.max()), rocp.CVaR(0.95)
    return {
        "bounds": {"bounds": bounds},
        "CVaR(0.95)": {"risk": risk},
        "CVaR(0.95) and bounds": {"risk": risk, "bounds": bounds},
        "Entropic(50) and bounds": {"risk": rocp.Entropic(50), "bounds": bounds},
    }


def with_features(problem, features):
    """The same problem with some more arguments."""
    names = ["state", "control", "ensemble", "loss", "beta", "gamma", "bcs", "control_bcs"]
    return rocp.Problem(problem.residual, **{n: getattr(problem, n) for n in names}, **features)


def _rows(problem, kinds, **labels):
    unit, plain = timed(rocp.solve, problem, threads=1, repeats=2)
    for kind, more in kinds(problem, plain).items():
        other = with_features(problem, more)
        rocp.Solver(other)  # which compiles the forms
        seconds, solution = timed(rocp.solve, other, threads=1)
        steps = solution.iterations
        yield {"kind": kind, **labels, "Newton steps": steps, "plain solves": seconds / unit}


def constraints(full):
    """2,000 samples at variance 1 and beta = 1e-4. The target's peak is 1."""
    samples = 2000 if full else 200
    square = cases.lognormal(samples, 1.0, 32 if full else 16, beta=1e-4)
    yield from _rows(square, limits, mesh="square")
    yield from _rows(square, tight_limits, mesh="square")
    yield from _rows(cases.unstructured(samples, beta=1e-4), tight_limits, mesh="disc")


def constraint_steps(full):
    """The same on a finer mesh. It takes 12 GB."""
    problem = cases.lognormal(2000 if full else 200, 1.0, 128 if full else 32, beta=1e-4)
    return _rows(problem, limits)


def hard_risks(full):
    """500 samples at variance 5 and beta = 1e-8. The upper bound is 40% of the control's peak."""
    return _rows(
        cases.lognormal(500 if full else 100, 5.0, 32 if full else 12, beta=1e-8), hard_features
    )
