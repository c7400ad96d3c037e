"""The example's page in Chromium, through nginx, to a server with three trustees."""

import json
from datetime import UTC, datetime
from itertools import combinations

import pytest
from deployment import DAY, START, Deployment, example, press, reload, report, show, status, until
from playwright.sync_api import sync_playwright

LIGHT, DARK, WIDE = ("light", 500), ("dark", 900), ("dark", 1900)
COUNT_NOISE, WIDTH_NOISE = 0.02, 45  # standard deviations of a total, from `cordp plan`
# An upload then takes so long to make that tabs would overlap in it, but for their lock.
SLOW_KEYS = """() => {
    const derive = crypto.subtle.deriveBits.bind(crypto.subtle);
    const pause = () => new Promise(resolve => setTimeout(resolve, 500));
    crypto.subtle.deriveBits = (...all) => pause().then(() => derive(...all));
}"""
# Gives the stored ledger, after replacing it if it is given a text.
LEDGER = """text => new Promise(resolve => {
    indexedDB.open("cordp").onsuccess = ({ target: { result: database } }) => {
        const store = database.transaction("state", "readwrite").objectStore("state");
        if (text) store.put(text, "ledger");
        store.get("ledger").onsuccess = event => resolve(event.target.result);
    };
})"""


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    work = tmp_path_factory.mktemp("devices")
    with sync_playwright() as driver, Deployment(work, driver) as deployment:
        deployment.start()
        for name, language in (("ann", "en"), ("bob", "fr"), ("cyd", "cy")):
            deployment.new_profile(name, language)
        yield deployment


@pytest.fixture
def world(deployment):
    """Each test begins in a period of its own."""
    deployment.pass_days()
    deployment.tap.heard.clear()
    yield deployment
    deployment.tap.lies, deployment.tap.page = {}, None
    for profile in deployment.profiles[3:]:
        deployment.drop(profile)
    for profile in deployment.profiles:
        for tab in profile.context.pages[1:]:
            tab.close()
        profile.context.set_offline(False)


def assert_counted(world, records):
    """Closes the open periods, whose results must be those of `records`, by round, and no other."""
    world.pass_days(2)
    last = max([*records, *(upload.round for upload in world.tap.uploads)])
    until(lambda: max(world.results(), default=0) >= last)
    results = {number: it for number, it in world.results().items() if number >= min(records)}
    assert {number: it["responders"] for number, it in results.items()} == {
        number: len(each) for number, each in records.items()
    }
    for number, result in results.items():
        begins = datetime.fromtimestamp(START + (number - 1) * DAY, UTC)
        assert datetime.fromisoformat(result["period"]["start"]) == begins
        assert len(result["panel"]) == 3
        figures = {(r["column"], r["statistic"], r["level"]): r for r in result["statistics"]}
        themes, widths = zip(*records[number], strict=True)
        for theme in ("light", "dark"):
            count = figures["theme", "frequency", theme]["value"]
            assert count == pytest.approx(themes.count(theme), abs=7 * COUNT_NOISE)
        mean = figures["width", "mean", None]["value"]
        assert mean == pytest.approx(sum(widths) / len(widths), abs=7 * WIDTH_NOISE / len(widths))


def test_several_profiles_give_the_right_figures_in_each_period(world):
    tabs = [profile.visit() for profile in world.profiles]
    assert not world.tap.heard  # until somebody agrees to report
    records = {world.today: [LIGHT, DARK, WIDE], world.today + 1: [LIGHT, LIGHT]}
    for each in records.values():
        for tab, record in zip(tabs, each, strict=False):
            assert report(tab, record) == "stored"
        assert report(tabs[0], WIDE) == "already"
        world.pass_days()
    assert_counted(world, records)
    assert len(world.tap.uploads) == 5
    assert "theme" in (world.work / "results/report.html").read_text("utf-8")


def test_tabs_that_report_at_the_same_instant_count_once(world):
    tabs = [world.profiles[0].visit() for _ in range(3)]
    for tab in tabs:
        show(tab, DARK)
        tab.evaluate(SLOW_KEYS)
        tab.evaluate("new BroadcastChannel('go').onmessage = () => send.click(); null")
    tabs[0].evaluate("new BroadcastChannel('go').postMessage(null)")
    for tab in tabs:
        tab.locator("#status:not(:empty)").wait_for()
    assert sorted(status(tab) for tab in tabs) == ["already", "already", "stored"]
    assert len({upload.body for upload in world.tap.uploads}) == 1
    assert_counted(world, {world.today: [DARK]})


