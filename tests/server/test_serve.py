"""`cordp serve` as a process, with real clients and trustees: killed, waiting, and too quick."""

import asyncio
import json
import random
import signal
from contextlib import asynccontextmanager

import numpy as np
import pytest
from trustee_support import TRUSTEES, trustee_plan

import cordp
from cordp_common.transport.rpc import cordp_pb2 as pb
from support import CORDP, eventually, free_address, raw_clients, runner_of, serving

pytestmark = pytest.mark.slow

EXACT = {"max_epsilon": 1e6, "retry_for": 300}
MEANS = "epsilon = 1e6\n[columns]\nx = { range = [0, 10] }\n"
MODEL = f"""version = 2
{MEANS}y = {{ range = [0, 40] }}
[[regression]]
family = "linear"
outcome = "y"
predictors = ["x"]
"""


class Serve:
    """The command, with all that it has printed in any of its runs."""

    def __init__(self, directory, *flags):
        self.address, self._directory = free_address(), directory
        self.command = [*CORDP, "serve", f"--listen={self.address}", *map(str, flags)]
        self.command += [f"--state={directory / 'state'}", f"--output={directory / 'results'}"]

    async def __aenter__(self):
        with open(self._directory / "out", "ab") as out, open(self._directory / "log", "ab") as log:
            self.process = await asyncio.create_subprocess_exec(
                *self.command, stdout=out, stderr=log
            )
        return self

    async def __aexit__(self, *_):
        if self.process.returncode is None:
            self.process.send_signal(signal.SIGKILL)
        await self.process.wait()

    async def restart(self):
        await self.__aexit__()
        await self.__aenter__()

    async def logs(self, text, times=1):
        await eventually(lambda: self.log.count(text) >= times or self.process.returncode)
        assert self.log.count(text) >= times, self.log

    @property
    def log(self):
        return (self._directory / "log").read_text()

    async def output(self):
        assert await self.process.wait() == 0, self.log
        assert "Traceback" not in self.log
        return (self._directory / "out").read_text().splitlines()


@asynccontextmanager
async def running_trustees(address, file):
    async def run(name):
        (key := file.parent / f"{name}.pem").write_bytes(TRUSTEES[name].to_pem())
        own = {"id": name, "identity": key, "trustees": file, "state": file.parent / name}
        async with cordp.Trustee(address, **own, **EXACT) as trustee:
            await trustee.run()

    async with asyncio.TaskGroup() as group:
        for name in TRUSTEES if file else ():
            group.create_task(run(name))
        yield


def write_study(directory, text):
    (directory / "study.toml").write_text(text)
    return directory / "study.toml"


async def test_a_server_with_trustees_is_killed_again_and_again(tmp_path, trustees):
    rounds, chance = 12, random.Random(0)

    async def play(name, share):
        options = {"id": name, "trustees": trustees, **EXACT}
        async with cordp.Client(server.address, **options) as client:
            return [await client.contribute([share * k / 20] * 2) for k in range(1, rounds + 1)]

    flags = ("--clients=3", "--dim=2", "--epsilon=1e6", f"--rounds={rounds}", "--json")
    async with (
        Serve(tmp_path, *flags, "--estimator=unbiased", "--trustees", trustees) as server,
        running_trustees(server.address, trustees),
    ):
        clients = asyncio.gather(play("a", 0.2), play("b", 0.5), play("c", 0.8))
        for number in (1, 3, 5):
            await server.logs("round opened", number)
            await asyncio.sleep(chance.uniform(0, 0.05))
            await server.restart()
        told = await clients
        lines = [json.loads(line) for line in await server.output()]
    assert {(line["round"], line["responders"]) for line in lines} == {
        (number, 3) for number in range(1, rounds + 1)
    }
    for number, results in enumerate(zip(*told, strict=True), 1):
        written = np.load(tmp_path / f"results/round-{number:04}.npy")
        assert written == pytest.approx([number / 40] * 2, abs=0.03)
        assert all(it.counted and (it.estimate == written).all() for it in results)


@pytest.mark.parametrize("scheme", ["live", "fixed", "trustees"])
async def test_a_study_in_stages_survives_a_crash_and_gives_one_result(tmp_path, trustees, scheme):
    study, file = write_study(tmp_path, MODEL), trustees if scheme == "trustees" else None
    x = np.random.default_rng(0).uniform(0, 10, (3, 300))
    y = 5 + 2 * x + np.random.default_rng(1).normal(0, 1, x.shape)

    async def play(site):
        options = {"id": f"site-{site}", "study": study, "trustees": file, **EXACT}
        async with cordp.Client(server.address, **options) as client:
            return await client.contribute({"x": x[site], "y": y[site]})

    flags = ("--trustees", file) if file else ("--cohort", scheme)
    async with (
        Serve(tmp_path, "--study", study, "--clients=3", "--json", *flags) as server,
        running_trustees(server.address, file),
    ):
        sites = asyncio.gather(*map(play, range(3)))
        await server.logs("round closed", 2)
        await server.restart()
        told = await sites
        (line,) = map(json.loads, await server.output())
    assert line["round"] == cordp.Study.load(study).stages > 2
    (slope,) = (it["value"] for it in line["statistics"] if it["level"] == "x")
    assert slope == pytest.approx(np.polyfit(x.ravel(), y.ravel(), 1)[0], abs=0.02)
    assert [it["value"] for it in told[0].statistics] == [it["value"] for it in line["statistics"]]
    written = sorted(path.name for path in (tmp_path / "results").glob("*.npy"))
    assert written == [f"round-{line['round']:04}.npy"]


