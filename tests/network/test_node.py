"""Real nodes with the real hub and analyst."""

import asyncio
import json

import hub_support
import numpy as np
import pytest
from client_support import rounds_spent
from hub_support import pooled, value
from network_support import MODEL, SITES, identity, lines, network_file
from node_support import entries, make_node, real_world, write_table

import cordp
from cordp.network.node import Node
from cordp_client.policy import Limits
from support import eventually

pytestmark = pytest.mark.slow

ONE_SITE = {"sites": lines("north")}


async def test_studies_run_with_nobody_at_the_sites(tmp_path, cli):
    async with real_world(tmp_path) as world:
        first = await world.call("describe", "age", epsilon=1e4)
        assert value(first, "age") == pytest.approx(pooled("age").mean(), abs=0.1)
        where = {"where": "year(admitted) >= 2015", "columns": {"age": {}}, "epsilon": 1e4}
        later = await world.call("run", where)
        kept = pooled("age")[pooled("admitted") == "2019-02-03"]
        assert value(later, "age", "count") == pytest.approx(len(kept), abs=1)
        model = await world.call("run", MODEL | {"epsilon": 1e4})
        assert value(model, "died", "people") == pytest.approx(900, abs=2)
        await world.settled()
        assert world.nodes["north"].journal.outcome(entries(tmp_path / "north")[0].id).stages
    assert [rounds_spent(tmp_path / name) for name in SITES] == [6] * 3
    listed = json.loads(cli("requests", "--state", tmp_path / "north", "--json")[1])
    assert [(each["analyst"], each["status"]) for each in listed] == [("ana", "finished")] * 3
    assert [each["epsilon_spent"] for each in listed] == pytest.approx([1e4] * 3, rel=1e-3)


async def test_a_person_approves_or_declines_and_holds_up_no_other_study(tmp_path, cli):
    state = tmp_path / "north"
    async with real_world(tmp_path, options={"approve": "manual"}, **ONE_SITE) as world:
        calls = []
        for count, column in enumerate(("age", "days"), 1):
            calls.append(world.call("describe", column, epsilon=1))
            await eventually(lambda n=count: len(entries(state)) == n)
        older, newer = entries(state)
        assert (older.status, newer.status) == ("pending", "pending")
        assert "is approved" in cli("requests", "--state", state, "--approve", newer.id)[1]
        assert (await calls[1]).statistics
        cli("requests", "--state", state, "--decline", older.id)
        with pytest.raises(cordp.CordpError, match=r"north.*declined"):
            await calls[0]
        await world.settled()
    assert [entry.status for entry in entries(state)] == ["declined", "finished"]
    assert rounds_spent(state) == 1
    for name, words in ((newer.id, "it is finished"), ("../x", "no request")):
        status, _, errors = cli("requests", "--state", state, "--approve", name)
        assert (status, words in errors) == (2, True)


async def test_the_study_beyond_one_sites_cap_is_refused_before_any_site_spends(tmp_path):
    async with real_world(tmp_path, ["east", "south"], sites=lines("east", "north")) as world:
        await world.start("north", limits=Limits(max_epsilon=1.2))
        await world.call("describe", "age", epsilon=1)
        with pytest.raises(cordp.CordpError, match=r"north.*overspent.*smaller epsilon"):
            await world.call("describe", "days", epsilon=1)
        sites = {site["id"]: site for site in (await world.call("status"))["sites"]}
    assert sites["north"]["max_epsilon"] == 1.2
    assert 0.8 < sites["north"]["epsilon_spent"] < 1
    assert [rounds_spent(tmp_path / name) for name in ("east", "north")] == [1, 1]


async def test_a_restart_keeps_a_studys_table_and_the_next_study_gets_the_new_one(tmp_path):
    async with real_world(tmp_path, **ONE_SITE) as world:
        call = world.call("run", MODEL | {"epsilon": 1e4, "stages": 6, "columns": {"age": {}}})
        await eventually(lambda: rounds_spent(tmp_path / "north") >= 2)
        await world.stop("north")
        write_table(tmp_path / "north.csv", hub_support.table("north", rows=500))
        await world.start("north")
        assert value(await call, "age", "count") == pytest.approx(300, abs=1)
        keeper = world.nodes["north"].keeper
        before = keeper._loaded
        await eventually(lambda: keeper._loaded is not before or len(keeper._workers) == 1)
        await eventually(lambda: keeper._stamp and len(keeper._workers) == 1 and not keeper._ready)
        later = await world.call("describe", "age", epsilon=1e4)
        assert value(later, "age", "count") == pytest.approx(500, abs=1)
    assert rounds_spent(tmp_path / "north") == 7


async def test_a_later_bad_cell_is_missing_and_any_other_fault_keeps_the_table(tmp_path, caplog):
    path, table = tmp_path / "north.csv", hub_support.table("north")
    async with real_world(tmp_path, **ONE_SITE) as world:
        keeper = world.nodes["north"].keeper
        write_table(path, table | {"age": ["s3cret", *table["age"][1:]]})
        await eventually(lambda: any("1 of them unreadable" in each for each in keeper.warnings))
        path.write_text("age,s3cret\n1,2\n")
        await eventually(lambda: keeper.trouble)
        result = await world.call("describe", "age", epsilon=1e5)
        assert value(result, "age", "count") == pytest.approx(299, abs=0.3)
    assert "keeps the one that it has" in caplog.text
    assert "s3cret" not in caplog.text


async def test_a_worker_that_is_killed_comes_back_with_the_same_table(tmp_path):
    async with real_world(tmp_path, **ONE_SITE) as world:
        await asyncio.to_thread(world.nodes["north"].keeper._worker.stop)
        result = await world.call("describe", "age", epsilon=1e4)
    assert value(result, "age") == pytest.approx(np.mean(pooled("age", ["north"])), abs=0.2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"age": ["old"] * 300}, "age"),
        ({"admitted": None}, "no column 'admitted'"),
        (hub_support.table("north", rows=2001), "max_rows, 2,000"),
    ],
    ids=["cell", "column", "rows"],
)
async def test_a_table_is_checked_when_the_node_starts(tmp_path, change, words):
    table = hub_support.table("north") | change
    write_table(tmp_path / "north.csv", {k: v for k, v in table.items() if v is not None})
    with pytest.raises(cordp.InputError, match=words):
        await make_node(network_file(), tmp_path, "north").__aenter__()


def test_a_site_needs_data_and_a_trustee_has_none(tmp_path):
    with pytest.raises(cordp.ConfigError, match="needs --input"):
        Node(network_file(), "north", identity("north"), tmp_path)
    with pytest.raises(cordp.ConfigError, match="only as a trustee"):
        Node(network_file(**ONE_SITE), "east", identity("east"), tmp_path, source=object())
