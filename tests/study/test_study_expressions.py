import datetime
import math
import re
import sqlite3
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import cordp.study.values
from cordp import ConfigError
from cordp.inputs.columns import Columns, Labels, ReadOptions, read_columns
from cordp.study.evaluation import Cells
from cordp.study.expressions import MAX_DEPTH, Expression
from cordp.study.matching import levels_of
from cordp.study.variables import Factor

# A ResourceWarning is of what an earlier test left, whenever the collector comes to it.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
SEEDED = settings(derandomize=True, max_examples=150, deadline=None, database=None)


def cells_of(columns, **settings):
    read = read_columns(columns, labels=list(columns))
    return Cells(read, **settings)


def values(text, settings=None, version=2, **columns):
    found = cells_of(columns, **settings or {}).numbers(Expression.parse(text, version))
    return [None if math.isnan(value) else value for value in found]


def levels(cells, text, *categories, version=2):
    factor = Factor(name="f", categories=categories)
    labels = cells.labels(Expression.parse(text, version))
    return [factor.levels[level] for level in levels_of(factor, labels)[labels.codes]]


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("age>=50 and not(creatinine>10.0)", "age >= 50 and not creatinine > 10"),
        (" kg/((cm/1e2)**2)\n", "kg / (cm / 100) ** 2"),
        ("a-(b-c)+(d*e)", "a - (b - c) + d * e"),
        ("(-a)**(-b)**c", "(-a) ** (-b) ** c"),
        ("(a**b)**-c", "(a ** b) ** -c"),
        ("`sex` not in ('F',-1,+.5,)", 'sex not in ["F", -1, 0.5]'),
        ("(1 if a else 2) if (b or c) else (3 if d else 4)",
         "(1 if a else 2) if b or c else 3 if d else 4"),
        ("`sample.yr`+lambda+größe+`if`", "`sample.yr` + lambda + `größe` + `if`"),
        ("""x == 'a"\\d' """, """x == 'a"\\d'"""),
        ("2020-12-3.5 or 2020-(12)-31", "2020 - 12 - 3.5 or 2020 - 12 - 31"),
        ("(a < b) < 007 <= 1e22", "(a < b) < 7 <= 1e+22"),
    ],
)  # fmt: skip
def test_an_expression_has_one_spelling(text, canonical):
    expression = Expression.parse(text)
    assert expression.text == canonical
    assert Expression.parse(canonical).tree == expression.tree


def test_an_expression_names_what_it_reads():
    expression = Expression.parse("log(Age) + `body mass` if site() == 'a' else age + days")
    assert expression.columns == ("Age", "body mass", "days")
    assert (expression.uses_site, expression.only_column) == (True, None)
    assert Expression.parse("(`a b`)").only_column == "a b"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + lgo(x)", "character 5.*did you mean 'log'"),
        ("floor(x)", "no function 'floor'"),
        ("zzz(x)", "the functions are log, .*, site"),
        ("max(age)", r"write max\(x, y\); a function sees one row"),
        ("sex = 'F'", "character 5.*write =="),
        ("a > 1 AND b", "character 7.*write and"),
        ("a > 1 & b", "write and"),
        ("a <> 1", "compare with"),
        ("a => 1", "character 3.*compare with"),
        ("day > 2020-12-31", 'character 7.*in quotes, as in "2020-12-31"'),
        ("code == 1 or 2", r"character 14.*true in every row; write x in \[1, 2\]"),
        ("x ^ 2", r"write \*\*"),
        ("body mass > 1", "character 6.*backticks"),
        ("sample.yr", "character 7.*backticks"),
        ("größe > (1", "character 9.*never closed"),
        ("x == 'F", "never closed"),
        ("x > 1)", "character 6"),
        ("x >", "a value must follow"),
        ("x + * y", "character 5"),
        ("1 if x", "x if c else y"),
        ("x is None", r"missing\(x\)"),
        ("x == ''", r"missing\(x\)"),
        ("x == True", "write 1"),
        ("x in y", r"x in \[1, 2\]"),
        ("x in []", r"x in \[1, 2\]"),
        ("x in [F, M]", "character 7.*text in quotes"),
        ("x > 1,5", "no comma"),
        ("x + 'a'", "must be a number"),
        ("x == 'a' or 'b'", "character 13.*a number or a test"),
        ("x > '31/12/2020'", "a date like"),
        ("days(x, '2020-02-30')", "a date like"),
        ("x[0]", "not part of the language"),
        ("log(*x)", "not part of the language"),
        ("log(**x)", "not part of the language"),
        ("log(x)(y)", "not part of the language"),
        ("[x for x in y]", "cannot stand here"),
        ("__import__('os')", "no function"),
        ("lambda: 1", "cannot stand here"),
        ("f'{x}'", "cannot stand here"),
        ("1if x else 2", "cannot stand here|no number"),
        ("0x10", "no number"),
        ("1e999", "too large"),
        ("``", "needs a name"),
        (" ", "empty"),
        ("x\0", "cannot stand here"),
        ("'\ud800'", "Unicode"),
        pytest.param("x" * 2001, "2,000 characters", id="long"),
        pytest.param("x in [" + "1," * 900 + "]", "2,000 characters", id="long once spaced"),
        pytest.param("(" * 900 + "x" + ")" * 900, "nested", id="brackets"),
        pytest.param("-" * 1900 + "x", "operators", id="signs"),
        pytest.param("x" + "**x" * 199, "nested", id="powers"),
        pytest.param("log" + "(x)" * 600, "operators", id="calls"),
    ],
)
def test_a_mistake_is_refused_with_its_place(text, message):
    with pytest.raises(ConfigError, match=message):
        Expression.parse(text)


