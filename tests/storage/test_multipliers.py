"""A constrained solve resumes with its multipliers, on any ranks."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import TestFunction, dx, inner

import fenics_robust_ocp as rocp
from fenics_robust_ocp import Constraint, CVaR, StateBounds
from fenics_robust_ocp.optimisers.seam import Multipliers
from fenics_robust_ocp.reduced.contacts import Contacts
from fenics_robust_ocp.storage import archive, journal
from fenics_robust_ocp.storage.multipliers import MultiplierTable
from general_cases import Square, interpolated, problem_of
from made_up_results import SELF, WORLD, shared_path
from time_cases import EVEN, Slab, rows_of

DATA = Path(__file__).parent / "data"


def steady(comm, limits, **changes):
    s = Square(comm, 3)
    return problem_of(s.arguments(5), constraints=limits(s), **changes)


def in_time(comm, limits):
    s = Slab(comm)
    return problem_of(s.arguments(4, residual=s.heat, time=s.steps(EVEN)), constraints=limits(s))


def budget(s):
    return [Constraint(s.u**2 * dx, upper=1.0)]


CASES = {
    "bounds on the state": lambda comm: steady(comm, lambda s: [StateBounds(upper=1.1)]),
    "in time": lambda comm: in_time(comm, lambda s: [*budget(s), StateBounds(upper=0.6)]),
    "CVaR": lambda comm: steady(comm, lambda s: [], risk=CVaR(0.7)),
    "a functional": lambda comm: steady(comm, budget),
    "a level": lambda comm: steady(comm, lambda s: [StateBounds(upper=1.1, level=0.7)]),
}


def stopped(problem, path, steps):
    def stop(now):
        if now.iteration == steps:
            raise StopIteration

    with pytest.raises(rocp.ConvergenceError, match="callback") as error:
        rocp.solve(problem, checkpoint=path, callback=stop)
    return error.value.solution


@pytest.fixture
def starts(monkeypatch):
    """The first iterate of each solve, once there is one."""
    seen, record = {}, journal.Journal.record

    def spy(self, *arguments):
        seen.setdefault(self, arguments[-1])
        record(self, *arguments)

    monkeypatch.setattr(journal.Journal, "record", spy)
    return seen.values()


def assert_same_control(found, expected):
    found, expected = rows_of(found.control), rows_of(expected.control)
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max(initial=0))


@pytest.mark.mpi
@pytest.mark.parametrize("case", CASES)
def test_a_stopped_solve_goes_on_where_it_was(case, tmp_path, starts):
    path, problem = shared_path(tmp_path), CASES[case](SELF)
    whole = rocp.solve(problem)
    assert whole.iterations > 2
    first = stopped(CASES[case](WORLD), path, steps := whole.iterations // 2)
    resumed = rocp.solve(problem, checkpoint=path)
    assert resumed.iterations <= whole.iterations + 2
    assert_same_control(resumed, whole)
    totals = [own.values.sum() for own in [*starts][-1].duals]
    assert totals == pytest.approx(
        [float(case == "CVaR"), *(own.multiplier for own in first.constraints)]
    )
    assert any(totals)
    header, arrays = archive.unpack(path)
    assert header["version"] == 4
    assert arrays["history"].tolist() == resumed.history
    assert resumed.history[: steps + 1] == first.history


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["P3", "mixed"])
def test_a_contact_is_found_again_on_another_partition(kind):
    def table_and_values(comm):
        s = Square(comm, 3)
        parts = [element("P", "triangle", 1, shape=(2,)), element("DG", "triangle", 1)]
        space = fem.functionspace(s.domain, ("P", 3) if kind == "P3" else mixed_element(parts))
        y, v, marker = fem.Function(space), TestFunction(space), fem.Function(space)
        if kind == "P3":
            marker.interpolate(lambda x: x[0] + np.pi * x[1])
        else:
            marker.sub(0).interpolate(lambda x: [x[0] + np.pi * x[1], 9 + x[0] + np.pi * x[1]])
            marker.sub(1).interpolate(lambda x: 19 + x[0] + np.pi * x[1])
        residual = (s.kappa * inner(y, v) - s.u * (v if kind == "P3" else v[2])) * dx
        arguments = s.arguments(2, residual=residual, state=y, bcs=[], loss=inner(y, y) * dx)
        system = rocp.Solver(problem_of(arguments, constraints=[StateBounds(0, 1)]))._engine.system
        values = np.concatenate(comm.allgather(system.states.restrict([marker.x.array])))
        shape = Contacts(system.limits[0], system).shape
        return MultiplierTable(system), np.add.outer(100 * np.arange(4), values).reshape(shape)

    (writer, written), (reader, expected) = map(table_and_values, (WORLD, SELF))
    keys = np.arange(written.size)
    _, found = reader.duals(writer.rows([Multipliers(1, keys, written.ravel())]))
    np.testing.assert_array_equal(found.keys, keys)
    np.testing.assert_allclose(found.values, expected.ravel(), atol=1e-12)


def ceiling(where):
    def limits(s):
        bound = interpolated(s.V, lambda x: np.where(where(x), 1.1, np.inf))
        return [StateBounds(upper=bound)]

    return limits


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (ceiling(lambda x: x[0] > 0), ceiling(lambda x: x[1] < 0.3)),
        (budget, lambda s: [Constraint(1e-4 * s.u**2 * dx, upper=1.0)]),
    ],
    ids=["other dofs", "another form"],
)
def test_the_multipliers_of_a_changed_constraint_do_not_mislead(before, after, tmp_path):
    path, problem = shared_path(tmp_path), steady(WORLD, after)
    rocp.solve(steady(WORLD, before), checkpoint=path)
    resumed, afresh = rocp.solve(problem, checkpoint=path), rocp.solve(problem)
    assert_same_control(resumed, afresh)
    expected = afresh.constraints[0].multiplier
    assert resumed.constraints[0].multiplier == pytest.approx(expected, rel=1e-3, abs=1e-8)


def copied(tmp_path, change=None):
    """One rank wrote the file, after solving the case "in time"."""
    path = shared_path(tmp_path)
    if WORLD.rank == 0:
        shutil.copy(DATA / "solve_v4.npz", path)
        if change:
            header, arrays = archive.unpack(path)
            del arrays["header"]
            arrays["multipliers"] = change(arrays["multipliers"])
            path.write_bytes(archive.pack(header, arrays))
    WORLD.Barrier()
    return path


@pytest.mark.mpi
def test_a_stored_checkpoint_of_version_4_resumes(tmp_path, starts):
    stored = archive.unpack(DATA / "solve_v4.npz")[1]
    solution = rocp.solve(CASES["in time"](WORLD), checkpoint=copied(tmp_path))
    assert len(solution.history) <= len(stored["history"]) + 2
    values = np.concatenate([own.values for own in [*starts][-1].duals])
    assert sorted(values) == sorted(stored["multipliers"][:, 1])
    with pytest.raises(rocp.ProblemError, match="only one of the two depends on time"):
        rocp.solve(CASES["a functional"](WORLD), checkpoint=copied(tmp_path))


def test_rows_that_fit_nothing_are_dropped():
    table = MultiplierTable(rocp.Solver(CASES["in time"](SELF))._engine.system)
    rows = archive.unpack(DATA / "solve_v4.npz")[1]["multipliers"]
    for column in (0, 2, 3, 4, 5):
        assert not table.duals(rows + 1e30 * np.eye(7)[column])[2].keys.size


@pytest.mark.mpi
@pytest.mark.parametrize("change", [np.ravel, lambda rows: rows * np.nan], ids=["flat", "NaN"])
def test_damaged_multipliers_are_refused(change, tmp_path):
    with pytest.raises(rocp.ProblemError, match=r"damaged.*multipliers"):
        rocp.solve(CASES["in time"](WORLD), checkpoint=copied(tmp_path, change))
