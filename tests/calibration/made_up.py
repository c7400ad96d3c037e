"""Situations of made-up people. Each is hard for the method in one way, which its name gives.

`placebo` acts on nothing but is correlated with age, so its null is true. Ranges are loose.
"""

import numpy as np
import pandas as pd

from .situation import Situation, columns_of

COLUMNS = {
    "age": (0, 120),
    "dose": (0, 1000),
    "placebo": (-50, 50),
    "marker": (0, 100),
    "sex": ["F", "M"],
    "arm": ["A", "B"],
    "region": ["north", "south", "west"],
    "site": ["a", "b", "c", "d"],
    "stage": ["I", "II", "III", "IV"],
    "y": (0, 400),
    "event": (0, 1),
    "visits": (0, 365),
    "years": (0, 20),
    "iptw": (0, 50),
    "entry": (0, 10),
    "time": (0, 10),
    "status": ["relapse", "alive", "death"],
}
USUAL = ["age", "dose", "sex", "region", "placebo"]
SITUATIONS: list[Situation] = []


def situation(name, tables, columns=None, **known):
    """Adds the situation whose people the decorated function draws. The study has the columns that
    its `tables` name, as COLUMNS has them unless `columns` says otherwise."""
    columns = columns or {}
    specs = {n: spec for n, spec in COLUMNS.items() if n in _words(tables)} | columns
    document = tables | {"columns": columns_of(specs)}

    def add(draw):
        SITUATIONS.append(Situation(name, document, draw, **known))
        return draw

    return add


