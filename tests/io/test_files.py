import datetime
import gzip
import io
import sys
import warnings
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bayes_orthant.data.table import as_table
from bayes_orthant.data.validation import read_sample
from bayes_orthant.errors import DataError, DataWarning, FileError, OptionError
from bayes_orthant.io.tables import sources
from bayes_orthant.io.tables.files import read_table

CLEAN = "Größe,n\n1234.5,3\n0.25,0\n17.5,12\n"
TABLE = {"Größe": [1234.5, 0.25, 17.5], "n": [3, 0, 12]}


def read(content, **options):
    return read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def check(frame, expected):
    pd.testing.assert_frame_equal(frame, pd.DataFrame(expected), check_exact=True)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "   ", " , ")),
        *(CLEAN.replace(",", mark).replace(".", ",") for mark in (";", "\t", " ")),
        *(title + CLEAN for title in ("Survey\n", "Survey,\n", "Survey, 2020\n\n", "# a, b\n")),
        "Survey of the year 2020\n" + CLEAN.replace(",", " "),
        "Site:,north\nYear:,2020\n\n" + CLEAN,
        "# " + CLEAN.replace(",", " "),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "```csv\n" + CLEAN + "```",
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("1234.5", "1'234.5"),
        'Größe,n\n"$1,234.50",3 days\n$0.25,0\n$17.50,12 days\n',
        "Größe;n\n1.234,5;3\n0,25;0\n17,5;12\n",
        "Größe;n\n1\u202f234,5;3\n0,25;0\n17,5;12\n",
        pd.DataFrame(TABLE).to_csv(),
        pd.DataFrame(TABLE, index=[7, 2, 5]).to_csv(sep="\t"),
        '"","Größe","n"\n"1",1234.5,3\n"2",0.25,0\n"3",17.5,12\n',
        '"Größe" "n"\n"1" 1234.5 3\n"2" 0.25 0\n"3" 17.5 12\n',
    ],
)
def test_same_as_a_clean_file(content):
    check(read(content), TABLE)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5\n2\n", {"x0": [1.5, 2]}),
        ("1.5,a\n2,b\n3,a\n", {"x0": [1.5, 2, 3], "x1": ["a", "b", "a"]}),
        ("23,97\n10,100\n", {"x0": [23, 10], "x1": [97, 100]}),
        ("0,1\n0.5,1.5\n", {"0": [0.5], "1": [1.5]}),
        ("2019,2020\n1,2\n", {"2019": [1], "2020": [2]}),
        ("rain\n1,5\n2,5\n3,25\n", {"rain": [1.5, 2.5, 3.25]}),
        ("1,5\n2,05\n", {"x0": [1.5, 2.05]}),
        ("Our rain gauge\nrain fall\n1.5\n2\n", {"rain fall": [1.5, 2]}),
        ("price\n1 200\n12 500\n950\n", {"price": [1200, 12500, 950]}),
        ("price\n1,200.5\n12,500\n", {"price": [1200.5, 12500]}),
        ("x\n1.234\n2.345\n", {"x": [1.234, 2.345]}),
        ("x;y\n1.234;0,5\n", {"x": [1234], "y": [0.5]}),
        ("x;y\n1,234;5\n", {"x": [1.234], "y": [5]}),
        ('x\n1\n""\nNA\n-\n#N/A\nnull\n2\n', {"x": [1, *[np.nan] * 5, 2]}),
        ("x,y\nNA,NA\n1,None\n2,mild\n", {"x": [np.nan, 1, 2], "y": [np.nan, "None", "mild"]}),
        ("city\nNew York\nSan José\nNew York\n", {"city": ["New York", "San José", "New York"]}),
        ("x,x\n1,TRUE\n2,FALSE\n", {"x": [1, 2], "x.1": [True, False]}),
        ("dose,y\n1,5\n2,5\n3,4\n", {"dose": [1, 2, 3], "y": [5, 5, 4]}),
        ("index,y\n1,5\n4,5\n9,4\n", {"index": [1, 4, 9], "y": [5, 5, 4]}),
        ("kids\n1\n3+\n2\n3+\n", {"kids": pd.Categorical(["1", "3+", "2", "3+"])}),
    ],
)
def test_layouts(content, expected):
    check(read(content), expected)


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("1,5\n2,5\n", "--decimal", {"decimal": ","}, {"x0": [1.5, 2.5]}),
        ("1,5\n2,5\n", "--delimiter", {"delimiter": ","}, {"x0": [1, 2], "x1": [5, 5]}),
        ("x, mm\n1,5\n2\n3,5\n", "--delimiter", {"delimiter": "none"}, {"x, mm": [1.5, 2, 3.5]}),
        ("x\n1,234\n2,345\n", "--thousands", {"thousands": ","}, {"x": [1234, 2345]}),
        ("x;y\n1.234;5\n", "--decimal", {"decimal": "."}, {"x": [1.234], "y": [5]}),
        ("a,10\n1.5,2\n2.5,3\n", "--header", {"header": True}, {"a": [1.5, 2.5], "10": [2, 3]}),
        ("a,b\n", "--no-header", {"header": False}, {"x0": ["a"], "x1": ["b"]}),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(content, flag, options, expected):
    with pytest.raises(FileError, match=flag):
        read(content)
    check(read(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        ("x,y\n1,2\n\n3,oops\n4,5\n", DataError, r"'y' .* 'oops' at row 1 \(line 4"),
        ("x,y\noops,2\n3,4\n4,5\n", DataError, "'oops' at row 0"),
        ("x\noops\n3\n4\n", DataError, "'oops' at row 0"),
        ("Lead\n<LOD\n<LOD\n1\n3\n4\n", DataError, "'Lead' .* '<LOD' at row 0"),
        ("Our pumps\n23,97\n10,100\n", FileError, "one number or several columns"),
        ("Loss\n#DIV/0!\n3\n4\n", DataError, "'#DIV/0!' at row 0"),
        ("x;y\n1,5;1\n2,5;1\n3.5;1\n", DataError, r"'3\.5'.*--decimal"),
        ("x,y\n1 km,1\n300 m,1\n", DataError, "km on line 2, m on line 3"),
        ("x,y\n1,2\n3\n4,5\n6,7\n", FileError, "line 3 has 1 cells where 2"),
        ("x,y\n1,2\n1,234,5\n4,5\n6,7\n", FileError, "line 3 has 3 cells where 2"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", FileError, "line 2 has 4 cells where 2"),
        ('x,y\n1,a\n2,"b\n3,c\n', FileError, "line 3 opens a quote"),
        ("é,é,é,é\n".encode() + b"1,2,3,\xe9\n", FileError, "line 2 is not utf-8"),
        (" \n", FileError, "empty"),
        (bytes(range(256)), FileError, "not text"),
        (b"PK\x03\x04 broken", FileError, "damaged"),
        (b"\x1f\x8b broken", FileError, "Cannot read"),
        (b"\xd0\xcf\x11\xe0", FileError, "Save it as CSV"),
        ('[{"x": 1}]', FileError, "JSON"),
        pytest.param("1," * 6000, FileError, "limit is 5,000", id="wide"),
    ],
)
def test_refusals(content, error, message):
    with pytest.raises(error, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("PatientID,x\n7,1\n7,2\n", "'PatientID' was left out", [1, 2]),
        ("no,x\n1,5\n2,5\n3,4\n", "'no' was left out", [5, 5, 4]),
        ("who,x\nA01,5\nA02,5\nB01,4\n", "'who' was left out", [5, 5, 4]),
        ("day,x\n2020-01-02 10:00,1\n3 Jan 2020,2\n", "dates", [1, 2]),
        ("day;x\n01.02.2020;1,5\n02.02.2020;2,5\n", "dates", [1.5, 2.5]),
        ("x,y\n1,\n2,\n", "empty", [1, 2]),
        ('id,x\n1,"1,200"\n2,950\n', "read as 1200", [1200, 950]),
        ("id,x\n-,kg\n1,5\n2,6\n", "Line 2 .* units", [5, 6]),
        ("id,x\n1,5\n2,6\nTotal,11\n\nSource: our survey\n", "Line 4 .* footer", [5, 6]),
    ],
)
def test_what_is_left_out_is_told(content, message, expected):
    with pytest.warns(DataWarning) as caught:
        frame = read(content)
    check(frame, {"x": expected})
    assert read_sample(frame).notes == tuple(str(warning.message) for warning in caught)
    assert pd.Series(frame.attrs["notes"]).str.contains(message).any()


