"""A request in plain words."""

import pytest
from network_support import MEANS, network_file, request

from cordp.network.description import as_text, describe
from cordp.network.journal import Entry

NETWORK = network_file()


def described(study, **settings):
    asked = request(NETWORK, {"epsilon": 1.0} | study, **settings)
    parts = describe(Entry.of(asked, "north", 0), asked.study)
    return {heading: [str(words) for words in lines] for heading, lines in parts.items()}


def test_every_kind_of_analysis_is_named_with_its_columns():
    survival = {"time": "days", "event": "died", "by": "arm", "predictors": ["age"]}
    study = {
        "group_by": ["sex"],
        "columns": {"age": {"std": True, "bins": 5}, "days": {}, "arm": {}, "died": {}},
        "correlation": {"columns": ["age", "days"]},
        "crosstab": [{"columns": ["arm", "died"]}],
        "regression": [{"outcome": "days", "predictors": ["age"]}],
    }
    assert sorted(described(study)["What it gives"]) == [
        "A linear model of 'days', from 'age'",
        "A table of counts, of 'arm' against 'died'",
        "All of that overall, and for each group by 'sex'",
        "Correlations between 'age' and 'days'",
        "Counts in each category of 'arm' and 'died'",
        "The average of 'days'",
        "The average, spread and histogram of 'age'",
    ]
    models = [
        {"family": "logistic", "outcome": "died", "predictors": ["age", "sex", "age:sex"]},
        {"family": "poisson", "outcome": "age", "predictors": ["arm"], "exposure": "days"},
    ]
    study = {"regression": models, "survival": [survival | {"strata": "sex"}]}
    assert sorted(described(study)["What it gives"]) == [
        "A Poisson model of 'age', from 'arm', as a rate over 'days'",
        "A logistic model of whether 'died' is '1', from 'age' and 'sex', with the joint effect "
        "of 'age' and 'sex'",
        "Survival curves of the time, 'days', until 'died' is '1', compared by 'arm', with a "
        "model that allows for 'age', within each 'sex'",
    ]


@pytest.mark.parametrize(
    ("where", "words"),
    [
        (None, "Everyone in the table"),
        ("age < 50.5", "Only the rows in which 'age' is below '50.5'"),
        (
            "year(admitted) >= 2015 and sex != 'F' and arm not in ['a', 'b']",
            "Only the rows in which the year of 'admitted' is at least '2015', and 'sex' is not "
            "'F', and 'arm' is none of 'a' or 'b'",
        ),
        ("starts(arm, ['a', 'b'])", "Only the rows in which 'arm' starts with 'a' or 'b'"),
        ("age > 5 or days > 9", "Only the rows for which this is true: 'age > 5 or days > 9'"),
        ("age > 5 and 9 < days", "Only the rows for which this is true: 'age > 5 and 9 < days'"),
        ("not age > 5", "Only the rows for which this is true: 'not age > 5'"),
    ],
)
def test_a_filter_is_put_in_words_whole_or_not_at_all(where, words):
    assert described(MEANS | {"where": where})["Whom it covers"] == [words]


def test_a_harmless_name_does_not_hide_the_column_that_is_read():
    parts = described({"columns": {"age": {"from": "100 * died"}}, "where": "days > 3"})
    assert sorted(parts["Columns it reads"][0].split(" and ")) == ["'days'", "'died'"]
    assert parts["What it derives"] == ["'age' stands for '100 * died'"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "'east', 'north' and 'south'; it needs them all"),
        ({"min_sites": 2}, "'east', 'north' and 'south'; it may run with any 2 of them"),
        ({"min_sites": 1}, "'east', 'north' and 'south'; it may run with this site alone"),
        ({"sites": ["north"]}, "'north' alone, so the figures are about this site"),
    ],
)
def test_a_site_is_told_when_it_may_stand_alone(settings, words):
    assert described(MEANS, **settings)["Sites"] == [words]


def test_a_studys_text_cannot_steer_a_terminal_or_a_format():
    name = "{0}{}\x1b[2J\u202e"
    asked = request(NETWORK, {"epsilon": 1, "columns": {name: {"from": "age", "range": [0, 99]}}})
    text = as_text(Entry.of(asked, "north", 0), asked.study)
    assert r"'{0}{}\x1b[2J\u202e' stands for 'age'" in text
    assert text.replace("\n", "").isprintable()
