"""What holds under `train` and `make_private` alike: secret seeds, schedules and slow sites."""

import asyncio
import random
import threading
import time
from functools import partial

import numpy as np
import pytest
from torch_support import (
    HUGE_EPSILON,
    in_threads,
    lone_site,
    loss_of,
    network,
    row_plan,
    rows,
    running,
    site_of,
    weights,
)

# isort: split
import torch
from torch import nn
from torch.optim import lr_scheduler as schedulers
from torch.utils.data import DataLoader, Dataset

import cordp.torch
from cordp import InputError, PrivacyError, StateError, blocking
from support import ROOT, runner_of, serving

pytestmark = pytest.mark.slow

SAMPLE = ROOT / "tests/formats/training-2.pt"


def classify(model, batch):
    return loss_of(model(batch[0]), batch[1])


def by_train(site, model, optimizer, data, scheduler=None, loss=classify, workers=0):
    return site.train(model, optimizer, data, loss, scheduler=scheduler, num_workers=workers)


def by_make_private(site, model, optimizer, data, scheduler=None, loss=classify, workers=0):
    own = DataLoader(data, num_workers=workers)
    options = {"data_loader": own, "scheduler": scheduler}
    *_, loader = site.make_private(module=model, optimizer=optimizer, **options)

    def steps():
        for batch in loader:
            loss(model, batch).backward()
            optimizer.step()
            if scheduler is not None and not callable(scheduler):
                scheduler.step()
            yield site.round

    return steps()


@pytest.fixture(params=[by_train, by_make_private], ids=["train", "make_private"])
def way(request):
    return request.param


def with_sgd(model=None):
    model = network() if model is None else model
    return model, torch.optim.SGD(model.parameters(), lr=0.5)


def seed_everything():
    torch.manual_seed(0), np.random.seed(0), random.seed(0)  # noqa: NPY002


def draws():
    return [torch.rand(1).item(), np.random.rand(), random.random()]  # noqa: NPY002


def has_32_bits():
    """Whether PyTorch's next draws are those of the seed that it reports."""
    guess = torch.Generator().manual_seed(torch.initial_seed())
    actual = torch.Generator().set_state(torch.get_rng_state())
    return torch.rand(1, generator=actual) in torch.rand(5000, generator=guess).double()[:50]


def test_dropout_has_a_whole_secret_state_at_every_step(way):
    seen, weak = [], []

    def note(*_):
        weak.append(has_32_bits())
        seen.append(draws())

    for _ in range(2):
        model, optimizer = with_sgd()
        model[1].register_forward_hook(note)
        with lone_site(sample_rate=1) as site:
            for _ in way(site, model, optimizer, rows(2)):
                seed_everything()  # as Hugging Face's Trainer does
    assert not any(weak)
    assert [len(set(column)) for column in zip(*seen, strict=True)] == [len(seen)] * 3


class Augmented(Dataset):
    def __len__(self):
        return 1

    def __getitem__(self, _):
        row = torch.tensor(draws()), 0
        seed_everything()
        return row


@pytest.mark.parametrize("workers", [0, 1])
def test_augmentation_draws_from_secret_seeds(way, workers):
    seen = []

    def loss(model, batch):
        seen.append(batch[0][0].tolist())
        return classify(model, batch)

    with lone_site(sample_rate=1, rounds=4) as site:
        list(way(site, *with_sgd(), Augmented(), loss=loss, workers=workers))
    assert [len(set(column)) for column in zip(*seen, strict=True)] == [len(seen)] * 3


def warm_up(step, *, total):
    return min(1, (step + 1) / total)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda o, n: schedulers.CosineAnnealingLR(o, T_max=n), "T_max"),
        (lambda o, n: schedulers.CosineAnnealingLR(o, T_max=5 * n), "T_max"),
        (lambda o, n: schedulers.OneCycleLR(o, 1, epochs=2, steps_per_epoch=n), "total_steps"),
        (lambda o, n: schedulers.MultiStepLR(o, [n]), "milestones"),
        (lambda o, n: schedulers.ChainedScheduler([schedulers.StepLR(o, n)]), "step_size"),
        (lambda o, n: schedulers.LambdaLR(o, lambda step: 1 - step / n), "n"),
        (lambda o, n: schedulers.LambdaLR(o, partial(warm_up, total=n)), "total"),
    ],
)
@pytest.mark.parametrize("is_function", [False, True])
def test_a_schedule_made_from_the_number_of_rows_is_not_sent(way, make, name, is_function):
    model, optimizer = with_sgd()
    scheduler = (lambda o, _: make(o, 417)) if is_function else make(optimizer, 417)
    with running(row_plan()) as server, site_of(server) as site:
        with pytest.raises(PrivacyError, match=f"scheduler's {name} .* Nothing was sent"):
            way(site, model, optimizer, rows(417), scheduler)
        schema = runner_of(server).session.schema
        assert (schema.layout, schema.names) == (None, ())


