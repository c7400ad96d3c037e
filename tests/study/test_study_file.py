"""The study file: its mistakes, its limits and its canonical text."""

import json
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from study_support import study_of

from cordp import ConfigError
from cordp.study import Study

FORMATS = Path(__file__).parents[1] / "formats"
SAMPLE = (FORMATS / "study-1.toml").read_text("utf-8")


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Study.load(path)

    return load


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("epsilon =", "epsilom =", "epsilom: unknown key; did you mean 'epsilon'?"),
        ("epsilon = 1.0", "", "epsilon: is missing; it must be a number"),
        (
            "epsilon = 1.0",
            'epsilon = "1"',
            "epsilon: must be a number from 1e-06 to 1e+06, not the",
        ),
        ("epsilon = 1.0", "epsilon = nan", "not nan"),
        ("epsilon = 1.0", "epsilon = true", "not true"),
        ("epsilon = 1.0", "epsilon = 1,0", "(at line 2, column 12): epsilon = 1,0"),
        ("version = 1", "version = 4\nnew = 1", "version: this cordp reads up to version 3, not 4"),
        ('"patient_id"', "“patient_id”", "use straight quotes"),
        ('"patient_id"', '"Age"', "person: 'Age' identifies people"),
        ('["sex"]', '["sexe"]', "group_by: 'sexe' is not under [columns]; did you mean 'sex'?"),
        ('["sex"]', '["age * sex"]', "a model's product is written 'age:sex', beside its parts"),
        ('["sex"]', '["zzz"]', "the columns are 'systolic', 'age', 'sex', 'ward'"),
        ('["sex"]', '["age"]', "group_by: 'age' has a range, and groups need categories"),
        ('["sex"]', '"sex"', "group_by: must be a list"),
        (
            "quantiles",
            "quantile",
            "columns.systolic.quantile: unknown key; did you mean 'quantiles'",
        ),
        ("[0.5]", "[50]", "columns.systolic.quantiles: must be numbers between 0 and 1"),
        ("bins = 2", "bins = 2.5", "columns.systolic.bins: must be a whole number"),
        ("bins = 2", "bins = 1_000_000_000_000", "columns.systolic.bins: must be a whole number"),
        ("weight = 2", "weight = -1", "columns.systolic.weight: must be a number from 0.001"),
        ("std = true", "std = 1", "columns.systolic.std: must be true or false"),
        ("[18, 90]", "[90, 18]", "columns.age.range: must be [low, high] with low below high"),
        ("[18, 90]", "[18, inf]", "columns.age.range: must be a number"),
        ("[18, 90]", "[18]", "columns.age.range: must have 2 entries"),
        ("[18, 90]", "[1e15, 1.0000000000001e15]", "columns.age.range: is too narrow"),
        ("{ range = [18, 90] }", "[18, 90]", "columns.age: must be a table such as { range"),
        ("{ range = [18, 90] }", "{}", "columns.age: needs either a range or categories"),
        ("age = {", "SEX = {", "columns: 'SEX' and 'sex' are the same"),
        ("age = {", "delta = 0.1\nage = {", "columns.delta: move delta to the top of the file"),
        ('["F", "M"]', '["F", " f"]', "columns.sex.categories: 'F' and 'f' are the same"),
        ('["F", "M"]', '[1, "1.0"]', "'1' and '1.0' are the same"),
        ('["F", "M"]', '["F", "(Other)"]', "leave out '(other)'"),
        ('["F", "M"]', '["F", "M"], bins = 3', "columns.sex.bins: is for a column with a range"),
        ('["F", "M"]', '["F"]', "regression[1].predictors: 'sex' needs two categories"),
        ('["none"]', '["SÜD"]', "columns.ward.missing: 'SÜD' is also one of the categories"),
        ('["age", "systolic"]', '["age", "sex"]', "correlation.columns: 'sex' has categories"),
        ("[correlation]", "[[correlation]]", "correlation: must be a table"),
        ("[[regression]]", "[regression]", "regression: write [[regression]]"),
        (
            'outcome = "systolic"',
            'outcome = "sistolic"',
            "regression[1].outcome: 'sistolic' is not",
        ),
        ('["sex", "ward"]', '["systolic"]', "regression[1].predictors: 'systolic' is the outcome"),
    ],
)
def test_a_mistake_gets_its_key_and_cause(load, right, wrong, message):
    with pytest.raises(ConfigError, match=r"study\.toml: ") as caught:
        load(SAMPLE.replace(right, wrong, 1))
    assert message in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_editors_are_the_same_study(load, encoding):
    assert load(SAMPLE.replace("\n", "\r\n").encode(encoding)) == load(SAMPLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04\0\0\xff", "not a text file"),
        (b"age,sex\n" * 200_000, "is this the data"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
        (b"", "columns: is missing"),
    ],
    ids=["binary", "large", "nested", "empty"],
)
def test_other_files_are_refused(load, content, message):
    with pytest.raises(ConfigError, match=message):
        load(content)


