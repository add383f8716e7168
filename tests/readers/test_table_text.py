"""Rows of units and columns of text are left out and logged, and data never are."""

import csv
import io

import pytest

from fenics_robust_ocp import ProblemError, read_weights
from fenics_robust_ocp.readers.samples.options import Options
from fenics_robust_ocp.readers.samples.tables import parse_table

LOADS = [[1.5, 2.25, 3.5], [2.5, 1.25, 0.5], [0.75, 1.5, 2.125]]
DIALECTS = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", "."), (" ", ".")]
REMARKS = [
    ["checked", "", "from the log"],
    ["checked", "as built", ""],
    ["", "checked", ""],
    ["see runs 3 4", "2nd try", "a, b; c|d"],
    ["3 sensors failed", "NA", "see run 3; later"],
    ["2020-01-01", "2020-02-01", "2021-01-01"],
    ["-", 'the "old" gauge', "none"],
]


def samples(text, **options):
    """The samples in a text, if each has three values."""
    return parse_table(text, Options(**options), lambda _, n, spaced: n == 3).values.tolist()


@pytest.fixture
def weights(tmp_path):
    def read(text, **options):
        (tmp_path / "w.csv").write_text(text)
        return read_weights(tmp_path / "w.csv", **options).tolist()

    return read


def written(rows, delimiter, mark):
    text = io.StringIO()
    cells = [[c if isinstance(c, str) else str(c).replace(".", mark) for c in row] for row in rows]
    quoting = csv.QUOTE_ALL if delimiter == " " else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=quoting).writerows(cells)
    return text.getvalue()


@pytest.mark.parametrize("dialect", DIALECTS, ids=str)
@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("heading", range(3), ids=["bare", "names", "names and units"])
@pytest.mark.parametrize("labelled", [False, True])
def test_text_may_stand_in_any_column(dialect, place, heading, labelled):
    for remarks in REMARKS:
        rows = [["left", "middle", "right"], ["kN", "m2", "1/s"], *LOADS]
        column = ["remark", "-", *remarks]
        rows = [[*row[:place], cell, *row[place:]] for row, cell in zip(rows, column)]
        if labelled:
            rows = [[label, *row] for label, row in zip(["case", "-", "dry", "wet", "icy"], rows)]
        options = {}
        if not (place or labelled):
            # Gaps among labels could be a header's corner, or stand beside a total.
            options = {"footer": 0, "header": bool(heading)} if "" in remarks else {}
        assert samples(written(rows[:heading] + rows[2:], *dialect), **options) == LOADS


@pytest.mark.parametrize("dialect", DIALECTS, ids=str)
@pytest.mark.parametrize("unit", ["-", "m2", "1/s", "(1/s)", "[kN]", "[-]", "%", "°C", "kN m"])
@pytest.mark.parametrize("corner", [None, "-", "", "unit", "[-]"])
def test_units_under_the_header(weights, dialect, unit, corner):
    labels = [[]] * 5 if corner is None else [["case"], [corner], ["dry"], ["wet"], ["icy"]]
    rows = [["a", "b", "c"], [unit] * 3, *LOADS]
    assert samples(written([a + b for a, b in zip(labels, rows)], *dialect)) == LOADS
    text = written([a + b[1:2] for a, b in zip(labels, rows)], *dialect)
    assert weights(text, decimal=dialect[1]) == [2.25, 1.25, 1.5]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a,b,c,remark\n1.5,2.25,3.5,\n2.5,1.25,0.5,", {}),
        ("a,remark,b,c\n1.5,,2.25,3.5\n2.5,,1.25,0.5", {}),
        ("dry,1.5,2.25,3.5,ok,by,me,today\nwet,2.5,1.25,0.5,ok", {}),
        (
            "case a b c remark\n- kN kN kN -\ndry 1.5 2.25 3.5 from the old log\nwet 2.5 1.25 0.5",
            {},
        ),
        ("Samples,2\n,0,1.5,2.25,3.5\n,1,2.5,1.25,0.5", {}),
        ("a,b,c\n,kN,kN\n1.5,2.25,3.5\n2.5,1.25,0.5", {}),
        ("run,a,b,c\n-,kN,m,s\n10,1.5,2.25,3.5\n20,2.5,1.25,0.5", {}),
        (",0,1,2,note\n0,1.5,2.25,3.5,ok\n1,2.5,1.25,0.5,", {}),
        ("a,b,c\nkN,kN,\n1.5,2.25,3.5\n2.5,1.25,0.5", {"header": True}),
        ("7,8,9,10\nkN,kN,kN,-\n1.5,2.25,3.5,ok\n2.5,1.25,0.5,", {"header": True}),
        ("k1,note,k2,k0\nm2,-,m2,m2\n2.25,ok,3.5,1.5\n1.25,,0.5,2.5", {"header": "sort"}),
        ('"k1" "k2" "k0" "n"\n"1" 2.25 3.5 1.5 "ok"\n"2" 1.25 0.5 2.5 "ok"', {"header": "sort"}),
        ("t,a,b,c,note\ns,m,m,m,-\n7.5,1.5,2.25,3.5,ok\n8.5,2.5,1.25,0.5,", {"index": True}),
        ("n,a,b,c,note\n2,2.5,1.25,0.5,ok\n1,1.5,2.25,3.5,", {"index": "sort"}),
        ("1.5,2.25,3.5,ok\n2.5,1.25,0.5,ok", {"header": False, "index": False}),
        ("1.5,2.25,3.5,ok\n2.5,1.25,0.5,\nSigned,,,12", {"footer": 1}),
    ],
)
def test_text_beside_other_margins(text, options):
    assert samples(text, **options) == LOADS[:2]