def test_chosen_columns_are_kept_and_others_not_checked():
    content = "id,x,y\n1,2,3\n2,oops,4\n3,5,6\n"
    for columns in (["y", "id"], [2, 0], "y, 0"):
        check(read(content, columns=columns), {"y": [3, 4, 6], "id": [1, 2, 3]})
    with pytest.raises(OptionError, match=r"--columns.*'id', 'x', 'y'"):
        read(content, columns="z")


def test_later_errors_name_the_line():
    frame = read("Title\n\nx,y\n1,2\n\n3,-4\n5,6\n")
    with pytest.raises(DataError, match=r"row 1 \(line 6 of the file\)"):
        read_sample(frame)
    with pytest.raises(DataError, match=r"at row 0\. "):
        read_sample(frame[1:].reset_index(drop=True))


def test_other_code_pages():
    content = "количество осадков,скорость ветра\n1.5,2\n".encode("cp1251")
    with pytest.warns(DataWarning, match="--encoding"):
        check(read(content), read(content, encoding="cp1251"))


@pytest.mark.parametrize(
    "options",
    [{"delimiter": "ab"}, {"decimal": ";"}, {"encoding": "x"}, {"sheet": 1}, {"header": "yes"}],
)
def test_bad_options(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        read(CLEAN, **options)


def test_paths_streams_and_the_size_limit(tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    with pytest.raises(FileError, match=r"table\.csv.*No such file"):
        read_table(path)
    path.write_bytes(CLEAN.encode("utf-16"))
    check(read_table(path), TABLE)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    check(read_table("-"), TABLE)
    monkeypatch.setattr(sources, "MAX_BYTES", 100)
    with pytest.raises(FileError, match="limit"):
        read(gzip.compress(b"1\n" * 1000))


def test_workbooks():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["About this survey"])
    sheet, day = book.create_sheet("data"), datetime.date(2020, 1, 2)
    for row in (["Title"], [], [None, "day", "x", "y"], [None, day, 1.234, "2,5"], [None, day, 2]):
        sheet.append(row)
    book.save(file)
    expected = {"x": [1.234, 2], "y": [2.5, np.nan]}
    check(read(file.getvalue(), sheet="data", columns=["x", "y"]), expected)
    with pytest.warns(DataWarning) as caught:
        check(read(file.getvalue()), expected)
    assert "--sheet" in str(caught[0].message)
    with pytest.raises(OptionError, match="'Sheet', 'data'"):
        read(file.getvalue(), sheet=2)


@pytest.mark.parametrize(
    ("content", "cells"),
    [
        ("zinc\n" + "<0.5\n" * 6 + "0.8\n1.3\n", ["<0.5"] * 6 + [0.8, 1.3]),
        ("Zinc\n< 0.5\n0.8\nNA\n>100\n", ["<0.5", 0.8, np.nan, ">100"]),
        ("<0.5\n0.8\n1.3\n", ["<0.5", 0.8, 1.3]),
        ("Site;Zinc\nA;<0,5 mg/l\nB;0,8 mg/l\nA;≥1.200,5 mg/l\n", ["<0.5", 0.8, ">=1200.5"]),
        ("Zinc\n<0,5\n0,8\n1,25\n", ["<0.5", 0.8, 1.25]),
        ("Zinc\nND<0.5\n2\n3\n", ["<0.5", 2.0, 3.0]),
    ],
)
def test_censored_cells_keep_their_sign_and_plain_numbers(content, cells):
    frame = read(content)
    assert frame.columns[-1] in ("zinc", "Zinc") or content.startswith("<")
    pd.testing.assert_series_equal(frame.iloc[:, -1], pd.Series(cells), check_names=False)
    assert read_sample(as_table(frame.iloc[:, -1]), missing="drop", censoring=True).limits


def test_limits_may_still_name_columns_and_classes():
    check(read("<5,>65\n3,4\n5,6\n"), {"<5": [3, 5], ">65": [4, 6]})
    ages = ["<18", "18-64", ">64", "18-64"]
    assert read("\n".join(["age", *ages]))["age"].tolist() == ages
    check(read("state,n\nND,1\nSD,2\nND,4\n"), {"state": ["ND", "SD", "ND"], "n": [1, 2, 4]})
    check(read("T,RH\n1.5,2\n3,4\n"), {"T": [1.5, 3], "RH": [2, 4]})


@pytest.mark.parametrize(
    "content",
    [
        "zinc\n" + "<0.5\n" * 6 + "ND\n" * 3 + "0.8\n1.3\n",
        "zinc\n" + "BDL\n" * 9 + "0.8\n1.3\n",
        "zinc\n<0.5\nn.d.\n0.8\n",
        "site,zinc\nA,ND\nB,0.8\nC,1.5\n",
    ],
)
def test_a_value_that_was_not_detected_needs_its_limit(content):
    with pytest.raises(DataError, match=r"'zinc'.*detection limit"):
        read(content)


@pytest.mark.parametrize("code", ["T", "M", "trace", "***", "oops"])
@pytest.mark.parametrize(
    "layout", ["Rain\n{}\n1.5\n{}\n0\n", "Site,Rain\na,{}\nb,1.5\nc,{}\na,0\n"]
)
def test_a_code_is_no_header_and_the_advice_works(code, layout):
    content = layout.format(code, code)
    with pytest.raises(DataError, match=r"'Rain'.* at row 0 .*--na-values .*na_values="):
        read(content)
    np.testing.assert_array_equal(read(content, na_values=code)["Rain"], [np.nan, 1.5, np.nan, 0])


def test_a_negative_code_is_told_from_negative_data():
    content = "rain\n1.5\n-9999\n0\n-99.9\n"
    with pytest.raises(DataError, match=r"--na-values -9999,-99\.9"):
        read_sample(read(content))
    assert read_sample(read(content, na_values=[-9999, -99.9]), missing="drop").size == 2
    with pytest.raises(DataError, match="shift the column"):
        read_sample(read("t\n1.5\n-2.5\n0\n-1\n"))


def test_codes_match_as_numbers_and_by_column():
    content = "T;n\n-9999,0;99\n99;T\n1,5;2\n"
    check(read(content, na_values=[-9999, "T"]), {"T": [np.nan, 99, 1.5], "n": [99, np.nan, 2]})
    by_column = {"T": "-9999", 1: [99, "T"]}
    check(read(content, na_values=by_column), {"T": [np.nan, 99, 1.5], "n": [np.nan, np.nan, 2]})
    with pytest.raises(OptionError, match=r"--na-values.*no column 'z'"):
        read(content, na_values={"z": 1})


@pytest.mark.parametrize(
    "units", ["      degC degC days mm", "Cel Cel nights depth", ",,degC,degC,days,mm"]
)
def test_units_under_some_columns_are_left_out(units):
    rows = ["yyyy mm tmax tmin af rain", "1990 1 9.5 4.0 2 70.1", "1990 2 11 4.5 1 99.2"]
    rows = [row.replace(" ", ",") if "," in units else row for row in rows]
    with pytest.warns(DataWarning, match="Line 2 .* units"):
        frame = read("\n".join([rows[0], units, *rows[1:]]))
    assert frame["rain"].tolist() == [70.1, 99.2] and frame.shape == (2, 6)


@pytest.mark.parametrize(
    "content",
    [
        "region,x\nEngland,85.5\nnorth,12\nsouth,30.5\nwest,43\n",
        "region,x,rate\nnorth,12,0.5\nsouth,30.5,0.7\nwest,43,0.1\nAll,85.5,0.4\n",
        "region;x\nTotal;90\nnorth;12\nsouth;30,5\nwest;43\n",
        "x\n85.5\n12\n30.5\n43\n",
    ],
)
def test_a_total_is_left_out_whatever_it_is_called(content):
    with pytest.warns(DataWarning, match="total"):
        assert read(content)["x"].tolist() == [12, 30.5, 43]


def test_ordinary_rows_are_seldom_taken_for_totals():
    rng, lost = np.random.default_rng(0), 0
    for size in rng.integers(3, 12, 300):
        values = np.rint(rng.lognormal(rng.uniform(0, 4), 1.5, size)).astype(int)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            lost += len(read("\n".join(["x", *map(str, values)]))) < size
    assert lost <= 2


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "cost\n£2,300\n£450\n",
        'cost\n"£2,300"\n£450\n',
        "cost;n\n£2,300;1\n£450;2\n",
        "cost\tn\n$2,300\t1\n$450\t2\n",
        workbook([["cost"], ["£2,300"], ["£450"]]),
        pd.DataFrame({"cost": ["£2,300", "£450"]}).to_parquet(),
    ],
    ids=range(6),
)
def test_pounds_and_dollars_have_no_thousandths(content):
    assert read(content)["cost"].tolist() == [2300, 450]


