"""Small problems that mix equations, risks, bounds, sparsity, constraints and units, by seed.

Every limit comes from a known control, which keeps it, so each problem is feasible. That control
is found without the package's optimiser, and on one rank, so a seed gives the same problem with any
optimiser and on any ranks. Numbers sit in Constants and Functions, so that cases share their forms.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import optimize, stats
from ufl import dot, dx, grad

import fenics_robust_ocp as rocp

LINEAR = ("diffusion", "convection", "heat")
EQUATIONS = (*LINEAR, "semilinear", "coefficient", "reaction")
IN_TIME = ("heat", "reaction")
LEVELS = (0.5, 0.8, 0.9, 0.95)
_FAR = 100.0  # a bound that no state reaches, from which to measure the state's peak


class Units(NamedTuple):
    """What the control, the state and the loss are multiplied by."""

    control: float = 1.0
    state: float = 1.0
    loss: float = 1.0


class Case(NamedTuple):
    """A drawn problem. `Problem`'s own ``comm`` is left to its default, as in `general_cases`.

    Attributes:
        arguments: Those of `Problem`, and of `Program`.
        plain: The same without risk, bounds, sparsity and constraints. A linear program has none.
        description: One line.
        convex: Whether `Program.by_cvxpy` applies. It needs ``small=True, scaled=False``.
        units: The objective is ``units.loss`` times that of the same seed with ``scaled=False``.
        feasible: The unknowns of a control that keeps every limit, for a mesh on one rank.
    """

    arguments: dict
    plain: dict | None
    description: str
    convex: bool
    units: Units
    feasible: np.ndarray


class Limit(NamedTuple):
    """A constraint in units of one. The side is "<=", ">=" or "=". A level makes it one on CVaR."""

    quantity: str
    side: str
    level: float | None = None
    value: float = 0.0

    def __str__(self):
        level = f" at {self.level}" if self.level else ""
        return f"{self.quantity} {self.side} {self.value:.3g}{level}"


@dataclass(frozen=True)
class Recipe:
    """All the numbers of a problem, in units of one."""

    seed: int
    equation: str
    cells: int
    steps: int
    samples: int
    units: Units
    beta: float = 1.0
    gamma: float = 0.0
    risk: tuple[type, float] | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    sparsity: float = 0.0
    limits: tuple[Limit, ...] = ()

    def __str__(self):
        steps = f" x {self.steps} steps" if self.equation in IN_TIME else ""
        parts = [f"seed {self.seed}: {self.equation}", f"{self.cells} cells{steps}"]
        parts += [f"{self.samples} samples", f"beta {self.beta:g}", f"gamma {self.gamma:g}"]
        if self.risk:
            parts.append(f"{self.risk[0].__name__}({self.risk[1]:.3g})")
        if self.bounds != (None, None):
            parts.append(f"bounds {self.bounds}")
        if self.sparsity:
            parts.append(f"sparsity {self.sparsity:g}")
        units = "units of u, y and the loss {:g} {:g} {:g}".format(*self.units)
        return ", ".join([*parts, *map(str, self.limits), units])


class Model:
    """The forms of a recipe on the unit square, in the recipe's units."""

    def __init__(self, recipe, comm):
        self.recipe, units = recipe, recipe.units
        rng = np.random.default_rng([recipe.seed, 0])
        self.domain = mesh.create_unit_square(comm, recipe.cells, recipe.cells)
        self.V = V = fem.functionspace(self.domain, ("Lagrange", 1))
        self.y, self.u, self.kappa, self.previous = (fem.Function(V) for _ in range(4))
        self.per_y, self.per_u = self.constant(1 / units.state), self.constant(1 / units.control)
        self.per_loss, self.now = self.constant(units.loss), self.constant(1.0)
        self.residual = self._residual(rng)

        centre, self._spread = rng.uniform(0.35, 0.65, (2, 1)), rng.uniform(0.2, 0.8)
        shape = "smooth" if recipe.equation == "coefficient" else pick(rng, _TARGETS)
        self.target = self.field(lambda x: _TARGETS[shape](x, x[:2] - centre))
        self.window = self.field(lambda x: bump(x[:2] - centre, 8))
        self.price = self.field(lambda x: 0.5 + x[0] + 0.3 * np.sin(2 * x[1]))
        self.previous.interpolate(lambda x: 0.1 * units.state * arch(x))
        axes = 2 if recipe.equation == "coefficient" else pick(rng, (1, 2, 2))
        self._wall = self.dofs(lambda x: abs(x[:axes] - 0.5).max(axis=0) > 0.499)

    def constant(self, value):
        return fem.Constant(self.domain, np.array(value, float))

    def field(self, expression):
        function = fem.Function(self.V)
        function.interpolate(expression)
        function.x.scatter_forward()
        return function

    def dofs(self, where):
        return fem.locate_dofs_geometrical(self.V, where)

    def _residual(self, rng):
        y, u, v = self.per_y * self.y, self.per_u * self.u, ufl.TestFunction(self.V)
        equation, size = self.recipe.equation, rng.uniform(0.3, 1)
        flux = self.constant(size) * self.kappa * dot(grad(y), grad(v))
        if equation == "coefficient":  # with no control, the state peaks near 0.4
            return (ufl.exp(-u) * flux - self.constant(5.5 * size) * v) * dx(degree=2)
        terms = -u
        if equation == "convection":
            terms += dot(self.constant(size * rng.uniform(-8, 8, 2)), grad(y))
        if equation == "semilinear":
            terms += self.constant(rng.uniform(5, 50)) * y**3
        if equation == "reaction":  # each step has one solution, since the rate is below 1 / dt
            terms += self.constant(rng.uniform(1, 3)) * (y**3 - y)
        if equation in IN_TIME:
            terms += (y - self.per_y * self.previous) / self.constant(1 / self.recipe.steps)
        return (flux + terms * v) * dx

    def plain(self):
        """Tracking of a target, which grows with the time."""
        recipe, units = self.recipe, self.recipe.units

        def conductivity(x, xi):
            waves = np.sin(3 * x[0]), np.cos(2 * x[1] + x[0]), np.sin(5 * x[0] - 4 * x[1]) / 2
            return np.exp(self._spread * sum(own * wave for own, wave in zip(xi, waves)))

        field = rocp.RandomField(self.kappa, conductivity, [stats.norm()] * 3)
        miss = self.per_y * self.y - self.now * self.target
        arguments = {
            "residual": self.residual,
            "state": self.y,
            "control": self.u,
            "bcs": [fem.dirichletbc(0.0, self._wall, self.V)],
            "ensemble": field.monte_carlo(recipe.samples, seed=recipe.seed),
            "loss": 0.5 * self.per_loss * miss**2 * dx,
            "cost": 0.5 * ufl.inner(self.u, self.u) * dx,
            "beta": recipe.beta * units.loss / units.control**2,
            "gamma": recipe.gamma,
            "constraints": [],
        }
        if recipe.equation in IN_TIME:
            times = np.linspace(0, 1, recipe.steps + 1)
            arguments["time"] = rocp.TimeSteps(times, previous=self.previous, t=self.now)
        return arguments

    def features(self):
        recipe, units, risk = self.recipe, self.recipe.units, None
        if recipe.risk:
            kind, number = recipe.risk
            risk = kind(number if kind is rocp.CVaR else number / units.loss)
        return {
            "risk": risk,
            "bounds": tuple(own and own * units.control for own in recipe.bounds),
            "sparsity": recipe.sparsity * units.loss / units.control,
            "constraints": [self.constraint(limit) for limit in recipe.limits],
        }

    def constraint(self, limit):
        y, u, units = self.y, self.u, self.recipe.units
        integrand, unit = {
            "budget": (u, units.control),
            "moment": (self.price * u, units.control),
            "energy": (u * u, units.control**2),
            "output": (self.window * y, units.state),
            "state's moment": (self.price * y, units.state),
            "state's energy": (y * y, units.state**2),
            "state": (None, units.state),
            "inner state": (None, units.state),
        }[limit.quantity]
        sides = [None if limit.side == free else limit.value * unit for free in ("<=", ">=")]
        if integrand is not None:
            risk = limit.level and rocp.CVaR(limit.level)
            return rocp.Constraint(integrand * dx, *sides, risk=risk)
        inner = self.dofs(lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.26)
        dofs = inner if limit.quantity == "inner state" else None
        return rocp.StateBounds(*sides, dofs=dofs, level=limit.level)


