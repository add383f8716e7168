"""Ensembles whose arrays have an entry for each sample and step."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import fenics_robust_ocp as rocp
from fenics_robust_ocp.runtime.parallel import together
from fenics_robust_ocp.uncertainty.record import Record

WORLD = MPI.COMM_WORLD


def constant(value=0.0):
    return fem.Constant(mesh.create_unit_interval(MPI.COMM_SELF, 1), value)


def function(shape=()):
    return fem.Function(fem.functionspace(mesh.create_unit_square(WORLD, 3, 3), ("P", 1, shape)))


def numbered(*shape):
    return np.arange(np.prod(shape), dtype=float).reshape(shape)


@pytest.mark.mpi
@pytest.mark.parametrize("flat", [False, True])
def test_rows_hold_one_step_after_another(flat):
    steady, load, tensor, wind = constant(), constant(), constant(np.eye(2)), function((2,))
    size = wind.x.array.size
    tables = {load: numbered(3, 4), tensor: numbered(3, 4, 2, 2), wind: numbered(3, 4, size)}
    shapes = [(1,), (4,), (size,)] if flat else [(), (2, 2), (size // 2, 2)]
    in_time = {own: tables[own].reshape(3, 4, *shape) for own, shape in zip(tables, shapes)}
    ensemble = rocp.Ensemble({steady: [5, 6, 7]}, [1, 2, 1], in_time=in_time)
    assert ensemble.targets == (steady, load, tensor, wind)
    assert (ensemble._in_time, ensemble._steps, ensemble._times) == ((load, tensor, wind), 4, None)
    assert repr(ensemble).count("in 4 steps") == 3
    assert ensemble.sample(1)[steady].tolist() == 6
    for (own, table), rows in zip(tables.items(), ensemble._rows(np.array([2, 0]))[1:]):
        assert np.array_equal(rows, table[[2, 0]].reshape(2, -1))
        assert np.array_equal(ensemble.sample(1)[own], table[1])


def test_nothing_is_in_time_by_default():
    ensemble = rocp.Ensemble({constant(): [1, 2]}, in_time={})
    assert (ensemble._in_time, ensemble._steps, ensemble._times) == ((), 0, None)


def test_a_mapped_array_is_not_copied(tmp_path):
    load, table = constant(), np.memmap(tmp_path / "paths", np.float32, "w+", shape=(2, 3))
    ensemble = rocp.Ensemble({}, in_time={load: table})
    table[1] = 1, 2, 3
    assert ensemble.sample(1)[load].tolist() == [1, 2, 3]


@pytest.mark.parametrize("copied", [False, True])
def test_parts_and_records_keep_the_steps(copied):
    load, table = constant(np.zeros(2)), numbered(6, 4, 2)
    record = Record(rocp.Ensemble({}, in_time={load: table}), table.nbytes - (not copied))
    part = record.ensemble()._part(np.array([4, 1]), np.full(2, 0.5))
    assert (part._in_time, part._steps) == ((load,), 4)
    assert np.array_equal(part.sample(1)[load], table[1])
    table[1, 3, 1] = -1
    assert record.arrays_changed()
    if copied:
        assert part.sample(1)[load][3, 1] == 15
    else:
        with pytest.raises(rocp.ProblemError, match=r"Sample 1 .* has been written to"):
            part.sample(1)


@pytest.mark.parametrize("shape", [(), (3,), (3, 2), (3, 4, 3), (0, 4, 2), (3, 0, 2), (3, 4, 2, 1)])
def test_wrong_shapes_are_refused(shape):
    with pytest.raises(rocp.ProblemError, match=r"need shape \(N, K, 2\) .* sample and step"):
        rocp.Ensemble({}, in_time={constant(np.zeros(2)): np.ones(shape)})


def test_arguments_that_do_not_fit_are_refused():
    a, b, paths = constant(), constant(), np.ones((3, 4))
    whole = function((2,))
    fields = np.ones((3, 4, whole.x.array.size))
    for samples, in_time, message in [
        ({}, {}, "needs a dict"),
        ({a: [1, 2, 3]}, paths, "needs a dict"),
        ({}, {"load": paths}, "Only a fem.Function or a fem.Constant"),
        ({a: [1, 2]}, {b: paths}, r"numbers of samples, \[2, 3\]"),
        ({}, {a: paths, b: paths[:, :2]}, r"numbers of steps, \[4, 2\]"),
        ({a: [1, 2, 3]}, {a: paths}, "both in samples and in in_time"),
        ({whole.sub(0): fields[:, 0]}, {whole: fields}, "share their values"),
    ]:
        with pytest.raises(rocp.ProblemError, match=message):
            rocp.Ensemble(samples, in_time=in_time)


@pytest.mark.mpi
@pytest.mark.parametrize(("axis", "message"), [(0, "of samples"), (1, "of steps"), (2, "shape")])
def test_a_mistake_on_one_rank_is_raised_on_all(axis, message):
    source = function()
    shape = [3, 4, source.x.array.size]
    shape[axis] += WORLD.rank == WORLD.size - 1
    with pytest.raises(rocp.ProblemError, match=message):
        rocp.Ensemble({}, in_time={constant(): np.ones((3, 4)), source: np.ones(shape)})


@pytest.mark.mpi
def test_a_nan_is_named_by_sample_and_step():
    source = function()
    table = np.ones((3, 4, source.x.array.size))
    table[2, 1, -1] = np.nan if WORLD.rank == WORLD.size - 1 else 1
    ensemble = rocp.Ensemble({}, in_time={source: table})
    message = r"Sample 2 .* NaN .* in step 2, at \[2, 1\]"
    with pytest.raises(rocp.ProblemError, match=message), together(WORLD):
        ensemble._rows(np.array([0, 2]))
