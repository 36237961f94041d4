"""Files as agencies and laboratories write them."""

import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import bayes_orthant as bo


def read(text, **options):
    return bo.read_table(io.StringIO(text), **options)


def test_a_row_of_field_types_is_passed_over():
    rows = "".join(f"USGS\t01646500\t2020-01-{day:02}\t{day * 7.5}\tA\n" for day in range(1, 9))
    text = f"# Discharge\n#\nagency\tsite\tdatetime\tflow\tcode\n5s\t15s\t20d\t14n\t10s\n{rows}"
    with pytest.warns(bo.DataWarning, match="Line 4 .* fields' types"):
        assert read(text, columns="flow")["flow"].tolist() == [7.5 * day for day in range(1, 9)]


@pytest.mark.parametrize("form", ["text", "xlsx", "parquet"])
def test_durations_are_seconds(form):
    seconds, file = [3215, 3600, 90_061, 59], io.BytesIO()
    spans = [dt.timedelta(seconds=s) for s in seconds]
    if form == "text":
        file.write(b"finish,age\n0:53:35,31\n1:00:00,40\n25:01:01,28\n0:00:59,33\n")
    elif form == "parquet":
        pd.DataFrame({"finish": spans, "age": [31, 40, 28, 33]}).to_parquet(file)
    else:
        book = openpyxl.Workbook()
        for row in [("finish", "age"), *zip(spans, [31, 40, 28, 33], strict=True)]:
            book.active.append(row)
        book.save(file)
    file.seek(0)
    with pytest.warns(bo.DataWarning, match="read as seconds"):
        assert bo.read_table(file)["finish"].tolist() == seconds


def test_times_of_day_are_still_left_out():
    with pytest.warns(bo.DataWarning, match="dates or times"):
        assert list(read("at,x\n08:30:00,1.5\n13:05:10,2\n17:45:00,4\n")) == ["x"]


@pytest.mark.parametrize("columns", [None, "nitrate"])
def test_a_column_of_remarks_gets_a_notice(columns):
    with pytest.warns(bo.DataWarning, match="--detected remark"):
        read("remark;nitrate\n<;0.50\n;0.81\n;1.2\n", columns=columns)


def test_a_first_row_of_limits_is_data_unless_it_names_groups():
    assert read("<0.5,<1\n0.7,1.4\n2.2,3\n").shape == (3, 2)
    assert list(read("<5,<15,>15\n3,14,20\n2,9,31\n")) == ["<5", "<15", ">15"]


def test_parquet_with_half_floats_and_arrow_dictionaries():
    words = pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))
    frame = pd.DataFrame({"x": np.float16([0.1, 2.5, 3]), "g": pd.Series(list("aba"), dtype=words)})
    for written in (frame, frame[["x"]], frame.set_axis([5, 9, 7])):
        found = bo.read_table(io.BytesIO(written.to_parquet()))
        assert found["x"].tolist() == [0.1, 2.5, 3] and list(found) == list(written)
