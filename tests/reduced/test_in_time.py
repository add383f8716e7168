"""Problems in time, against a plain time loop that has no adjoint."""

import itertools
import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fenics_robust_ocp as rocp
from dense_reference import Field
from fenics_robust_ocp.kernels import calls
from fenics_robust_ocp.preconditioner.in_time import PreconditionerInTime
from fenics_robust_ocp.sweeps import plan
from general_cases import WORLD, found_once, on_every_split, problem_of, wavy
from simulation import SimulationInTime
from time_cases import LINEAR, NONLINEAR, Slab, heat, reaction, rows_of, steady_control

SELF = MPI.COMM_SELF
CASES = LINEAR | NONLINEAR
LONG = {
    "crank_nicolson": np.cumsum([0, *[0.02] * 14, 0.05, *[0.03] * 9]),
    "reaction": np.arange(9) / 20,
}
OBJECTIVES = {
    "bounds": {"bounds": (0, 8)},
    "sparsity": {"sparsity": 0.03},
    "cvar": {"risk": rocp.CVaR(0.6), "gamma": 0.0},
    "entropic": {"risk": rocp.Entropic(30.0), "bounds": (None, 9)},
}


@pytest.fixture
def feedback(monkeypatch):
    """Small problems get the preconditioner of large ones."""
    monkeypatch.setattr(PreconditionerInTime, "_rank", 2)


@pytest.mark.parametrize("name", ["heat", "crank_nicolson", "steady_control"])
def test_the_dense_solve_in_space_and_time(name):
    """The objective is a quadratic, which its values at pairs of unit vectors give."""
    arguments = LINEAR[name](SELF, cells=1, samples=3)
    solution, plain = rocp.solve(problem_of(arguments), rtol=1e-10), SimulationInTime(**arguments)
    found = rows_of(solution.control)
    units = 8 * np.eye(found.size).reshape(-1, *found.shape)
    origin = plain.march(0 * found)
    responses = [plain.march(unit) - origin for unit in units]

    def value(*which, sign=1):
        control = sum((sign * units[k] for k in which), 0 * found)
        return plain.objective(control, origin + sum(sign * responses[k] for k in which))

    ahead, behind = (np.array([value(k, sign=s) for k in range(found.size)]) for s in (1, -1))
    hessian, middle = np.empty((found.size, found.size)), value()
    for i, j in itertools.combinations_with_replacement(range(found.size), 2):
        hessian[i, j] = hessian[j, i] = value(i, j) - ahead[i] - ahead[j] + middle
    expected = -8 * np.linalg.solve(hessian, (ahead - behind) / 2)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("name", CASES)
def test_taylor_remainders_are_of_second_and_third_order(name):
    arguments = CASES[name](SELF)
    solver, plain = rocp.Solver(problem_of(arguments)), SimulationInTime(**arguments)
    size, steps = len(solver.to_vector(arguments["control"])), np.array([0.2, 0.1, 0.05])
    control, direction = np.random.default_rng(0).uniform(size=(2, size))

    def simulated(vector):
        return plain.objective(rows_of(solver.to_function(vector)))

    here = simulated(control)
    assert solver.objective(control) == pytest.approx(here, rel=1e-11)
    first = np.array([simulated(control + t * direction) for t in steps]) - here
    second = first - steps * (solver.gradient(control) @ direction)
    third = second - steps**2 / 2 * (solver.hessian_action(control, direction) @ direction)
    np.testing.assert_allclose(np.log2(second[:-1] / second[1:]), 2, atol=0.1)
    if name in LINEAR:
        np.testing.assert_allclose(third / second, 0, atol=1e-7)
    else:
        np.testing.assert_allclose(np.log2(third[:-1] / third[1:]), 3, atol=0.1)


