"""What cordp.torch refuses, each time before the round is spent."""

import pytest
from torch_support import (
    DIM,
    lone_site,
    loss_of,
    network,
    private,
    row_plan,
    rows,
    running,
    site_of,
    step,
    weights,
)

# isort: split
import torch
from torch import nn, optim
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR
from torch.utils.data import ChainDataset, DataLoader, WeightedRandomSampler

import cordp
from cordp import ConfigError, InputError, PrivacyError, SessionError
from cordp_client.state import ClientState
from support import runner_of

pytestmark = pytest.mark.slow


def backward(model, inputs, labels, **options):
    loss_of(model(inputs), labels, **options).backward()


def other_rows_of_the_same_size(model, batches):
    backward(model, *rows(len(next(batches)[0])).tensors)


def own_loader(model, _):
    backward(model, *next(iter(DataLoader(rows(), batch_size=20))))


def part_of_the_batch(model, batches):
    inputs, labels = next(batches)
    backward(model, inputs[1:], labels[1:])


def other_rows_as_well(model, batches):
    inputs, labels = next(batches)
    loss_of(model(inputs) + model(torch.ones(len(inputs), 3)), labels).backward()


def two_batches(model, batches):
    backward(model, *next(batches))
    backward(model, *next(batches))


def two_passes(model, batches):
    backward(model, *(batch := next(batches)))
    backward(model, *batch)


def skipped_batch(model, batches):
    next(batches)
    backward(model, *next(batches))


def with_loss(**options):
    return lambda model, batches: backward(model, *next(batches), **options)


def unfrozen_later(model, batches):
    backward(model, *next(batches))
    model[0].bias.requires_grad_(False)


@pytest.mark.parametrize(
    ("mistake", "error", "cause"),
    [
        (other_rows_of_the_same_size, PrivacyError, "did not draw"),
        (other_rows_as_well, PrivacyError, "did not draw"),
        (own_loader, PrivacyError, "needs a new batch from the loader"),
        (part_of_the_batch, PrivacyError, "'0.weight' did not get one input for each drawn row"),
        (two_batches, PrivacyError, "cannot be accumulated"),
        (two_passes, PrivacyError, "were accumulated"),
        (skipped_batch, PrivacyError, "nor a batch skipped"),
        (lambda _, batches: next(batches), PrivacyError, "needs a backward pass"),
        (with_loss(reduction="sum"), PrivacyError, "loss_reduction='sum'"),
        (with_loss(weight=torch.tensor([1.0, 9])), PrivacyError, "other rows' labels"),
        (with_loss(ignore_index=0), PrivacyError, "other rows' labels"),
        (lambda m, batches: backward(m.eval(), *next(batches)), ConfigError, "'2' .* eval mode"),
        (unfrozen_later, ConfigError, "'0.bias' was frozen, unfrozen or added"),
    ],
)
def test_mistakes_in_the_loop(mistake, error, cause):
    with running(row_plan(rows=200)) as server, site_of(server) as site:
        model, optimizer, loader = private(site, data=rows(200))

        def go():
            mistake(model, iter(loader))
            optimizer.step()

        with pytest.raises(error, match=cause):
            go()
        assert runner_of(server).session.opened == site.round == 0
        assert torch.equal(weights(model), weights(network()))

        model.train().requires_grad_(True)
        step(model, optimizer, next(iter(loader)))  # nothing was lost
        assert site.round == 1


def test_a_batch_takes_one_step():
    with lone_site(sample_rate=1.0) as site:  # so that every batch has the same size
        model, optimizer, loader = private(site)
        batches = iter(loader)
        step(model, optimizer, first := next(batches))
        with pytest.raises(PrivacyError, match="a batch takes one step"):
            step(model, optimizer, first)
        second = next(batches)
        for inputs in (first[0], first[0] + second[0]):
            with pytest.raises(PrivacyError, match="did not draw"):
                step(model, optimizer, (inputs, second[1]))
        assert site.round == 1


def test_a_sum_that_the_loop_divides_is_a_mean():
    with lone_site() as site:
        model, optimizer, loader = private(site)
        inputs, labels = next(iter(loader))
        (loss_of(model(inputs), labels, reduction="sum") / len(labels)).backward()
        optimizer.step()
        assert site.round == 1


def test_a_closed_site_takes_no_step():
    with lone_site() as site:
        model, optimizer, loader = private(site)
        with pytest.raises(ConfigError, match="called already"):
            private(site)
    for use in (lambda: step(model, optimizer, rows().tensors), lambda: list(loader)):
        with pytest.raises(SessionError, match="inside its `with` block"):
            use()
    with lone_site() as site:  # but both may go into another session
        step(model, optimizer, next(iter(private(site, model, optimizer=optimizer)[2])))
        assert site.round == 1


class Remembers(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(3))

    def forward(self, inputs):
        self.mean += inputs.mean(dim=0)
        return inputs


@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (Remembers(), "buffer '0.mean' changed"),
        (nn.BatchNorm1d(3, affine=False).eval(), r"layer '0' \(BatchNorm1d\) mixes"),
    ],
)
def test_buffers_never_keep_rows(layer, cause):
    module = nn.Sequential(layer, network())
    before = [buffer.clone() for buffer in module.buffers()]
    with lone_site() as site:
        _, optimizer, loader = private(site, module)
        with pytest.raises(PrivacyError, match=cause):
            step(module.train(), optimizer, next(iter(loader)))
    assert all(map(torch.equal, before, module.buffers()))


