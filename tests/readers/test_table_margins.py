"""Headers, row labels and totals are never taken for data, nor data for them."""

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fenics_robust_ocp import ProblemError, read_samples, read_weights

K = np.random.default_rng(1).uniform(1, 9, (3, 6)).round(3)
W = [0.25, 0.4, 0.35]
SHUFFLED = [5, 3, 0, 1, 4, 2]
DIALECTS = {
    "pandas": {},
    "Excel in Europe": {"sep": ";", "decimal": ","},
    "write.csv": {"quoting": 2},
    "write.table": {"sep": " ", "quoting": 2, "index_label": False},
}


@pytest.fixture(scope="module")
def kappa():
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, 3, 2, dmesh.CellType.quadrilateral)
    return fem.Function(fem.functionspace(mesh, ("DG", 0)))


@pytest.fixture
def samples(kappa, tmp_path):
    """The samples in a text, x fastest."""
    x, y, _ = kappa.function_space.tabulate_dof_coordinates().round(9).T

    def read(text, **options):
        (tmp_path / "k.csv").write_text(text)
        found = read_samples(tmp_path / "k.csv", kappa, grid=(3, 2), **options)
        return found[:][:, np.lexsort([x, y])].tolist()

    return read


@pytest.fixture
def weights(tmp_path):
    def read(text, **options):
        (tmp_path / "w.csv").write_text(text)
        return read_weights(tmp_path / "w.csv", **options).tolist()

    return read


@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
@pytest.mark.parametrize("named", [False, True])
def test_what_pandas_and_r_write_reads_in_silence(samples, weights, caplog, dialect, named):
    def text(kind, values, **names):
        data = kind(values, **(names if named else {}))
        if "quoting" in dialect:  # R counts from 1, and its labels are text
            data.index = (data.index + 1).astype(str)
            data = pd.DataFrame(data).rename(columns="V{}".format)
        return data.to_csv(**dialect)

    assert samples(text(pd.DataFrame, K, columns=list("abcdef"))) == K.tolist()
    assert samples(text(pd.DataFrame, K[0].reshape(2, 3), columns=list("abc"))) == [list(K[0])]
    assert samples(text(pd.Series, K[0], name="k")) == [list(K[0])]
    assert weights(text(pd.Series, W, name="w")) == W
    assert not caplog.records


@pytest.mark.parametrize(
    "labels",
    [
        ["1a", "1b", "2"],
        ["2020-01-01", "2020-02-01", "2021-01-01"],
        ["10%", "NA", "-"],
        [0.5, 1, 2],
    ],
)
def test_row_labels_of_any_spelling(samples, weights, labels):
    assert samples(pd.DataFrame(K, labels).to_csv()) == K.tolist()
    assert weights(pd.Series(W, labels).to_csv()) == W
    assert samples(pd.DataFrame(K, labels).to_csv(header=False), index=True) == K.tolist()


@pytest.mark.parametrize(
    "text",
    [
        pd.DataFrame(K).to_csv(index=False),
        pd.DataFrame(K).to_csv(sep=" "),
        pd.DataFrame(K).to_csv(header=False),
        pd.DataFrame(K, columns=list("abcdef")).rename_axis("sample").to_csv(),
        pd.DataFrame(K, [10, 20, 35]).to_csv(),
    ],
    ids=["counting header", "spaces", "counting column", "named index", "gaps"],
)
def test_plain_margins_of_numbers_are_left_out(samples, caplog, text):
    assert samples(text) == K.tolist()
    assert not caplog.records


def test_samples_and_names_out_of_order_must_be_settled(samples):
    for text, argument, in_order in [
        (pd.DataFrame(K, [2, 0, 1]).to_csv(), "index", K[[1, 2, 0]]),
        (
            pd.DataFrame(K, columns=[f"k{i}" for i in SHUFFLED]).to_csv(),
            "header",
            K[:, np.argsort(SHUFFLED)],
        ),
    ]:
        with pytest.raises(ProblemError, match=f'{argument}="sort"'):
            samples(text)
        assert samples(text, **{argument: True}) == K.tolist()
        assert samples(text, **{argument: "sort"}) == in_order.tolist()


@pytest.mark.parametrize("first", [range(101, 107), [7, 30, 2, 11, 5, 8], range(1, 7)])
@pytest.mark.parametrize("labels", [None, ["low", "mid", "high"]])
def test_a_first_row_of_whole_numbers_must_be_settled(samples, first, labels):
    text = pd.DataFrame(K, labels, first).to_csv(index=bool(labels), index_label="base")
    with pytest.raises(ProblemError, match=r"line 1.*header=True.*header=False"):
        samples(text)
    assert samples(text, header=True) == K.tolist()
    assert samples(text, header=False) == [list(first), *K.tolist()]