@pytest.mark.parametrize("moment", ["terms", "sent", "stored"])
def test_a_tab_that_overtakes_another_does_not_count_too(world, moment):
    first, second = world.profiles[0].visit(), world.profiles[0].visit()
    with world.tap.holding(moment) as hold:
        press(first, DARK)
        hold.wait()
        assert report(second, LIGHT) == "already"
    assert status(first) == "stored"
    assert len({upload.body for upload in world.tap.uploads}) == 1
    assert_counted(world, {world.today: [DARK]})


@pytest.mark.parametrize("moment", ["sent", "stored"])
def test_a_reload_in_mid_upload_sends_the_same_bytes_again(world, moment):
    tab = world.profiles[0].visit()
    with world.tap.holding(moment) as hold:
        press(tab, LIGHT)
        hold.wait()
        assert reload(tab) == "stored"
    assert report(tab, WIDE) == "already"
    first, again = world.tap.uploads
    assert first.body == again.body
    assert_counted(world, {world.today: [LIGHT]})


def test_a_record_made_offline_counts_in_its_own_period_or_not_at_all(world):
    day, (ann, bob, _) = world.today, world.profiles
    back_soon, back_late = ann.visit(), bob.visit()
    for profile, tab in ((ann, back_soon), (bob, back_late)):
        profile.context.set_offline(True)
        assert report(tab, LIGHT) == "queued"
        assert report(tab, DARK) in ("queued", "already")
    assert not world.tap.heard

    world.pass_days()
    ann.context.set_offline(False)  # the page notices, and sends
    back_soon.get_by_text("has stored").wait_for()
    assert report(back_soon, WIDE) == "stored"

    world.pass_days()
    bob.context.set_offline(False)
    back_late.get_by_text("no more reports").wait_for()
    assert report(back_late, DARK) == "stored"
    assert [upload.round for upload in world.tap.uploads] == [day, day + 1, day + 2]
    assert_counted(world, {day: [LIGHT], day + 1: [WIDE], day + 2: [DARK]})


def test_a_browser_that_is_killed_in_mid_upload_sends_the_same_bytes_again(world):
    day, profile = world.today, world.profiles[2]
    with world.tap.holding("sent") as hold:
        press(profile.visit(), WIDE)
        hold.wait()
        profile.kill()
    profile.start()
    world.set_clock(profile)
    tab = profile.visit()
    assert status(tab) == "stored"
    assert report(tab, LIGHT) == "already"
    first, again = world.tap.uploads
    assert first.body == again.body
    assert_counted(world, {day: [WIDE]})


def test_a_server_that_is_killed_and_is_back_the_next_day_counts_each_record_once(world):
    day = world.today
    thanked, unanswered, shut_out = (profile.visit() for profile in world.profiles)
    assert report(thanked, LIGHT) == "stored"
    with world.tap.holding("stored") as hold:
        press(unanswered, DARK)
        hold.wait()
        world.kill_server()
    assert status(unanswered) == "queued"
    assert report(shut_out, WIDE) == "queued"  # nginx's own page of error is no reply

    world.pass_days()
    world.start_server()
    assert reload(unanswered) == "stored"
    assert report(shut_out, LIGHT) == "stored"
    assert_counted(world, {day: [LIGHT, DARK, WIDE], day + 1: [LIGHT]})


def test_nothing_in_a_profiles_requests_links_one_to_another(world):
    tabs = [profile.visit() for profile in world.profiles]
    for tab in tabs:
        tab.evaluate("document.cookie = `page=${location.search}; max-age=99999999`")
        for _ in range(2):
            tab.evaluate("fetch('cordp/v1/terms').then(reply => reply.text())")
        # The marks work: a request that takes no care has them all.
        marked = dict(world.tap.heard[-1].headers)
        assert {"If-None-Match", "If-Modified-Since"} < set(marked)
        assert "server=" in marked["Cookie"]
        assert "user=" in marked["Cookie"]
        assert "user=" in marked["Referer"]
    assert len({dict(heard.headers)["Accept-Language"] for heard in world.tap.heard}) == 3
    world.tap.heard.clear()

    records = {world.today + number: [LIGHT, DARK, WIDE] for number in range(3)}
    for each in records.values():
        for tab, record in zip(tabs, each, strict=True):
            assert report(tab, record) == "stored"
        world.pass_days()

    # Every report is the same two requests, with the same headers in the same order.
    requests = [(heard.method, heard.path, heard.headers) for heard in world.tap.heard]
    assert requests == requests[:2] * 9
    assert [request[:2] for request in requests[:2]] == [
        ("GET", "/v1/terms"),
        ("POST", "/v1/upload"),
    ]
    # A body begins as every other of its period. The rest is a key and values, and is fresh.
    for one, other in combinations(world.tap.uploads, 2):
        assert (one.body[:57] == other.body[:57]) == (one.round == other.round)
        pieces = [one.body[at : at + 8] for at in range(57, len(one.body) - 7)]
        assert not [piece for piece in pieces if piece in other.body]
    assert_counted(world, records)