async def test_four_sites_without_trustees_take_turns_in_two_visits(tmp_path):
    """With a wait between the uploads that is longer than the default grace."""
    study, week = write_study(tmp_path, MEANS), 604800

    async def visit(site, until):
        options = {"id": f"s{site}", "study": study, "state": tmp_path / f"s{site}", **EXACT}
        async with cordp.Client(server.address, **options) as client:
            if until is not None:
                waiting = asyncio.create_task(client.contribute({"x": [site] * 50}))
                await asyncio.wait(
                    [asyncio.create_task(until), waiting], return_when="FIRST_COMPLETED"
                )
                await asyncio.sleep(0.1)
                waiting.cancel()

    flags = ("--clients=4", "--min-responders=4", "--cohort=fixed", "--json")
    times = (f"--deadline={week}", f"--join-deadline={week}")
    async with Serve(tmp_path, "--study", study, *flags, *times) as server:
        for site in range(3):
            await visit(site, None)
        await visit(3, server.logs("upload counted"))
        await asyncio.sleep(6)
        assert "round closed" not in server.log
        for site in range(3):
            await visit(site, server.logs("upload counted", site + 2))
        (line,) = map(json.loads, await server.output())
    assert server.log.count("client joined") == line["responders"] == 4
    (mean,) = (it["value"] for it in line["statistics"] if it["statistic"] == "mean")
    assert mean == pytest.approx(1.5, abs=0.05)


async def test_a_slow_site_is_named_and_counted_in_the_rounds_line(tmp_path):
    flags = ("--clients=3", "--min-responders=2", "--dim=2", "--epsilon=1", "--deadline=3")
    async with Serve(tmp_path, *flags, "--cohort=live") as server:
        a, b, slow = (cordp.Client(server.address, id=n, **EXACT) for n in ("a", "b", "slow"))
        async with a, b, slow:
            await asyncio.gather(a.contribute([0, 0]), b.contribute([0, 0]))
        headline = (await server.output())[0]
    assert "2 of 3 clients responded (no data in time from 'slow')" in headline
    assert "warning: round 1 goes on without 'slow'" in server.log


@pytest.mark.usefixtures("trustees")  # for its short linger
async def test_in_training_the_server_stays_until_a_slow_site_has_every_result(caplog):
    plan = cordp.plan(clients=3, min_responders=2, dim=2, epsilon=1, adjacency="row", rows=9)
    server = await serving(plan).__aenter__()
    async with raw_clients(server.address, 1, seated=False) as (slow,):
        await slow.join()
        stream = slow.stub.Attend()
        await stream.write(pb.AttendRequest(credentials=slow.credentials))
        await stream.read()
        a, b = (cordp.Client(server.address, id=n, allow_adjacency="row") for n in "ab")
        async with a, b:
            work = asyncio.gather(a.contribute_rows([[0, 0]]), b.contribute_rows([[0, 0]]))
            runner = runner_of(server)
            await eventually(lambda: len(runner.session.roll_call.waiting) == 2)
            runner.session.roll_call.hurry(0)
            runner.activity.notify()
            await work
        leaving = asyncio.create_task(server.__aexit__(None, None, None))
        await eventually(lambda: "for 'raw-0' to fetch the remaining results" in caplog.text)
        assert not (await asyncio.wait([leaving], timeout=1))[0]
        assert (await slow.result())[0].header.responders == 2
        await leaving


@pytest.mark.parametrize("what", ["trustees", "stages"])
async def test_a_released_client_refuses_with_a_message(tmp_path, trustees, spawn, second, what):
    (tmp_path / "rows.csv").write_text("x,y\n1,2\n")
    flags = ("--input", tmp_path / "rows.csv")
    if what == "trustees":
        server = serving(trustee_plan(dim=2), trustees=trustees)
    else:
        study = cordp.Study.load(write_study(tmp_path, MODEL))
        server = serving(study.plan(clients=3), study=study)
        flags += ("--study", write_study(tmp_path, MEANS))
    async with server:
        options = ("--server", server.address, "--id=a", "--max-epsilon=1e6")
        client = spawn("client", *options, *flags, **second)
        _, errors = await asyncio.to_thread(client.communicate)
    assert (client.returncode, errors[:7], errors.count("\n")) == (1, "error: ", 1)
    assert ("upgrade cordp" if what == "trustees" else "study") in errors
