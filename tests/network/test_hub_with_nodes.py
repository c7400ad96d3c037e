"""The hub and the analyst with real nodes, whose ledgers show what was spent."""

import asyncio

import pytest
from hub_support import pooled, value
from network_support import MEANS, MODEL, SITES
from node_support import real_world

import cordp
from cordp_client.policy import Limits
from support import eventually

pytestmark = pytest.mark.slow

AT_THE_STUDIES_DELTA = {"limits": Limits(max_epsilon=1.2, max_delta=1e-6)}


async def spent(net):
    return [site["epsilon_spent"] for site in (await net.call("status"))["sites"]]


async def test_of_two_queued_studies_the_one_beyond_the_cap_costs_no_site_anything(tmp_path):
    async with real_world(tmp_path, ("east", "south")) as net:
        await net.start("north", **AT_THE_STUDIES_DELTA)
        await net.stop("south")
        studies = (MEANS, MEANS | {"where": "age > 50"})
        first, second = [await net.call("submit", study) for study in studies]
        await eventually(lambda: net.schedule.entry(second["id"]).awaited == ["south"])
        await net.start("south")
        await net.call("result", first["id"])
        paid = await spent(net)
        assert paid[1] == pytest.approx(1, abs=1e-3)
        with pytest.raises(cordp.SessionError, match=r"nothing was spent.*'north' declined.*overs"):
            await net.call("result", second["id"])
        assert await spent(net) == paid


async def test_a_hub_that_restarts_in_every_stage_costs_the_sites_one_study(tmp_path):
    async with real_world(
        tmp_path, options={"limits": Limits(max_epsilon=99, max_delta=1e-6)}
    ) as net:
        call = net.call("run", MODEL | {"epsilon": 50, "columns": {"age": {}}})
        for closed in range(4):
            await eventually(
                lambda n=closed: (
                    call.done()
                    or ((running := net.schedule.running) and running.stages_closed >= n)
                )
            )
            await net.stop_hub()
            await net.start_hub()
        result = await asyncio.wait_for(call, 300)
        assert result.sites == list(SITES)
        assert value(result, "age") == pytest.approx(pooled("age").mean(), abs=2)
        await net.settled()
        assert [net.nodes[name].epsilon_spent for name in SITES] == pytest.approx(
            [50] * 3, abs=0.01
        )