@pytest.mark.parametrize(
    "column",
    [
        ["1.5 kN", "2 kN"],
        ["15 kN m", "unknown"],
        ["12%", "15%"],
        ["$1.5", "unknown"],
        ["about 1.5", "ca. 2.5"],
        ["NaN", "NaN"],
        ["NA", ""],
        ["-", "-"],
        ["#DIV/0!", "ok"],
        ["ok", "#N/A"],
        ["ok", "7"],
        ["7", "ok"],
    ],
    ids=str,
)
@pytest.mark.parametrize("place", [1, 3])
@pytest.mark.parametrize("dialect", DIALECTS, ids=str)
def test_a_faulty_column_is_not_text(column, place, dialect):
    rows = [["a", "b", "c"], *LOADS[:2]]
    rows = [[*row[:place], cell, *row[place:]] for row, cell in zip(rows, ["d", *column])]
    with pytest.raises(ProblemError, match=r"line [23]\b"):
        samples(written(rows, *dialect))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,ok,2.5,3 kN\n1.5,ok,2.5,4 kN", "line 1, column 4: '3 kN'"),
        ('1.5,2.5,3.5,"9 m, 2 s"\n2.5,1.5,3.5,ok', "line 1, column 4: '9 m, 2 s'"),
        ("id,a,b,c\n1,1.5,failed,2.5\n2,3.5,failed,4.5", "index=False"),
        ("a,b,c,note\n,,,failed\n1.5,2.5,3.5,ok", "line 2 could be a title"),
        ("case,a,b,c,note\ndry,,,,failed\nwet,1.5,2.5,3.5,", "line 2 could be a title"),
        ("case,a,b,c\ndry,-,-,-\nwet,1.5,2.5,3.5", "line 2 could be a title"),
        ("-,-,-\n1.5,2.5,3.5", "line 1 could be a title"),
        ("a,b,c\nNA,NA,NA\n1.5,2.5,3.5", "line 2"),
        ("a,b,c\n1.5,2.5,3.5\nkN,kN,kN\n1.5,2.5,3.5", "line 3, column 1"),
        ("dry,1.5,,,,ok,by,me\nwet,1.5,2.5,3.5,ok", "line 2 has 3 values"),
        ("a,1.5,2.5,9.5,ok\n#b,1.5,2.5,4.5,ok\nc,2.5,1.5,3.5,", "line 2 looks like a row"),
    ],
)
def test_doubtful_text_is_refused(text, message):
    with pytest.raises(ProblemError, match=message):
        samples(text)


