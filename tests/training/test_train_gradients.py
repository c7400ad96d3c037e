"""`Site.train` computes each row's gradient from that row alone."""

import copy
import logging
import random
import secrets
from argparse import Namespace
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from torch_support import assert_total, clipped_sum, gradient, lone_site, network, rows

# isort: split
import torch
import train_models as tasks
from torch import nn
from torch.utils.data import default_collate
from train_models import classify

from cordp import ConfigError, PrivacyError
from cordp.lab.bench import networks
from cordp.torch.clipped_sum import ClippedSum
from cordp.torch.learner import Learner
from cordp.torch.module_state import ModuleState
from cordp.torch.row_gradients import RowGradients
from cordp.torch.tracing import Trace
from cordp_client.sampling import Batch
from cordp_common.masking.rows import ROW_RADIUS, ROW_UNITS, sum_rows

MIXING = [
    tasks.packed_lstm,
    tasks.causal_transformer,
    tasks.in_place_resnet,
    tasks.mean_over_tokens,
    tasks.unequal_lengths,
]
OTHERS = [tasks.channels_last, tasks.batch_norm_resnet, tasks.checkpointed, tasks.reentrant]
LOOPED = [tasks.packed_lstm, tasks.batch_norm_resnet, tasks.checkpointed, tasks.reentrant]
SLOTS = 5


def made(task):
    torch.manual_seed(0)
    return task()


def by_autograd(model, data, loss):
    total, model = 0, copy.deepcopy(model)
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for row in data:
        model.zero_grad()
        loss(model, default_collate([row])).backward()
        parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in trained]
        whole = torch.cat([part.flatten() for part in parts]).float()
        total += whole / max(1, whole.norm())
    return total


def one_step(model, data, loss, **options):
    """The noised total of a real round, with every row in it, and its plan."""
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    dim = sum(parameter.numel() for parameter in trained)
    with lone_site(dim=dim, rounds=1, sample_rate=1) as site:
        optimizer = torch.optim.SGD(trained, lr=0)
        assert list(site.train(model, optimizer, data, loss, **options)) == [1]
        return gradient(model).float() * site.plan.rows, site.plan


def levels(model, data, loss, rows_at_once=SLOTS):
    """A site's sum before its noise, in units of the clip."""
    learner = Learner(model, torch.optim.SGD(model.parameters(), lr=0), None)
    options = {"rows_at_once": rows_at_once, "expected_rows": 9, "warn": lambda _: None}
    total = ClippedSum(learner.parameters.values(), 1.0)
    batches = [default_collate([row]) for row in data]
    RowGradients(learner, loss, **options).add(batches, total, ModuleState(model, loss))
    return total.total(Batch(0, 1)).vector(1.0)


@pytest.fixture
def draw_slots(monkeypatch):
    """Sets the slots that the next rows draw, so that two runs can be compared."""

    def set_slots(slots):
        drawn = iter(slots)
        monkeypatch.setattr(secrets, "randbelow", lambda _: next(drawn))

    return set_slots


@pytest.mark.parametrize("task", MIXING + OTHERS)
def test_a_step_equals_autograd_on_single_rows_and_says_how(task, caplog):
    caplog.set_level(logging.INFO, "cordp.torch")
    model, data, loss = made(task)
    expected, buffers = by_autograd(model, data, loss), copy.deepcopy(list(model.buffers()))
    total, plan = one_step(model, data, loss)
    assert_total(total, expected, plan)
    assert ("in a loop, because" if task in LOOPED else "with vmap") in caplog.text
    assert "counts as zero" not in caplog.text
    assert all(map(torch.equal, model.buffers(), buffers))


@pytest.mark.parametrize("task", MIXING)
def test_a_step_in_bfloat16_equals_autograd_to_its_precision(task):
    model, data, loss = made(task)
    expected = by_autograd(model.bfloat16(), data, loss)
    assert (one_step(model, data, loss)[0] - expected).norm() < 0.05 * expected.norm()


@pytest.mark.slow
@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("task", [tasks.full_bert, tasks.gpt2_with_lora])
def test_hugging_faces_own_losses_equal_autograd(task, checkpointing):
    pytest.importorskip("peft")
    model, data, loss = made(task)
    expected = by_autograd(model.train(), data, loss)
    if checkpointing:
        model.gradient_checkpointing_enable()
    total, plan = one_step(model, data, loss)
    assert_total(total, expected, plan)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resnet18", "distilgpt2_lora"])