def test_an_evaluation_leaves_no_rows_in_a_buffer_or_a_checkpoint(tmp_path):
    module = nn.Sequential(norm := nn.BatchNorm1d(3, affine=False).eval(), network())
    with running(row_plan(rounds=1)) as server, site_of(server, state=tmp_path) as site:
        _, optimizer, loader = private(site, module)
        step(module, optimizer, next(batches := iter(loader)))
        module.train()(rows().tensors[0])
        with pytest.raises(PrivacyError, match=r"buffer '0\.running_mean' changed"):
            next(batches)
    assert not norm.running_mean.any()
    assert not torch.load(next(tmp_path.glob("*.pt")))["module"]["0.running_mean"].any()


def test_a_weight_used_outside_its_layer_is_named():
    class Borrows(nn.Sequential):
        def forward(self, inputs):
            return nn.functional.linear(self[0](inputs), self[2].weight)

    with lone_site() as site:
        model, optimizer, loader = private(site, Borrows(*network()))
        with pytest.raises(ConfigError, match=r"'2\.weight' has no gradient for each row"):
            step(model, optimizer, next(iter(loader)))


def with_layer(layer):
    return lambda: {"module": nn.ModuleDict({"body": nn.Sequential(network(), layer)})}


def with_optimizer(make, scheduler=lambda _: None):
    def arguments():
        optimizer = make((module := network()).parameters())
        return {"module": module, "optimizer": optimizer, "scheduler": scheduler(optimizer)}

    return arguments


def with_loader(data=None, **options):
    return lambda: {"data": DataLoader(rows() if data is None else data, **options)}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (with_layer(nn.BatchNorm1d(2)), r"layer 'body.1' \(BatchNorm1d\) is refused by Opacus"),
        (with_layer(nn.LSTM(2, 2)), r"layer 'body.1' \(LSTM\) .*ModuleValidator.fix"),
        (with_layer(nn.BatchNorm1d(2).requires_grad_(False)), "'body.1' .* mixes a batch's rows"),
        (with_layer(nn.InstanceNorm1d(2, track_running_stats=True)), "keeps statistics"),
        (with_layer(nn.Embedding(2, 2, max_norm=1)), "remove max_norm"),
        (with_layer(nn.LazyLinear(2)), "lazy layers"),
        (with_optimizer(optim.LBFGS), "LBFGS cannot be private"),
        (with_optimizer(optim.SparseAdam), "use Adam"),
        (with_optimizer(lambda _: optim.SGD(network().parameters())), "not the module's"),
        (with_optimizer(optim.SGD, ReduceLROnPlateau), "follows a site's own loss"),
        (lambda: {"module": network().requires_grad_(False)}, "nothing to train"),
        (with_loader(ChainDataset([])), "samples rows by index"),
        (with_loader(batch_size=None), "single rows"),
        (with_loader(sampler=WeightedRandomSampler([1, 2], 2)), "loader's own sampler"),
        (lambda: {"loss_reduction": "none"}, "'mean' or 'sum'"),
    ],
)
def test_what_cannot_be_made_private(arguments, cause):
    with lone_site() as site, pytest.raises(ConfigError, match=cause):
        private(site, **arguments())


def test_a_plan_that_does_not_fit():
    with lone_site(dim=7) as site, pytest.raises(InputError, match=f"with --dim {DIM}"):
        private(site)
    whole_clients = cordp.plan(clients=2, dim=DIM, epsilon=1)
    with running(whole_clients) as server, pytest.raises(ConfigError, match="--adjacency row"):
        site_of(server).__enter__()
    like = {name: tensor.numpy() for name, tensor in network().state_dict().items()}
    with running(row_plan(), like=like) as server, site_of(server) as site:  # noqa: SIM117
        with pytest.raises(InputError, match="without `like`"):
            private(site)


def used_before(parameters):
    optimizer = optim.SGD(parameters := list(parameters), lr=1)
    optimizer.state[parameters[0]]["momentum_buffer"] = torch.ones(4, 3)
    return optimizer


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda: {"module": network(seed=1)}, "weights differ .* torch.manual_seed"),
        (lambda: {"module": network().double()}, "weights differ"),
        (lambda: {"module": nn.Sequential(nn.Linear(12, 2))}, r"'0.weight' has shape \(2, 12\)"),
        (with_optimizer(optim.Adam), "optimizer is Adam here, but SGD in the session"),
        (with_optimizer(lambda p: optim.SGD(p, lr=0.5)), "lr is 0.5 here, but 1 in the session"),
        (with_optimizer(used_before), "optimizer state"),
        (with_optimizer(optim.SGD, lambda o: StepLR(o, 2)), "scheduler is StepLR here, but none"),
        (lambda: {"loss_reduction": "sum"}, "loss_reduction is sum here"),
    ],
)
def test_another_start_is_refused_before_any_budget_is_spent(arguments, cause, tmp_path):
    with running(row_plan(clients=2)) as server, site_of(server) as first:
        private(first)
        with site_of(server, "b", state=tmp_path) as second:
            with pytest.raises(InputError, match=cause):
                private(second, **arguments())
            assert not list(tmp_path.glob("*.pt"))
            private(second, **with_optimizer(lambda p: optim.SGD(p, lr=1.0, foreach=True))())
    state = ClientState(tmp_path, read_only=True)
    assert [record.rounds_spent for record in state.sessions.values()] == [0]
    state.close()
