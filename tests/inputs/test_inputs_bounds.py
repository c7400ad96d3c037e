"""Bounds: how they are given, the map into the ball and back, and results as CSV."""

import csv
import io
from fractions import Fraction

import numpy as np
import pytest

from cordp.inputs.bounds import as_columns, from_ball, named_rows, parse_bounds, select, to_ball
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


def test_named_rows_from_a_mapping_or_a_frame():
    class Frame:
        def keys(self):
            return [0, "Net Change", "age "]

        def __getitem__(self, key):
            return {"Net Change": np.array([1, 2], object), "age ": range(30, 32)}[key]

    assert named_rows(Frame(), COLUMNS).tolist() == [[30, 1], [31, 2]]
    assert named_rows({"who": "Ann", "net change": 1, "age": 30}, COLUMNS).tolist() == [[30, 1]]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([30, 1], "must map 'age', 'net change'"),
        ({"age": 30}, "no column 'net change'"),
        ({"age": [30, 31], "net change": 1}, "differ in length"),
        ({"age": "30", "net change": 1}, "'age' must hold real numbers"),
        ({"age": [30, None], "net change": [1, 2]}, "'age' must hold real numbers"),
        ({"age": [], "net change": []}, "'age' has shape"),
        ({"age": [30, 31], "net change": [1, np.nan]}, "row 2, column 'net change'.*NaN"),
    ],
)
def test_named_rows_that_are_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        named_rows(data, COLUMNS)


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