def test_the_benchmarks_models_can_be_traced(name, caplog, monkeypatch):
    pytest.importorskip("peft")
    caplog.set_level(logging.INFO, "cordp.torch")
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    model, _, data, loss = getattr(networks, name)(2, full=False)
    assert levels(model, data, loss, rows_at_once=2).any()
    assert "with vmap, 2 rows at once" in caplog.text


@pytest.mark.parametrize("scale", [1, 40], ids=["plain", "crafted"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("task", MIXING)
def test_one_row_moves_the_sum_by_its_own_vector_and_at_most_the_clip(
    task, dtype, scale, draw_slots
):
    model, data, loss = made(task)
    for parameter in model.to(dtype).parameters():
        parameter.data *= scale

    def chaotic(model, batch):
        """Scaled by the last bits of a sigmoid, which SIMD rounds otherwise in the last slot."""
        value = loss(model, batch)
        bits = value.detach() + torch.arange(7.0)
        for _ in range(40):
            bits = torch.sigmoid(torch.sin(1e3 * bits))
        return value * (bits - 0.5).sum()

    def total(rows):
        draw_slots(slots[row] for row in rows)
        return levels(model, [data[row] for row in rows], loss if scale == 1 else chaotic)

    slots = random.Random(0).choices(range(SLOTS), k=len(data))
    whole, without_one, without_two = (total(range(first, len(data))) for first in range(3))
    moves = np.array([whole - without_one, without_one - without_two])
    assert np.array_equal(moves, [total([0]), total([1])])
    assert 0.1 < np.linalg.norm(moves, axis=1).max() <= 1


def test_each_row_draws_its_slot_whatever_the_seeds_and_the_other_rows(monkeypatch):
    """The piece stands in for rounding: a row's gradient shows its slot."""
    model, data = nn.Linear(SLOTS, 1, bias=False), [torch.ones(SLOTS)] * 400
    monkeypatch.setattr(Trace, "of_piece", lambda _, piece: [torch.eye(SLOTS)[: len(piece)]])

    def counts():
        random.seed(0), torch.manual_seed(0)
        return levels(model, data, lambda model, row: model(row)).round()

    runs = np.array([counts() for _ in range(4)])
    assert (runs.sum(axis=1) == 400).all()
    assert 3 < runs.std() < 16  # 8 for independent draws, and 0 for slots that are dealt in turn


def test_a_row_that_breaks_its_piece_changes_no_other(draw_slots, monkeypatch):
    model, data, loss = made(tasks.mean_over_tokens)
    model.insert(1, nn.Dropout(0.5))
    monkeypatch.setattr("os.urandom", lambda size: random.Random(0).randbytes(size))
    unknown_word = {"words": torch.full((6,), 99), "labels": data[0]["labels"]}
    model[0].weight.data[0] = torch.nan
    not_finite = {"words": torch.zeros(6, dtype=torch.long), "labels": data[0]["labels"]}
    draw_slots([1, 2, 3])
    expected = levels(model, data[:3], loss)
    for odd in (unknown_word, not_finite):
        draw_slots([0, 1, 2, 3])
        assert np.array_equal(levels(model, [odd, *data[:3]], loss), expected)
    assert np.linalg.norm(expected) > 0.5


@pytest.mark.parametrize(
    "draw",
    [lambda: torch.rand(()), lambda: np.random.rand(), random.random],  # noqa: NPY002
    ids=["torch", "numpy", "random"],
)
def test_no_two_rows_share_a_random_draw(draw):
    model = nn.Linear(1, 1, bias=False)

    def loss(model, row):
        return model(row) * (2 * (draw() < 0.5) - 1)

    sums = [levels(model, [torch.ones(1)] * 64, loss, rows_at_once=256)[0] for _ in range(3)]
    assert max(map(abs, sums)) < 44  # 5.5 deviations; one draw for each piece gives about 54


@pytest.mark.parametrize(("dropout", "said"), [(0, "with vmap"), (0.5, "on some random draws")])
@pytest.mark.parametrize(
    "risky",
    [
        lambda out: nn.functional.binary_cross_entropy(out.sigmoid(), torch.ones(1, 2)),
        lambda out: (out * torch.ones(9)[out.abs().long()]).sum(),
        lambda out: nn.functional.cross_entropy(out, out.sum().abs().long()[None].clamp(0, 1)),
    ],
)
def test_a_loss_that_may_raise_by_chance_never_meets_a_dummy(risky, dropout, said, caplog):
    caplog.set_level(logging.INFO, "cordp.torch")
    levels(network().insert(0, nn.Dropout(dropout)), rows(2), lambda m, row: risky(m(row[0])))
    assert said in caplog.text


@pytest.mark.parametrize(
    ("look_up", "index"),
    [
        (lambda table, index: nn.functional.embedding(index, table), 3),
        (lambda table, index: torch.embedding(weight=table, indices=index), -1),
        (lambda table, index: table.index_fill(0, index, -9), -1),
        (lambda table, index: table.sum().roll(1), 0),
    ],
)
def test_no_function_lets_slots_meet(look_up, index, draw_slots):
    model, row = nn.Linear(1, 1, bias=False), (torch.ones(3, 1), torch.tensor([index]))

    def total(data, slots):
        draw_slots(slots)
        return levels(model, data, lambda m, b: m(look_up(b[0][0], b[1][0]).sum()[None]), 16)

    added, slots = (-torch.ones(3, 1), torch.tensor([0])), [1, 3, 5, 7, 9]
    assert total([added, *[row] * 5], [0, *slots]) == total([row] * 5, slots) + total([added], [0])


def test_an_operator_that_is_not_allowed_takes_the_loop_and_is_named(caplog):
    caplog.set_level(logging.INFO, "cordp.torch")
    levels(network(), rows(2), lambda m, b: torch.linalg.lstsq(b[0], m(b[0])).solution.sum())
    assert "in a loop, because aten.linalg_lstsq.default is not known to keep" in caplog.text


def test_one_rows_layout_does_not_decide_anothers(draw_slots):
    """The loss stands in for rounding: its gradient shows the layout."""
    model = nn.Linear(1, 1, bias=False)
    learner = Learner(model, torch.optim.SGD(model.parameters(), lr=0), None)

    def loss(model, row):
        return model(torch.ones(1)) * (1 if row.is_contiguous() else -1)

    def total(batches):
        found = ClippedSum(learner.parameters.values(), 1.0)
        draw_slots(range(SLOTS))
        gradients = RowGradients(learner, loss, rows_at_once=SLOTS, expected_rows=9, warn=print)
        gradients.add(batches, found, ModuleState(model))
        return found.total(Batch(0, 1)).vector(1.0)[0]

    images = [torch.ones(1, 4, 4, 3).permute(0, 3, 1, 2)] * 4
    assert abs(total([*images, torch.ones(1, 3, 4, 4)]) - total(images)) <= 1


def test_a_loss_that_changes_between_steps_is_judged_again():
    model = network()
    held = list(model.parameters())
    with lone_site(sample_rate=1) as site:

        def loss(model, batch):
            penalty = sum(weight.square().sum() for weight in held) if site.round else 0
            return classify(model, batch) + penalty

        list(site.train(model, torch.optim.SGD(held, lr=0), rows(), loss))
        expected = clipped_sum(model, [loss(model, default_collate([row])) for row in rows()])
        assert_total(gradient(model) * 40, expected, site.plan)


def from_a_forked_generator():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.randn(3, 3)


@pytest.mark.parametrize(
    "projection",
    [
        from_a_forked_generator,
        lambda: torch.randn(3, 3, generator=torch.Generator().manual_seed(0)),
    ],
)
def test_values_that_the_loss_makes_from_a_fixed_seed_are_the_same_for_each_row(projection):
    def loss(model, batch):
        return classify(model, (batch[0] @ projection(), batch[1]))

    expected = by_autograd(network(), rows(), loss)
    assert levels(network(), rows(), loss) == pytest.approx(expected.numpy(), abs=0.01)


def test_the_loss_can_read_a_parameters_attributes():
    def loss(model, batch):
        decayed = [p for p in model.parameters() if getattr(p, "decays", False)]
        return classify(model, batch) + sum(p.square().sum() for p in decayed)

    model = network()
    model[0].weight.decays = True
    expected = clipped_sum(model, [loss(model, default_collate([row])) for row in rows()])
    assert levels(model, rows(), loss) == pytest.approx(expected.numpy(), abs=0.01)


def test_a_frozen_parameter_may_be_sparse():
    model = network()
    model.graph = nn.Parameter(torch.eye(3).to_sparse(), requires_grad=False)
    found = levels(model, rows(), lambda m, row: classify(m, ((m.graph @ row[0].T).T, row[1])))
    assert found == pytest.approx(by_autograd(network(), rows(), classify).numpy(), abs=0.01)


class Remembering(nn.Linear):
    """Scales a row by what earlier rows left behind."""

    def __init__(self, remember):
        super().__init__(3, 2)
        self.register_buffer("total", torch.ones(()))
        self.last, self.history, self.array, self.remember = 1.0, [], np.ones(1), remember
        self.meter = SimpleNamespace(value=1.0)

    def forward(self, inputs):
        scale = self.total.clone() * self.last * (1 + len(self.history)) * float(self.array[0])
        scale = scale * self.meter.value
        self.remember(self, inputs.abs().sum().detach())
        return super().forward(inputs) * scale


@pytest.mark.parametrize(
    "remember",
    [
        lambda layer, value: layer.total.add_(value),
        lambda layer, value: layer.total.data.add_(value),
        lambda layer, value: setattr(layer, "total", value),
        lambda layer, value: setattr(layer, "last", value),
        lambda layer, value: setattr(layer.meter, "value", value),
        lambda layer, value: layer.history.append(value),
        lambda layer, value: layer.array.fill(value.item()),
    ],
)
def test_a_module_keeps_nothing_from_one_row_for_the_next(remember):
    model = Remembering(remember)
    forgetful = copy.deepcopy(model)
    forgetful.remember = lambda *_: None
    total, plan = one_step(model, rows(), classify)
    assert_total(total, by_autograd(forgetful, rows(), classify), plan)
    assert (model.total, model.last, model.history, model.array[0]) == (1, 1, [], 1)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda layer, value: layer.bias.detach().add_(value),
        lambda layer, value: layer.bias.data.add_(value),
        lambda layer, value: setattr(layer.bias, "data", layer.bias.data + value),
        lambda layer, value: layer.bias.detach().clamp_(max=100),
    ],
)
@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_module_that_rewrites_a_parameter_is_refused(rewrite, is_frozen):
    model = Remembering(rewrite)
    model.bias.requires_grad_(not is_frozen)
    with pytest.raises(PrivacyError, match="rewrites the parameter 'bias'"):
        one_step(model, rows(), classify)


