"""Version 3's models against statsmodels, and the situations in which a fit once went wrong."""

import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from model_support import COLUMNS, MORE_COLUMNS, cohort, fitted, model, played, study_text
from study_support import study_of

from cordp import ConfigError
from cordp.study import Study, cautions, estimates, totals
from cordp.study.design import Sums
from cordp.study.file import parse
from cordp.study.intervals import Noisy
from cordp_common.masking.rows import ROW_UNITS

HUGE = 1e6
SURVIVAL = '[[survival]]\ntime = "days"\nevent = "died"\n'


def version_3(table, top="", epsilon=HUGE):
    return study_of(f"version = 3\n{top}\n{COLUMNS}{MORE_COLUMNS}\n{table}", epsilon)


def regression(family, outcome, predictors, keys=""):
    table = f'[[regression]]\nfamily = "{family}"\noutcome = "{outcome}"\n'
    return f"{table}predictors = {predictors}\n{keys}"


def every_figure(study, table, **group):
    statistics = ("coefficient", "hazard_ratio", "people", "events", "covariance")
    figures = fitted(study, table, statistics=statistics, **group)
    return dict(iter(figures.groupby("statistic")))


def levels_of(fit):
    names = fit.params.index.str.replace("[T.", "=").str.replace("]", "")
    return list(names.str.replace("Intercept", "(intercept)"))


def cox(table, terms, **options):
    """Efron's fit, with follow-up ending where the range does."""
    event = table.died * (table.days <= 1000)
    return sm.PHReg(table.days.clip(upper=1000), terms * 1.0, event, ties="efron", **options).fit()


def gaps(ours, theirs):
    """In sampling errors."""
    return (np.log(ours.value.to_numpy(float)) - theirs.params) / theirs.bse


def test_products_exposure_and_weights_are_statsmodels_with_their_covariances():
    predictors = ["age", "sex", "region", "dose", "age:sex", "sex:region", "age:dose"]
    keys = 'exposure = "years"\ncase_weights = "iptw"'
    table = cohort(2000)
    ours = every_figure(version_3(regression("poisson", "visits", predictors, keys)), table)
    used = table[table.years > 0]
    theirs = smf.glm(
        "visits ~ " + " + ".join(predictors),
        used,
        family=sm.families.Poisson(),
        exposure=used.years.clip(upper=20),
        var_weights=used.iptw,
    ).fit(cov_type="HC0")
    names = levels_of(theirs)
    assert sorted(ours["coefficient"].index) == sorted(names)
    assert abs((ours["coefficient"].value[names].values - theirs.params) / theirs.bse).max() < 0.02
    assert ours["people"].value.item() == pytest.approx(len(used), abs=0.5)
    assert ours["events"].value.item() == pytest.approx(used.visits.sum(), rel=0.002)
    assert len(ours["covariance"]) == len(names) * (len(names) + 1) // 2
    for level, value in ours["covariance"].value.items():
        one, other = map(names.index, level.split(" & "))
        scale = theirs.bse.iloc[one] * theirs.bse.iloc[other]
        assert value == pytest.approx(theirs.cov_params().iloc[one, other], abs=0.03 * scale)


def test_a_product_of_three_and_the_groups_that_make_part_of_it_constant():
    predictors = ["age", "sex", "dose", "age:sex", "age:dose", "sex:dose", "age:sex:dose"]
    study = version_3(regression("linear", "pressure", predictors), 'group_by = ["sex"]')
    table = cohort(1500)
    for rows, formula, group in (
        (table, "age * sex * dose", {}),
        (table[table.sex == "M"], "age * dose", {"sex": "M"}),
    ):
        ours, theirs = fitted(study, table, **group), smf.ols(f"pressure ~ {formula}", rows).fit()
        assert abs((ours.value[levels_of(theirs)].values - theirs.params) / theirs.bse).max() < 0.02


def test_the_named_event_is_the_one_that_is_modelled():
    table = cohort(1500)
    study = version_3(regression("logistic", "status", ["age"], 'event_value = "relapse"'))
    theirs = smf.logit("died ~ age", table).fit(disp=False)
    ours = every_figure(study, table)
    assert list(ours["coefficient"].value) == pytest.approx(list(theirs.params), rel=0.002)
    assert ours["events"].value.item() == pytest.approx(table.died.sum(), abs=0.5)
    assert study.design.analyses[-1].event_name == "status=relapse"


