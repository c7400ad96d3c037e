"""Studies with `adjacency`, in which each client is one person."""

import asyncio
import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from client_support import EXACT, Board
from study_support import pick, study_of

import cordp
from cordp import kinds
from cordp.lab.simulation.cohort import cohort_for
from cordp.study import Study, report, terminal
from cordp.study.forecast import forecast
from support import all_results, serving

FORMATS = Path(__file__).parents[1] / "formats"
COLUMNS = """
group_by = ["os"]
[columns]
os = { categories = ["linux", "mac"] }
ms = { range = [0, 1000], std = true, bins = 5, missing = [-1] }
mb = { range = [0, 100] }
crashed = { categories = [false, true] }
"""
TABLES = """
[[crosstab]]
columns = ["os", "crashed"]
[[regression]]
outcome = "ms"
predictors = ["mb"]
"""
REPLACE, ZERO_OUT = (f'adjacency = "{name}"\n{COLUMNS}' for name in ("replace", "zero-out"))
RECORD = {"os": "mac", "ms": 412, "mb": 30.5, "crashed": False}


def devices(count, seed=0):
    rng = np.random.default_rng(seed)
    mb = rng.uniform(0, 100, count)
    columns = {
        "os": rng.choice(["linux", "mac", "bsd"], count, p=[0.5, 0.4, 0.1]),
        "ms": np.where(rng.random(count) < 0.1, -1, rng.normal(300 + 5 * mb, 150)),
        "mb": mb,
        "crashed": rng.random(count) < 0.3,
    }
    return pd.DataFrame(columns)


def vector_of(study, data):
    return kinds.choose(study.plan(clients=10), study=study).offer(data).draw()


def played(study, plan, clients, trials=1):
    """Each trial's statistics from the real protocol, if only these of the plan's clients come."""
    vectors = np.zeros((plan.clients, study.dim))
    vectors[: len(clients)] = [vector_of(study, records) for records in clients]
    masks = [np.arange(plan.clients) < len(clients)] * trials
    results = list(cohort_for(plan, 1).run(vectors, masks, "unbiased", workers=1))
    return results[0], [study.statistics(result, plan) for result in results]


def test_the_sample_keeps_its_canonical_text_and_sets_the_plan():
    study = Study.load(FORMATS / "study-3-clients.toml")
    assert study.canonical == (FORMATS / "study-3-clients.json").read_text().strip()
    assert Study.from_canonical(study.canonical) == study
    plan = study.plan(clients=100, trustees=3, rounds=365, max_participations=30)
    assert (plan.adjacency, plan.clip, plan.rows, plan.max_rows) == ("replace", 1, None, None)
    assert (plan.dim, plan.sensitivity, plan.charged_rounds) == (178, 2, 30)
    assert study_of(ZERO_OUT).plan(clients=100).sensitivity == 1
    assert study_of(ZERO_OUT).design.version == 3
    assert "adjacency" not in study_of(f"version = 3\n{COLUMNS}").canonical


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"version = 2\n{REPLACE}", "adjacency needs version 3"),
        (f'adjacency = "zero_out"\n{COLUMNS}', 'adjacency: must be "replace" or "zero-out"'),
        (f"adjacency = [1]\n{COLUMNS}", 'adjacency: must be "replace" or "zero-out"'),
        (f'adjacency = "row"\n{COLUMNS}', "adjacency: .* leave it out"),
        (f'{COLUMNS}adjacency = "replace"', "move adjacency to the top"),
        (f'person = "id"\n{REPLACE}', "person: with adjacency, each client is one person"),
        (f"stages = 10\n{REPLACE}", "stages: a study with adjacency has no stages"),
        (f'{REPLACE}{TABLES}family = "linear"', r"regression\[1\]: is fitted in stages"),
        (
            f'{REPLACE}[[survival]]\ntime = "ms"\nevent = "crashed"\npredictors = ["mb"]',
            r"survival\[1\]: is fitted in stages",
        ),
    ],
)
def test_what_makes_no_sense_for_whole_clients_is_refused(text, message):
    with pytest.raises(cordp.ConfigError, match=message):
        study_of(text)


