"""Models fitted in stages: against statsmodels, under noise, and where no value can be given."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from model_support import COLUMNS, FAMILIES, OUTCOMES, cohort, fitted, model
from study_support import study_of

from cordp import ConfigError
from cordp.study import Study

HUGE = 1e6
TERMS = ["age", "dose", "sex=M", "region=south", "region=west"]
_LINKS = {"linear": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}


def pooled(family, table, terms="age + dose + sex + region", **options):
    """statsmodels' fit with robust errors. Hazards are a Poisson model of the split follow-up."""
    if family != "hazards":
        link = getattr(sm.families, _LINKS[family])()
        glm = smf.glm(f"{OUTCOMES[family]} ~ {terms}", table, family=link, **options)
        return _by_level(glm.fit(cov_type="HC0"))
    pieces = pd.concat(
        table[table.days > start].assign(
            start=start,
            exposure=lambda t: t.days.clip(upper=t.start + 200) - t.start,
            event=lambda t: t.died * (t.days <= t.start + 200),
        )
        for start in range(0, 1000, 200)
    ).reset_index(names="person")
    glm = smf.glm(
        f"event ~ C(start) + {terms}",
        pieces,
        family=sm.families.Poisson(),
        exposure=pieces.exposure,
    )
    return _by_level(glm.fit(cov_type="cluster", cov_kwds={"groups": pieces.person}))


def _by_level(fit):
    low, high = fit.conf_int().T.to_numpy()
    columns = {"population_low": low, "population_high": high, "p_value": fit.pvalues}
    table = pd.DataFrame({"value": fit.params, "error": fit.bse} | columns)
    names = table.index.str.replace("[T.", "=").str.rstrip("]")
    return table.set_axis(names.str.replace("Intercept", "(intercept)"))


def on_link_scale(ours):
    numbers = ours[["value", "population_low", "population_high"]].astype(float)
    return np.log(numbers) if ours.statistic.iloc[0] == "hazard_ratio" else numbers


def assert_agree(ours, theirs, within=0.03):
    """To that share of a sampling error."""
    ours, theirs = on_link_scale(ours), theirs.loc[ours.index]
    gaps = (ours - theirs[ours.columns]).div(theirs.error, axis=0)
    assert abs(gaps.to_numpy()).max() < within


@pytest.mark.parametrize("family", FAMILIES)
def test_at_a_huge_epsilon_a_model_is_statsmodels(family):
    table, study = cohort(3000), study_of(model(family), HUGE)
    ours, theirs = fitted(study, table), pooled(family, table)
    assert list(ours.index) == ["(intercept)"] * (family != "hazards") + TERMS
    assert_agree(ours, theirs)
    assert list(ours.p_value) == pytest.approx(list(theirs.p_value[ours.index]), abs=0.01)
    assert fitted(study, table, statistics=["clipped"]).value.item() < 1e-4


def test_adjusted_hazards_are_near_coxs_and_begin_with_by():
    table = cohort(1500)
    study = study_of(model("hazards", ["age", "dose"]) + 'by = "sex"', HUGE)
    table["male"], event = table.sex == "M", table.died * (table.days <= 1000)
    cox = sm.PHReg(table.days.clip(upper=1000), table[["male", "age", "dose"]] * 1.0, event).fit()
    ours = fitted(study, table)
    assert list(ours.index) == ["sex=M", "age", "dose"]
    assert abs((on_link_scale(ours).value - cox.params) / cox.bse).max() < 0.2


@pytest.mark.parametrize("family", FAMILIES)
def test_very_loose_ranges_outliers_and_near_collinear_terms_still_converge(family):
    table = cohort(2000, seed=1)
    table["dose"] = table.age**2 / 100 + np.random.default_rng(0).lognormal(0, 1, len(table))
    text = model(family).replace("[0, 150]", "[-20000, 20000]").replace("[0, 400]", "[0, 1e5]")
    assert_agree(fitted(study_of(text, HUGE), table), pooled(family, table), within=0.1)


@pytest.mark.parametrize("family", OUTCOMES)
def test_people_weigh_the_same_and_their_rows_are_not_independent(family):
    """Repeating a person's row changes nothing, and different rows are averaged."""
    table, study = (
        cohort(900).reset_index(names="id"),
        study_of(model(family, top='person = "id"'), HUGE),
    )
    assert_agree(
        fitted(study, table.loc[table.index.repeat(1 + table.id % 4)]), pooled(family, table)
    )
    table["id"] = np.sqrt(table.id * 100).astype(int)
    theirs = pooled(family, table, var_weights=1 / table.groupby("id").id.transform("size"))
    assert abs((fitted(study, table).value - theirs.value) / theirs.error).max() < 0.02


def test_adjusted_hazards_take_one_record_of_each_person():
    table = cohort(1000).reset_index(names="id")
    earlier = table.assign(days=table.days / 2, died=0, age=20)
    study = study_of(model("hazards", top='person = "id"'), HUGE)
    assert_agree(fitted(study, pd.concat([earlier, table])), pooled("hazards", table), within=0.06)


@pytest.mark.parametrize("family", ["logistic", "hazards"])
def test_each_group_has_its_own_fit_without_the_predictors_that_are_constant(family):
    table, study = cohort(2400), study_of(model(family, top='group_by = ["sex"]'), HUGE)
    men = fitted(study, table, sex="M")
    assert "sex=M" not in men.index
    assert_agree(men, pooled(family, table[table.sex == "M"], "age + dose + region"), within=0.06)
    assert_agree(fitted(study, table), pooled(family, table), within=0.06)


