"""Ways in which one row could reach the others, or stop its site, through `Site.train` itself."""

import itertools
import logging
import queue
import random
import secrets
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from torch_support import assert_total, gradient, lone_site, network, rows

# isort: split
import torch
from torch import nn
from torch.utils.data import default_collate
from train_models import classify

from cordp import ConfigError, PrivacyError
from support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:`torch.jit")]

USUAL, ODD = [torch.ones(1)] * 40, [torch.full((1,), 1e6)]


def totals(model, data, loss, rounds=1, **options):
    """The noised total of each real round, with every row in it, and the plan."""
    dim = sum(p.numel() for p in model.parameters() if p.requires_grad)
    with lone_site(dim=dim, rounds=rounds, sample_rate=1) as site:
        optimizer = torch.optim.SGD(model.parameters(), lr=0)
        for _ in site.train(model, optimizer, data, loss, **options):
            yield gradient(model) * site.plan.rows, site.plan


def moved_by_one_row(make, loss=lambda model, row: model(row), odd=ODD, usual=USUAL, **options):
    """In units of the clip. The odd row comes first, after the row on which the loss is tried."""
    ((without, _),) = totals(make(), usual, loss, **options)
    ((with_it, _),) = totals(make(), [usual[0], *odd, *usual[1:]], loss, **options)
    assert without.norm() > 1
    return float((with_it - without).norm())


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(1))


class InANumber(Scaled):
    def __init__(self):
        super().__init__()
        self.scale = 1.0

    def forward(self, inputs):
        self.scale = max(self.scale, float(inputs.max()))
        return self.weight * inputs / self.scale


class InATensor(Scaled):
    def __init__(self):
        super().__init__()
        self.scale = torch.ones(())

    def forward(self, inputs):
        self.scale.copy_(torch.maximum(self.scale, inputs.max()))
        return self.weight * inputs / self.scale.clone()


class InAList(Scaled):
    def __init__(self):
        super().__init__()
        self.scales, self.named = [1.0], {"peak": torch.ones(())}

    def forward(self, inputs):
        self.scales.append(float(inputs.max()))
        self.named["peak"].clamp_(min=inputs.max())
        return self.weight * inputs / max(self.scales) / self.named["peak"].clone()


def saved_and_loaded(module, folder):
    torch.jit.script(module).save(folder / "model.pt")
    return torch.jit.load(folder / "model.pt")


@pytest.mark.parametrize("kind", [InANumber, InATensor, InAList])
@pytest.mark.parametrize(
    "script",
    [
        lambda module, _: torch.jit.script(module),
        lambda module, _: nn.Sequential(torch.jit.script(nn.Sequential(module))),
        saved_and_loaded,
    ],
    ids=["whole", "inner", "loaded"],
)
def test_a_torchscript_modules_attributes_are_put_back(kind, script, tmp_path):
    assert moved_by_one_row(lambda: script(kind(), tmp_path)) < 1.05


class Peaked(Scaled):
    """Does something to itself on a rare branch."""

    def __init__(self, leave):
        super().__init__()
        self.register_buffer("peak", torch.ones(()))
        self.register_buffer("part", torch.ones(2)[0])
        self.register_buffer("zero", torch.zeros(()))
        self.plain, self.pair, self.leave = torch.ones(()), (torch.ones(()),), leave
        self.flags = bytearray(1)
        self.deep = Box(Box(Box(Box(Box(1.0)))))

    def forward(self, inputs):
        hidden = self.weight * inputs
        if hidden.max() > 100:
            self.leave(self, hidden.max())
        scale = self.peak * self.part * self.plain * self.pair[0] * getattr(self.peak, "by", 1)
        scale = scale * self.deep.held.held.held.held.held * (1 + 1e6 * self.flags[0])
        return (hidden / scale).copysign(self.zero)


class Box:
    def __init__(self, held):
        self.held = held


@pytest.mark.parametrize(
    "leave",
    [
        lambda layer, top: layer.peak.copy_(top),
        lambda layer, top: layer.part.copy_(top),
        lambda layer, top: layer.plain.copy_(top),
        lambda layer, top: layer.pair[0].copy_(top),
        lambda layer, top: layer.peak.copy_(top / top),
        lambda layer, top: layer.zero.neg_(),
        lambda layer, top: setattr(layer.peak, "by", 1e6),
        lambda layer, top: layer.weight.register_hook(torch.neg),
        lambda layer, top: layer.flags.__setitem__(0, 2),
        lambda layer, top: setattr(layer.deep.held.held.held.held, "held", 1e6),
    ],
    ids=["buffer", "view", "plain", "tuple", "graph", "sign", "own", "hook", "bytes", "deep"],
)
def test_a_rare_branch_leaves_nothing_behind(leave):
    assert moved_by_one_row(lambda: Peaked(leave)) < 1.05


@pytest.mark.parametrize("make", [itertools.count, lambda: (n for n in (1, 2)), queue.Queue])
def test_a_module_whose_state_cannot_be_put_back_is_refused_whatever_the_rows(make):
    for data in (rows(), []):
        model = network()
        model[0].steps = make()
        with pytest.raises(PrivacyError, match=r"holds 'steps' .* cannot be put back"):
            list(totals(model, data, classify))


def without(values, index):
    return values.index_fill(0, index, 0)


def in_a_hook(model, values, index):
    hidden = model.weight * values
    hidden.register_hook(lambda gradient: without(gradient, index))
    return hidden.sum()


class Without(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda values, index: values.clone())
    setup_context = staticmethod(lambda context, inputs, _: context.save_for_backward(inputs[1]))
    backward = staticmethod(lambda context, g: (without(g, *context.saved_tensors), None))


def in_a_function(model, values, index):
    return Without.apply(model.weight * values, index).sum()


def behind_a_weight(model, values, index):
    return (model.weight * (without(values, index) if model.weight.sum() > 0 else values)).sum()


@pytest.mark.parametrize("loss", [in_a_hook, in_a_function, behind_a_weight])
def test_index_fill_is_seen_wherever_it_is_called(loss, monkeypatch):
    """Under vmap its index of -1 lands in the slot before, and turns that row's gradient over."""

    def total(data, slots):
        drawn = iter(slots)
        monkeypatch.setattr(secrets, "randbelow", lambda _: next(drawn))
        options = {"loss": lambda model, row: loss(model, row[0][0], row[1][0]), "rows_at_once": 4}
        return next(totals(Scaled(), data, **options))[0]

    victim = torch.tensor([0.0, -9.0, 18.0]), torch.tensor([0])
    added = torch.tensor([0.0, -9.0, 0.0]), torch.tensor([-1])
    assert (total([victim, added], [1, 2]) - total([victim], [1])).abs() < 1.05


def test_another_version_of_pytorch_takes_the_loop_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.99.0+cpu"))
    list(totals(network(), rows(), classify))
    (record,) = (each for each in caplog.records if "in a loop" in each.message)
    assert (record.levelno, "not 2.99.0+cpu" in record.message) == (logging.WARNING, True)


def by_autograd(model, data, loss):
    parts = [torch.autograd.grad(loss(model, default_collate([r])), model.weight)[0] for r in data]
    return sum(part / max(1, part.norm()) for part in parts)


def test_a_trace_is_kept_and_no_row_meets_the_programs_code(caplog):
    caplog.set_level(logging.INFO, "cordp.torch")
    calls = []

    def loss(model, row):
        calls.append(row)
        return (nn.functional.dropout(row, 0.1) * model.weight).sum()

    counts = [len(calls) for _ in totals(Scaled(), USUAL, loss, rounds=3, rows_at_once=4)]
    assert counts == [3, 4, 5]  # the first try, the trace, and a made-up row at each step
    assert "in a loop" not in caplog.text


@pytest.mark.parametrize(
    "loss",
    [
        lambda model, row, step: model.weight * row * 0.01 * step,
        # A made-up row's gradient does not show these changes.
        lambda model, row, step: model.weight * row.clamp(max=10 * step) * 0.01,
        lambda model, row, step: model.weight * torch.tensor([0.1, 0.2, 0.1 * step])[(row > 9) * 2],
    ],
)
def test_a_trace_follows_the_programs_values(loss, caplog):
    caplog.set_level(logging.INFO, "cordp.torch")
    model, data, step = Scaled(), [torch.full((1,), 25.0)] * 9, 1

    def now(model, row):
        return loss(model, row, step)

    for total, plan in totals(model, data, now, rounds=3):
        assert_total(total, by_autograd(model, data, now), plan)
        step += 1
    assert "in a loop" not in caplog.text


def test_a_trace_that_is_not_autograds_gradient_is_not_used(caplog):
    caplog.set_level(logging.INFO, "cordp.torch")

    def loss(model, row):
        return model.weight * row * (0.2 if isinstance(model.weight, nn.Parameter) else 0.1)

    ((total, plan),) = totals(Scaled(), USUAL, loss)
    assert_total(total, torch.tensor([8.0]), plan)
    assert "the traced gradient is not autograd's" in caplog.text


def test_a_loss_that_logs_its_value_logs_no_made_up_row():
    logged, data = [], [torch.full((1,), 5.0)] * 3

    def loss(model, row):
        logged.append((value := model.weight * row).item())
        return value

    list(totals(Scaled(), data, loss))
    assert logged == [data[0].item()] * 4


def test_values_that_crash_pytorch_count_as_zero():
    program = [sys.executable, ROOT / "tests/training/odd_values.py"]
    done = subprocess.run(program, capture_output=True, text=True, timeout=240)
    assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, ["all counted as zero"]), done


class Peak:
    """A running scale, which the model reaches only through a hook."""

    def __init__(self):
        self.top = 1.0

    def hook(self, layer, inputs, output):
        self.top = max(self.top, float(inputs[0].max()))
        return output / self.top


class UnsetPeak:
    __slots__ = ("top",)

    def __call__(self, layer, inputs, output):
        if inputs[0].max() > 100:
            self.top = float(inputs[0].max())
        return output / getattr(self, "top", 1.0)


def peak_of_kind(base):
    return type("Kept", (base,), {"top": 1.0, "__call__": Peak.hook})()


def peak_in_its_class():
    class Shared:
        def __call__(self, layer, inputs, output):
            if inputs[0].max() > 100:
                Shared.top = float(inputs[0].max())
            return output / getattr(self, "top", 1.0)

    return Shared()


def hooked(hook):
    layer = nn.Linear(1, 1, bias=False)
    nn.init.ones_(layer.weight)
    layer.register_forward_hook(hook)
    return layer


@pytest.mark.parametrize(
    "make",
    [
        lambda: Peak().hook,
        lambda: partial(Peak.hook, Peak()),
        lambda: partial(lambda *call, peak: peak.hook(*call), peak=Peak()),
        lambda: peak_of_kind(dict),
        lambda: peak_of_kind(list),
        UnsetPeak,
        peak_in_its_class,
    ],
    ids=["method", "partial", "keyword", "dict", "list", "slot", "class"],
)
def test_the_programs_own_objects_are_put_back_however_the_model_holds_them(make):
    assert moved_by_one_row(lambda: hooked(make())) < 1.05


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.random.default_rng(0).random,
        lambda: random.Random(0).random,
        lambda: partial(torch.rand, (), generator=torch.Generator().manual_seed(0)),
    ],
    ids=["numpy", "random", "torch"],
)
@pytest.mark.parametrize("holder", ["model", "loss"])
def test_a_generator_behind_a_method_loses_its_known_seed(make, holder):
    """With a known seed, one more row would shift what every later row draws."""

    def draws():
        model, draw, drawn = Scaled(), make(), []
        model.draw = draw if holder == "model" else None

        def by_model(model, row):
            drawn.append(float(model.draw()))
            return model.weight * row

        def by_loss(model, row):
            drawn.append(float(draw()))
            return model.weight * row

        loss = by_model if holder == "model" else by_loss
        list(totals(model, USUAL[:3], loss, rows_at_once=1))
        return drawn

    assert draws() != draws()


@pytest.mark.parametrize(
    "rewrite", [lambda values: values.copy_(values.flip(0)), torch.Tensor.neg_]
)
def test_weights_that_a_row_only_swaps_or_negates_are_noticed(rewrite):
    model = nn.Module()
    model.weight = nn.Parameter(torch.tensor([[1.0, -1.0], [-1.0, 1.0]]))

    def loss(model, row):
        if row.max() > 100:
            rewrite(model.weight.data)
        return model.weight.square().sum()

    with pytest.raises(PrivacyError, match="rewrites the parameter 'weight'"):
        list(totals(model, [*USUAL[:1], *ODD, *USUAL], loss))


def test_a_lazy_layer_does_not_take_its_shape_from_a_row():
    model = nn.Sequential(nn.PReLU(), nn.LazyBatchNorm1d(affine=False).eval())
    with pytest.raises(ConfigError, match="lazy layer"):
        list(totals(model, [torch.ones(3)], lambda model, row: model(row).sum()))
    head = nn.LazyLinear(1)
    with pytest.raises(ConfigError, match="lazy layer"):
        list(totals(Scaled(), USUAL, lambda model, row: head(model.weight * row)))
