"""Batch-norm buffers, with a real PyTorch model."""

import numpy as np
import pytest

from flower_support import (  # skips this module without flwr
    LocalGrid,
    flower_home,  # noqa: F401
    record,
    run,
    values,
)

# isort: split
from flwr.app import ArrayRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM
from one_node import Session, node

from cordp.flower import CordpMod

pytestmark = pytest.mark.slow
STATISTICS = "*.running_*"


def network():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(3, 64), torch.nn.BatchNorm1d(64))


def trained(inner=None, mod=None, **settings):
    """The global model before and after a round of three nodes that each take one step."""
    torch = pytest.importorskip("torch")
    app = ClientApp(mods=[mod or CordpMod(max_epsilon=1e6)])

    @app.train()
    def _(message, context):
        model = network()
        model.load_state_dict(message.content["arrays"].to_torch_state_dict())
        (model(5 + torch.randn(8, 3)) - 1).square().mean().backward()
        torch.optim.SGD(model.parameters(), lr=1).step()
        return Message(RecordDict({"arrays": ArrayRecord(model.state_dict())}), reply_to=message)

    initial = ArrayRecord(network().state_dict())
    final = run(LocalGrid(app, 3), initial=initial, inner=inner, **settings).arrays
    network().load_state_dict(final.to_torch_state_dict())
    assert list(final) == list(initial)
    return values(initial), values(final)


@pytest.mark.parametrize("make", [FedAvg, FedAdam, lambda: FedAvgM(server_momentum=0.5)])
def test_marked_buffers_get_no_noise(make, caplog):
    before, after = trained(make(), buffers=[STATISTICS], epsilon=1)
    changed = {name for name in before if not np.array_equal(before[name], after[name])}
    assert changed == {"0.weight", "0.bias", "1.weight", "1.bias"}
    assert "running statistic" not in caplog.text


def test_unmarked_buffers_get_one_warning(caplog):
    before, after = trained(rounds=2)
    assert np.abs(after["1.running_mean"] - before["1.running_mean"]).max() > 0.05
    assert caplog.text.count("looks like a running statistic") == 1


@pytest.mark.parametrize("on_server", [(), [STATISTICS]])
def test_what_a_node_marks_never_reaches_the_server(on_server):
    before, after = trained(mod=CordpMod(max_epsilon=1e6, buffers=[STATISTICS]), buffers=on_server)
    for name in ("1.running_mean", "1.running_var"):
        assert after[name] == pytest.approx(before[name], abs=0.01)
    assert after["1.bias"] == pytest.approx(2 / 64, abs=0.01)


@pytest.mark.parametrize("buffer", [{"mean": np.full(2, 1e9)}, {"mean": [np.nan]}, {}])
def test_a_marked_buffer_does_not_even_sway_the_rest_of_the_update(buffer, caplog):
    config = {"cordp-buffers": "mean, typo", "cordp-max-epsilon": 1e6}
    session = Session(node(lambda weights, _: {"w": np.full(2, 0.5)} | buffer, config), epsilon=1e6)
    reply = session.train(arrays=record(mean=np.ones(2), w=np.zeros(2)))
    assert session.uploaded(reply) == pytest.approx([0, 0, 0.5, 0.5], abs=0.02)
    assert "'typo', which matches no array" in caplog.text
