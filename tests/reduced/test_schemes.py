"""General time schemes and stages, against a plain loop that only evaluates the user's forms."""

import functools
import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fenics_robust_ocp as rocp
from dense_reference import Field, array_of
from fenics_robust_ocp.preconditioner.in_time import PreconditionerInTime
from general_cases import (
    WORLD,
    dofs_on,
    everywhere,
    found_once,
    interpolated,
    on_every_split,
    problem_of,
)
from scheme_cases import NONLINEAR, QUADRATIC, Scheme, everything
from simulation import Simulation, SimulationInTime, blocks_of
from time_cases import rows_of

SELF = MPI.COMM_SELF
CASES = QUADRATIC | NONLINEAR
LENGTHS = np.array([0.04, 0.02, 0.01])
# These have all the new arguments between them.
COMBINED = ["everything", "initial_state_with_earlier"]
STAGED = ["darcy_in_time_with_random_transport", "random_loads"]
GOALS = ["cvar", "bounds", "sparsity", "mean limit", "cvar limit", "always", "mostly"]


def hessian_times(solver, control, direction):
    """The one place where these tests ask for the Hessian."""
    return solver.hessian_action(control, direction)


def plain_loop(arguments):
    return (SimulationInTime if arguments.get("time") else Simulation)(**arguments)


def varies(arguments):
    """Whether the control has a value for each step."""
    time = arguments.get("time")
    return bool(time) and not time.steady_control and arguments["control"] is not time.previous


def pattern(arguments, phase):
    """A positive control that differs by point, component and step, on any split of the mesh."""
    control = arguments["control"]

    def in_step(step):
        parts = np.arange(np.prod(control.ufl_shape, dtype=int))
        if isinstance(control, fem.Constant):
            return fem.Constant(control.ufl_domain(), 1 + 0.5 * np.sin(phase * step + parts + 1))
        return interpolated(
            control.function_space,
            lambda x: 1 + 0.5 * np.sin(phase * (step + 1 + x[0]) - 2 * x[1] + parts[:, None]),
        )

    if varies(arguments):
        return [in_step(step) for step in range(len(arguments["time"].times) - 1)]
    return in_step(0)


def values_of(control):
    """The values of a control, in a row for each step if it has steps."""
    if isinstance(control, fem.Function):
        return control.x.array.copy()
    return np.array([array_of(step) for step in control])


def joined(states, arguments):
    """A state or an adjoint as the plain loop holds it: block after block, by step if in time."""
    steps = states if arguments.get("time") else [states]
    rows = np.array([np.hstack([block.x.array for block in blocks_of(step)]) for step in steps])
    return rows if arguments.get("time") else rows[0]


def assert_close(found, expected, share):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * abs(expected).max())


def assert_least(solution, plain):
    """The plain loop finds the same objective, and higher ones on both sides of the control."""
    best = values_of(solution.control)
    least = plain.objective(best)
    assert solution.objective == pytest.approx(least, rel=1e-8)
    moves = 2e-4 * abs(best).max() * np.random.default_rng(0).normal(size=(2, *best.shape))
    assert min(plain.objective(best + move) for move in (*moves, *-moves)) > least


@pytest.mark.parametrize("name", CASES)
def test_evaluate_agrees_with_the_plain_loop(name):
    arguments = CASES[name](SELF)
    control = pattern(arguments, 2.0)
    forms = [*blocks_of(arguments["residual"]), arguments["loss"] or arguments["cost"]]
    arrays = [array_of(own) for form in forms for own in (*form.coefficients(), *form.constants())]
    before = [array.copy() for array in arrays]
    found = rocp.evaluate(problem_of(arguments), control)
    each = [joined(found.state(i), arguments) for i in range(len(found.losses))]
    assert all(map(np.array_equal, arrays, before))

    plain, rows = plain_loop(CASES[name](SELF)), values_of(control)
    states, weights = plain.march(rows), plain.ensemble.weights
    assert found.objective == pytest.approx(plain.objective(rows, states), rel=1e-8)
    assert_close(found.losses, plain.losses, 1e-8)
    assert_close(np.stack(each, axis=-2), states, 1e-8)
    assert_close(joined(found.state_mean, arguments), weights @ states, 1e-8)
    spread = np.sqrt(weights @ (states - (weights @ states)[..., None, :]) ** 2)
    assert abs(joined(found.state_std, arguments) - spread).max() < 1e-6 * abs(states).max()
    for report, limit in zip(found.constraints, plain.more.get("constraints", ()), strict=True):
        expected = weights @ plain.functional(limit.form, rows, states)
        assert report.value == pytest.approx(expected, rel=1e-8)


