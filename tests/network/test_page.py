"""A real node's page, over HTTP."""

import asyncio
import html
import json
import logging
import re
import subprocess
import sys
import threading
from contextlib import asynccontextmanager
from dataclasses import replace

import aiohttp
import pytest
from hub_support import table
from network_support import MEANS, lines, network_file, request
from node_support import cheated, entries, real_world, write_table
from yarl import URL

from cordp.network import verdicts
from cordp.network.page import views
from cordp.network.page.budget import Budget
from cordp.network.page.server import serving
from cordp_client.ledger import Spending
from cordp_client.policy import Limits
from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.transport.rpc.hub_pb2 import Verdict
from support import eventually

pytestmark = pytest.mark.slow

NETWORK = network_file()


class Visitor:
    def __init__(self, address, session):
        self.url, self.session = URL(address), session

    async def send(self, method, path="/", query=None, **headers):
        url = self.url.with_path(path).with_query(self.url.query if query is None else query)
        response = await self.session.request(method, url, headers=headers)
        await response.read()
        return response

    async def read(self, path="/", method="GET", status=200):
        """The words that a page shows."""
        response = await self.send(method, path)
        assert response.status == status
        return " ".join(html.unescape(re.sub("<[^>]*>", "", await response.text())).split())


@asynccontextmanager
async def visiting(node):
    async with serving(node, 0) as address, aiohttp.ClientSession() as session:
        yield Visitor(address, session)


@asynccontextmanager
async def site(directory):
    options = {"approve": "manual", "limits": Limits(max_epsilon=8, max_delta=1e-5)}
    async with cheated(NETWORK, directory, **options) as hub, visiting(hub.node) as visitor:
        hub.is_connected = True
        yield hub, visitor


async def test_a_person_reads_requests_and_decides_them(tmp_path, cli):
    first = request(NETWORK, MEANS | {"where": "age >= 50"})
    second = request(NETWORK, analyst="bob", sites=["north"], expires=253402300799)
    async with site(tmp_path) as (hub, visitor):
        await hub.announce(first, second, request(NETWORK, sites=["east"]))
        page = await visitor.read()
        for words in (
            *("Connected to the hub", "0% spent", "100% left", "about 49 studies at ε = 1"),
            *(
                "2 requests await your decision",
                "analyst ana",
                "analyst bob",
                "Costs 2% of the budget",
            ),
            *("age is at least 50", "The average of age", "east, north and south", "north alone"),
            "hides people, and not sites",
        ):
            assert words in page
        exact = await visitor.send("GET", f"/requests/{first.id}/study")
        assert await exact.json(content_type="text/plain") == json.loads(first.study.canonical)
        listed = cli("requests", "--state", tmp_path / "north")[1]
        for words in ("'age' is at least '50'", "'north' alone", "hides people, and not sites"):
            assert words in " ".join(listed.split())
        assert "Approved" in await visitor.read(f"/requests/{first.id}/approve", "POST")
        assert "Declined" in await visitor.read(f"/requests/{second.id}/decline", "POST")
        answers = [each.answer for each in await hub.announce(first, second)]
        assert answers == [Verdict.AGREED, Verdict.DECLINED]
        assert "it is declined" in await visitor.read(f"/requests/{second.id}/approve", "POST", 409)
        assert "no request" in await visitor.read(f"/requests/{'0' * 16}", status=409)
        assert "no results" in await visitor.read(f"/requests/{first.id}/report", status=409)
        assert "awaits approval" not in cli("requests", "--state", tmp_path / "north")[1]


