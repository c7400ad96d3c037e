"""Version 2 of the study file: its stored forms, its mistakes, and the columns that it derives."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_support import pick, statistics_of, study_of

from cordp import ConfigError, InputError
from cordp.inputs.columns import ReadOptions
from cordp.study import Study, report
from cordp_common.transport.messages import Result
from samples import cohort_table

FORMATS = Path(__file__).parents[1] / "formats"
SAMPLE = (FORMATS / "study-2.toml").read_text("utf-8")
HUGE = 1e6


def sample():
    """The sample study, one site's vector, and the statistics.csv of that vector."""
    study = Study.load(FORMATS / "study-2.toml")
    sums = study.read(cohort_table(3000), site="north").total().vector(1.0)
    counts = {"round": 1, "responders": 3, "clients": 3, "below_threshold": False}
    result = Result(estimate=sums, standard_error=0.5, predicted_mse=1.0, alpha=1.0, **counts)
    return study, sums, report.statistics_csv(study.statistics(result, study.plan(clients=3)))


def test_the_canonical_text_and_the_vector_stay_as_they_are():
    study, sums, _ = sample()
    assert study.canonical == (FORMATS / "study-2.json").read_text().strip()
    again = Study.from_canonical(study.canonical)
    assert again.design.columns["stage"].categories == ("late", "early")
    assert np.array_equal(again.read(cohort_table(3000), site="north").total().vector(1.0), sums)
    np.testing.assert_allclose(sums, np.load(FORMATS / "study-2-vector.npy"), atol=1e-6)


def test_statistics_csv_keeps_its_form():
    now, then = (
        list(csv.reader(io.StringIO(data.decode())))
        for data in (sample()[2], (FORMATS / "statistics-2.csv").read_bytes())
    )
    assert now[0] == [*then[0], "caution", "table", "event"]
    assert now[0][:8] == (FORMATS / "statistics-1.csv").read_text("utf-8-sig").split()[0].split(",")
    for (*new, _, _, _), old in zip(now[1:], then[1:], strict=True):
        assert (new[:4], bool(new[-1])) == (old[:4], bool(old[-1]))
        numbers = [[float(cell or "nan") for cell in line[4:-1]] for line in (new, old)]
        # The sample's hazard ratio takes events to be rare within a bin.
        rel = 0.05 if new[2] == "hazard_ratio" else 1e-5
        assert numbers[0] == pytest.approx(numbers[1], rel=rel, abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("version = 2", "version = 1", "where: is not part of version 1; write version = 2"),
        ("where =", "were =", "were: unknown key; did you mean 'where'?"),
        ("age >= 50", "age = 50", "where: at character 5, '= 50 and not (creatinine > 10)'"),
        ('"age >= 50 and not (creatinine > 10)"', "true", "where: must be an expression"),
        ("days(e", "dayz(e", "columns.days.from: at character 1, 'dayz(entered, left)': there"),
        ('from = "age"', 'form = "age"', "columns.band.form: unknown key; did you mean 'from'?"),
        ("[50, 65, 80, 105]", "[50, 80, 65]", "columns.band.edges: must rise"),
        ("[50, 65, 80, 105]", "[50]", "columns.band.edges: must have from 2"),
        ("[50, 65, 80, 105]", "[50, inf]", "columns.band.edges: must be a number"),
        ("edges =", "range = [0, 1], edges =", "columns.band: needs either a range or"),
        ("[4, 3]", "[4, 2.0]", "columns.stage.categories: '2' and '2' are the same"),
        ("[4, 3]", "[]", "columns.stage.categories.late: must have from 1"),
        ("late =", "EARLY =", "'EARLY' and 'early' are the same"),
        ("late =", '"(other)" =', "leave out '(other)'"),
        ("{ late = [4, 3], early = [1, 2] }", "{}", "columns.stage.categories: must have from 1"),
        ('"code",', '"code", missing = [4],', "columns.stage.missing: '4' is also one of"),
        ('["band", "stage"]', '["band"]', "crosstab[1].columns: must have 2 entries"),
        ('["band", "stage"]', '["band", "Band"]', "crosstab[1].columns: 'band' and 'band'"),
        ('["band", "stage"]', '["age", "sex"]', "'age' has a range, and this needs categories"),
        ('["band", "stage"]', '["bend", "sex"]', "did you mean 'band'?"),
        ("[[crosstab]]", "[crosstab]", "crosstab: write [[crosstab]]"),
        ('time = "days"', 'time = "sex"', "survival[1].time: 'sex' has categories"),
        ('time = "days"', "", "survival[1].time: is missing"),
        ('event = "died"', 'event = "age"', "survival[1].event: 'age' has the range"),
        ('event = "died"', 'event = "band"', "survival[1].event: say which category of 'band'"),
        ('event = "died"', 'event = "days"', "survival[1].event: 'days' is the time"),
        ('event = "died"', 'event = "stage"', "survival[1].by: 'stage' is the event"),
        ('by = "stage"', 'by = "age"', "survival[1].by: 'age' has a range"),
        ("bins = 4", "bins = 0", "survival[1].bins: must be a whole number"),
        ("bins = 4", "weight = 0", "survival[1].weight: must be a number from 0.001"),
    ],
)
def test_a_mistake_gets_its_key_and_cause(tmp_path, right, wrong, message):
    (path := tmp_path / "study.toml").write_text(SAMPLE.replace(right, wrong, 1))
    with pytest.raises(ConfigError) as caught:
        Study.load(path)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("text", "version"),
    [
        ("", 1),
        ("crosstab = []", 1),
        ("version = 2", 2),
        ("where = 'x > 0'", 2),
        ("columns.y = { range = [0, 1], weight = 0 }", 2),
        ("columns.y = { range = [0, 1], from = 'x' }", 2),
        ("columns.y.edges = [0, 1]", 2),
        ("columns.y.categories = { a = 1 }", 2),
    ],
)
def test_the_version_is_the_oldest_that_has_what_the_file_uses(text, version):
    study = study_of(f"columns.x.range = [0, 1]\n{text}")
    assert json.loads(study.canonical)["version"] == version
    assert Study.from_canonical(study.canonical) == study


