"""`update` is refused if it reads what the solver sets, and may otherwise do as it likes."""

import itertools
import random
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fenics_robust_ocp as rocp
from general_cases import WORLD, on_every_split, problem_of
from time_cases import EVEN, Slab

pytestmark = pytest.mark.mpi
LEVELS = [0.5, 2.0, -1.0]
CALLS = 0


def losses_with(s, update):
    """With no control and no walls, a constant state stays. So the loss tells the targets."""
    s.before.x.array[:] = 1
    arguments = s.arguments(2, residual=s.heat, bcs=[], time=s.steps(EVEN, update=update))
    return rocp.evaluate(problem_of(arguments), s.u).losses


def loss_for(levels):
    return pytest.approx([0.05 * np.sum((1 - np.array(levels)) ** 2)] * 2, rel=1e-10)


def setting(s, value):
    return lambda now: s.target.x.array.fill(value())


def through_a_function_of_its_own(s):
    older = fem.Function(s.V)

    def update(now):
        s.target.x.array[:] = np.nan_to_num(older.x.array)
        older.interpolate(s.before)

    return update


def through_a_compiled_expression(s):
    switch = ufl.conditional(s.y > 300, 1.0, 2.0)
    expression, target = fem.Expression(switch, s.V.element.interpolation_points), s.target
    return lambda now: target.interpolate(expression)


def through_a_compiled_form(s):
    cost, target = fem.form(0.5 * ufl.inner(s.u, s.u) * ufl.dx), s.target
    return lambda now: target.x.array.fill(max(1.0, fem.assemble_scalar(cost)))


def through_a_view_in_a_dict(s):
    views = {"past": [s.before.x.array[::2]], "target": s.target.x.array}
    return lambda now: views["target"].fill((views["past"][0] < -5).any())


def through_an_object(s):
    class Lagged:
        def __call__(self, now):
            s.target.x.array[:] = self.past

        @property
        def past(self):
            return np.fmax(getattr(s, "BEFORE".lower()).x.array, 0)

    return Lagged()


def inside_a_generator(s):
    def levels():
        while True:
            yield np.nan_to_num(s.before.x.array).sum()

    return setting(s, partial(next, levels()))


def beside_an_iterator(s):
    levels = iter(LEVELS)
    return setting(s, lambda: next(levels) + (s.kappa.x.array > 0.5).any())


def on_the_last_rank(s):
    return setting(s, lambda: WORLD.rank == WORLD.size - 1 and (s.before.x.array > 0).any())


READERS = {
    "plainly": lambda s: lambda now: s.target.interpolate(s.before),
    "only_at_zero": lambda s: setting(s, lambda: (s.u.x.array == 0).all()),
    "only_in_the_last_step": lambda s: setting(
        s, lambda: s.t.value > 0.25 and (s.y.x.array > 0).any()
    ),
} | {
    make.__name__: make
    for make in (
        through_a_function_of_its_own,
        through_a_compiled_expression,
        through_a_compiled_form,
        through_a_view_in_a_dict,
        through_an_object,
        inside_a_generator,
        beside_an_iterator,
        on_the_last_rank,
    )
}


@on_every_split
@pytest.mark.parametrize("way", READERS)
def test_a_read_is_refused(way, space):
    s = Slab(rocp.split_ranks(space))
    with pytest.raises(rocp.ProblemError, match="Write that dependence in the form"):
        losses_with(s, READERS[way](s))
    assert (s.before.x.array == 1).all() and not s.y.x.array.any()


@dataclass(slots=True)
class Counter:
    count: int = 0


@on_every_split
@pytest.mark.parametrize("holds_the_state", [False, True])
def test_an_update_with_a_memory_works_as_if_called_once(holds_the_state, space, capsys):
    s = Slab(rocp.split_ranks(space))
    like = s.y if holds_the_state else s.target
    count, first, counter, seen, table = 0, CALLS, Counter(), [], {}
    items, stream = iter(LEVELS), (level for level in itertools.cycle([*LEVELS, 7.0]))
    total, tally = fem.Function(s.V), np.zeros(1)
    draws, twin = np.random.default_rng(3), np.random.default_rng(3)
    random.seed(4)
    noise = twin.random(3) + [random.random() for _ in LEVELS]
    random.seed(4)

    def update(now):
        global CALLS
        nonlocal count
        CALLS, count, counter.count = CALLS + 1, count + 1, counter.count + 1
        seen.append(now)
        table[len(table)] = now
        total.x.array[:] += 1
        tally[0] += 1
        print("step")
        counts = count + counter.count + CALLS - first + len(seen) + len(table) + tally[0]
        level = next(items) + next(stream) + draws.random() + random.random() + counts
        s.target.x.array[:] = np.full(like.x.array.size, level) + total.x.array

    assert losses_with(s, update) == loss_for(2 * np.array(LEVELS) + noise + [7, 14, 21])
    assert count == counter.count == CALLS - first == len(table) == tally[0] == 3
    assert seen == list(EVEN[1:]) and (total.x.array == 3).all()
    assert next(stream) == 7 and stream.gi_frame and draws.random() == twin.random()
    assert capsys.readouterr().out == "step\n" * 3


def test_an_update_that_names_no_state_is_called_once(tmp_path):
    """What it writes cannot be taken back, and the state is an attribute of what it holds."""
    s = Slab(WORLD)
    with open(tmp_path / "log", "w") as log:
        assert losses_with(s, setting(s, lambda: log.write("ab"))) == loss_for([2, 2, 2])
    assert (tmp_path / "log").read_text() == "ababab"


def test_an_update_that_reads_a_file_and_names_the_state(tmp_path):
    s = Slab(WORLD)
    (tmp_path / "levels").write_text("\n".join(map(str, LEVELS)))
    with open(tmp_path / "levels") as file:
        update = setting(s, lambda: float(file.readline()) * s.y.function_space.dofmap.bs)
        assert losses_with(s, update) == loss_for(LEVELS)


def test_an_update_may_read_a_copy_of_the_initial_state():
    s = Slab(WORLD)
    initial = fem.Function(s.V)
    initial.x.array[:] = 1

    def update(now):
        s.target.x.array[:] = now * initial.x.array

    assert losses_with(s, update) == loss_for(EVEN[1:])


def test_an_update_that_moves_the_mesh():
    s = Slab(WORLD)
    nodes = s.domain.geometry.x.copy()

    def update(now):
        s.domain.geometry.x[:] *= 1 + (WORLD.rank == 0)

    with pytest.raises(rocp.ProblemError, match=r"update\(0.1\) moves the mesh"):
        losses_with(s, update)
    np.testing.assert_array_equal(s.domain.geometry.x, nodes)
