"""Named columns of text files, workbooks and JSON, as numbers and as labels."""

import json
import subprocess
import sys

import numpy as np
import pytest
from table_files import listed, saved, texts, workbook

from cordp.cli.data import FileFlags
from cordp.inputs import text
from cordp.inputs.columns import ReadOptions, is_missing_text, read_columns
from cordp_common.errors import ConfigError, InputError

BIG = 2**63 - 1


@pytest.fixture
def read(tmp_path):
    def read(content, numbers=(), labels=(), *, name="a.csv", missing=None, lenient=False, **how):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(
            path,
            numbers=numbers,
            labels=labels,
            missing=missing,
            options=ReadOptions(**how),
            lenient=lenient,
        )

    return read


@pytest.mark.parametrize(
    "gap", ["", " ", "NA", "n/a", "N/A", "NaN", "null", "NULL", "?", ".", "#N/A", "#DIV/0!", '""']
)
def test_what_is_always_missing(read, gap):
    found = read(f"a,b,c\n41,{gap},1\n42,7,2", ["b"], ["b"])
    assert listed(found.numbers["b"]) == [None, 7]
    assert found.labels["b"].missing().tolist() == [True, False]
    assert is_missing_text(gap.strip('"'))


def test_what_is_not_missing():
    assert not any(map(is_missing_text, ["0", "no", "#7", "#A", "Nancy", "inf"]))


def test_a_columns_own_codes_for_missing(read):
    content = "a;b\n-200,0;-200\nRefused;0\n1,5;3"
    found = read(content, ["a", "b"], missing={"a": [-200, "refused"], "b": ["0.0"]})
    assert listed(found.numbers["a"]) == [None, None, 1.5]
    assert listed(found.numbers["b"]) == [-200, None, 3]
    with pytest.raises(InputError, match="'Refused' is not a number"):
        read(content, ["a", "b"], missing={"b": ["refused"]})


def test_labels_stay_as_written(read):
    ids = ["007", "7", "7.0", str(BIG), str(BIG - 1), "NA", "Łódź"]
    found = read("id,x\n" + "".join(f"{id},1\n" for id in [*ids, " 7 "]), labels=["ID"])
    assert texts(found.labels["ID"]) == [*ids, "7"]
    assert found.labels["ID"].values == ids


def test_quoted_words_between_spaces(read):
    found = read('"age" "home town"\n34 "New York"\n51 ""', ["age"], ["home town"])
    assert texts(found.labels["home town"]) == ["New York", ""]


def test_long_integers_in_json_stay_apart(read):
    content = json.dumps([{"id": id} for id in (BIG, BIG - 1, 7.0, "007", None, True)])
    found = read(content, labels=["id"], name="a.json").labels["id"]
    assert texts(found) == [str(BIG), str(BIG - 1), "7", "007", "", "true"]
    assert found.aliases == {"true": "1"}


def test_many_labels(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 20_000)
    alike = [f"hospital{n}-patient" for n in range(3)]
    ids = [*(f"p{n}" for n in range(12_000)), "NA", "", "p7", "p11999", *alike, "", *alike]
    labels = read("id,x\n" + "".join(f"{id},1\n" for id in ids), labels=["id"]).labels["id"]
    assert texts(labels) == ids
    assert sorted(labels.values[:]) == sorted(labels.arrow().to_pylist()) == sorted(set(ids))
    assert sorted(labels.values[at] for at in np.flatnonzero(labels.missing())) == ["", "NA"]


def test_a_label_with_a_decimal_comma_has_its_number_as_an_alias(read):
    assert read("a;b\n1,0;x\n1,234;y", labels=["a"]).labels["a"].aliases == {"1,0": "1.0"}


def test_labels_in_a_code_page(read):
    found = read("a,b\n1,männlich\n".encode("cp1252") + "2,männlich".encode(), labels=["b"])
    assert found.labels["b"].values == ["männlich"]
    assert "--encoding" in found.warnings[0]
    assert "nnlich" not in found.warnings[0]
    found = read("a,b\n1,да".encode("cp1251"), labels=["b"], encoding="cp1251")
    assert (found.labels["b"].values, found.warnings) == (["да"], [])


