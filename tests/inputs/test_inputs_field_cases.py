"""Files as other programs and people write them, through a study, bounds and plain rows."""

import array
import bz2
import datetime
import gzip
import io
import json
import lzma
import re
import shlex
import tomllib
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet
import pyreadstat
import pytest
import xlsxwriter
from table_files import listed, saved, with_sheet_edited, workbook

import cordp
from cordp import InputError, kinds
from cordp.cli.data import FileFlags
from cordp.inputs.bounds import as_columns, from_ball
from cordp.inputs.columns import read_columns
from cordp.kinds.row_sums import AllRows
from cordp.study.file import parse
from support import small_plan

AGE = "age = { range = [0, 200] }"
SEX = 'sex = { categories = ["F", "M"] }'
PEOPLE = "name,age,sex\nAnn,30,F\nBo,40,M\nCy,50,F\n"


def study_of(*columns, top=""):
    return cordp.Study(parse(tomllib.loads("\n".join(["epsilon = 1", top, "[columns]", *columns]))))


@pytest.fixture
def file(tmp_path):
    def file(content, name="site.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return file


def ages(source, column=AGE, **how):
    return listed(study_of(column).read(source, **how).table.numbers["age"])


def counts(source, categories, extra="", **how):
    """Those of the categories, then of (other) and (missing)."""
    study = study_of(f"c = {{ categories = {categories}{extra} }}")
    levels = study.read(source, **how).table.levels["c"]
    return np.bincount(levels, minlength=len(study.design.columns["c"].levels)).tolist()


def refusal(read, *arguments, **how):
    with pytest.raises(InputError) as caught:
        read(*arguments, **how)
    return str(caught.value)


def advised(message):
    """The keywords for the flags that a refusal tells the user to pass."""
    words = shlex.split(re.search(r"pass (--.*?)(;|, or|, and| or |$)", message)[1])
    flags = {
        flag[2:].replace("-", "_"): int(value) if value.isdigit() else value
        for flag, value in zip(words[::2], words[1::2], strict=True)
    }
    flags |= {"rename": [flags["rename"]]} if "rename" in flags else {}
    return {"options": FileFlags(**flags).options()}


def means(path, *names, **flags):
    """What `cordp client` contributes when the server announces bounds for these names."""
    columns = as_columns(dict.fromkeys(names, (0, 10**6)))
    kind = kinds.choose(small_plan(dim=len(names)), columns=columns)
    vector = kind.read(kinds.Source(path, FileFlags(**flags).options())).draw()
    return list(from_ball(vector, 1, columns, kind.plan.clip)[0].values())


def rows_kind(dim=2):
    return kinds.choose(small_plan(dim=dim, adjacency="row", rows=9, clip=100))


def moved(*sites):
    return np.linalg.norm(np.subtract(*(site.total().vector(1.0) for site in sites)))


@pytest.mark.parametrize("names", [["85000"], ["Ann", "positive"]])
def test_the_servers_names_are_not_sought_among_the_rows(file, names):
    others = "".join(f"{n},{n},{n}\n" for n in range(5))
    for rows in ("Ann,positive,85000\n", "Ann,positive,high\n", ""):
        assert "no column" in refusal(means, file(f"name,hiv,pay\n{rows}{others}"), *names)


def test_no_row_displaces_a_header(file):
    study = study_of('smoker = { categories = ["smoker", "never"] }')
    rows = "".join(f"{n},smoker,never\n" for n in range(1, 1001))
    fewer = study.read(file(f",smoker,partner\n{rows}"))
    assert moved(fewer, study.read(file(f",smoker,partner\n0,never,smoker\n{rows}"))) <= 1


def test_a_record_of_several_lines_is_one_person_after_joining_too(file):
    study = study_of(AGE, SEX, top='person = "id"')
    path = file('id,address,age,sex\n7,here,30,M\n7,"12 High St\nLeeds, UK",90,F\n')
    site = study.read(path, lenient=True)
    assert (site.people, moved(site, study.read(path))) == (1, 0)
    assert listed(site.table.numbers["age"]) == [30, 90]


@pytest.mark.parametrize("lenient", [False, True])
def test_a_rows_fate_does_not_depend_on_its_place(file, lenient):
    column, rows = (
        'age = { range = [0, 200], missing = ["n/k"] }',
        ["P2,n/k,F,yes,no", "P1,30,M,a,b"],
    )
    for order in (1, -1):
        path = file("\n".join(["id,age,sex,a,b", *rows[::order]]))
        assert ages(path, column, lenient=lenient)[::order] == [None, 30]


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 2], [3, "n/a"]],
        [(1, "2"), np.array([3, None]), [10**400, 0], [[1], 2], [datetime.date.min, 1]],
        np.array([["1", "2"], ["3", "oops"]]),
        pd.DataFrame([[1, 2], [3, pd.NA]]),
        pd.DataFrame([[1, 2], [3, None]], dtype="Int64"),
    ],
    ids=range(5),
)
def test_an_unreadable_cell_among_rows_is_missing(rows):
    total = rows_kind().offer(AllRows(rows)).draw()
    np.testing.assert_allclose(total.vector(100), [1, 2], atol=1e-6)


