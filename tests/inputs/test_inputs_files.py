"""Table files give the clean file's numbers, or a one-line error that says where and why."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_files import NAMES, ROWS, listed, saved, workbook

from cordp.inputs.columns import Table, client_vector, read_table
from cordp_common.errors import ConfigError, InputError

CLEAN = "age,income\n34,52000.5\n51,-1200\n"


@pytest.mark.parametrize("columns", [None, NAMES])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n,\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", ", ", "  ")),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Ward 7\n\n" + CLEAN,
        "# Source: a, b, c\nPatients,,\n" + CLEAN,
        "# " + CLEAN,
        "# " + CLEAN.replace(",", " "),
        f"```csv\n{CLEAN}```\n",
        "age,income\n(years),[EUR]\n34,52000.5\n51,-1200",
        "age,income\n-,$\n34,52000.5\n51,-1200",
        "age,income\n---,---\n34,52000.5\n---,---\n51,-1200",
        "age;income;;\n34;52000,5;;\n51;-1200\n;;;\n;;;;;\n",
        "age,income\n34,52000.5,,\n,,,\n51,-1200,\n",
        "age;income\n34;52000,5\n51;-1200",
        "age;income\n34;52.000,5\n51;-1.200,0",
        "age;income\n34;52\xa0000,5\n51;-1\xa0200".encode("cp1252"),
        'age,income\n34,"52,000.5"\n51,"-1,200"',
        "age,income\n３４,52'000.5\n5.1e1,−1200",
    ],
)
def test_text_as_people_save_it(read, content, columns):
    table = read(content, columns=columns)
    assert table.values.tolist() == ROWS
    assert table.names == NAMES


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("1,5;2,5", [[1.5, 2.5]]),
        ("1.234\n2.345", [[1.234], [2.345]]),
        ("1.0e+00 2.0e+00\n3 4", [[1, 2], [3, 4]]),
        ("Weights\n\n1,2\n3,4", [[1, 2], [3, 4]]),
        ("# weights, run 7\n1.5,2,3", [[1.5, 2, 3]]),
        ("0,1,2\n3,4,5", [[0, 1, 2], [3, 4, 5]]),
    ],
)
def test_text_without_a_header(read, content, rows):
    table = read(content)
    assert (table.values.tolist(), table.names) == (rows, None)


def test_one_column_with_decimal_commas(read):
    assert read("weight\n70,5\n81\n").values.tolist() == [[70.5], [81]]
    assert read("70,5\n81,25\n", decimal=",").values.tolist() == [[70.5], [81.25]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("\n \n", "no data"),
        ("a,b\n", "no data"),
        ("# nothing yet\n", "no data"),
        ("a,b\n1,2\n\n3,x\n", "row 4, column 'b': 'x' is not a number"),
        ("1.5,2\n3", "row 2 has 1 cells"),
        ("inf,-inf\n1,2", "row 1, column 1: 'inf'"),
        ("a,b\n1,1e999", "row 2, column 'b': the value is infinite"),
        ("a,b\n1,1_0", "'1_0' is not a number"),
        ("a,b\n1,10²", "'10²' is not a number"),
        ("a,b\n1,(12)", "may or may not mean minus"),
        ("a,b\n1,12-", "may or may not mean minus"),
        ("a,b\n1,12%", "'12%' is not a number"),
        ("12kg\n13", "row 1, column 1: '12kg'"),
        ("1,oops\n3,4", "row 1, column 2: 'oops'"),
        ("age\nunknown\n34", "row 2, column 'age': 'unknown'"),
        ("a,b\n1,2\na,b\n3,4", "row 3 repeats the header"),
        ("1,x\na,b\n3,4", "row 1 has numbers but lies above"),
        (",a\n0,1.5", "column 1: the column has values but no name"),
        ("a,b\n1,2\n1,2,3", "column 3: the column has values but no name"),
        ("0,1\n0.5,1.5", "row 1 may be data or the columns' numbers"),
        ('a,b\n1,"2\n3,4', "row 2 cannot be split"),
        ("a;b\n1,5;2.5", "decimal point but row 2, column 'a' with a decimal comma"),
        ("1,05\n2,5", "the comma may separate columns or mark decimals"),
        ("1 200\n3 400", "a space may separate columns or thousands"),
        ("a,b\n1,10\n2,20\n4,40\n7,70", "the last row is the sum"),
        (CLEAN.encode("utf-16")[:-1], "not valid 'utf-16'"),
        (pickle.dumps([1.0]), "pickle"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), ".xls"),
        (b"SQLite format 3\0" + bytes(90), "SQLite"),
        (b"\x89PNG\r\n\x1a\n" + np.random.default_rng(0).bytes(900), "binary"),
        (np.random.default_rng(1).bytes(9000), "binary"),
        (np.arange(500.0).tobytes(), "binary"),
    ],
)
def test_text_that_is_refused(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize(
    ("content", "point", "comma"), [("a;b\n7;1.234", 1.234, 1234), ('a,b\n7,"1,234"', 1234, 1.234)]
)
def test_an_ambiguous_mark_needs_the_option(read, refusal, content, point, comma):
    message = refusal(content).partition("data.csv")[2]
    assert "row 2, column 'b'" in message
    assert "--decimal" in message
    assert "234" not in message
    assert read(content, decimal=".").values[0, 1] == point
    assert read(content, decimal=",").values[0, 1] == comma


def test_columns_are_matched_by_name(read):
    text = 'Name, INCOME ,note,Age\nAnn,52000.5,"a,\nb",34\nBo,-1200,,51\n'
    table = read(text, columns=NAMES)
    assert (table.values.tolist(), table.names) == (ROWS, NAMES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("34,52000\n51,1200", "no header"),
        ("age,salary\n1,2", "no column 'income'; the columns are 'age', 'salary'"),
        ("age,income,Age\n1,2,3", "columns 1 and 3 are both named 'age'"),
        ("age,income,note\n34,52,000,\n51,900,", "row 2 has 4 cells but the header has 3"),
        ("id,age,income,x\n1,34,900,5\n2,900,5", "row 3 has 3 cells"),
        ("who,age,income\nAnn,1,2\nTotal,1,2", "row 3 is labelled 'total'"),
        ("who,age,income\nAnn,1,2\nAverage,1,2", "row 3 is labelled 'average'"),
    ],
)
def test_columns_that_are_refused(refusal, content, cause):
    assert cause in refusal(content, columns=NAMES)


def test_average_as_a_rating_is_data(read):
    assert read("rating,age\naverage,1\naverage,2", columns=["age"]).values.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("name", "page"), [("Größe", "cp1252"), ("Возраст", "cp1251"), ("年齢", "cp932")]
)
def test_a_code_page_is_named_or_confirmed_by_the_columns(read, name, page):
    content = f"x,{name}\n1,2".encode(page)
    assert read(content, encoding=page).names == ("x", name)
    assert read(content, columns=[name]).values.tolist() == [[2]]
    assert read(content, columns=["x"]).values.tolist() == [[1]]


@pytest.mark.parametrize(
    "options", [{"encoding": "runes"}, {"decimal": ";"}, {"columns": []}, {"columns": ["a", "A"]}]
)
def test_impossible_options(read, options):
    with pytest.raises(ConfigError):
        read(CLEAN, **options)


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_an_unreadable_path(tmp_path, name):
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path / name)


PIECES = [*'01.,;\t \n"#-[]{}:a\0', "1.234", "null", '"a"', "sep=", "Total", "\n\n"]


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from(PIECES), max_size=14).map("".join),
    st.sampled_from(["data.csv", "data.json"]),
    st.sampled_from([None, ["a"]]),
)
def test_any_text_gives_a_table_or_one_line(tmp_path_factory, text, name, columns):
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(text.encode())
    try:
        values = read_table(path, columns=columns).values
    except InputError as error:
        sound = str(error).isprintable()
    else:
        sound = values.ndim == 2 and values.size > 0 and not np.isinf(values).any()
    assert sound


def test_a_table_does_not_print_its_values(read):
    assert "52000" not in repr(read(CLEAN))


def test_a_client_contributes_the_mean_of_its_rows():
    largest = np.finfo(np.float64).max
    values = np.array([[1, largest, 1e-320], [2, largest, 1e-320], [6, largest, 1e-320]])
    assert client_vector(Table(values, None), 3).tolist() == [3, largest, 1e-320]


def test_only_a_bare_column_of_the_right_length_is_a_vector():
    column = np.array([[1.0], [2.0], [6.0]])
    assert client_vector(Table(column, None), 3).tolist() == [1, 2, 6]
    assert client_vector(Table(column, None), 1).tolist() == [3]
    with pytest.raises(InputError, match=r"3 x 1 .* dimension is 3"):
        client_vector(Table(column, ("age",)), 3)


@pytest.mark.parametrize(
    ("content", "name", "rows"),
    [
        *((f"a,b,c\n41,{gap},1", "data.csv", [[41, None, 1]]) for gap in ("", "NA", "?", "nan")),
        ("1,,3", "data.csv", [[1, None, 3]]),
        ("NA,NA\n1,2", "data.csv", [[None, None], [1, 2]]),
        ("a,b\n1,\n2,3", "data.csv", [[1, None], [2, 3]]),
        ("a b\nNA 1\n2 .", "data.txt", [[None, 1], [2, None]]),
        ("[1, null, NaN]", "data.json", [[1, None, None]]),
        ('[{"a": 1}, {"a": 2, "b": 3}]', "data.json", [[1, None], [2, 3]]),
        (workbook(Data=[NAMES, [1], ["#DIV/0!", 2]]), "data.xlsx", [[1, None], [None, 2]]),
        (saved(np.save, [[1, np.nan]]), "data.npy", [[1, None]]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_missing_values_are_counted(read, content, name, rows):
    table = read(content, name)
    assert listed(table.values) == rows
    assert table.warnings[0].startswith("1 value(s) of column")


def test_a_mean_skips_missing_values_but_a_vector_has_none(read):
    table = read("a,b\n1,\n2,8\n6,NA")
    assert client_vector(table, 2).tolist() == [3, 8]
    with pytest.raises(InputError, match="data row 1 has no value in column 'b'"):
        table.complete()
    with pytest.raises(InputError, match="column 'b' has no value"):
        client_vector(read("a,b\n1,\n2,"), 2)
    with pytest.raises(InputError, match="data row 2 has no value"):
        client_vector(read("1\nnan\n3"), 3)


def test_a_header_in_a_code_page_is_read_with_a_warning(read):
    table = read("größe;weight\n1,5;70".encode("cp1252"))
    assert (table.names, table.values.tolist()) == (("größe", "weight"), [[1.5, 70]])
    assert "cp1252" in table.warnings[0]


def test_stray_separators_after_a_column_that_is_not_read(read):
    text = "age,income,ward\n34,52000.5,a,\n,,,,\n51,-1200,b\n"
    assert read(text, columns=NAMES).values.tolist() == ROWS


def test_every_unreadable_column_is_in_one_message(refusal):
    message = refusal("a,b,c\n1,2,3\n4,5,x\n7kg,8,y\n")
    assert "row 4, column 'a': '7kg' is not a number (1 in this column)" in message
    assert "row 3, column 'c': 'x' is not a number (2 in this column)" in message


@pytest.mark.parametrize(
    ("start", "filler", "cause"),
    [
        (b"", b"\0", "the file is binary"),
        (b"", b"ab,", "line 1 is longer than 4 MiB"),
        (b'<?xml version="1.0"?>', b"<a>1</a>", "XML or HTML"),
    ],
)
def test_a_large_file_of_another_kind_is_refused_unparsed(
    refusal, monkeypatch, start, filler, cause
):
    monkeypatch.setattr("cordp.inputs.text.find_header", lambda *_: pytest.fail("it was parsed"))
    assert cause in refusal(start + filler * (5 * 2**20 // len(filler)), columns=["age"])


def test_a_copy_that_did_not_finish_is_refused_where_its_zeros_start(refusal):
    content = b"age,sex\n" + b"1,F\n" * 10**4 + bytes(3 * 2**20)
    assert "did not finish" in refusal(content, columns=["age"])


def test_a_vector_may_be_one_long_line(read):
    line = ",".join(["0." + "5" * 500] * 9000)
    assert read(line).values.shape == (1, 9000)
