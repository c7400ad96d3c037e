"""Under `vmap`, no slot of an allowed operator affects another, whatever values they hold.

Run this on a version of PyTorch before adding it to `TESTED_VERSIONS`. The examples are losses,
so that each operator, and each one of its backward pass, gets arguments that really occur.
"""

import itertools
from collections import defaultdict
from functools import cache

import pytest

torch = pytest.importorskip("torch")

from torch import fx  # noqa: E402
from torch.func import functionalize, vjp, vmap  # noqa: E402
from torch.fx.experimental.proxy_tensor import make_fx  # noqa: E402
from torch.nn import functional as F  # noqa: E402
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten  # noqa: E402

from cordp.torch.operators import ALLOWED, CHECKING, DRAWING, objection, under_vmap  # noqa: E402

pytestmark = pytest.mark.slow

aten = torch.ops.aten
SLOTS = 5  # with these small shapes, several share one SIMD vector
MAX_EXAMPLES = 5  # of one operator
FLOATS = [torch.nan, torch.inf, -torch.inf, 3e38, -1e20, 1e9, 1e-42, -0.0, -1.0]
WHOLES = [-1, -100, 0, 3, 4, 6, 7, 2**31, -(2**63), 2**63 - 1]
POOLED = {  # these take the places that their forward operator found, which no row can choose
    "aten.max_pool2d_with_indices_backward.default",
    "aten.adaptive_max_pool2d_backward.default",
}


def overwritten(x, i):
    x = x.clone()
    x[0], x[1:3], x[:, 0] = x[3] * 2, x[:2] * 2, x[:, 1] * 2
    x[i] = x[:3] * 2
    return x + x.clone().fill_(2)


def image(x):
    return x.reshape(1, 2, 4, 3)


def heads(x):
    return x.reshape(1, 2, 3, 4)