FAR_DATES = [
    pa.array([0, 2**31 - 1], pa.date32()),
    pa.array([0, 2**31 - 1], pa.date32()).dictionary_encode(),
    pa.array([0, 2**62], pa.timestamp("us")),
]


@pytest.mark.parametrize("dates", FAR_DATES, ids=range(3))
def test_a_far_date_is_missing_after_joining_and_refused_by_column_before(dates, file):
    table = pa.table({"c": dates})
    path = file(saved(lambda stream: pyarrow.parquet.write_table(table, stream)), "a.parquet")
    for source in (table, table.to_pandas(types_mapper=pd.ArrowDtype), path):
        assert counts(source, '["1970-01-01"]', lenient=True) == [1, 0, 1]
        assert "row 2, column 'c': a date" in refusal(counts, source, '["1970-01-01"]')


def test_nanoseconds_need_no_pandas(monkeypatch):
    times = pa.table({"c": pa.array([1, 3600 * 10**9], pa.time64("ns"))})
    stamps = pa.table({"c": pa.array([1, 3600 * 10**9], pa.timestamp("ns"))})
    assert counts(times, '["00:00:00", "01:00:00"]') == [1, 1, 0, 0]
    assert counts(stamps, '["1970-01-01", "1970-01-01T01:00:00"]') == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('[{"dose": 2}, {"age": 30, "dose": 1}]', "a.json"),
        ('[["Ann", "positive"], [1, 2]]', "a.json"),
        ("Ann,positive\n1,2\n", "a.csv"),
        (workbook(Data=[["Ann", "positive"], [1, 2]]), "a.xlsx"),
    ],
    ids=range(4),
)
def test_no_name_that_is_sent_can_come_from_a_row(file, content, name):
    source = kinds.Source(file(content, name), FileFlags().options())
    assert "pass --columns" in refusal(rows_kind().read, source)


def test_names_are_sent_if_the_user_or_the_format_gives_them(file):
    path, flags = file("x,y\n1,2\n"), FileFlags().options()
    stored = file(saved(pd.DataFrame({"x": [1], "y": [2]}).to_parquet), "a.parquet")
    for source in (
        kinds.Source(path, flags, ["x", "y"]),
        kinds.Source(path, FileFlags(header_line=1).options()),
        kinds.Source(stored, flags),
    ):
        assert rows_kind().read(source).names == ("x", "y")
    assert rows_kind().read(kinds.Source(file("1,2\n"), flags)).names == ()
    assert rows_kind(1).offer(AllRows(pd.Series([1], index=["Ann"]))).names == ()


def test_a_cell_that_only_the_server_named_cannot_cause_a_refusal(file):
    assert means(file("name,age\nAnn,unknown\nBo,30\nCy,inf\n"), "age") == pytest.approx([30])
    assert means(file('[{"age": 30}]', "a.json"), "age", "hiv") == pytest.approx([30, 5e5])


def test_the_servers_names_have_no_say_in_a_doubt_about_decimals(file):
    path = file("age;pay\n30;18.500\n40;52.000,5\n")
    assert refusal(means, path, "age") == refusal(means, path, "pay")
    assert "pass --decimal ," in refusal(means, path, "age")
    assert means(path, "pay", decimal=",") == pytest.approx([35250.25])
    sheet = file(workbook(Data=[["age", "pay"], [30, "18,500"], [40, "52,000.5"]]), "a.xlsx")
    assert "row 2: the separator" in refusal(means, sheet, "age")
    assert means(file("a\tb\n1.234\t0.5\n"), "a") == pytest.approx([1.234], abs=1e-6)
    assert means(file('a,b\n"1,234",0.5\n'), "a") == pytest.approx([1234])


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
@pytest.mark.parametrize(
    ("labels", "categories", "expected"),
    [
        ({1: "no", 2: "no", 3: "yes"}, "[1, 2, 3]", [3, 1, 1, 0, 0]),
        ({1: "no", 2: "no", 3: "yes"}, '["no", "yes"]', [4, 1, 0, 0]),
        ({1: "2", 2: "3", 3: "1"}, "[1, 2, 3]", [3, 1, 1, 0, 0]),
        ({1: "0", 2: "1", 3: "NA"}, "[1]", [3, 1, 1]),
        ({1: "2019", 2: "2020"}, "[2019, 2020, 3]", [3, 1, 1, 0, 0]),
    ],
)
def test_labels_never_merge_or_shadow_codes(tmp_path, write, labels, categories, expected):
    write(pd.DataFrame({"c": [1, 1, 1, 2, 3]}), tmp_path / "a", variable_value_labels={"c": labels})
    assert counts(tmp_path / "a", categories) == expected