def test_spelling_is_no_difference_but_the_order_of_categories_is(tmp_path):
    def changed(right, wrong):
        (path := tmp_path / "study.toml").write_text(SAMPLE.replace(right, wrong))
        return Study.load(FORMATS / "study-2.toml").difference(Study.load(path))

    assert changed("age >= 50 and", "(age>=50.0) and") is changed("[4, 3]", "[3, 4.0]") is None
    assert changed("age >= 50", "age > 50").startswith("where is 'age >= 50")
    swapped = changed("late = [4, 3], early = [1, 2]", "early = [1, 2], late = [4, 3]")
    assert swapped.startswith("columns.stage.categories[1].late is")


def test_a_column_of_weight_0_has_no_statistics_and_takes_no_budget():
    alone = study_of("columns.x.range = [0, 1]")
    both = study_of("columns = { x.range = [0, 1], y = { range = [0, 1], weight = 0, bins = 3 } }")
    table = {"x": [0.5, 1], "y": [1, 0]}
    assert statistics_of(both, table) == statistics_of(alone, table)
    with pytest.raises(ConfigError, match="asks for nothing"):
        study_of("columns.x = { range = [0, 1], weight = 0 }")


def test_the_cohort_and_its_columns_agree_with_pandas():
    table = pd.DataFrame(cohort_table(600)).astype({"creatinine": float})
    table.loc[::9, "creatinine"] = np.nan
    text = SAMPLE.replace("epsilon = 1.0", "").replace('person = "id"', "")
    study = study_of(text.replace('group_by = ["site", "sex"]', "").replace("0 }", "1 }"), HUGE)
    statistics = statistics_of(study, table)
    kept = table[(table.age >= 50) & (table.creatinine <= 10)]
    assert study.read(table).kept_rows == len(kept) < 500
    bmi = (kept.kg.mask(kept.kg == -99) / (kept.cm / 100) ** 2).clip(12, 60)
    days = (pd.to_datetime(kept.left) - pd.to_datetime(kept.entered)).dt.days.clip(upper=3650)
    for name, column in (("bmi", bmi), ("days", days)):
        found = [pick(statistics, name, each, None)["value"] for each in ("count", "mean")]
        assert found == pytest.approx([column.count(), column.mean()], rel=1e-3)
    bands = pd.cut(kept.age, [50, 65, 80, 106], right=False).value_counts(sort=False)
    stages = [kept.code.isin(codes).sum() for codes in ([3, 4], [1, 2], [5], [])]
    for name, counts in (("band", [*bands, 0, 0]), ("stage", stages)):
        found = [record["value"] for record in pick(statistics, name, "frequency")]
        assert found == pytest.approx(counts, abs=0.1)


def test_a_band_holds_its_lower_edge_and_the_last_its_upper_edge_too():
    study = study_of("columns.x = { edges = [-1, 0.5, 2], missing = [1] }")
    assert study.design.columns["x"].levels == ("[-1, 0.5)", "[0.5, 2]", "(other)", "(missing)")
    site = study.read({"x": [-1, "0.5", 2, 2.1, -7, 1, None, "junk"]})
    assert site.table.levels["x"].tolist() == [0, 1, 1, 2, 2, 3, 3, 3]
    assert site.columns[0].unknown_values == {"below -1": 1, "above 2": 1}


def test_a_columns_missing_codes_apply_before_any_expression():
    study = study_of(
        """where = "missing(kg) or kg > 0"
        columns.kg = { range = [0, 200], missing = [-99], weight = 0 }
        columns.lb = { from = "2 * kg", range = [0, 400] }
        columns.age = { from = "age / 12", range = [0, 99], missing = [1] }"""
    )
    table = study.read({"KG": [-99, 50, -1], "age": [12, 1, 24]}).table
    assert table.kept.tolist() == [True, True, False]
    np.testing.assert_array_equal(table.numbers["lb"], [np.nan, 100, -2])
    np.testing.assert_array_equal(table.numbers["age"], [1, np.nan, 2])