@pytest.mark.parametrize(
    ("lies", "page"),
    [
        ({"Clear-Site-Data": '"storage"'}, None),
        ({"Content-Type": "text/html"}, b"<script>indexedDB.deleteDatabase('cordp')</script>"),
    ],
    ids=["a header", "a script"],
)
def test_a_server_under_the_pages_origin_cannot_clear_the_ledger(world, lies, page):
    profile = world.profiles[0]
    tab = profile.visit()
    assert report(tab, DARK) == "stored"
    world.tap.lies = lies
    assert report(tab, DARK) == "already"
    world.tap.page = page
    profile.context.new_page().goto(f"{world.page}cordp/v1/terms")  # any site can link to this
    world.tap.lies, world.tap.page = {}, None
    assert report(profile.visit(), DARK) == "already"
    assert_counted(world, {world.today: [DARK]})


def assert_refuses(world, tab, words):
    assert report(tab, DARK) == "refused"
    assert words in tab.get_by_role("status").text_content()
    assert not world.tap.heard


def test_a_browser_that_lets_no_site_save_data_refuses_and_sends_nothing(world):
    settings = {"profile": {"default_content_setting_values": {"cookies": 2}}}
    (world.work / "dee/Default").mkdir(parents=True)
    (world.work / "dee/Default/Preferences").write_text(json.dumps(settings))
    assert_refuses(world, world.new_profile("dee").visit(), "needs IndexedDB")


def test_with_storage_that_is_full_absent_or_damaged_it_refuses_and_sends_nothing(world):
    profile = world.new_profile("eve")
    tools = profile.context.new_cdp_session(profile.context.pages[0])
    tools.send("Storage.overrideQuotaForOrigin", {"origin": world.page[:-1], "quotaSize": 1})
    assert_refuses(world, profile.visit(), "Quota")
    tools.send("Storage.overrideQuotaForOrigin", {"origin": world.page[:-1]})

    for name in ("window.indexedDB", "Navigator.prototype.locks"):
        tab = profile.visit()
        tab.evaluate(f"delete {name}")
        assert_refuses(world, tab, "needs IndexedDB and Web Locks")

    tab = profile.visit()
    text = tab.evaluate(LEDGER, None)
    damaged = text.replace('"sessions"', '"session"')
    tab.evaluate(LEDGER, damaged)
    assert_refuses(world, tab, "damaged")
    assert tab.evaluate(LEDGER, None) == damaged != text


def test_a_listed_origin_calls_the_door_itself_with_no_preflight_and_another_cannot(world):
    bundle = ["npx", "esbuild", "cordp", "--bundle", "--format=esm", "--outfile=site/cordp.js"]
    example.output_of(world.work, bundle)
    files = {"study": "study.toml", "trustees": "trustees.txt"}
    options = {key: (world.work / name).read_text("utf-8") for key, name in files.items()}

    def submit(tab, address, record):
        code = """async ([options, [theme, width]]) => {
            const { Device } = await import("/cordp.js");
            const device = new Device({ ...options, maxEpsilon: 1e6 });
            return device.submit({ theme, width }).then(it => it.status, error => error.message);
        }"""
        return tab.evaluate(code, [options | {"url": f"http://{address}"}, record])

    ann, bob, cyd = world.profiles
    assert submit(ann.visit(), world.door, LIGHT) == "stored"
    assert submit(bob.visit(), world.tap.address, WIDE) == "stored"
    assert [heard.method for heard in world.tap.heard] == ["GET", "POST"]
    assert {dict(heard.headers)["Origin"] for heard in world.tap.heard} == {world.page[:-1]}
    unlisted = cyd.visit(world.page.replace("127.0.0.1", "localhost"))
    assert "--origin" in submit(unlisted, world.door, DARK)
    assert_counted(world, {world.today: [LIGHT, WIDE]})