def test_a_plan_or_a_study_of_a_weaker_unit_is_refused():
    study, weaker = study_of(REPLACE), study_of(ZERO_OUT)
    with pytest.raises(cordp.ConfigError, match="leave out --rows"):
        study.plan(clients=10, rows=1000)
    with pytest.raises(cordp.PrivacyError, match="its adjacency is zero-out"):
        study.check_plan(weaker.plan(clients=10))
    assert study.difference(weaker) == "adjacency is 'replace' here, but 'zero-out' there"
    assert study.difference(study_of(COLUMNS)) == "adjacency is 'replace' here, but 'row' there"


def test_records_frames_and_files_give_one_vector(tmp_path):
    study, table = study_of(REPLACE), devices(7)
    table.to_csv(tmp_path / "own.csv", index=False)
    expected = vector_of(study, table.to_dict("records"))
    for data in (table, table.to_dict("list"), tmp_path / "own.csv"):
        np.testing.assert_allclose(vector_of(study, data), expected, atol=1e-8)
    each = [vector_of(study, record) for record in table.assign(ms=5).to_dict("records")]
    np.testing.assert_allclose(vector_of(study, table.assign(ms=5)), np.mean(each, 0), atol=1e-8)
    assert np.array_equal(vector_of(study, [RECORD]), vector_of(study, RECORD))
    assert np.linalg.norm(expected) < 1


def test_what_a_record_lacks_is_missing_and_the_client_is_told():
    study = study_of(REPLACE)
    for record in ({"os": "mac"}, {"OS ": "Mac", "ms": "1,500", "mb": [1], "crashed": None}):
        site = study.read(record, lenient=True)
        assert [check.missing for check in site.columns] == [0, 1, 1, 1]
        assert "1 value(s) of 'ms' are missing" in site.warnings
    assert study.read([]).warnings == [
        "there are no rows, so this client adds only its share of the noise"
    ]
    with pytest.raises(cordp.InputError, match="record 2 must map names to values"):
        study.read([RECORD, 412])


def test_no_warning_says_whether_where_keeps_the_person():
    study = study_of(f'where = "crashed == 1"\n{REPLACE}')
    kept, left = (study.read(RECORD | {"crashed": each}) for each in (True, False))
    assert (kept.kept_rows, left.kept_rows) == (1, 0)
    assert kept.warnings == left.warnings


@pytest.mark.parametrize("settings", [{"trustees": 2}, {"degree": 4, "max_colluders": 0}])
def test_the_figures_are_those_of_pandas_and_statsmodels_below_the_threshold(settings):
    stats = pytest.importorskip("statsmodels.api").stats
    from statsmodels.formula.api import ols

    study, table = study_of(REPLACE + TABLES, EXACT), devices(150)
    plan = study.plan(clients=160, min_responders=152, **settings)
    result, (statistics,) = played(study, plan, table.to_dict("records"))
    assert result.below_threshold
    table["ms"] = table.ms.mask(table.ms == -1).clip(0, 1000)

    def check(record, value, interval=None):
        assert record["standard_error"] < 0.02 * abs(value)
        assert abs(record["value"] - value) < 4.5 * record["standard_error"]
        if interval is not None:
            ends, room = (record["population_low"], record["population_high"]), np.ptp(interval)
            assert ends == pytest.approx(tuple(interval), abs=0.05 * room)

    for group, rows in (({}, table), ({"os": "mac"}, table[table.os == "mac"])):
        ms = rows.ms.dropna()
        check(pick(statistics, "ms", "count", None, **group), len(ms))
        check(pick(statistics, "ms", "std", None, **group), ms.std())
        interval = stats.DescrStatsW(ms).tconfint_mean()
        check(pick(statistics, "ms", "mean", None, **group), ms.mean(), interval)
        crashes = rows.crashed.sum()
        interval = len(rows) * np.array(
            stats.proportion_confint(crashes, len(rows), method="wilson")
        )
        check(pick(statistics, "crashed", "frequency", "true", **group), crashes, interval)
    middle = table.ms.between(400, 600, "left").sum()
    check(pick(statistics, "ms", "histogram", "[400, 600)"), middle)
    cell = pd.crosstab(table.os, table.crashed).loc["mac", True]
    check(pick(statistics, "os", "cell", "mac & true"), cell)
    check(pick(statistics, "ms", "coefficient", "mb"), ols("ms ~ mb", table).fit().params["mb"])


