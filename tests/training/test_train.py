"""`Site.train` as a program sees it: its arguments, odd rows, restarts and trustees."""

import asyncio
import inspect
import logging
import subprocess
import sys
from collections import namedtuple
from functools import partial
from itertools import islice

import pytest
from client_support import Board
from torch_support import (
    HUGE_EPSILON,
    assert_total,
    clipped_sum,
    gradient,
    in_threads,
    lone_site,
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
from torch.optim.lr_scheduler import CosineAnnealingLR, LinearLR
from torch.utils.data import DataLoader, Dataset, default_collate
from train_models import classify

import cordp.torch
from cordp import ConfigError, SessionError
from support import ROOT

pytestmark = pytest.mark.slow

Pair = namedtuple("Pair", "inputs labels")


def training(site, model=None, data=None, loss=classify, **options):
    model = network() if model is None else model
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    return site.train(model, optimizer, rows() if data is None else data, loss, **options)


def assert_first_step(data, usable, loss=classify, **options):
    model = network()
    expected = clipped_sum(model, [classify(model, default_collate([row])) for row in usable])
    with lone_site(sample_rate=1) as site:
        next(training(site, model, data, loss, **options))
        assert_total(gradient(model) * 40, expected, site.plan)


def fading(optimizer, rounds):
    return LinearLR(optimizer, 1.0, 0.0, total_iters=rounds)


def test_each_round_is_yielded_after_its_step_and_its_schedulers():
    model = network()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.8)
    with lone_site(rounds=4) as site:
        seen, before = [], weights(model)
        for number in site.train(model, optimizer, rows(), classify, scheduler=fading):
            rate = float((before - weights(model)).norm() / gradient(model).norm())
            seen += [number, site.round, rate]
            before = weights(model)
    assert seen == pytest.approx([1, 1, 0.8, 2, 2, 0.6, 3, 3, 0.4, 4, 4, 0.2], abs=1e-3)


@pytest.mark.parametrize("workers", [0, 2])
def test_rows_are_sampled_afresh_and_the_total_is_divided_by_the_expected_batch(workers):
    model = torch.nn.Linear(100, 1, bias=False)
    with lone_site(dim=100, rows=100, rounds=6, sample_rate=0.25) as site:
        steps = training(site, model, torch.eye(100), lambda m, row: m(row), num_workers=workers)
        samples = torch.stack([gradient(model) * 25 for _ in steps])
    assert (samples - samples.round()).abs().max() < 0.05
    assert samples.round().unique().tolist() == [0, 1]
    assert 90 < samples.sum() < 210  # 150, give or take 5.6 deviations
    assert len(samples.round().unique(dim=0)) == 6


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"rows_at_once": 1}, "in a loop, because rows_at_once is 1"),
        ({"rows_at_once": 7}, "with vmap, 7 rows at once"),
        ({"collate_fn": lambda items: Pair(*default_collate(items))}, "with vmap"),
        ({"collate_fn": lambda items: (items[0][0][None], items[0][1][None])}, "with vmap"),
    ],
)
def test_the_options_change_the_method_and_not_the_sum(options, said, caplog):
    caplog.set_level(logging.INFO, "cordp.torch")
    assert_first_step(rows(), rows(), **options)
    assert said in caplog.text


def test_rows_that_are_read_into_one_buffer_stay_apart():
    buffer = torch.empty(3)

    def collate(items):
        ((inputs, label),) = items
        return buffer.copy_(inputs)[None], label[None]

    assert_first_step(rows(), rows(), collate_fn=collate)


def test_a_row_may_hold_text():
    named = [(f"row {index}", *row) for index, row in enumerate(rows())]
    assert_first_step(named, rows(), lambda model, batch: classify(model, batch[1:]))


class Unreadable(Dataset):
    def __len__(self):
        return 41

    def __getitem__(self, index):
        if index == 0:
            raise OSError("cannot read the scan of patient 4711")
        return rows()[index - 1]


def picky(model, batch):
    if batch[0].max() > 100:
        raise ValueError(f"{batch[0].max()} is too large")
    return classify(model, batch)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (Unreadable(), {}, "raised OSError"),
        (Unreadable(), {"num_workers": 1}, "raised OSError"),
        ([(torch.full((3,), 4711.0), torch.tensor(0)), *rows()], {"loss": picky}, "raised ValueE"),
        ([(torch.ones(3), torch.tensor(4711)), *rows()], {}, "raised IndexError"),
        ([(torch.ones(9), torch.tensor(0)), *rows()], {}, "raised RuntimeError"),
        ([(torch.full((3,), torch.nan), torch.tensor(0)), *rows()], {}, "has a gradient that"),
    ],
)
def test_a_row_that_fails_counts_as_zero_and_is_not_quoted(data, options, cause, caplog):
    assert_first_step(data, rows(), **options)
    assert sum(f"a row {cause}" in message for message in caplog.messages) == 1
    assert "4711" not in "".join(caplog.messages)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"loss": lambda model, batch: model(batch)}, TypeError, "cordp tried the loss"),
        ({"loss": lambda model, batch: model(batch[0])}, ConfigError, r"one number, not \(1, 2\)"),
        ({"loss": lambda model, batch: 0.0}, ConfigError, "one number, not float"),
        ({"loss": lambda *both: classify(*both).detach()}, RuntimeError, "does not require grad"),
        ({"loss": None}, ConfigError, "loss must be a function"),
        ({"loss": torch.nn.CrossEntropyLoss()}, TypeError, r"called as loss\(model, batch\)"),
        ({"data": DataLoader(rows())}, ConfigError, "give it the loader's dataset"),
        ({"data": iter(rows())}, ConfigError, "a length and indices"),
        ({"rows_at_once": 0}, ConfigError, "rows_at_once"),
        ({"num_workers": -1}, ConfigError, "num_workers"),
        ({"checkpoint_every": 0}, ConfigError, "checkpoint_every"),
        ({"scheduler": lambda optimizer: None}, ConfigError, "the optimizer and the rounds"),
        ({"scheduler": lambda optimizer, rounds: None}, ConfigError, "must return a scheduler"),
    ],
)
def test_a_plain_bug_shows_before_the_first_round(options, error, cause):
    with lone_site() as site:
        with pytest.raises(error, match=cause):
            training(site, **options)
        assert list(training(site)) == [1, 2, 3]


