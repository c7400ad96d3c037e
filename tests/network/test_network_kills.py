"""A hub, nodes and an analyst as real processes, which are killed in the middle of a study."""

import json
import re
import subprocess
import sys
from contextlib import closing

import pytest
from hub_support import World, pooled, table, toml
from network_support import MODEL, lines
from node_support import entries, write_table

from cordp_client.state import ClientState

SITES = ("north", "south")
STAGES = 20
# On a busy machine two stages may be late, and a node that halted would leave the study.
NEVER_HALTING = """
from cordp.cli import main
from cordp.network.node import Node
Node._note_overrun = lambda _: None
main()
"""


@pytest.mark.slow
def test_a_node_the_hub_and_the_analyst_are_killed_and_nothing_is_lost_or_spent_twice(
    tmp_path, spawn, request
):
    net = World(tmp_path, {}, sites=lines(*SITES), trustees=lines(*SITES))
    study = tmp_path / "study.toml"
    study.write_text(toml(MODEL | {"epsilon": 500, "stages": STAGES, "columns": {"age": {}}}))
    commands = {"hub": ["hub", "--network", net.path, "--state", tmp_path / "hub"]}
    for name in SITES:
        rows = write_table(tmp_path / f"{name}.csv", table(name))
        own = ["--state", tmp_path / name, "--input", rows, "--max-epsilon", 2000]
        commands[name] = ["node", *net.flags(name), *own]
    patient = ["--wait", 300, "--retry-for", 300]
    commands["ana"] = ["ask", study, *net.flags(), "--json", "--again", *patient]

    def start(name):
        if name not in SITES:
            return spawn(*commands[name], stderr=subprocess.PIPE if name == "ana" else None)
        node = subprocess.Popen([sys.executable, "-c", NEVER_HALTING, *map(str, commands[name])])
        request.addfinalizer(node.wait)
        request.addfinalizer(node.kill)
        return node

    def stage_after(earlier):
        while line := running["ana"].stderr.readline():
            if (said := re.fullmatch(r"stage (\d+) of \d+\n", line)) and int(said[1]) > earlier:
                return int(said[1])
        pytest.fail("the analyst's command ended")

    running, stage = {name: start(name) for name in commands}, 0
    for name in ("north", "hub", "ana"):
        stage = stage_after(stage + 1)  # so a whole stage has run since the last restart
        running[name].kill()
        running[name].wait()
        if name == "north":  # the study must go on with the table that it began with
            write_table(tmp_path / "north.csv", table("north", rows=5))
        if name == "ana":  # by the time it is back, the study may have ended
            commands["ana"].remove("--again")
        running[name] = start(name)
    assert stage < STAGES
    printed, errors = running["ana"].communicate(timeout=400)
    assert (running["ana"].returncode, "warning" in errors) == (0, False), errors
    result = json.loads(printed)
    assert result["sites"] == list(SITES)
    found = {r["statistic"]: r["value"] for r in result["statistics"] if r["column"] == "age"}
    assert found["count"] == pytest.approx(600, abs=10)
    assert found["mean"] == pytest.approx(pooled("age", SITES).mean(), abs=0.5)
    (asked,) = net.analyst().status()["studies"]
    assert (asked["id"], asked["stages_closed"], asked["reason"]) == (result["id"], STAGES, None)
    for name in SITES:
        assert [entry.id for entry in entries(tmp_path / name)] == [result["id"]]
        with closing(ClientState(tmp_path / name, read_only=True)) as ledger:
            assert [session.rounds_spent for session in ledger.sessions.values()] == [STAGES]
            assert ledger.spending.epsilon(1e-6) == pytest.approx(500, rel=1e-4)
