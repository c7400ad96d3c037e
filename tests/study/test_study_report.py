"""statistics.csv, report.html and the terminal's tables."""

import csv
import io
import json
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from study_support import FULL, patients, rounds, study_of

from cordp.cli.rounds import show
from cordp.study import Study, report, terminal, wording
from cordp.study.file import parse
from cordp_common.transport.messages import Result

FORMATS = Path(__file__).parents[1] / "formats"
HOSTILE = ["<script>alert(1)</script>", '"><img src=//x>', "=1+1", "@a,\nb", "[red]\x1b[2J\u202e"]
ORDINARY = ["a\u00a0b", "می\u200cخواهم", "-1"]


class Page(HTMLParser):
    def __init__(self, data):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(data.decode())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def made(study, table, change=None, **settings):
    plan, _, (result,) = rounds(study, table, **settings)
    result = replace(result, **change or {})
    statistics = study.statistics(result, plan)
    return plan, statistics, report.files(study, result, plan, statistics)


def lines(files):
    return list(csv.DictReader(io.StringIO(files["statistics.csv"].decode("utf-8-sig"))))


@pytest.fixture(scope="module")
def hostile():
    factor, measure, other, person, _ = HOSTILE
    columns = {
        factor: {"categories": HOSTILE + ORDINARY},
        measure: {"range": [0, 9], "bins": 3},
        other: {"range": [0, 9]},
    }
    document = {"epsilon": 9, "person": person, "group_by": [factor], "columns": columns}
    document["correlation"] = {"columns": [measure, other]}
    document["regression"] = [{"outcome": other, "predictors": [measure, factor]}]
    study, ids = Study(parse(document)), np.arange(400)
    table = {factor: (HOSTILE + ORDINARY) * 50, measure: ids % 7, other: ids % 9, person: ids}
    return study, *made(study, table)


def test_the_csv_has_the_records():
    _, statistics, files = made(study_of(FULL), patients(3000))
    assert any(record["value"] is None for record in statistics)
    for line, record in zip(lines(files), statistics, strict=True):
        assert json.loads(line.pop("group")) == record.pop("group")
        assert line == {key: "" if value is None else str(value) for key, value in record.items()}


def test_names_in_the_csv_are_as_they_were_but_never_formulas(hostile):
    cells = {line[key] for line in lines(hostile[3]) for key in ("group", "column", "level")}
    assert {*ORDINARY, "'=1+1"} <= cells
    assert {cell for cell in cells if cell.startswith(tuple("=+-@\t\r"))} == {"-1"}


def test_names_stay_text_in_a_page_that_loads_nothing(hostile):
    page = Page(hostile[3]["report.html"])
    assert {"svg", "rect", "circle"} <= page.tags
    assert not page.tags & {"script", "img", "link", "iframe", "object"}
    assert all(value.startswith("#") for name, value in page.attributes if name in ("href", "src"))
    assert all(name in page.text for name in HOSTILE[:3] + ORDINARY)
    assert not any(text in page.text for text in ("\x1b", "\u202e", "url(", "@import"))


def test_names_stay_text_in_the_terminal(hostile, capsys):
    show(terminal.shown(*hostile[:3]))
    printed = capsys.readouterr().out
    assert r"[red]\x1b[2J\u202e" in printed
    assert "\x1b" not in printed
    assert "epsilon 9, delta 1e-06 for adding or removing one person" in printed


def test_the_page_names_the_unit_the_sites_and_the_round():
    study = study_of("columns.age.range = [18, 90]")
    _, statistics, files = made(study, patients(900), {"responders": 2}, rounds=4)
    text = Page(files["report.html"]).text
    for part in ("2 of 3", "removing one row", "ε = 1", "all 4 rounds", "1 site(s) are in none"):
        assert part in text
    assert wording.interval(statistics[1]) in text
    assert files["round-0001-statistics.csv"] == files["statistics.csv"]


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [(38.58164, 0.008, "38.5816"), (1491779.2, 35e3, "1,492,000"), (-0.001, 2.0, "0.0")],
)
def test_a_figure_has_the_digits_that_its_error_leaves(value, error, shown):
    assert wording.rounded({"statistic": "mean", "value": value, "standard_error": error}) == shown