def test_a_file_that_is_not_there_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"nowhere\.toml: cannot read the study file"):
        Study.load(tmp_path / "nowhere.toml")


def test_a_study_too_large_is_refused_from_its_sizes_alone():
    columns = "\n".join(f"columns.c{n}.categories = {list(range(100))}" for n in range(9))
    with pytest.raises(ConfigError, match="group_by: makes 1,000,000,000,000,000,000 groups"):
        study_of(f"group_by = {[f'c{n}' for n in range(9)]}\n{columns}")
    with pytest.raises(ConfigError, match=r"limit is 100,000; columns\.x takes 101,000"):
        study_of(f"group_by = ['c0']\n{columns}\ncolumns.x = {{ range = [0, 1], bins = 1000 }}")
    model = "regression = [{ outcome = 'x', predictors = ['c0'] }]"
    with pytest.raises(ConfigError, match=r"regression\[1\]: has 100 terms"):
        study_of(f"{columns}\ncolumns.x.range = [0, 1]\n{model}")


def test_the_canonical_text_of_version_1_stays_as_it_is(load):
    text = (FORMATS / "study-1.json").read_text().strip()
    assert load(SAMPLE).canonical == Study.from_canonical(text).canonical == text


def test_the_files_layout_changes_neither_the_study_nor_its_vector(load):
    age = "age = { range = [18, 90] }\n"
    moved = SAMPLE.replace(age, "").replace("version = 1\n", "").replace("delta = 1e-6", "# none")
    moved = moved.replace(
        "[correlation]", "age = { weight = 1, range = [18.0, 9e1] }\n[correlation]"
    )
    ours, theirs = load(SAMPLE), load(moved)
    assert ours.difference(theirs) is None
    assert ours.layout.slots == theirs.layout.slots
    assert list(ours.design.columns) != list(theirs.design.columns)


@pytest.mark.parametrize(
    ("ours", "theirs", "difference"),
    [
        ("epsilon = 1.0", "epsilon = 2", "epsilon is 1.0 here, but 2.0 there"),
        ('person = "patient_id"', "", "person is 'patient_id' here, but absent there"),
        ("[18, 90]", "[0, 90]", "columns.age.range is [18.0, 90.0] here, but [0.0, 90.0] there"),
        ('"F", "M"', '"M", "F"', "columns.sex.categories is ['F', 'M'] here, but ['M', 'F'] there"),
        ("[columns]", "[columns]\nx.range = [0, 1]", "columns.x is absent here, but present there"),
        ('"sex", "ward"', '"sex"', "regression[1].predictors is ['sex', 'ward'] here, but ['sex']"),
    ],
)
def test_a_difference_is_named(load, ours, theirs, difference):
    assert load(SAMPLE).difference(load(SAMPLE.replace(ours, theirs))).startswith(difference)


