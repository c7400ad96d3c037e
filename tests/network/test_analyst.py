"""`cordp.Network`, `cordp ask` and `cordp status`."""

import asyncio
import html
import json
import re
import signal
import subprocess

import numpy as np
import pytest
from hub_support import World, pooled, toml, value, world
from network_support import MEANS, MODEL, SITES

import cordp
from cordp.network.formula import parse_formula
from cordp.network.outcome import read_outcome
from cordp_common.transport.rpc.hub_pb2 import Verdict
from support import eventually

HUGE = 100_000


@pytest.fixture
def offline(tmp_path):
    """A network whose hub is not running, so that whatever passes has sent nothing."""
    return World(tmp_path, {})


def study_file(directory, keys, name="study.toml"):
    (directory / name).write_text(toml(keys))
    return directory / name


@pytest.mark.parametrize(
    ("formula", "predictors"),
    [
        ("y~a", ["a"]),
        (" y ~ 1 + a + b + a ", ["a", "b"]),
        ("y ~ a*b + c", ["a", "b", "c", "a:b"]),
        ("y ~ a + b + b:a + A:b", ["a", "b", "b:a"]),
        ("y ~ a*b*c", ["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]),
        ("y ~ a:b * c", ["c", "a:b", "a:b:c"]),
        (
            "y ~ body mass + sample.yr + `a+b (kg)` + âge",
            ["body mass", "sample.yr", "a+b (kg)", "âge"],
        ),
    ],
)
def test_a_formula_means_what_it_does_in_r(formula, predictors):
    assert parse_formula(formula) == ("y", predictors)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "must end with a column's name"),
        ("y", "one outcome, then ~"),
        ("y + z ~ a", "one outcome, then ~"),
        ("y ~ a ~ b", "one outcome, then ~"),
        ("y ~ a +", "must end with a column's name"),
        ("y ~ a ** 2", "needs a column's name before '*'"),
        ("y ~ `a` `b`", "needs +, : or * before"),
        ("y ~ a - 1", "but not '-'"),
        ("y ~ __import__('os').getpid()", "but not '('"),
        ("y ~ 1", "needs a predictor"),
        ("y ~ " + "*".join(f"x{n}" for n in range(40)), "over 100 terms"),
        (None, "a formula is text"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(cordp.ConfigError, match=re.escape(message)):
        parse_formula(formula)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: net.describe("agee", epsilon=1), "did you mean 'age'"),
        (lambda net: net.describe("age", by="days", epsilon=1), "groups need categories"),
        (lambda net: net.describe("age", epsilon=-1), "epsilon: must be a number"),
        (lambda net: net.describe(3, epsilon=1), "expected a name"),
        (lambda net: net.describe("age", epsilon=1, columns=["age"]), "columns must be a dict"),
        (lambda net: net.regress("sex ~ age", epsilon=1), "'sex' has categories"),
        (lambda net: net.regress("died ~ age", epsilon=1), 'pass family="logistic"'),
        (lambda net: net.regress("died ~ age", family="logit", epsilon=1), "did you mean 'logis"),
        (lambda net: net.survival("days", "sex", epsilon=1), "event_value"),
        (lambda net: net.run(MEANS, sites=["nort"]), "no site 'nort'; did you mean 'north'"),
        (lambda net: net.run(MEANS, sites=[]), "at least one site"),
        (lambda net: net.run(MEANS, min_sites=4), "min_sites must be a whole number from 1 to 3"),
        (lambda net: net.run(MEANS, wait=-1), "wait (seconds) must be"),
        (lambda net: net.run(MEANS, rows=5), "needs plan"),
        (lambda net: net.run(7), "a study is a file's path or a dict"),
        (lambda net: net.result("../x"), "16 hexadecimal digits"),
    ],
)
def test_a_mistake_is_named_before_anything_is_sent(offline, call, message):
    with pytest.raises(cordp.ConfigError, match=re.escape(message)):
        call(offline.analyst(retry_for=0.01))


def test_an_id_or_a_key_that_the_file_does_not_list_is_named(offline):
    with pytest.raises(cordp.ConfigError, match="does not list 'north' as an analyst"):
        offline.analyst("north")
    with pytest.raises(cordp.ConfigError, match="lists 'ana' with another key"):
        cordp.Network(offline.path, id="ana", identity=offline.directory / "bob.pem")


def test_a_hub_that_is_away_is_named(offline):
    with pytest.raises(cordp.SessionError, match=r"gave up on 127\.0\.0\.1.*connection refused"):
        offline.analyst(retry_for=0.1).status()