def test_a_schedule_is_made_from_the_rounds_even_if_the_rows_match_by_chance(way, caplog):
    model, optimizer = with_sgd()

    def halving(optimizer, rounds):
        return schedulers.StepLR(optimizer, rounds // 2, 0.5)

    with lone_site(rounds=8) as site:
        steps = way(site, model, optimizer, rows(4), halving)
        assert [optimizer.param_groups[0]["lr"] for _ in steps] == [0.5] * 3 + [0.25] * 4 + [0.125]
    assert not caplog.messages


def test_a_site_with_another_schedule_is_told_before_it_diverges(way):
    def join(site, function):
        model, optimizer = with_sgd()
        return way(site, model, optimizer, rows(), schedulers.LambdaLR(optimizer, function))

    plan = row_plan(clients=2, min_responders=2, max_colluders=0)
    with running(plan) as server, site_of(server) as first, site_of(server, "b") as second:
        steps = join(first, lambda step: 0.5**step)
        with pytest.raises(InputError, match=r"other learning rates .* diverge"):
            join(second, lambda step: 1 / (1 + step))  # the same for two rounds
        others = join(second, lambda step: 1 / 2**step)
        assert in_threads(partial(list, steps), partial(list, others)) == [[1, 2, 3]] * 2


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda _, optimizer: optimizer.param_groups[0].update(lr=0.1), "the optimizer's settings"),
        (lambda model, _: model[0].weight.data.mul_(0.9), "the weights"),
    ],
)
def test_a_loop_that_changes_what_sites_share_is_told_once(way, change, said, caplog):
    model, optimizer = with_sgd()
    with lone_site() as site:
        for _ in way(site, model, optimizer, rows()):
            change(model, optimizer)
    (message,) = caplog.messages
    assert message.startswith(f"the loop changes {said}")


def race(way, sites, linger):
    """The last site is held in its first step until the others have finished."""
    models, is_held, is_over = [network() for _ in sites], threading.Event(), threading.Event()

    def slow_loss(model, batch):
        if is_held.is_set():
            assert is_over.wait(200)
        return classify(model, batch)

    losses = [classify] * (len(sites) - 1) + [slow_loss]
    parts = zip(sites, models, losses, strict=True)
    *quick, slow = [way(site, *with_sgd(model), rows(), loss=loss) for site, model, loss in parts]

    def finish():
        in_threads(*(partial(list, steps) for steps in quick))
        linger()
        time.sleep(6)  # longer than a server waits when every site has the last result
        is_over.set()

    is_held.set()
    assert in_threads(partial(list, slow), finish)[0] == [1, 2, 3]
    assert torch.equal(weights(models[-1]), weights(models[0]))


def test_a_slow_site_is_warned_and_ends_with_the_trained_model(way, caplog):
    server = serving(
        row_plan(clients=3, min_responders=2, max_colluders=0), cohort="live", deadline=2
    )
    blocking.run_in_background(server.__aenter__())
    leaving = threading.Thread(
        target=lambda: blocking.run_in_background(server.__aexit__(None, None, None))
    )
    with site_of(server) as a, site_of(server, "b") as b, site_of(server, "slow", retry_for=2) as c:
        race(way, [a, b, c], leaving.start)
    leaving.join(60)
    assert not leaving.is_alive()
    assert "this site was too slow" in caplog.text


async def test_a_slow_site_ends_with_the_trained_model_under_trustees(tmp_path, caplog):
    from client_support import Board

    board, loop, has_ended = Board(tmp_path), asyncio.get_running_loop(), asyncio.Event()
    plan = row_plan(clients=2, min_responders=1, trustees=3, max_colluders=1)

    def take_part(address):
        site = partial(cordp.torch.Site, address, trustees=board.file, max_epsilon=HUGE_EPSILON)
        with site(id="a") as quick, site(id="slow", retry_for=2) as slow:
            race(by_train, [quick, slow], partial(loop.call_soon_threadsafe, has_ended.set))

    async with board.session(plan, deadline=0.5) as server:
        job = asyncio.ensure_future(asyncio.to_thread(take_part, server.address))
        job.add_done_callback(lambda _: has_ended.set())
        await has_ended.wait()
    await job
    assert "this site was too slow" in caplog.text


def on_a_frozen_layer(width=2000, seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, width).requires_grad_(False), nn.Linear(width, 2))
    return model, torch.optim.SGD(model[1].parameters(), lr=0.5)


def test_frozen_weights_stay_out_of_checkpoints(way, tmp_path):
    def wide(seed=0):
        model, optimizer = on_a_frozen_layer(seed=seed)
        return model.insert(1, nn.Linear(2000, 2000).requires_grad_(False)), optimizer

    with running(row_plan(dim=4002)) as server:
        with site_of(server, state=tmp_path) as site:
            steps = way(site, *(first := wide()), rows(4))
            next(steps), next(steps)
        (saved,) = tmp_path.glob("*.pt")
        assert saved.stat().st_size < 50_000
        refusal = pytest.raises(StateError, match=r"'0\.weight' is not as it was")
        with site_of(server, state=tmp_path) as site, refusal:
            way(site, *wide(seed=1), rows(4))
        with site_of(server, state=tmp_path) as site:
            steps = way(site, *(back := wide()), rows(4))
            while site.round < 2:
                next(steps)
            assert torch.equal(weights(back[0]), weights(first[0]))


def test_the_sample_of_format_2_opens_whole():
    from cordp.torch.checkpoint import Checkpoint, Checkpoints
    from cordp.torch.learner import Learner

    saved, (model, optimizer) = Checkpoint.load(SAMPLE), on_a_frozen_layer()
    nn.init.ones_(model[0].weight)
    Checkpoints(SAMPLE.parent, 1, Learner(model, optimizer, None)).restore(saved)
    assert (saved.round, list(saved.left_out)) == (3, ["0.weight"])
    assert model[1].bias.tolist() == pytest.approx([0.0142, -0.0157], abs=1e-4)
