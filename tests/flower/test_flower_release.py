"""Released mods with today's strategy, the reverse, and the ledgers that a release wrote."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from flower_support import (  # skips this module without flwr
    FIRST_NODE,
    LocalGrid,
    app_with,
    figure,
    flower_home,  # noqa: F401
    record,
    run,
    step,
    values,
)
from support import ROOT

# isort: split
import released_flower
from flwr.serverapp.strategy import FedAvg
from one_node import Session

from cordp import SessionError
from cordp.flower import records
from cordp_common.masking import encoding

pytestmark = pytest.mark.slow


@contextmanager
def release(released, *arguments):
    paths = os.pathsep.join([released["env"]["PYTHONPATH"], str(ROOT / "tests")])
    with subprocess.Popen(
        [sys.executable, released_flower.__file__, *arguments],
        **released | {"env": os.environ | {"PYTHONPATH": paths}},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        yield process


def mixed_grid(process, tmp_path, released_nodes):
    grid = LocalGrid(app_with(step), 4)
    here = grid.deliver

    def deliver(message):
        if message.metadata.dst_node_id >= FIRST_NODE + released_nodes:
            return here(message)
        return released_flower.ask(message, tmp_path / "message", process.stdin, process.stdout)

    grid.deliver = deliver
    return grid


def test_released_nodes_run_the_plans_they_know_and_refuse_the_rest(releases, tmp_path):
    with release(releases("0.1"), "nodes") as process:
        for settings in ({}, {"expected_dropout_rate": 0.01}, {"max_participations": 2}):
            grid = mixed_grid(process, tmp_path, 2)
            for index, config in grid.configs.items():
                config["cordp-state"] = str(tmp_path / str(index))
            result = run(grid, rounds=2, epsilon=2e5, **settings)
            assert figure(result, "responders") == [4, 4]
            assert values(result.arrays)["w"] == pytest.approx(0.03, abs=0.025)

        grid = mixed_grid(process, tmp_path, 4)
        sampled = run(grid, rounds=2, epsilon=1, inner=FedAvg(fraction_train=0.5))
        assert figure(sampled, "responders") == [2, 2]
        assert all(reply.has_content() for reply in grid.trips[-1][1])
        for settings in (
            {"adjacency": "zero-out"},
            {"max_participations": 1},
            {"adaptive_clipping": True},
            {"buffers": ["b"]},
        ):
            with pytest.raises(SessionError, match="match cordp's versions"):
                run(grid, 2, record(w=[0.0], b=[1.0]), epsilon=1, **settings)


@pytest.mark.parametrize("version", ["0.2", "0.3"])
def test_released_nodes_run_the_options_that_0_2_added(releases, tmp_path, version):
    with release(releases(version), "nodes", "zero-out") as process:
        for settings in (
            {"expected_dropout_rate": 0.01},
            {"adjacency": "zero-out"},
            {"adaptive_clipping": True},
            {"buffers": ["b"]},
        ):
            grid = mixed_grid(process, tmp_path, 2)
            for config in grid.configs.values():
                config["cordp-allow-adjacency"] = "zero-out"
            result = run(grid, 2, record(w=np.zeros(4), b=[1]), clip=0.1, epsilon=1e5, **settings)
            assert figure(result, "responders") == [4, 4]
            assert values(result.arrays)["w"] == pytest.approx(0.03, abs=0.005)


def test_a_released_strategy_runs_on_new_nodes(each_release, tmp_path):
    with release(each_release, "server", tmp_path / "w") as process:
        released_flower.answer(LocalGrid(app_with(step), 4), process.stdout, process.stdin)
    assert np.load(tmp_path / "w.npy") == pytest.approx(0.03, abs=0.01)


def test_released_nodes_refuse_zero_out_with_adaptive_clipping(second, tmp_path):
    with release(second, "nodes", "zero-out") as process:
        grid = mixed_grid(process, tmp_path, 4)
        with pytest.raises(SessionError, match="match cordp's versions"):
            run(grid, epsilon=1, adjacency="zero-out", adaptive_clipping=True)


def test_under_a_released_strategy_a_zero_update_moves_nothing(second, tmp_path):
    """The first of four nodes has a zero update, and the others' are clipped to the norm."""
    settings = {"adjacency": "zero-out", "adaptive_clipping": True, "initial_clipping_norm": 0.01}
    grid, uploads = LocalGrid(app_with(step), 4), []
    for config in grid.configs.values():
        config["cordp-allow-adjacency"] = "zero-out"
    deliver = grid.deliver

    def noting(message):
        request, reply = records.read_request(message.content), deliver(message)
        if request.round == 1:
            plan, payload = request.assignment.plan, records.read_upload(reply.content).payload
            levels = encoding.levels_of(payload, plan.bytes_per_value)
            uploads.append(levels[-1] * plan.step / request.clipping.count_part**0.5)
        return reply

    grid.deliver = noting
    settings["clipped_count_stddev"] = 0.005
    with release(second, "server", tmp_path / "w", json.dumps(settings)) as process:
        released_flower.answer(grid, process.stdout, process.stdin)
    assert sum(uploads) == pytest.approx(3, abs=0.1)
    assert np.load(tmp_path / "w.npy") == pytest.approx(0.0077, abs=0.001)


def test_what_the_release_spent_under_an_id_still_counts(each_release, tmp_path):
    with release(each_release, "nodes") as process:
        session = Session(mixed_grid(process, tmp_path, 1), epsilon=1e6, rounds=2)
        assert session.train(1).has_content()
    session.grid = grid = LocalGrid(app_with(step), 1)
    assert "is spent" in session.train(1).error.reason
    assert session.train(2).has_content()
    grid.restart(FIRST_NODE, 7000)
    assert "overspent" in Session(grid, 7000, epsilon=1e3).joined.error.reason