def test_a_label_neither_merges_people_nor_hides_a_code_for_missing(tmp_path):
    labels = {"id": {1: "Smith", 2: "Smith"}, "age": {99: "Refused"}}
    frame = pd.DataFrame({"id": [1, 2], "age": [30, 99]})
    pyreadstat.write_sav(frame, tmp_path / "a", variable_value_labels=labels)
    column = 'age = { range = [0, 200], missing = ["refused"] }'
    assert study_of(column, top='person = "id"').read(tmp_path / "a").people == 2
    assert ages(tmp_path / "a", column) == [30, None]


SINGLES = np.array([99.9, 0.1, 1234.5677], np.float32)
FRAME = pd.DataFrame({"age": SINGLES, "c": SINGLES})


@pytest.mark.parametrize(
    "source",
    [
        *(saved(write) for write in (FRAME.to_stata, FRAME.to_parquet, FRAME.to_feather)),
        saved(np.savez, age=SINGLES, c=SINGLES),
        *(FRAME.astype(kind) for kind in ("float32", "Float32", "category", "Sparse[float32]")),
        pl.DataFrame({"age": SINGLES, "c": SINGLES}),
        *(dict.fromkeys(FRAME, cells) for cells in (list(SINGLES), np.ma.array(SINGLES))),
        dict.fromkeys(FRAME, array.array("f", SINGLES)),
        dict.fromkeys(FRAME, pyarrow.compute.run_end_encode(pa.array(SINGLES))),
    ],
    ids=range(13),
)
def test_a_float32_is_the_decimal_that_was_typed(file, source):
    source = file(source, "site") if isinstance(source, bytes) else source
    assert ages(source, "age = { range = [0, 200], missing = [99.9] }") == [None, 0.1, 1234.5677]
    assert counts(source, "[0.1]", ", missing = [99.9]") == [1, 1, 1]


def test_every_float32_is_its_shortest_decimal():
    rng = np.random.default_rng(0)
    bits = rng.integers(2**32, size=3000, dtype=np.uint32).view(np.float32)
    typed = rng.integers(10**6, size=3000) / 10.0 ** rng.integers(0, 20, size=3000)
    cells = np.concatenate([bits[np.isfinite(bits)], typed.astype(np.float32)])
    assert ages({"age": cells}) == [float(str(cell)) for cell in cells]


def test_codes_that_differ_in_zeros_can_both_be_listed(file):
    path = file("c,x\n1882,1\n01882,1\n01882,1\n001882,1\n250.1,1\n250.10,1\n")
    assert counts(path, '["1882", "01882", "250.1", "250.10"]') == [1, 2, 1, 1, 1, 0]


@pytest.mark.parametrize(
    ("cells", "is_merged"),
    [(["1882", "01882"], True), (["01882"], True), (["1882", "1882.0", 1882], False)],
)
def test_a_merge_of_codes_is_never_silent(cells, is_merged):
    warnings = study_of("c = { categories = [1882] }").read({"c": cells}).warnings
    assert any("merged into '1882'" in line for line in warnings) == is_merged


@pytest.mark.parametrize(
    "content",
    [
        '"age","note"\n"1",30,"a"\n"2",40,"b"\n',
        '"age","note"\n"1",30,\n"2",40,\n',
        '"age" "note"\n"1" 30 NA\n"2" 40 NA\n',
        "age\tnote\nAnn\t30\t\nBo\t40\t\n",
    ],
)
def test_a_header_without_a_cell_for_row_names(file, content):
    message = refusal(ages, file(content))
    assert "write.table" in message
    assert ages(file(content), **advised(message)) == [30, 40]