@found_once
def confirmed(name, objective=None, long=False):
    """Fields of a solve on one rank, and its objective. A plain time loop finds nothing lower."""
    arguments = CASES[name](SELF, **{"times": LONG[name]} if long else {}) | OBJECTIVES.get(
        objective, {}
    )
    solution = rocp.solve(problem_of(arguments, comm=SELF), rtol=1e-9)
    plain, control = SimulationInTime(**arguments), rows_of(solution.control)
    bounds, sparsity = arguments.get("bounds", (-np.inf, np.inf)), arguments.get("sparsity", 0)
    test = ufl.TestFunction(solution.state_mean[0].function_space)
    mass = sparsity and fem.assemble_vector(fem.form(test * ufl.dx)).array

    def value(rows):
        rows = np.clip(rows, *bounds)
        return plain.objective(rows) + (sparsity and sparsity * plain.widths @ abs(rows) @ mass)

    states, weights = plain.march(control), solution.weights
    if WORLD.size == 1:
        assert solution.objective == pytest.approx(least := value(control), rel=1e-10)
        moves = 1e-4 * control * np.random.default_rng(0).normal(size=(2, *control.shape))
        inside = ~np.isin(control, bounds)
        assert min(value(control + inside * move) for move in (*moves, *-moves)) > least
        assert value(control + 1e-4) > least < value(control - 1e-4)
        assert objective in (None, "cvar") or 0 < np.isin(control, [0, *bounds]).mean() < 1
    mean, state = weights @ states, arguments["state"]
    rows = mean[0], np.sqrt(weights @ (states[-1] - mean[-1]) ** 2), states[1, 2]
    fields = [Field.of(arguments["control"], control[-1]), *(Field.of(state, own) for own in rows)]
    return fields, solution.objective


def assert_same(solution, expected):
    control = (
        solution.control if isinstance(solution.control, fem.Function) else solution.control[-1]
    )
    found = control, solution.state_mean[0], solution.state_std[-1], solution.state(2)[1]
    assert solution.objective == pytest.approx(expected[1], rel=1e-6)
    for field, function in zip(expected[0], found):
        assert field.error(function) < 1e-4


@pytest.mark.mpi
@pytest.mark.grid
@on_every_split
@pytest.mark.parametrize("name", CASES)
def test_the_solution_is_a_minimum(name, space, caplog):
    arguments = CASES[name](rocp.split_ranks(space))
    things = [*arguments["residual"].coefficients(), *arguments["residual"].constants()]
    things += arguments["loss"].coefficients() if arguments["loss"] else ()
    arrays = [thing.x.array if hasattr(thing, "x") else thing.value for thing in things]
    before = [array.copy() for array in arrays]
    solution = rocp.solve(problem_of(arguments), rtol=1e-7)
    assert_same(solution, confirmed(name))
    np.testing.assert_array_equal(solution.times, arguments["time"].times)
    assert len(solution.state_mean) == len(solution.adjoint(0)) == 3
    assert all(map(np.array_equal, arrays, before))
    assert not caplog.records


@pytest.mark.mpi
@on_every_split
@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_other_objectives(objective, large, space, request):
    expected = confirmed("heat", objective)
    if large:
        request.getfixturevalue("feedback")
    solver = rocp.Solver(problem_of(heat(rocp.split_ranks(space))))
    assert_same(solver.solve(**OBJECTIVES[objective]), expected)


def test_a_nonlinear_equation_with_a_risk_and_bounds(feedback):
    solution = rocp.solve(problem_of(reaction(SELF), **OBJECTIVES["entropic"]))
    assert_same(solution, confirmed("reaction", "entropic"))