WORDS = "x y 1 2.5 'a' `b` ( ) [ ] , + - * ** // % < == and or not in if else log min days site"
WORDS += " starts year true `true` '2020-01-01'"


@settings(SEEDED, max_examples=500)
@given(
    st.lists(st.sampled_from(WORDS.split()), max_size=7).map(" ".join) | st.text(max_size=9),
    st.sampled_from([2, 3]),
)
def test_any_text_is_parsed_or_refused(text, version):
    try:
        expression = Expression.parse(text, version)
    except ConfigError:
        return
    assert Expression.parse(expression.text, version).tree == expression.tree


def test_the_deepest_expression_has_a_value():
    assert values("abs(" * (MAX_DEPTH - 1) + "x" + ")" * (MAX_DEPTH - 1), x=[-2]) == [2]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 / x", [-0.5, None, 0.25, None, None]),
        ("log(x)", [None, None, math.log(4), None, None]),
        ("sqrt(x) + abs(x)", [None, 0, 6, None, None]),
        ("exp(x * 200)", [math.exp(-400), 1, None, None, None]),
        ("x ** 0.5", [None, 0, 2, None, None]),
        ("x ** 0", [1, 1, 1, None, None]),
        ("9 ** 9 ** 9 ** 9", [None] * 5),
        ("x // 3 + x % 3 * 10", [9, 0, 11, None, None]),
        ("min(x, 1, 3) + max(x, 0)", [-2, 0, 5, None, None]),
        ("-2 < x <= 4", [0, 1, 1, None, None]),
        ("missing(x)", [0, 0, 0, 1, 0]),
        ("missing(x + 0)", [0, 0, 0, 1, 1]),
        ("x != 4", [1, 1, 0, None, 1]),
        ("x not in [-2, 'LOW']", [0, 1, 1, None, 0]),
        ("7 if x else 8", [7, 8, 7, None, None]),
        ("0 if missing(x) or x == 'low' else x", [-2, 0, 4, 0, 0]),
        ("x if x > 0 else ''", [None, None, 4, None, None]),
    ],
)
def test_a_missing_or_impossible_value_gives_a_missing_one(text, expected):
    assert values(text, x=["-2", "0", "4.0", "NA", "low"]) == expected