TABLE = [["name", "age", "sex"], ["Ann", 30, "F"], ["Bo", 40, "M"], ["Cy", 50, "F"]]
QUESTIONS = [["Your name", "How old are you?", "What is your sex?"], ['{"ImportId":"QID1"}'] * 3]


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        (PEOPLE + "Mean,40,\nSD,10,\n", "--skip-last 2"),
        (PEOPLE + "Total,120,\n", "--skip-last 1"),
        (PEOPLE + "\nN,3,\nMin,30,\nMax,50,\n", "--skip-last 3"),
        (PEOPLE + "(3 rows)\n\n", "--skip-last 1"),
        (PEOPLE + '"Source": the ward\n', "--skip-last 1"),
        (PEOPLE + ",,\nSource: the ward's register,,\n", "--skip-last 1"),
        (" age | sex\n-----+----\n  30 | F\n  40 | M\n  50 | F\n(3 rows)\n", "--skip-last 1"),
        (workbook(Data=[*TABLE, [], ["Notes"], ["a", "estimated"]]), "--skip-last 2"),
        (workbook(Data=[*TABLE, ["* Ages are in years"]]), "--skip-last 1"),
        (PEOPLE.replace("\n", "\n,years,\n", 1), "--skip-first 1"),
        (PEOPLE.replace("\n", "\n#q2:types,numeric,categorical\n", 1), "--skip-first 1"),
        (workbook(Data=[TABLE[0], *QUESTIONS, *TABLE[1:]]), "--skip-first 2"),
        (
            ("#Id,Age,Sex\n#STRING,NUMBER,STRING\n#1,1,1\n" + PEOPLE).replace(",", "\t"),
            "--header-line 4",
        ),
        ("Ward 7, spring\n\n" + PEOPLE, "--header-line 3"),
        ("Exported,2024\nWard,7\n" + PEOPLE, "--header-line 3"),
        ("Details,,Values\n" + PEOPLE, "--header-line 2"),
        (workbook(Data=[[], ["Who", None, "What"], *TABLE]), "--header-line 3"),
        ("age,2019,2020\n30,1,2\n40,1,2\n50,1,2\n", "--header-line 1"),
        ("Ward 7\n\nage\n30\n40\n50\n", "--header-line 3"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "xlsx",
)
def test_lines_that_are_not_data_are_refused_with_the_flag_that_settles_them(file, content, flag):
    path = file(content, "site")
    message = refusal(ages, path)
    assert f"pass {flag}" in message
    how = advised(f"pass {flag}")
    assert ages(path, **how) == ages(path, lenient=True, **how) == [30, 40, 50]


def test_further_headers_and_footers_are_not_people_where_no_number_is_read(file):
    survey = workbook(Data=[["name", "age", "c"], *QUESTIONS, *TABLE[1:]])
    assert "pass --skip-first 2" in refusal(counts, file(survey, "a"), '["F"]')
    assert "pass --skip-first 1" in refusal(counts, file("q,c\nResponse,Response\nno,F\n"), '["F"]')
    assert "pass --skip-last 1" in refusal(counts, file("c\nF\nM\n(2 rows)\n"), '["F"]')
    assert "pass --skip-last 2" in refusal(means, file(PEOPLE + "Mean,40,\nSD,10,\n"), "age")


def test_a_flag_of_zero_vouches_for_rows_that_look_like_none(file):
    assert ages(file("region,age\nN,1\nSE,2\nN,3\nSE,4\n")) == [1, 2, 3, 4]
    assert ages(file(PEOPLE + "Max,60,M\n")) == [30, 40, 50, 60]
    assert ages(file(PEOPLE + "Total,60,M\n"), skip_last=0) == [30, 40, 50, 60]
    assert counts(file("n,c\nnone yet,F\n1,M\n"), '["F", "M"]', skip_first=0) == [1, 1, 0, 0]


def test_titles_of_one_cell_are_passed_over(file):
    titles = [["Ward 7"], [datetime.date(2024, 2, 1)], ["------"], []]
    assert ages(file(workbook(Data=titles + TABLE), "a.xlsx")) == [30, 40, 50]


def test_ids_that_start_with_a_comment_mark_are_rows(file):
    assert ages(file("#1\t30\n#2\t40\n"), header=["id", "age"]) == [30, 40]
    assert "--separator" in refusal(ages, file("0,9\n#1\t30\n"), header=["id", "age"])


def test_a_commented_header_is_read_if_it_is_the_only_one(file):
    assert ages(file("## made by a script\n#Id\tAge\nP1\t30\n# a remark\nP2\t40\n")) == [30, 40]


