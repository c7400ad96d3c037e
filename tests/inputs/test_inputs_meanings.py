"""What a study's own values, a frame's types and a header of several rows do to a table."""

import re
import shlex

import pandas as pd
import polars as pl
import pytest

import cordp
from cordp.inputs.columns import read_table

RECEPTORS = 'er = { categories = ["-", "+"] }\npr = { categories = ["-", "+", "+++"] }'
AGE = "age = { range = [0, 100] }"


@pytest.fixture
def study(tmp_path):
    def load(columns, keys="version = 3"):
        (tmp_path / "study.toml").write_text(f"{keys}\nepsilon = 1\n[columns]\n{columns}\n")
        return cordp.Study.load(tmp_path / "study.toml")

    return load


@pytest.fixture
def saved(tmp_path):
    def save(text, name="site.csv"):
        if name.endswith(".xlsx"):
            rows = [line.split(",") for line in text.splitlines()]
            pd.DataFrame(rows).to_excel(tmp_path / name, header=False, index=False)
        else:
            (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.mark.parametrize(("name", "copies"), [("a.csv", 1), ("a.csv", 300), ("a.xlsx", 1)])
def test_a_listed_category_is_a_value(study, saved, name, copies):
    path = saved("er,pr\n-----,-----\n" + "-,-\n+,-\n-,+++\n-,\n" * copies, name)
    site = study(RECEPTORS).read(path)
    assert site.rows == 4 * copies
    assert site.table.levels["er"].tolist() == [0, 1, 0, 0] * copies


def test_under_version_2_such_rows_are_left_out_with_a_warning(study, saved):
    site = study(RECEPTORS, "version = 2").read(saved("er,pr\n-,-\n+,-\n"))
    assert site.rows == 1
    assert any("version = 3" in warning for warning in site.warnings)


def test_a_text_in_an_expression_is_a_value(study, saved):
    only_negative = study('pr = { categories = ["a"] }', "version = 3\nwhere = 'er == \"-\"'")
    assert only_negative.read(saved("er,pr\n-,\n+,\n-,?\n-,-\n")).kept_rows == 3


def test_a_listed_category_in_the_last_row_is_no_footer(study, saved):
    rated = study(f'rating = {{ categories = ["poor", "average"] }}\n{AGE}')
    assert rated.read(saved("rating,age\npoor,30\npoor,40\naverage,50\n")).rows == 3


def test_a_row_that_shows_another_separator_cannot_take_listed_rows_away(study, saved):
    both = study('a = { categories = ["(x)"] }\nb = { categories = ["(y)"] }')
    assert both.read(saved("(x),(y)\n" * 3), header=["a", "b"]).rows == 3
    with pytest.raises(cordp.InputError, match="row 2"):
        both.read(saved("u;v\n" + "(x),(y)\n" * 3), header=["a", "b"])


def is_warned(site):
    return any("Pass the file's path" in warning for warning in site.warnings)


@pytest.mark.parametrize("odd", ["", "V1046,50\n", "?,50\n"])
@pytest.mark.parametrize(
    ("columns", "keys"),
    [(AGE, "version = 2\nwhere = 'icd == \"01882\"'"), ('icd = { categories = ["01882"] }', "")],
)
def test_a_site_is_warned_where_a_frames_types_could_matter(study, saved, columns, keys, odd):
    path, coded = saved("icd,age\n" + "01882,50\n" * 5 + odd), study(columns, keys)
    assert is_warned(coded.read(pd.read_csv(path)))
    assert is_warned(coded.read(pl.read_csv(path)))
    assert not is_warned(coded.read(path))
    assert is_warned(coded.read(pd.read_csv(path, dtype=str))) == bool(odd)


def test_types_that_cannot_matter_get_no_warning(study, saved):
    plain = study(f"{AGE}\nicd = {{ categories = [1882] }}", 'person = "id"')
    for odd in ("", "9,V1046,?\n"):
        frame = pd.read_csv(saved(f"id,icd,age\n007,01882,50\n{odd}"))
        assert not is_warned(plain.read(frame))
    assert is_warned(plain.read(pd.read_csv(saved(f"id,icd,age\n{2**60 + 1},1,50\n"))))


WORLD_BANK = (
    '"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
    '"Country Name","Country Code","Indicator Name","2019","2020",\n'
    '"Aruba","ABW","Life expectancy","76.2","75.7",\n"Chad","TCD","Life expectancy","53.3","",\n'
)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(
    ("text", "columns", "first_row"),
    [
        (WORLD_BANK, ["2019", "2020"], [76.2, 75.7]),
        ("id,pressure,\n,sys,dia\n1,120,80\n2,130,85\n", ["sys", "dia"], [120, 80]),
        ("id,age,pressure,\n,,sys,dia\n1,50,120,80\n2,60,130,85\n", ["age", "dia"], [50, 80]),
        ("town,sales,sales\nname,2019,2020\nUlm,1,2\n", ["2020"], [2]),
    ],
)
def test_the_message_names_the_header_line_and_its_advice_works(
    saved, name, text, columns, first_row
):
    path = saved(text.replace('"', "") if name == "a.xlsx" else text, name)
    with pytest.raises(cordp.InputError, match="--header-line") as caught:
        read_table(path, columns=columns)
    assert "--rename" not in str(caught.value)
    _, line, *names = shlex.split(re.search("pass (--header-line.*)", str(caught.value))[1])
    header = names[1].split(",") if names else None
    table = read_table(path, columns=columns, header_line=int(line), header=header)
    assert table.values[0].tolist() == first_row


@pytest.mark.parametrize("columns", [None, ["life"]])
@pytest.mark.parametrize(
    ("text", "line"), [(WORLD_BANK, 5), ("town,sales,\n,2019,2020\nUlm,1,2\nHof,3,4\n", 2)]
)
def test_the_header_line_is_named_where_no_name_shows_it(saved, text, line, columns):
    with pytest.raises(cordp.InputError, match=f"--header-line {line}"):
        read_table(saved(text), columns=columns)