def test_an_expression_that_names_a_derived_column_is_told_what_to_write():
    study = study_of("where = 'bmi > 30'\ncolumns.bmi = { from = 'kg / m**2', range = [9, 60] }")
    with pytest.raises(InputError, match=r"write \(kg / m \*\* 2\) in place of 'bmi'"):
        study.read({"kg": [80], "m": [1.8]})


def test_a_column_that_an_expression_misspells_gets_its_place_and_the_nearest_name():
    study = study_of("where = 'agee > 30'\ncolumns.age.range = [0, 99]")
    with pytest.raises(InputError, match=r"has 'agee' in where; did you mean 'age'\?"):
        study.read({"age": [80]})


@pytest.mark.parametrize(
    ("where", "hint"),
    [("sex == F", "put 'F' in quotes"), ("sex != NA", r"missing\(...\) in place of 'NA'")],
)
def test_a_value_without_quotes_is_not_taken_for_a_misspelt_column(where, hint):
    study = study_of(f"where = '{where}'\ncolumns.sex.categories = ['F', 'M']")
    with pytest.raises(InputError, match=hint):
        study.read({"sex": ["F"]})


def test_a_study_reads_some_column():
    with pytest.raises(ConfigError, match="columns: none is read from the file"):
        study_of("columns.site = { from = 'site()', categories = ['a', 'b'] }")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "dta", "text"])
def test_dates_are_the_same_from_every_format(tmp_path, suffix):
    study = study_of("columns.d = { from = 'days(a, b)', range = [0, 999] }")
    days = {
        "a": ["2019-12-31", "2020-02-01", None],
        "b": ["2020-03-01", "2021-02-01", "2020-01-01"],
    }
    table, path = pd.DataFrame(days).apply(pd.to_datetime), tmp_path / f"site.{suffix}"
    options = ReadOptions(date_format="%d/%m/%Y" if suffix == "text" else None)
    {
        "csv": lambda: table.to_csv(path, index=False),
        "text": lambda: table.to_csv(path, index=False, date_format=options.date_format),
        "parquet": lambda: table.to_parquet(path),
        "xlsx": lambda: table.to_excel(path, index=False),
        "dta": lambda: table.to_stata(path, write_index=False, convert_dates={"a": "td"}),
    }[suffix]()
    np.testing.assert_array_equal(study.read(path, options).table.numbers["d"], [61, 366, np.nan])
    if suffix == "text":
        assert "pass --date-format" in study.read(path).warnings[0]


def test_a_site_takes_part_whatever_its_cells_and_however_few_rows_are_kept():
    study = study_of("where = 'log(x) / y > 1'\ncolumns.z = { from = 'x ** y', range = [0, 1] }")
    cells = [0, -1, "junk", None, 1e308, "2020-01-01", True, float("inf")]
    site = study.read({"x": cells, "y": cells[::-1]}, lenient=True)
    assert (site.rows, site.people, site.total().levels.tolist()) == (8, 0, [0, 0])
    assert any("`where` keeps no row" in warning for warning in site.warnings)
    assert not any("junk" in warning for warning in site.warnings)


def check(cli, tmp_path, text, table, *flags):
    (tmp_path / "study.toml").write_text(text)
    pd.DataFrame(table).to_csv(tmp_path / "site.csv", index=False)
    files = ("--study", tmp_path / "study.toml", "--input", tmp_path / "site.csv")
    code, out, err = cli("client", *files, "--check", *flags)
    assert code == 0, err
    return " ".join(out.split())


def test_check_shows_the_rows_that_are_kept_and_the_site(cli, tmp_path):
    table = cohort_table(1200)
    kept = int(((table["age"] >= 50) & (table["creatinine"] <= 10)).sum())
    printed = check(cli, tmp_path, SAMPLE, table)
    assert f"1,200 rows, of which `where` keeps {kept:,}" in printed
    assert "pass --id" in printed
    found = json.loads(check(cli, tmp_path, SAMPLE, table, "--json", "--id", "North"))
    assert (found["rows"], found["kept_rows"]) == (1200, kept)
    assert found["columns"]["site"]["valid"] == kept


def test_check_says_when_a_persons_value_is_on_one_row_only(cli, tmp_path):
    text = 'epsilon = 1\nperson = "record_id"\ngroup_by = ["sex"]\n[columns]\n'
    text += 'sex.categories = ["F", "M"]\nweight.range = [0, 200]'
    table = {"record_id": np.arange(80) // 4, "sex": ["F", "", "", "", "M", "", "", ""] * 10}
    table["weight"] = [None, 70, 71, 72] * 20
    printed = check(cli, tmp_path, text, table)
    assert "have 'sex' on one row only" in printed
    assert "copy it to each of their rows" in printed
    table["sex"] = ["F", "F", "", "F", "M", "M", "M", "M"] * 10
    assert "one row only" not in check(cli, tmp_path, text, table)
