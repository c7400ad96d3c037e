"""Bounds: how they are given, the map into the ball and back, and results as CSV."""

import csv
import io
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from cordp.inputs.bounds import as_columns, bounded_mean, from_ball, parse_bounds, select, to_ball
from cordp.inputs.export import results_csv
from cordp_common.errors import ConfigError, InputError
from cordp_common.transport.schema import Column

AGE, CHANGE = COLUMNS = (Column("age", 0, 120), Column("net change", -2.5, 1000))


def test_bounds_inline_and_from_python():
    assert parse_bounds("age=0:120, net change = -2.5 : 1e3,") == COLUMNS
    assert as_columns({"age": (0, 120), "net change": np.array([-2.5, 1000])}) == COLUMNS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "# public ranges\r\nage=0:120\r\n\r\nnet change=-2.5:1000\r\n",
        "name,low,high\nage,0,120\nnet change,-2.5,1000",
        "age,0,120\nnet change,-2.5,1000",
        "Max;Name;Min\n120;age;0\n1000;net change;-2,5",
        '{"age": [0, 120], "net change": {"low": -2.5, "high": 1000}}',
    ],
)
def test_bounds_from_a_file(tmp_path, text, encoding):
    path = tmp_path / "ward=7.txt"
    path.write_bytes(text.encode(encoding))
    assert parse_bounds(str(path)) == COLUMNS


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("absent.csv", "neither a file nor"),
        ("", "neither a file nor"),
        ("age=0", "not of the form"),
        ("income=0:200,000", "'000' is not of the form"),
        ("age=young:old", "two plain numbers"),
        ("age=5:5", "low < high"),
        ("age=0:inf", "finite"),
        ("=0:1", "needs a name"),
        ("age=0:1,AGE=0:2", "the same column"),
    ],
)
def test_bad_bounds(spec, cause):
    with pytest.raises(ConfigError, match=cause):
        parse_bounds(spec)


@pytest.mark.parametrize(
    "text",
    ["", "[0, 1]", '{"a": 1}', '{"a": [0, 1], "a": [0, 2]}', "a,0", "a,0,200,000", "a;0;1.500"],
)
def test_a_bad_bounds_file_is_named(tmp_path, text):
    path = tmp_path / "ranges"
    path.write_text(text)
    with pytest.raises(ConfigError, match="ranges: "):
        parse_bounds(str(path))


@pytest.mark.parametrize(
    "bounds", [{}, [], {1: (0, 1)}, {"a": "01"}, {"a": (0, 1, 2)}, {"a": (0, 1), " A": (0, 1)}]
)
def test_bad_bounds_from_python(bounds):
    with pytest.raises(ConfigError):
        as_columns(bounds)


def test_select():
    assert select(COLUMNS, ["Net Change", " AGE"]) == (CHANGE, AGE)
    with pytest.raises(ConfigError, match="'height' has no bounds"):
        select(COLUMNS, ["height"])


def test_values_are_clamped_then_scaled():
    ball, clamped = to_ball(np.array([[60, 1000], [130, -2.5], [-1e308, 498.75]]), COLUMNS, 8**0.5)
    np.testing.assert_allclose(ball, [[0, 2], [2, -2], [-2, 0]], atol=1e-12)
    assert clamped == {"age": 2}


@pytest.mark.parametrize("clip", [1e-100, 0.3, 1.0, 7e100])
def test_a_corner_is_never_above_the_radius(clip):
    for dim in range(1, 70):
        columns = [Column(f"c{index}", 0.1, 0.7) for index in range(dim)]
        corner = to_ball(np.ones((1, dim)), columns, clip)[0][0]
        assert sum(Fraction(value) ** 2 for value in corner) <= Fraction(clip) ** 2
        assert clip * (1 - 1e-12) < np.linalg.norm(corner) <= clip


def test_the_mean_comes_back_in_its_own_units():
    ball, _ = to_ball(np.array([[30.0, 10], [50, 20]]), COLUMNS, 8**0.5)
    means, errors = from_ball(ball.mean(axis=0), 0.1, COLUMNS, 8**0.5)
    assert means == pytest.approx({"age": 40, "net change": 15})
    assert errors == pytest.approx({"age": 3, "net change": 25.0625})


def test_a_noisy_mean_is_not_clamped():
    assert from_ball(np.array([2.0]), 1, [AGE], 1)[0] == pytest.approx({"age": 180})