@pytest.mark.parametrize(
    "text",
    [
        "0.2,dry\n0.8,wet",
        "dry,0.2,checked\nwet,0.8,ok",
        "run,w,remark\ndry,0.2,checked\nwet,0.8",
        "run w remark\ndry 0.2 from the log\nwet 0.8",
        'id,0,note\ndry,"0,2",\nwet,"0,8",',
        '"" 0,2 0,8',
        "id;w;note\n-;-;\n0;0,2;\n1;0,8;",
        "run,w,remark\ndry,0.2,\nwet,0.8,",
        "run w remark\ndry 0.2 from the log\nwet 0.8 checked",
        "run;site;w\n-;-;-\n1;north;0,2\n2;south;0,8",
        "a,b,remark\n0.2,0.8,checked",
    ],
)
def test_weights_beside_text(weights, text):
    assert weights(text) == [0.2, 0.8]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5 kN\n2 MN", "line 1, column 2"),
        ("w\n12 %\n88 %", "line 2, column 2"),
        ("0.2,,0.8", "column 2 is empty"),
        ("a,b,c\n0.2,0.8,", "column 3 is empty"),
        ("2,dry\n3,wet\n5,Total", "footer=1"),
        ("1,0.2,0.8,ok", "index=True"),
        ("site,a,b\n-,kg,kg\n10,0.2,0.8", "index=True"),
        ("a,b\n,kg\n0.2,0.8", "index=False"),
        ("0.2 0.8 see runs 3 4", "line 1, column 3"),
        ("Run 7 of the model\n1.5 kN\n2 MN", "line 2, column 2"),
        ("dry 2nd try 0.2\nwet ok 0.8", "name any column of remarks"),
        ("Depth,12.5,m\ndry,0.2\nwet,0.8", "line 1 could be a title"),
        ("w,note\n$2,ok\n8,ok", "line 2, column 1"),
        ("run\tw\ndry\t$3,66", "line 2"),
        ("run;w\ndry;$3,66", "line 2"),
        ("dry 6,4\nwet 5,27", "one number or two"),
        ("ok 6,4\nok 5,27", "one number or two"),
    ],
)
def test_doubtful_weights_beside_text(weights, text, message):
    with pytest.raises(ProblemError, match=message):
        weights(text)


@pytest.mark.parametrize(
    "title",
    [
        "Run 7 of the model",
        "Version 1.2 of the model",
        "Table 2: loads at 3 points",
        "Loads at the site\nRun 7 of the model",
    ],
)
def test_a_title_may_have_a_number_where_the_rows_do(weights, caplog, title):
    assert weights(f"{title}\ndry 1.3\nwet 4") == [1.3, 4]
    assert title.split("\n")[-1] in caplog.text


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("dry 6,04\nwet 5,27", {}, [6.04, 5.27]),
        ("run w\ndry 6,04\nwet 5", {}, [6.04, 5]),
        ('"dry" 6,4\n"wet" 5,27', {}, [6.4, 5.27]),
        ("dry 6,4\nwet 5,27", {"decimal": ","}, [6.4, 5.27]),
        ("dry 6,4\nwet 5,27", {"decimal": "."}, [4, 27]),
        ("case 1,4\ncase 2,27", {}, [4, 27]),
        ("run,w\ndry 6,4\nwet 5,27", {}, [4, 27]),
        ("2,see runs 3 4\n8,see runs 3 4", {}, [2, 8]),
    ],
)
def test_a_comma_after_a_label_and_a_space(weights, text, options, expected):
    assert weights(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "width"),
    [("Loads,\n0,note\n6.5,ok\n3.5,ok", 1), ("A - B\n0 1 2\n8.5 4.5 2.5\n8.25 8.5 1.5", 3)],
)
def test_a_header_of_numbers_under_a_title_is_no_sample(text, width):
    with pytest.raises(ProblemError, match="line 1 could be a title"):
        parse_table(text, Options(), lambda _, n, spaced: n == width)


def test_a_stated_header_never_costs_a_row():
    assert samples("a,b,c,note,\n1.5,2.25,3.5,,\n2.5,1.25,0.5,,", header=True) == LOADS[:2]
    with pytest.raises(ProblemError, match="line 1 could be a title"):
        samples("a b c note by\n1.5 2.25 3.5 ok\n2.5 1.25 0.5 ok", header=True)


@pytest.mark.parametrize(
    ("text", "logged"),
    [
        ("a,b\n%,kg\n2.5,3", "line 2 ('%,kg')"),
        ("w\n%\n2.5\n3", "line 2 ('%')"),
        ("%;%\n2,5;3", "line 1 ('%;%')"),
    ],
)
def test_units_that_start_like_a_comment_are_logged(weights, caplog, text, logged):
    assert weights("% by MATLAB\n%\n2.5\n% more\n3") == [2.5, 3]
    assert not caplog.records
    assert weights(text) == [2.5, 3]
    assert logged in caplog.text


def test_the_log_says_what_was_left_out(weights, caplog):
    assert weights("run,site,w,remark\n-,-,kg,-\ndry,north,2,ok\nwet,south,3,") == [2, 3]
    (message,) = caplog.messages
    assert "w.csv" in message
    assert "line 2 ('-,-,kg,-'), column 2 ('site'), column 4 ('remark')" in message