def test_strata_and_late_entries_are_coxs():
    table = cohort(2000)
    table.loc[table.clinic == "b", "days"] **= 0.85
    table["entered"] *= np.where(table.sex == "M", 1.5, 0.5)
    study = version_3(
        f'{SURVIVAL}entry = "entered"\nstrata = "clinic"\npredictors = ["age", "sex"]'
    )
    seen = table[table.entered < table.days]
    terms = pd.DataFrame({"age": seen.age, "male": seen.sex == "M"})
    theirs = cox(seen, terms, entry=seen.entered.values, strata=seen.clinic.values)
    ours = every_figure(study, table)
    assert abs(gaps(ours["hazard_ratio"], theirs)).max() < 0.15
    assert ours["people"].value["model"] == pytest.approx(len(seen), abs=0.5)


def test_spells_are_summed_so_that_splitting_a_follow_up_changes_nothing():
    table = cohort(1000).reset_index(names="id").assign(entered=0.0)
    first = table.assign(days=table.days / 3, died=0)
    later = table.assign(entered=table.days / 4)  # it overlaps the first
    study = version_3(f'{SURVIVAL}entry = "entered"\npredictors = ["age"]', 'person = "id"')
    whole, split = every_figure(study, table), every_figure(study, pd.concat([later, first]))
    for statistic in ("hazard_ratio", "people", "events", "covariance"):
        assert list(split[statistic].value) == pytest.approx(
            list(whole[statistic].value), rel=0.003
        )


def yearly_rows(people):
    """Follow-up until death, in a row for each year. Visits are overdispersed between people."""
    rng, table = np.random.default_rng(0), cohort(people).reset_index(names="id")
    table["frailty"] = rng.gamma(4, 1 / 4, people) * np.exp(0.4 * (table.sex == "M"))
    rows = table.loc[table.index.repeat(np.ceil(table.days / 100))].reset_index(drop=True)
    year = rows.groupby("id").cumcount()
    years = np.minimum(rows.days / 100 - year, 1)
    died = rows.died * ~rows.id.duplicated(keep="last")
    visits = rng.poisson(2 * years * rows.frailty)
    return rows.assign(age=rows.age + year, years=years, died=died, visits=visits)


@pytest.mark.parametrize("outcome", ["died", "visits"])
@pytest.mark.parametrize(("epsilon", "people", "slack"), [(HUGE, 600, 0.03), (3, 4000, 1.5)])
def test_rates_add_up_a_persons_rows_and_cluster_their_errors(outcome, epsilon, people, slack):
    rows, text = yearly_rows(people), regression("poisson", outcome, ["sex", "age"])
    ours = every_figure(version_3(f'{text}exposure = "years"', 'person = "id"', epsilon), rows)
    glm = smf.glm(f"{outcome} ~ sex + age", rows, family=sm.families.Poisson(), exposure=rows.years)
    theirs = glm.fit(cov_type="cluster", cov_kwds={"groups": rows.id})
    coefficients, events = ours["coefficient"], ours["events"].iloc[0]
    assert abs((coefficients.value.values - theirs.params) / theirs.bse).max() < slack
    assert coefficients.caution.isna().all()
    assert events.value == pytest.approx(rows[outcome].sum(), abs=3 * events.standard_error + 0.5)
    if epsilon == HUGE:
        variances = ours["covariance"].value[[f"{name} & {name}" for name in coefficients.index]]
        assert list(variances) == pytest.approx(list(theirs.bse**2), rel=0.03)
        assert ours["people"].value.item() == pytest.approx(people, abs=0.5)


@pytest.mark.slow
def test_a_first_category_that_has_most_of_the_events_is_not_said_to_lack_them():
    rng, table = np.random.default_rng(0), cohort(5000)
    table["region"] = rng.choice(["north", "south", "west"], len(table), p=[0.75, 0.19, 0.06])
    table["died"] = (rng.random(len(table)) < np.where(table.region == "west", 0.2, 0.04)) * 1
    study = version_3(regression("logistic", "died", ["age", "region"]), epsilon=1)
    reasons = " ".join(r for seed in range(12) for r in fitted(study, table, seed).reason.dropna())
    assert "so strong an effect of region=west" in reasons
    assert "with region=north" not in reasons


@pytest.mark.slow
def test_a_number_that_separates_the_outcomes_is_said_to():
    table = cohort(3000).assign(died=lambda t: (t.age > 60) * 1)
    ours = fitted(version_3(regression("logistic", "died", ["age"]), epsilon=100), table)
    assert all("separate" in reason for reason in ours.reason)


