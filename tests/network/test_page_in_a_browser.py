"""The page in Chromium, with a real node, hub and analyst. PAGE_SHOTS=DIR keeps screenshots."""

import os
import shutil
import time
from contextlib import asynccontextmanager

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as OtherServer
from hub_support import table
from network_support import MODEL, lines, network_file, request
from node_support import cheated, entries, real_world, write_table

import cordp
from cordp.network.page.server import serving
from cordp_client.policy import Limits
from support import eventually

playwright = pytest.importorskip("playwright.async_api")

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
MARKUP = "<img src=x onerror=alert(1)>{{ 7 * 7 }}\u202e" + "W" * 40

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="needs chromium on PATH: apt install chromium"),
]


@asynccontextmanager
async def browser_tab():
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        tab = await browser.new_page()
        tab.set_default_timeout(120_000)
        try:
            yield tab
        finally:
            await browser.close()


async def check_widths(tab, name):
    for width in (1200, 360):
        await tab.set_viewport_size({"width": width, "height": 800})
        assert await tab.evaluate("document.documentElement.scrollWidth") <= width
        if folder := os.environ.get("PAGE_SHOTS"):
            await tab.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)


async def press(tab, name):
    async with tab.expect_navigation():
        await tab.get_by_role("button", name=name).or_(tab.get_by_role("link", name=name)).click()


async def test_a_person_approves_a_study_reads_its_report_and_declines_another(tmp_path):
    write_table(tmp_path / "north.csv", table("north") | {"days": [5000] * 300})
    options = {"approve": "manual", "limits": Limits(max_epsilon=8, max_delta=1e-5)}
    state, fetched, complaints = tmp_path / "north", [], []
    async with (
        real_world(tmp_path, options=options, sites=lines("north")) as world,
        serving(world.nodes["north"], 0) as address,
        browser_tab() as tab,
    ):
        tab.on("request", lambda sent: fetched.append(sent.url))
        tab.on("console", lambda message: complaints.append(message.text))
        where = "age >= 50 and year(admitted) >= 2015"
        study = MODEL | {"where": where, "columns": {"age": {"std": True}, "days": {}, "arm": {}}}
        call = world.call("run", study)
        await eventually(lambda: entries(state))
        await tab.goto(address)
        await check_widths(tab, "waiting")
        await press(tab, "Approve")
        await call
        await world.settled()

        column = {MARKUP: {"from": "age", "range": [0, 100]}}
        call = world.call("run", {"epsilon": 2, "columns": column}, analyst="bob")
        await eventually(lambda: len(entries(state)) == 2)
        await press(tab, "Back to all requests")
        text = await tab.inner_text("main")
        assert "about 48 more studies like the last one" in text
        assert MARKUP.replace("\u202e", r"\u202e") in text
        assert await tab.locator("img, script").count() == 0
        world.nodes["north"].keeper.trouble = "line 7: 'n/k' in the column 'age' is not a number"
        for _ in range(2):
            world.nodes["north"].journal.note_overrun(time.time())
        await press(tab, "Refresh")
        await check_widths(tab, "halted")
        await press(tab, "Take studies again")
        assert not world.nodes["north"].journal.is_halted
        await press(tab, "Decline")
        with pytest.raises(cordp.CordpError, match=r"north.*declined"):
            await call

        await tab.goto(address)
        await press(tab, "Read the report")
        assert await tab.inner_text("h1") == "Study report"
        await check_widths(tab, "report")
        assert await tab.context.cookies() == []
    assert [entry.status for entry in entries(state)] == ["finished", "declined"]
    assert all(url.startswith(address.partition("?")[0]) for url in fetched)
    assert complaints == []


async def test_a_page_on_another_port_can_neither_frame_nor_read_nor_press(tmp_path):
    network = network_file()
    asked, seen = request(network), []
    async with (
        cheated(network, tmp_path, approve="manual") as hub,
        serving(hub.node, 0) as address,
    ):
        hub.is_connected = True
        await hub.announce(asked)
        approve = address.replace("/?", f"/requests/{asked.id}/approve?")

        async def neighbour(sent):
            """It has even been given the token."""
            seen.append(str(sent.headers))
            body = f'<iframe src="{address}"></iframe><form method="post" action="{approve}">'
            return web.Response(text=f"{body}<button>Win</button></form>", content_type="text/html")

        app = web.Application()
        app.router.add_get("/", neighbour)
        async with OtherServer(app) as other, browser_tab() as tab:
            await tab.goto(address)
            async with tab.expect_navigation():
                await tab.evaluate("url => { location = url }", str(other.make_url("/")))
            assert address.partition("=")[2] not in "".join(seen)
            assert asked.id not in await tab.frames[1].content()
            read = "url => fetch(url).then(response => response.text(), () => 'refused')"
            assert await tab.evaluate(read, address) == "refused"
            await press(tab, "Win")
            assert "own buttons" in await tab.inner_text("body")
        assert [entry.status for entry in hub.node.journal.asked_of_site()] == ["pending"]
