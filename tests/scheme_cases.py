"""Time schemes with a longer past, inputs that differ by step, and states that fall into stages.

Each case returns Problem's arguments. In those of `QUADRATIC` the states are affine in the control,
and the objective is quadratic. What stands for the past never meets the Dirichlet conditions.
"""

import numpy as np
import ufl
from dolfinx import fem
from scipy import stats
from ufl import div, dot, ds, dx, grad, inner

import fenics_robust_ocp as rocp
from general_cases import dofs_on, interpolated, left, wavy
from time_cases import Slab, among

QUADRATIC, NONLINEAR = {}, {}
EVEN, UNEVEN = np.linspace(0, 0.4, 5), np.array([0.1, 0.15, 0.3, 0.45, 0.55])
WEIGHTS = (0.5, 0.2, 0.3)
SLACK = 1e3  # a limit that no case reaches
BDF = {2: (3 / 2, -2, 1 / 2), 3: (11 / 6, -3, 3 / 2, -1 / 3)}


def right(x):
    return np.isclose(x[0], 1)


def courses(target, steps, seed=0):
    """Positive values for each sample and step, which do not depend on how the mesh is split."""
    shape = len(WEIGHTS), steps
    size, phase = np.random.default_rng(seed).uniform(0.5, 2, (2, *shape))
    if isinstance(target, fem.Constant):
        return size
    x = target.function_space.tabulate_dof_coordinates()
    return size[..., None] * (1 + 0.5 * np.sin(4 * phase[..., None] + 3 * x[:, 0] - 2 * x[:, 1]))


def in_time(*targets, steps=4, fixed=()):
    """An ensemble in which the targets differ by step, and the fixed ones by sample alone."""
    samples = {target: courses(target, 1, seed=9)[:, 0] for target in fixed}
    tables = {target: courses(target, steps, seed) for seed, target in enumerate(targets)}
    return rocp.Ensemble(samples, WEIGHTS, in_time=tables)


class Scheme(Slab):
    """`Slab` with two earlier states, a previous control, and data that a case may make random."""

    def __init__(self, comm, cells=2):
        super().__init__(comm, cells)
        self.earlier = [
            interpolated(self.V, lambda x: 0.2 + 0.6 * x[0] - 0.1 * x[1]),
            interpolated(self.V, lambda x: 0.4 - 0.3 * x[0] * x[1]),
        ]
        self.last_u = interpolated(self.V, lambda x: 2 - x[0] + x[1])
        self.kappa.interpolate(lambda x: 1 + x[1])
        self.source, self.weight = (interpolated(self.V, lambda x: 1 + x[0]) for _ in range(2))
        self.film, self.flux = fem.Constant(self.domain, 0.7), fem.Constant(self.domain, 0.4)
        self.exchange = (self.film * self.y - self.flux) * self.v * ds - self.source * self.v * dx
        self.tracking = 0.5 * (self.y - self.target) ** 2 * dx
        self.roughness = 1e-4 * ((self.u - self.last_u) / self.dt) ** 2 * dx

    def bdf(self, order):
        """The heat equation by a backward differentiation formula."""
        change = sum(a * y for a, y in zip(BDF[order], [self.y, self.before, *self.earlier]))
        return change / self.dt * self.v * dx + self.diffusion - self.forcing

    def held(self, value, where=left, space=None):
        space = space or self.V
        return fem.dirichletbc(value, dofs_on(space, where), space)

    def arguments(self, samples=3, **changes):
        return super().arguments(samples, **{"bcs": [self.held(0.5)], **changes})

    def from_initial_state(self, **changes):
        return self.arguments(control=self.before, cost=0.5 * self.before**2 * dx, **changes)


# Schemes that read earlier states.


@among(QUADRATIC)
def bdf2(comm, cells=2):
    s = Scheme(comm, cells)
    time = s.steps(EVEN, earlier=s.earlier[:1], update=s.move_target)
    return s.arguments(residual=s.bdf(2), time=time)


@among(QUADRATIC)
def bdf3(comm, cells=2):
    s = Scheme(comm, cells)
    return s.arguments(residual=s.bdf(3), time=s.steps(np.arange(6) / 10, earlier=s.earlier))