def test_a_quantiles_interval_is_rounded_as_its_value_is(capsys):
    study = study_of("columns.age = { range = [17, 90], bins = 15, quantiles = [0.5] }", 50)
    plan, statistics, files = made(study, {"age": 20 + np.arange(3900) % 39})
    show(terminal.shown(study, plan, statistics))
    for text in (capsys.readouterr().out, Page(files["report.html"]).text):
        assert "36.4 to 41.4" in text  # the bin from 36.4667 to 41.3333
        assert "36.46666" not in text


def staged(study, table, **settings):
    """A study in stages, on one pooled site with the noise that its plan would leave."""
    plan, site = study.plan(clients=3, **settings), study.read(table)
    rng, results, error = np.random.default_rng(0), [], plan.gaussian_variance**0.5
    for number in range(1, study.stages + 1):
        sums = site.total(results, plan).vector(1.0) + rng.normal(0, error, study.dim)
        counts = {"round": number, "responders": 3, "clients": 3, "below_threshold": False}
        results.append(
            Result(estimate=sums, standard_error=error, predicted_mse=1.0, alpha=1.0, **counts)
        )
    statistics = study.statistics(results[-1], plan, results[:-1])
    return plan, statistics, report.files(study, results[-1], plan, statistics)


def cohort(rows, epsilon, **settings):
    arm, days, died, age, sex = HOSTILE
    columns = {
        arm: {"categories": HOSTILE[:3]},
        sex: {"categories": ORDINARY[:2]},
        age: {"range": [0, 100], "std": True, "quantiles": [0.25, 0.5, 0.75]},
        days: {"range": [0, 10], "weight": 0},
        died: {"range": [0, 1], "weight": 0},
    }
    document = {"version": 2, "epsilon": epsilon, "group_by": [sex], "columns": columns}
    document["where"] = f"`{died}` >= 0 or `{arm}` == '<img src=x>'"
    document["crosstab"] = [{"columns": [arm, sex]}]
    curves = {"time": days, "event": died}
    document["survival"] = [curves | {"by": arm, "predictors": [age]}, curves | {"by": sex}, curves]
    document["regression"] = [{"family": "logistic", "outcome": died, "predictors": [age, arm]}]
    rng = np.random.default_rng(1)
    arms = rng.integers(3, size=rows)
    table = {arm: np.array(HOSTILE)[arms], sex: rng.choice(ORDINARY[:2], rows)}
    table |= {age: rng.normal(50, 10, rows), days: rng.exponential(6, rows)}
    table[died] = 1 * (rng.random(rows) < 0.2 + 0.2 * arms)
    study = Study(parse(document))
    return study, *staged(study, table, **settings)


def test_a_cohorts_page_has_what_a_paper_needs():
    _, _, statistics, files = cohort(4000, 200, trustees=3)
    assert set(files) == {"statistics.csv", "report.html"}
    page = Page(files["report.html"])
    assert {"polyline", "polygon", "blockquote"} <= page.tags
    assert not page.tags & {"script", "img"}
    for part in (
        *("mean (SD)", "median [IQR]", "n ≈ 4,00", "Log-rank test: χ² =", "Test of independence"),
        *("Adjusted hazard ratio", "Hazard ratio", "Odds ratio", "piecewise-exponential"),
        *("at most 1 of 3 trustees colluded", "Records were included if"),
    ):
        assert part in page.text
    (last,) = [r for r in statistics if r["statistic"] == "coefficient" and not r["group"]][-1:]
    ratio = wording.with_sampling(wording.as_ratio(last))
    assert wording.interval(ratio) in page.text
    assert float(wording.rounded(ratio)) == pytest.approx(np.exp(last["value"]), abs=0.06)
    assert ratio["low"] < (0.6 / 0.4) / (0.2 / 0.8) < ratio["high"]