def ageing_cohort(effect):
    """The hazard rises steeply with time, and so does the share who have a strong predictor."""
    rng, table = np.random.default_rng(0), cohort(10_000)
    entered = 900 * rng.beta(1, 2.5, len(table))
    is_ill = rng.random(len(table)) < 0.5 * (entered / 900) ** 2 + 0.01
    days = 160 * np.log(np.exp(entered / 160) + rng.exponential(200 * np.exp(-effect * is_ill)))
    end = entered + rng.uniform(0, 300, len(table))
    table = table.assign(entered=entered, days=np.minimum(days, end), died=(days < end) * 1)
    return table.assign(clinic=np.where(is_ill, "b", "a"))


AGEING = f'{SURVIVAL}entry = "entered"\npredictors = ["sex", "clinic"]'


@pytest.mark.slow
def test_hazards_settle_where_a_few_late_entrants_have_many_of_the_events():
    table, study = ageing_cohort(1.5), version_3(AGEING, epsilon=1)
    for seed in range(4):
        ours = fitted(study, table, seed)
        assert ours.reason.isna().all()
        assert list(np.log(ours.value)) == pytest.approx([0, 1.5], abs=0.2)


@pytest.mark.slow
def test_a_fit_that_has_not_settled_does_not_blame_its_many_events():
    table, study = ageing_cohort(6), version_3(AGEING, "stages = 4", epsilon=1)
    reasons = " ".join(r for seed in range(3) for r in fitted(study, table, seed).reason.dropna())
    assert table.died.sum() > 900
    assert "did not settle" in reasons
    assert "or too few rows without one" not in reasons


def test_events_at_yearly_visits_give_efrons_ratio():
    rng, table = np.random.default_rng(0), cohort(4000)
    onset = np.ceil(rng.exponential(4 / np.where(table.sex == "M", 2.05, 1)))
    until = rng.integers(3, 11, len(table))
    table = table.assign(days=np.minimum(onset, until) * 97, died=(onset <= until) * 1)
    theirs = cox(table, pd.DataFrame({"male": table.sex == "M", "dose": table.dose}))
    ours = fitted(version_3(f'{SURVIVAL}by = "sex"\npredictors = ["dose"]'), table)
    assert abs(gaps(ours, theirs)).max() < 0.5


def unequal_follow_up(count):
    """Men are followed for less long, and most events come early."""
    rng, table = np.random.default_rng(1), cohort(count)
    is_male = table.sex == "M"
    until = np.where(is_male, rng.uniform(100, 500, count), rng.uniform(900, 1200, count))
    hazard = rng.exponential(size=count) / np.where(is_male, 0.62, 1)
    onset = -60 * np.log(np.maximum(1 - hazard / 0.45, 1e-300))
    return table.assign(days=np.minimum(onset, until), died=(onset <= until) * 1)


@pytest.mark.slow
def test_unequal_follow_up_does_not_bias_a_ratio_and_version_2_says_that_it_may():
    table, text = unequal_follow_up(9000), f'{SURVIVAL}by = "sex"\npredictors = ["age"]'
    theirs = cox(table, pd.DataFrame({"male": table.sex == "M", "age": table.age}))
    fits = [fitted(version_3(text, epsilon=1), table, seed) for seed in range(5)]
    # The noise is about half a sampling error, so 0.7 is three standard errors of this mean.
    assert abs(np.mean([gaps(fit, theirs)[0] for fit in fits])) < 0.7
    assert fits[0].caution.isna().all()
    old = fitted(study_of(f"{COLUMNS}\n{text}"), table)
    assert all("version = 3" in caution for caution in old.caution)


@pytest.mark.slow
@pytest.mark.parametrize("top", ["", "version = 3"])
@pytest.mark.parametrize("family", ["logistic", "poisson", "hazards"])
def test_a_large_category_with_no_event_has_no_value_and_the_true_reason(family, top):
    table = cohort(15_000)
    table.loc[table.region == "south", ["died", "visits"]] = 0
    for seed in range(3):
        ours = fitted(study_of(model(family, ["age", "region"], top)), table, seed)
        assert list(ours.index[ours.value.isna()]) == ["region=south"]
        assert "too few events" in ours.reason["region=south"]
        assert "with region=south" in ours.reason["region=south"]