@pytest.mark.mpi
@on_every_split
@pytest.mark.parametrize("name", ["crank_nicolson", "reaction"])
@pytest.mark.parametrize(
    "options", [{"max_memory": 1}, {"threads": 2}, {"backend": "petsc"}], ids=str
)
def test_other_means(options, name, space, monkeypatch):
    """Legs are short, so that there are more of them than snapshots."""
    long = "max_memory" in options and (name in LINEAR or WORLD.size == 1)
    expected = confirmed(name, long=True) if long else confirmed(name)
    monkeypatch.setattr(plan, "_SEGMENT_BYTES", 600)
    arguments = CASES[name](rocp.split_ranks(space), **{"times": LONG[name]} if long else {})
    problem = problem_of(arguments)
    near = rocp.solve(problem, rtol=1e-2) if name in NONLINEAR else None
    assert_same(rocp.solve(problem, rtol=1e-5, initial=near, **options), expected)


def test_the_adjoints_give_the_gradient():
    """At the minimum, the Lagrangian's derivative in each step's control vanishes."""
    arguments = heat(SELF)
    solution = rocp.solve(problem_of(arguments), rtol=1e-10)
    adjoints = sum(w * rows_of(solution.adjoint(i)) for i, w in enumerate(solution.weights))
    widths = np.diff(solution.times)[:, None]
    np.testing.assert_allclose(
        adjoints, arguments["beta"] * widths * rows_of(solution.control), atol=1e-11
    )


def test_evaluate_takes_a_control_in_any_form():
    arguments = heat(SELF)
    solution, kappa = rocp.solve(problem := problem_of(arguments)), arguments["ensemble"].targets[0]
    fresh, rows = wavy(kappa).monte_carlo(5, seed=7), rows_of(solution.control)
    plain = SimulationInTime(**arguments | {"ensemble": fresh})
    for control in (solution, solution.control, list(solution.control), rows, rows.ravel()):
        assert rocp.evaluate(problem, control, fresh).objective == pytest.approx(
            plain.objective(rows)
        )
    evaluation = rocp.evaluate(problem, solution.control[1], fresh)
    np.testing.assert_allclose(rows_of(evaluation.state(4)), plain.march(rows[1])[:, 4], atol=1e-12)
    with pytest.raises(rocp.ProblemError, match="has 2 steps, and the problem's has 3"):
        rocp.evaluate(problem, solution.control[1:])


def test_bounds_that_move():
    s = Slab(SELF)
    upper = fem.Constant(s.domain, -1.0)

    def update(now):
        upper.value = 10 * now

    time = s.steps([0, 0.1, 0.2, 0.3], update=update)
    solution = rocp.solve(problem_of(s.arguments(residual=s.heat, time=time, bounds=(None, upper))))
    assert upper.value == -1
    later = rocp.Solver(problem_of(s.arguments(residual=s.heat, time=time))).solve(
        bounds=(None, upper)
    )
    for found in (solution, later):
        np.testing.assert_allclose(rows_of(found.control).max(axis=1), [1, 2, 3])


def test_a_new_loss_moves_too():
    s = Slab(SELF)
    time, moving = (
        s.steps(LONG["reaction"], update=s.move_target),
        0.5 * (s.y - s.target) ** 2 * ufl.dx,
    )
    arguments = s.arguments(residual=s.heat, time=time, loss=moving)
    solver = rocp.Solver(problem_of(arguments, loss=0.5 * (s.y - s.kappa) ** 2 * ufl.dx))
    solution = solver.solve(loss=moving)
    expected = SimulationInTime(**arguments).objective(rows_of(solution.control))
    assert solution.objective == pytest.approx(expected, rel=1e-10)
    assert solution.pde_solves == solver.pde_solves > 0


