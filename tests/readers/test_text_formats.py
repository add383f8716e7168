"""The parsers of tables and GRDECL: the right numbers or a message, in linear time."""

import contextlib
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fenics_robust_ocp.errors import ProblemError
from fenics_robust_ocp.readers.samples import tables as table_reader
from fenics_robust_ocp.readers.samples.grdecl import looks_like_grdecl, parse_grdecl
from fenics_robust_ocp.readers.samples.gslib import gslib_header
from fenics_robust_ocp.readers.samples.options import Options
from fenics_robust_ocp.readers.samples.rasters import looks_like_raster
from fenics_robust_ocp.readers.text import decode

numbers = st.floats(allow_nan=False, allow_infinity=False)
tables = arrays(float, st.tuples(st.integers(1, 4), st.integers(1, 5)), elements=numbers)
dialects = st.sampled_from(
    [
        (",", "."),
        (", ", "."),
        (";", ","),
        (";", "."),
        ("\t", "."),
        ("\t", ","),
        ("  ", "."),
        (" ", ","),
    ]
)


def parse_table(text, decimal=None, may_wrap=False, width=None):
    """Any number of rows is of use, if they have that width."""
    said = Options(decimal=decimal)
    return table_reader.parse_table(text, said, lambda _, n, spaced: n == width, may_wrap)


@given(
    tables,
    dialects,
    st.sampled_from("eED"),
    st.sampled_from(["", "Perméabilité, en mD\n", "# 1 2 3\n", "sep=;\n\n"]),
    st.booleans(),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_a_table_reads_the_same_however_it_is_saved(
    table, dialect, exponent, title, header, newline, encoding
):
    delimiter, mark = dialect
    rows = [[f"{x:.17e}".replace(".", mark).replace("e", exponent) for x in row] for row in table]
    rows = [[f"k{i}" for i in range(table.shape[1])]] * header + rows
    text = title + "".join(delimiter.join(row) + newline for row in rows)
    np.testing.assert_array_equal(
        parse_table(decode(text.encode(encoding))).values, table, strict=True
    )


@given(
    st.integers(0, 2),
    st.integers(0, 2),
    st.sampled_from(
        ["", "NA", "#N/A", "#DIV/0!", "nan", "abc", "1.5 mD", "1_0", "1e999", "-", "٣"]
    ),
    st.sampled_from(",;\t"),
)
def test_a_faulty_cell_is_never_passed_over(row, column, fault, delimiter):
    cells = [["1.5", "2.5", "3.5"] for _ in range(3)]
    cells[row][column] = fault
    with pytest.raises(ProblemError, match=rf"line {row + 1}\b"):
        parse_table("\n".join(delimiter.join(line) for line in cells), width=3)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",0,1\n0,1.5,2.5\n1,3.5,4.5", [[1.5, 2.5], [3.5, 4.5]]),
        ("0,1,2\n1.5,2.5,3.5", [[1.5, 2.5, 3.5]]),
        ("a,b,c\n1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
        ("run,1,2\nwet,1.5,2.5\ndry,3.5,4.5", [[1.5, 2.5], [3.5, 4.5]]),
        ('Field 7\n"1,5","2,5"', [[1.5, 2.5]]),
        ("Title;;;\n;;;\n;1,500;2;\n;3;−4,250;", [[1.5, 2], [3, -4.25]]),
        ("1,5\n2,05", [[1.5], [2.05]]),
        ("1,5\n2\n3,25", [[1.5], [2], [3.25]]),
    ],
)
def test_what_spreadsheets_and_pandas_write(text, expected):
    assert parse_table(decode(text.encode()), width=len(expected[0])).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("7,5\n2,25", ",", [[7.5], [2.25]]),
        ("7,5\n2,25", ".", [[7, 5], [2, 25]]),
        ("1,234\t5,678", ",", [[1.234, 5.678]]),
        ("1.234;567", ".", [[1.234, 567]]),
    ],
)
def test_an_ambiguous_mark_must_be_named(text, decimal, expected):
    with pytest.raises(ProblemError, match=r"line 1.*decimal="):
        parse_table(text)
    assert parse_table(text, decimal).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.234,5;2,5", "line 1, column 1"),
        ("1,5;2,5\n1.5;2.5", "line 2, column 1"),
        ("1 234,5;2,5", "line 1, column 1"),
        ("1,2,3\n4.5,5.5,6.5", "header or a sample"),
        ("1.5 2.5 3.5\n\n1.5 2.5", "line 3 has 2 values, but line 1 has 3"),
        ("1.5,2.5\nThe end", "line 2"),
        ("\n# nothing\n", "no numbers"),
        ("a,b,c\n1.5,2.5,\n3.5,4.5,", "line 2, column 3 is empty"),
        ("just words", "no line is a row"),
    ],
)
def test_refused_tables(text, message):
    with pytest.raises(ProblemError, match=message):
        parse_table(text, width=3)


