"""A step is Opacus' clipped gradient over all sites, on a secret sample, with the planned noise."""

import copy
import io
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from scipy import stats
from torch_support import (
    assert_total,
    clipped_sum,
    gradient,
    in_threads,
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
from opacus import GradSampleModule
from opacus.layers import DPLSTM
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset

from support import SIGNIFICANCE, assert_variance

pytestmark = pytest.mark.slow


def by_autograd(module, inputs, labels):
    return clipped_sum(
        module, [loss_of(module(x[None]), y[None]) for x, y in zip(inputs, labels, strict=True)]
    )


@pytest.mark.parametrize(("reduction", "rate"), [("mean", 0.1), ("sum", 0.001)])
def test_a_step_equals_opacus_on_the_same_batches(reduction, rate):
    def train(name, module, data):
        with site_of(server, name) as site:
            optimizer = torch.optim.SGD(module.parameters(), lr=rate)
            _, _, loader = private(site, module, data, optimizer, loss_reduction=reduction)
            seen = []
            for inputs, labels in loader:
                before = weights(module)
                optimizer.zero_grad()
                loss_of(module(inputs), labels, reduction=reduction).backward()
                optimizer.step()
                seen.append((inputs.tolist(), labels.tolist(), before, before - weights(module)))
            return seen

    modules, sizes = [network() for _ in range(3)], (60, 100, 40)
    with running(plan := row_plan(clients=3, rows=200, clip=0.9)) as server:
        seen = in_threads(
            *(partial(train, f"s{i}", modules[i], rows(sizes[i], i)) for i in range(3))
        )
    assert all(torch.equal(weights(modules[0]), weights(module)) for module in modules)

    pooled = network()
    pooled[1].inplace = False
    pooled = GradSampleModule(pooled, loss_reduction=reduction)
    curator = DPOptimizer(
        torch.optim.SGD(pooled.parameters(), lr=rate),
        noise_multiplier=0,
        max_grad_norm=0.9,
        expected_batch_size=100,
        loss_reduction=reduction,
    )
    for turn in zip(*seen, strict=True):
        inputs, labels = (torch.tensor([r for part in turn for r in part[k]]) for k in (0, 1))
        *_, before, moved = turn[0]
        nn.utils.vector_to_parameters(before.clone(), pooled.parameters())
        curator.zero_grad()
        loss_of(pooled(inputs), labels, reduction=reduction).backward()
        norms = torch.cat([p.grad_sample.flatten(1) for p in pooled.parameters()], 1).norm(dim=1)
        assert norms.min() < 0.9 < norms.max()  # some rows are clipped, and some are not
        curator.step()
        assert_total(1000 * moved, 1000 * (before - weights(pooled)), plan)


def test_the_noise_and_the_samples_of_the_real_client():
    """Every site has the same seed, as sites do, and a gradient of zero."""
    count, plan = 1000, row_plan(clients=2, dim=2000, rounds=12, sample_rate=0.2, epsilon=2)

    def train(name, module):
        with site_of(server, name) as site:
            data = TensorDataset(torch.zeros(count, 50), torch.arange(count))
            _, optimizer, loader = private(site, module, data, loss_reduction="sum")
            samples, noise = [], []
            for inputs, indices in loader:
                torch.manual_seed(0)
                module(inputs).sum().backward()
                optimizer.step()
                samples.append(indices.tolist())
                noise.append(gradient(module).numpy())
            return samples, np.array(noise)

    module = nn.Linear(50, 40, bias=False)
    with running(plan) as server:
        (ours, noise), (theirs, _) = in_threads(
            partial(train, "a", module), partial(train, "b", copy.deepcopy(module))
        )
    assert_variance(noise, 2 * plan.own_variance)
    assert_variance(np.diff(noise, axis=0)[::2], 4 * plan.own_variance)  # fresh each round
    assert abs(stats.kurtosis(noise, axis=None)) < 6.5 * np.sqrt(24 / noise.size)
    assert epsilon_by_opacus(np.sqrt(2 * plan.own_variance), plan) < plan.epsilon

    samples = ours + theirs
    assert len({tuple(sample) for sample in samples}) == len(samples) == 24
    assert all(len(set(sample)) == len(sample) for sample in samples)
    assert len({len(sample) for sample in samples}) > 5  # Poisson, so not of one size
    taken = np.array([np.isin(np.arange(count), sample) for sample in samples])
    for events, chance in ((taken, 0.2), (taken[::2] & taken[1::2], 0.04)):
        assert stats.binomtest(int(events.sum()), events.size, chance).pvalue > SIGNIFICANCE


def test_dropout_does_not_follow_the_seed_that_sites_share():
    masks = []
    for _ in range(2):
        with lone_site() as site:
            private(site, network(seed=0))
            masks.append(nn.functional.dropout(torch.ones(100)))
    assert not torch.equal(*masks)


def epsilon_by_opacus(noise_multiplier, plan):
    from opacus.accountants import PRVAccountant

    accountant = PRVAccountant()
    accountant.history = [(noise_multiplier, plan.sample_rate, plan.rounds)]
    return accountant.get_epsilon(plan.delta)


class Tied(nn.Module):
    """A frozen layer, tied weights, a layer used twice and one never used."""

    def __init__(self):
        super().__init__()
        self.frozen = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)).requires_grad_(False).eval()
        self.first, self.second, self.unused = nn.Linear(2, 2), nn.Linear(2, 2), nn.Linear(1, 1)
        self.second.weight = self.first.weight

    def forward(self, inputs):
        return self.first(self.second(self.first(self.frozen(inputs)).tanh()))