@pytest.mark.parametrize("first", [np.arange(6) + 0.5, 0.1 * 2 ** np.arange(6), -np.arange(6.0)])
def test_coordinates_in_the_first_row_must_be_settled(samples, first):
    text = pd.DataFrame(K, columns=first).to_csv(index=False)
    with pytest.raises(ProblemError, match="line 1 could be a header"):
        samples(text)
    assert samples(text, header=True) == K.tolist()


@pytest.mark.parametrize("statistic", [np.sum, np.mean])
@pytest.mark.parametrize("label", [None, "合计", 3])
def test_a_summary_is_found_by_its_values(samples, statistic, label):
    rows = np.vstack([K, statistic(K, axis=0).round(2)])
    labels = ["low", "mid", "high", label] if label == "合计" else None
    text = pd.DataFrame(rows, labels, list("abcdef")).to_csv(index=label is not None)
    with pytest.raises(ProblemError, match=r"row 4 of 4.*footer=1.*footer=0"):
        samples(text)
    assert samples(text, footer=1) == K.tolist()
    assert samples(text, footer=0) == rows.tolist()


@pytest.mark.parametrize(
    ("labels", "rows", "message"),
    [
        (["a", "b", "Grand total"], K, "footer=1"),
        ([0, 1, "Écart"], K, "footer=1"),
        (list("abcde"), [*K, K.mean(axis=0), K.std(axis=0)], "footer=2"),
        (list("abcd"), [K.sum(axis=0), *K], "row 1 of 4"),
    ],
)
def test_other_summaries(samples, labels, rows, message):
    with pytest.raises(ProblemError, match=message):
        samples(pd.DataFrame(rows, labels).to_csv())


@pytest.mark.parametrize(
    "rows",
    [np.ones((4, 6)), np.outer([1, 2, 3], K[0]), [[1] * 6, *K], [K[0] - 1, K[0], K[0] + 1]],
    ids=["equal", "multiples", "uniform first", "symmetric"],
)
def test_regular_samples_are_data(samples, rows):
    text = "\n".join(",".join(f"{value:g}" for value in row) for row in rows)
    np.testing.assert_allclose(samples(text), rows, rtol=1e-12)


def test_the_expected_size_shows_that_a_counting_row_is_data(samples):
    assert samples("1 2 3\n4 5 6") == samples("1\n2\n3\n4\n5\n6") == [[1, 2, 3, 4, 5, 6]]


def test_values_out_of_order_must_be_settled(samples, weights):
    column = pd.Series(K[0]).iloc[SHUFFLED]
    for text, argument in [(column.to_csv(), "index"), (column.to_frame().T.to_csv(), "header")]:
        for read, shape in [(samples, (1, 6)), (weights, (6,))]:
            with pytest.raises(ProblemError, match=f'{argument}="sort"'):
                read(text)
            assert read(text, **{argument: "sort"}) == K[0].reshape(shape).tolist()
            assert read(text, **{argument: True}) == K[0, SHUFFLED].reshape(shape).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.25\n0.25\n0.5", [0.25, 0.25, 0.5]),
        ("1\n0.5\n0.25", [1, 0.5, 0.25]),
        ("1\n2\n3", [1, 2, 3]),
        ("10\n20\n30", [10, 20, 30]),
        ("1\n1\n1\n3", [1, 1, 1, 3]),
        (",0\n0,2\n1,3", [2, 3]),
        ("run,w\n# Checked,\nlow,2\nhigh,3", [2, 3]),
        ("P90,0.2\nP50,0.3\nP10,0.5", [0.2, 0.3, 0.5]),
        ("run,w\n,0.2\n,0.8", [0.2, 0.8]),
        ("Weights,\n,\nlow,0.2\nhigh,0.8", [0.2, 0.8]),
    ],
)
def test_plain_weights_read_in_silence(weights, caplog, text, expected):
    assert weights(text) == expected
    assert not caplog.records


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.2\n0.3\n0.5\n1", "footer=1"),
        ("a,3\nb,1\nc,5\nZusammen,9", "footer=1"),
        ("a,b,Total\n2,3,5", "column 3 of 3"),
        ("0\n0.25\n0.75", "header=True"),
        ("2020\n0.25\n0.75", "header=True"),
        ("2020\n1\n2\n3", "header=True"),
        ("7\n2.0\n9.5", "header=True"),
        ("3\n1\n5\n9", "footer=1"),
        (",w\n#a,\nb,0.5\nc,0.5", "line 2 looks like a row"),
        ("run,w\nlow,unknown\nmid,0.5\nwet,2", "line 2 could be a title"),
        ("w\nabout 0.25\n0.5\n2", "line 2 could be a title"),
        ("101,102\n0.25,0.75", "header=True"),
        ("7,0.25\n9,0.75", "index=True"),
        ("low,\nmid,0.5\nhigh,0.25", "line 1 could be a title, or a row with gaps"),
        ("w\n1\nNA\n0.5", "line 3"),
        ("0.5\n1\nlow\n0.5", "line 3"),
        ("run,w\nlow,about 0.25\nmid,0.5", "line 2 could be a title"),
        ('w\n""\n0.5\n0.25', "line 2"),
        ("base,0.5\n#1,0.25\nwet,0.25", "line 2 looks like a row"),
    ],
)
def test_doubtful_weights_are_refused(weights, text, message):
    with pytest.raises(ProblemError, match=message):
        weights(text)