@pytest.mark.parametrize(
    "source",
    [
        "age\n" + "".join(f"{n}\n" for n in range(1000)),
        "age,x\n\n" + "".join(f"{n},1\n" for n in range(1000)) + "\n",
        json.dumps([{"age": n} for n in range(1000)]),
        saved(lambda it: pd.DataFrame({"age": range(1000)}).to_parquet(it, row_group_size=7)),
        saved(np.savez, age=range(1000)),
        {"age": range(1000)},
    ],
    ids=range(6),
)
@pytest.mark.parametrize(("first", "last"), [(1, 0), (0, 2), (300, 400), (600, 600)])
def test_rows_are_skipped_alike_in_every_format(file, monkeypatch, source, first, last):
    monkeypatch.setattr("cordp.inputs.text.BLOCK_BYTES", 500)
    source = source if isinstance(source, dict) else file(source, "site")
    assert ages(source, skip_first=first, skip_last=last) == list(range(first, 1000 - last))


@pytest.mark.parametrize("how", [{"header_line": 0}, {"skip_last": -1}, {"skip_first": 1.5}])
def test_impossible_counts_are_refused(file, how):
    with pytest.raises(cordp.ConfigError, match="must be a whole number"):
        ages(file(PEOPLE), **how)


def xport(tmp_path, frame, **options):
    pyreadstat.write_xport(frame, tmp_path / "written.xpt", **options)
    return (tmp_path / "written.xpt").read_bytes()


@pytest.mark.parametrize("version", [5, 8])
def test_an_xpt_file_with_two_tables_is_refused(tmp_path, file, version):
    first, second = (
        xport(tmp_path, pd.DataFrame({"AGE": [30.0]}), table_name=name, file_format_version=version)
        for name in ("DEMO", "VISITS")
    )
    assert "tables 'DEMO', 'VISITS'" in refusal(ages, file(first + second[240:], "a.xpt"))