class Recurrent(nn.Module):
    """Also a layer of the user's own, and a reshape that an empty batch would break."""

    class Scale(nn.Module):
        def __init__(self):
            super().__init__()
            self.by = nn.Parameter(torch.tensor([1.0, 2.0]))

        def forward(self, inputs):
            return inputs * self.by

    def __init__(self):
        super().__init__()
        self.lstm, self.scale = DPLSTM(1, 2, batch_first=True), self.Scale()

    def forward(self, inputs):
        return self.scale(self.lstm(inputs.view(len(inputs), -1, 1))[0][:, -1])


def trained_size(module):
    return sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)


@pytest.mark.parametrize("kind", [Tied, Recurrent])
def test_models_of_other_kinds(kind, caplog):
    torch.manual_seed(0)
    module = kind()
    before = copy.deepcopy(module)
    with lone_site(dim=trained_size(module)) as site:
        _, optimizer, loader = private(site, module)
        step(module, optimizer, batch := next(iter(loader)))
    assert_total(20 * gradient(module), by_autograd(before, *batch), site.plan)
    for old, new in zip(before.parameters(), module.parameters(), strict=True):
        assert new.requires_grad or torch.equal(old, new)
    assert "left out" not in caplog.text


def test_a_penalty_that_opacus_cannot_see_is_pointed_out(caplog):
    with lone_site() as site:
        module, optimizer, loader = private(site)
        for inputs, labels in loader:
            (loss_of(module(inputs), labels) + module[2].weight.square().sum()).backward()
            optimizer.step()
    assert caplog.text.count("gradient of '2.weight' comes from outside its layer") == 1


def test_rows_along_the_second_axis():
    def time_first(batch):
        return torch.stack([inputs.expand(5, 3) for inputs, _ in batch], dim=1)

    module, before = network(), network()
    with lone_site() as site:
        data = DataLoader(rows(), collate_fn=time_first)
        _, optimizer, loader = private(site, module, data, batch_first=False)
        module(inputs := next(iter(loader))).square().mean().backward()
        optimizer.step()
    losses = [before(row).square().mean() for row in inputs.unbind(1)]
    assert_total(20 * gradient(module), clipped_sum(before, losses), site.plan)


def test_a_row_that_is_not_finite_counts_as_zero():
    module, data = network(), rows()
    data.tensors[0][:3, 0] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    with lone_site(sample_rate=1.0) as site:
        _, optimizer, loader = private(site, module, data)
        step(module, optimizer, next(iter(loader)))
    assert_total(40 * gradient(module), by_autograd(network(), *data[3:]), site.plan)


@dataclass(frozen=True)
class Collated:
    parts: dict
    names: list


def collate(batch):
    inputs, labels = torch.utils.data.default_collate(batch)
    return Collated({"inputs": inputs, "labels": labels}, ["a name"] * len(batch))