@pytest.fixture(scope="module")
def version_3():
    time, entry, status, arm, other = HOSTILE
    columns = {
        time: {"range": [0, 10], "weight": 0},
        entry: {"range": [0, 10], "weight": 0},
        status: {"categories": ["none", *HOSTILE[:2]], "weight": 0},
        arm: {"categories": HOSTILE[:2], "weight": 0},
        other: {"categories": ORDINARY[:2], "weight": 0},
    }
    curves = {"time": time, "entry": entry, "event": status, "by": arm}
    curves |= {"event_value": HOSTILE[0], "competing": [HOSTILE[1]]}
    document = {"version": 3, "epsilon": 1e4, "group_by": [other], "columns": columns}
    study = Study(parse(document | {"survival": [curves], "crosstab": [{"columns": [arm, other]}]}))
    rng, rows = np.random.default_rng(0), 3000
    ends = rng.exponential(4, rows)
    fates = np.where(ends > 5.2, "none", rng.choice(HOSTILE[:2], rows, p=[0.9, 0.1]))
    table = {time: ends.clip(max=5.2), entry: np.zeros(rows), status: fates}
    table |= {arm: rng.choice(HOSTILE[:2], rows), other: rng.choice(ORDINARY[:2], rows)}
    return study, *made(study, table)


def test_a_curve_that_censors_competing_events_is_not_called_a_share_of_people(version_3):
    page = Page(version_3[-1]["report.html"])
    assert "Cause-specific survival" in page.text
    assert "The share who have not had the event" not in page.text


def test_version_3s_page_has_sizes_medians_incidence_measures_and_cautions(version_3):
    _, _, statistics, files = version_3
    page = Page(files["report.html"])
    assert not page.tags & {"script", "img"}
    for part in (
        *(f"Time to {HOSTILE[2]} = {HOSTILE[0]}", "At risk, ", "Cumulative incidence of"),
        *("Fitted on about 3,000 rows with", "Risk difference", "Aalen and", "Entry was delayed"),
        *(", at 6: follow-up may end before this time", "Some figures have a caution"),
    ):
        assert part in page.text
    for record in statistics:
        if record["statistic"] in ("median_survival", "odds_ratio", "people", "events"):
            assert wording.rounded(wording.with_sampling(record)) in page.text
        elif record["statistic"] == "covariance":
            assert record["level"] not in page.text


def test_the_page_gives_the_noise_in_its_sizes_and_the_end_of_follow_up(version_3):
    _, _, statistics, files = version_3
    page = Page(files["report.html"]).text
    sizes = [r for r in statistics if r["statistic"] in ("people", "events")]
    fitted = [wording.error_size(r["standard_error"]) for r in sizes if not r["group"]]
    assert "events, with noise of about {} and {}.".format(*fitted) in page
    curves = [r for r in sizes if list(r["group"]) == [HOSTILE[3]] and r["statistic"] == "events"]
    most = wording.error_size(max(r["standard_error"] for r in curves))
    assert f"rows and {most} events." in page
    assert f"Follow-up was censored at {HOSTILE[0]} = 10." in page
    assert "it can be far below the pooled rows’" in page
    assert "bias of clipping" not in page  # nothing here is fitted in stages


def test_the_terminal_names_the_event_marks_cautions_and_leaves_out_covariances(version_3, capsys):
    show(terminal.shown(*version_3[:3]))
    printed = capsys.readouterr().out.splitlines()
    assert f"{HOSTILE[0]}: the event is {HOSTILE[2]}={HOSTILE[0]}" in printed
    assert all(" [1] " in line for line in printed if "survival at 6 " in line)
    assert any(line.startswith("[1] Caution: follow-up may end") for line in printed)
    assert sum("covariance" in line for line in printed) == 1


GROUPED = """
group_by = ["sex"]
[columns]
sex = { categories = ["F", "M"] }
old = { from = "age > 60", categories = { no = 0, "<yes>" = 1 } }
age = { range = [0, 100], weight = 0 }
died = { range = [0, 1], weight = 0 }
[[crosstab]]
columns = ["old", "sex"]
[[regression]]
family = "logistic"
outcome = "died"
predictors = ["age"]
[[survival]]
time = "age"
event = "died"
by = "sex"
predictors = ["sex"]
"""