# Each is a function of values x, of shape (4, 6), and of three indices i below 4.
EXAMPLES = [
    overwritten,
    lambda x, i: [x[i], x[i, i], x.index_select(0, i), x.gather(0, i.expand(2, 3)), x[:, 1]],
    lambda x, i: [F.embedding(i, x), F.embedding(i[None], x, 1, scale_grad_by_freq=True)],
    lambda x, i: [x.t(), x.permute(1, 0), x.mT.reshape(-1), x.flip(0), x.repeat(2, 1), x[...]],
    lambda x, i: [*x.split(2), *x.split([1, 3]), *x.unbind(), *x.unsafe_split(2), x * x.detach()],
    lambda x, i: [x[None].squeeze(), x[None].squeeze(0), x[None].squeeze((0,)), x.expand(2, 4, 6)],
    lambda x, i: [torch.cat([x, x]), torch.stack([x, x]), x.tril(), x.triu(), x.double(), x.long()],
    lambda x, i: [F.pad(x, (1, 2)), *(F.pad(x[None], [1] * n, "reflect") for n in (2, 4))],
    lambda x, i: [x.where(x > 0, x * 2), x.masked_fill(x < 0, 2), x * torch.tensor([2.0] * 6)],
    lambda x, i: [torch.arange(3), torch.arange(1, 3), torch.arange(1, 5, 2), torch.ones(2), x],
    lambda x, i: [torch.zeros(2), torch.full((2,), 3), torch.empty(2), torch.empty_like(x), x],
    lambda x, i: [torch.full_like(x, 2), torch.zeros_like(x), x.new_ones(2), x.new_zeros(2), x],
    lambda x, i: [x.abs(), x.cos(), x.sin(), x.erf(), x.exp(), x.log(), x.log1p(), -x, 1 - x],
    lambda x, i: [x.sqrt(), x.rsqrt(), x.reciprocal(), x**3, x**0.3, 2**x, x.xlogy(x), x / x[0]],
    lambda x, i: [aten.add.Scalar(x, 2), aten.sub.Scalar(x, 2), x - x[0], i / i[0], i * i, x + 1],
    lambda x, i: [x.clamp(0, 1), x.clamp_min(0), x.clamp_min(x[0]), x.maximum(-x), x.minimum(-x)],
    lambda x, i: [x == x[0], x != x[0], x < x[0], x <= x[0], x > x[0], x >= x[0], x != 0, x],
    lambda x, i: [(x > 0) & (x < 1), (x > 0) | (x == 0), ~(x > 0), (x > 0).logical_not(), x],
    lambda x, i: [x.amax(1), x.argmax(1), x.max(), x.min(), x.max(1)[0], x.min(0)[0], x.cumsum(1)],
    lambda x, i: [x.sum(), x.sum(0), x.mean(), x.mean(1), x.std(), x.var(1), x.logsumexp(1)],
    lambda x, i: [x.norm(), F.normalize(x), x.softmax(1), x.softmax(0), x.log_softmax(1)],
    lambda x, i: [f(x) for f in (F.elu, F.gelu, F.glu, F.hardsigmoid, F.hardswish, F.hardtanh)],
    lambda x, i: [f(x) for f in (F.leaky_relu, F.logsigmoid, F.mish, F.relu, F.silu, F.softplus)],
    lambda x, i: [x.sigmoid(), x.tanh(), F.gelu(x, approximate="tanh"), F.prelu(x, x[0])],
    lambda x, i: [F.linear(x, x, x[:, 0]), x @ x[0], x[0] @ x[1], heads(x) @ heads(x).mT],
    lambda x, i: F.conv2d(image(x), x.reshape(3, 2, 2, 2), x[0, :3], padding=1),
    lambda x, i: F.conv2d(image(x), x.reshape(6, 1, 2, 2), groups=2, stride=2),
    lambda x, i: F.conv2d(x.repeat(5, 3, 4, 3), x.repeat(5, 3, 1, 1)[..., :3, :3]),
    lambda x, i: [F.conv1d(x[None], x.reshape(2, 4, 3)), F.conv_transpose1d(x[None], x[:, None])],
    lambda x, i: [F.max_pool2d(image(x), 2), F.max_pool2d(image(x), 3, 2, 1), F.avg_pool1d(x, 2)],
    lambda x, i: [F.adaptive_avg_pool2d(image(x), 2), F.adaptive_max_pool2d(image(x), 2)],
    lambda x, i: [F.interpolate(image(x), 5, mode=mode) for mode in ("nearest", "bilinear")],
    lambda x, i: F.interpolate(x[None], 9),
    lambda x, i: [F.layer_norm(x, (6,), x[0], x[1]), F.group_norm(x[None], 2, x[:, 0], x[:, 1])],
    lambda x, i: F.group_norm(image(x).contiguous(memory_format=torch.channels_last), 1),
    lambda x, i: F.batch_norm(x, torch.zeros(6), torch.ones(6), x[0], x[1]),
    lambda x, i: F.instance_norm(image(x)),
    lambda x, i: F.scaled_dot_product_attention(heads(x), heads(x), heads(x), is_causal=True),
    lambda x, i: F.scaled_dot_product_attention(heads(x), heads(x), heads(x), torch.ones(3, 3)),
    lambda x, i: F.scaled_dot_product_attention(heads(x), heads(x), heads(x), dropout_p=0.5),
    lambda x, i: F.cross_entropy(x[:3], i),
    lambda x, i: F.cross_entropy(x[:3], i, torch.ones(6), reduction="none"),
    lambda x, i: [F.nll_loss(x[0], i[0]), F.nll_loss(x[None, :, :3], i[None], reduction="sum")],
    lambda x, i: [f(x, x.flip(0)) for f in (F.mse_loss, F.huber_loss, F.smooth_l1_loss)],
    lambda x, i: F.binary_cross_entropy(x.sigmoid(), torch.full((4, 6), 0.3)),
    lambda x, i: F.binary_cross_entropy_with_logits(x, x.detach().sigmoid()),
    lambda x, i: [F.dropout(x), torch.native_dropout(x, 0.5, True)[0]],
    lambda x, i: [x * torch.rand_like(x), x * torch.randn_like(x), torch.rand(3), torch.randn(3)],
]


