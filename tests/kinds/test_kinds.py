"""Each kind of data through the public classes, over real gRPC."""

import asyncio
import logging

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import cordp
from cordp.inputs.export import results_csv
from cordp_common.transport.schema import Column
from support import all_results, contribute, runner_of, serving, small_plan

pytestmark = pytest.mark.timeout(120)

EXACT = {"max_epsilon": 1e6}
ROWS = EXACT | {"allow_adjacency": "row"}
STUDY = "epsilon = 1e6\ndelta = 1e-6\n[columns]\nage = { range = [18, 90] }\n"


def exact_plan(**changes):
    return small_plan(**{"clients": 2, "min_responders": 2, "dim": 2, "epsilon": 1e6} | changes)


@pytest.mark.parametrize(
    "table",
    [pd.DataFrame, pl.DataFrame, pa.table, lambda it: pd.DataFrame(it).iloc[0]],
    ids=["pandas", "polars", "arrow", "series"],
)
async def test_the_same_columns_in_another_order_are_lined_up(table):
    async with serving(exact_plan(dim=3), estimator="unbiased") as server:
        first, second = await asyncio.gather(
            contribute(server.address, "a", table({"x": [0.8], "y": [0.1], "z": [0.3]}), **EXACT),
            contribute(server.address, "b", table({"Y": [0.1], "z": [0.3], "x": [0.8]}), **EXACT),
        )
        (result,) = await all_results(server)
        by_name = dict(zip(map(str.lower, server.names), result.estimate, strict=True))
    np.testing.assert_allclose(np.ravel(first.estimate), [0.8, 0.1, 0.3], atol=0.01)
    np.testing.assert_allclose(np.ravel(second.estimate), [0.1, 0.3, 0.8], atol=0.01)
    assert by_name == pytest.approx({"x": 0.8, "y": 0.1, "z": 0.3}, abs=0.01)


async def test_other_columns_are_refused_before_anything_is_spent():
    async with (
        serving(exact_plan()) as server,
        cordp.Client(server.address, id="a", **EXACT) as first,
        cordp.Client(server.address, id="b", **EXACT) as second,
    ):
        await first._client.name_columns(("x", "y"))
        with pytest.raises(cordp.InputError, match="'z' is not among the session's, which are 'x'"):
            await second.contribute(pd.DataFrame({"x": [0.1], "z": [0.2]}))
        assert not second._client.membership.participant.spent


async def test_both_sides_warn_of_useless_means_before_anything_is_spent(caplog):
    plan = cordp.plan(clients=10, dim=1, epsilon=1)
    async with (
        serving(plan, bounds={"age": (17, 90)}) as server,
        cordp.Client(server.address, id="a"),
    ):
        warned = {it.name for it in caplog.records if "a study (--study)" in it.getMessage()}
        assert warned == {"cordp.server", "cordp.client"}
    caplog.clear()
    serving(cordp.plan(clients=1000, dim=1, epsilon=4), bounds={"age": (17, 90)})
    assert not caplog.records


async def test_bounded_means_skip_missing_values():
    frames = [pd.DataFrame({"age": ages}) for ages in ([30, None, 50], ["20", "?", "oops"])]
    async with serving(exact_plan(dim=1), bounds={"age": (0, 100)}) as server:
        calls = (contribute(server.address, f"c{i}", it, **EXACT) for i, it in enumerate(frames))
        result, _ = await asyncio.gather(*calls)
    assert result.estimate["age"] == pytest.approx(30, abs=0.5)


async def test_marked_buffers_stay_at_home_and_unmarked_ones_get_a_warning(caplog):
    torch = pytest.importorskip("torch")
    weights, buffers = torch.nn.BatchNorm1d(64).state_dict(), ["running_*"]
    assert cordp.dimension(weights, buffers=buffers) == 128
    plan = exact_plan(clients=1, min_responders=1, dim=128, epsilon=1, clip=20)
    async with serving(plan, like=weights, buffers=buffers) as server:
        result = await contribute(server.address, "a", weights, buffers=buffers)
    assert (result.estimate["running_var"] == 1).all()
    assert not caplog.records
    async with serving(exact_plan(clients=1, min_responders=1, dim=256, clip=20)) as server:
        await contribute(server.address, "a", weights, **EXACT)
    assert "buffers=['*running_*']" in caplog.text


@pytest.mark.parametrize("name", ["a\xa0b", "क्\u200dष", "\u200fשם", "a\u2028b"])
def test_a_columns_name_is_written_as_it_was(name):
    assert name in results_csv(np.zeros(1), 1.0, [Column(name, 0, 1)], 1.0).decode("utf-8-sig")


def test_an_invisible_character_does_not_hide_a_formula():
    table = results_csv(np.zeros(1), 1.0, [Column("\u200b=1+1", 0, 1)], 1.0)
    assert "\n'\u200b=1+1," in table.decode("utf-8-sig")


