"""Cells and expressions that do not mean what they seem to, and what the site is told of them."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from study_support import study_of

from cordp import ConfigError, InputError, Study


@pytest.fixture
def read(tmp_path):
    """The site that a study finds in a CSV file of these columns."""

    def site(text, version, /, date_format=None, **columns):
        pd.DataFrame({"id": 1, **columns}).to_csv(tmp_path / "site.csv", index=False)
        stated = f"version = {version}\n" if version else ""
        return study_of(stated + text).read(tmp_path / "site.csv", date_format=date_format)

    return site


def where(expression):
    return f"where = '''{expression} '''\n[columns]\nid = {{ range = [0, 1] }}"


def derived(expression):
    return f"[columns]\nv = {{ range = [-1e4, 1e4], from = '''{expression} ''' }}"


def values(site):
    return [None if np.isnan(value) else value for value in site.table.numbers["v"]]


def warns(site, pattern):
    return any(re.search(pattern, line) for line in site.table_warnings())


@pytest.mark.parametrize(
    ("expression", "cells", "unequal"),
    [
        ("status == 2", ["Alive", "Dead"], 0),
        ("status == '2'", ["Alive", "Dead"], 0),
        ("status not in [1, 2]", ["Alive", "2 - Dead"], 1),
        ("status == 'Dead'", [1, 2], 0),
        ("'Alive' != status", [1, 2], 1),
        ("(status if id else id) in ['Dead']", [1, 2], 0),
    ],
)
def test_a_cell_of_the_other_type_is_missing(read, expression, cells, unequal):
    older = read(derived(expression), 2, status=cells)
    assert values(older) == [unequal] * 2
    assert warns(older, r"2 value\(s\) of 'status' are .* never match; under version = 3")
    newer = read(derived(expression), 3, status=cells)
    assert values(newer) == [None, None]
    assert warns(newer, r"2 value\(s\) of 'status' are .* count as missing")


@pytest.mark.parametrize(
    ("expression", "cells", "expected"),
    [
        ("x in [2, 'Dead']", ["Alive", "Dead", 1, 2], [0, 1, 0, 1]),
        ("x == 2 or x == 'Dead'", ["Alive", "Dead", 1, 2], [0, 1, 0, 1]),
        ("0 if x == 'low' else x", ["low", 4], [0, 4]),
        ("x != 'V1046'", ["V1046", "410"], [0, 1]),
        ("x != '01882'", ["V1046", "01882"], [1, 0]),
        ("x != 'NA'", ["NA", "5"], [0, 1]),
    ],
)
def test_a_column_may_mix_the_types_that_an_expression_uses(read, expression, cells, expected):
    site = read(derived(expression), 3, x=cells)
    assert values(site) == expected
    assert not warns(site, "compares")


@pytest.mark.parametrize(("code", "cells"), [("T2", [1, 2]), ("2", ["T1", "T2"])])
def test_a_column_with_nothing_like_the_quoted_code_gets_a_warning(read, code, cells):
    assert warns(read(where(f"stage == '{code}'"), 2, stage=cells), "check the column's coding")


def test_a_listed_category_is_a_value_in_an_expression_too(read):
    text, cells = derived("er != '+'") + '\ner = { categories = ["-", "+"] }', ["-", "+", "?"]
    older = read(text, 2, er=cells)
    assert values(older) == [None, 0, None]
    assert warns(older, r"1 value\(s\) of 'er' are a category that looks like no value")
    assert values(read(text, 3, er=cells)) == [1, 0, None]


def test_a_listed_category_is_no_gap_to_fill_down(read):
    text = 'person = "id"\n[columns]\nstatus = { categories = ["none", "relapse"] }'
    assert read(text, 2, status=["None", "relapse"]).warnings == []
    assert warns(read(text, 2, status=["NA", "relapse"]), "fill down")


def test_codes_in_quotes_have_no_order(read):
    codes, between = ["410", "4101", "41091", "411"], where("icd9 >= '410' and icd9 < '411'")
    for version in (None, 2):
        site = read(between, version, icd9=codes)
        assert site.kept_rows == 1
        assert warns(site, "where, at character 9.* as a number, not as text.* starts")
    with pytest.raises(ConfigError, match=r"where: at character 9.* starts"):
        read(between, 3, icd9=codes)
    assert read(where("starts(icd9, '410')"), None, icd9=codes).kept_rows == 3


@pytest.mark.parametrize(
    "text",
    [
        where("21003-0.0 >= 55"),
        where("id == 1 and 41270-2.13 in [1, 2]"),
        where("2020 > 5"),
        where("'sex' == 'F'"),
        where("not missing('age')"),
        where("id > 0") + "\nv = { range = [0, 1], from = 'id / 21001-0.0' }",
    ],
)
def test_a_test_that_reads_no_column_is_refused(read, text):
    for version in (None, 3):
        with pytest.raises(ConfigError, match=r"reads no column.*backticks"):
            read(text, version, x=[1])
    assert warns(read(text, 2, x=[1]), "reads no column")


@pytest.mark.parametrize(
    ("expression", "a", "b", "older", "newer"),
    [
        ("a >= '2021-01-01'", "2021-01-01 00:00+01:00", "", 0, 1),
        ("a < '2021-01-01'", "2020-12-31T20:00-08:00", "", 0, 1),
        ("a <= '2021-12-31'", "2021-12-31 14:00", "", 0, 1),
        ("a in ['2021-12-31']", "2021-12-31 14:00", "", 0, 1),
        ("a <= b", "2021-12-31 14:00", "2021-12-31 00:00:00", 0, 1),
        ("a == b", "2021-12-31 14:00", "2021-12-31", 0, 1),
        ("days(a, b)", "2021-03-01T00:00+01:00", "2021-03-31T00:00+02:00", 30 - 1 / 24, 30),
        ("days(a, b)", "2021-03-01 12:00", "2021-03-01", -0.5, 0),
    ],
)
def test_dates_go_by_calendar_days_as_they_are_written(read, expression, a, b, older, newer):
    site = read(derived(expression), 2, a=[a], b=[b])
    assert values(site) == [pytest.approx(older)]
    assert warns(site, "of 'a' have a time of day or an offset.*version = 3")
    site = read(derived(expression), 3, a=[a], b=[b])
    assert (values(site), site.warnings) == ([newer], [])


@pytest.mark.parametrize("version", [2, 3])
def test_two_times_of_one_day_keep_their_order(read, version):
    times = {"a": ["2021-03-01 09:00", "2021-03-01 15:00"], "b": ["2021-03-01 12:00"] * 2}
    site = read(derived("a < b and a > '2021-01-01'"), version, **times)
    assert (values(site), site.warnings) == ([1, 0], [])


@pytest.mark.parametrize(
    "cell",
    [
        *("2020/03/01", "2020.3.1", "2020-3-1", "2020/03/01 23:59:59", "2020年3月1日"),
        *("1 Mar 2020", "01-MAR-2020", "01mar2020", "01MAR2020:14:30:00", "1st March 2020"),
        *("March 1, 2020", "Mar. 1 2020 11:30 PM", "2020-Mar-01", "2020-03-01 00:00:00 UTC"),
        *("Sun, 01 Mar 2020 10:00:00 +0100", "2020-03-01 10:00:00.5 -0500"),
    ],
)
def test_a_spelling_that_can_mean_only_one_date_is_read(read, cell):
    older = read(where("day == '2020-03-01'"), 2, day=[cell])
    assert older.kept_rows == 0
    assert warns(older, "version = 3 reads their spelling; for this one, pass --date-format")
    site = read(derived("days('2020-02-01', day)"), 3, day=[cell, "2020-02-02"])
    assert (values(site), site.warnings) == ([29, 1], [])


def test_no_cell_settles_the_order_of_day_and_month(read):
    cells = ["01/03/2020", "25/03/2020", "1 Mar 20", "30 Feb 2020", "1 Mat 2020", "2020/13/01"]
    site = read(derived("year(day)"), 3, day=cells)
    assert values(site) == [None] * 6
    assert warns(site, r"6 value\(s\) of 'day' .* --date-format")


def test_serial_dates_are_pointed_to_the_format_that_reads_them(read):
    text = where("day == '2020-03-01'")
    assert warns(read(text, 2, day=[43891]), "--date-format excel")
    assert read(text, 2, date_format="excel", day=[43891]).kept_rows == 1


def test_dates_of_digits_alone_are_not_silently_ordered_as_numbers(read):
    site = read(where("a < b"), 2, date_format="%d%m%Y", a=["31012020"], b=["01022020"])
    assert warns(site, r"as dates they have another order; for dates, write days")


@pytest.mark.parametrize("word", ["true", "TRUE"])
def test_true_is_a_value_or_the_site_is_told_why_not(read, word):
    flags = ["TRUE", "false", "1", "0", ""]
    with pytest.raises(InputError, match=f"^the study has {word} in where.*version = 3.* or 1 in"):
        read(where(f"flag == {word}"), None, flag=flags)
    assert values(read(derived(f"flag == {word}"), 3, flag=flags)) == [1, 0, 1, 0, None]
    assert read(where("flag == true"), 2, flag=[1, 2], true=[2, 2]).kept_rows == 1


def test_follow_up_can_end_at_the_earlier_of_two_dates(read):
    text, start = derived("days(start, min(died, left))"), datetime.date(2020, 1, 1)
    dates = {"start": start, "died": ["2020-01-03", "2020-01-09", ""], "left": "2020-01-05"}
    assert warns(read(text, None, **dates), "always missing; min takes dates under version = 3")
    site = read(text, 3, **dates)
    assert values(site) == [2, 4, None]
    assert warns(site, r"no value in 1 row\(s\).* left if missing\(died\) else min")
    site = read(derived("days(start, left if missing(died) else min(died, left))"), 3, **dates)
    assert (values(site), site.warnings) == ([2, 4, 4], [])


@pytest.mark.parametrize(
    "expression", ["starts(x, 'a')", "year(x) > 1", "min(x, '2020-01-01') > y"]
)
def test_a_function_of_version_3_makes_a_file_one(expression):
    study = study_of(where(expression))
    assert study.design.version == 3
    assert Study.from_canonical(study.canonical) == study
    for version in (1, 2):
        with pytest.raises(ConfigError, match=r"where: at character 1, .* write version = 3"):
            study_of(f"version = {version}\n" + where(expression))


def test_a_frames_guessed_types_get_a_warning_where_they_could_matter(tmp_path):
    (path := tmp_path / "codes.csv").write_text("id,icd\n" + "1,01882\n" * 5)
    for expression in ("icd == '01882'", "starts(icd, '018')"):
        study = study_of(where(expression))
        assert (study.read(path).kept_rows, study.read(path).warnings) == (5, [])
        assert warns(study.read(pd.read_csv(path)), "frame")


@pytest.mark.parametrize(
    ("expression", "fitting", "other"),
    [
        ("x == 'Dead'", ["Alive", "dead"], ["Living", "Deceased"]),
        ("x != 'Alive'", ["Alive", "Dead"], ["A", "D"]),
        ("x == 'yes'", ["Yes", "No"], ["TRUE", "FALSE"]),
        ("x == 2", [1, 2.0], [0, 1]),
        ("x == true", ["TRUE", "FALSE"], [-1, 0]),
        ("x == -1 or x == 'Dead'", [-1, 0], ["Living", "Deceased"]),
        ("x in ['I21.0', 'I21.4']", ["I21.4", "J10"], ["I214", "J10"]),
        ("x == 'I21'", ["I21", "J10"], ["I21.0", "J10"]),
        ("starts(x, '038')", ["0389", "410"], [389, 410]),
    ],
)
def test_a_code_that_no_cell_has_gets_a_warning(read, expression, fitting, other):
    assert read(derived(expression), 3, x=fitting * 10).warnings == []
    assert warns(read(derived(expression), 3, x=other * 10), "no value of 'x' matches '")


def test_a_measurement_need_not_have_the_number_that_a_study_guards_against(read):
    assert read(derived("0 if x == 999 else x"), 2, x=range(40)).warnings == []


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("x == (1 or 2)", "a number alone"),
        ("x in [1, 2] or 3", "a number alone"),
        ("x > 50 and 70", "a number alone"),
        ("x >= 2020/01/01", "is arithmetic"),
        ("x >= 1/1/2020", "is arithmetic"),
        ("x >= 2020-1-1", "is arithmetic"),
        ("x == '2020/03/01'", "as text, not as a date"),
        ("x in ['01.03.2020']", "as text, not as a date"),
        ("x == 20002-0.1", "backticks"),
    ],
)
def test_what_cannot_mean_what_it_says_is_refused_or_warned_of(read, expression, cause):
    assert warns(read(where(expression), 2, x=[1]), cause)
    with pytest.raises(ConfigError, match=cause):
        read(where(expression), 3, x=[1])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("cell", ["9999-12-31", "1900-01-01", "1899-12-30", "0020-03-01"])
def test_a_date_that_stands_for_none_gets_a_warning(read, version, cell):
    dates = {"a": "1931-01-01", "b": ["2020-01-01", cell]}
    for expression in ("days(a, b) > 0", "b <= '2020-12-31'"):
        assert warns(read(derived(expression), version, **dates), r"^1 .* 'b' .* stand for no date")
    assert read(derived(f"b == '{cell}'"), version, **dates).warnings == []


def test_dates_of_digits_alone_are_not_silently_subtracted(read):
    site = read(derived("b - a"), 2, a=[20191231], b=[20200101])
    assert values(site) == [8870]
    assert warns(site, r"subtracted as numbers.* days\(start, end\)")
    amounts = {"a": [20191231, 20199000], "b": [20200101, 20200000]}
    assert read(derived("b - a"), 2, **amounts).warnings == []


def test_a_date_that_lost_its_leading_zero_gets_a_warning(read):
    text = derived("year(day)")
    assert read(text, 3, date_format="%d%m%Y", day=["01022020", "11022020"]).warnings == []
    assert warns(read(text, 3, date_format="%d%m%Y", day=[1022020, 11022020]), "^1 .* fewer digits")


@pytest.mark.parametrize(
    ("expression", "cell", "date_format", "cause"),
    [
        ("x > 5", "<5", None, "Write plain ones"),
        ("x", "Dead", None, "for words, the study needs a test"),
        ("x > y", "31/12/2019", None, "if they are dates, pass --date-format"),
        ("year(x)", "01/13/2020", "%d/%m/%Y", "the other dates are misread too"),
        ("year(x)", "1898553600", "sas", "not dates in the --date-format 'sas'"),
        ("year(x)", "1583020800000", None, "unix-ms"),
    ],
)
def test_a_cell_that_is_lost_gets_its_own_cause(read, expression, cell, date_format, cause):
    site = read(derived(expression), 3, date_format=date_format, x=[cell], y=[cell])
    assert warns(site, cause)
    assert not warns(site, "--decimal")


def test_milliseconds_from_1970_are_read_with_a_flag(read):
    text = where("day == '2020-03-01'")
    assert read(text, 2, date_format="unix-ms", day=[1583020800000]).kept_rows == 1


@pytest.mark.parametrize("name", ["mg/dl", "age-at-dx", "hba1c-1"])
def test_a_name_with_a_sign_is_pointed_to_backticks_and_not_to_rename(read, name):
    with pytest.raises(InputError, match=f"^the file has a column '{name}'.* backticks$"):
        read(where(f"{name} > 1"), 2, **{name: [2]})
    assert read(where(f"`{name}` > 1"), 2, **{name: [2]}).kept_rows == 1