def test_a_forecast_needs_no_hub_and_is_that_of_the_studys_own_plan(offline, cli):
    forecast = offline.analyst().describe("age", epsilon=np.float32(1), plan=True, rows=500)
    assert (forecast.plan.clients, forecast.plan.trustees, forecast.plan.rows) == (3, 3, 500)
    assert list(forecast.to_frame()["statistic"]) == ["count", "mean", "std"]
    assert "age: mean" in repr(forecast)
    path = study_file(offline.directory, {"epsilon": 1, "columns": {"age": {"std": True}}})
    status, out, _ = cli("ask", path, *offline.flags(), "--plan", "--rows", 500, "--json")
    assert (status, json.loads(out)["statistics"]) == (0, forecast.statistics)


async def test_a_first_table_is_that_of_the_pooled_rows(tmp_path):
    async with world(tmp_path) as net:
        bands = {"band": {"from": "age", "edges": (18, 60, 100)}}
        where = "year(admitted) >= 2015"
        result = await net.call(
            "describe", "age", "band", by="arm", where=where, columns=bands, epsilon=HUGE
        )
    age = pooled("age")[(pooled("arm") == "b") & (pooled("admitted") > "2015")]
    group = {"arm": "b"}
    assert value(result, "age", group=group) == pytest.approx(age.mean(), abs=0.1)
    assert value(result, "age", "std", group=group) == pytest.approx(age.std(), abs=0.2)
    younger = value(result, "band", "frequency", "[18, 60)", group)
    assert younger == pytest.approx((age < 60).sum(), abs=0.5)
    assert list(result.to_frame()["value"]) == [record["value"] for record in result.statistics]


@pytest.mark.slow
async def test_a_model_agrees_with_statsmodels_and_shows_each_stage(tmp_path, capsys):
    import pandas
    from statsmodels.formula.api import logit

    formula = "died ~ age + sex * arm"
    async with world(tmp_path) as net:
        result = await net.call("regress", formula, family="logistic", stages=6, epsilon=HUGE)
    rows = pandas.DataFrame({name: pooled(name) for name in ("died", "age", "sex", "arm")})
    fit = logit(formula, rows).fit(disp=False)
    for ours, theirs in (("age", "age"), ("sex=M:arm=b", "sex[T.M]:arm[T.b]")):
        found = value(result, "died", "coefficient", ours)
        assert found == pytest.approx(fit.params[theirs], abs=0.3 * fit.bse[theirs])
    stages = [int(each) for each in re.findall(r"(?m)^stage (\d) of 6$", capsys.readouterr().err)]
    assert stages
    assert stages == sorted(set(stages))


async def test_survival_passes_on_every_key(offline, monkeypatch):
    monkeypatch.setattr(cordp.Network, "run", lambda self, keys, **_: self.study(keys))
    columns = {
        "fate": {"from": "died + 1", "categories": [0, 1, 2]},
        "start": {"from": "days / 2", "range": [0, 1000]},
    }
    keys = {"by": "arm", "predictors": ["age"], "strata": "sex", "entry": "start", "bins": 5}
    keys |= {"event_value": "2", "competing": ["1"], "case_weights": None}
    study = offline.analyst().survival("days", "fate", columns=columns, epsilon=1, stages=5, **keys)
    (table,) = json.loads(study.canonical)["survival"]
    assert table == keys | {"time": "days", "event": "fate", "weight": 1}
    assert (study.stages, study.design.described) == (5, {})


async def test_a_result_is_saved_and_shown_with_its_text_as_text(tmp_path):
    odd = '"><script>alert(1)</script>'
    async with world(tmp_path) as net:
        result = await net.call("run", MEANS | {"columns": {"arm": {"categories": ["a", odd]}}})
        outcome = await net.nodes["north"].link.outcome(result.id)
    result.save(out := tmp_path / "results")
    (out / "round-0010.npy").write_bytes(b"of an earlier study in ten stages")
    result.save(out)
    names = {"report.html", "statistics.csv", "round-0001.npy", "study.json"}
    assert {path.name for path in out.iterdir()} == names
    shown = re.fullmatch(
        r'<iframe sandbox="" [^<>]*srcdoc="([^"<>]*)"></iframe>', result._repr_html_()
    )
    assert html.unescape(shown[1]) == (out / "report.html").read_text("utf-8")
    assert "arm: frequency a" in repr(result)
    (out / "study.json").unlink()
    with pytest.raises(cordp.ConfigError, match="is not from a network's study"):
        result.save(out)
    with pytest.raises(cordp.SessionError, match=r"outcome is not valid.*differs"):
        read_outcome(outcome, net.analyst().study(MEANS))


