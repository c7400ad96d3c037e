"""Reading a site's table: categories, people, and what the site is told."""

import json

import numpy as np
import pandas as pd
import pytest
from study_support import study_of

from cordp import InputError
from cordp.cli.study import print_check

PEOPLE = study_of('person = "id"\ncolumns.x = { range = [0, 10] }')


def levels(listed, cells, extra=""):
    study = study_of(f"columns.c = {{ categories = {listed}{extra} }}")
    names = study.design.columns["c"].levels
    return [names[level] for level in study.read({"c": cells}).table.levels["c"]]


def test_categories_match_in_any_case_and_numbers_by_value():
    assert levels('["Süd", "b"]', [" SÜD ", "su\u0308d", "B", "c"]) == [
        "Süd",
        "Süd",
        "b",
        "(other)",
    ]
    assert levels('["1", 2.5, -3]', [1.0, "01", "1e0", "2,50", "−3"]) == ["1"] * 3 + ["2.5", "-3"]
    assert levels("[1, 9007199254740993]", ["1,000", "9007199254740992"]) == ["(other)"] * 2
    assert levels("[true, false]", [True, "FALSE"]) == ["true", "false"]


def test_missing_cells_are_missing_unless_listed():
    cells = ["", None, "n/a", "NaN", "null", "?", ".", "#DIV/0!", "-9.0", "Refused"]
    assert set(levels('["a"]', cells, ', missing = [-9, "refused"]')) == {"(missing)"}
    assert levels('["NA", "EU", "?"]', ["na", "?", ""]) == ["NA", "?", "(missing)"]


def test_codes_for_missing_numbers_match_by_value():
    study = study_of('columns.x = { range = [-500, 10], missing = ["-200", 0.5, "none"] }')
    (check,) = study.read({"x": ["-200.0", "0.50", "none", "3"]}).columns
    assert (check.valid, check.missing) == (1, 3)


@pytest.mark.parametrize(
    ("ids", "people", "respelled"),
    [
        (["p1", "P1", " p1 ", "p2"], 2, 1),
        (["1", "1.0", "001", "1,00", "10", "0", "00"], 3, 4),
        (["é", "e\u0301", "É"], 1, 2),
        (["1.1", "1.10", "1e5", "100000", "a0", "a"], 6, 0),
        (["9007199254740992", "9007199254740993"], 2, 0),
    ],
)
def test_spellings_of_one_id_are_one_person_and_the_site_is_told(ids, people, respelled):
    site = PEOPLE.read({"id": ids, "x": [1] * len(ids)})
    assert (site.people, site.headcount.respelled_ids) == (people, respelled)
    assert any("same person" in line for line in site.warnings) == bool(respelled)


def test_rows_without_a_person_are_left_out_and_the_site_is_told():
    site = PEOPLE.read({"id": ["0", "", None, "NA"], "x": [1, 2, 3, 4]})
    assert np.array_equal(site.total().levels, PEOPLE.read({"id": [0], "x": [1]}).total().levels)
    assert (site.rows, site.people) == (4, 1)
    assert site.warnings == ["3 row(s) have no 'id' and are left out, as they could be anyone's"]


def test_an_unreadable_cell_is_refused_before_joining_and_missing_after():
    table = {"id": [1, 2], "x": ["3", "high"]}
    with pytest.raises(InputError, match="'x'"):
        PEOPLE.read(table)
    assert "1 of them unreadable" in PEOPLE.read(table, lenient=True).warnings[0]


@pytest.fixture
def untidy():
    study = study_of('columns.age.range = [18, 90]\ncolumns.sex.categories = ["F", "M"]')
    ages = [*np.repeat(np.arange(15, 95), 4), *[-200] * 9, None]
    return study.read(pd.DataFrame({"age": ages, "sex": ["f"] * 327 + ["\x1b[2Jsecret"] * 3}))


def test_check_counts_each_kind_of_cell_and_tells_a_pile_from_a_tail(untidy, capsys):
    print_check(untidy, as_json=True)
    check = json.loads(capsys.readouterr().out)
    counts = {"valid": 292, "missing": 1, "clamped": 37, "unknown": 0, "unknown_values": []}
    assert check["columns"]["age"] == counts | {"piles": [{"value": -200, "rows": 9}]}
    assert (check["rows"], check["people"], check["columns"]["sex"]["unknown"]) == (330, 330, 3)
    print_check(untidy, as_json=False)
    printed = " ".join(capsys.readouterr().out.split())
    assert "missing = [-200]" in printed
    assert r"'\x1b[2Jsecret' (3)" in printed


def test_nothing_that_may_be_logged_quotes_a_cell(untidy):
    logged = repr([untidy, untidy.warnings, untidy.columns, untidy.table])
    assert "secret" not in logged
    assert "-200" not in logged


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "json"])
def test_a_file_with_a_header_and_no_rows_takes_part_with_a_warning(tmp_path, suffix):
    path, empty = tmp_path / f"site.{suffix}", pd.DataFrame({"id": [], "x": []})
    options = {"orient": "records"} if suffix == "json" else {"index": False}
    getattr(empty, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path, **options)
    site = PEOPLE.read(path)
    assert site.total().levels.tolist() == [0] * PEOPLE.dim
    assert "there are no rows" in site.warnings[0]


def test_a_name_that_differs_between_its_words_is_found():
    study = study_of("columns.blood_sugar = { range = [0, 10] }")
    assert study.read({"Blood Sugar": [1]}).rows == 1
    assert study.read({"Blut Zucker": [1]}, rename={"blut_zucker": "blood_sugar"}).rows == 1


def test_an_unknown_value_is_listed_once_however_its_accent_is_stored():
    study = study_of('columns.c = { categories = ["a"] }')
    [check] = study.read({"c": ["s\xfcd", "su\u0308d"]}).columns
    assert check.unknown_values == {"s\xfcd": 2}