def _words(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return {word for each in value for word in _words(each)}
    return set(str(value).split(":"))


def model(family, predictors=USUAL, **keys):
    outcome = {"logistic": "event", "poisson": "visits"}.get(family, "y")
    table = {"family": family} if family else {}
    return {"regression": [table | {"outcome": outcome, "predictors": predictors} | keys]}


def survival(predictors=None, **keys):
    table = {"time": "time", "event": "event"} | ({"predictors": predictors} if predictors else {})
    return {"survival": [table | keys]}


def choose(rng, count, name, shares=None):
    return pd.Categorical.from_codes(rng.choice(len(COLUMNS[name]), count, p=shares), COLUMNS[name])


def people(rng, count):
    """`risk` is the usual linear predictor, with a standard deviation of about 0.6."""
    age = rng.normal(60, 10, count).clip(18, 100)
    table = pd.DataFrame(
        {
            "age": age,
            "dose": rng.gamma(4, age / 12),
            "placebo": (age - 60) / 10 + rng.normal(0, 1, count),
            "sex": choose(rng, count, "sex"),
            "arm": choose(rng, count, "arm"),
            "region": choose(rng, count, "region", [0.5, 0.3, 0.2]),
        }
    )
    risk = 0.04 * (age - 60) + 0.02 * (table.dose - 20) + 0.4 * (table.sex == "M")
    return table.assign(risk=risk - 0.3 * (table.region == "west"))


def chance(rng, log_odds):
    return (rng.logistic(size=len(log_odds)) < log_odds) * 1


def with_outcomes(rng, table, risk):
    """An outcome for each family. The counts are overdispersed."""
    return table.assign(
        y=130 + 10 * risk + rng.normal(0, 10, len(table)),
        event=chance(rng, risk - 1),
        visits=rng.poisson(np.exp(0.5 + risk) * rng.gamma(2, 1 / 2, len(table))),
    )


def followed(rng, table, risk, until, scale=12.0, shape=1.0):
    """Weibull times with proportional hazards. A shape under 1 has most events early."""
    onset = scale * (rng.exponential(size=len(table)) / np.exp(risk)) ** (1 / shape)
    return table.assign(time=np.minimum(onset, until), event=(onset <= until) * 1)


def visits_of(rng, table):
    """From 1 to 12 rows a person. Older people have more."""
    counts = 1 + rng.binomial(11, (table.age / 120) ** 2)
    return table.assign(id=table.index).iloc[np.repeat(table.index, counts)].reset_index(drop=True)


def confounded(rng, table, strength=1.0):
    """Older people get arm B, and `iptw` is the inverse of the true chance of a person's arm."""
    propensity = 1 / (1 + np.exp(-strength * (table.age - 60) / 10))
    is_treated = rng.random(len(table)) < propensity
    arm = pd.Categorical.from_codes(is_treated.astype(int), COLUMNS["arm"])
    return table.assign(arm=arm, iptw=1 / np.where(is_treated, propensity, 1 - propensity))


NULL = {"nulls": ("placebo",)}
FAMILIES = ("linear", "logistic", "poisson")

# ---- Regressions


def ordinary(rng, count):
    table = people(rng, count)
    return with_outcomes(rng, table, table.risk)


def strong(rng, count):
    table = people(rng, count)
    outcomes = with_outcomes(rng, table, 4 * table.risk)
    visits = rng.poisson(np.exp(2 * table.risk))
    return outcomes.assign(y=130 + 25 * table.risk + rng.normal(0, 2, count), visits=visits)


def several_rows(rng, count):
    """A person's rows go together, and the dose changes between them."""
    table = people(rng, count)
    rows = visits_of(rng, table.assign(own=rng.normal(0, 1, count)))
    change = rng.normal(0, 3, len(rows))
    rows = rows.assign(dose=rows.dose + 12 + change, risk=rows.risk + 0.02 * change)
    shared = rng.logistic(size=count)[rows.id]
    threshold = np.where(rng.random(len(rows)) < 0.6, shared, rng.logistic(size=len(rows)))
    return rows.assign(
        y=130 + 10 * rows.risk + 8 * rows.own + rng.normal(0, 6, len(rows)),
        event=(threshold < rows.risk - 1) * 1,
    )


def interacting(rng, count):
    table = people(rng, count)
    is_b = table.arm == "B"
    risk = (0.04 + 0.02 * is_b) * (table.age - 60) + 0.4 * (table.sex == "M") - 0.3 * is_b
    return with_outcomes(rng, table.assign(risk=risk), risk)


def weighted(rng, count):
    """Weighted, the arms are alike in age, and the arm has no effect."""
    table = confounded(rng, people(rng, count))
    return with_outcomes(rng, table, table.risk)


for family in FAMILIES:
    situation(f"{family}, ordinary", model(family), **NULL)(ordinary)
    situation(f"{family}, strong effects", model(family), **NULL)(strong)
for family in ("linear", "logistic"):
    situation(f"{family}, several rows a person", {"person": "id"} | model(family), **NULL)(
        several_rows
    )
    situation(
        f"{family}, interactions",
        model(family, ["arm", "age", "sex", "arm:age", "arm:sex"]),
        nulls=("arm=B:sex=M",),
    )(interacting)
    situation(
        f"{family}, case weights",
        model(family, ["arm", "sex"], case_weights="iptw"),
        nulls=("arm=B",),
    )(weighted)
situation("logistic, four stages", {"stages": 4} | model("logistic"), **NULL)(ordinary)
situation("poisson, five stages", {"stages": 5} | model("poisson"), **NULL)(strong)
situation("linear, twenty stages", {"stages": 20} | model("linear", ["age", "sex"]))(ordinary)
situation("linear, groups", {"group_by": ["arm"]} | model("linear"), **NULL)(ordinary)
situation(
    "linear, one round",
    model(None, ["age", "sex", "arm"]),
    {"age": (18, 100), "y": (70, 190)},
    nulls=("arm=B",),
)(ordinary)
situation(
    "linear, one round with loose ranges",
    model(None, ["age", "sex", "arm"]),
    {"age": (0, 160)},
    may_withhold=True,
    must_flag=("age",),
)(ordinary)


@situation("linear, unequal variances", model("linear"), **NULL)
def unequal_variances(rng, count):
    table = people(rng, count)
    spread = 3 + 4 * abs(table.placebo) + 10 * (table.region == "west")
    return table.assign(y=130 + 10 * table.risk + rng.normal(0, spread))


@situation("linear, collinear", model("linear", ["age", "marker", "sex", "placebo"]), **NULL)
def collinear(rng, count):
    table = people(rng, count)
    marker = table.age**2 / 120 + rng.normal(0, 2, count)  # correlated 0.98 with age
    return table.assign(
        marker=marker, y=100 + 0.3 * (table.age + marker) + rng.normal(0, 10, count)
    )


@situation("linear, skewed errors", model("linear"), {"y": (0, 5000)}, may_withhold=True, **NULL)
def skewed_errors(rng, count):
    table = people(rng, count)
    return table.assign(y=100 + 10 * table.risk + 10 * rng.lognormal(0, 1, count))


@situation(
    "linear, skewed like wealth",
    model("linear"),
    {"y": (0, 100_000)},
    is_true_model=False,
    may_withhold=True,
    **NULL,
)
def wealth(rng, count):
    table = people(rng, count)
    return table.assign(y=rng.lognormal(2.5 + table.risk, 1.3))


@situation("linear, sites that differ", model("linear", ["age", "sex", "site", "placebo"]), **NULL)
def sites_differ(rng, count):
    """In size, in age, in the outcome's level and in its spread."""
    table, site = people(rng, count), choose(rng, count, "site", [0.6, 0.25, 0.1, 0.05])
    shift, level, spread = np.array([[0, 10, -15, 5], [0, -20, 30, 60], [8, 12, 6, 20]])[
        :, site.codes
    ]
    age = table.age + shift
    return table.assign(site=site, age=age, y=100 + level + 0.4 * age + rng.normal(0, spread))


@situation("linear, missing values", model("linear"), people=20_000, **NULL)
def missing_values(rng, count):
    """Three rows in five are incomplete, and more of the old people's."""
    table = ordinary(rng, count)
    return table.assign(
        dose=table.dose.mask(rng.random(count) < table.age / 130),
        region=table.region.mask(rng.random(count) < 0.18),
        y=table.y.mask(rng.random(count) < 0.1),
    )


@situation("logistic, rare events", model("logistic"), may_withhold=True, **NULL)
def rare_events(rng, count):
    table = people(rng, count)
    return table.assign(event=chance(rng, table.risk - 3.8))


@situation(
    "logistic, a rare category", model("logistic", ["age", "sex", "stage"]), may_withhold=True
)
def rare_category(rng, count):
    table, stage = people(rng, count), choose(rng, count, "stage", [0.6, 0.35, 0.04, 0.01])
    risk = 0.04 * (table.age - 60) + np.array([0, 0.3, 1, 2])[stage.codes]
    return table.assign(stage=stage, event=chance(rng, risk - 1.5))


@situation(
    "logistic, extreme case weights",
    model("logistic", ["arm", "sex"], case_weights="iptw"),
    nulls=("arm=B",),
    is_true_model=False,
    may_withhold=True,
)
def extreme_weights(rng, count):
    """A few people have weights over 30. Cutting those would bring the confounding back."""
    table = confounded(rng, people(rng, count), strength=1.5)
    return with_outcomes(rng, table, 2 * table.risk)


MANY = [f"x{number}" for number in range(15)]


@situation(
    "logistic, fifteen predictors",
    model("logistic", MANY),
    dict.fromkeys(MANY, (-100, 100)),
    nulls=("x14",),
)
def many_predictors(rng, count):
    values = rng.normal(size=(count, len(MANY))) + 0.6 * rng.normal(size=(count, 1))
    risk = values @ np.linspace(0.3, 0, len(MANY)) / 2
    return pd.DataFrame(values, columns=MANY).assign(event=chance(rng, risk - 0.5))


SEPARATED = {
    "people": 15_000,
    "may_withhold": True,
    "unknowable": ("region=south",),
    "false_reasons": ("too few rows", "varies too little", "too rare"),
}


@situation("poisson, separation", model("poisson", ["age", "region"]), **SEPARATED)
@situation("logistic, separation", model("logistic", ["age", "region"]), **SEPARATED)
def separation(rng, count):
    """5,000 people of one category have no event."""
    table = people(rng, count).assign(region=choose(rng, count, "region"))
    table = with_outcomes(rng, table, 0.04 * (table.age - 60))
    can = table.region != "south"
    return table.assign(event=table.event * can, visits=table.visits * can)


SKEWED = ["age", "sex", "marker", "placebo"]


def with_marker(rng, count, effect):
    """A marker like a serum level, with a kurtosis over 20."""
    table = people(rng, count).assign(marker=rng.lognormal(0.2, 0.75, count))
    risk = 0.04 * (table.age - 60) + 0.4 * (table.sex == "M") + effect(table.marker)
    return with_outcomes(rng, table.assign(risk=risk), risk)


@situation("logistic, a skewed predictor", model("logistic", SKEWED), may_withhold=True, **NULL)
def skewed_predictor(rng, count):
    return with_marker(rng, count, lambda marker: 0.3 * (marker - 1.5))


MISFIT = {"is_true_model": False, "may_withhold": True, **NULL}


@situation("poisson, a skewed predictor that misfits", model("poisson", SKEWED), **MISFIT)
@situation("linear, a skewed predictor that misfits", model("linear", SKEWED), **MISFIT)
def logarithmic_predictor(rng, count):
    return with_marker(rng, count, lambda marker: 0.8 * np.log(marker))


@situation(
    "logistic, event_value and where",
    {"where": "starts(icd, ['I21', 'I22']) and year(min(admitted, seen)) >= 2015"}
    | model("logistic", ["age", "sex"], outcome="status", event_value="relapse"),
    {"status": ["relapse", "alive"]},
    people=16_000,
    for_r=lambda rows: rows[rows.is_wanted],
)
def named_event(rng, count):
    """The event is listed first, and the rows that `where` drops have the opposite effects."""
    table, code = people(rng, count), rng.choice(4, count, p=[0.4, 0.3, 0.2, 0.1])
    days = pd.date_range("2013-01-01", "2025-12-31")
    admitted, seen = rng.integers(len(days), size=(2, count))
    is_wanted = (code < 2) & (days.year[np.minimum(admitted, seen)] >= 2015)
    event = chance(rng, np.where(is_wanted, table.risk, -table.risk) - 1)
    return table.assign(
        icd=pd.Categorical.from_codes(code, ["I21.4", "I220", "I25.1", "XI21"]),
        admitted=pd.Categorical.from_codes(admitted, days.astype(str)),
        seen=pd.Categorical.from_codes(seen, days.astype(str)),
        status=pd.Categorical.from_codes(1 - event, ["relapse", "alive"]),
        is_wanted=is_wanted,
    )


@situation("poisson, exposure", model("poisson", [*USUAL, "arm"], exposure="years"), **NULL)
def exposure(rng, count):
    """One arm is watched for far longer, and one row in twenty not at all."""
    table = people(rng, count)
    years = rng.gamma(2, np.where(table.arm == "B", 2.0, 0.4)).clip(0, 20)
    years *= rng.random(count) > 0.05
    return table.assign(years=years, visits=rng.poisson(0.3 * years * np.exp(table.risk)))


def until_leaving(rng, table, rate, leaves):
    """People are to be watched for up to five years. `leaves` is the chance that one stops at an
    event, given how many they have had."""
    count, rate = len(table), rate * np.exp(table.risk.to_numpy())
    planned, years, visits = rng.uniform(0.5, 5, count), np.zeros(count), np.zeros(count, int)
    stays = np.ones(count, bool)
    while stays.any():
        years = np.minimum(years + stays * rng.exponential(1 / rate), planned)
        stays &= years < planned
        visits += stays
        stays &= rng.random(count) >= leaves(visits)
    return table.assign(years=years, visits=visits)


RATE = model("poisson", exposure="years")


@situation("poisson, some leave after each event", RATE, **NULL)
def leaving(rng, count):
    return until_leaving(rng, people(rng, count), 1.2, lambda _: 0.3)


@situation("poisson, the third event ends the exposure", {"person": "id"} | RATE, **NULL)
def third_event(rng, count):
    """Each person's follow-up is in two rows."""
    table = until_leaving(rng, people(rng, count), 0.6, lambda visits: visits >= 3)
    early = rng.binomial(table.visits, 0.5)
    halves = (table.assign(visits=visits) for visits in (early, table.visits - early))
    return pd.concat(halves).reset_index(names="id").assign(years=lambda rows: rows.years / 2)


@situation("poisson, an event of 0 or 1 ends the exposure", RATE, {"visits": (0, 1)}, **NULL)
@situation("poisson, the first event ends the exposure", RATE, **NULL)
def first_event(rng, count):
    return until_leaving(rng, people(rng, count), 0.1, lambda _: 1)


@situation("poisson, a common event of 0 or 1 ends the exposure", RATE, {"visits": (0, 1)}, **NULL)
def common_first_event(rng, count):
    return until_leaving(rng, people(rng, count), 0.4, lambda _: 1)


EVERYTHING = model("poisson", ["arm", "sex", "arm:sex"], exposure="years", case_weights="iptw")


def exposed(rng, rows):
    years = rng.uniform(0.1, 2, len(rows))
    rate = 0.5 * np.exp(rows.risk - 0.3 * (rows.arm == "B"))
    return rows.assign(years=years, visits=rng.poisson(rate * years))


@situation(
    "poisson, exposure, weights and an interaction",
    {"person": "id"} | EVERYTHING,
    nulls=("arm=B:sex=M",),
    may_withhold=True,
    must_flag=("(intercept)", "arm=B"),  # a dozen people with large weights move these
)
def exposed_visits(rng, count):
    """A person's rows are added up, as their time at risk is."""
    return exposed(rng, visits_of(rng, confounded(rng, people(rng, count))))


@situation("poisson, exposure and stabilised weights", EVERYTHING, nulls=("arm=B:sex=M",))
def exposed_people(rng, count):
    table = confounded(rng, people(rng, count), strength=0.4)
    return exposed(rng, table.assign(iptw=table.iptw / 2))


@situation("poisson, counts with a log-normal spread", model("poisson"), **NULL)
def spread_counts(rng, count):
    table = people(rng, count)
    return table.assign(visits=rng.poisson(np.exp(1 + table.risk + rng.normal(0, 0.7, count))))


@situation("poisson, skewed counts", model("poisson"), may_withhold=True, **NULL)
def skewed_counts(rng, count):
    table = people(rng, count)
    return table.assign(visits=rng.poisson(np.exp(1 + table.risk) * rng.gamma(0.3, 1 / 0.3, count)))


# ---- Adjusted hazards, and their curves


@situation("hazards, five stages", {"stages": 5} | survival(USUAL), may_withhold=True, **NULL)
@situation("hazards, ordinary", survival(USUAL), **NULL)
def ordinary_hazards(rng, count):
    table = people(rng, count)
    return followed(rng, table, table.risk, rng.uniform(2, 14, count))


def unequal_follow_up(rng, count, effect):
    """Arm B is followed for 1 to 5 years and arm A for 9 or more. Most events come early."""
    table = people(rng, count)
    is_b = table.arm == "B"
    until = np.where(is_b, rng.uniform(1, 5, count), rng.uniform(9, 12, count))
    risk = 0.02 * (table.age - 60) + 0.2 * (table.sex == "M") + effect * is_b
    early = followed(rng, table, risk, np.inf, scale=2.5).time
    early = -0.6 * np.log(np.maximum(1 - early / 1.1, 1e-300))  # this hazard halves in 5 months
    onset = np.minimum(early, followed(rng, table, risk, np.inf, scale=500).time)
    return table.assign(time=np.minimum(onset, until), event=(onset <= until) * 1)


UNEQUAL = survival(["age", "sex"], by="arm")


@situation(
    "hazards, unequal follow-up in version 2",
    {"version": 2} | UNEQUAL,
    people=9000,
    may_withhold=True,
    must_flag=("arm=B",),
)
@situation("hazards, unequal follow-up", UNEQUAL, people=9000)
def unequal_with_effect(rng, count):
    return unequal_follow_up(rng, count, np.log(0.62))


@situation(
    "curves, unequal follow-up and no effect", survival(by="arm"), nulls=("arm=B", "log_rank")
)
@situation("hazards, unequal follow-up and no effect", UNEQUAL, nulls=("arm=B", "log_rank"))
def unequal_without_effect(rng, count):
    return unequal_follow_up(rng, count, 0.0)


@situation("hazards, a registry with nine terms", survival([*USUAL, "stage"]), **NULL)
def registry(rng, count):
    """Later stages and older people entered more lately, and so are followed for less long."""
    table, stage = people(rng, count), choose(rng, count, "stage", [0.4, 0.3, 0.2, 0.1])
    until = rng.uniform(0.5, 14 - 3 * stage.codes) * np.where(table.age > 65, 0.6, 1)
    risk = table.risk + np.array([0, -0.5, 0.3, 0.6])[stage.codes]
    return followed(rng, table.assign(stage=stage), risk, until, scale=15, shape=0.6)


TIED = {"is_true_model": False, "may_withhold": True}


@situation("curves, ties at yearly visits", survival(by="arm"), **TIED)
@situation("hazards, ties at yearly visits", survival(["placebo"], by="arm"), **TIED, **NULL)
def yearly_visits(rng, count):
    table = people(rng, count)
    until = rng.integers(3, 11, count)
    table = followed(rng, table, np.log(2.05) * (table.arm == "B"), until, scale=4)
    return table.assign(time=np.ceil(table.time))


def stays(rng, count, risk):
    """A mean of 4 days, in a range of 0 to 100 with ten bins."""
    table = people(rng, count)
    return followed(rng, table, risk(table), 100.0, scale=4)


COARSE = {"columns": {"time": (0, 100)}, "may_withhold": True}


@situation(
    "curves, coarse bins and no effect", survival(by="arm"), nulls=("arm=B", "log_rank"), **COARSE
)
def stays_alike(rng, count):
    return stays(rng, count, lambda table: np.zeros(count))


@situation("curves, coarse bins", survival(by="arm"), **COARSE)
def stays_apart(rng, count):
    return stays(rng, count, lambda table: -0.3 * (table.arm == "B"))


@situation("hazards, coarse bins", survival(USUAL), **COARSE, **NULL)
def coarse_hazards(rng, count):
    """The hazard also falls steeply within the first bin."""
    table = people(rng, count)
    return followed(rng, table, table.risk, 100.0, scale=4, shape=0.7)


@situation(
    "hazards, strong effects in four stages",
    {"stages": 4} | survival(USUAL),
    may_withhold=True,
    **NULL,
)
@situation("hazards, strong effects", survival(USUAL), **NULL)
def strong_hazards(rng, count):
    table = people(rng, count)
    return followed(rng, table, 2.5 * table.risk, rng.uniform(4, 14, count), scale=25, shape=1.3)


@situation("hazards, rare events", survival(["age", "sex", "placebo"]), may_withhold=True, **NULL)
def rare_hazards(rng, count):
    table = people(rng, count)
    risk = 0.04 * (table.age - 60) + 0.4 * (table.sex == "M")
    return followed(rng, table, risk, rng.uniform(2, 14, count), scale=220)


@situation("hazards, separation", survival(["age", "region"]), **SEPARATED)
def separated_hazards(rng, count):
    table = people(rng, count).assign(region=choose(rng, count, "region"))
    risk = np.where(table.region == "south", -50, 0.04 * (table.age - 60))
    return followed(rng, table, risk, rng.uniform(2, 14, count))


@situation("hazards, a skewed predictor that misfits", survival(SKEWED), **MISFIT)
def lymph_nodes(rng, count):
    table = people(rng, count).assign(marker=rng.negative_binomial(0.35, 0.35 / 3.05, count))
    risk = 0.02 * (table.age - 60) + 0.55 * np.log1p(table.marker)
    return followed(rng, table, risk, rng.uniform(4, 14, count), scale=20)


@situation(
    "hazards, 2,200 people",
    survival(["age", "sex", "region", "stage"]),
    people=2200,
    may_withhold=True,
    false_reasons=("varies too little", "too rare"),
)
def few_people(rng, count):
    table = people(rng, count).assign(stage=choose(rng, count, "stage"))
    return followed(rng, table, np.zeros(count), rng.uniform(0, 20, count), scale=16)


@situation("hazards, strata", survival(["age", "placebo"], by="arm", strata="site"), **NULL)
def strata(rng, count):
    """Each site has a baseline of its own shape, its own follow-up and its own share in arm B."""
    table, site = people(rng, count), choose(rng, count, "site", [0.45, 0.3, 0.15, 0.1])
    scale, shape, until, share = np.array(
        [[20, 8, 30, 5], [1, 0.7, 1.5, 1], [14, 10, 12, 4], [0.3, 0.6, 0.5, 0.8]]
    )[:, site.codes]
    is_b = rng.random(count) < share
    table = table.assign(site=site, arm=pd.Categorical.from_codes(is_b * 1, COLUMNS["arm"]))
    risk = 0.04 * (table.age - 60) - 0.4 * is_b
    return followed(rng, table, risk, rng.uniform(until / 3, until), scale, shape)


@situation("curves, delayed entry", survival(by="arm", entry="entry"), is_true_model=False)
@situation("hazards, delayed entry", survival(["age", "placebo"], by="arm", entry="entry"), **NULL)
def delayed_entry(rng, count):
    """Arm B enters later, the hazard rises, and only those who last until their entry are seen."""
    table = people(rng, count)
    is_b, shape = table.arm == "B", 1.5
    entry = rng.uniform(0, np.where(is_b, 6, 3)) * (rng.random(count) < np.where(is_b, 0.7, 0.5))
    risk = 0.04 * (table.age - 60) - 0.4 * is_b
    spent = (entry / 9) ** shape + rng.exponential(size=count) / np.exp(risk)
    onset, until = 9 * spent ** (1 / shape), entry + rng.uniform(1, 10, count)
    return table.assign(entry=entry, time=np.minimum(onset, until), event=(onset <= until) * 1)


SPELLS = {"person": "id"}


@situation(
    "curves, spells", SPELLS | survival(by="arm", entry="entry"), nulls=("arm=B", "log_rank")
)
@situation("hazards, spells", SPELLS | survival(["arm", "age"], entry="entry"), nulls=("arm=B",))
def transplants(rng, count):
    """A transplant with no effect moves a person to arm B, if they live to get it."""
    table = people(rng, count).assign(id=np.arange(count), entry=0.0, arm="A")
    table = followed(rng, table, 0.01 * (table.age - 60), rng.uniform(3, 14, count), 8, 0.8)
    wait = rng.exponential(3, count) * (rng.random(count) < 0.85)
    gets = (wait < table.time) & (wait < 10)
    before = table.assign(time=table.time.mask(gets, wait), event=table.event * ~gets)
    return pd.concat([before, table.assign(entry=wait, arm="B")[gets]], ignore_index=True)


@situation(
    "hazards, several rows a person",
    {"person": "id"} | survival(["age", "sex"]),
    for_r=lambda rows: rows[rows.is_last],
)
def yearly_rows(rng, count):
    """A row for each visit at which the person was well, and then the last."""
    table = people(rng, count)
    risk = 0.04 * (table.age - 60) + 0.4 * (table.sex == "M")
    rows = visits_of(rng, followed(rng, table, risk, rng.uniform(2, 14, count)))
    is_last = ~rows.id.duplicated()
    earlier = rows.time * rng.random(len(rows))
    return rows.assign(
        is_last=is_last, time=rows.time.where(is_last, earlier), event=rows.event * is_last
    )


@situation(
    "hazards, case weights",
    survival(["arm", "sex"], case_weights="iptw"),
    nulls=("arm=B",),
    is_true_model=False,
)
def weighted_hazards(rng, count):
    table = confounded(rng, people(rng, count))
    return followed(rng, table, table.risk, rng.uniform(2, 14, count))


@situation(
    "hazards, interactions",
    survival(["arm", "age", "sex", "arm:age", "arm:sex"]),
    nulls=("arm=B:sex=M",),
)
def interacting_hazards(rng, count):
    table = interacting(rng, count)
    return followed(rng, table, table.risk, rng.uniform(2, 14, count))


def tidied(rows):
    """Overlaps count once, and nothing after the first event."""
    return rows[rows.is_tidy]


@situation(
    "curves, untidy spells",
    SPELLS | survival(by="arm", entry="entry"),
    is_true_model=False,
    may_withhold=True,  # a life table clips a person with so many entries and exits
    for_r=tidied,
)
@situation(
    "hazards, untidy spells and a dose that changes",
    SPELLS | survival(["dose", "arm", "placebo"], entry="entry"),
    for_r=tidied,
    **NULL,
)
def untidy_spells(rng, count):
    """Up to four spells with gaps between. Some come twice, some are empty, and some follow the
    event."""
    table = people(rng, count).assign(id=np.arange(count))
    rows = table.iloc[np.repeat(table.index, 4)].reset_index(drop=True)
    entry = np.tile([0, 2.5, 5, 7.5], count) + rng.uniform(0, 0.6, len(rows)) * (rows.index % 4 > 0)
    rows = rows.assign(entry=entry, dose=rows.dose + rng.gamma(2, 4, len(rows)))
    risk = 0.02 * (rows.dose - 28) - 0.4 * (rows.arm == "B")
    rows = followed(rng, rows, risk, rng.uniform(1, 1.9, len(rows)), scale=9)
    rows = rows.assign(time=rows.entry + rows.time)
    rows = rows.assign(is_tidy=rows.groupby("id").event.cumsum() == rows.event)
    twice = rows[rows.event == 0].sample(frac=0.1, random_state=rng)
    empty = rows.sample(frac=0.05, random_state=rng).assign(time=lambda t: t.entry, event=1)
    return pd.concat([rows, pd.concat([twice, empty]).assign(is_tidy=False)], ignore_index=True)


@situation(
    "hazards, that cross", survival(["age", "placebo"], by="arm"), is_true_model=False, **NULL
)
def crossing_hazards(rng, count):
    """Arm B does worse at first and better later, so Cox's ratio is an average."""
    table = people(rng, count)
    shape = np.where(table.arm == "B", 0.6, 1.4)
    return followed(rng, table, 0.04 * (table.age - 60), rng.uniform(2, 14, count), 11, shape)


COMPETING = {"event": "status", "event_value": "relapse", "competing": ["death"], "by": "arm"}


@situation("curves, competing risks", survival(**COMPETING), is_true_model=False)
@situation("hazards, competing risks", survival(["age", "placebo"], **COMPETING), **NULL)
def competing_risks(rng, count):
    """Arm B has fewer relapses and more deaths."""
    table = people(rng, count)
    is_b, older = table.arm == "B", table.age - 60
    relapse = 14 * (rng.exponential(size=count) / np.exp(0.02 * older - 0.4 * is_b)) ** (1 / 0.8)
    death = rng.exponential(12 * np.exp(-0.06 * older - 0.5 * is_b))
    times = np.array([relapse, rng.uniform(2, 14, count), death])
    status = pd.Categorical.from_codes(times.argmin(axis=0), COLUMNS["status"])
    return table.assign(time=times.min(axis=0), status=status)


@situation(
    "curves, competing risks and delayed entry",
    survival(**COMPETING, entry="entry"),
    is_true_model=False,
)
def competing_after_entry(rng, count):
    table = competing_risks(rng, 2 * count)
    table = table.assign(entry=rng.uniform(0, 4, len(table)) * (rng.random(len(table)) < 0.6))
    return table[table.time > table.entry].head(count)


# ---- Curves, cross-tables and columns, which take one round


@situation("curves, ordinary", survival(by="arm"))
def ordinary_curves(rng, count):
    table = people(rng, count)
    return followed(rng, table, -0.4 * (table.arm == "B"), rng.uniform(1, 14, count), 6, 1.2)


@situation(
    "curves, early events and late losses in wide bins",
    survival(by="arm", bins=3),
    may_withhold=True,
)
def wide_bins(rng, count):
    """Within each bin, most events come before most people are lost."""
    table = people(rng, count)
    until = np.where(table.arm == "B", rng.exponential(4, count), rng.uniform(2, 14, count))
    return followed(rng, table, -0.4 * (table.arm == "B"), until, scale=6, shape=0.5)


@situation("curves, groups", {"group_by": ["sex"]} | survival(by="arm", bins=5))
def curves_in_groups(rng, count):
    table = people(rng, count)
    risk = np.where(table.sex == "M", 0.2, 0.0) - 0.4 * (table.arm == "B")
    return followed(rng, table, risk, rng.uniform(1, 14, count), 6)


@situation("curves, nobody followed past 3.2 years", survival(bins=5), {"time": (0, 5)})
def short_follow_up(rng, count):
    return followed(rng, people(rng, count), np.zeros(count), 3.2, scale=4.1)


@situation(
    "curves, a small arm with rare events",
    survival(by="region"),
    nulls=("region=south", "region=west", "log_rank"),
    may_withhold=True,
)
def small_arm(rng, count):
    table = people(rng, count).assign(region=choose(rng, count, "region", [0.75, 0.2, 0.05]))
    return followed(rng, table, np.zeros(count), rng.uniform(2, 14, count), scale=60)


@situation("curves, thinning in thirty bins", survival(by="arm", bins=30))
def nearly_all(rng, count):
    """Nearly everybody has the event, and nobody is lost."""
    table = people(rng, count)
    return followed(rng, table, 0.3 * (table.arm == "B"), np.inf, scale=3)


@situation("curves, thinning in small arms", survival(by="region"), may_withhold=True)
def thin_arms(rng, count):
    table = people(rng, count).assign(region=choose(rng, count, "region", [0.85, 0.1, 0.05]))
    return followed(rng, table, 0.4 * (table.region == "south"), rng.uniform(2, 14, count), 6)


@situation("curves, thinning to a plateau", survival(by="arm"))
def cured(rng, count):
    """A tenth of arm A never has the event, and a twentieth of arm B. The rest have it early."""
    table = people(rng, count)
    is_cured = rng.random(count) < np.where(table.arm == "B", 0.05, 0.1)
    return followed(rng, table, np.where(is_cured, -50, 0), 12.0, scale=1)


def two_by_two(rng, count, share, risks):
    arm = choose(rng, count, "arm", [1 - share, share])
    return pd.DataFrame({"arm": arm, "event": (rng.random(count) < np.array(risks)[arm.codes]) * 1})


TABLE, BINARY = {"crosstab": [{"columns": ["arm", "event"]}]}, {"event": [0, 1]}
MEASURES = ("chi_square", "risk_ratio", "risk_difference", "odds_ratio")


@situation("cross-table, a strong effect", TABLE, BINARY)
def strong_table(rng, count):
    return two_by_two(rng, count, 0.3, [0.1, 0.7])


@situation("cross-table, rare events", TABLE, BINARY)
def rare_table(rng, count):
    return two_by_two(rng, count, 0.25, [0.01, 0.02])


@situation("cross-table, rare events and no effect", TABLE, BINARY, nulls=MEASURES)
def null_table(rng, count):
    return two_by_two(rng, count, 0.15, [0.025, 0.025])


@situation("cross-table, several rows a person", {"person": "id"} | TABLE, BINARY, nulls=MEASURES)
def repeated_table(rng, count):
    return several_rows(rng, count)


@situation(
    "cross-table, rare categories",
    {"crosstab": [{"columns": ["stage", "region"]}]},
    nulls=("chi_square",),
)
def sparse_table(rng, count):
    return people(rng, count).assign(stage=choose(rng, count, "stage", [0.8, 0.17, 0.02, 0.01]))


@situation(
    "columns, skewed",
    {"correlation": {"columns": ["marker", "age"]}},
    {"marker": {"range": [0, 20], "std": True, "quantiles": [0.5, 0.9]}, "age": (18, 100)},
    nulls=("correlation",),
)
def skewed_column(rng, count):
    return people(rng, count).assign(marker=rng.lognormal(0.5, 0.75, count))