async def contribute_rows(address, name, *arguments, **options):
    async with cordp.Client(address, id=name, **ROWS) as client:
        return await client.contribute_rows(*arguments, **options)


async def test_rows_are_clipped_summed_and_divided_by_the_public_count(caplog):
    sites = {
        "many": [[3.0, 4.0]] * 30 + [[None, 1]],
        "frame": pd.DataFrame({"x": [0.5, None, "oops"], "y": [0.0, 1, 1]}),
        "empty": [],
    }
    async with serving(exact_plan(clients=3, adjacency="row", rows=50)) as server:
        assert runner_of(server).session.terms.live
        calls = (contribute_rows(server.address, *site) for site in sites.items())
        result, *_ = await asyncio.gather(*calls)
    np.testing.assert_allclose(result.estimate, [18.5 / 50, 24 / 50], atol=1e-3)
    assert (result.responders, result.alpha) == (3, 1)
    ours = [it for it in caplog.records if it.name.startswith("cordp")]  # old grpcio logs too
    assert not [it for it in ours if it.levelno >= logging.WARNING]


async def test_each_round_takes_a_fresh_sample_and_an_empty_one_still_uploads():
    settings = {"adjacency": "row", "rows": 200, "sample_rate": 0.25, "rounds": 3, "dim": 200}
    batches = []

    def one_hot(indices):
        batches.append(indices)
        return np.eye(200)[indices]

    def site(address, name, count):
        with cordp.BlockingClient(address, id=name, **ROWS) as client:
            return [client.contribute_rows(one_hot, count=count) for _ in range(3)]

    async with serving(exact_plan(**settings)) as server:
        calls = (asyncio.to_thread(site, server.address, *it) for it in (("a", 200), ("b", 0)))
        results, _ = await asyncio.gather(*calls)
    assert len({batch.tobytes() for batch in batches}) == len(batches) == 3
    for result, batch in zip(results, batches, strict=True):
        assert result.responders == 2
        np.testing.assert_allclose(result.estimate * 50, np.eye(200)[batch].sum(0), atol=0.05)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda client: client.contribute(np.zeros(2)), "use contribute_rows"),
        (lambda client: client.contribute_rows(np.zeros((4, 3))), "each row has 3 values"),
        (lambda client: client.contribute_rows(np.zeros(2)), "must be a matrix"),
        (lambda client: client.contribute_rows(np.ones), "with count="),
        (lambda client: client.contribute_rows(lambda _: [[0, 0]], count=2), "one vector for each"),
    ],
)
async def test_rows_of_the_wrong_form_are_named(call, cause):
    async with (
        serving(exact_plan(adjacency="row", rows=9)) as server,
        cordp.Client(server.address, id="a", **ROWS) as client,
    ):
        with pytest.raises(cordp.InputError, match=cause):
            await call(client)


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return cordp.Study.load(tmp_path / "study.toml")


async def test_a_study_pools_the_rows(study):
    frames = [pd.DataFrame({"age": [20] * 300}), pl.DataFrame({"AGE": [60] * 100 + [None]})]
    async with serving(study.plan(clients=2), study=study) as server:
        calls = (
            contribute(server.address, f"c{i}", it, study=study, **EXACT)
            for i, it in enumerate(frames)
        )
        result, _ = await asyncio.gather(*calls)
        assert (await all_results(server))[0].statistics == result.statistics
    values = {record["statistic"]: record["value"] for record in result.statistics}
    assert values == pytest.approx({"count": 400, "mean": 30}, abs=0.01)


async def test_a_client_joins_only_the_study_that_it_holds(study, tmp_path):
    (tmp_path / "other.toml").write_text(STUDY.replace("90", "99"))
    plan = study.plan(clients=2)
    async with serving(plan, study=study) as server:
        for options, cause in (
            ({"study": tmp_path / "other.toml"}, "differs from this client's: columns.age.range"),
            ({"allow_adjacency": "row"}, "pass your copy with --study"),
        ):
            with pytest.raises(cordp.PrivacyError, match=cause):
                await contribute(server.address, "a", {"age": [30]}, **EXACT, **options)
        assert not runner_of(server).session.registry.entries
    async with serving(exact_plan()) as server:
        with pytest.raises(cordp.PrivacyError, match="the server runs none"):
            await contribute(server.address, "a", {"age": [30]}, study=study, **EXACT)


def test_a_server_refuses_settings_that_contradict_its_study(study):
    for plan, options in (
        (exact_plan(), {}),
        (study.plan(clients=2), {"estimator": "adaptive"}),
        (study.plan(clients=2), {"bounds": {"age": (0, 1)}}),
    ):
        with pytest.raises(cordp.ConfigError, match="study"):
            serving(plan, study=study, **options)