@pytest.mark.parametrize("gaps", [0, 5, slice(1, 6), slice(0, 6)], ids=str)
@pytest.mark.parametrize("header", [False, True])
def test_a_first_row_with_gaps_is_refused(samples, gaps, header):
    frame = pd.DataFrame(K.copy(), ["low", "mid", "high"])
    frame.iloc[0, gaps] = np.nan
    with pytest.raises(ProblemError, match=f"line {1 + header}"):
        samples(frame.to_csv(header=header))


@pytest.mark.parametrize(
    "labels", [["#a", "b", "c"], ["#1", "#2", "#3"], ["dry", "usual", "% wet"]]
)
def test_labels_that_start_like_comments_must_be_settled(samples, labels):
    text = pd.DataFrame(K, labels).to_csv()
    with pytest.raises(ProblemError, match="index=True"):
        samples(text)
    assert samples(text, index=True) == K.tolist()


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("sep", ", ")
@pytest.mark.parametrize("header", [False, True])
def test_an_empty_row_must_be_settled(samples, row, sep, header):
    frame = pd.DataFrame(np.insert(K[:2], row, np.nan, axis=0), columns=list("abcdef"))
    text = frame.to_csv(index=False, sep=sep, header=header)
    with pytest.raises(ProblemError, match=f"line {row + 1 + header} has only empty.*footer=0"):
        samples(text)
    assert samples(text, footer=0) == K[:2].tolist()


def test_empty_rows_that_are_not_samples_are_passed_over(samples):
    text = pd.DataFrame(K, ["low", "mid", "high"]).to_csv().replace("\n", "\n,,,,,,\n")
    assert samples(text) == K.tolist()
    assert samples(pd.DataFrame(K).to_csv(index=False) + ",,,,,\n" * 2) == K.tolist()
    assert samples("9,8,7\n,,\n6,5,4\n,,") == [[9, 8, 7, 6, 5, 4]]


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(0, 99),
    st.integers(2, 5),
    st.sampled_from([{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"quoting": 2}]),
    st.sampled_from([None, "{}", "run{}", "2020-01-1{}"]),
    st.sampled_from([None, "{}", "k{}"]),
    st.sampled_from([None, "sum", "mean", "tags", "coordinates"]),
)
def test_a_table_is_read_rightly_or_names_the_argument(
    samples, seed, count, dialect, label, name, trap
):
    values = np.random.default_rng(seed).uniform(1, 9, (count, 6)).round(4)
    frame, settling = pd.DataFrame(values, columns=[*map(str(name).format, range(6))]), {}
    if trap in ("sum", "mean"):
        frame.loc[count], settling = frame.agg(trap).round(4), {"footer": 1}
    elif trap:
        frame.columns = np.arange(6) + (101 if trap == "tags" else 0.5)
        name, settling = trap, {"header": True}
    frame.index = frame.index.map(str(label).format)
    text = frame.to_csv(index=bool(label), header=bool(name), **dialect)
    if settling and not (label and "header" in settling):  # an empty corner shows the header
        with pytest.raises(ProblemError, match=f"`{next(iter(settling))}="):
            samples(text)
    assert samples(text, **settling) == values.tolist()


@pytest.mark.parametrize("options", [{"header": 0}, {"index": "yes"}, {"footer": -1}])
def test_arguments_that_mean_something_else_in_pandas_are_refused(weights, options):
    with pytest.raises(ProblemError, match=f"`{next(iter(options))}` must be"):
        weights("0.5\n0.5", **options)