@pytest.mark.parametrize(
    "text", ["a and b", "a or b", "not a", "not (a and not b)", "a in (1, 2) or a < b", "a != b"]
)
def test_the_logic_is_that_of_sql(text):
    rows = [(a, b) for a in (0, 1, None) for b in (0, 1, None)]
    database = sqlite3.connect(":memory:")
    query = f"select {text} from (select ? as a, ? as b)"
    expected = [database.execute(query, row).fetchone()[0] for row in rows]
    database.close()
    columns = {"a": [a for a, _ in rows], "b": [b for _, b in rows]}
    assert values(text, **columns) == expected
    assert cells_of(columns).kept(Expression.parse(text)).tolist() == [e == 1 for e in expected]


def test_cells_are_equal_as_categories_are():
    column = ["1.0", "01", "1,0", "TRUE", " Two  Words", "none", "", "1e0"]
    assert values("x == 1", x=column) == [1, 1, 1, 1, 0, None, None, 1]
    assert values("x == '1'", x=column) == values("x == 1", x=column)
    assert values("x in ['two words', 'None', 'true']", x=column) == [0, 0, 0, 1, 1, 1, None, 0]
    assert values("x == y", x=["a", "NA", "2"], y=["A", "NA", "2.0"]) == [1, None, 1]


def test_a_labelled_value_is_its_label_and_its_number():
    sex = Labels(np.array([0, 1], np.int32), ["1", "2"], {"1": "male", "2": "female"})
    cells = Cells(Columns(2, {}, {"sex": sex}))
    for text in ("sex == 'Female'", "sex == 2", "sex - 1"):
        assert cells.numbers(Expression.parse(text)).tolist() == [0, 1]
    assert levels(cells, "sex", "male", "2") == ["male", "2"]
    assert levels(cells, "sex if sex == 2 else 1", "male", "female") == ["(other)", "female"]


def test_a_columns_missing_codes_apply_first():
    given = {"missing": {"X": ["-99", "refused"]}}
    column = ["-99.0", "Refused", "3"]
    assert values("missing(x)", given, x=column) == [1, 1, 0]
    assert values("x == 'refused' or x < 0", given, x=column) == [None, None, 0]
    assert levels(cells_of({"x": column}, **given), "x", "3") == ["(missing)", "(missing)", "3"]


@pytest.mark.parametrize(
    ("decimal", "expected"),
    [
        (None, [1.5, None, None, 1234.5, None]),
        (".", [1.5, None, 1.234, 1234.5, None]),
        (",", [1.5, 1.234, None, 1234.5, None]),
    ],
)
def test_no_cell_settles_a_doubtful_decimal_mark(decimal, expected):
    labels = Labels(np.arange(5, dtype=np.int32), ["1,5", "1,234", "1.234", "1,234.5", "1e999"])
    found = Cells(Columns(5, {}, {"x": labels}, decimal=decimal)).numbers(Expression.parse("x"))
    np.testing.assert_array_equal(found, np.array(expected, float))


@pytest.mark.parametrize(
    ("decimal", "cells"), [(".", "52,000 -1,001 1.234"), (",", "52.000 -1.001 1,234")]
)
def test_the_decimal_flag_settles_thousands_as_it_does_in_a_plain_column(tmp_path, decimal, cells):
    (path := tmp_path / "a.csv").write_text("id;x\n" + "".join(f"1;{c}\n" for c in cells.split()))
    read = read_columns(path, numbers=["x"], labels=["x"], options=ReadOptions(decimal=decimal))
    found = Cells(read).numbers(Expression.parse("x"))
    assert found.tolist() == read.numbers["x"].tolist() == [52000, -1001, 1.234]


def test_a_code_in_quotes_keeps_its_zeros():
    column = ["01882", "1882", "250.10", "250.1", "1882.0"]
    assert values("x == '01882'", x=column) == [1, 0, 0, 0, 0]
    assert values("x in ['1882', '250.10']", x=column) == [1, 1, 1, 0, 1]
    assert values("x in [1882, 250.1]", x=column) == [1] * 5
    cells = cells_of({"x": column})
    cells.kept(Expression.parse("'01882' != x"))
    [warning] = cells.warnings()
    assert warning.startswith("2 value(s) of 'x' differ from a quoted code")