def test_a_rewrite_that_only_a_later_row_causes_is_refused_too():
    model = Remembering(lambda layer, value: value > 100 and layer.bias.data.add_(1))
    with pytest.raises(PrivacyError, match="rewrites the parameter 'bias'"):
        one_step(model, [*rows(), (torch.full((3,), 99.0), torch.tensor(0))], classify)


def scaled_by(criterion, model, batch):
    return classify(model, batch) * criterion(batch[0]).sum()


def in_a_python_module(function, held):
    utils = ModuleType("utils")
    utils.criterion = held
    return lambda *both: function(utils.criterion, *both)


def as_a_global(source):
    return lambda function, held: eval(source, {"__name__": "", "function": function, "held": held})


@pytest.mark.parametrize(
    "wrap",
    [
        partial,
        lambda f, held: lambda *both: f(held, *both),
        lambda f, held: lambda *both, criterion=held: f(criterion, *both),
        lambda f, held: partial(lambda tasks, *both: f(tasks["a"][0], *both), {"a": [held]}),
        in_a_python_module,
        as_a_global("lambda *both: sum(function(held, *both) for _ in range(1))"),
        as_a_global("type('Loss', (), {'__call__': lambda _, *both: function(held, *both)})()"),
    ],
)
def test_a_module_in_the_loss_keeps_nothing_either(wrap):
    criterion = Remembering(lambda layer, value: layer.total.add_(value)).requires_grad_(False)
    found = levels(network(), rows(), wrap(scaled_by, criterion), rows_at_once=1)
    criterion.remember = lambda *_: None
    assert np.array_equal(found, levels(network(), rows(), wrap(scaled_by, criterion), 1))