def arch(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def bump(offset, sharpness):
    return np.exp(-sharpness * (offset**2).sum(axis=0))


_TARGETS = {
    "smooth": lambda x, offset: arch(x) * (0.6 + 0.6 * bump(offset, 6)),
    "hill and dip": lambda x, offset: bump(offset, 12) - 0.5 * bump(offset - 0.3, 25),
    "box": lambda x, offset: 1.0 * (abs(offset).max(axis=0) < 0.27),
}


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def rounded(value):
    return float(f"{value:.3g}")


def _sized(rng, seed, equation, small):
    cells, steps, samples = (int(rng.integers(*ends)) for ends in ((6, 11), (4, 7), (8, 65)))
    if equation in IN_TIME:
        cells, samples = 1 + cells // 2, 4 + samples // 2
    if small:
        cells, samples = (3, 6) if equation in IN_TIME else (4, 8)
        steps = 2 if equation == "heat" else 4
    powers = rng.integers(-6, 7, 3) * (rng.random() < 0.7)
    return Recipe(seed, equation, cells, steps, samples, Units(*(10.0 ** int(p) for p in powers)))


def _serial(recipe, **changes):
    """The plain problem on this rank alone, in units of one."""
    model = Model(replace(recipe, units=Units()), MPI.COMM_SELF)
    return model, {**model.plain(), "comm": MPI.COMM_SELF, **changes}


def _estimate(model, arguments):
    """Ten steps of L-BFGS towards the plain solution, and the sparsity that makes it zero."""
    solver = rocp.Solver(rocp.Problem(**arguments), threads=1, progress=False)
    mass = fem.Function(model.V)
    fem.assemble_vector(mass.x.array, fem.form(ufl.TestFunction(model.V) * dx))
    mass = solver.to_vector(mass)
    mass = mass / mass.sum()
    steepest = abs(solver.gradient(0 * mass) / mass).max()
    root, reach = np.sqrt(mass), 2.0 if model.recipe.equation == "coefficient" else np.inf
    found = optimize.minimize(
        lambda z: (solver.objective(z / root), solver.gradient(z / root) / root),
        0 * mass,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(-reach * root, reach * root),
        options={"maxiter": 10, "gtol": 0, "ftol": 1e-12},
    )
    return found.x / root, steepest


def _kept_by(control, model, arguments, limits, rng):
    """The limits at values that a control keeps with 1% to 8% to spare, and its evaluation."""
    probes = [own._replace(value=-_FAR if own.side == ">=" else _FAR) for own in limits]
    constraints = [model.constraint(probe) for probe in probes]
    problem = rocp.Problem(**{**arguments, "constraints": constraints})
    evaluation, kept = rocp.evaluate(problem, control, threads=1, progress=False), []
    for probe, constraint, report in zip(probes, constraints, evaluation.constraints):
        value, sign = report.value, {"<=": 1, ">=": -1, "=": 0}[probe.side]
        if isinstance(constraint, rocp.StateBounds):
            value = probe.value + sign * value
        slack = sign * rng.uniform(0.015, 0.075) * abs(value)
        kept.append(probe._replace(value=rounded(value + slack) if sign else value))
    return tuple(kept), evaluation


@functools.cache
def _mixed(seed, small):
    rng = np.random.default_rng([seed, 1])
    recipe = _sized(rng, seed, pick(rng, EQUATIONS), small)
    beta, gamma = 10.0 ** -int(rng.integers(2, 8)), pick(rng, (0.0, 0.0, 0.1, 1.0))
    # Below this, the plain problem's best coefficient has a contrast beyond double precision.
    beta = max(beta, 1e-4) if recipe.equation == "coefficient" else beta
    recipe = replace(recipe, beta=beta, gamma=gamma)
    offered = [
        Limit("budget", "<="),
        Limit(pick(rng, ("moment", "state's moment")), "="),
        Limit("energy", "<="),
        Limit(pick(rng, ("output", "state's energy")), "<=", pick(rng, (None, pick(rng, LEVELS)))),
        Limit("state", "<=", pick(rng, (None, pick(rng, LEVELS)))),
    ]
    chosen = np.zeros(8, bool)
    while not chosen.any():
        chosen = rng.random(8) < [0.5, 0.5, 0.25, 0.25, 0.2, 0.25, 0.25, 0.35]
    risky, bounded, sparse, *limited = chosen

    model, arguments = _serial(recipe)
    estimate, steepest = _estimate(model, arguments)
    control, bounds = rng.uniform(0.5, 0.8) * estimate, (None, None)
    if bounded:
        top = rounded(rng.uniform(0.6, 1) * abs(control).max())
        bounds = pick(rng, [(0.0, top), (0.0, top), (-top / 8, top), (None, top), (0.0, None)])
        control = np.clip(control, *bounds)
    limits = [limit for limit, taken in zip(offered, limited) if taken]
    limits, evaluation = _kept_by(control, model, arguments, limits, rng)
    risks = [
        (rocp.CVaR, pick(rng, LEVELS)),
        (rocp.Entropic, rounded(rng.uniform(0.3, 3) / evaluation.std)),
        (rocp.MeanVariance, rounded(rng.uniform(0.1, 1) / evaluation.std)),
    ]
    risk = pick(rng, [risks[0], *risks]) if risky else None
    sparsity = rounded(steepest * 10 ** rng.uniform(-2.3, -1)) if sparse else 0.0
    return replace(recipe, risk=risk, bounds=bounds, sparsity=sparsity, limits=limits), control


def draw(seed, comm=MPI.COMM_SELF, *, small=False, scaled=True):
    """A tracking problem with at least one feature, on a mesh over `comm`.

    `small` gives a size for `Program`. Without `scaled`, it is the same problem in units of one.
    """
    recipe, control = _mixed(seed, small)
    recipe = recipe if scaled else replace(recipe, units=Units())
    model = Model(recipe, comm)
    plain, feasible = model.plain(), recipe.units.control * control
    convex = recipe.equation in LINEAR and not (recipe.risk and recipe.risk[0] is rocp.MeanVariance)
    return Case(plain | model.features(), plain, str(recipe), convex, recipe.units, feasible)


@functools.cache
def _linear(seed, small):
    rng = np.random.default_rng([seed, 2])
    recipe = _sized(rng, seed, pick(rng, LINEAR), small)
    goal, level = pick(rng, ("least power", "most output")), pick(rng, (None, pick(rng, LEVELS)))
    if goal == "least power":
        needs = [Limit("inner state", ">=", level), Limit("output", ">=")]
        others = [Limit("state", "<="), Limit("budget", "=")]
    else:
        needs = [Limit("state", "<=", level), Limit("budget", "<=")]
        others = [Limit("state's moment", "<=", pick(rng, LEVELS)), Limit("moment", "=")]
    limits = pick(rng, [needs[:1], needs[:1], needs[1:], needs])
    limits += [limit for limit in others if rng.random() < 0.25]

    model, arguments = _serial(recipe)
    control = model.field(lambda x: 2 + 8 * arch(x)).x.array.copy()
    control = np.tile(control, recipe.steps if recipe.equation in IN_TIME else 1)
    limits, evaluation = _kept_by(control, model, arguments, limits, rng)
    top, risk, charge = rounded(rng.uniform(11, 30)), None, 0.0
    if goal == "least power":  # the price is positive, so the lower bound is enough
        top = pick(rng, (top, top, None))
    else:
        risk = pick(rng, (None, None, (rocp.CVaR, pick(rng, LEVELS))))
        mean = evaluation.state_mean[-1] if recipe.equation in IN_TIME else evaluation.state_mean
        charge = pick(rng, (0.0, rounded(0.01 * mean.x.array.max())))
    recipe = replace(recipe, beta=0.0, risk=risk, bounds=(0.0, top), limits=limits)
    return recipe, control, goal, charge


def linear_program(seed, comm=MPI.COMM_SELF, *, small=False, scaled=True):
    """A feasible and bounded linear program with ``beta=0``. The options are those of `draw`.

    It asks for the least power, which is a loss of the control alone, or for the most output.
    """
    recipe, control, goal, charge = _linear(seed, small)
    recipe = recipe if scaled else replace(recipe, units=Units())
    model = Model(recipe, comm)
    loss = model.price * model.per_u * model.u
    if goal == "most output":
        loss = model.constant(charge) * loss - model.window * model.per_y * model.y
    arguments = model.plain() | model.features() | {"loss": model.per_loss * loss * dx}
    if "time" in arguments:  # no form holds the time
        arguments["time"] = rocp.TimeSteps(arguments["time"].times, previous=model.previous)
    feasible = recipe.units.control * control
    return Case(arguments, None, f"{recipe}, {goal}", True, recipe.units, feasible)