def test_a_code_that_is_text_goes_by_its_value_label_too():
    aliases = {"M": "Male", "F": "Female", "R": "Refused"}
    read = Columns(3, {}, {"x": Labels(np.arange(3, dtype=np.int32), list(aliases), aliases)})
    for text in ("x == 'male'", "x in ['M']", "'Female' != x"):
        found = Cells(read, missing={"x": ["refused"]}).numbers(Expression.parse(text))
        np.testing.assert_array_equal(found, [1, 0, np.nan])


@pytest.mark.parametrize("form", ["dd/mm/yyyy", "%Q", "%d/%d", "%", ""])
def test_a_date_format_that_reads_no_date_is_refused(form):
    with pytest.raises(ConfigError, match="such as %d/%m/%Y"):
        ReadOptions(date_format=form)


def test_a_stored_number_is_never_taken_for_thousands():
    read = read_columns({"x": [1.234]}, labels=["x"], options=ReadOptions(decimal=","))
    assert Cells(read).numbers(Expression.parse("x"))[0] != 1234


def test_days_are_counted_between_dates_of_any_kind():
    ends = [datetime.date(2020, 3, 1), datetime.datetime(2020, 1, 2, 12), "2020-01-01T06:00+06:00"]
    ends += ["20200103", "2020-02-30", "01/02/2020", "0001-01-01T00:00+23:00", 5]
    expected = [60, 1.5, 0, 2, None, None, pytest.approx(-737425, abs=0.1), None]
    assert values("days('2020-01-01', end)", end=ends) == expected
    expected[5] = 31
    given = {"date_format": "%d/%m/%Y"}
    assert values("days('2020-01-01', end)", given, end=ends) == expected
    assert values("end == '2020-02-01'", given, end=ends) == [0, 0, 0, 0, None, 1, 0, None]
    assert values("a < b", a=["2020-01-01", "9", "9"], b=["2019-12-31", "10", "x"]) == [0, 1, None]


def test_cells_of_the_wrong_kind_are_counted_but_not_quoted():
    cells = cells_of({"x": ["1", "secret", "secret", ""], "day": ["1.2.2020", "", "", ""]})
    cells.kept(Expression.parse("x in ['secret', 1]"))
    assert not cells.warnings()
    cells.kept(Expression.parse("x > 0 or days(day, '2020-01-01') > 0"))
    numbers, dates = cells.warnings()
    assert numbers.startswith("2 value(s) of 'x'")
    assert dates.startswith("1 value(s) of 'day'")
    assert "--date-format" in dates
    assert "secret" not in numbers


def test_arithmetic_on_dates_is_pointed_to_days():
    cells = cells_of({"left": ["2020-01-31", "1,234", ""]})
    cells.kept(Expression.parse("left - 1 > 0"))
    dates, numbers = cells.warnings()
    assert dates.startswith("1 value(s) of 'left'")
    assert "days(start, end)" in dates
    assert numbers.startswith("1 value(s) of 'left'")
    assert "--decimal" in numbers


def test_a_value_can_be_a_category():
    cells = cells_of({"x": ["1", "2", "", "NA"]}, site="North")
    assert levels(cells, "site()", "north") == ["north"] * 4
    assert levels(cells, "x * 2", "2") == ["2", "(other)", "(missing)", "(missing)"]
    assert levels(cells, "x > 1", "false", "true")[:3] == ["false", "true", "(missing)"]
    assert levels(cells, "'a' if x > 1 else x / 2", "a", "0.5")[:3] == ["0.5", "a", "(missing)"]
    assert levels(cells, "x", "NA")[2:] == ["(missing)", "NA"]
    assert levels(cells_of({"x": [1]}), "site()", "north") == ["(missing)"]
    sites = Labels(np.array([1, 0], np.int32), ["a", "b"])
    assert levels(Cells(Columns(2, {}, {}), site=sites), "site()", "a", "b") == ["b", "a"]


