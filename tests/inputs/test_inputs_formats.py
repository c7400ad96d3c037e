"""JSON, workbooks and NumPy's files give the clean table, or a one-line error."""

import json

import numpy as np
import pytest
from table_files import NAMES, ROWS, saved, with_sheet_edited, workbook

from cordp.lab.bench.measure import allocated_peak

RECORDS = [{"age": 34, "income": 52000.5}, {"income": "-1200", "AGE": 51}]


@pytest.mark.parametrize("columns", [None, NAMES])
@pytest.mark.parametrize(
    "content",
    [
        json.dumps(RECORDS),
        json.dumps({"data": RECORDS}),
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps([NAMES, *ROWS]),
        json.dumps({"columns": NAMES, "index": [0, 1], "data": ROWS}),
        json.dumps({"age": [34, 51], "income": [52000.5, -1200]}),
        json.dumps({"age": {"0": 34, "1": 51}, "income": {"1": -1200, "0": 52000.5}}),
    ],
)
def test_json_tables(read, content, columns):
    table = read(content, "data.json", columns=columns)
    assert (table.values.tolist(), table.names) == (ROWS, NAMES)


def test_json_rows(read):
    assert read("[1, 2.5]", "data.json").values.tolist() == [[1, 2.5]]
    assert read(json.dumps(ROWS), "no-suffix").values.tolist() == ROWS
    assert read('{"b": 1, "c": [], "a": 2}', "data.json", columns="ab").values.tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[]", "no data"),
        ("{}", "no data"),
        ("[[1, 2], [3]]", "row 2 has 1 values"),
        ("[[[1]]]", "a list or object is not a number"),
        ('[{"a": 1, "A": 2}]', "row 1, column 'a': the record has the name in two spellings"),
        ('{"a": 1, "a": 2}', "'a' is given twice"),
        ('{"a": [1, 2], "b": [3]}', "do not have the same rows"),
        ("[1,\n2", "line 2, column 2: not valid JSON"),
        pytest.param("[" + "9" * 5000 + "]", "infinite", id="huge"),
        pytest.param("[" * 200_000, "nested too deeply", id="deep"),
    ],
)
def test_json_that_is_refused(refusal, content, cause):
    assert cause in refusal(content, "data.json")


@pytest.mark.parametrize("columns", [None, NAMES])
def test_a_workbook_with_notes_a_title_and_a_margin(read, columns):
    rows = [["Ward 7"], [], [None, *NAMES], [None, 34, "52.000,5"], [None, 51, -1200]]
    table = read(workbook(Notes=[["Read me"]], Data=rows), "data.xlsx", columns=columns)
    assert (table.values.tolist(), table.names) == (ROWS, NAMES)


def test_several_sheets_of_numbers_need_a_choice(read, refusal):
    content = workbook(Old=[["age"], [1]], New=[NAMES, *ROWS])
    assert "'Old', 'New' could each be the table" in refusal(content, "data.xlsx")
    assert "no sheet 'Mid'" in refusal(content, "data.xlsx", sheet="Mid")
    assert read(content, "data.xlsx", sheet="old").values.tolist() == [[1]]
    assert read(content, "data.xlsx", columns=NAMES).values.tolist() == ROWS


def test_a_formula_needs_its_saved_result(read, refusal):
    content = workbook(Data=[["age"], [1], ["=A2+1"]])
    assert "row 3, column 'age': a formula with no saved" in refusal(content, "data.xlsx")
    calculated = with_sheet_edited(content, rb"<v ?/>|<v></v>", b"<v>2</v>")
    assert read(calculated, "data.xlsx").values.tolist() == [[1], [2]]


def test_an_understated_sheet_size_hides_no_rows(read):
    content = with_sheet_edited(workbook(Data=[NAMES, *ROWS]), rb'ref="A1:B3"', b'ref="A1:B2"')
    assert read(content, "data.xlsx").values.tolist() == ROWS


def test_numpy_files(read):
    assert read(saved(np.save, np.arange(3)), "data.npy").values.tolist() == [[0, 1, 2]]
    assert read(saved(np.savez, np.array(ROWS, ">f4")), "data.npz").values.tolist() == ROWS
    named = saved(np.savez_compressed, Income=[52000.5, -1200], who=["a", "b"], age=[34, 51])
    assert read(named, "data.npz", columns=NAMES).values.tolist() == ROWS
    fields = np.array(list(map(tuple, ROWS)), [("age", "i4"), ("income", "f8")])
    table = read(saved(np.save, fields), "data.npy")
    assert (table.values.tolist(), table.names) == (ROWS, NAMES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved(np.save, np.array([{}])), "pickled"),
        (saved(np.savez, np.array([{}])), "pickled"),
        (saved(np.save, [[1, 2], [np.inf, 4]]), "row 2, column 1: the value is infinite"),
        (saved(np.save, [1j]), "complex"),
        (saved(np.save, []), "empty"),
        (saved(np.save, np.ones((2, 2, 2))), "shape (2, 2, 2)"),
        (saved(np.save, [1.0]) * 2, "more data follows"),
        (saved(np.save, [1.0])[:-1], "damaged"),
        (saved(np.savez, [1.0])[:-9], "damaged"),
        (saved(np.savez, w=np.ones((2, 2)), b=np.ones(2)), "array 'w' has shape (2, 2)"),
        (b"1,2", "not in .npy format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_numpy_files_that_are_refused(refusal, content, cause):
    assert cause in refusal(content, "data.npy")


@pytest.mark.slow
@pytest.mark.parametrize("far_cell", [b'<c r="XFD1" s="0"/>', b'<c r="XFD1" t="n"><v></v></c>'])
def test_a_far_empty_cell_costs_nothing(read, far_cell):
    content = workbook(Data=[NAMES, *ROWS * 500])
    far = with_sheet_edited(content, rb'(?=</row><row r="2")', far_cell)
    assert read(far, "data.xlsx").values.tolist() == ROWS * 500
    assert allocated_peak(lambda: read(far, "data.xlsx")) < 10e6  # Padded rows would take 130 MB.


@pytest.mark.slow
def test_an_archive_is_unpacked_only_as_needed_and_within_a_limit(read, refusal):
    content = saved(np.savez_compressed, age=[34, 51], scans=np.zeros(40_000_000, np.int8))
    assert read(content, "data.npz", columns=["age"]).values.tolist() == [[34], [51]]
    assert allocated_peak(lambda: read(content, "data.npz", columns=["age"])) < 1e6
    assert allocated_peak(lambda: refusal(content, "data.npz")) < 1e6
    assert "305 MiB, beyond the limit of 256 MiB" in refusal(content, "data.npz")
