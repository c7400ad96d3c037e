"""CordpStrategy with real mods, in memory."""

import numpy as np
import pytest
from scipy import stats

from flower_support import (  # skips this module without flwr
    FAINT,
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
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import strategy as flower

from cordp import ConfigError, SessionError
from cordp.flower import CordpMod, CordpStrategy
from cordp.flower.strategy import pooled


@pytest.mark.slow
def test_the_model_moves_by_the_unweighted_mean_of_the_responders():
    grid = LocalGrid(app_with(step), 10)
    grid.silent = {FIRST_NODE + 9}
    result = run(grid, rounds=3, initial=record(w=np.full(4, 5.0)))
    assert values(result.arrays)["w"] == pytest.approx(5 + 3 * 0.04, abs=0.01)


def test_clipping_is_over_the_whole_update_and_buffers_stay():
    def train(weights, index):
        return {"n": weights["n"] + 9, "b": weights["b"] + 40, "a": weights["a"] + np.float16(30)}

    initial = record(b=np.ones((1, 1), "f4"), n=np.int64(2**60 + 1), a=np.float16(1))
    final = values(run(LocalGrid(app_with(train), 5), initial=initial).arrays)
    assert [(name, array.dtype, array.shape) for name, array in final.items()] == [
        (name, array.dtype, array.shape) for name, array in values(initial).items()
    ]
    assert (final["a"].item(), final["b"].item()) == pytest.approx((1.6, 1.8), abs=0.01)
    assert final["n"] == 2**60 + 1


@pytest.mark.slow
@pytest.mark.parametrize("degree", ["full", 8])
def test_the_error_is_as_predicted_when_a_tenth_fail(degree):
    dim, grid = 20_000, LocalGrid(app_with(unchanged, CordpMod()), 20)

    def fail(number):
        grid.tamper = lambda reply: lose_upload(reply, {FIRST_NODE, FIRST_NODE + 1})

    result = run(grid, initial=record(w=np.zeros(dim)), after_round=fail, epsilon=2, degree=degree)
    assert (figure(result, "nodes"), figure(result, "responders")) == ([20], [18])
    # The mod cannot be seeded, so the significance level is 1e-9.
    low, high = stats.chi2.interval(1 - 1e-9, dim)
    error = np.sum(values(result.arrays)["w"] ** 2)
    assert low < dim * error / figure(result, "predicted-mse")[0] < high


@pytest.mark.slow
def test_keys_take_one_trip_and_each_round_one_more_despite_failures():
    grid = LocalGrid(app_with(step), 10)
    grid.configs[FIRST_NODE]["cordp-max-epsilon"] = 1  # never gives a key

    def fail(number):
        grid.silent = {FIRST_NODE + number} if number else set()

    result = run(grid, rounds=4, after_round=fail)
    assert len(grid.trips) == 1 + 4 + 1  # the last has the remaining keys destroyed
    assert (figure(result, "nodes"), figure(result, "responders")) == ([9] * 4, [9, 8, 8, 8])


@pytest.mark.slow
def test_sampled_rounds_need_no_further_keys():
    grid = LocalGrid(app_with(step), 12)
    result = run(grid, rounds=4, inner=flower.FedAvg(fraction_train=0.5))
    assert [len(messages) for messages, _ in grid.trips] == [12, 6, 6, 6, 6, 6]
    assert figure(result, "responders") == [6] * 4


@pytest.mark.slow
def test_nodes_may_leave_and_arrive():
    grid = LocalGrid(app_with(step), 8)

    def churn(number):
        grid.offline = {FIRST_NODE + index for index in ([5, 6, 7], [0], [0, 1], [])[number]}

    assert figure(run(grid, rounds=3, after_round=churn), "responders") == [5, 7, 6]
    assert [len(messages) for messages, _ in grid.trips] == [5, 5, 3, 7, 6, 2]


@pytest.mark.slow
def test_a_node_that_lost_its_key_comes_back(tmp_path):
    grid = LocalGrid(app_with(step), 4)

    def wipe(number):
        if number == 1:
            grid.configs[FIRST_NODE]["cordp-state"] = str(tmp_path / "new")

    assert figure(run(grid, rounds=4, after_round=wipe), "responders") == [4, 3, 3, 4]


@pytest.mark.slow
def test_rounds_with_too_few_nodes_or_no_upload_leave_the_model():
    grid = LocalGrid(app_with(step), 5)

    def thin(number):
        grid.offline = set(list(grid.configs)[:3]) if number == 1 else set()
        grid.silent = set(grid.configs) if number == 2 else set()

    result = run(grid, rounds=3, after_round=thin, max_colluders=2)
    assert list(result.train_metrics_clientapp) == [1]
    assert values(result.arrays)["w"] == pytest.approx(0.02, abs=0.01)


@pytest.mark.slow
def test_a_round_below_its_threshold_counts_for_less():
    grid = LocalGrid(app_with(lambda weights, _: {"w": weights["w"] + 0.4}), 10)
    grid.tamper = lambda reply: lose_upload(reply, set(list(grid.configs)[:6]))
    result = run(grid)
    (weight,) = figure(result, "weight")
    assert weight < 0.3
    assert values(result.arrays)["w"] == pytest.approx(0.4 * weight, abs=0.01)


@pytest.mark.parametrize(
    ("name", "value", "seated"),
    [
        ("key", bytes(32), 3),
        ("key", b"short", 3),
        ("key", "text", 3),
        ("version", 2, 3),
        ("round", 2, 4),
        ("session", bytes(32), 4),
    ],
)
def test_one_bad_reply_does_not_harm_the_round(name, value, seated):
    def tamper(reply):
        if reply.metadata.src_node_id == FIRST_NODE:
            reply.content["cordp"][name] = value
        return reply

    grid = LocalGrid(app_with(step), 4)
    grid.tamper = tamper
    result = run(grid)
    assert (figure(result, "nodes"), figure(result, "responders")) == ([seated], [3])
    assert values(result.arrays)["w"] == pytest.approx(0.02, abs=0.01)


def test_a_repeated_key_is_seated_once():
    keys = []

    def copy_key(reply):
        if "key" in reply.content["cordp"]:
            keys.append(reply.content["cordp"]["key"])
            if len(keys) == 2:
                reply.content["cordp"]["key"] = keys[0]
        return reply

    grid = LocalGrid(app_with(step), 4)
    grid.tamper = copy_key
    assert figure(run(grid), "responders") == [3]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: flower.FedAvgM(server_momentum=0.5, server_learning_rate=0.5),
        lambda: flower.FedProx(proximal_mu=0.1),
        lambda: flower.FedAdam(tau=0.5),
        lambda: flower.FedYogi(eta=0.5, tau=0.5),
        lambda: flower.FedAdagrad(tau=0.5),
    ],
)
def test_other_strategies_match_their_plain_runs(make):
    def train(weights, index):
        return {"w": weights["w"] + 0.4}

    def no_mod(message, context, call_next):
        return call_next(message, context)

    inner = make()
    inner.fraction_evaluate = 0
    plain = inner.start(LocalGrid(app_with(train, no_mod), 5), record(w=np.zeros(4)), 2)
    private = run(LocalGrid(app_with(train), 5), rounds=2, inner=make())
    assert values(private.arrays)["w"] == pytest.approx(values(plain.arrays)["w"], rel=0.05)