async def test_the_commands(tmp_path, cli):
    async def run(*arguments, status=0):
        code, out, err = await asyncio.to_thread(cli, *arguments, *net.flags())
        assert code == status, err
        return out, err

    path, results = study_file(tmp_path, MEANS | {"epsilon": HUGE}), tmp_path / "results"
    async with world(tmp_path) as net:
        assert "No study has been asked yet" in (await run("status"))[0]
        out, _ = await run("ask", path, "--json", "--sites", "east, north", "--output", results)
        first = json.loads(out)
        assert (first["sites"], first["responders"]) == (["east", "north"], 2)
        assert first["statistics"][0]["value"] == pytest.approx(600, abs=1)
        assert json.loads((results / "study.json").read_text())["id"] == first["id"]
        out, err = await run("ask", path, "--sites", "north,east", "--output", results)
        assert out.startswith(f"study {first['id']}: 2 of 2 sites (east, north)")
        assert "nothing is spent; --again" in err

        other = study_file(tmp_path, MEANS, "other.toml")
        _, err = await run("ask", other, "--output", results, status=2)
        assert "has the results of another study" in err
        net.nodes["south"].answer = Verdict.AWAITING_APPROVAL
        later = (await run("ask", other, "--no-wait"))[0].strip()
        await eventually(lambda: net.schedule.entry(later).awaited == ["south"])
        assert re.search(f"{later} +ana .* waiting for south", (await run("status"))[0])
        _, err = await run("ask", "--result", later, "--no-wait", status=1)
        assert "waiting for 'south', which has yet to approve it" in err
        net.nodes["south"].answer = Verdict.AGREED
        net.nodes["south"].report()
        assert json.loads((await run("ask", "--result", later, "--json"))[0])["id"] == later

        await eventually(lambda: not net.schedule.sessions)
        await net.stop("south")
        await eventually(lambda: not net.schedule.nodes["south"].is_online)
        status = json.loads((await run("status", "--json"))[0])
        shown = [
            (s["id"], s["online"], s["epsilon_spent"], s["max_epsilon"]) for s in status["sites"]
        ]
        assert shown == [
            ("east", True, 2, 1000),
            ("north", True, 2, 1000),
            ("south", False, 1, 1000),
        ]
        assert [study["status"] for study in status["studies"]] == ["finished"] * 2
        assert "has no study" in (await run("ask", "--result", "0" * 16, status=1))[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ask"], "give a study file, --result ID or --cancel ID"),
        (["ask", "--result", "0" * 16, "--again"], "--again is for a study file"),
        (["ask", "none.toml"], "none.toml: cannot read the study file"),
    ],
)
def test_bad_usage_has_status_2(offline, cli, arguments, message):
    status, _, err = cli(*arguments, *offline.flags())
    assert (status, message in err) == (2, True)


def test_a_hub_will_not_speak_plaintext_to_parties_that_expect_tls(tmp_path, cli):
    net = World(tmp_path, {}, tls=True)
    status, _, err = cli("hub", "--network", net.path, "--state", tmp_path / "hub")
    assert (status, "pass --tls-cert and --tls-key" in err) == (2, True)


@pytest.mark.slow
async def test_the_hub_and_the_analyst_are_killed_and_go_on(tmp_path, spawn):
    """The hub dies in each stage in turn, and the analyst once, by Ctrl-C."""
    net = World(tmp_path, {})
    path = study_file(tmp_path, MODEL | {"epsilon": HUGE, "columns": {"age": {}}})

    def start_hub():
        quiet = {"stderr": subprocess.DEVNULL}
        return spawn("hub", "--network", net.path, "--state", tmp_path / "hub", **quiet)

    def ask():
        return spawn("ask", path, *net.flags(), "--json", "--again", "--retry-for", 200)

    hub, first = start_hub(), ask()
    net.launch(*SITES)
    north = net.nodes["north"]
    try:
        for stage in range(1, 5):
            north.stops_before, north.stopped = stage, False
            north.go_on.set()
            north.go_on.clear()
            await eventually(lambda: north.stopped)
            if stage == 1:
                while not (await asyncio.to_thread(first.stderr.readline)).startswith("stage"):
                    assert first.poll() is None
                first.send_signal(signal.SIGINT)
                assert "goes on at the hub" in (await asyncio.to_thread(first.communicate))[1]
                second = ask()
                while "has yet to end" not in await asyncio.to_thread(second.stderr.readline):
                    assert second.poll() is None
            hub.kill()
            hub.wait()
            hub = start_hub()
            await eventually(lambda: not north.link.is_connected)
            await eventually(lambda: north.link.is_connected)
        north.go_on.set()
        out, err = await asyncio.to_thread(second.communicate)
    finally:
        await net.stop(*SITES)
    assert second.returncode == 0, err
    assert json.loads(out)["statistics"][0]["value"] == pytest.approx(900, abs=1)
    assert net.uploads == dict.fromkeys(SITES, 4)
    hub.terminate()
    hub.wait(60)