@given(st.text('0123456789.,;-+eD*/ \t\n"#PERMX') | st.binary(), st.booleans())
def test_any_text_gives_finite_numbers_or_a_message(text, may_wrap):
    with contextlib.suppress(ProblemError):
        text = decode(text) if isinstance(text, bytes) else text
        values = parse_table(text, may_wrap=may_wrap, width=1).values
        assert values.size
        assert np.isfinite(values).all()
    with contextlib.suppress(ProblemError):
        assert np.isfinite(parse_grdecl(f"PERMX\n{text}\n/", None, 100)[0]).all()


@given(
    st.lists(
        st.tuples(st.integers(1, 9), numbers, st.sampled_from([" ", "\t", "\n", " -- 2*5 / a\n"])),
        min_size=1,
    )
)
def test_grdecl_round_trip(runs):
    body = "".join(f"{count}*" * (count > 1) + f"{value!r}{gap}" for count, value, gap in runs)
    text = f"-- PERMX\nNOECHO\nSPECGRID\n3 1 1 1 F /\nPORO\n3*0.2/\npermx -- mD\n{body}/ end\nECHO"
    expected = [value for count, value, _ in runs for _ in range(count)]
    assert looks_like_grdecl(text)
    assert parse_grdecl(text, "PermX", len(expected))[0].tolist() == expected


def test_grdecl_needs_no_name_if_its_properties_agree():
    text = "DIMENS\n2 1 1 /\nPERMX\n1.0D+03 2 /\nPERMY\n1000 2 /\nCOPY\nPERMX PERMZ /\n/"
    assert parse_grdecl(text, None, 2)[0].tolist() == [1000, 2]


@pytest.mark.parametrize(
    "text",
    [
        "SKIP\nPERMX\n9 9 /\nENDSKIP\nPERMX\n1 2 /",
        "PERMX\n1 2 /\nskip100\nMULTIPLY\nPERMX 2 /\n/\nendskip",
        "SKIP300\nPERMX\n1 2 /\nENDSKIP",
        "PERMX\n1 2 /\nEND\nPERMX\n9 9 /",
        "TITLE\nPERMX 2 of the north/south model\nPERMX in mD\n1.0, 2.0 / the rest is a remark",
        "GRIDUNIT\nMETRES MAP /\nGDORIENT\nINC INC INC DOWN RIGHT /\nNEWTRAN\nPERMX 1 2 /",
        "FAULTS\nF1 1 1 1 1 1 1 X /\n'F--/2' 1 1 1 1 1 1 Y /\n/\nPERMX\n1 2 /",
        "PERMX\n1 2 /\nNNC\n1 1 1 2 1 1 0.5 /\n2 1 1 1 1 1 0.5 /\n/\nRPTGRID\nPERMX PORO /",
        "EQUALS\n'PERMX' 9 /\n/\nINCLUDE\n'../grid/a.inc' /\n'PERMX   '\n1 2 /",
        "BOX\n1 2 1 1 1 1 /\nPERMX\n1 2 /\nENDBOX\nCOPY\n'PERMX   ' 'PERMZ   ' /\n/",
    ],
)
def test_grdecl_passes_over_what_leaves_the_property_alone(text):
    assert looks_like_grdecl(text)
    for name in (None, "PERMX"):
        contents = parse_grdecl(text, name, 2)
        assert (contents.values.tolist(), contents.warnings) == ([1, 2], ())