@pytest.mark.parametrize(("allowed", "loss"), [(["loss"], 1.0), (["loss", "num-examples"], 8 / 6)])
def test_allowed_metrics_are_averaged(allowed, loss):
    result = run(LocalGrid(app_with(step, CordpMod(max_epsilon=1e6, allow_metrics=allowed)), 3))
    assert result.train_metrics_clientapp[1]["loss"] == pytest.approx(loss)
    assert dict(result.evaluate_metrics_clientapp[1]) == {"loss": pytest.approx(loss)}


def test_nodes_need_not_allow_the_same_metrics():
    given = [{"a": 1, "b": [1.0], "n": 0}, {"a": 3, "b": [1.0, 2.0], "c": [2.0, 4.0]}]
    replies = [RecordDict({"metrics": MetricRecord(each)}) for each in given]
    assert dict(pooled(replies, "n")) == {"a": 2, "c": [2, 4], "n": 1}


def test_nodes_without_the_mod_get_no_weights_and_the_error_says_so():
    app = ClientApp()
    app.train()(lambda message, _: Message(message.content, reply_to=message))
    grid = LocalGrid(app, 3)
    with pytest.raises(SessionError, match="is CordpMod on the ClientApp"):
        run(grid)
    assert not any(message.content.array_records for message in grid.trips[0][0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"epsilon": float("nan")}, "epsilon"),
        ({"clip": 0}, "clip"),
        ({"dropout_rate": 1}, "dropout_rate"),
        ({"max_colluders": 3}, "only 3 nodes"),
        ({"degree": "some"}, "degree"),
        ({"expected_dropout_rate": -1}, "expected_dropout_rate"),
        ({"adjacency": "row"}, "cordp.torch"),
        ({"max_participations": 0}, "max_participations"),
        ({"buffers": ["v*"]}, "matches no array"),
        ({"buffers": [1]}, "names of arrays"),
        ({"clip_norm_lr": 0.5}, "adaptive_clipping=True"),
        ({"adaptive_clipping": True, "target_clipped_quantile": 2}, "target_clipped_quantile"),
        ({"adaptive_clipping": True, "clipped_count_stddev": 1e-9}, "leaves no budget"),
        ({"rounds": 0}, "num_rounds"),
        ({"inner": flower.FedMedian()}, "cannot wrap FedMedian"),
        ({"inner": flower.Krum()}, "cannot wrap Krum"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ConfigError, match=message):
        run(LocalGrid(app_with(step), 3), **settings)


def test_a_round_outside_start_is_refused():
    strategy, grid = CordpStrategy(flower.FedAvg(), **FAINT), LocalGrid(app_with(step), 3)
    with pytest.raises(ConfigError, match=r"start\(\)"):
        strategy.configure_train(1, record(w=[0.0]), ConfigRecord(), grid)