def test_the_second_of_two_categories_is_the_event_and_incomplete_rows_are_left_out():
    table = cohort(1500)
    text = model("logistic").replace(
        "died = { range = [0, 1]", 'died = { categories = ["no", "yes"]'
    )
    worded = table.assign(died=np.where(table.died, "yes", "no"))
    worded.loc[:99, "died"], worded.loc[100:199, "age"] = "unsure", np.nan
    assert_agree(fitted(study_of(text, HUGE), worded), pooled("logistic", table[200:]))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_at_epsilon_1_the_noise_is_as_stated_and_near_the_sampling_error(family):
    table, study = cohort(8000), study_of(model(family))
    theirs, fits = pooled(family, table), [fitted(study, table, seed) for seed in range(8)]
    errors = np.array([on_link_scale(fit).value - theirs.value[fit.index] for fit in fits])
    ratio = 1 if family != "hazards" else np.array([fit.value for fit in fits])
    stated = np.array([fit.standard_error for fit in fits]) / ratio
    # The root mean square of 40 standard normals leaves this span once in 1,000 times.
    assert 0.64 < np.sqrt(np.mean((errors / stated) ** 2)) < 1.39
    in_sampling_errors = errors / theirs.error[fits[0].index].to_numpy()
    assert np.sqrt(np.mean(in_sampling_errors**2)) < (2 if family == "hazards" else 1.2)


@pytest.mark.parametrize("epsilon", [1, HUGE])
@pytest.mark.parametrize("family", ["linear", "logistic"])
@pytest.mark.parametrize(
    ("empty", "lost"),
    [("north", ["(intercept)", "region=south", "region=west"]), ("west", ["region=west"])],
)
def test_an_empty_category_is_named_and_costs_only_its_own_terms(family, epsilon, empty, lost):
    table = cohort(9000).query("region != @empty")
    ours = fitted(study_of(model(family), epsilon), table)
    assert list(ours.index[ours.value.isna()]) == lost
    assert all(f"region={empty}" in reason for reason in ours.reason[lost])
    theirs = pooled(family, table).loc["age"]
    assert abs(ours.value["age"] - theirs.value) < theirs.error * (4 if epsilon == 1 else 0.03)


@pytest.mark.parametrize("epsilon", [1, HUGE])
def test_collinear_predictors_have_no_value_and_the_others_keep_theirs(epsilon):
    table = cohort(8000).assign(dose=lambda t: 2 * t.age)
    ours = fitted(study_of(model("linear"), epsilon), table)
    assert all("apart from the other predictors" in ours.reason[name] for name in ("age", "dose"))
    assert ours.population_low["sex=M"] < 4 < ours.population_high["sex=M"]


@pytest.mark.parametrize("epsilon", [1, HUGE])
@pytest.mark.parametrize("family", ["logistic", "poisson", "hazards"])
def test_a_model_without_events_has_no_value(family, epsilon):
    ours = fitted(study_of(model(family), epsilon), cohort(3000).assign(died=0, visits=0))
    assert ours.value.isna().all()
    assert all("too few events" in reason for reason in ours.reason)


def test_a_category_that_separates_the_outcomes_has_no_value():
    table = cohort(2000).assign(died=lambda t: t.died * (t.region != "west"))
    ours = fitted(study_of(model("logistic"), HUGE), table)
    assert list(ours.index[ours.value.isna()]) == ["region=west"]
    assert "separate" in ours.reason["region=west"]


@pytest.mark.parametrize(("rows", "epsilon"), [(0, 1), (60, 1), (0, HUGE), (3, HUGE)])
@pytest.mark.parametrize("family", FAMILIES)
def test_too_few_rows_give_no_value(family, rows, epsilon):
    ours = fitted(study_of(model(family), epsilon), cohort(rows))
    assert set(ours.reason) == {"too few rows"}
    assert (
        ours[["value", "standard_error", "low", "population_high", "caution"]].isna().all(axis=None)
    )


def test_weight_divides_the_budget_among_models():
    text = model("linear") + model("linear").partition(COLUMNS)[2] + "weight = 9"
    ours = fitted(study_of(text, 3), cohort(8000)).loc["age"]
    assert list(ours.model) == [0, 1]
    assert 2 < ours.standard_error.iloc[0] / ours.standard_error.iloc[1] < 4


def test_the_study_alone_fixes_the_stages_and_its_text_names_the_family():
    studies = [study_of(model(family)) for family in FAMILIES]
    assert {study.stages for study in studies} == {10}
    assert all(Study.from_canonical(study.canonical) == study for study in studies)
    other = study_of(model("linear").replace('"linear"', '"poisson"'))
    assert "regression[1].family is 'linear' here" in studies[0].difference(other)


@pytest.mark.parametrize(
    ("family", "old", "new", "message"),
    [
        ("logistic", '"logistic"', '"logit"', "family: .* did you mean 'logistic'"),
        ("logistic", '"logistic"', "1", 'family: must be "linear", "logistic" or "poisson"'),
        ("logistic", '"died"', '"visits"', "outcome: 'visits' .* list its codes instead"),
        ("logistic", 'outcome = "died"', 'outcome = "region"', "say which category of .region. is"),
        ("linear", 'outcome = "pressure"', 'outcome = "sex"', "needs a column with a range"),
        ("poisson", "[0, 365]", "[-1, 365]", "a count cannot be negative"),
        ("poisson", "'age'", "'visits'", "'visits' is the outcome"),
        ("hazards", '"north", ', "".join(f"{n}, " for n in range(70)), "the limit is 64"),
    ],
)
def test_a_mistake_in_a_model_is_named(family, old, new, message):
    with pytest.raises(ConfigError, match=message):
        study_of(model(family).replace(old, new))