@among(QUADRATIC)
def random_earlier(comm, cells=2):
    """The matrix is fixed. The states before the first step are random, but for the middle one."""
    s = Scheme(comm, cells)
    ensemble = rocp.Independent(wavy(s.before), wavy(s.earlier[1])).monte_carlo(4)
    return s.arguments(residual=s.bdf(3), ensemble=ensemble, time=s.steps(EVEN, earlier=s.earlier))


@among(NONLINEAR)
def nonlinear_bdf2(comm, cells=2):
    """A reaction with one implicit factor, and two that are extrapolated from the past."""
    s = Scheme(comm, cells)
    reaction = (s.y**3 + s.y * (2 * s.before - s.earlier[0]) ** 2) * s.v * dx
    return s.arguments(residual=s.bdf(2) + reaction, time=s.steps(EVEN, earlier=s.earlier[:1]))


@among(QUADRATIC)
def newmark(comm, cells=2):
    """The wave equation by average acceleration, as two steps in the displacement alone."""
    s = Scheme(comm, cells)
    inertia = (s.y - 2 * s.before + s.earlier[0]) / s.dt**2 * s.v
    stiffness = s.kappa * inner(grad(s.y + 2 * s.before + s.earlier[0]), grad(s.v)) / 4
    time = s.steps(EVEN, earlier=s.earlier[:1])
    return s.arguments(residual=(inertia + stiffness) * dx - s.forcing, time=time)


# Blocks that can be solved one after another.


@among(QUADRATIC)
def newmark_in_blocks(comm, cells=2):
    """The acceleration is solved for first, though it is the last block."""
    s = Scheme(comm, cells)
    spaces = s.V, s.V.clone(), s.V.clone()
    w, a = (fem.Function(space) for space in spaces[1:])
    w0, a0 = (interpolated(space, lambda x: x[0] - x[1] + 0.2) for space in spaces[1:])
    v, q, z = map(ufl.TestFunction, spaces)
    moved = s.before + s.dt * w0 + s.dt**2 / 4 * (a0 + a)
    return s.arguments(
        residual=[
            (s.y - moved) * v * dx,
            (w - w0 - s.dt / 2 * (a0 + a)) * q * dx,
            ((a - s.u) * z + s.kappa * inner(grad(moved), grad(z))) * dx,
        ],
        state=[s.y, w, a],
        bcs=[s.held(0.0, space=spaces[2])],
        time=rocp.TimeSteps(EVEN, previous=[s.before, w0, a0], dt=s.dt),
    )


@among(NONLINEAR)
def pressure_correction(comm, cells=2):
    """Navier-Stokes in a channel: a tentative velocity, the pressure, and the projection."""
    s = Scheme(comm, cells)
    W = fem.functionspace(s.domain, ("Lagrange", 2, (2,)))
    spaces = W, s.V, W.clone()
    state, previous = ([fem.Function(space) for space in spaces] for _ in range(2))
    (tentative, p, w), (_, p0, w0) = state, previous
    v, q, z = map(ufl.TestFunction, spaces)
    u = fem.Function(fem.functionspace(s.domain, ("DG", 0, (2,))))
    viscosity = fem.Constant(s.domain, 1.0)
    inflow = interpolated(W, lambda x: (4 * x[1] * (1 - x[1]), 0 * x[1]))
    w0.interpolate(lambda x: (3 * x[1] * (1 - x[1]), 0.2 * x[0]))
    p0.interpolate(lambda x: 1.1 - x[0])
    closed = dofs_on(W, lambda x: left(x) | np.isclose(x[1] * (1 - x[1]), 0))
    momentum = (tentative - w0) / s.dt + grad(tentative) * w0 + grad(p0) - u
    miss = w - ufl.as_vector([0.7, 0.2])
    return s.arguments(
        residual=[
            (dot(momentum, v) + viscosity * inner(grad(tentative), grad(v))) * dx,
            (dot(grad(p - p0), grad(q)) + div(tentative) / s.dt * q) * dx,
            dot(w - tentative + s.dt * grad(p - p0), z) * dx,
        ],
        state=state,
        control=u,
        bcs=[fem.dirichletbc(inflow, closed), s.held(0.0, right)],
        ensemble=rocp.RandomParameter(viscosity, stats.uniform(0.1, 0.2)).monte_carlo(3),
        loss=0.5 * dot(miss, miss) * dx,
        cost=0.5 * inner(u, u) * dx,
        beta=1e-2,
        time=rocp.TimeSteps(EVEN, previous=previous, dt=s.dt),
    )