@found_once
def along_a_line(name):
    """The plain loop's objective at a control, and at each of the lengths along a direction."""
    arguments = CASES[name](SELF)
    control, direction = (values_of(pattern(arguments, phase)) for phase in (2.0, 0.7))
    plain = plain_loop(arguments)
    return [plain.objective(control + length * direction) for length in (0, *LENGTHS)]


@pytest.mark.mpi
@on_every_split
@pytest.mark.parametrize("name", CASES)
def test_taylor_remainders_are_of_second_and_third_order(name, space):
    here, *ahead = along_a_line(name)
    arguments = CASES[name](comm := rocp.split_ranks(space))
    solver = rocp.Solver(problem_of(arguments))
    control, direction = (solver.to_vector(pattern(arguments, phase)) for phase in (2.0, 0.7))
    assert solver.objective(control) == pytest.approx(here, rel=1e-8)
    slope = comm.allreduce(solver.gradient(control) @ direction)
    product = hessian_times(solver, control, direction)
    second = np.array(ahead) - here - LENGTHS * slope
    third = second - LENGTHS**2 / 2 * comm.allreduce(product @ direction)
    np.testing.assert_allclose(np.log2(second[:-1] / second[1:]), 2, atol=0.1)
    if name in QUADRATIC:
        np.testing.assert_allclose(third / second, 0, atol=1e-4)
    else:
        np.testing.assert_allclose(np.log2(third[:-1] / third[1:]), 3, atol=0.2)

    # The remainders see one number of the product. Differences of the gradient see all of it.
    after, before = (solver.gradient(control + length * direction) for length in (1e-3, -1e-3))
    miss = (after - before) / 2e-3 - product
    assert comm.allreduce(miss @ miss) < 1e-4**2 * comm.allreduce(product @ product)


@pytest.mark.parametrize("order", [2, 3])
def test_bdf_converges_at_its_order(order):
    """The state exp(2 t) (1 + x) lies in the space, so the steps make all of the error."""

    def error(steps):
        s, times = Scheme(SELF, 3), np.linspace(0, 1, steps + 1)
        shape, wall = 1 + s.V.tabulate_dof_coordinates()[:, 0], fem.Function(s.V)
        for back, past in enumerate([s.before, *s.earlier]):
            past.x.array[:] = np.exp(-2 * back / steps) * shape

        def update(now):
            wall.x.array[:] = np.exp(2 * now) * shape

        arguments = s.arguments(
            residual=s.bdf(order),
            bcs=[fem.dirichletbc(wall, dofs_on(s.V, everywhere))],
            ensemble=rocp.Ensemble({s.kappa: np.outer([0.02, 0.1], np.ones_like(shape))}),
            time=s.steps(times, earlier=s.earlier[: order - 1], update=update),
        )
        exact = np.outer(np.exp(2 * times[1:]), shape)
        found = rocp.evaluate(problem_of(arguments), 2 * exact)
        return [abs(rows_of(found.state(i)) - exact).max() for i in range(2)]

    errors = np.array([error(steps) for steps in (20, 40, 80)])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), order, atol=0.15)