def test_a_byte_of_a_code_page_damages_no_statistical_file(tmp_path, file):
    frame = pd.DataFrame({"age": [30.0, 40], "c": ["O~Neil", "Łódź"]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", column_labels=["Patient~s age", ""])
    for data in (
        xport(tmp_path, frame, column_labels=["Patient~s age", ""]),
        (tmp_path / "a.sav").read_bytes(),
    ):
        path = file(data.replace(b"t~s", b"t\x92s").replace(b"O~N", b"O\x92N"), "site")
        assert ages(path) == [30, 40]
        assert counts(path, '["O’Neil", "Łódź"]') == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("write", "form", "day"),
    [
        (pyreadstat.write_dta, "%td", 3653),
        (pyreadstat.write_xport, "DATE9", 3653),
        (pyreadstat.write_sav, "DATE11", 12219379200),
    ],
)
def test_a_far_date_damages_no_statistical_file(tmp_path, write, form, day):
    for days in ([day], [day, 1e13]):
        write(pd.DataFrame({"c": days}, dtype=float), tmp_path / "a", variable_format={"c": form})
        assert counts(tmp_path / "a", '["1970-01-01"]', lenient=True) == [1, 0, len(days) - 1]
    assert "row 2, column 'c': a date" in refusal(counts, tmp_path / "a", '["1970-01-01"]')


@pytest.mark.parametrize(
    ("write", "form", "stored", "shown"),
    [
        (pyreadstat.write_sav, "DATE11", 12219379200 + 3600, "1970-01-01"),
        (pyreadstat.write_sav, "DTIME11", 3600, "01:00:00"),
        (pyreadstat.write_xport, "DATEAMPM22.", 3600, "1960-01-01T01:00:00"),
        (pyreadstat.write_xport, "DTDATE9.", 86400, "1960-01-02"),
        (pyreadstat.write_xport, "YYMMDD10.", -0.5, "1959-12-31"),
        (pyreadstat.write_dta, "%tdnn/dd/CCYY", 3653, "1970-01-01"),
        (pyreadstat.write_dta, "%tcCCYY-NN-DD_HH:MM", 3_600_000, "1960-01-01T01:00:00"),
    ],
)
def test_a_far_date_changes_no_other_date(tmp_path, write, form, stored, shown):
    for cells in ([stored], [stored, 1e16]):
        write(pd.DataFrame({"c": cells}, dtype=float), tmp_path / "a", variable_format={"c": form})
        assert counts(tmp_path / "a", f'["{shown}"]', lenient=True) == [1, 0, len(cells) - 1]


@pytest.mark.parametrize("words", [("True", "False"), ("Yes", "No")])
def test_a_value_label_says_what_is_true(tmp_path, words):
    labels = {"c": dict(enumerate(words))}
    pyreadstat.write_sav(
        pd.DataFrame({"c": [0, 0, 1]}), tmp_path / "a", variable_value_labels=labels
    )
    assert counts(tmp_path / "a", "[true, false]") == [2, 1, 0, 0]


def test_labels_that_are_other_categories_than_their_codes_are_pointed_out(tmp_path):
    labels = {"c": {1: "0", 2: "1", 3: "2+"}}
    pyreadstat.write_sav(
        pd.DataFrame({"c": [1, 2, 3]}), tmp_path / "a", variable_value_labels=labels
    )
    site = study_of('c = { categories = ["0", "1", "2+"] }').read(tmp_path / "a")
    assert any("its value label is another" in warning for warning in site.warnings)
    assert not study_of("c = { categories = [1, 2, 3] }").read(tmp_path / "a").warnings


@pytest.mark.parametrize("index", [[0, 1, 2], ["Ann", "Bo", "Cy"]])
def test_one_column_and_its_index_are_read_from_a_sheet(tmp_path, index):
    pd.Series([30, 40, 50], index, name="age").to_excel(tmp_path / "a.xlsx")
    assert ages(tmp_path / "a.xlsx") == [30, 40, 50]


@pytest.mark.parametrize(
    "content",
    [
        ",,hiv\nAnn,x,positive\nBo,y,negative\n",
        "name hiv pay\nAnn,J positive 85000\nBo,K negative 100\n",
        "#name,hiv,pay\nAnn,positive,n/k,\nBo,negative,4,\n",
        workbook(a=[[None, "hiv"], ["Ann", "positive"], ["Bo", "negative"]]),
        "#name,2020\nAnn,positive\nBo,4\n",
        "#name,hiv,\nAnn,positive\nBo,4\n",
        workbook(a=[["#name", "hiv", "note"], ["Ann", "positive"], ["Bo", 4, "x"]]),
        workbook(a=[["#name", "hiv"], ["Ann", "positive", "margin"], ["Bo", 4]]),
        workbook(a=[["pay"], ["Ann", "will not say"], [1], [2]]),
    ],
    ids=["index", "spaces", "comment", "sheet", "year", "stray", "short", "margin", "one column"],
)
def test_a_header_like_a_title_does_not_offer_the_first_row_to_the_server(file, content):
    for name in ("Ann", "Cy"):
        message = refusal(read_columns, file(content), numbers=[name], announced=True)
        assert "--header-line 1" in message


@pytest.mark.parametrize("last", ["", '9,F,"a b"\n', '9,F,6ft"\n'])
@pytest.mark.parametrize("top", ['age,sex,"note', 'age,sex,note;"x'])
@pytest.mark.parametrize("how", [{}, {"header_line": 1}])
def test_a_stray_quote_in_the_header_takes_in_no_rows(file, top, last, how):
    path = file(f"{top}\n9,F,x\n9,F,x\n{last}")
    assert "line 1 opens a quote" in refusal(ages, path, lenient=True, **how)


def test_a_stray_quote_in_a_title_needs_the_headers_line(file):
    path = file('"Ward 7\n' + PEOPLE)
    assert "line 1 opens a quote" in refusal(ages, path)
    assert ages(path, header_line=2) == [30, 40, 50]


@pytest.mark.parametrize("top", ['"Ward\n7"\nage,h', 'age,"height\n(cm)"', 'age,size 5"'])
def test_quotes_that_can_take_in_no_row_are_read_in_a_header(file, top):
    assert ages(file(f'{top}\n30,"a"\n')) == [30]


@pytest.mark.parametrize("start", ['"12 High St', r'"12 \"A\" St', '"12 ""A"" St'])
def test_a_cell_of_several_lines_between_spaces_makes_no_more_people(file, start):
    top = '"id" "address" "age" "sex"\n1 "a b" 30 "F"\n'
    assert ages(file(top)) == [30]
    path = file(f'{top}7 {start}\nLeeds UK" 90 "F"\n')
    assert "row 3 opens a quote" in refusal(ages, path, lenient=True)


@pytest.mark.parametrize("last", [[], [["40", "M"]]])
def test_blank_rows_of_an_xpt_file_count_in_no_place(tmp_path, last):
    frame = pd.DataFrame([["30", "F"], ["", "F"], *[["", ""]] * 50, *last], columns=["age", "sex"])
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", file_format_version=5)
    assert ages(tmp_path / "a.xpt") == [30, None, *[40] * len(last)]


def test_no_record_chooses_between_an_empty_sheet_and_notes(file):
    path = file(workbook(Data=[], Notes=[["none"], ["yet"]]), "a.xlsx")
    assert "--sheet" in refusal(ages, path, header=["age", "sex"], lenient=True)
    path = file(workbook(Data=[[30, "F"]], Notes=[["none"], ["yet"]], Spare=[]), "a.xlsx")
    assert ages(path, header=["age", "sex"]) == [30]


def test_no_line_of_json_turns_a_table_into_a_row(file):
    path = file('[[90, "F"], [90, "F"]]\n[1, "M"]', "a.jsonl")
    assert "a row or a whole table" in refusal(ages, path, header=["age", "sex"], lenient=True)


def test_the_keys_of_a_record_are_not_rows_after_joining(file):
    frame = pd.DataFrame({"age": [30], "sex": ["F"]}, ["P1"])
    assert ages(file(frame.to_json(), "a.json"), lenient=True) == [30]
    path = file(frame.to_json(orient="index"), "a.json")
    assert "no column 'age'" in refusal(ages, path, lenient=True)
    assert [len(means(path, name)) for name in ("P1", "P2")] == [1, 1]


def test_an_item_that_is_no_record_does_not_blank_the_records(file):
    path = file(json.dumps(["age", {"age": 30}]), "a.json")
    assert "item 1 is not a record" in refusal(ages, path, lenient=True)


def test_a_cut_workbook_in_a_compressed_file_is_refused(file):
    path = file(gzip.compress(workbook(a=[["age"], [30]])[:900]), "a.xlsx.gz")
    assert "cut short" in refusal(ages, path)


@pytest.mark.parametrize(
    "footer",
    [
        "Mean age,40,\n",
        "**Total**,120,\n",
        "All,40,\n",
        "Averages,40,\n",
        "Std. Dev,10,\n",
        "Ward Total,120,\n",
        "Mean,40,\n95% CI,15,\n",
        "n=3,,\n",
        "\n,40,\n",
        "count,3,\nmean,40,\nstd,10,\nmin,30,\n25%,35,\n50%,40,\n75%,45,\nmax,50,\n",
    ],
)
def test_other_summaries_are_refused_with_the_flag(file, footer):
    path = file(PEOPLE + footer)
    assert ages(path, **advised(refusal(ages, path))) == [30, 40, 50]


def test_a_whole_row_with_a_word_of_summary_is_data(file):
    assert ages(file(PEOPLE + "Total knee,60,F\n")) == [30, 40, 50, 60]


def test_the_cells_of_a_title_are_not_offered_for_renaming(file):
    path = file("Clinic export, north\n" + PEOPLE)
    assert ages(path, **advised(refusal(ages, path))) == [30, 40, 50]


def test_text_that_is_not_utf8_damages_no_parquet_file(file):
    table = pa.table({"c": pa.array([b"m\xe4nnlich"]).view(pa.string())})
    path = file(saved(lambda stream: pyarrow.parquet.write_table(table, stream)), "a.parquet")
    assert counts(path, '["männlich"]') == [1, 0, 0]


def test_a_formula_that_xlsxwriter_did_not_compute_is_refused(tmp_path):
    for results in ((), (60,)):
        with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_column("A1", ["age", 0])
            sheet.write_formula("A3", "=59+1", None, *results)
        if not results:
            assert "row 3, column 'age': a formula" in refusal(ages, tmp_path / "a.xlsx")
    assert ages(tmp_path / "a.xlsx") == [0, 60]


def test_a_date_out_of_range_in_a_workbook_is_counted(file):
    book = openpyxl.Workbook()
    for cell in ("age", 30, 1e10):
        book.active.append([cell])
    book.active["A3"].number_format = "yyyy-mm-dd"
    [warning, _] = study_of(AGE).read(file(saved(book.save), "a.xlsx")).warnings
    assert warning.startswith("1 cell(s) are formatted as dates")


@pytest.mark.parametrize("value", ["5", " ", "a*", "*a*"])
def test_a_workbook_with_a_custom_filter_is_read(file, value):
    custom = f'<customFilters><customFilter operator="notEqual" val="{value}"/></customFilters>'
    column = f'<filterColumn colId="1">{custom}</filterColumn>'
    xml = f'</sheetData><autoFilter ref="A1:C4">{column}</autoFilter>'
    content = with_sheet_edited(workbook(Data=TABLE), b"</sheetData>", xml.encode())
    assert ages(file(content, "a.xlsx")) == [30, 40, 50]


@pytest.mark.parametrize("cells", [[True, False, True], [1, 0, 1]], ids=["words", "digits"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "json", "parquet"])
def test_truth_values_are_the_same_from_every_format(tmp_path, suffix, cells):
    path = tmp_path / f"a.{suffix}"
    frame = pd.DataFrame({"age": cells, "c": cells})
    getattr(frame, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path)
    assert ages(path) == [1, 0, 1]
    assert counts(path, "[true, false]") == counts(path, "[1, 0]") == [2, 1, 0, 0]


def zipped(data):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("site.csv", data)
    return stream.getvalue()


PACKERS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    zipped,
    lambda it: pa.compress(it, "zstd", True),
]


