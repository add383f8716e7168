"""Whatever changes after a problem was read, a call answers for the old data or is refused."""

import functools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import stats

import fenics_robust_ocp as rocp
from fenics_robust_ocp.results import reading
from general_cases import WORLD, dofs_on, left, on_every_split, problem_of
from time_cases import EVEN, Slab, rows_of

pytestmark = pytest.mark.mpi
KINDS = ["linear", "nonlinear", "in time", "nonlinear in time"]


class Case(Slab):
    """A problem with one of everything that can be changed."""

    def __init__(self, kind, space, given=False, samples=4, **changes):
        super().__init__(rocp.split_ranks(space))
        self.wall, self.spread, self.level = fem.Constant(self.domain, 0.2), np.ones(1), 1.0
        self.top, self.decay = fem.Function(self.V), fem.Constant(self.domain, 5.0)
        self.top.x.array[:], self.drawn = 1e3, not given
        owned = self.domain.topology.index_map(2).size_local
        self.cells = np.arange(owned, dtype=np.int32)
        dx = ufl.Measure("dx", self.domain, subdomain_data=[(1, self.cells)])
        residual = self.heat if "time" in kind else self.diffusion - self.forcing
        if "nonlinear" in kind:
            residual += self.decay * self.y**3 * self.v * ufl.dx
        ensemble = rocp.RandomField(
            self.kappa, lambda x, xi: np.exp(self.spread * xi * x[0]), stats.norm()
        ).monte_carlo(samples)
        self.table = np.array([ensemble.sample(index)[self.kappa] for index in range(samples)])
        self.loss = 0.5 * (self.y - self.target) ** 2 * dx(1)
        self.problem = problem_of(
            self.arguments(
                residual=residual,
                loss=self.loss,
                gamma=0.0,
                bcs=[fem.dirichletbc(self.wall, dofs_on(self.V, left), self.V)],
                ensemble=rocp.Ensemble({self.kappa: self.table}) if given else ensemble,
                bounds=[None, self.top],
                time=self.steps(EVEN, update=self.update) if "time" in kind else None,
            ),
            **changes,
        )

    def update(self, now):
        self.wall.value = self.level * now


def stretch(s):
    s.domain.geometry.x[:, 0] *= 2


def functions_and_constants(s):
    for function in (s.target, s.before, s.y, s.u, s.kappa):
        function.x.array[:] += 1
    s.top.x.array[:], s.decay.value, s.wall.value, s.level = 0.1, 50, 3, 9


def tags(s):
    s.cells[:] = 0


def samples(s):
    s.table[:] *= 2
    s.spread[:] = 0.1


def attributes(s):
    problem = s.problem
    problem.beta, problem.gamma, problem.sparsity, problem.risk = 1.0, 1.0, 1.0, rocp.CVaR(0.5)
    problem.bounds[1], problem.bcs, problem.loss = 0.1, [], 2 * problem.loss
    problem.ensemble.weights = np.array([0.7, 0.1, 0.1, 0.1])
    if problem.time is not None:
        problem.time.times, problem.time.steady_control, problem.time.update = 2 * EVEN, True, None


def everything(s):
    for change in CHANGES:
        change(s)


CHANGES = [stretch, functions_and_constants, tags, samples, attributes]
CASES = [(kind, everything) for kind in KINDS[1:]] + [("linear", change) for change in CHANGES]
CASES += [(kind, change) for kind in KINDS[1:3] for change in (stretch, functions_and_constants)]


def numbers_of(solution):
    return np.append(rows_of(solution.control), solution.objective)


def answers(s, change):
    """Those of every call. The change is made once the objects exist, and before any of them."""
    used, unused = rocp.Solver(s.problem), rocp.Solver(s.problem)
    solution = used.solve(rtol=1e-9)
    control = used.to_vector(solution) / 2
    evaluation = rocp.evaluate(s.problem, control)
    new_loss = 0.5 * (s.y - s.kappa) ** 2 * ufl.dx
    change(s)
    nodes = s.domain.geometry.x.copy()
    found = {
        "state": rows_of(solution.state(3)),
        "adjoint": rows_of(solution.adjoint(3)),
        "evaluated state": rows_of(evaluation.state(1)),
        "objective": used.objective(control),
        "gradient": used.gradient(control),
        "Hessian": used.hessian_action(control, control),
        "first solve": numbers_of(unused.solve(rtol=1e-9)),
        "sparse solve": numbers_of(used.solve(sparsity=1e-3, rtol=1e-9)),
        "new loss": numbers_of(used.solve(loss=new_loss, rtol=1e-9)),
    }
    if s.drawn:
        found["sampling error"] = solution.sampling_error
    np.testing.assert_array_equal(s.domain.geometry.x, nodes)
    return found


