"""Version 3's covariances: those of a fit in one round, and the cautions of those in stages."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from model_support import COLUMNS, cohort, fitted
from study_support import study_of
from test_study_report import Page, made

from cordp.cli.rounds import show
from cordp.cli.study import show_plan
from cordp.study import terminal
from cordp.study.cautions import FAR_COVARIANCE, NOISY_COVARIANCE
from cordp.study.forecast import forecast

HUGE = 1e6
ONE_ROUND = '[[regression]]\noutcome = "pressure"\npredictors = ["age", "sex"]\n'


def figures(text, table, statistic, epsilon=HUGE):
    study = study_of(f"version = 3\n{COLUMNS}\n{text}", epsilon)
    return fitted(study, table, statistics=(statistic,))


def test_a_fit_in_one_round_has_its_people_and_the_covariances_of_least_squares():
    table = cohort(1000)
    table.loc[:99, "age"] = np.nan
    theirs = smf.ols("pressure ~ sex + age", table).fit().cov_params()
    names = {"(intercept)": "Intercept", "age": "age", "sex=M": "sex[T.M]"}
    assert figures(ONE_ROUND, table, "people").value.item() == pytest.approx(900, abs=0.5)
    ours = figures(ONE_ROUND, table, "covariance")
    assert len(ours) == 6
    assert ours.caution.isna().all()
    for level, value in ours.value.items():
        one, other = map(names.get, level.split(" & "))
        scale = np.sqrt(theirs.loc[one, one] * theirs.loc[other, other])
        assert value == pytest.approx(theirs.loc[one, other], abs=0.02 * scale)


def test_its_variances_take_in_the_noise_as_its_intervals_do():
    table = cohort(8000)
    terms = figures(ONE_ROUND, table, "coefficient", epsilon=3)
    variances = figures(ONE_ROUND, table, "covariance", epsilon=3).value
    errors = (terms.population_high - terms.population_low) / (2 * 1.96)
    for name, error in errors.items():
        assert variances[f"{name} & {name}"] == pytest.approx(error**2, rel=0.1)


def test_the_report_and_the_terminal_give_its_people_and_leave_out_its_covariances(capsys):
    study = study_of(f"version = 3\n{COLUMNS}\n{ONE_ROUND}", 10)
    plan, statistics, files = made(study, cohort(4000))
    assert {r["statistic"] for r in statistics if r["caution"]} == {"covariance"}
    page = Page(files["report.html"]).text
    assert "Fitted on about" in page
    assert "Some figures have a caution" not in page
    show(terminal.shown(study, plan, statistics))
    printed = capsys.readouterr().out
    assert "people" in printed
    assert "age & age" not in printed


def test_a_plan_does_not_count_the_cautions_of_covariances_that_it_does_not_list(capsys):
    study = study_of(f"version = 3\n{COLUMNS}\n{ONE_ROUND}", 1)
    plan = study.plan(clients=3, rows=8000)
    expected = forecast(study, plan).statistics
    assert {r["statistic"] for r in expected if r["caution"]} == {"covariance"}
    show_plan(study, plan, as_json=False)
    assert "would carry this caution" not in capsys.readouterr().out


def test_without_rows_its_covariances_have_a_reason():
    ours = figures(ONE_ROUND, cohort(50).assign(age=np.nan), "covariance", epsilon=1)
    assert list(ours.reason) == ["too few rows"] * 6


def test_version_2_has_only_its_coefficients():
    study = study_of(f"version = 2\n{COLUMNS}\n{ONE_ROUND}", HUGE)
    ours = fitted(study, cohort(200), statistics=("coefficient", "people", "covariance"))
    assert set(ours.statistic) == {"coefficient"}


def test_covariances_that_the_noise_blurs_have_a_caution_though_their_coefficients_need_none():
    text, table = f'{ONE_ROUND}family = "linear"', cohort(2000)
    assert figures(text, table, "coefficient", epsilon=1).caution.isna().all()
    assert set(figures(text, table, "covariance", epsilon=1).caution) == {NOISY_COVARIANCE}
    assert figures(text, table, "covariance").caution.isna().all()


def test_a_hazards_predictor_with_far_values_has_a_caution_on_its_covariances_without_noise():
    rng, table = np.random.default_rng(0), cohort(3000)
    dose = rng.negative_binomial(0.35, 0.1, len(table))
    days = rng.exponential(1500 / (1 + dose) ** 0.55)
    table = table.assign(dose=10 * dose, days=days, died=1)
    text = '[[survival]]\ntime = "days"\nevent = "died"\npredictors = ["age", "dose"]'
    cautions = figures(text, table, "covariance").caution
    assert cautions["dose & dose"] == cautions["age & dose"] == FAR_COVARIANCE.format("dose")
    assert cautions.isna()["age & age"]
    assert figures(text, table, "hazard_ratio").caution.isna().all()


def test_a_fit_in_one_round_has_a_caution_where_the_noise_would_bias_it():
    table = cohort(8000)
    assert "may bias this" in figures(ONE_ROUND, table, "coefficient", epsilon=1).caution["age"]
    assert figures(ONE_ROUND, table, "coefficient", epsilon=10).caution.isna().all()


def test_strong_effects_on_counts_in_five_stages_have_the_sandwichs_covariances():
    """The scores before the last long step are far longer than those after it."""
    table = cohort(8000)
    risk = 0.08 * (table.age - 60) + 0.04 * (table.dose - 20) + 0.8 * (table.sex == "M")
    table["visits"] = np.random.default_rng(0).poisson(np.exp(risk)).clip(0, 365)
    text = 'family = "poisson"\noutcome = "visits"\npredictors = ["age", "dose", "sex"]'
    study = study_of(f"version = 3\nstages = 5\n{COLUMNS}\n[[regression]]\n{text}", HUGE)
    theirs = smf.poisson("visits ~ age + dose + sex", table).fit(disp=0, cov_type="HC0").bse ** 2
    for seed in range(3):
        ours = fitted(study, table, seed, statistics=("covariance",))
        assert ours.caution.isna().all()
        assert ours.value["age & age"] == pytest.approx(theirs["age"], rel=0.05)
        assert ours.value["sex=M & sex=M"] == pytest.approx(theirs["sex[T.M]"], rel=0.05)