def darcy(comm, cells, *, random_flow, pumped, times=None):
    """Transport in the flow of the second block. The control is a well if it is `pumped`."""
    s = Scheme(comm, cells)
    Q = s.V.clone()
    p, permeability = fem.Function(Q), interpolated(s.V, lambda x: 2 - x[1])
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(s.V, Q))
    well, source = (s.u, s.source) if pumped else (s.source, s.u)
    flow = permeability * dot(grad(p), grad(q)) - well * q
    drift = -permeability * dot(grad(p), grad(s.y))
    transport, time = s.kappa * dot(grad(s.y), grad(v)) + (drift - source) * v, None
    if times is not None:
        transport += (s.y - s.before) / s.dt * v
        time = rocp.TimeSteps(times, previous=[s.before, fem.Function(Q)], dt=s.dt)
    return s.arguments(
        residual=(transport + flow) * dx,
        state=[s.y, p],
        bcs=[s.held(0.5), s.held(1.0, space=Q), s.held(0.0, right, Q)],
        ensemble=wavy(permeability if random_flow else s.kappa).monte_carlo(4, seed=1),
        beta=1e-2,
        time=time,
    )


@among(QUADRATIC)
def darcy_with_random_flow(comm, cells=2):
    return darcy(comm, cells, random_flow=True, pumped=False)


@among(NONLINEAR)
def darcy_with_random_transport(comm, cells=2):
    """The flow depends on the control, and is the same for all the samples."""
    return darcy(comm, cells, random_flow=False, pumped=True)


@among(NONLINEAR)
def darcy_in_time_with_random_flow(comm, cells=2):
    return darcy(comm, cells, random_flow=True, pumped=True, times=EVEN)


@among(QUADRATIC)
def darcy_in_time_with_random_transport(comm, cells=2):
    """The flow is the same for all controls, samples and steps."""
    return darcy(comm, cells, random_flow=False, pumped=False, times=UNEVEN)


def filtered(s):
    """A density, and the equation of the Helmholtz filter that makes it from the control."""
    density = fem.Function(s.V.clone())
    q = ufl.TestFunction(density.function_space)
    s.u.x.array[:] = density.x.array[:] = 1
    return density, (0.05 * dot(grad(density), grad(q)) + (density - s.u) * q) * dx


@among(NONLINEAR)
def filter_before_diffusion(comm, cells=2):
    """The second stage has a matrix for each sample, and the loss holds both blocks."""
    s = Scheme(comm, cells)
    density, smoothing = filtered(s)
    conduction = s.kappa * ufl.exp(density) * dot(grad(s.y), grad(s.v)) - 9 * s.v
    return s.arguments(
        residual=[conduction * dx(degree=3), smoothing],
        state=[s.y, density],
        loss=s.tracking + 0.05 * density**2 * dx,
        beta=0.1,
    )


@among(NONLINEAR)
def filter_before_elasticity(comm, cells=2):
    """Compliance under a random load, so that neither stage has a random matrix."""
    s = Scheme(comm, cells)
    density, smoothing = filtered(s)
    W = fem.functionspace(s.domain, ("Lagrange", 1, (2,)))
    y, v, load = fem.Function(W), ufl.TestFunction(W), fem.Constant(s.domain, np.zeros(2))
    stress = (0.1 + density**3) * (ufl.sym(grad(y)) + 0.4 * div(y) * ufl.Identity(2))
    return s.arguments(
        residual=[(inner(stress, grad(v)) - dot(load, v)) * dx(degree=3), smoothing],
        state=[y, density],
        bcs=[s.held(np.zeros(2), space=W)],
        ensemble=rocp.Ensemble({load: [[0.3, -1], [-0.5, -0.8], [0.1, -1.4]]}, WEIGHTS),
        loss=dot(load, y) * dx,
        beta=1.0,
        gamma=0.0,
    )


# One matrix for all the samples. It is not symmetric, so the adjoint needs its transpose.


def loaded(s, **changes):
    inputs = rocp.Independent(wavy(s.source), rocp.RandomParameter(s.flux, stats.norm()))
    residual = s.diffusion + 2 * s.y.dx(0) * s.v * dx + s.exchange - s.forcing
    residual = residual + s.rate if "time" in changes else residual
    return s.arguments(residual=residual, ensemble=inputs.monte_carlo(5), **changes)


