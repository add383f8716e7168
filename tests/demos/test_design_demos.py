"""The demos of shapes and topologies: each robust design is admissible, and beats the nominal."""

import numpy as np
import pytest
from dolfinx import jit
from scipy import ndimage

import fenics_robust_ocp as rocp
from fenics_robust_ocp.backends import analysis
from fenics_robust_ocp.kernels import build
from fenics_robust_ocp.optimisers.qp.predictor import Predictor


def as_image(function):
    """The values on a grid of cells, with a row for each x."""
    x, y, _ = function.function_space.tabulate_dof_coordinates().round(9).T
    return function.x.array[np.lexsort((y, x))].reshape(len(set(x)), -1)


def test_bridge(run):
    demo, (solutions, checks) = run("bridge", cells=12, samples=7, fresh=40)
    for solution in solutions.values():
        assert set(as_image(solution.control)[:, 0]) == {1}
        assert solution.state_mean[1].x.array.mean() == pytest.approx(demo.SHARE, rel=1e-2)
    nominal, robust = checks.values()
    assert robust.losses.max() < nominal.losses.max() / 2
    assert solutions["load in the middle"].objective < solutions["worst place"].losses[3]


@pytest.mark.thorough
def test_mechanism(run):
    demo, (solutions, checks) = run("mechanism", cells=16, fresh=20)
    for solution in solutions.values():
        assert solution.state_mean[1].x.array.mean() == pytest.approx(demo.SHARE, rel=1e-2)
    nominal, robust = checks.values()
    assert robust.losses.max() < min(1.5 * nominal.losses.max(), -0.4)
    assert solutions["exact etching"].objective < solutions["worst etching"].losses[1]


def test_a_steeper_projection_compiles_and_analyses_nothing(load, monkeypatch):
    def counted(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(name) or original(*a, **k))

    def few_steps(initial=None):
        with pytest.raises(rocp.ConvergenceError) as caught:
            rocp.solve(problems["worst etching"], max_it=2, initial=initial)
        return caught.value.solution

    problems, _, steepness = load("demo_mechanism").build_problems(7)
    calls = []
    counted(analysis.Analysis, "__init__"), counted(build, "_compile"), counted(jit, "ffcx_jit")
    first = few_steps()
    assert "__init__" in calls
    calls.clear()
    steepness.value = 8
    assert few_steps(first).objective != first.objective
    assert not calls


def test_double_pipe(run):
    demo, (solutions, checks) = run("double_pipe", cells=12, fresh=40)
    fluids = [as_image(solution.control) for solution in solutions.values()]
    assert [fluid.mean() for fluid in fluids] == pytest.approx([demo.VOLUME] * 2, rel=1e-2)
    assert [ndimage.label(fluid > 0.5)[1] for fluid in fluids] == [2, 1]
    nominal, robust = checks.values()
    assert robust.mean < nominal.mean
    assert robust.losses.max() < 0.85 * nominal.losses.max()


def test_pipes_of_zeros_and_ones_may_fill_their_volume_exactly(load, monkeypatch):
    """Any multiplier in an interval then does, and rounding must not keep a step from settling."""
    problems, _, penalty = load("demo_double_pipe").build_problems(24)
    predictions, predict = [], Predictor.__call__

    def watched(self, centre):
        predictions.append(predict(self, centre))
        return predictions[-1]

    monkeypatch.setattr(Predictor, "__call__", watched)
    penalty.value = 0.1
    solution = rocp.solve(problems["equal inflows"], rtol=1e-4)
    np.testing.assert_allclose(fluid := solution.control.x.array, fluid.round(), atol=1e-9)
    assert sum(not own.settled for own in predictions) < solution.iterations


def signed_areas(corners):
    (a, b), (c, d) = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
    return (a * d - b * c) / 2


@pytest.mark.thorough
def test_drag(run):
    _, (solutions, checks) = run("drag", cells=4, fresh=40)
    lengths = []
    for solution in solutions.values():
        space = solution.state_mean[0].function_space
        nodes, cells = space.tabulate_dof_coordinates()[:, :2], space.dofmap.list
        moved = nodes + solution.state_mean[0].x.array.reshape(-1, 2)
        before, after = signed_areas(nodes[cells]), signed_areas(moved[cells])
        assert (after / before).min() > 0
        assert abs(after).sum() == pytest.approx(abs(before).sum(), rel=1e-6)
        assert abs(after) @ moved[cells].mean(axis=1) == pytest.approx([0, 0], abs=1e-6)
        lengths.append(np.ptp(moved[np.isclose(np.hypot(*nodes.T), 1), 0]))
    assert lengths[0] > lengths[1] > 2
    nominal, robust = checks.values()
    assert robust.losses.max() < 0.9 * nominal.losses.max()