@pytest.mark.parametrize("name", [*list(QUADRATIC)[::3], *list(NONLINEAR)[::2]])
def test_the_solution_is_a_minimum_with_its_states_and_adjoints(name):
    arguments = CASES[name](SELF)
    solver = rocp.Solver(problem_of(arguments))
    solution, plain = solver.solve(rtol=1e-9), plain_loop(CASES[name](SELF))
    assert isinstance(solution.control, fem.Function) != varies(arguments)
    assert_least(solution, plain)
    elsewhere = abs(solver.gradient(pattern(arguments, 2.0))).max()
    assert abs(solver.gradient(solution.control)).max() < 1e-6 * elsewhere

    control, weights = values_of(solution.control), solution.weights
    states, adjoints = (
        np.stack([joined(field(i), arguments) for i in range(len(weights))], axis=-2)
        for field in (solution.state, solution.adjoint)
    )
    assert_close(states, plain.march(control), 1e-7)

    # The adjoints are those that make the Lagrangian stationary in the states.
    move = 1e-5 * plain.free() * np.random.default_rng(0).normal(size=states.shape)
    ends = states + move, states - move
    rise = np.subtract(*(plain.objective(control, end) for end in ends))
    change = np.subtract(*(plain.residuals(control, end) for end in ends))
    terms = weights[:, None] * plain.free() * adjoints * change
    assert abs(rise + terms.sum()) < 1e-6 * abs(terms).sum()


class Dense:
    """A quadratic case on two cells as dense arrays, from the plain loop at pairs of unit controls.

    A quadratic is held as its value, gradient and Hessian at zero. There is one for each sample's
    loss, and a last one for the rest of the objective.
    """

    def __init__(self, name):
        arguments = QUADRATIC[name](SELF, cells=1)
        plain, self.weights = plain_loop(arguments), arguments["ensemble"].weights
        self.shape = values_of(pattern(arguments, 1.0)).shape
        zero, size = np.zeros(self.shape), np.prod(self.shape)
        units, origin = np.eye(size).reshape(size, *self.shape), plain.march(zero)
        responses = np.array([plain.march(unit) - origin for unit in units])

        def at(*which, sign=1):
            control, states = (sign * own[list(which)].sum(axis=0) for own in (units, responses))
            total = plain.objective(control, origin + states)
            return np.append(plain.losses, total - self.weights @ plain.losses)

        ahead, behind = (np.array([at(k, sign=sign) for k in range(size)]) for sign in (1, -1))
        self.values, self.gradients = at(), (ahead - behind).T / 2
        self.hessians = np.empty((len(self.values), size, size))
        for i, j in itertools.combinations_with_replacement(range(size), 2):
            mixed = at(i, j) - ahead[i] - ahead[j] + self.values
            self.hessians[:, i, j] = self.hessians[:, j, i] = mixed
        shares = np.append(self.weights, 1)
        hessian = np.tensordot(shares, self.hessians, 1)
        self.least = np.linalg.solve(hessian, -shares @ self.gradients)

        # These are affine, and are held as a matrix whose first column is the value at zero.
        form, every = limited(arguments), np.array([origin, *(origin + responses)])
        used = np.array([plain.functional(form, *pair) for pair in zip([zero, *units], every)])
        first = plain.free() & (np.arange(origin.shape[-1]) < plain.states[0].x.array.size)
        states = np.moveaxis(every[..., first], -2, 1).reshape(size + 1, len(self.weights), -1)
        self.used, self.states = (
            np.moveaxis(np.concatenate([own[:1], own[1:] - own[0]]), 0, -1)
            for own in (used, states)
        )
        mass = fem.assemble_vector(
            fem.form(ufl.TestFunction(plain.control.function_space) * ufl.dx)
        )
        self.mass = np.outer(plain.widths if varies(arguments) else 1, mass.array).ravel()


dense = functools.cache(Dense)


def root_of(hessian):
    """R with R' R = hessian, which is positive semi-definite but for rounding."""
    values, vectors = np.linalg.eigh(hessian)
    return (vectors * np.sqrt(np.where(values > 1e-9 * values[-1], values, 0))).T


def limited(arguments):
    """The form of a case's constraint, or else the integral of its first block."""
    if limits := arguments.get("constraints"):
        return limits[0].form
    return blocks_of(arguments["state"])[0] * ufl.dx


@pytest.mark.parametrize("name", [*COMBINED, *STAGED, "bdf3", "rate_penalty_on_a_steady_control"])
def test_the_dense_solve(name):
    solution = rocp.solve(problem_of(QUADRATIC[name](SELF, cells=1)), rtol=1e-10)
    assert_close(values_of(solution.control).ravel(), dense(name).least, 1e-6)