def test_workers_prefetch_and_a_collate_function():
    module = network()
    data = DataLoader(
        rows(), num_workers=2, prefetch_factor=3, persistent_workers=True, collate_fn=collate
    )
    with lone_site(rounds=5) as site:
        _, optimizer, loader = private(site, module, data)
        for batch in loader:
            inputs, labels = batch.parts["inputs"].to("cpu").double().float(), batch.parts["labels"]
            before = network()
            before.load_state_dict(module.state_dict())
            step(module, optimizer, (inputs, labels))
            assert_total(20 * gradient(module), by_autograd(before, inputs, labels), site.plan)
        assert site.round == len(loader) == 5


@pytest.mark.parametrize(
    ("data", "turns"),
    [(rows(1), 3), (rows(0), 3), (Subset(rows(), []), 3), ([], 0)],
    ids=["empty batches", "empty tensors", "empty subset", "empty list"],
)
def test_no_rows_still_upload_noise(data, turns):
    module, sizes = Recurrent(), []
    optimizer = torch.optim.SGD(module.parameters(), lr=1)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0.5)
    with lone_site(dim=trained_size(module), sample_rate=1e-9) as site:
        _, _, loader = private(site, module, data, optimizer, scheduler=scheduler)
        for inputs, labels in loader:
            step(module, optimizer, (inputs.view(len(inputs), -1), labels.reshape(-1)))
            scheduler.step()
            sizes.append([len(inputs), len(labels)])
        assert site.round == len(loader) == 3
    assert sizes == [[0, 0]] * turns
    assert scheduler.get_last_lr() == [1 / 8]
    assert gradient(module).isfinite().all()
    assert gradient(module).any()


def test_a_loop_may_leave_out_an_empty_batch():
    with lone_site(sample_rate=1e-9) as site:
        assert [len(inputs) for inputs, _ in private(site)[2]] == [0, 0, 0]
        assert site.round == 3


def test_rows_held_out_by_a_sampler_stay_out():
    data = DataLoader(TensorDataset(torch.arange(9)), sampler=SubsetRandomSampler([7, 2, 7]))
    with lone_site(sample_rate=1.0) as site:
        assert next(iter(private(site, data=data)[2]))[0].tolist() == [2, 7]


def test_an_ordinary_loop_with_evaluation_closures_and_a_late_scheduler(recwarn):
    module, held_out = network(), rows(seed=1).tensors
    with lone_site(rounds=4) as site:
        adam = torch.optim.AdamW(module.parameters(), lr=0.1)
        model, optimizer, loader = private(site, module, optimizer=adam)
        assert (model, optimizer) == (module, adam)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(loader))
        peeked, untrained = next(iter(loader)), model(held_out[0])
        batches = []
        for _ in range(2):  # the second "epoch" has nothing left
            for inputs, labels in loader:

                def closure(inputs=inputs, labels=labels):
                    (loss := loss_of(model(inputs), labels)).backward()
                    assert all(parameter.grad is None for parameter in model.parameters())
                    return loss

                with torch.no_grad():
                    model(held_out[0])
                assert f"{optimizer.step(closure):.2f}"
                scheduler.step()
                best = copy.deepcopy(model.eval())
                model(held_out[0]).sum().backward()  # as for a saliency map
                model.train()(held_out[0])
                batches.append(inputs)
        assert len(batches) == 4
        assert torch.equal(batches[0], peeked[0])  # looking did not discard a sample
    assert torch.equal(best(held_out[0]), model(held_out[0]))
    assert not torch.equal(model(held_out[0]), untrained)
    assert not [warning for warning in recwarn if "lr_scheduler" in str(warning.message)]
    torch.save(model, io.BytesIO())
    loss_of(model(held_out[0]), held_out[1]).backward()
    assert gradient(model).any()  # the hooks are gone


def test_a_batch_is_copied_and_saved_as_any_tensor():
    with lone_site() as site:
        module, optimizer, loader = private(site)
        inputs, labels = copy.deepcopy(next(iter(loader)))
        torch.save(inputs, saved := io.BytesIO())
        assert torch.load(io.BytesIO(saved.getvalue())).tolist() == inputs.numpy().tolist()
        step(module, optimizer, (torch.stack(list(inputs)).mul_(2), labels))


def test_the_bar_is_drawn_only_on_a_terminal(capsys, monkeypatch):
    for is_terminal in (False, True):
        monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
        monkeypatch.setenv("TERM", "xterm")
        with lone_site() as site:
            module, optimizer, loader = private(site)
            for batch in loader:
                step(module, optimizer, batch)
                print("mine")
        out, err = capsys.readouterr()
        assert (out, "3/3" in err) == ("mine\n" * 3, is_terminal)