class Slotted:
    __slots__ = ("shift",)


@pytest.mark.parametrize("place", ["slots", "namespace", "parameter", "class", "list of a class"])
def test_a_model_keeps_nothing_outside_its_layers_dicts(place):
    class Centred(nn.Linear):
        shift, shifts = 0, [0]

        def forward(self, inputs):
            shift = keeper.shift + sum(self.shifts)
            if place == "list of a class":
                self.shifts.append(inputs.sum())
            else:
                keeper.shift = inputs.sum()
            return super().forward(inputs - shift)

    model, plain = Centred(3, 2), nn.Linear(3, 2)
    plain.load_state_dict(model.state_dict())
    model.held = {"slots": Slotted(), "namespace": Namespace()}
    keeper = (model.held | {"parameter": model.weight}).get(place, Centred)
    keeper.shift = 0
    assert np.array_equal(levels(model, rows(), classify, 1), levels(plain, rows(), classify, 1))


def test_a_buffer_keeps_no_gradient_for_the_next_row():
    def loss(model, batch):
        """As in "free" adversarial training."""
        earlier = 0 if model.shift.grad is None else model.shift.grad.sign()
        return classify(model, (batch[0] + model.shift + earlier, batch[1]))

    model = network()
    model.register_buffer("shift", torch.zeros(3, requires_grad=True))
    assert np.array_equal(levels(model, rows(), loss), levels(network(), rows(), classify, 1))