@among(QUADRATIC)
def random_loads(comm, cells=2):
    return loaded(Scheme(comm, cells))


@among(QUADRATIC)
def random_loads_in_time(comm, cells=2):
    s = Scheme(comm, cells)
    return loaded(s, time=s.steps(UNEVEN))


# The control of the step before.


@among(QUADRATIC)
def rate_penalty(comm, cells=2, steady_control=False):
    s = Scheme(comm, cells)
    time = s.steps(UNEVEN, previous_control=s.last_u, steady_control=steady_control)
    return s.arguments(residual=s.heat, loss=s.tracking + s.roughness, time=time)


@among(QUADRATIC)
def rate_penalty_on_a_steady_control(comm, cells=2):
    """Only the jump from the given value into the first step is penalised."""
    return rate_penalty(comm, cells, steady_control=True)


@among(QUADRATIC)
def rate_penalty_on_actuators(comm, cells=2):
    s = Scheme(comm, cells)
    powers, last = fem.Constant(s.domain, np.zeros(2)), fem.Constant(s.domain, (3.0, -1.0))
    return s.arguments(
        residual=s.rate + s.diffusion - powers[0] * s.v * dx - powers[1] * s.v * ds,
        control=powers,
        loss=s.tracking + 0.01 * dot(powers - last, powers - last) * dx(s.domain),
        cost=0.5 * dot(powers, powers) * dx(s.domain),
        time=s.steps(UNEVEN, previous_control=last),
    )


@among(QUADRATIC)
def delayed_control(comm, cells=2):
    """A part of the control acts one step late."""
    s = Scheme(comm, cells)
    time = s.steps(UNEVEN, previous_control=s.last_u)
    return s.arguments(residual=s.heat - 0.6 * s.last_u * s.v * dx, time=time)


@among(NONLINEAR)
def delayed_control_in_products(comm, cells=2):
    """The previous control has a second derivative with itself, the control and each state."""
    s = Scheme(comm, cells)
    others = s.y + 0.5 * s.before + 0.3 * s.earlier[0] + 0.1 * s.u + 0.05 * s.last_u
    time = s.steps(UNEVEN, earlier=s.earlier[:1], previous_control=s.last_u)
    return s.arguments(residual=s.heat + 0.1 * s.last_u * others * s.v * dx, time=time, beta=1e-2)


# Functionals of the past.


@among(QUADRATIC)
def past_in_the_functionals(comm, cells=2):
    """The residual holds neither the earlier state nor the previous control."""
    s = Scheme(comm, cells)
    bend = s.y - 2 * s.before + s.earlier[0]
    final = (bend**2 + 1e-3 * s.last_u**2) * dx
    return s.arguments(
        residual=s.heat,
        loss=s.tracking + (0.3 * (s.y - s.before) ** 2 + 0.2 * bend**2) * dx,
        constraints=[rocp.Constraint((s.before * s.earlier[0] + s.last_u) * dx, upper=SLACK)],
        time=s.steps(UNEVEN, earlier=s.earlier[:1], previous_control=s.last_u, final_loss=final),
    )


@among(NONLINEAR)
def past_in_a_soft_loss(comm, cells=2):
    """The equation is linear, and the loss's second derivatives join three steps."""
    s = Scheme(comm, cells)
    soft = ufl.sqrt(0.1 + (s.y + s.before - s.earlier[0] - s.target) ** 2) * dx(degree=2)
    time = s.steps(EVEN, earlier=s.earlier[:1])
    return s.arguments(residual=s.bdf(2), loss=soft, time=time, gamma=0.0)


# The initial state as the control.


@among(QUADRATIC)
def initial_state(comm, cells=2):
    s = Scheme(comm, cells)
    time = s.steps(UNEVEN, final_loss=s.tracking)
    return s.from_initial_state(residual=s.rate + s.diffusion, loss=None, time=time)


@among(NONLINEAR)
def nonlinear_initial_state(comm, cells=2):
    s = Scheme(comm, cells)
    residual = s.rate + s.diffusion + s.y * (s.y**2 + 0.2 * s.before**2) * s.v * dx
    return s.from_initial_state(residual=residual, time=s.steps(UNEVEN), beta=1e-2)


