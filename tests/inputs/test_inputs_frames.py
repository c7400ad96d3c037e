"""Data frames, and the files that store typed columns, made by the real libraries."""

import datetime
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from table_files import listed, texts

from cordp.inputs.columns import ReadOptions, read_columns, read_table
from cordp.inputs.frames import is_frame
from cordp_common.errors import InputError

BIG = 2**63 - 1
WHOLE, TEXT, DECIMALS = [1, None, 0], ["1", None, "0"], [Decimal("1.00"), None, Decimal("0.00")]
ONE_GAP_ZERO = [
    *(
        pd.DataFrame({"x": pd.Series(WHOLE, dtype=dtype)})
        for dtype in (
            *("float64", "float32", "float16", "Int8", "UInt64", "Float32", "object", "category"),
            *("int64[pyarrow]", "Sparse[float]"),
        )
    ),
    *(
        pd.DataFrame({"x": pd.Series(TEXT, dtype=dtype)})
        for dtype in ("str", "string[python]", "string[pyarrow]", "object", "category")
    ),
    *(
        pd.DataFrame({"x": pd.Series([1, gap, "0"], dtype=object)})
        for gap in (pd.NA, pd.NaT, np.nan, Decimal("NaN"), np.datetime64("NaT"), "")
    ),
    pd.DataFrame({"x": pd.Series([1, None, "0"], dtype="category")}),
    pd.DataFrame({"x": DECIMALS}),
    pd.DataFrame({"x": WHOLE, "y": 2}).set_index("x"),
    *(pl.DataFrame({"x": WHOLE}, {"x": kind}) for kind in (pl.UInt8, pl.Float32, pl.Int128)),
    *(
        pl.DataFrame({"x": TEXT}, {"x": kind})
        for kind in (pl.String, pl.Categorical, pl.Enum(["0", "1"]), pl.Object)
    ),
    pl.DataFrame({"x": DECIMALS}),
    pl.LazyFrame({"x": [1, np.nan, 0.0]}, strict=False),
    *(pa.table({"x": column}) for column in (WHOLE, TEXT, DECIMALS)),
    pa.table({"x": pa.chunked_array([pa.array(t).dictionary_encode() for t in (TEXT[:2], ["0"])])}),
    pa.table({"x": [5, *WHOLE]}).slice(1),
    pa.table({"x": ["5", *TEXT]}).slice(1),
    pa.record_batch({"x": pa.array(TEXT, pa.string_view())}),
    {"x": WHOLE},
    {"x": (np.int8(1), None, np.float32(0))},
    {"x": np.ma.array([1, 5, 0], mask=[0, 1, 0])},
    {"x": np.array([1, np.nan, 0], ">f8")},
    {"x": np.array([b"1", b"", b"0"]).astype(str)},
]


@pytest.mark.parametrize("frame", ONE_GAP_ZERO)
def test_every_type_and_every_missing_value(frame):
    found = read_columns(frame, numbers=["x"], labels=["x"])
    assert listed(found.numbers["x"]) == [1, None, 0]
    assert texts(found.labels["x"]) == ["1", "", "0"]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_truth_values_dates_and_empty_columns(make):
    day = datetime.date(2024, 2, 1)
    frame = make({"x": [True, None, False], "day": [day, None, day], "none": [None] * 3})
    found = read_columns(frame, numbers=["x", "none"], labels=["x", "day"])
    assert list(map(listed, found.numbers.values())) == [[1, None, 0], [None] * 3]
    assert texts(found.labels["x"]) == ["true", "", "false"]
    assert found.labels["x"].aliases == {"true": "1", "false": "0"}
    assert texts(found.labels["day"]) == ["2024-02-01", "", "2024-02-01"]
    with pytest.raises(InputError, match="row 1, column 'day'"):
        read_columns(frame, numbers=["day"])


@pytest.mark.parametrize(
    "make", [lambda d: pd.DataFrame(d, dtype="Int64"), pl.DataFrame, pa.table, dict]
)
def test_long_ids_stay_apart(make):
    found = read_columns(make({"id": [BIG, None, BIG - 1]}), labels=["id"])
    assert texts(found.labels["id"]) == [str(BIG), "", str(BIG - 1)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("other", [1, 0.1, np.nan, 1e30])
def test_a_floats_label_does_not_depend_on_the_others(dtype, other):
    found = read_columns({"x": np.array([2**24, -0.0, other], dtype)}, labels=["x"])
    assert texts(found.labels["x"])[:2] == [str(2**24), "0"]


def test_the_callers_data_is_left_alone():
    values = np.array([1.0, -9.0])
    read_columns({"x": values}, numbers=["x"], missing={"x": [-9]}).numbers["x"][0] = 5
    assert values.tolist() == [1, -9]


def test_a_frame_is_a_table_too():
    frame = pd.DataFrame({"y": [1, 2], "x": ["3", None]})
    table = read_table(frame)
    assert (table.names, listed(table.values)) == (("y", "x"), [[1, 3], [2, None]])
    assert [is_frame(data) for data in (frame, frame["y"], {"y": [1]})] == [True, False, False]


SURVEY = pd.DataFrame({"AGE": [34.5, np.nan, 51], "SEX": [1.0, 2, 3], "TOWN": ["Ulm", "", "Ulm"]})
WRITERS = {
    "parquet": lambda frame, path: frame.set_axis([7, 3, 5]).to_parquet(path, row_group_size=2),
    "feather": pd.DataFrame.to_feather,
    "dta": lambda frame, path: frame.to_stata(path, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_stored_formats(tmp_path, suffix):
    path = tmp_path / f"survey.{suffix}"
    WRITERS[suffix](SURVEY, path)
    options = ReadOptions(rename={"town": "city"})
    found = read_columns(path, numbers=["age"], labels=["city", "sex"], options=options)
    assert listed(found.numbers["age"]) == [34.5, None, 51]
    assert list(map(texts, found.labels.values())) == [["Ulm", "", "Ulm"], ["1", "2", "3"]]
    with pytest.raises(InputError, match="row 1, column 'TOWN'"):
        read_table(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def test_parquet_leaves_out_the_row_labels_of_pandas(tmp_path):
    WRITERS["parquet"](SURVEY[["AGE", "SEX"]], tmp_path / "a")
    assert read_table(tmp_path / "a").names == ("AGE", "SEX")


def test_value_labels_and_declared_missing_codes(tmp_path):
    labels = {"SEX": {1: "male", 2: "female", 9: "refused"}}
    spss, stata = tmp_path / "a.sav", tmp_path / "a.dta"
    frame = pd.DataFrame({"SEX": [2, 9, 3]})
    pyreadstat.write_sav(frame, spss, variable_value_labels=labels, missing_ranges={"SEX": [9]})
    frame = pd.DataFrame({"SEX": [2, "a", 3]})
    pyreadstat.write_dta(
        frame, stata, variable_value_labels=labels, missing_user_values={"SEX": ["a"]}
    )
    for path in (spss, stata):
        found = read_columns(path, numbers=["sex"], labels=["sex"])
        assert listed(found.numbers["sex"]) == [2, None, 3]
        assert texts(found.labels["sex"]) == ["2", "", "3"]
        assert found.labels["sex"].aliases["2"] == "female"


def test_without_the_extra_the_format_is_named(tmp_path, monkeypatch):
    SURVEY.to_stata(tmp_path / "a.dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"Stata format.*'stats'"):
        read_table(tmp_path / "a.dta")
