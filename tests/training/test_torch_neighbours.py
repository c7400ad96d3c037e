"""What the server sees of a site in clear does not depend on one row, whatever plan it picks."""

import random

import pytest
from torch_support import HUGE_EPSILON, network, private, rows, running, step

# isort: split
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR, LinearLR, OneCycleLR, StepLR
from torch.utils.data import DataLoader
from train_models import classify

import cordp
import cordp.torch
from support import runner_of

pytestmark = pytest.mark.slow

SCHEDULES = [
    lambda o, rounds: CosineAnnealingLR(o, T_max=rounds - 10),
    lambda o, rounds: OneCycleLR(o, 0.1, total_steps=rounds + 1),
    lambda o, rounds: StepLR(o, max(1, rounds - 3)),
    lambda o, rounds: LambdaLR(o, lambda step: 1 - step / (2 * rounds)),
]
ODD_ROWS = [
    (torch.ones(3), torch.tensor(1)),
    (torch.ones(3), torch.tensor(7)),
    (torch.ones(5), torch.tensor(0)),
    (torch.full((3,), torch.nan), torch.tensor(0)),
    ("text", None),
]


def plan_of(**chosen):
    settings = {"clients": 1, "dim": 26, "rows": 40, "sample_rate": 1, "adjacency": "row"}
    settings |= chosen
    if settings["adjacency"] != "row":
        del settings["rows"], settings["sample_rate"]
    return cordp.plan(epsilon=1e3, **settings)


def by_train(site, model, optimizer, data, scheduler, steps):
    turns = site.train(model, optimizer, data, classify, scheduler=scheduler)
    for _ in range(steps):
        next(turns)


def by_make_private(site, model, optimizer, data, scheduler, steps):
    *_, loader = private(site, model, DataLoader(data, 4), optimizer, scheduler=scheduler)
    for _, batch in zip(range(steps), loader, strict=False):
        step(model, optimizer, batch)


def seen(plan, way, data, schedule, reads_plan=False, steps=0):
    """The site's refusal, the steps that it took, and all that it declared."""
    model, refusal = network(), None
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    with running(plan) as server:
        site = cordp.torch.Site(server.address, id="a", max_epsilon=HUGE_EPSILON)
        try:
            with site:
                scheduler = schedule(optimizer, site.plan.rounds) if reads_plan else schedule
                way(site, model, optimizer, data, scheduler, steps)
        except cordp.CordpError as error:
            refusal = str(error)
        schema = runner_of(server).session.schema
        return refusal, site.round, schema.layout, schema.names


@pytest.mark.parametrize("reads_plan", [False, True])
@pytest.mark.parametrize(("way", "rounds"), [(by_train, 106), (by_make_private, 4011)])
def test_the_rounds_cannot_ask_for_the_number_of_rows(way, rounds, reads_plan):
    plan = plan_of(rounds=rounds)
    fewer, more = (seen(plan, way, rows(n), SCHEDULES[0], reads_plan) for n in (4000, 4001))
    assert fewer == more
    assert fewer[0] is None


@pytest.mark.parametrize("way", [by_train, by_make_private])
def test_the_rounds_cannot_excuse_a_setting_that_is_made_from_the_rows(way):
    for count in (416, 417):
        schedule = lambda o, _, count=count: CosineAnnealingLR(o, count)  # noqa: E731
        assert "Nothing was sent" in seen(plan_of(rounds=417), way, rows(count), schedule)[0]


def test_a_setting_that_is_the_rounds_times_a_length_is_refused():
    refusal, *_ = seen(plan_of(rounds=3), by_train, rows(417), lambda o, n: StepLR(o, n * 417))
    assert "scheduler's step_size" in refusal


def test_a_program_that_has_read_the_plan_is_warned_instead(caplog):
    assert (
        seen(plan_of(rounds=3), by_train, rows(417), lambda o, _: StepLR(o, 417), True)[0] is None
    )
    assert "scheduler's step_size seems to come from the length" in caplog.text


def test_trying_the_schedulers_function_leaves_the_optimizer_alone():
    def way(site, model, optimizer, data, *_):
        by_train(site, model, optimizer, data, lambda _, n: LinearLR(optimizer, 0.5, 1, n), 0)
        assert optimizer.param_groups[0]["lr"] == 0.05

    assert seen(plan_of(rounds=3), way, rows(), None)[0] is None


def test_the_sample_rate_cannot_ask_whether_a_site_has_rows():
    def way(site, model, optimizer, data, _, steps):
        StepLR(optimizer, 1)  # which cordp is not given
        by_make_private(site, model, optimizer, data, None, steps)

    none, one = (seen(plan_of(rounds=2), way, list(rows(n)), None, steps=2) for n in (0, 1))
    assert none == one


@pytest.mark.parametrize("seed", range(16))
def test_nothing_in_clear_and_no_refusal_depends_on_one_row(seed):
    """The server knows all rows but one, and aims its plan at their number."""
    draw = random.Random(seed)
    way, count = draw.choice([by_train, by_train, by_make_private]), draw.randrange(16, 48)
    aimed = count + draw.randrange(2)
    which = draw.randrange(len(SCHEDULES))
    plan = plan_of(
        adjacency=draw.choices(["row", "replace"], [9, 1])[0],
        dim=draw.choices([26, aimed], [9, 1])[0],
        rounds=[aimed + 10, aimed - 1, aimed + 3, aimed][which],
        rows=draw.choice([1, aimed, 1000]),
        sample_rate=draw.choice([1, 1, 0.5]),
        clip=draw.choice([1e-6, 1, 1e6]),
    )
    data, reads_plan = list(rows(count, seed)), draw.random() < 0.3
    # Under make_private the program's own loop raises on a row that it cannot take.
    added = draw.choice(ODD_ROWS) if way is by_train else draw.choice(ODD_ROWS[::3])
    place = draw.randrange(count)
    neighbours = data, [*data[:place], added, *data[place:]]
    without, with_it = (seen(plan, way, d, SCHEDULES[which], reads_plan, 2) for d in neighbours)
    assert without == with_it
    assert without[1] == (2 if (plan.adjacency, plan.dim) == ("row", 26) else 0)