@pytest.mark.parametrize("pack", PACKERS, ids=["gz", "bz2", "xz", "zip", "zst"])
def test_compressed_text_is_read_within_the_limit(file, monkeypatch, pack):
    assert ages(file(pack(PEOPLE.encode()), "site.csv.gz")) == [30, 40, 50]
    assert "cut short" in refusal(ages, file(pack(PEOPLE.encode())[:-9], "site.csv.gz"))
    monkeypatch.setattr("cordp.inputs.stored._ALWAYS_ALLOWED_BYTES", 1000)
    assert "beyond the limit" in refusal(ages, file(pack(b"age\n" + b"1\n" * 10**6), "a.csv.gz"))


@pytest.mark.parametrize("pack", [bytes, *PACKERS[:3]], ids=["plain", "gz", "bz2", "xz"])
@pytest.mark.parametrize("start", [b"RDX3\nX\n\0\0\0\3", b"X\n\0\0\0\3\0\4"], ids=["rda", "rds"])
def test_rs_formats_are_named_at_once(file, pack, start):
    assert "R's own format" in refusal(ages, file(pack(start + bytes(99)), "site.rda"))


@pytest.mark.parametrize("gap", ["", "\n"])
def test_a_long_cell_is_read_with_or_without_a_blank_line(file, gap):
    above = "age,note\n" + "20,a\n" * 2000
    assert ages(file(f"{above}30,{'x' * 140_000}\n{gap}40,y\n"))[-2:] == [30, 40]