async def test_only_the_pages_own_address_and_buttons_are_let_in(tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    asked = request(NETWORK)
    approve = f"/requests/{asked.id}/approve"
    async with site(tmp_path) as (hub, visitor):
        await hub.announce(asked)
        token, port = visitor.url.query["token"], visitor.url.port
        assert (visitor.url.host, len(token) >= 32) == ("127.0.0.1", True)
        refused = [
            await visitor.send(method, path, query)
            for method, path in [("GET", "/"), ("GET", "/nothing"), ("POST", approve)]
            for query in ({}, {"token": ""}, {"token": token[:-1]}, {"token": "é"})
        ]
        for host in (f"rebound.example:{port}", f"localhost.example:{port}", "x@localhost"):
            refused += [await visitor.send("GET", Host=host)]
        for origin in ("null", "http://other.example", f"http://127.0.0.1:{port + 1}"):
            refused += [await visitor.send("POST", approve, Origin=origin)]
        assert {response.status for response in refused} == {403}
        assert not any([token in await response.text() for response in refused])
        assert (await visitor.send("GET", approve)).status == 405
        assert [each.answer for each in await hub.announce(asked)] == [Verdict.AWAITING_APPROVAL]

        tunnelled = await visitor.send("GET", Host="localhost:9000")
        assert tunnelled.status == 200
        for response in (tunnelled, *refused):
            policy = response.headers["Content-Security-Policy"]
            assert "default-src 'none'" in policy
            assert "frame-ancestors 'none'" in policy
            assert "unsafe" not in policy
            assert response.headers["Referrer-Policy"] == "same-origin"
            assert response.headers["Cache-Control"] == "no-store"
            assert "Set-Cookie" not in response.headers

        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(f"GET /?token={token} HTTP/9\r\n\r\n".encode())
        assert b" 400 " in await reader.readline()
        writer.close()
        monkeypatch.setattr(views.Views, "overview", lambda *_: {}[token])
        assert "The node goes on" in await visitor.read(status=500)
        assert "the page failed with KeyError" in caplog.text
        assert token not in caplog.text

        with pytest.raises(ConfigError, match=f"cannot have port {port}"):
            async with serving(hub.node, port):
                pass


async def test_it_shows_the_nodes_troubles_and_ends_a_halt(tmp_path):
    write_table(tmp_path / "north.csv", table("north") | {"age": [500] * 300})
    async with site(tmp_path) as (hub, visitor):
        node, hub.is_connected = hub.node, False
        node.keeper.trouble = "the cell <b>x</b> is no number"
        type(node)._note_overrun(node)
        type(node)._note_overrun(node)
        page = await visitor.read()
        for words in (node.keeper.warnings[0], node.keeper.trouble, "Not connected", "has stopped"):
            assert words in page
        assert "has stopped" not in await visitor.read("/resume", "POST")
        assert not node.journal.is_halted


async def test_every_request_is_on_one_of_the_pages(tmp_path, monkeypatch):
    monkeypatch.setattr(views, "PER_PAGE", 2)
    asked = [request(NETWORK) for _ in range(3)]
    async with site(tmp_path) as (hub, visitor):
        await hub.announce(*asked)
        await hub.announce(asked[1])
        pages = [await visitor.read(), await visitor.read("/older/1")]
    found = [re.findall("request ([0-9a-f]{16})", page) for page in pages]
    assert found[0][0] == asked[1].id
    assert sorted(found[0] + found[1]) == sorted(each.id for each in asked)
    assert ["More requests" in page for page in pages] == [True, False]


async def test_a_trustee_has_a_page_with_nothing_to_decide(tmp_path):
    async with cheated(network_file(sites=lines("east")), tmp_path) as hub:
        hub.is_connected = True
        async with visiting(hub.node) as visitor:
            assert "only a trustee" in await visitor.read()


async def test_a_slow_report_holds_up_neither_the_page_nor_a_study(tmp_path, monkeypatch):
    begun, go_on, read_outcome = threading.Event(), threading.Event(), views.read_outcome

    def slowly(*arguments):
        begun.set()
        assert go_on.wait(120)
        return read_outcome(*arguments)

    monkeypatch.setattr(views, "read_outcome", slowly)
    write_table(tmp_path / "north.csv", table("north") | {"age": [500] * 300})
    async with real_world(tmp_path, sites=lines("north")) as world:
        node = world.nodes["north"]
        result = await world.call("describe", "age", epsilon=1)
        await world.settled()
        async with visiting(node) as visitor:
            report = asyncio.create_task(visitor.send("GET", f"/requests/{result.id}/report"))
            await eventually(begun.is_set)
            await world.call("describe", "days", epsilon=1)
            page = await visitor.read(f"/requests/{result.id}")
            assert entries(tmp_path / "north")[0].warnings[0] in page
            assert not report.done()
            go_on.set()
            result.save(tmp_path / "results")
            assert await (await report).text() == (tmp_path / "results/report.html").read_text(
                "utf-8"
            )


@pytest.mark.parametrize("epsilon", [0.3, 1.0, 3.0, 9.0])
def test_the_studies_left_are_those_that_the_node_would_take(epsilon):
    limits = Limits(max_epsilon=8, max_delta=1e-5)
    plan = request(NETWORK, MEANS | {"epsilon": epsilon}).plan()
    spent, promised = Spending(), []
    while True:
        promised.append(Budget(limits, spent.epsilon(1e-5)).pays_for(epsilon, plan.delta))
        try:
            verdicts.check_price(plan, spent, limits)
        except PrivacyError:
            break
        spent += Spending(plan.loss(plan.required_variance))
    assert promised == list(reversed(range(len(promised))))
    assert Budget(replace(limits, max_epsilon=0.1), 5.0).spent == 1


def test_a_node_without_a_page_loads_no_web_server():
    code = (
        "import sys, cordp.cli.node, cordp.network.node, cordp.network.description; "
        "assert not {'aiohttp', 'jinja2'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=240)


async def test_the_command_prints_the_address_once_and_never_logs_it(tmp_path, spawn):
    async with real_world(tmp_path, nodes=[]) as world:
        data = write_table(tmp_path / "north.csv", table("north"))
        flags = "--state", tmp_path / "north", "--input", data, "--log-level", "debug"
        node = spawn("node", *world.flags("north"), *flags, "--page", 0)
        line = await asyncio.to_thread(node.stdout.readline)
        async with aiohttp.ClientSession() as session:
            visitor = Visitor(line.split()[-1], session)
            assert "without asking you" in await visitor.read()
        node.terminate()
        output, errors = await asyncio.to_thread(node.communicate, timeout=60)
    assert visitor.url.query["token"] not in output + errors
    assert "Traceback" not in errors