@functools.cache
def unchanged(kind, space):
    return answers(Case(kind, space), lambda s: None)


@on_every_split
@pytest.mark.parametrize(("kind", "change"), CASES)
def test_each_call_answers_for_the_old_data(kind, change, space, caplog):
    expected = unchanged(kind, space)
    caplog.clear()
    for call, found in answers(Case(kind, space, change in (samples, everything)), change).items():
        np.testing.assert_allclose(found, expected[call], 1e-6, 1e-9, err_msg=call)
    assert ("does not follow changes" in caplog.text) == (WORLD.rank == 0)


@on_every_split
@pytest.mark.parametrize("kind", ["linear", "in time"])
def test_saving_and_drawing_show_the_old_mesh(kind, space, mpi_tmp_path):
    s = Case(kind, space, bounds=(None, 1.0))
    solution = rocp.solve(s.problem)
    stretch(s)
    solution.save(mpi_tmp_path / "first")
    loaded = rocp.load(mpi_tmp_path / "first", WORLD)
    nodes = (loaded.control if kind == "linear" else loaded.control[0]).function_space.mesh.geometry
    nodes.x[:] *= 3
    loaded.save(mpi_tmp_path / "second")
    again = rocp.load(mpi_tmp_path / "second").control
    assert (again if kind == "linear" else again[0]).function_space.mesh.geometry.x.max() == 1
    if kind == "linear" and (figure := solution.plot()) is not None:
        assert figure.axes[0].dataLim.x1 == pytest.approx(1)
    assert WORLD.allreduce(s.domain.geometry.x.max(initial=0), max) == 2


@on_every_split
@pytest.mark.parametrize("given", [True, False], ids=["mapped", "drawn"])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_samples_that_are_too_many_to_copy(kind, given, space, monkeypatch, tmp_path):
    monkeypatch.setattr(reading, "MOST_BYTES", 0)
    s = Case(kind, space, samples=40)
    table = np.memmap(tmp_path / "table", float, "w+", shape=s.table.shape)
    table[:] = s.table
    row = rocp.RandomField(s.kappa, lambda x, xi: table[int(xi[0])], stats.norm())
    s.problem.ensemble = rocp.Ensemble({s.kappa: table}) if given else row.at(range(40))
    used, unused, solution = rocp.Solver(s.problem), rocp.Solver(s.problem), rocp.solve(s.problem)
    evaluation, state = rocp.evaluate(s.problem, s.u), rows_of(solution.state(36))
    objective = used.objective(solution)
    table[37, :1] = np.nextafter(table[37, :1], 9) if given else table[37, :1] + 1e-6
    for call in (solution.state, solution.adjoint, evaluation.state, lambda _: unused.solve()):
        with pytest.raises(rocp.ProblemError, match="Sample 37 of the Function 'kappa' is not"):
            call(37)
    np.testing.assert_array_equal(rows_of(solution.state(36)), state)
    assert used.objective(solution) == pytest.approx(objective, rel=1e-12)
    table[:] = s.table
    assert unused.solve().objective == pytest.approx(solution.objective, rel=1e-8)


@on_every_split
def test_kept_factors_outlast_a_large_array_that_changes_on_one_rank(space, monkeypatch):
    monkeypatch.setattr(reading, "MOST_BYTES", 0)
    s = Case("linear", space, given=True, samples=40)
    solver, unused = rocp.Solver(s.problem), rocp.Solver(s.problem)
    objective = solver.solve().objective
    s.table *= 1 + (WORLD.rank == WORLD.size - 1)
    assert solver.solve(loss=s.loss).objective == pytest.approx(objective)
    with pytest.raises(rocp.ProblemError, match="its array has been written to"):
        unused.solve(sparsity=1e-3)


