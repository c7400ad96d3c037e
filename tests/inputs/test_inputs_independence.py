"""One row never silently changes how the others are read."""

import json
import random
from collections import Counter

import numpy as np
import pytest
from table_files import listed, texts

from cordp.inputs import arrow, body, text
from cordp.inputs.cells import Notation, read_text
from cordp.inputs.columns import ReadOptions, read_columns
from cordp.inputs.conversion import parse
from cordp_common.errors import InputError

NUMBERS = ["1", "25", "1.5", "1,5", "1.234", "1,234", "1.234e2", "1 234", "", "NA", "-", "$", "x"]
LABELS = ["a", "b", "x", "", "-", '"', 'a"', '"a', '"a,b"', ' "a;b"', "a;b", "a|b", "a b", "\udce4"]
ODD_ROWS = ["x", "b", "x,b", "b;x", "b x", "1;2;3", "1\t2", "Total", "# x", "sep=;", "\0" * 60]


def random_row(rng, separator):
    if rng.random() < 0.1:
        return rng.choice(ODD_ROWS)
    number = rng.choice(NUMBERS[: rng.choice([2, 8, 99])])
    number = f'"{number}"' if separator in number else number
    label = rng.choice(LABELS[: rng.choice([2, 99])])
    return number + separator + label + rng.choice(["", "", "", separator])


def outcome(path, lines, numbers, header=None, lenient=False):
    """The rows that were read, or None for a refusal."""
    path.write_bytes("\n".join([*lines, ""]).encode("utf-8", "surrogateescape"))
    options = ReadOptions(header=header)
    try:
        found = read_columns(path, numbers=numbers, labels=["b"], options=options, lenient=lenient)
    except InputError:
        return None
    return Counter(zip(texts(found.labels["b"]), *map(listed, found.numbers.values()), strict=True))


def neighbours(rng, header):
    separator = rng.choice(",;\t ")
    top = ["# data"] if header else [f"x{separator}b"]
    rows = [random_row(rng, separator) for _ in range(rng.randint(1, 3))]
    more = list(rows)
    more.insert(rng.randint(0, len(rows)), random_row(rng, separator))
    return top + rows, top + more


@pytest.mark.slow
@pytest.mark.parametrize("lenient", [False, True])
@pytest.mark.parametrize("header", [None, ("x", "b")])
def test_a_row_more_changes_no_other(tmp_path, header, lenient):
    rng, compared = random.Random(0), 0
    for _ in range(500):
        files, numbers = neighbours(rng, header), rng.choice([["x"], []])
        fewer, more = (outcome(tmp_path / "a.csv", f, numbers, header, lenient) for f in files)
        if fewer is not None and more is not None:
            compared += 1
            assert (fewer <= more, more.total() - fewer.total() <= 1) == (True, True), files
    assert compared > 100


@pytest.mark.parametrize("lenient", [False, True])
@pytest.mark.parametrize("separator", ",;\t ")
def test_a_row_more_before_or_after_an_odd_one_leaves_it_alone(tmp_path, separator, lenient):
    odd = ["-,$", "(kg),-", "kg,a", "NA,a", "Total,a", "Mean,a", "# x", "---,---", "Source:,a"]
    for row in odd:
        found = [
            outcome(
                tmp_path / "a.csv",
                [line.replace(",", separator) for line in ("x,b", *rows)],
                ["x"],
                lenient=lenient,
            )
            for rows in ([row, "1,a", "2,a"], ["1,a", row, "2,a"], ["1,a", "2,a", row])
        ]
        accepted = [rows for rows in found if rows is not None]
        assert accepted[1:] == accepted[:-1], row


@pytest.mark.parametrize("separator", ",;\t ")
def test_a_row_more_is_one_row_though_each_of_its_lines_would_fit(tmp_path, separator):
    lines = [line.replace(",", separator) for line in ("x,b", "1,a", '2,"a', "3,a", 'four,a"')]
    found = outcome(tmp_path / "a.csv", lines, ["x"], lenient=True)
    assert found is None or found.total() == 2


@pytest.mark.slow
def test_arrow_and_python_split_alike(tmp_path, monkeypatch):
    monkeypatch.setattr(body, "_HEAD_ROWS", 1)
    rng = random.Random(1)
    files = [neighbours(rng, None)[1] for _ in range(500)]
    in_bulk = [outcome(tmp_path / "a.csv", lines, ["x"]) for lines in files]
    monkeypatch.setattr(text, "_WIDEST_FOR_ARROW", 0)
    assert [outcome(tmp_path / "a.csv", lines, ["x"]) for lines in files] == in_bulk


@pytest.mark.parametrize(
    "notation", [Notation(), Notation(None, True), Notation(","), Notation(".")]
)
def test_cells_in_bulk_read_as_each_does_alone(notation):
    rng = random.Random(2)
    for _ in range(300):
        cells = ["".join(rng.choices([*"01.,-+e ", "234"], k=rng.randint(0, 4))) for _ in range(3)]
        values, signs = parse(arrow.from_texts(cells), notation)
        alone = [read_text(cell, notation) for cell in cells]
        np.testing.assert_array_equal(values, [value for value, _ in alone], str(cells))
        assert signs.tolist() == [sign for _, sign in alone], cells


def test_a_stray_quote_does_not_swallow_rows(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text('x,note\n1,"tall\n2,ok\n3,6ft 2"\n')
    for lenient in (False, True):
        with pytest.raises(InputError, match="row 2 opens a quote"):
            read_columns(path, numbers=["x"], lenient=lenient)


@pytest.mark.parametrize(
    ("lines", "header"),
    [
        (["b", "F", "M", "Ann;positive"], None),
        (["F", "sep=;"], ("b",)),
        (["b", "x,b", "1,2"], None),
    ],
)
def test_a_line_that_is_a_row_in_one_place_and_not_in_another_is_refused(tmp_path, lines, header):
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=r"could both be the header|belongs above"):
        read_columns(tmp_path / "a.csv", labels=["b"], options=ReadOptions(header=header))


def test_no_row_chooses_the_separator(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("x,note\n1,a\n2,3;4;5;6;7\n")
    assert read_columns(path, numbers=["x"]).numbers["x"].tolist() == [1, 2]


def test_after_joining_each_cell_stands_alone():
    cells = ["1,5", "2.5", "1,234", "1.234", "x", [1], np.inf, 10**400, None]
    found = read_columns({"x": cells}, numbers=["x"], lenient=True)
    assert listed(found.numbers["x"]) == [1.5, 2.5, None, 1.234, *[None] * 5]
    assert found.unreadable == {"x": 5}


@pytest.mark.parametrize(
    ("name", "content", "values"),
    [
        ("a.csv", "x,b\n", []),
        ("a.json", "[]", []),
        ("a.json", '{"data": []}', []),
        ("a.json", json.dumps([None, {"x": 1}, {"x": 2, "X": 3}, {"y": 4}]), [1, None, None]),
        ("a.json", json.dumps([["x", "b"], [1, 2], None]), [1]),
        ("a.jsonl", '{"x": 1}\n{"x": [2, 3]}', [1, None]),
    ],
)
def test_after_joining_no_record_is_refused_for_its_cells(tmp_path, name, content, values):
    (tmp_path / name).write_text(content)
    found = read_columns(tmp_path / name, numbers=["x"], labels=["b"], lenient=True)
    assert (listed(found.numbers["x"]), len(found.labels["b"].codes)) == (values, len(values))