def traced(loss):
    def gradient(x, i):
        def total(x):
            return sum(output.float().sum() for output in tree_leaves(loss(x, i)))

        value, pull_back = vjp(total, x)
        return pull_back(torch.ones_like(value))

    row = torch.rand(4, 6) + 0.1, torch.tensor([2, 0, 2])
    with torch.no_grad():
        return make_fx(functionalize(gradient))(*row), row


@cache
def calls():
    """By name, the calls of each operator in the examples that differ in more than their values."""
    found = defaultdict(dict)

    class Collector(fx.Interpreter):
        def call_function(self, target, args, kwargs):
            kind = [getattr(each, "shape", each) for each in tree_leaves((args, kwargs))]
            found[str(target)].setdefault(str(kind), (target, args, kwargs))
            return target(*args, **kwargs)

    torch.manual_seed(0)
    for loss in EXAMPLES:
        graph, row = traced(loss)
        Collector(graph).run(*row)
    return {name: list(kinds.values())[:MAX_EXAMPLES] for name, kinds in found.items()}


def ordinary(tensor):
    """Valid values, other ones each time."""
    if tensor.is_floating_point():
        return torch.rand(tensor.shape, dtype=tensor.dtype) * 0.9 + 0.05
    return tensor.flatten()[torch.randperm(tensor.numel())].reshape(tensor.shape)


def hostile(name, tensor):
    """Each odd value in the first place, in the last, and everywhere."""
    if tensor.dtype is torch.bool:
        values = [False, True]
    else:
        values = FLOATS if tensor.is_floating_point() else [0] if name in POOLED else WHOLES
    for value, place in itertools.product(values, (0, -1, slice(None))):
        odd = ordinary(tensor).contiguous()
        odd.view(-1)[place] = torch.tensor(value).to(tensor.dtype)
        yield odd


def bits(outputs, slot):
    """One NaN is as good as another, since either makes the row count as zero."""
    parts = [each[slot] for each in outputs]
    parts = [
        part.masked_fill(part.isnan(), torch.nan) if part.is_floating_point() else part
        for part in parts
    ]
    return [part.contiguous().reshape(-1).view(torch.uint8).numpy().tobytes() for part in parts]


class Piece:
    """One call under `vmap`, in which the arguments at the places `varying` differ by slot."""

    def __init__(self, function, leaves, structure, varying):
        self.function, self.leaves, self.structure = function, leaves, structure
        self.varying = varying

    def run(self, rows):
        """The outputs, or None if it raised."""

        def of_one(_, *values):
            changed = dict(zip(self.varying, values, strict=True))
            leaves = [changed.get(place, leaf) for place, leaf in enumerate(self.leaves)]
            args, kwargs = tree_unflatten(leaves, self.structure)
            return [
                each for each in tree_leaves(self.function(*args, **kwargs)) if each is not None
            ]

        stacked = [torch.stack(values) for values in zip(*rows, strict=True)]
        torch.default_generator.manual_seed(0)
        try:
            return vmap(of_one, randomness="different")(torch.zeros(SLOTS), *stacked)
        except (RuntimeError, IndexError):
            return None