def test_included_files_are_searched_for_changes(tmp_path):
    text = "PERMX\n1 2 /\nINCLUDE\n  'more/edits.inc' /"
    assert "more/edits.inc" in parse_grdecl(text, None, 2, tmp_path).warnings[0]
    (tmp_path / "more").mkdir()
    (tmp_path / "more/edits.inc").write_text("PORO\n2*0.2 /")
    contents = parse_grdecl(text, None, 2, tmp_path)
    assert (contents.values.tolist(), contents.warnings) == ([1, 2], ())
    (tmp_path / "more/edits.inc").write_text("INCLUDE\nmore.inc /")
    (tmp_path / "more.inc").write_text("INCLUDE\nmore.inc /\nADD\nPERMX 1 /\n/")
    with pytest.raises(ProblemError, match=r"line 4: INCLUDE.*line 4 changes PERMX with ADD"):
        parse_grdecl(text, None, 2, tmp_path)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("PERMX\n999999999999*1 /", None, "line 2.*more than the 10 values"),
        (f"PERMX\n{'9' * 5000}*1 /", None, "more than the 10 values"),
        ("PERMX\n1 3* /", None, r"line 2: '3\*'"),
        ("PERMX\n0*1 /", None, r"line 2: '0\*1'"),
        ("PERMX\n1,5 /", None, "line 2: '1,5'"),
        ("PERMX\n1 2\nPORO\n3 /", None, "line 3: 'PORO'"),
        ("PERMX\n1 2", None, "no closing /"),
        ("PERMX\n1 /\n2 /", None, "line 3 has values after"),
        ("PERMX\n1 /\nPORO\n2 /", None, "name=.*PERMX, PORO"),
        ("PERMX\n1 /", "PERMY", "no values for PERMY.*PERMX"),
        ("PERMX\n1 /\nPERMX\n2 /", "PERMX", "line 3.*more than once"),
        ("PERMX\n1 /\nMULTIPLY\n'PERMX' 0.1 /\n/", "PERMX", "line 4 changes PERMX"),
        ("PERMX\n1 /\nCOPY\n'PERMY   ' 'permx   ' /\n/", None, "changes PERMX with COPY"),
        ("PERMX\n1 /\nCOPY\nPERMY\nPERMX /\n/", None, "line 4 changes PERMX"),
        ("PERMX\n1 /\nEQUALS\n'A/--' 1 /\n' PERMX' 2 /\n/", None, "line 5 changes PERMX"),
        ("PERMX\n1 2 /\nBOX\n1 1 1 1 1 1 /\nPERMX\n3 /", None, "more than once.*BOX"),
        ("PERMX\n1 /\nCOPY\nPERMX PERMY /\n/", "PERMY", "no values for PERMY.*COPY"),
        ("PERMX\nNaN NaN /\nPORO\n1 2 /", None, "line 2: 'NaN'"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refused_grdecl(text, name, message):
    with pytest.raises(ProblemError, match=message):
        parse_grdecl(text, name, 10)


@pytest.mark.parametrize(
    "unit", ["1", "1 ", " ", "1,", '"', "#", "a\n", "1.5\n", "0*", "1,5;", "\n", "#\n", "'"]
)
def test_time_is_linear_in_the_size(unit):
    text = unit * 50_000 + "x /"
    start = time.process_time()
    for looks_like in (looks_like_grdecl, gslib_header, looks_like_raster):
        looks_like(text)
        looks_like(f"title\n1\nname\n{text}")
    with contextlib.suppress(ProblemError):
        parse_table(text)
    with contextlib.suppress(ProblemError):
        parse_grdecl(f"PERMX\n{text}", None, 10**6)
    # A quadratic step would take 2.5e9 operations.
    assert time.process_time() - start < 2