def test_parquet_keeps_types_and_is_read_like_other_files():
    table = pd.DataFrame(
        {
            "id": [7, 8, 9],
            "day": pd.to_datetime(["2020-01-01", "2020-01-02", None]),
            "x": np.array([0.5, -99.9, 2], dtype=np.float32),
            "n": [3, 0, 12],
            "price": [Decimal("1.10"), None, Decimal("2.25")],
            "grade": pd.Categorical(["b", "a", "b"], categories=["b", "a", "c"]),
            "lead": ["<0.5", "1,200.5", None],
        }
    )
    with pytest.warns(DataWarning, match="'(id|day)' was left out"):
        frame = read(table.set_index("id").to_parquet(), na_values=-99.9)
    changed = {"price": [1.1, np.nan, 2.25], "lead": ["<0.5", 1200.5, np.nan]}
    check(frame, table.iloc[:, 2:].assign(x=table["x"].mask(table["x"] < 0), **changed))
    check(read(table.to_parquet(), columns=["n", 0]), table[["n", "id"]])


def test_parquet_that_cannot_be_read_says_why(monkeypatch):
    content = pd.DataFrame(TABLE).to_parquet()
    for broken, reason in ((content[:-20], "cut short"), (content[:40] + b"PAR1", "damaged")):
        with pytest.raises(FileError, match=reason):
            read(broken)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(FileError, match=r"bayes-orthant\[parquet\]"):
        read(content)


def test_positions_skip_an_unnamed_index():
    check(read(pd.DataFrame(TABLE).to_csv(), columns=[0]), {"Größe": TABLE["Größe"]})


def test_mangled_files_are_read_or_refused_but_never_crash():
    rng = np.random.default_rng(0)
    pieces = [*'\n\n\n,,;\t "#.-', "1", "25", "0", "1,234", "2.5", "x", "id", "NA", "kg", "2020"]
    pieces += ["<", "ND", "T", "£", "Total"]
    outcomes = set()
    for _ in range(500):
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            try:
                outcomes.add(type(read("".join(rng.choice(pieces, rng.integers(1, 25))))))
            except (DataError, FileError) as error:
                outcomes.add(type(error))
    assert outcomes == {pd.DataFrame, DataError, FileError}