def faults(name, function, args, kwargs, dtype=torch.float32):
    """How a slot's outcome differs from that in a piece which holds its own row alone.

    That is how `train` runs a row again. It yields "ran" for each piece that PyTorch could run.
    """
    leaves, structure = tree_flatten((args, kwargs))
    leaves = [
        each.to(dtype) if getattr(each, "dtype", None) is torch.float32 else each for each in leaves
    ]
    tensors = [place for place, leaf in enumerate(leaves) if isinstance(leaf, torch.Tensor)]
    tensors = [place for place in tensors if leaves[place].numel()]
    checked = [id(each) for place in CHECKING.get(name, ()) for each in tree_leaves(args[place])]
    originals = tree_leaves((args, kwargs))
    choices = {tuple(tensors), *itertools.combinations(tensors, 1)}
    choices |= set(itertools.combinations(tensors, max(0, len(tensors) - 1)))
    for varying in sorted(choices):
        piece = Piece(function, leaves, structure, varying)
        rows = [[ordinary(leaves[place]) for place in varying] for _ in range(SLOTS)]
        alone = [piece.run([row] * SLOTS) for row in rows]
        if None in alone:  # then a trace fails on the made-up row too
            continue
        yield "ran"
        expected = [bits(outputs, slot) for slot, outputs in enumerate(alone)]
        for which, place in enumerate(varying):
            for turn, odd in enumerate(list(hostile(name, leaves[place]))):
                slot = (turn + turn // SLOTS) % SLOTS
                row = [*rows[slot][:which], odd, *rows[slot][which + 1 :]]
                own = piece.run([row] * SLOTS)
                together = piece.run([*rows[:slot], row, *rows[slot + 1 :]])
                if own is None or together is None:
                    if own is not together or id(originals[place]) not in checked:
                        yield f"argument {place} raises on {odd}"
                    continue
                for other in range(SLOTS):
                    if bits(together, other) != (
                        bits(own, slot) if other == slot else expected[other]
                    ):
                        yield f"slot {other} goes by argument {place} of {varying}, with {odd}"


@pytest.fixture(autouse=True)
def quietly():
    torch._C._functorch._set_vmap_fallback_warning_enabled(False)
    with torch.no_grad():
        yield
    torch._C._functorch._set_vmap_fallback_warning_enabled(True)


@pytest.mark.parametrize("name", sorted(ALLOWED))
def test_no_slot_affects_another(name):
    assert name in calls(), "an allowed operator needs an example"
    found = set()
    for number, (operator, args, kwargs) in enumerate(calls()[name]):
        for dtype in [torch.float32] if number else [torch.float32, torch.float64, torch.bfloat16]:
            torch.manual_seed(0)
            found.update(faults(name, under_vmap(operator), args, kwargs, dtype))
    assert found == {"ran"}


@pytest.mark.parametrize("loss", [loss for loss in EXAMPLES if loss is not overwritten])
def test_the_examples_need_only_allowed_operators(loss):
    assert objection(traced(loss)[0].graph) == ""


@pytest.mark.parametrize(
    ("operator", "args"),
    [
        (aten.index_fill.int_Scalar, (torch.ones(4, 2), 0, torch.tensor([1]), -9)),
        (aten.embedding.default, (torch.ones(4, 2), torch.tensor([1]))),
        (
            aten.embedding_dense_backward.default,
            (torch.ones(1, 2), torch.tensor([1]), 4, -1, False),
        ),
        (aten.roll.default, (torch.ones(()), [1])),
    ],
)
def test_the_search_finds_the_rules_that_are_known_to_mix_slots(operator, args):
    assert set(faults(str(operator), operator, args, {})) > {"ran"}


@pytest.mark.parametrize(
    "name", sorted(ALLOWED - {"aten.empty.memory_format", "aten.empty_like.default"})
)
def test_under_vmap_an_operator_gives_its_own_result_and_draws_only_if_listed(name):
    for operator, args, kwargs in calls()[name]:
        before = torch.get_rng_state()
        found = under_vmap(operator)(*args, **kwargs)
        if not torch.equal(before, torch.get_rng_state()):
            assert name in DRAWING
        else:
            torch.testing.assert_close(found, operator(*args, **kwargs), equal_nan=True)


@pytest.mark.parametrize("name", sorted(DRAWING))
def test_each_slot_has_its_own_draw(name):
    operator, args, kwargs = calls()[name][0]
    leaves, structure = tree_flatten((args, kwargs))
    varying = [0] if isinstance(leaves[0], torch.Tensor) else []
    row = [torch.ones_like(leaves[place]) for place in varying]
    outputs = Piece(operator, leaves, structure, varying).run([row] * SLOTS)
    assert len({tuple(bits(outputs, slot)) for slot in range(SLOTS)}) == SLOTS
