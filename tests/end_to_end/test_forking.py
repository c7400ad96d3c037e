"""Forking before, during and after the use of a client."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import serving, small_plan

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="forks")]


@pytest.fixture
def play(tmp_path):
    async def run(scenario, **options):
        plan = small_plan(clients=1, min_responders=1, dim=2, rounds=options.pop("rounds", 1))
        environment = {k: v for k, v in os.environ.items() if k != "GRPC_ENABLE_FORK_SUPPORT"}
        async with serving(plan, **options) as server:
            script = Path(__file__).with_name("forker.py")
            command = [sys.executable, script, scenario, server.address, tmp_path / "state"]
            settings = {"capture_output": True, "text": True, "timeout": 200, "env": environment}
            done = await asyncio.to_thread(subprocess.run, command, **settings)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.splitlines()

    return run


async def test_workers_beside_a_client_get_none_of_grpcs_threads(play):
    assert await play("workers") == ["children {0}", "counted True"]


async def test_a_child_is_told_what_it_cannot_do_and_leaves_its_parents_client_alone(play):
    borrowed, own, *rest = await play("through_the_block")
    assert "a forked child cannot use it" in borrowed
    assert "forked while gRPC was running" in own
    assert rest == ["child 0", "counted True", "child 0"]


async def test_a_child_that_exits_through_async_blocks_leaves_the_session_running(play):
    first, borrowed, *rest = await play("through_an_async_block")
    assert "a forked child cannot use it" in borrowed
    assert [first, *rest] == ["child 3", "child 0", "counted True"]


async def test_a_child_forked_before_any_use_has_its_own_client(play):
    assert await play("before") == ["counted True", "child 0"]


async def test_a_child_forked_after_use_works_or_says_why_not(play):
    first, second, status = await play("after", cohort="live", rounds=2)
    assert (first, status) == ("counted True", "child 0")
    assert second == "counted True" or "forked while gRPC was running" in second