def test_a_client_with_many_records_weighs_as_much_as_one_with_one():
    study, table = study_of(REPLACE, EXACT), devices(60)
    owner = np.minimum(np.arange(60), 9)
    clients = [rows for _, rows in table.groupby(owner)]
    _, (statistics,) = played(study, study.plan(clients=10, trustees=2), clients)
    means = table[["mb", "crashed"]].groupby(owner).mean()
    assert pick(statistics, "mb", "mean", None)["value"] == pytest.approx(means.mb.mean(), abs=0.3)
    crashes = pick(statistics, "crashed", "frequency", "true")["value"]
    assert crashes == pytest.approx(means.crashed.sum(), abs=0.05)


@pytest.mark.parametrize("epsilon", [1, EXACT])
@pytest.mark.parametrize("uploads", [1, 2])
def test_a_round_with_next_to_nobody_gives_no_wrong_figure(epsilon, uploads):
    study = study_of(REPLACE + TABLES, epsilon)
    plan = study.plan(clients=50, trustees=3)
    result, (statistics,) = played(study, plan, [RECORD] * uploads)
    json.dumps(statistics, allow_nan=False)
    mean, count = (pick(statistics, "ms", name, None) for name in ("mean", "count"))
    assert abs(count["value"] - uploads) < 4.5 * count["standard_error"]
    if epsilon == 1:
        assert (mean["value"], mean["reason"]) == (None, "too few clients")
    else:
        assert abs(mean["value"] - 412) < 4.5 * mean["standard_error"]
    page = report.files(study, result, plan, statistics)["report.html"].decode()
    assert "Fewer clients uploaded than the 45 planned for." in page


@pytest.mark.slow
@pytest.mark.parametrize("adjacency", ["replace", "zero-out"])
def test_errors_are_as_stated_and_as_forecast_when_half_the_clients_come(adjacency):
    """The noise in 4,000 counts gives its size to 1.1%, so 5% is over four standard errors."""
    levels = list(range(40))
    study = study_of(f'adjacency = "{adjacency}"\ncolumns.k = {{ categories = {levels} }}', 400)
    plan = study.plan(clients=80, min_responders=80, trustees=2, rounds=9, max_participations=4)
    clients = [[{"k": level} for level in levels]] * 40
    _, trials = played(study, plan, clients, trials=100)
    counts = [record for statistics in trials for record in statistics[:40]]
    errors = np.array([record["value"] - 1 for record in counts])
    stated = counts[0]["standard_error"]
    assert stated < 0.3  # so that next to no count is raised to zero
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(stated, rel=0.05)
    assert np.mean([r["low"] <= 1 <= r["high"] for r in counts]) == pytest.approx(0.95, abs=0.015)
    expected = forecast(study, replace(plan, min_responders=40))
    assert expected.rows == 40
    assert expected.statistics[0]["standard_error"] == pytest.approx(stated)