@pytest.mark.slow
@pytest.mark.parametrize("top", ["", "version = 3"])
def test_a_common_category_is_not_blamed_where_people_are_few(top):
    reasons = set()
    for seed in range(6):
        study = study_of(model("hazards", top=top))
        reasons |= set(fitted(study, cohort(800, seed), seed).reason.dropna())
    assert reasons
    assert not [reason for reason in reasons if "varies" in reason or "too rare" in reason]


def test_a_model_counts_the_rows_that_it_used():
    table = cohort(5000)
    table.loc[:2999, "dose"] = np.nan
    study = version_3(regression("logistic", "died", ["age", "dose"]), epsilon=1)
    ours = every_figure(study, table)
    for statistic, count in (("people", 2000), ("events", table.died[3000:].sum())):
        figure = ours[statistic].iloc[0]
        assert abs(figure.value - count) < 3.3 * figure.standard_error < 150


@pytest.mark.parametrize("top", ["", "version = 3"])
def test_an_outcome_like_wealth_gets_a_caution_and_an_ordinary_one_none(top):
    table, study = cohort(8000), study_of(model("linear", ["age", "sex"], top))
    assert fitted(study, table).caution.isna().all()
    wealth = np.random.default_rng(0).lognormal(0.5 + (table.age - 60) / 20, 1.3)
    assert all("logarithm" in why for why in fitted(study, table.assign(pressure=wealth)).caution)


def test_that_caution_stays_where_the_noise_empties_the_tally_of_long_scores(monkeypatch):
    monkeypatch.setattr(cautions, "_tallied_length", lambda _: -1.0)
    table, study = cohort(8000), study_of(model("linear", ["age", "sex"], "version = 3"))
    wealth = np.random.default_rng(0).lognormal(0.5 + (table.age - 60) / 20, 1.3)
    assert all("logarithm" in why for why in fitted(study, table.assign(pressure=wealth)).caution)


@pytest.mark.parametrize(("family", "top"), [("poisson", ""), ("hazards", "version = 3")])
def test_a_predictor_like_lymph_nodes_gets_a_caution(family, top):
    rng = np.random.default_rng(0)
    nodes = rng.negative_binomial(0.35, 0.35 / 3.05, 8000)
    risk = (1 + nodes) ** 0.5
    outcomes = {"visits": rng.poisson(risk), "days": rng.exponential(2000 / risk), "died": 1}
    study = study_of(model(family, ["sex", "dose"], top).replace("[0, 1000]", "[0, 100]", 1))
    ours = fitted(study, cohort(8000).assign(dose=nodes, **outcomes))
    assert "far values of dose" in ours.caution["dose"]
    assert "dose" not in str(ours.caution["sex=M"])


def test_a_fit_that_four_stages_cannot_settle_gives_no_value():
    rng, table = np.random.default_rng(0), cohort(8000)
    onset = rng.exponential(3000 * np.exp(-0.35 * (table.age - 60)))
    table = table.assign(days=onset, died=1)
    text = f'{SURVIVAL}predictors = ["age"]'
    assert "settle" in fitted(version_3(text, "stages = 4", 1), table).reason["age"]
    assert np.log(fitted(version_3(text, "", 1), table).value["age"]) == pytest.approx(
        0.35, abs=0.02
    )


@pytest.mark.parametrize("epsilon", [10, 1000, HUGE])
def test_four_stages_are_enough_for_a_linear_model_at_any_large_epsilon(epsilon):
    table = cohort(4000)
    ours = fitted(
        version_3(regression("linear", "pressure", ["age"]), "stages = 4", epsilon), table
    )
    theirs = smf.ols("pressure ~ age", table).fit()
    assert abs((ours.value.to_numpy(float) - theirs.params) / theirs.bse).max() < 1


def test_weights_that_vary_much_get_a_caution_until_they_are_capped():
    table = cohort(8000).assign(iptw=np.random.default_rng(0).lognormal(0, 1.1, 8000))
    text = f"version = 3\n{COLUMNS}{MORE_COLUMNS}\n"
    text += regression("logistic", "died", ["sex"], 'case_weights = "iptw"')
    assert all("iptw varies much" in caution for caution in fitted(study_of(text), table).caution)
    assert fitted(study_of(text.replace("[0, 50]", "[0, 3]")), table).caution.isna().all()