def test_a_loss_own_weights_are_left_without_a_gradient():
    criterion = nn.Linear(2, 1)
    assert levels(network(), rows(), lambda model, row: criterion(model(row[0]))).any()
    assert criterion.weight.grad is None


def test_a_hook_on_a_parameter_is_followed():
    model = nn.Linear(3, 2)
    model.weight.register_hook(torch.zeros_like)
    found = levels(model, rows(), classify)
    assert not found[:6].any()
    assert found[6:].all()


@pytest.mark.parametrize(
    ("seeded", "draw"),
    [
        (lambda: torch.Generator().manual_seed(0), lambda own: torch.rand((), generator=own)),
        (lambda: np.random.default_rng(0), lambda own: own.random()),
        (lambda: np.random.RandomState(0), lambda own: own.rand()),
        (lambda: random.Random(0), lambda own: own.random()),
    ],
)
def test_a_models_own_generator_is_seeded_secretly(seeded, draw):
    def run():
        model = nn.Linear(1, 1, bias=False)
        model.own = seeded()
        return levels(model, [torch.ones(1)] * 3, lambda m, row: m(row) * draw(m.own))[0]

    assert run() != run()


def test_a_loss_that_sets_a_seed_gets_the_same_draws_for_each_row():
    def loss(model, row):
        torch.manual_seed(0)
        return model(row) * torch.rand(())

    model = nn.Linear(1, 1, bias=False)
    assert (
        levels(model, [torch.ones(1)] * 9, loss)[0] == 9 * levels(model, [torch.ones(1)], loss)[0]
    )


def test_an_embedding_with_max_norm_is_named():
    model, data, loss = made(tasks.mean_over_tokens)
    model[0].max_norm = 100
    with pytest.raises(ConfigError, match=r"layer '0' \(Embedding\) .* remove max_norm"):
        one_step(model, data, loss)


def test_a_penalty_on_weights_that_the_loss_holds_itself_counts():
    model = network()
    held = list(model.parameters())

    def loss(model, batch):
        return classify(model, batch) + sum(weight.square().sum() for weight in held)

    expected = clipped_sum(model, [loss(model, default_collate([row])) for row in rows()])
    total, plan = one_step(model, rows(), loss)
    assert_total(total, expected, plan)


def test_batch_norm_on_one_value_a_channel_uses_its_stored_statistics(caplog):
    model, data, loss = made(
        lambda: tasks.in_place_resnet(norm=lambda: nn.BatchNorm2d(4), stride=5)
    )
    total, plan = one_step(model, data, loss)
    assert model.norm.training
    assert_total(total, by_autograd(model.eval(), data, loss), plan)
    assert "batch norm, as in layer 'norm'" in caplog.text


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("clip", [1e-30, 1e-3, 1.0, 1e30])
def test_no_row_is_longer_than_the_clip_in_levels(dtype, clip):
    torch.manual_seed(0)
    shapes, limits = [(300, 1001), (7,), ()], torch.finfo(dtype)
    for size in (limits.tiny, 1e-22, 1e-4, 1.0, 3e4, limits.max):
        for fill in (torch.ones, torch.rand):
            parts = [(fill(1, *shape).double() * size).to(dtype) for shape in shapes]
            total = ClippedSum([part[0] for part in parts], clip)
            total.add(parts)
            found = total.total(Batch(0, 1)).levels.astype(float)
            assert np.linalg.norm(found) <= ROW_RADIUS
            if clip == 1 and size < 1e39:
                row = torch.cat([part.flatten() for part in parts]).double().numpy()
                expected = sum_rows([row[None]], len(row), clip).levels
                assert np.linalg.norm(found - expected) < 1e-4 * ROW_UNITS


def test_ten_million_like_values_do_not_round_the_norm_down():
    part = torch.full((1, 10**7), 0.1)
    (total := ClippedSum([part[0]], 1.0)).add([part])
    assert 0.9999 < np.linalg.norm(total.total(Batch(0, 1)).vector(1.0)) < 1