def paths(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from paths(value[key], (*path, key))


JSON = st.recursive(
    st.sampled_from([None, True, 10**400, "age", "", "\ud800", "\x1b[2J\n"]) | st.floats(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=4,
)


@pytest.mark.slow
@settings(max_examples=300)
@given(st.data(), JSON)
def test_any_text_from_a_server_is_a_study_or_a_clear_error(data, value):
    document = holder = json.loads((FORMATS / "study-1.json").read_text())
    *steps, last = data.draw(st.sampled_from(list(paths(document))[1:]))
    for step in steps:
        holder = holder[step]
    holder[last] = value
    try:
        said = Study.from_canonical(json.dumps(document)).canonical
    except ConfigError as error:
        said = str(error)
    else:
        assert Study.from_canonical(said).canonical == said
    assert said.isprintable()


@pytest.mark.parametrize("text", ["", "[]", "{}", "[" * 100_000, "9" * 5000], ids=len)
def test_text_that_is_no_study_is_refused(text):
    with pytest.raises(ConfigError, match="the study's text"):
        Study.from_canonical(text)


def test_a_plan_cannot_override_the_study(load):
    with pytest.raises(ConfigError, match=r"the study sets epsilon to 1\.0, so it cannot be 2"):
        load(SAMPLE).plan(clients=3, epsilon=2)


def test_the_vector_of_version_1_stays_as_it_is(load):
    """Sites on different releases add their vectors, so this is worked out from the manual."""
    row = {"patient_id": [1], "age": [36], "systolic": [220], "sex": ["M"], "ward": ["Süd"]}
    u = np.array([1, 1, 0, 1, 1])  # the constant, sex, ward 2, ward Süd, systolic
    blocks = [  # the weight, the second group's cells, and their largest squared norm
        (2, [0, 1], 1),
        (1, [1, -0.5], 2),
        (1, None, 1),
        (2, [1, 1, 1], 3),
        (1, [0, 0, 1, 0, 0], 1),
        (1, [1, -0.5, 1, 0.25, -0.5, 1], 6),
        (1, np.outer(u, u)[np.triu_indices(5)], 10),
    ]
    sex = [0, 1, 0, 0, 0, 0]  # a cell for each group, then its levels in no group
    expected = [
        np.array(sex if cells is None else np.kron([0, 1, 0], cells)) * (weight / 9 / norm) ** 0.5
        for weight, cells, norm in blocks
    ]
    vector = load(SAMPLE).read(row).total().vector(1.0)
    assert vector == pytest.approx(np.concatenate(expected), abs=2e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'x = { range = [0, 1] }\n[[regression]]\noutcome = "x"\nweights = "w"',
            r"regression\[1\].weights: .*write case_weights",
        ),
        ('x = { range = [0, 1], weight = "w" }', "columns.x.weight: .*write case_weights"),
        ("sample.yr = { range = [0, 1] }", 'with a dot goes in quotes, as in "sample.yr" ='),
        ("[columns.a.b.c]\ncategories = { x = [1] }", 'as in "a.b.c" ='),
        ("bp.range = { range = [0, 1] }", 'as in "bp.range" ='),
        ('["at line 99"]\n["at line 99"]', "not valid TOML"),
    ],
)
def test_a_refusal_gives_the_true_cause(load, text, message):
    with pytest.raises(ConfigError, match=message):
        load(f"epsilon = 1\n[columns]\n{text}")


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "[[{}]]", "x = {{ {} = 1 }}", "# '''\n{} = 1"])
@pytest.mark.parametrize("part", ["a", '"a"', " 'a' "])
def test_a_key_of_very_many_parts_is_refused_before_it_is_parsed(load, line, part):
    with pytest.raises(ConfigError, match="parts joined by dots"):
        load(line.format(".".join([part] * 2000)))


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_dots_in_a_text_or_a_comment_are_no_key(load, quote):
    dotted = ".".join("a" * 40)
    text = f"epsilon = 1 # {dotted}\n[columns]\nx = {{ categories = [{quote}{dotted}{quote}] }}"
    assert load(text).design.columns["x"].categories == (dotted,)


def test_a_long_name_is_refused_before_it_is_normalised(load, monkeypatch):
    """Putting a run of accents in order takes the square of its length."""
    lengths, normalize = [], unicodedata.normalize
    spy = lambda form, text: lengths.append(len(text)) or normalize(form, text)  # noqa: E731
    monkeypatch.setattr(unicodedata, "normalize", spy)
    name = "a" + "\u0301\u0316" * 1000
    for text in (f'[columns]\n"{name}" = 1', f'person = "{name}"\ncolumns.x.range = [0, 1]'):
        with pytest.raises(ConfigError, match="at most 500 characters"):
            load(f"epsilon = 1\n{text}")
    assert max(lengths) <= 500


@pytest.mark.parametrize(
    ("column", "count", "message"),
    [
        ({"categories": list(range(10_000)), "weight": 0}, 80, "200,000 categories and codes"),
        ({"range": [0, 1], "from": f"x == '{'a' * 1900}'"}, 1000, "200,000 characters"),
    ],
    ids=["categories", "expressions"],
)
def test_a_canonical_text_cannot_fill_every_limit_at_once(column, count, message):
    columns = {f"c{number}": column for number in range(count)}
    text = json.dumps({"version": 2, "epsilon": 1, "columns": columns}, separators=(",", ":"))
    with pytest.raises(ConfigError, match=message):
        Study.from_canonical(text)