def test_a_table_may_have_no_rows():
    cells = Cells(Columns(0, {}, {"x": Labels(np.empty(0, np.int32), [])}), missing={"x": ["9"]})
    for text in ("1", "log(x) if x in ['a'] else days(x, x)", "x < x"):
        assert cells.numbers(Expression.parse(text)).shape == (0,)
        assert cells.labels(Expression.parse(text)).codes.shape == (0,)


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("starts(x,'I21')", 'starts(x, ["I21"])'),
        ("starts(x if y else z,('a','b',))", 'starts(x if y else z, ["a", "b"])'),
        ("x==TRUE or y!=False or `true`", "x == 1 or y != 0 or `true`"),
        ("year(min(x,'2020-01-01'))", 'year(min(x, "2020-01-01"))'),
        ("100 - 2.0 * x", "100 - 2 * x"),
    ],
)
def test_version_3_has_one_spelling_too(text, canonical):
    assert Expression.parse(text, 3).text == canonical
    assert Expression.parse(canonical, 3).tree == Expression.parse(text, 3).tree


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("starts(x, 410)", "in quotes"),
        ("starts(x, '')", "in quotes"),
        ("starts(x, y)", "in quotes"),
        ("starts(x, [])", "write starts"),
        ("starts('I21', 'I')", "x is a column"),
        ("starts(x + 1, '4')", "x is a column"),
        ("starts(x, 'a', 'b')", r'\["I21", "I22"\]'),
        ("x >= 'I21'", "to pick codes, write starts"),
        ("year(2020)", "a date is needed"),
        ("year('soon')", "a date like"),
        ("days(x, y + 30)", "a date is needed"),
        ("min(x + 1, '2020-01-01')", "a date is needed"),
    ],
)
def test_a_mistake_in_version_3s_functions_is_refused(text, message):
    with pytest.raises(ConfigError, match=message):
        Expression.parse(text, 3)


def test_starts_goes_by_a_cells_spelling():
    column = ["I21.4", " i22", "I2", "XI21", "0410", "4109", "410.1", "", "NA"]
    assert values("starts(x, ['I21', 'I22'])", version=3, x=column)[:4] == [1, 1, 0, 0]
    assert values("starts(x, '410')", version=3, x=column)[3:] == [0, 0, 1, 1, None, None]
    assert values("starts(site(), 'no')", {"site": "North"}, version=3, x=[1]) == [1]


def test_starts_takes_a_value_label_that_is_a_code_in_place_of_its_number():
    aliases = {"41": "250.0", "2": "410.1", "410": "Infarction", "3": "I21"}
    read = Columns(4, {}, {"x": Labels(np.arange(4, dtype=np.int32), list(aliases), aliases)})
    found = Cells(read).numbers(Expression.parse("starts(x, ['41', 'I21'])", 3))
    assert found.tolist() == [0, 1, 1, 1]


def test_a_year_is_the_calendars_as_written():
    column = ["2021-01-01T00:30+01:00", "2020-12-31 23:59:59", "1969-12-31 12:00", "0001-01-01"]
    column += ["9999-12-31", "29 Feb 2020", "2020", ""]
    expected = [2021, 2020, 1969, 1, 9999, 2020, None, None]
    assert values("year(x)", version=3, x=column) == expected


def test_min_and_max_take_dates_and_still_take_numbers():
    table = {"a": ["2020-01-05", "3 Jan 2020", "", "7", "7"], "b": ["2020-01-04"] * 3 + ["9", "x"]}
    assert values("days('2020-01-01', min(a, b))", version=3, **table) == [3, 2, None, None, None]
    assert values("max(a, b, '2020-01-02') > '2020-01-04'", version=3, **table)[:2] == [1, 0]
    assert values("min(a, b) == b", version=3, **table) == [1, 0, None, 0, None]
    assert values("max(a, b) + min(a, 8)", version=3, **table) == [None, None, None, 16, None]
    digits = {"a": ["31012020"], "b": ["01022020"]}
    assert values("days(a, max(a, b))", {"date_format": "%d%m%Y"}, 3, **digits) == [1]