@pytest.mark.parametrize(
    "content",
    [
        "39, State-gov, 13\n50, ?, 9\n\n",
        "|1x3 Validator\n39, State-gov, 13\n50, ?, 9",
        "Age,Work,Years\n39,State-gov,13\n50,?,9",
        "39;State-gov;13,0;\n50;?;9,0;",
        "39  State-gov 13\n50  ?  9",
        '[[39, "State-gov", 13], [50, "?", 9]]',
        workbook(Data=[[39, "State-gov", 13], [50, "?", 9]]),
    ],
    ids=range(7),
)
def test_a_given_header(read, content):
    found = read(content, ["years", "age"], ["work"], name="a", header=("age", "work", "years"))
    assert [listed(values) for values in found.numbers.values()] == [[13, 9], [39, 50]]
    assert texts(found.labels["work"]) == ["State-gov", "?"]


def test_a_given_header_names_an_arrays_columns(read):
    found = read(saved(np.save, [[1, 2], [3, 4]]), ["b"], ["a"], name="a.npy", header=("a", "b"))
    assert (listed(found.numbers["b"]), texts(found.labels["a"])) == ([2, 4], ["1", "3"])


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        ("1,2,3\n4,5,6", "a.csv", "row 1 has 3 cells but the header has 2"),
        ("[[1, 2, 3]]", "a.json", "3 columns, but --header names 2"),
        ('[{"a": 1, "b": 2}]', "a.json", "--header does not apply"),
    ],
)
def test_a_given_header_must_fit(read, content, name, cause):
    with pytest.raises(InputError, match=cause):
        read(content, ["a"], name=name, header=("a", "b"))


def test_renaming(read):
    content = "Alter,age,b\n30,1,2"
    assert read(content, ["age"], rename={"alter": "AGE"}).numbers["age"].tolist() == [30]
    swapped = read(content, ["age", "b"], rename={"age": "b", "b": "age"})
    assert [values.tolist() for values in swapped.numbers.values()] == [[2], [1]]
    with pytest.raises(InputError, match="no column 'Altr'"):
        read(content, ["age"], rename={"Altr": "age"})
    with pytest.raises(ConfigError, match="gives it another name"):
        read(content, ["age", "b"], rename={"age": "b"})


def test_the_flags():
    options = FileFlags(header="a, b", rename=["kg, net=weight, x=y", "u=v"]).options()
    assert options.header == ("a", "b")
    assert options.rename == {"kg, net": "weight", "x": "y", "u": "v"}
    for rename in ("a", "a=", "a=b,a=c", "a=c,b=c"):
        with pytest.raises(ConfigError):
            FileFlags(rename=[rename]).options()


def test_a_units_row_is_no_row(read):
    found = read("id,sex,pay\n-,-,$\n1,F,900", labels=["id", "sex"])
    assert (found.rows, texts(found.labels["sex"])) == (1, ["F"])


def test_total_is_a_category_unless_it_is_a_lone_last_row(read):
    assert read("kind,n\ntotal,1\npartial,2\ntotal,4", ["n"], ["kind"]).rows == 3
    with pytest.raises(InputError, match="row 4 is labelled 'total'"):
        read("kind,n\nhip,1\nknee,2\nTotal,3", ["n"], ["kind"])


@pytest.mark.parametrize("size", [1, 7, 64])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_blocks_may_end_anywhere(read, monkeypatch, size, end):
    monkeypatch.setattr(text, "BLOCK_BYTES", size)
    rows = ['1.234,0;"a\n\nb"', *["2;é"] * 20, "", ";", '3;"c;""d"""', "4,5;e;"]
    content = "\n".join(["x;note", *rows * 2]).replace("\n", end)
    found = read(content.encode("utf-16"), ["x"], ["note"])
    assert found.numbers["x"].tolist() == [1234, *[2] * 20, 3, 4.5] * 2
    assert texts(found.labels["note"]) == ["a\n\nb", *["é"] * 20, 'c;"d"', "e"] * 2
    with pytest.raises(InputError, match="row 56, column 'x'"):
        read(content + end + "oops;f", ["x"])


def test_nothing_that_was_read_prints_its_data(read):
    found = read("a,b\n52000,secret", ["a"], ["b"])
    assert not any(cell in repr(found) + repr(found.labels) for cell in ("52000", "secret"))


@pytest.mark.slow
def test_libraries_are_imported_only_when_needed(tmp_path):
    (tmp_path / "a.csv").write_text('a,b\n1.5,"x"\n,y\n"1,234.5",\n')
    program = """
import sys
from cordp.inputs import bounds, columns, frames
assert "pyarrow" not in sys.modules
columns.read_columns("a.csv", numbers=["a"], labels=["b"]).labels["b"].arrow()
assert not {"pandas", "openpyxl", "pyreadstat", "pyarrow.parquet"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