@pytest.mark.parametrize(
    ("name", "goal"),
    [*itertools.product([*COMBINED, *STAGED], GOALS), ("in_time_in_a_constraint", "cvar limit")],
)
def test_kinks_and_limits_against_cvxpy(name, goal):
    """Each limit is set so that the minimum without it breaks it."""
    cp = pytest.importorskip("cvxpy")
    arguments, model = QUADRATIC[name](SELF, cells=1), dense(name)
    scale, weights = abs(model.least).max(), model.weights
    u = scale * (scaled := cp.Variable(model.least.size))
    point, free = cp.hstack([1, u]), np.append(1, model.least)
    *losses, rest = (
        value + gradient @ u + cp.sum_squares(scale * root_of(hessian) @ scaled) / 2
        for value, gradient, hessian in zip(model.values, model.gradients, model.hessians)
    )

    def cvar(values):
        threshold = cp.Variable()
        return threshold + weights @ cp.pos(values - threshold) / 0.4

    objective, limits = weights @ cp.hstack(losses) + rest, []
    if goal == "cvar":
        changes, objective = {"risk": rocp.CVaR(0.6)}, cvar(cp.hstack(losses)) + rest
    elif goal == "bounds":
        lower, upper = model.least.min() + np.ptp(model.least) * np.array([0.2, 0.7])
        changes, limits = {"bounds": (lower, upper)}, [lower <= u, u <= upper]
    elif goal == "sparsity":
        weight = 0.3 * abs(np.append(weights, 1) @ model.gradients / model.mass).max()
        changes, objective = {"sparsity": weight}, objective + weight * model.mass @ cp.abs(u)
    elif goal.endswith("limit"):
        upper, used = weights @ model.used @ free - 0.1, model.used @ point
        risk = rocp.CVaR(0.6) if goal == "cvar limit" else None
        changes = {"constraints": [rocp.Constraint(limited(arguments), upper=upper, risk=risk)]}
        limits = [(cvar(used) if risk else weights @ used) <= upper]
    else:
        upper, level = 0.8 * (model.states @ free).max(), 0.6 if goal == "mostly" else None
        peaks = cp.hstack([cp.max(rows @ point) for rows in model.states])
        by_block = [upper, None] if isinstance(arguments["state"], list) else upper
        changes = {"constraints": [rocp.StateBounds(upper=by_block, level=level)]}
        limits = [(cvar(peaks) if level else peaks) <= upper]
    least = cp.Problem(cp.Minimize(objective), limits).solve(solver="CLARABEL")
    assert abs(u.value - model.least).max() > 1e-2 * scale

    solution = rocp.solve(problem_of(arguments, **changes), rtol=1e-8)
    assert solution.objective == pytest.approx(least, rel=1e-5)
    assert_close(values_of(solution.control).ravel(), u.value, 3e-3)


@pytest.mark.parametrize("risk", [rocp.Entropic(30.0), rocp.MeanVariance(5.0)], ids=repr)
@pytest.mark.parametrize("name", [*COMBINED, *STAGED, "everything_with_a_reaction"])
def test_smooth_risk_measures(name, risk):
    solution = rocp.solve(problem_of(CASES[name](SELF), risk=risk), rtol=1e-8)
    assert_least(solution, plain_loop(CASES[name](SELF) | {"risk": risk}))


def last_of(control):
    return control if isinstance(control, fem.Function) else control[-1]


@found_once
def on_one_rank(name):
    """The objective and the last control of the solve that the plain loop confirms above."""
    solution = rocp.solve(problem_of(CASES[name](SELF), comm=SELF), rtol=1e-9)
    last = last_of(solution.control)
    return solution.objective, Field.of(last, last.x.array)


def assert_same(solution, name):
    objective, control = on_one_rank(name)
    assert solution.objective == pytest.approx(objective, rel=1e-7)
    assert control.error(last_of(solution.control)) < 1e-4


@pytest.mark.mpi
@on_every_split
@pytest.mark.parametrize(
    "options",
    [{"backend": "batched", "threads": 2}, {"backend": "petsc"}, {"max_memory": 1}],
    ids=str,
)
@pytest.mark.parametrize("name", [*COMBINED, *STAGED, "nonlinear_bdf2", "filter_before_elasticity"])
def test_other_means(name, options, space):
    problem = problem_of(CASES[name](rocp.split_ranks(space)))
    assert_same(rocp.solve(problem, rtol=1e-7, **options), name)


