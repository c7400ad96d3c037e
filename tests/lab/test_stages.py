"""Sessions whose rounds depend on the results before them, in memory and over gRPC."""

import numpy as np
import pytest

import cordp
from cordp.lab.simulation import holdings, loopback
from cordp.lab.simulation.trials import Runs

FIRST = list(np.full((6, 2), 0.1))


def doubled(results):
    return [2 * results[-1].estimate] * 6


def quiet_plan(**settings):
    return cordp.plan(clients=6, min_responders=3, dim=2, epsilon=1e6, rounds=3, **settings)


@pytest.mark.parametrize(("mechanism", "trustees"), [("cordp", None), ("cordp", 3), ("cdp", None)])
def test_each_trial_plays_every_stage_on_its_own_results(mechanism, trustees):
    unset = dict.fromkeys(["dropout_rate", "latency", "latency_spread", "deadline", "workers"])
    runs = Runs(mechanism=mechanism, absent=1, dropouts=1, trials=2, seed=0, **unset)
    results, masks = runs.play(
        quiet_plan(trustees=trustees), holdings.fixed(FIRST), "unbiased", doubled
    )
    results = list(results)
    assert [(r.round, r.responders) for r in results] == [(1, 4), (2, 4), (3, 4)] * 2
    assert [mask.sum() for mask in masks] == [4] * 6
    assert [r.estimate[0] for r in results] == pytest.approx([0.1, 0.2, 0.4] * 2, abs=0.05)
    assert len({r.estimate.tobytes() for r in results}) == 6


@pytest.mark.parametrize("trustees", [None, 2])
async def test_real_clients_play_every_stage(trustees):
    plan, responds = quiet_plan(trustees=trustees), np.arange(6) < 5
    parts, settings = loopback.in_stages(FIRST, doubled), {"estimator": "unbiased", "stages": 3}
    results = await loopback.run_session(plan, settings, parts, responds, lambda *_: None)
    assert [r.estimate[0] for r in results] == pytest.approx([0.1, 0.2, 0.4], abs=0.05)