def test_copies_of_a_large_array_may_differ_by_rounding(monkeypatch):
    monkeypatch.setattr(reading, "MOST_BYTES", 0)
    s = Case("linear", 1, given=True, samples=40)
    state = rows_of(rocp.evaluate(s.problem, s.u).state(37))
    s.table *= 1 + 1e-14 * WORLD.rank
    np.testing.assert_allclose(rows_of(rocp.evaluate(s.problem, s.u).state(37)), state, 1e-11)


@on_every_split
def test_a_field_that_has_changed_draws_no_more(space):
    s = Case("linear", space)
    solver = rocp.Solver(s.problem)
    solution = solver.solve(rtol=1e-9)
    s.spread[:] = 0.1
    for call in (lambda: solution.sampling_error, lambda: solver.solve(sampling_rtol=0.01)):
        with pytest.raises(rocp.ProblemError, match="what its field or distribution reads"):
            call()
    expected = unchanged("linear", space)
    np.testing.assert_allclose(rows_of(solution.state(3)), expected["state"], 1e-9)
    s.spread[:] = 1
    assert solution.sampling_error == pytest.approx(expected["sampling error"])


@pytest.mark.parametrize("kind", KINDS[:3])
def test_what_a_call_returns_may_be_changed(kind):
    s, expected = Case(kind, 1), unchanged(kind, 1)
    solver = rocp.Solver(s.problem)
    solution = solver.solve(rtol=1e-9)
    control = solver.to_vector(solution) / 2
    for field in (solution.control, solution.state_mean, solution.state(3)):
        (field[0] if "time" in kind else field).x.array[:] = 5
    solution.losses[:], solution.parameters["ensemble"]["seed"] = 0, 99
    for call, ask in [
        ("gradient", solver.gradient),
        ("Hessian", lambda at: solver.hessian_action(at, at)),
    ]:
        ask(control)[:] = 0
        np.testing.assert_allclose(ask(control), expected[call], 1e-6, 1e-9)
    np.testing.assert_allclose(rows_of(solution.adjoint(3)), expected["adjoint"], 1e-6, 1e-9)
    assert solution.sampling_error == pytest.approx(expected["sampling error"])


def test_constraints_keep_their_limits():
    def objective(change):
        s, ceiling = Slab(WORLD), np.array([1.0])
        budget = rocp.Constraint(0.5 * ufl.inner(s.u, s.u) * ufl.dx, upper=1.0)
        bounds = rocp.StateBounds(upper=ceiling)
        solver = rocp.Solver(problem_of(s.arguments(), constraints=[budget, bounds]))
        if change:
            budget.upper, bounds.level, ceiling[0] = 9.0, 0.5, 0.5
        solution = solver.solve()
        assert solution.constraints[0].value == pytest.approx(1, rel=1e-4)
        return solution.objective, solution.constraints[1].value

    assert objective(True) == pytest.approx(objective(False))


def test_a_risk_of_ones_own_that_has_changed():
    aversion = [1.0]

    class Own(rocp.Risk):
        def value(self, *given):
            return rocp.Entropic(aversion[0]).value(*given)

        def gradient(self, *given):
            return rocp.Entropic(aversion[0]).gradient(*given)

        def hessian_action(self, *given):
            return rocp.Entropic(aversion[0]).hessian_action(*given)

    s = Case("linear", 1, risk=(risk := Own()))
    solver = rocp.Solver(s.problem)
    solution = solver.solve()
    aversion[0] = 30.0
    for call in (solver.solve, lambda: solver.objective(s.u), lambda: solution.sampling_error):
        with pytest.raises(rocp.ProblemError, match=r"Own\(\) has changed"):
            call()
    expected = solver.solve(risk=rocp.Entropic(30.0)).objective
    assert solver.solve(risk=risk).objective == pytest.approx(expected)


@on_every_split
def test_in_time_a_new_loss_is_read_anew_and_the_equation_is_not(space, caplog):
    s = Case("in time", space)
    solver = rocp.Solver(s.problem)
    s.target.x.array[:] += 1
    expected = rocp.solve(s.problem).objective
    assert solver.solve(loss=s.loss).objective == pytest.approx(expected)
    assert not caplog.messages
    s.level = 9
    assert solver.solve(loss=s.loss).objective == pytest.approx(expected)
    assert ("update now gives other values" in caplog.text) == (WORLD.rank == 0)
    with pytest.raises(rocp.ProblemError, match="both in the new loss or bounds and in the rest"):
        solver.solve(bounds=(s.wall, None))