@pytest.mark.parametrize("code", [":", ".a"])
def test_a_code_in_a_number_column_points_to_missing(file, code):
    path = file(f"name,age\nAnn,{code}\nBo,40\n")
    advice = f'missing = ["{code}"]'
    assert advice in refusal(ages, path)
    assert ages(path, f"age = {{ range = [0, 200], {advice} }}") == [None, 40]


def test_bytes_that_are_not_text_are_not_offered_as_a_code(file):
    message = refusal(ages, file(b"name,age\nAnn,40\nBo,\xff\xfe3\n"))
    assert "row 3" in message
    assert "missing =" not in message


def test_a_name_or_a_comma_is_read_where_nothing_else_could_be_meant(file):
    study = study_of(AGE, top='person = "patient_id"')
    for name in ("Patient Id", "patientId", "patient.id"):
        assert study.read(file(f"{name},age\n1,30\n1,40\n")).people == 1
    assert "both named" in refusal(study.read, file("Patient Id,patient.id,age\n1,1,30\n"))
    assert "no column" in refusal(study_of("q1_1 = { range = [0, 1] }").read, {"q11": [1]})
    assert ages(file('[{"age": 30, "note": "a,]",}, {"age": 40},\n]', "a.json")) == [30, 40]


def test_all_the_other_names_are_given_as_one_rename(file):
    names = ["age", "height", "weight", "pulse", "income", "children"]
    study = study_of(*(f"{name} = {{ range = [0, 9] }}" for name in names))
    path = file("Alter,Größe,Gewicht,Puls,Lohn,Zahl der Kinder\n1,2,3,4,5,6\n")
    site = study.read(path, **advised(refusal(study.read, path)))
    assert [site.table.numbers[name][0] for name in names] == [1, 2, 3, 4, 5, 6]


def test_the_flags_reach_the_commands(cli, file):
    study = file(f"epsilon = 1\n[columns]\n{AGE}", "study.toml")
    path = file("Ward 7, spring\n" + PEOPLE.replace("\n", "\n,years,\n", 1) + "Total,120,\n")
    flags = ("--input", path, "--header-line", 2, "--skip-first", 1, "--skip-last", 1, "--json")
    status, output, _ = cli("client", "--check", "--study", study, *flags)
    assert (status, json.loads(output)["rows"]) == (0, 3)
    status, output, _ = cli("simulate", "--bounds", "age=0:99", "--epsilon", 1, *flags)
    assert (status, json.loads(output)["clients"]) == (0, 3)