@pytest.mark.parametrize("options", [None, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_terms_that_are_switched_on_later(options):
    """A wind blows in the second step alone, and the control and the loss start there."""
    s = Slab(SELF)
    switches = fem.Constant(s.domain, np.zeros(2))

    def update(now):
        switches.value = now > 0.07, 0.07 < now < 0.12

    residual = (
        s.rate + s.diffusion + (9 * switches[1] * s.y.dx(0) - switches[0] * s.u) * s.v * ufl.dx
    )
    time = s.steps(LONG["reaction"], update=update)
    arguments = s.arguments(residual=residual, loss=switches[0] * s.y * ufl.dx, time=time, gamma=0)
    solver, plain = (
        rocp.Solver(problem_of(arguments), petsc_options=options),
        SimulationInTime(**arguments),
    )
    direction = np.random.default_rng(0).uniform(size=(8, 9))
    rise = (plain.objective(direction) - plain.objective(-direction)) / 2
    assert solver.gradient(0 * direction) @ direction.ravel() == pytest.approx(rise, rel=1e-9)


def test_many_samples_start_from_a_few():
    arguments = reaction(SELF, samples=100)
    solution = rocp.solve(problem := problem_of(arguments))
    cold = rocp.solve(problem, initial=arguments["control"])
    assert solution.iterations < cold.iterations
    np.testing.assert_allclose(rows_of(solution.control), rows_of(cold.control), atol=1e-4)


def test_iterations_stay_few_for_any_beta(feedback):
    solver = rocp.Solver(problem_of(heat(SELF, 10, 32, np.linspace(0, 1, 21))))
    assert max(solver.solve(beta=10.0**-k).iterations for k in (2, 4, 6, 8)) <= 20


def test_trajectories_stay_within_the_memory(monkeypatch):
    monkeypatch.setattr(calls, "_HUGE_PAGE", 2**60)  # so that all arrays are traced
    problem, peaks = problem_of(heat(SELF, 12, 400, np.linspace(0, 1, 101))), []
    for memory in (None, 24 * 2**20):
        tracemalloc.start()
        solver = rocp.Solver(problem, max_memory=memory, threads=1)
        peaks += [solver.gradient(problem.control), tracemalloc.get_traced_memory()[1]]
        tracemalloc.stop()
    assert peaks[3] < 24 * 2**20 < peaks[1] / 3
    np.testing.assert_allclose(peaks[2], peaks[0], rtol=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize("build", [heat, steady_control])
def test_a_checkpoint_resumes_on_another_split(build, tmp_path):
    path, whole = WORLD.bcast(tmp_path) / "run", rocp.solve(problem_of(build(WORLD)), rtol=1e-9)
    with pytest.raises(rocp.ConvergenceError) as stopped:
        rocp.solve(problem_of(build(WORLD)), rtol=1e-9, max_it=3, checkpoint=path)
    solution = rocp.solve(problem_of(build(SELF)), rtol=1e-9, checkpoint=path)
    assert solution.history[:3] == stopped.value.history[:3]
    assert solution.history[3] < 30 * whole.history[3]
    solution.save(path.with_name("result"))
    loaded = rocp.load(path.with_name("result"))
    np.testing.assert_array_equal(rows_of(loaded.control), rows_of(solution.control))
    assert rocp.solve(problem_of(build(SELF)), initial=loaded).iterations <= 1


def test_a_checkpoint_tells_problems_in_time_apart(tmp_path):
    def problem(times=(0, 0.1, 0.2, 0.3), bump=0, initial=0, final=0.5, **changes):
        s = Slab(SELF)
        s.before.x.array[4] += initial

        def update(now):
            s.target.x.array[:] = now + bump * (now == 0.2)

        time = s.steps(times, update=update, final_loss=final * (s.y - s.target) ** 2 * ufl.dx)
        return problem_of(s.arguments(residual=s.heat, time=time) | changes)

    rocp.solve(problem(), checkpoint=(path := tmp_path / "run"))
    for message, other in {
        "times": problem(times=(0, 0.1, 0.21, 0.3)),
        "course of the loss": problem(bump=1e-3),
        "residual": problem(initial=1e-3),
        "final loss": problem(final=1.5),
        "upper bound": problem(bounds=(None, 99)),
        "depends on time": problem_of(Slab(SELF).arguments()),
    }.items():
        with pytest.raises(rocp.ProblemError, match=f"another problem.*{message}"):
            rocp.solve(other, checkpoint=path)