@pytest.fixture(scope="module")
def grouped():
    rng, study = np.random.default_rng(0), study_of(GROUPED, 20)
    table = {"sex": rng.choice(["F", "M"], 2000), "died": rng.integers(2, size=2000)}
    return study, *staged(study, table | {"age": rng.uniform(0, 100, 2000)})


def test_the_page_defines_the_derived_columns(grouped):
    assert "old, from age > 60, where no is 0; <yes> is 1." in Page(grouped[3]["report.html"]).text


def test_a_group_shows_no_part_of_a_table_twice_and_no_fit_without_terms(grouped):
    text = Page(grouped[3]["report.html"]).text
    assert text.count("Counts of rows") == 1
    assert not [r for r in grouped[2] if r["column"] == "age" and r["statistic"] == "clipped"][1:]
    assert text.count("weighted down") == 4  # the hazards overall, and the regression thrice


@pytest.mark.parametrize(("errors", "is_shown"), [(3, False), (5, True)])
def test_the_first_table_takes_no_noise_for_missing_values(grouped, errors, is_shown):
    def moved(record):
        error = record["standard_error"]
        return record | {"value": errors * error, "low": (errors - 2) * error}

    statistics = [moved(r) if r["level"] == "(missing)" else r for r in grouped[2]]
    ((_, table),) = report.characteristics.section(grouped[0].design, statistics)
    assert ("(missing)" in table) == is_shown


def test_a_figure_without_a_value_shows_its_reason(capsys):
    study, plan, statistics, files = cohort(40, 1)
    show(terminal.shown(study, plan, statistics))
    reasons = {r["reason"] for r in statistics if r["statistic"] in ("hazard_ratio", "log_rank")}
    printed, text = capsys.readouterr().out, Page(files["report.html"]).text
    assert len(reasons) > 1
    for reason in reasons:
        assert reason[:12] in printed
        assert reason[:12] in text
    assert b"nan" not in files["report.html"]


@pytest.mark.parametrize(
    ("value", "low", "high", "shown"),
    [(1.1083, 1.1007, 1.1161, "1.1083 1.1007 to 1.1161"), (3.21, 0.004, 2e5, "3.2 0.004 to 2e+05")],
)
def test_a_ratio_keeps_its_digits_however_far_its_upper_end_is(value, low, high, shown):
    ratio = {"statistic": "ratio", "value": value, "low": low, "high": high, "standard_error": high}
    assert f"{wording.rounded(ratio)} {wording.interval(ratio)}" == shown


def sample_files():
    """The sample study's files, for sums that need no randomness."""
    study, ids = Study.load(FORMATS / "study-1.toml"), np.arange(3000)
    table = {"patient_id": ids // 2, "age": 18 + ids % 71, "systolic": 90 + ids % 71 + ids % 53}
    table |= {"sex": np.where(ids % 5 < 2, "F", "M"), "ward": np.array(["1", "2", "Süd"])[ids % 3]}
    counts = {"round": 1, "responders": 3, "clients": 3, "below_threshold": False}
    sums = study.read(table).total().vector(1.0)
    result = Result(estimate=sums, standard_error=0.5, predicted_mse=1.0, alpha=1.0, **counts)
    plan = study.plan(clients=3)
    return report.files(study, result, plan, study.statistics(result, plan))


def test_the_files_of_version_1_keep_their_form():
    files = sample_files()
    kept = lines({"statistics.csv": (FORMATS / "statistics-1.csv").read_bytes()})
    for line, old in zip(lines(files), kept, strict=True):
        assert list(line.items())[:4] == list(old.items())[:4]
        numbers = [[float(cell or "nan") for cell in list(x.values())[4:8]] for x in (line, old)]
        assert numbers[0] == pytest.approx(numbers[1], rel=1e-6, abs=1e-6, nan_ok=True)
    for page in (files["report.html"], (FORMATS / "report-1.html").read_bytes()):
        assert b'<meta name="cordp-report" content="1">' in page