def mean_of(source, **options):
    vector, warnings = bounded_mean(source, COLUMNS, 1, **options)
    return list(from_ball(vector, 1, COLUMNS, 1)[0].values()), warnings


def test_the_mean_of_a_mapping_or_a_frame():
    frame = pd.DataFrame({0: "x", "Net Change": np.array([1, 2], object), "age ": range(30, 32)})
    assert mean_of(frame) == (pytest.approx([30.5, 1.5]), [])
    assert mean_of({"who": "Ann", "net change": 1, "age": 30}) == (pytest.approx([30, 1]), [])


def test_missing_values_are_skipped_and_reported(tmp_path):
    path = tmp_path / "ward.csv"
    path.write_text("age,net change\n41,\nNA,?\n150,\n")
    means, warnings = mean_of(path)
    assert means == pytest.approx([80.5, 498.75])
    assert warnings == [
        "1 value(s) of 'age' were missing and were skipped",
        "1 value(s) of 'age' were outside the bounds and were clamped",
        "3 value(s) of 'net change' were missing and were skipped",
        "'net change' has no value, so it counts as the middle of its range",
    ]


def test_a_pile_outside_the_bounds_is_pointed_out_without_its_value():
    _, warnings = mean_of({"age": [-200] * 5 + [130, 40], "net change": range(1001, 1008)})
    [pile] = [warning for warning in warnings if "code for missing" in warning]
    assert pile.startswith("5 values of 'age'")
    assert "200" not in str(warnings)


def test_after_joining_no_value_is_refused():
    means, warnings = mean_of({"age": [30, "old", np.inf], "net change": [1, 2, 3]}, lenient=True)
    assert means == pytest.approx([30, 2])
    assert warnings == ["2 value(s) of 'age' could not be read and were skipped"]
    assert mean_of({"age": [], "net change": []}, lenient=True)[0] == pytest.approx([60, 498.75])


def test_a_client_with_a_missing_value_sits_in_the_middle():
    assert to_ball(np.array([[np.nan]]), [AGE], 1)[0].tolist() == [[0]]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([30, 1], "must map 'age', 'net change'"),
        ({"age": 30}, "no column 'net change'"),
        ({"age": [30, 31], "net change": 1}, "differ in length"),
        ({"age": "thirty", "net change": 1}, "column 'age': 'thirty' is not a number"),
        ({"age": np.ones((2, 2)), "net change": [1, 2]}, "'age' has shape"),
        ({"age": [], "net change": []}, "no data"),
        ({"age": [30, 31], "net change": [1, np.inf]}, "row 2, column 'net change'.*infinite"),
    ],
)
def test_rows_that_are_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        mean_of(data, allowed=["age", "net change"])


def parsed(content):
    return list(csv.reader(io.StringIO(content.decode("utf-8-sig"))))


def test_results_by_name():
    content = results_csv(np.array([0.5]), 0.1, [AGE], 1)
    assert content.startswith(b"column,mean,standard_error\n")
    [[name, mean, error]] = parsed(content)[1:]
    assert (name, float(mean), float(error)) == ("age", pytest.approx(90), pytest.approx(6))


def test_results_by_index_lose_no_digits():
    estimate = np.random.default_rng(0).normal(size=70_000)
    rows = np.array(parsed(results_csv(estimate, np.float64(0.25), [], 1))[1:], dtype=float)
    np.testing.assert_array_equal(rows.T, [np.arange(70_000), estimate, np.full(70_000, 0.25)])


def test_names_stay_text_in_a_spreadsheet():
    names = ["=1+1", " @a", "-b", 'c,"d"', "e;=1", "f\n=1", "Größe"]
    content = results_csv(np.zeros(7), 1, [Column(name, 0, 1) for name in names], 1)
    assert content.startswith(b"\xef\xbb\xbf")
    assert b'"e;=1"' in content
    cells = [row[0] for row in parsed(content)[1:]]
    assert cells == ["'=1+1", "' @a", "'-b", 'c,"d"', "e;=1", "f\\n=1", "Größe"]


def test_a_data_file_in_place_of_the_bounds_is_refused_by_its_size(tmp_path):
    (tmp_path / "data.csv").write_bytes(b"P1," + b"5" * 2**21 + b",3\n")
    with pytest.raises(ConfigError, match="larger than the limit"):
        parse_bounds(str(tmp_path / "data.csv"))