@pytest.mark.parametrize("text", ["a < b", "a == b", "a == '01882'", "min(a, b) + 1", "a > 1"])
def test_the_same_cells_are_parsed_whether_or_not_a_row_matches(text, monkeypatch):
    parsed = []
    for name in ("moment_in", "listed_key"):
        real = getattr(cordp.study.values, name)
        spy = lambda cell, *rest, real=real: parsed.append(cell) or real(cell, *rest)  # noqa: E731
        monkeypatch.setattr(cordp.study.values, name, spy)

    def work(age):
        parsed.clear()
        cells = cells_of({"age": [age, 1], "x": ["2020-01-01", "9"], "y": ["2020-01-02", "x"],
                          "z": ["01882", "7"]})  # fmt: skip
        column = "z" if "01882" in text else "x"
        gated = re.sub(r"\ba\b", f"({column} if age == 47 else '')", text).replace("b", "y")
        cells.kept(Expression.parse(gated, 3))
        cells.warnings()
        return sorted(parsed)

    assert work(47) == work(48) != []


CELLS = ["", "NA", "none", "0", "-0", "1", "TRUE", "1,5", "1,234", "0.1", "-7.3", "1e308", "1e-320"]
CELLS += ["inf", "a", "A", "2020-01-01", "2021-06-30 12:00:01", "9" * 400, "٣"]
CELLS += ["2020/01/01", "1 Mar 2020", "13/01/2020", "01/02/2020", "2020-01-01T00:00+01:00", "A1"]
CELLS += ["20200101", "01", "1.50"]
FORMS = [f"({{}} {sign} {{}})" for sign in "+ - * / // % ** < >= == != and or".split()]  # noqa: SIM905
FORMS += ["log({})", "exp({})", "sqrt({})", "(-{})", "(not {})", "min({}, {})", "missing({})"]
FORMS += [
    "days({}, {})",
    "({} if {} else {})",
    "({} in ['a', 1, 'none'])",
    "({} if {} else 'true')",
]
DATES = ["x", "y", "min(x, y)", "max(y, '2020-02-01')", "(x if y == 1 else y)"]
NEWER = ["starts(x, ['a', '20'])", "(x == 'a')", "(y != 1)", "(x == '01')", "(x == true)"]
NEWER += [form.format(date) for date in DATES for form in ("year({})", "days(x, {})", "({} < y)")]
NEWER += [form.format(date) for date in DATES for form in ("({} == y)", "({} >= '2020-01-01')")]


def expressions(leaves):
    return st.recursive(
        st.sampled_from(leaves),
        lambda part: st.builds(str.format, st.sampled_from(FORMS), part, part, part),
        max_leaves=9,
    )


@SEEDED
@given(expressions(["x", "y", "x", "y", "0", "1.7"]), st.integers(0, 2**32))
def test_no_row_bears_on_the_value_of_another(text, seed):
    assume(not re.search(r"\) or [(-]*1\.7", text))  # refused after a test of equality
    check_rows_stand_alone(text, 2, seed)


@SEEDED
@given(expressions(["x", "y"] * 5 + NEWER), st.integers(0, 2**32))
def test_nor_does_it_under_version_3(text, seed):
    try:
        Expression.parse(text, 3)
    except ConfigError:  # such as a sum where a date is needed
        assume(False)
    check_rows_stand_alone(text, 3, seed)


def check_rows_stand_alone(text, version, seed):
    random, expression = np.random.default_rng(seed), Expression.parse(text, version)
    assert Expression.parse(expression.text, version).tree == expression.tree
    pool = [*CELLS, *map(str, random.lognormal(size=20))]
    table = {name: random.choice(pool, 37) for name in "xy"}

    def results(rows):
        with warnings.catch_warnings(), np.errstate(all="raise"):
            cells = cells_of({name: column[rows].tolist() for name, column in table.items()})
            bits = cells.numbers(expression).view(np.uint64).tolist()
            found = levels(cells, text, "1", "a", "1.5", version=version)
            cells.warnings()
            return list(zip(bits, found, strict=True))

    whole = results(np.arange(37))
    for count in (1, 11):
        rows = random.permutation(37)[:count]
        assert results(rows) == [whole[row] for row in rows]
