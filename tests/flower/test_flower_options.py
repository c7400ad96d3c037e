"""Expected dropouts, zero-out adjacency, limited participation, and noisy rounds."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from flower_support import (  # skips this module without flwr
    FIRST_NODE,
    LocalGrid,
    app_with,
    figure,
    flower_home,  # noqa: F401
    lose_upload,
    record,
    run,
    step,
    unchanged,
    values,
)

# isort: split
from flwr.serverapp import strategy as flower
from one_node import Session, must_not_run, node

import cordp
from cordp.flower import CordpMod, records
from cordp_common.transport.schema import Column

DIM = 20_000


def noise_of(grid, rounds=1, **settings):
    """The first round's predicted error, once the model's measured error has agreed with all."""
    result = run(grid, rounds, record(w=np.zeros(DIM)), **{"epsilon": 2} | settings)
    errors, weights = figure(result, "predicted-mse"), figure(result, "weight")
    # The mod cannot be seeded, so the significance level is 1e-9.
    low, high = stats.chi2.interval(1 - 1e-9, DIM)
    measured = np.sum(values(result.arrays)["w"] ** 2)
    assert low < DIM * measured / np.dot(errors, np.square(weights)) < high
    return errors[0]


def idle(nodes, **arguments):
    return LocalGrid(app_with(unchanged, CordpMod(**arguments)), nodes)


def seats(grid):
    """The nodes that were asked for an upload, by round."""
    trips = ([m for m in sent if "assignment" in m.content["cordp"]] for sent, _ in grid.trips)
    return [[message.metadata.dst_node_id for message in trip] for trip in trips if trip]


@pytest.mark.slow
def test_a_low_expected_rate_lowers_the_error():
    assert noise_of(idle(10), expected_dropout_rate=0.002) < 0.6 * noise_of(idle(10))


def test_a_dropout_beyond_the_expected_rate_counts_for_less():
    grid = idle(10)
    grid.tamper = lambda reply: lose_upload(reply, {FIRST_NODE})
    (weight,) = figure(run(grid, epsilon=2, expected_dropout_rate=0.002), "weight")
    assert weight < 0.3


@pytest.mark.slow
def test_zero_out_has_a_quarter_of_the_error_and_both_sides_name_it(caplog):
    replaced = noise_of(idle(5))
    caplog.set_level(logging.INFO, "flwr")
    caplog.clear()
    zeroed = noise_of(idle(5, allow_adjacency="zero-out"), adjacency="zero-out")
    assert zeroed == pytest.approx(replaced / 4, rel=0.02)
    lines = [line for line in caplog.messages if "epsilon 2" in line]
    assert len(lines) == 1 + 5
    assert all("zero-out" in line for line in lines)


@pytest.mark.parametrize(
    ("arguments", "config", "agrees"),
    [
        ({}, {}, False),
        ({}, {"cordp-allow-adjacency": "zero-out"}, True),
        ({"allow_adjacency": "zero-out"}, {"cordp-allow-adjacency": "replace"}, False),
    ],
)
def test_only_the_node_can_allow_zero_out(arguments, config, agrees):
    grid = node(config=config, **arguments)
    grid.run_config = {"cordp-allow-adjacency": "zero-out"}
    joined = Session(grid, adjacency="zero-out").joined
    assert joined.has_content() if agrees else "cordp-allow-adjacency" in joined.error.reason


def test_a_round_cannot_change_the_adjacency_or_the_participations():
    session = Session(node(must_not_run, allow_adjacency="zero-out"), rounds=4)
    settings = {"clients": 5, "min_responders": 4, "dim": 4, "epsilon": 4, "rounds": 4}
    for change in ({"adjacency": "zero-out"}, {"max_participations": 1}):
        assert "changed" in session.train(plan=cordp.plan(**settings, **change)).error.reason


def test_rows_and_tables_are_refused():
    with pytest.raises(cordp.ConfigError, match="zero-out"):
        CordpMod(allow_adjacency="row")
    grid = node(allow_adjacency="zero-out")
    assert "for rows" in Session(grid, adjacency="row").joined.error.reason
    session = Session(grid, dim=1)
    table = records.Request(replace(session.terms, columns=(Column("age", 0, 1),)))
    assert "a table" in session.send(table).error.reason


def test_the_nodes_log_says_what_is_taken_on_trust(caplog):
    caplog.set_level(logging.INFO, "flwr")
    Session(node())
    assert "trust" in caplog.text


@pytest.mark.slow
def test_the_noise_follows_the_participations():
    def sampled(**settings):
        return noise_of(idle(8), 4, inner=flower.FedAvg(fraction_train=0.5), **settings)

    assert sampled(max_participations=2) == pytest.approx(sampled() / 2, rel=0.02)


def test_the_node_enforces_its_participations_across_ids_and_spends_its_whole_budget():
    session = Session(node(), epsilon=8, rounds=9, max_participations=2)
    assert session.train(2).has_content()
    session.grid.restart(FIRST_NODE, 7000)
    session.node = 7000
    session.join()
    assert records.read_key(session.joined.content).uploads_left == 1
    assert session.train(5).has_content()
    assert "used its 2 participations" in session.train(6).error.reason
    assert "overspent" in Session(session.grid, 7000, epsilon=1).joined.error.reason


@pytest.mark.slow
def test_other_nodes_stand_in_for_those_used_up_and_late_uploads_count():
    grid = LocalGrid(app_with(step), 8)
    grid.tamper = lambda reply: lose_upload(reply, {FIRST_NODE})
    run(grid, rounds=6, inner=flower.FedAvg(fraction_train=0.25), max_participations=1)
    assert [len(cohort) for cohort in seats(grid)] == [2] * 4
    assert Counter(n for cohort in seats(grid) for n in cohort) == dict.fromkeys(grid.configs, 1)


@pytest.mark.slow
def test_a_subclass_keeps_its_own_choice_of_nodes():
    class FirstThree(flower.FedAvg):
        def configure_train(self, *arguments):
            messages = super().configure_train(*arguments)
            return [each for each in messages if each.metadata.dst_node_id < FIRST_NODE + 3]

    grid = LocalGrid(app_with(step), 6)
    run(grid, rounds=3, inner=FirstThree(), max_participations=2)
    assert [sorted(cohort) for cohort in seats(grid)] == [list(grid.configs)[:3]] * 2


@pytest.mark.slow
def test_a_restart_does_not_reset_the_strategys_count():
    grid = LocalGrid(app_with(step), 3)

    def restart(number):
        if number == 1:
            grid.restart(FIRST_NODE, 7000)

    run(grid, rounds=3, after_round=restart, max_participations=2)
    assert [len(cohort) for cohort in seats(grid)] == [3, 3]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [flower.FedAdam, flower.FedYogi, flower.FedAdagrad])
def test_a_noisy_round_counts_for_less_with_an_adaptive_optimiser(kind):
    def moved(lost):
        grid = LocalGrid(app_with(lambda weights, _: {"w": weights["w"] + 0.4}), 10)
        grid.tamper = lambda reply: lose_upload(reply, set(list(grid.configs)[:lost]))
        result = run(grid, inner=kind(), initial=record(w=np.ones(4), n=3), epsilon=4e5)
        assert values(result.arrays)["n"] == 3
        return values(result.arrays)["w"].mean() - 1, figure(result, "weight")[0]

    (full, _), (noisy, weight) = moved(0), moved(6)
    assert weight < 0.3
    assert 0.5 * weight < noisy / full < 1.05 * weight


def test_a_node_refuses_trustees_and_studies():
    session = Session(node(must_not_run), trustees=3, min_responders=None)
    assert "trustees, who cannot take part under Flower" in session.joined.error.reason
    terms = replace(Session(session.grid).terms, study="version = 2")
    assert "sends a model's update" in session.send(records.Request(terms)).error.reason
