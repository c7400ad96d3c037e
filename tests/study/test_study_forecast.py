"""`plan --study` and `simulate --study`, for models, cross-tables and survival."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from model_support import COLUMNS, FAMILIES, cohort, fitted, model
from study_support import pick, study_of

from cordp.study.forecast import forecast, tables

TABLES = """
group_by = ["region"]
[columns]
age = { range = [0, 120], quantiles = [0.5] }
sex = { categories = ["F", "M"] }
region = { categories = ["north", "south"] }
days = { range = [0, 1000], weight = 0 }
died = { categories = ["yes", "1"], weight = 0 }
[[crosstab]]
columns = ["sex", "region"]
[[survival]]
time = "days"
event = "died"
by = "sex"
"""
EVERY_KEY = """
version = 3
stages = 5
person = "id"
group_by = ["region"]
[columns]
age = { range = [0, 120], weight = 0 }
sex = { categories = ["F", "M"], weight = 0 }
arm = { categories = ["A", "B"], weight = 0 }
region = { categories = ["north", "south"], weight = 0 }
site = { categories = ["a", "b"], weight = 0 }
falls = { range = [0, 50], weight = 0 }
years = { range = [0, 10], weight = 0 }
iptw = { range = [0, 20], weight = 0 }
entered = { range = [0, 10], weight = 0 }
exit = { range = [0, 10], weight = 0 }
status = { categories = ["relapse", "alive", "death"], weight = 0 }
[[regression]]
family = "poisson"
outcome = "falls"
predictors = ["arm", "age", "sex", "arm:sex"]
exposure = "years"
case_weights = "iptw"
[[crosstab]]
columns = ["arm", "sex"]
[[survival]]
time = "exit"
entry = "entered"
event = "status"
event_value = "relapse"
competing = ["death"]
by = "arm"
predictors = ["age"]
strata = "site"
"""
ONE_ROUND = model("linear").replace('family = "linear"', "")


def expected(study, rows):
    return forecast(study, study.plan(clients=10, rows=rows)).statistics


def assumed_table(rows, seed=3):
    """The table that the forecast describes, for the columns of `model`."""
    rng = np.random.default_rng(seed)
    fate, table = rng.integers(3, size=rows), cohort(rows, seed + 1)
    for name, high in {"age": 150, "dose": 1000, "pressure": 400}.items():
        table[name] = rng.normal(high / 2, high / 6, rows)
    days = np.where(fate < 2, rng.uniform(0, 1000, rows), 1000)
    return table.assign(days=days, died=(fate == 0) * 1, visits=rng.poisson(365 / 20, rows))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_models_forecast_is_what_a_table_like_the_assumed_one_gives(family):
    study, table = study_of(model(family)), assumed_table(12_000)
    if family == "logistic":
        table["died"] = (table.index % 4 == 0) * 1
    noisy, exact = fitted(study, table), fitted(study_of(model(family), 1e6), table)
    before = pd.DataFrame(expected(study, len(table))).set_index("level").loc[noisy.index]
    sampling = (exact.population_high - exact.population_low) / 3.92
    assert list(before.standard_error) == pytest.approx(list(noisy.standard_error), rel=0.3)
    assert list(before.sampling_error) == pytest.approx(list(sampling), rel=0.15)
    assert before.rests_on_guess.all()


@pytest.mark.slow
def test_a_model_at_the_edge_of_its_noise_is_promised_only_what_it_gives():
    """Without noise drawn, all seven hazard ratios have a value. With it, most do not."""
    stage = 'stage = { categories = ["0", "1", "2", "3"], weight = 0 }'
    text = model("hazards", ["age", "sex", "region", "stage"]).replace("bins = 5", "")
    study, people, runs = study_of(text.replace("[columns]", f"[columns]\n{stage}")), 1800, 8
    drawn = (
        assumed_table(people, 2 * run).assign(stage=np.arange(people) % 4) for run in range(runs)
    )
    given = sum(fitted(study, rows, run).value.notna() for run, rows in enumerate(drawn)) / runs
    before = pd.DataFrame(expected(study, people)).set_index("level").loc[given.index]
    assert before.standard_error.notna().mean() < given.mean() + 0.4
    assert abs(before.chance_of_value - given).mean() < 0.3
    assert (given[before.chance_of_value >= 0.9] > 0.6).all()  # 85%, less what 8 runs allow


def test_each_record_has_its_chance_and_what_is_unlikely_has_no_error():
    records = expected(study_of(TABLES), 400)
    assert pick(records, "age", "count", None)["chance_of_value"] == 1
    assert all(record["caution"] is None or record["standard_error"] for record in records)
    unlikely = [record for record in records if record["chance_of_value"] < 0.35]
    assert unlikely
    assert all(record["reason"] and record["standard_error"] is None for record in unlikely)
    assert expected(study_of(TABLES), 400) == records


@pytest.mark.slow
def test_the_forecast_names_every_record_of_a_study_with_every_key():
    study = study_of(EVERY_KEY, epsilon=4)
    records = expected(study, 200_000)
    assert {"incidence", "at_risk", "odds_ratio", "covariance"} <= {r["statistic"] for r in records}
    for record in records:
        if record["statistic"] != "median_survival":  # the guessed curves end near a half
            assert record["chance_of_value"] == 1, record
        else:
            assert record["sampling_error"] is record["rows_for_equal_errors"] is None
        if record["statistic"] in ("coefficient", "hazard_ratio", "risk_ratio", "incidence"):
            assert 0 < record["standard_error"] < record["sampling_error"], record
    assert any(
        "incidence" in line[0]
        for line in next(tables(study, forecast(study, study.plan(clients=3)))).rows
    )


def test_sampling_errors_are_the_textbooks():
    records = expected(study_of(TABLES), 10_000)
    for found, error in [
        (pick(records, "age", "mean", None), 20 / 100),
        (pick(records, "age", "mean", None, region="south"), 20 / 5000**0.5),
        (pick(records, "age", "quantile", 0.5), 1.2533 * 20 / 100),
        (pick(records, "sex", "frequency", "F"), 50),
        (pick(records, "sex", "cell", "F & south"), (10_000 * 3 / 16) ** 0.5),
        (pick(records, "days", "hazard_ratio", "sex=M"), (4 / (10_000 / 3)) ** 0.5),
    ]:
        assert found["sampling_error"] == pytest.approx(error, rel=0.03)
        assert found["rests_on_guess"] == (found["statistic"] not in ("frequency", "cell"))
    assert pick(records, "age", "count", None)["sampling_error"] is None


@pytest.mark.parametrize("rows", [30, 10_000])
def test_at_the_rows_that_it_names_the_two_errors_are_equal(rows):
    study = study_of(TABLES)
    records = expected(study, rows)
    for key in [
        ("age", "mean", None),
        ("sex", "cell", "F & north"),
        ("days", "hazard_ratio", "sex=M"),
    ]:
        then = pick(expected(study, pick(records, *key)["rows_for_equal_errors"]), *key)
        assert then["standard_error"] == pytest.approx(then["sampling_error"], rel=0.15)


def test_a_one_round_coefficient_that_loose_ranges_would_lose_is_forecast_no_error():
    study = study_of(ONE_ROUND.replace(", weight = 0", ""))
    assert fitted(study, cohort(8000)).value[["age", "dose"]].isna().all()
    for name in ("age", "dose"):
        few, many = (
            pick(expected(study, n), "pressure", "coefficient", name) for n in (8000, 10**6)
        )
        assert few["standard_error"] is None
        assert "likely to have no value" in few["reason"]
        assert many["crowded_error"] > 5 * many["standard_error"]


def test_plan_shows_both_errors_and_its_guesses(cli, tmp_path):
    staged = model("logistic").partition(COLUMNS)[2]
    (path := tmp_path / "study.toml").write_text(f"epsilon = 1\n{ONE_ROUND}{staged}")
    status, out, err = cli("plan", "--study", path, "--clients", 10, "--rows", 2000)
    assert not status, err
    text = " ".join(out.split())
    for part in (
        "in each of 10 stages",
        "rows for equal errors",
        "died #2: coefficient sex=M",
        "chance of a value",
    ):
        assert part in text
    for part in ("no value", "A guess at the spread", "A guess at the models", 'family = "linear"'):
        assert part in text
    assert "One round would be more accurate" not in text


@pytest.mark.slow
def test_simulate_plays_the_stages_and_adjusts_for_the_site_of_split_by(cli, tmp_path):
    table = cohort(1500).rename(columns={"region": "hospital"})
    text = model("logistic", ["age", "region"]).replace("region = {", 'region = { from = "site()",')
    (tmp_path / "study.toml").write_text(f"epsilon = 30\n{text}")
    table.to_csv(tmp_path / "pooled.csv", index=False)
    command = ("simulate", "--study", tmp_path / "study.toml", "--input", tmp_path / "pooled.csv")
    status, out, err = cli(*command, "--split-by", "hospital", "--trials", 2, "--seed", 1, "--json")
    assert not status, err
    result, theirs = json.loads(out), smf.logit("died ~ age + hospital", table).fit(disp=False)
    assert (result["trials"], result["round"], result["clients"]) == (2, 10, 3)
    for level, name in {"age": "age", "region=west": "hospital[T.west]"}.items():
        record = pick(result["statistics"], "died", "coefficient", level)
        assert record["true_value"] == pytest.approx(
            theirs.params[name], abs=theirs.bse[name] / 500
        )
        assert 0 < pick(result["accuracy"], "died", "coefficient", level)["rmse"] < theirs.bse[name]
    status, _, err = cli(*command, "--clients", 3)
    assert status
    assert "site(), so give --split-by" in err


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate", "demo"])
def test_every_statistic_of_version_3_is_set_beside_its_true_value(cli, tmp_path, command):
    rng, rows = np.random.default_rng(0), 1200
    table = cohort(rows).assign(
        id=np.arange(rows),
        arm=rng.choice(["A", "B"], rows),
        site=rng.choice(["a", "b"], rows),
        falls=rng.poisson(2, rows),
        years=rng.uniform(1, 3, rows),
        iptw=rng.uniform(0.5, 2, rows),
        entered=rng.uniform(0, 1, rows) * (rng.random(rows) < 0.3),
        exit=rng.uniform(1, 11, rows),
        status=rng.choice(["relapse", "alive", "death"], rows, p=[0.7, 0.2, 0.1]),
    )
    table.to_csv(tmp_path / "pooled.csv", index=False)
    (tmp_path / "study.toml").write_text("epsilon = 300\n" + EVERY_KEY.replace("group_by", "#"))
    files = ("--study", tmp_path / "study.toml", "--input", tmp_path / "pooled.csv")
    status, out, err = cli(command, *files, "--clients", 3, "--dropouts", 0, "--json")
    assert not status, err
    records = pd.DataFrame(json.loads(out)["statistics"])
    judged = set(records.dropna(subset=["value", "true_value"]).statistic)
    assert set(records.statistic) - judged == {"clipped", "covariance"}
    assert {"people", "at_risk", "median_survival", "incidence", "risk_difference"} <= judged
    events = records.query("statistic == 'events' and column == 'falls'").true_value
    assert events.item() == pytest.approx(table.falls.sum(), rel=0.01)