@pytest.mark.parametrize("name", COMBINED)
def test_multigrid(name):
    assert_same(rocp.solve(problem_of(CASES[name](SELF)), rtol=1e-7, backend="multigrid"), name)


@pytest.mark.parametrize(
    ("name", "cells", "steps"),
    [
        ("everything", 4, 20),
        ("everything_with_a_reaction", 2, 12),
        ("initial_state_with_earlier", 24, 32),
    ],
)
def test_a_long_march_without_room_for_its_states(name, cells, steps):
    """The backward march starts again from stored states, and needs the earlier ones there too."""
    arguments, found = CASES[name](SELF, cells, np.linspace(0, 0.4, steps + 1)), []
    for memory in (None, 1):
        solver = rocp.Solver(problem_of(arguments), max_memory=memory)
        control, direction = (solver.to_vector(pattern(arguments, phase)) for phase in (2.0, 0.7))
        gradient = solver.gradient(control)
        found.append((gradient, hessian_times(solver, control, direction), solver.pde_solves))
    (*kept, few), (*repeated, many) = found
    assert many > few
    for own, expected in zip(repeated, kept):
        assert_close(own, expected, 1e-7)


def test_evaluate_takes_fresh_inputs_in_time():
    arguments = CASES["in_time_in_the_load"](SELF)
    flux = next(own for own in arguments["ensemble"].targets if isinstance(own, fem.Constant))
    source = next(own for own in arguments["ensemble"].targets if own is not flux)
    rng, control = np.random.default_rng(3), pattern(arguments, 2.0)
    tables = {flux: rng.normal(size=(19, 4)), source: rng.normal(size=(19, 4, 9))}
    fresh = rocp.Ensemble({}, in_time=tables)
    np.testing.assert_array_equal(fresh.sample(7)[source], tables[source][7])
    found = rocp.evaluate(problem_of(arguments), control, fresh)
    plain = plain_loop(arguments | {"ensemble": fresh})
    assert found.objective == pytest.approx(plain.objective(values_of(control)), rel=1e-8)
    assert_close(found.losses, plain.losses, 1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("name", COMBINED)
def test_a_checkpoint_resumes_on_another_split(name, tmp_path):
    path, steps = WORLD.bcast(tmp_path) / "run", []
    with pytest.raises(rocp.ConvergenceError):
        rocp.solve(
            problem_of(CASES[name](WORLD), constraints=()), rtol=1e-9, max_it=2, checkpoint=path
        )
    solution = rocp.solve(
        problem_of(CASES[name](SELF), constraints=()),
        rtol=1e-9,
        checkpoint=path,
        callback=lambda step: steps.append(step.iteration),
    )
    assert steps[0] == 3
    assert_same(solution, name)


def test_a_checkpoint_tells_the_past_and_the_inputs_apart(tmp_path):
    """One entry is enough, also if it lies in neither the first nor the last sample and step."""

    def problem(change=None):
        arguments = everything(SELF)
        time, given = arguments["time"], arguments["ensemble"]
        tables = {own: np.array([given.sample(i)[own] for i in range(3)]) for own in given.targets}
        kappa, film, source = given.targets
        time.earlier[0].x.array[4] += 1e-3 * (change == "earlier")
        time.previous_control.x.array[4] += 1e-3 * (change == "previous_control")
        tables[film][2, 3] += 1e-3 * (change == "Constant")
        tables[source][1, 2, 4] += 1e-3 * (change == "Function")
        if change == "order":
            tables[film] = tables[film][:, [0, 2, 1, 3]]
        ensemble = rocp.Ensemble({kappa: tables.pop(kappa)}, given.weights, in_time=tables)
        return problem_of(arguments, ensemble=ensemble)

    rocp.solve(problem(), checkpoint=(path := tmp_path / "run"))
    for change in ("earlier", "previous_control", "Constant", "order", "Function"):
        with pytest.raises(rocp.ProblemError, match="another problem"):
            rocp.solve(problem(change), checkpoint=path)
    assert_same(rocp.solve(problem(), checkpoint=path), "everything")


@pytest.mark.mpi
@pytest.mark.parametrize("name", [*COMBINED, "random_process", "newmark_in_blocks"])
def test_a_saved_solution_loads_and_starts_a_solve(name, tmp_path):
    arguments, folder = CASES[name](SELF), WORLD.bcast(tmp_path) / "result"
    solution = rocp.solve(problem := problem_of(arguments), rtol=1e-9)
    solution.save(folder)
    loaded = rocp.load(folder)
    assert isinstance(loaded.control, fem.Function) != varies(arguments)
    np.testing.assert_array_equal(loaded.times, arguments["time"].times)
    np.testing.assert_array_equal(loaded.losses, solution.losses)
    np.testing.assert_array_equal(values_of(loaded.control), values_of(solution.control))
    np.testing.assert_array_equal(
        joined(loaded.state_mean, arguments), joined(solution.state_mean, arguments)
    )
    assert rocp.solve(problem, initial=loaded).iterations <= 1


@pytest.mark.parametrize("filters", ["low rank", "feedback"])
@on_every_split
def test_a_rate_penalty_adds_few_iterations(filters, space, monkeypatch):
    if filters == "feedback":
        monkeypatch.setattr(PreconditionerInTime, "_rank", 2)
    s = Scheme(rocp.split_ranks(space), 3)
    time = s.steps(np.linspace(0, 1, 41), previous_control=s.last_u)
    problem = problem_of(s.arguments(residual=s.heat, loss=s.tracking, time=time, beta=1e-6))
    solver, loss = rocp.Solver(problem), s.tracking + 0.1 * s.roughness
    assert solver.solve(loss=loss).iterations <= 2 * solver.solve().iterations + 2
    bounded, unbounded = (solver.solve(loss=loss, bounds=(None, top)) for top in (3.0, None))
    assert WORLD.allreduce(rows_of(bounded.control).max(initial=0), MPI.MAX) == 3
    assert bounded.objective > unbounded.objective


def test_the_arguments_stay_attributes_if_the_initial_state_is_the_control():
    arguments = CASES["initial_state_with_earlier"](SELF)
    problem = problem_of(arguments)
    assert problem.control is arguments["control"]
    again = {name: getattr(problem, name) for name in ("residual", "control", "loss", "cost")}
    found = rocp.solve(problem_of(arguments, **again))
    assert found.objective == pytest.approx(rocp.solve(problem).objective, rel=1e-9)


def test_threads_share_one_multigrid():
    arguments = CASES["random_loads"](SELF, 6)
    problem = problem_of(arguments, ensemble=arguments["ensemble"]._redraw(20, 1))
    expected = rocp.solve(problem, backend="batched").objective
    for _ in range(5):
        found = rocp.solve(problem, backend="multigrid", threads=2)
        assert found.objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", ["filter_before_diffusion", "filter_before_elasticity"])
def test_each_stage_may_have_a_sign_of_its_own(name):
    arguments = CASES[name](SELF)
    first, *others = arguments["residual"]
    control, direction = pattern(arguments, 1), pattern(arguments, 2)
    found = []
    for residual in ([first, *others], [-first, *others], [first, *(-own for own in others)]):
        solver = rocp.Solver(problem_of(arguments, residual=residual), backend="multigrid")
        found.append([*solver.gradient(control), *hessian_times(solver, control, direction)])
    np.testing.assert_allclose(found[1:], found[:1] * 2, 1e-6, 1e-8 * np.abs(found).max())


def test_a_new_loss_does_not_mix_two_values_of_the_previous_control():
    arguments = CASES["rate_penalty"](SELF)
    solver = rocp.Solver(problem_of(arguments))
    arguments["time"].previous_control.x.array[:] += 1
    with pytest.raises(rocp.ProblemError, match="has changed since this Solver was made"):
        solver.solve(loss=2 * arguments["loss"])


def test_a_delayed_source_gets_no_warning(caplog):
    s = Scheme(SELF)
    residual = ufl.replace(s.heat, {s.u: s.last_u})
    problem_of(s.arguments(residual=residual, time=s.steps([0, 1, 2], previous_control=s.last_u)))
    assert not caplog.records