def test_a_schedule_made_from_some_loaders_length_is_refused():
    batches = len(DataLoader(rows(417), batch_size=32))
    with lone_site() as site, pytest.raises(cordp.PrivacyError, match="scheduler's T_max"):
        training(site, data=rows(417), scheduler=lambda o, _: CosineAnnealingLR(o, batches))


def test_a_site_without_rows_takes_every_step():
    with lone_site() as site:
        assert list(training(site, model := network(), [])) == [1, 2, 3]
    assert 0 < gradient(model).abs().max() < 0.01


def test_a_site_trains_one_model_and_only_while_it_is_open():
    with lone_site() as site:
        steps = training(site)
        with pytest.raises(ConfigError, match="called already"):
            training(site)
    with pytest.raises(SessionError, match="the site is closed"):
        next(steps)


def test_an_evaluation_leaves_no_row_in_a_buffer(caplog):
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(3, affine=False), network())
    with lone_site() as site:
        for _ in training(site, model):
            assert not model[0].running_mean.any()
            model(rows().tensors[0])
    assert not model[0].running_mean.any()
    assert "the buffer '0.running_mean' changed between steps" in caplog.text


def test_a_restarted_site_resumes_and_catches_up(tmp_path, caplog):
    plan = row_plan(clients=2, min_responders=1, max_colluders=0, rounds=6)
    steady, leaver, back = network(), network(), network(seed=1)
    with running(plan) as server, site_of(server) as first:
        others = training(first, steady, scheduler=fading)
        with site_of(server, "b", state=tmp_path) as second:
            own = training(second, leaver, scheduler=fading)
            in_threads(partial(list, islice(others, 2)), partial(list, islice(own, 2)))
        assert list(islice(others, 3)) == [3, 4, 5]
        with site_of(server, "b", state=tmp_path) as second:
            own = training(second, back, scheduler=fading)
            assert second.round == 2
            assert in_threads(partial(list, others), partial(list, own)) == [[6], [3, 4, 5, 6]]
    assert torch.equal(weights(back), weights(steady))
    assert "diverges" not in caplog.text


def test_train_and_make_private_share_a_session():
    plan, ours = row_plan(clients=2, min_responders=2, max_colluders=0), network()
    with running(plan) as server, site_of(server) as first, site_of(server, "b") as second:
        theirs, optimizer, loader = private(second)
        steps = first.train(ours, torch.optim.SGD(ours.parameters(), lr=1), rows(), classify)
        in_threads(partial(list, steps), lambda: [step(theirs, optimizer, b) for b in loader])
    assert torch.equal(weights(ours), weights(theirs))


async def test_sites_train_with_trustees(tmp_path):
    plan = row_plan(clients=2, min_responders=2, trustees=3, max_colluders=1, sample_rate=1)
    board, models = Board(tmp_path), [network(), network()]
    expected = clipped_sum(models[0], [classify(models[0], default_collate([r])) for r in rows()])

    def take_part(address, index):
        options = {"trustees": board.file, "max_epsilon": HUGE_EPSILON}
        with cordp.torch.Site(address, id=f"site-{index}", **options) as site:
            steps = training(site, models[index], scheduler=fading)
            return [gradient(models[index]) * 40 for _ in steps]

    async with board.session(plan) as server:
        jobs = [asyncio.to_thread(take_part, server.address, index) for index in range(2)]
        totals, _ = await asyncio.gather(*jobs)
    assert len(totals) == 3
    torch.testing.assert_close(totals[0], 2 * expected, atol=0.05, rtol=0)
    assert torch.equal(*map(weights, models))


@pytest.mark.parametrize("function", [cordp.torch.Site, cordp.torch.Site.train])
def test_help_explains_every_argument(function):
    names = set(inspect.signature(function).parameters) - {"self"}
    assert all(f"\n    {name}: " in inspect.getdoc(function) for name in names)


def test_a_site_takes_every_argument_of_a_client():
    client, site = (inspect.signature(kind).parameters for kind in (cordp.Client, cordp.torch.Site))
    assert set(site) == set(client)


def test_train_needs_no_opacus():
    code = f"""
import sys; sys.modules["opacus"] = None; sys.path.append({str(ROOT / "tests")!r})
import torch, cordp, cordp.torch
from cordp.blocking import run_in_background
from support import serving
server = serving(cordp.plan(clients=1, dim=3, epsilon=1, rounds=2, adjacency="row", rows=4))
run_in_background(server.__aenter__())
model = torch.nn.Linear(2, 1)
optimizer = torch.optim.SGD(model.parameters())
with cordp.torch.Site(server.address, id="a") as site:
    print(list(site.train(model, optimizer, torch.ones(4, 2), lambda model, row: model(row))))
run_in_background(server.__aexit__(None, None, None))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=240)
    assert done.stdout == "[1, 2]\n", done.stderr