@among(QUADRATIC)
def initial_state_with_earlier(comm, cells=2, times=EVEN):
    """The control is `previous` in the first step, and `earlier[0]` in the second."""
    s = Scheme(comm, cells)
    change = (1.5 * s.y - 2 * s.before + 0.5 * s.earlier[0]) / s.dt
    return s.from_initial_state(
        residual=change * s.v * dx + s.diffusion + s.exchange,
        ensemble=in_time(s.flux, steps=len(times) - 1, fixed=[s.kappa]),
        loss=s.tracking + 0.1 * (s.y - s.before) ** 2 * dx,
        constraints=[rocp.Constraint((s.before + 0.5 * s.earlier[0]) * dx, upper=SLACK)],
        time=s.steps(times, earlier=s.earlier[:1]),
    )


# Inputs that differ from step to step.


class Exposed(Scheme):
    """One set of forms, with a Function and a Constant in each place that an input may have."""

    def __init__(self, comm, cells):
        super().__init__(comm, cells)
        self.level, self.price, self.wall = (fem.Constant(self.domain, c) for c in (0.1, 0.8, 0.3))
        self.inlet = interpolated(self.V, lambda x: 0.5 + x[1])

    def under(self, ensemble):
        corner = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0] + x[1], 2))
        used = (self.weight * self.y + self.price * self.u) * dx
        return self.arguments(
            residual=self.heat + self.exchange,
            bcs=[
                fem.dirichletbc(self.inlet, dofs_on(self.V, left)),
                fem.dirichletbc(self.wall, corner, self.V),
            ],
            ensemble=ensemble,
            loss=0.5 * (self.y - self.target - self.level) ** 2 * dx,
            constraints=[rocp.Constraint(used, upper=SLACK)],
            time=self.steps(EVEN),
        )


@among(QUADRATIC)
def in_time_in_the_matrix(comm, cells=2):
    """The steps are even, so the inputs alone make their matrices differ."""
    s = Exposed(comm, cells)
    return s.under(in_time(s.kappa, s.film))


@among(QUADRATIC)
def in_time_in_the_load(comm, cells=2):
    s = Exposed(comm, cells)
    return s.under(in_time(s.source, s.flux))


@among(QUADRATIC)
def in_time_in_the_loss(comm, cells=2):
    """All the samples have the same states, but not the same adjoints."""
    s = Exposed(comm, cells)
    return s.under(in_time(s.target, s.level))


@among(QUADRATIC)
def in_time_in_a_constraint(comm, cells=2):
    s = Exposed(comm, cells)
    return s.under(in_time(s.weight, s.price, fixed=[s.kappa]))


@among(QUADRATIC)
def in_time_in_dirichlet_values(comm, cells=2):
    s = Exposed(comm, cells)
    return s.under(in_time(s.inlet, s.wall))


@among(QUADRATIC)
def random_process(comm, cells=2):
    s = Exposed(comm, cells)
    process = rocp.RandomProcess(s.flux, EVEN, 0.5, 0.2, mean=lambda t: 1 - 2 * t)
    return s.under(rocp.Independent(process, wavy(s.kappa)).sobol(4))


# All of those that go together.


def combined(comm, cells, times, reaction):
    s = Scheme(comm, cells)
    residual = s.bdf(2) + s.exchange - 0.6 * s.last_u * s.v * dx
    used = (s.source * s.before + 0.5 * s.earlier[0] + 0.1 * s.last_u) * dx
    return s.arguments(
        residual=residual + s.y**3 * s.v * dx if reaction else residual,
        ensemble=in_time(s.film, s.source, steps=len(times) - 1, fixed=[s.kappa]),
        loss=s.tracking + s.roughness + 0.1 * (s.y - s.earlier[0]) ** 2 * dx,
        constraints=[rocp.Constraint(used, upper=SLACK)],
        time=s.steps(times, earlier=s.earlier[:1], previous_control=s.last_u),
    )


@among(QUADRATIC)
def everything(comm, cells=2, times=EVEN):
    return combined(comm, cells, times, reaction=False)


@among(NONLINEAR)
def everything_with_a_reaction(comm, cells=2, times=EVEN):
    return combined(comm, cells, times, reaction=True)