@pytest.mark.parametrize("name", ["named event", "competing"])
def test_a_fit_goes_on_without_a_stage_and_from_a_part_of_them(name):
    """The first and fourth stages have no result, and half the people leave after the sixth."""
    study = study_of(study_text(name).replace("stages = 6", "stages = 9"), 50)
    design, layout, table = study.design, study.layout, cohort(3000)
    both, rest = (totals.Totals(design, layout, study.read(t).table) for t in (table, table[:1500]))
    stages = []
    for number in range(9):
        levels = (both if number < 6 else rest).staged(stages)
        stages.append(None if number in (0, 3) else Noisy(levels / ROW_UNITS, 0.5))
    assert np.array_equal(both.staged(stages[:3]), both.staged(stages[:4]))

    analysis, (key, slot) = design.analyses[-1], list(layout.slots.items())[-1]
    sums = Sums(design, None, {}, {}, {key: [stage and slot.read(stage) for stage in stages]})
    figures_of = getattr(analysis, "hazard_ratios", analysis.figures)
    for counted, rows in ((range(6), table), (range(6, 9), table[:1500])):
        ours = {(f.statistic, f.level): f for f in figures_of(replace(sums, counted=counted))}
        people = next(f for (statistic, _), f in ours.items() if statistic == "people")
        assert people.value == pytest.approx(len(rows), abs=2)
        alone = fitted(study_of(study_text(name), HUGE), rows).loc["age"]
        reach = alone.population_high - alone.value
        assert ours[alone.statistic, "age"].value == pytest.approx(alone.value, abs=0.25 * reach)
    assert {f.reason for f in figures_of(replace(sums, counted=[1]))} == {
        "too few stages had a result"
    }


def test_with_many_rows_some_stages_leave_out_the_matrices_and_the_errors_stay_true():
    study, table = version_3(regression("logistic", "died", ["age"]), epsilon=100), cohort(4000)
    stages, slot = played(study, table), list(study.layout)[-1]
    progress = slot.block.progress([slot.read(stage) for stage in stages], 10)
    assert [bool(reading.hessian.std) for reading in progress.closing()[-2:]] == [False, True]
    records = estimates.staged_records(study.design, study.layout, stages)
    variance = next(record["value"] for record in records if record["level"] == "age & age")
    theirs = smf.logit("died ~ age", table).fit(disp=False, cov_type="HC0")
    assert variance == pytest.approx(theirs.bse["age"] ** 2, rel=0.05)


@pytest.mark.parametrize("stages", [4, 20])
def test_the_file_sets_the_stages_and_its_text_keeps_every_key(stages):
    for name in ("named event", "exposure", "spells"):
        study = study_of(study_text(name).replace("stages = 6", f"stages = {stages}"))
        again = Study.from_canonical(study.canonical)
        assert (again.design.analyses, again.stages) == (study.design.analyses, stages)


def test_a_column_whose_name_has_a_colon_is_no_product():
    document = tomllib.loads(f"epsilon = 1\n{COLUMNS}\n{regression('linear', 'days', ['age:sex'])}")
    document["columns"]["age:sex"] = {"range": [0, 1]}
    assert not parse(document).analyses[-1].interactions


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (regression("linear", "days", ["age", "age:sex"]), "needs 'sex' as a predictor too"),
        (regression("linear", "days", ["age:sex"]), "list its columns too"),
        (regression("linear", "days", ["age", "age:age"]), "has a column twice"),
        (regression("linear", "days", ["age", "age:sx"]), "did you mean 'sex'"),
        (regression("linear", "days", ["age", "sex", "age:sex", "sex:age"]), "listed twice"),
        (regression("linear", "days", ["age", "sex", "dose", "age:sex:dose"]), "needs 'age:sex'"),
        (regression("linear", "days", ["age"], 'exposure = "years"'), 'for family = "poisson"'),
        (regression("poisson", "days", ["age"], 'exposure = "days"'), "is the outcome"),
        (regression("poisson", "days", ["age"], 'exposure = "sex"'), "column with a range"),
        (regression("poisson", "days", ["age"], "event_value = 1"), 'for family = "logistic"'),
        (regression("logistic", "sex", ["age"]), "say which category"),
        (
            '[[regression]]\noutcome = "days"\npredictors = ["age", "sex", "age:sex"]',
            "add a family",
        ),
        ('[[regression]]\noutcome = "days"\npredictors = ["age"]\ncase_weights = "iptw"', "family"),
        (f'{SURVIVAL}by = "sex"\npredictors = ["dose", "sex:age"]', "needs 'age' as a predictor"),
    ],
)
def test_a_mistake_in_a_new_key_is_named(table, message):
    with pytest.raises(ConfigError, match=message):
        version_3(table)