@pytest.mark.parametrize("text", [REPLACE, ZERO_OUT])
def test_the_guarantee_names_its_unit_and_its_rounds(text):
    study = study_of(text, 8)
    plan = study.plan(clients=3, trustees=2, rounds=9, max_participations=4)
    result, (statistics,) = played(study, plan, [RECORD] * 3)
    *_, said = terminal.shown(study, plan, statistics)
    page = report.files(study, result, plan, statistics)["report.html"].decode()
    assert page.count("zero-out") == 3 * (text == ZERO_OUT)  # the facts, methods and guarantee
    for shown in (said, page.partition("</style>")[2]):
        assert ("weaker" in shown) == (text == ZERO_OUT)
        assert "the 4 of 9 rounds that a client may upload in" in shown
        assert "adding or removing" not in shown.lower()
        assert " site" not in shown


def test_plan_check_and_simulate(cli, tmp_path):
    (path := tmp_path / "study.toml").write_text(f"epsilon = 500\n{ZERO_OUT}")
    table = devices(60).assign(device=np.arange(60) // 2)
    table.to_csv(tmp_path / "rows.csv", index=False)
    files = ("--study", path, "--input", tmp_path / "rows.csv")
    _, out, _ = cli("plan", *files[:2], "--clients", 1000, "--min-responders", 300, "--trustees", 3)
    assert "upload in a round: 300" in out
    assert "weaker than replace" in out
    assert "leave out --rows" in cli("plan", *files[:2], "--clients", 10, "--rows", 99)[2]
    assert "60 rows; all are taken as one person's" in cli("client", *files, "--check")[1]
    simulate = ("simulate", *files, "--trustees", 2, "--dropouts", 0, "--seed", 1, "--json")
    for flags, clients in (((), 60), (("--split-by", "device"), 30)):
        printed = json.loads(cli(*simulate, *flags)[1])
        assert (printed["responders"], printed["unit"]) == (clients, "client")
        assert printed["adjacency"] == "zero-out"
        mean = pick(printed["statistics"], "mb", "mean", None)
        assert mean["true_value"] == pytest.approx(table.mb.mean())
        assert abs(mean["value"] - mean["true_value"]) < 4.5 * mean["standard_error"]
    assert "each row is a client. That makes 60" in cli(*simulate, "--clients", 10)[2]


@pytest.mark.slow
async def test_clients_submit_records_and_each_party_names_the_unit(tmp_path, caplog, cli):
    caplog.set_level(logging.INFO, "cordp")
    study, board = study_of(ZERO_OUT, EXACT), Board(tmp_path)
    own = [RECORD, [RECORD, RECORD | {"ms": 12}], pd.DataFrame([RECORD | {"ms": 876}])]
    plan = study.plan(clients=3, trustees=3)
    async with board.session(plan, running=(), study=study) as server:
        trustees = asyncio.gather(*(board.run(server.address, name) for name in board.names))
        for name, data in zip("abc", own, strict=True):
            await board.submit(server.address, name, data, study=study, state=tmp_path / name)
        (result,) = await all_results(server)
        await trustees
    assert result.alpha == 1
    assert pick(result.statistics, "ms", "mean", None)["value"] == pytest.approx(500, abs=10)
    verified = [line for line in caplog.messages if line.startswith("verified")]
    assert len(verified) >= 3
    assert all("(zero-out adjacency" in line for line in verified)
    assert "zeroing one client" in cli("budget", "--state", tmp_path / "a")[1]


@pytest.mark.slow
async def test_it_runs_on_a_roster():
    study = study_of(REPLACE, EXACT)

    async def take_part(address, ms):
        async with cordp.Client(address, id=str(ms), study=study, max_epsilon=EXACT) as client:
            return await client.contribute(RECORD | {"ms": ms})

    async with asyncio.timeout(120), serving(study.plan(clients=3), study=study) as server:
        results = await asyncio.gather(*(take_part(server.address, ms) for ms in (100, 200, 900)))
    assert pick(results[0].statistics, "ms", "mean", None)["value"] == pytest.approx(400, abs=15)
