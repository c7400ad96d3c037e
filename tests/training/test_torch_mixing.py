"""Under make_private, a loop that mixes a batch's rows is refused, and any other is right."""

import copy
import io
import itertools
from functools import partial

import pytest
from torch_support import assert_total, clipped_sum, gradient, in_threads, lone_site, private

# isort: split
import torch
from opacus.layers import DPGRU, DPLSTM, DPMultiheadAttention
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import rnn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.flop_counter import FlopCounterMode

from cordp import ConfigError, PrivacyError

pytestmark = pytest.mark.slow

ROWS, LENGTH, WORDS = 14, 6, 9


def seeded(make):
    torch.manual_seed(0)
    return make()


def size_of(module):
    return sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)


def train(module, data, loss, sample_rate=1.0, rounds=1, **options):
    """The last step's sum of clipped gradients, and the plan."""
    with lone_site(dim=size_of(module), rows=ROWS, sample_rate=sample_rate, rounds=rounds) as site:
        optimizer = torch.optim.SGD([p for p in module.parameters() if p.requires_grad], lr=0)
        try:
            for batch in private(site, module, data, optimizer, **options)[2]:
                loss(module, *batch).backward()
                optimizer.step()
        except PrivacyError:
            assert sample_rate < 1 or site.round == 0
            raise
    is_sum = options.get("loss_reduction") == "sum"
    return gradient(module) * (1 if is_sum else ROWS * sample_rate), site.plan


def assert_right(module, data, loss, caplog, **options):
    """A step equals plain autograd on single rows, and every row was followed throughout."""
    plain = copy.deepcopy(module)
    total, plan = train(module, data, loss, **options)
    loader = data if isinstance(data, DataLoader) else DataLoader(data)
    assert_total(total, clipped_sum(plain, (loss(plain, *row) for row in loader)), plan)
    assert "cannot" not in caplog.text
    assert "left out" not in caplog.text


def table():
    return seeded(lambda: TensorDataset(torch.randn(ROWS, 3), torch.arange(ROWS) % 3))


def linear():
    return seeded(lambda: nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 3)))


def each(scores, labels):
    return F.cross_entropy(scores, labels, reduction="none")


def by_scores(loss):
    return lambda model, inputs, labels: loss(model(inputs), labels)


def dice(scores, labels):
    chances, truth = scores.softmax(1), F.one_hot(labels, 3)
    return 1 - 2 * (chances * truth).sum() / (chances.sum() + truth.sum())


def cox(scores, labels):
    risk = scores[:, 0][labels.argsort()]
    return (risk.logcumsumexp(0) - risk).mean()


MIXING_LOSSES = {
    "broadcast MSELoss": lambda s, y: nn.MSELoss()(s[:, :1], y.float()),
    "broadcast L1": lambda s, y: F.l1_loss(s[:, :1], y.float()),
    "broadcast Huber": lambda s, y: F.smooth_l1_loss(s[:, 0], y.float()[:, None]),
    "broadcast by hand": lambda s, y: ((s[:, :1] - y) ** 2).mean(),
    "broadcast weights": lambda s, y: (each(s, y) * (1 + y[:, None])).mean(),
    "root of a mean": lambda s, y: F.mse_loss(s[:, 0], y.float()).sqrt(),
    "focal after the mean": lambda s, y: (lambda ce: (1 - (-ce).exp()) * ce)(F.cross_entropy(s, y)),
    "masked mean": lambda s, y: (each(s, y) * (y >= 0)).sum() / (y >= 0).sum(),
    "masked mean by item()": lambda s, y: (each(s, y) * (y > 0)).sum() / (y > 0).sum().item(),
    "mean of a selection": lambda s, y: each(s, y)[y >= 0].mean(),
    "loss of a selection": lambda s, y: F.cross_entropy(s[y >= 0], y[y >= 0]),
    "hardest rows": lambda s, y: each(s, y).topk(3).values.mean(),
    "hardest by index": lambda s, y: each(s, y)[each(s, y).detach().argsort()[:3]].sum() / len(y),
    "class centres": lambda s, y: F.mse_loss(s, torch.zeros(3, 3).index_add(0, y, s)[y]),
    "smoothed along rows": lambda s, y: F.avg_pool1d(s.T, 3, 1, 1).square().mean(),
    "worst row": lambda s, y: each(s, y).max(),
    "norm": lambda s, y: (s[:, 0] - y).norm(),
    "contrastive": lambda s, y: F.cross_entropy(s @ s.T, torch.arange(len(s))),
    "distances": lambda s, y: torch.cdist(s, s).mean(),
    "ranking": lambda s, y: F.relu(1 - s[:, 0] + s[:, 0].roll(1)).mean(),
    "softmax over rows": lambda s, y: F.nll_loss(s.log_softmax(0), y),
    "balanced by the batch": lambda s, y: (each(s, y) / y.bincount()[y]).mean(),
    "standardised targets": lambda s, y: F.mse_loss(s[:, 0], y / y.float().std()),
    "targets scaled by item()": lambda s, y: F.mse_loss(s[:, 0], y / y.float().std().item()),
    "scaled by 1 / item()": lambda s, y: each(s, y).mean() * (1 / each(s, y).mean().item()),
    "capped by item()": lambda s, y: s.clamp(max=s.median().item()).square().mean(),
    "among the other labels": lambda s, y: (each(s, y) * torch.isin(y, y + 1)).mean(),
    "dice": dice,
    "cox": cox,
}


@pytest.mark.filterwarnings("ignore:Using a target size")
@pytest.mark.parametrize("name", MIXING_LOSSES)
def test_a_loss_that_mixes_rows_is_refused(name):
    with pytest.raises(PrivacyError, match=r"mixes the batch's rows.*mixing\.py:\d+.*Site\.train"):
        train(linear(), table(), by_scores(MIXING_LOSSES[name]))


def summed(s, y):
    return F.mse_loss(s[:, 0], y.float(), reduction="sum")


def filled_in(s, y):
    losses = torch.zeros(len(s))
    for row in range(len(s)):
        losses[row] = F.cross_entropy(s[row][None], y[row][None], weight=torch.tensor([1.0, 2, 3]))
    return losses.mean()


MEANS = {
    "cross-entropy": F.cross_entropy,
    "smoothed": partial(F.cross_entropy, label_smoothing=0.1),
    "soft labels": lambda s, y: F.cross_entropy(s, F.one_hot(y, 3).float(), torch.ones(3) * 2),
    "MSELoss": lambda s, y: nn.MSELoss()(s, F.one_hot(y, 3).float()),
    "binary": lambda s, y: F.binary_cross_entropy_with_logits(s[:, 0], (y > 0).float()),
    "divergence": lambda s, y: F.kl_div(s.log_softmax(1), torch.eye(3)[y], reduction="batchmean"),
    "margin": F.multi_margin_loss,
    "cosine": lambda s, y: F.cosine_embedding_loss(s, torch.eye(3)[y], torch.ones(len(s))),
    "triplet": lambda s, y: F.triplet_margin_loss(s, torch.eye(3)[y], -torch.eye(3)[y]),
    "a normal's density": lambda s, y: -torch.distributions.Normal(s[:, 0], 2).log_prob(y).mean(),
    "a squared norm": lambda s, y: (s[:, 0] - y).norm() ** 2 / len(y),
    "scattered": lambda s, y: F.mse_loss(s, torch.zeros_like(s).scatter(1, y[:, None], 1.0)),
    "picked": lambda s, y: -s.log_softmax(1)[torch.arange(len(s)), y].mean(),
    "gathered": lambda s, y: -s.log_softmax(1).gather(1, y[:, None]).mean(),
    "diagonal": lambda s, y: (s @ torch.eye(3)[y].T).diagonal().mean(),
    "half a sum over len": lambda s, y: 0.5 * summed(s, y) / len(y),
    "sum over twice len": lambda s, y: summed(s, y) / (2 * len(y)),
    "a weight over len": lambda s, y: 0.3 / len(y) * summed(s, y),
    "len as a tensor": lambda s, y: summed(s, y) / torch.tensor(len(y)),
    "divided first": lambda s, y: (each(s, y) / len(y)).sum(),
    "dot": lambda s, y: each(s, y) @ torch.full((len(y),), 1 / len(y)),
    "a selection over len": lambda s, y: each(s, y)[y > 0].sum() / len(y),
    "two parts": lambda s, y: F.cross_entropy(s, y) + 0.1 * s.square().sum(1).mean(),
    "stacked parts": lambda s, y: torch.stack([F.cross_entropy(s, y), s.abs().mean()]).mean(),
    "row by row": lambda s, y: sum(F.cross_entropy(*r) for r in zip(s, y, strict=True)) / len(s),
    "filled in": filled_in,
    "smoothed by hand": lambda s, y: (F.one_hot(y + 1, 4)[:, 1:] * 0.1 / 3 * s).sum(1).mean(),
    "interpolated parts": lambda s, y: torch.lerp(F.cross_entropy(s, y), s.abs().mean(), 0.1),
    "weighted tasks": lambda s, y: torch.einsum("k,k->", s.square().mean(0), torch.arange(3.0)),
    "picked on a diagonal": lambda s, y: torch.diag(s @ torch.eye(3)[y].T).mean(),
    "solved": lambda s, y: torch.linalg.solve(torch.diag_embed(s.exp()), s).mean(),
    "with a metric": lambda s, y: ((s.argmax(1) == y).sum().item(), F.cross_entropy(s, y))[1],
}
SUMS = {
    "sum": summed,
    "half": lambda s, y: 0.5 * summed(s, y),
    "over a constant": lambda s, y: summed(s, y) / 64,
    "mean times len": lambda s, y: F.cross_entropy(s, y) * len(y),
    "weighted": lambda s, y: F.cross_entropy(s, y, torch.tensor([1.0, 2, 3]), reduction="sum"),
    "ignored": lambda s, y: F.cross_entropy(s, y, ignore_index=0, reduction="sum"),
    "means within rows": lambda s, y: s.square().mean(1).sum(),
}


@pytest.mark.parametrize("name", [*MEANS, *SUMS])
def test_a_loss_of_one_term_for_each_row_is_right(name, caplog):
    loss, reduction = (MEANS | SUMS)[name], "mean" if name in MEANS else "sum"
    assert_right(linear(), table(), by_scores(loss), caplog, loss_reduction=reduction)


@pytest.mark.parametrize(
    ("loss", "declared"),
    [
        (SUMS["half"], "mean"),
        (SUMS["over a constant"], "mean"),
        (SUMS["mean times len"], "mean"),
        (SUMS["means within rows"], "mean"),
        (lambda s, y: each(s, y).sum() * 0.01, "mean"),
        (lambda s, y: F.cross_entropy(s, y) + 0.1 * s.square().sum(), "mean"),
        (lambda s, y: F.cross_entropy(s, y) / len(y), "mean"),
        (lambda s, y: 2 * each(s, y).mean(), "sum"),
        (MEANS["half a sum over len"], "sum"),
    ],
)
def test_a_loss_of_the_other_reduction_is_refused_however_it_is_scaled(loss, declared):
    with pytest.raises(PrivacyError, match="loss_reduction="):
        train(linear(), table(), by_scores(loss), loss_reduction=declared)


@pytest.mark.parametrize("loss", [MEANS["half a sum over len"], SUMS["over a constant"]])
def test_no_size_of_batch_stops_a_right_loss(loss):
    reduction = "mean" if loss in MEANS.values() else "sum"
    total, _ = train(linear(), table(), by_scores(loss), 0.25, 30, loss_reduction=reduction)
    assert total.isfinite().all()


def test_a_loss_that_stops_dividing_is_refused_then():
    def loss(scores, labels):
        return summed(scores, labels) / (len(labels) if next(rounds) < 3 else 1)

    rounds = itertools.count(1)
    with pytest.raises(PrivacyError, match="loss_reduction='sum'"):
        train(linear(), table(), by_scores(loss), 0.999, 3)
    assert next(rounds) == 4


def test_a_constant_that_could_be_the_first_batchs_size_is_refused_in_a_batch_of_another():
    def loss(scores, labels):
        sizes.append(len(labels))
        return summed(scores, labels) / sizes[0]

    sizes = []
    with pytest.raises(PrivacyError, match="loss_reduction='sum'"):
        train(linear(), table(), by_scores(loss), 0.8, 40)
    assert set(sizes[:-1]) == {sizes[0]} != {sizes[-1]}


def test_a_batch_may_be_drawn_in_another_thread_and_used_inside_another_mode():
    module = linear()
    with lone_site(dim=size_of(module), sample_rate=1.0) as site:
        _, optimizer, loader = private(site, module, table())
        with FlopCounterMode(display=False) as counter:
            (batch,) = in_threads(lambda: next(iter(loader)))
            by_scores(dice)(module, *batch).backward()
        with pytest.raises(PrivacyError, match="mixes"):
            optimizer.step()
    assert counter.get_total_flops()


def in_bfloat16(loss):
    def run(model, inputs, labels):
        with torch.autocast("cpu", torch.bfloat16):
            return loss(model(inputs), labels)

    return run


@pytest.mark.parametrize("loss", [F.cross_entropy, lambda s, y: summed(s.float(), y) / len(y)])
def test_a_mean_in_half_precision_is_refused(loss):
    with pytest.raises(PrivacyError, match=r"half precision.*loss_reduction='sum'"):
        train(linear(), table(), in_bfloat16(loss))
    with pytest.raises(PrivacyError, match="half precision"):
        train(linear().bfloat16(), table(), lambda m, x, y: loss(m(x.bfloat16()), y))


def test_a_sum_in_half_precision_trains():
    rough, _ = train(linear(), table(), in_bfloat16(summed), loss_reduction="sum")
    exact, _ = train(linear(), table(), by_scores(summed), loss_reduction="sum")
    assert (rough - exact).norm() < 0.03 * exact.norm()


def sentences():
    """Ids that are padded with 0, and lengths."""
    lengths = torch.arange(ROWS) * 5 % LENGTH + 1
    ids = seeded(lambda: torch.randint(1, WORDS, (ROWS, LENGTH)))
    return TensorDataset(ids * (torch.arange(LENGTH) < lengths[:, None]), lengths)


def tagger(**options):
    return seeded(lambda: nn.Sequential(nn.Embedding(WORDS, 4, **options), nn.Linear(4, WORDS)))


def over_tokens(model, ids, _, padding=-100, **options):
    labels = ids.masked_fill(ids == 0, padding)
    return F.cross_entropy(model(ids).flatten(0, 1), labels.flatten(), **options)


@pytest.mark.parametrize(
    "options", [{}, {"label_smoothing": 0.1}, {"padding": 0, "ignore_index": 0}]
)
def test_a_mean_over_tokens_is_refused(options):
    with pytest.raises(PrivacyError, match=r"other rows' labels.*Site\.train"):
        train(tagger(), sentences(), partial(over_tokens, **options))


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_one_row_with_ignored_labels_neither_stops_a_site_nor_rescales_the_others(smoothing):
    ids, lengths = sentences().tensors
    ids = ids.clamp(min=1)
    ids[3, 1:] = 0
    loss = partial(over_tokens, label_smoothing=smoothing)
    total, plan = train(tagger(), TensorDataset(ids, lengths), loss)
    plain = tagger()
    losses = [loss(plain, row[None], None, reduction="sum") / LENGTH for row in ids]
    assert_total(total, clipped_sum(plain, losses), plan)


def padded(rows):
    ids = rnn.pad_sequence([ids[:length] for ids, length in rows], batch_first=True)
    return ids, torch.stack([length for _, length in rows])


def test_a_mean_over_padding_to_the_longest_row_is_refused(caplog):
    data = [(ids[:length], length) for ids, length in sentences()]
    loader = DataLoader(data, collate_fn=padded)
    with pytest.raises(PrivacyError, match="pads to the batch's longest row"):
        train(tagger(), loader, partial(over_tokens, padding=0))

    def by_own_length(model, ids, lengths):
        losses = F.cross_entropy(model(ids).transpose(1, 2), ids, ignore_index=0, reduction="none")
        return (losses.sum(1) / lengths).mean()

    assert_right(tagger(), loader, by_own_length, caplog)
    assert "mask the padding" in caplog.text


def as_ids(texts):
    ids = [torch.tensor([int(word) for word in text]) for text in texts]
    return rnn.pad_sequence(ids, batch_first=True), None


@pytest.mark.parametrize(
    "loss",
    [over_tokens, lambda model, ids, _: over_tokens(model, ids, _, reduction="sum") / ids.numel()],
)
def test_padding_is_found_in_rows_of_text(loss):
    texts = ["".join(map(str, ids[:length].tolist())) for ids, length in sentences()]
    loader = DataLoader(texts, collate_fn=as_ids)
    with pytest.raises(PrivacyError, match="pads to the batch's longest row"):
        train(tagger(), loader, lambda model, ids, _: loss(model, ids.clamp(min=1), _))


def test_a_mean_over_padding_to_a_public_length_is_right(caplog):
    def collate(rows):
        """As Hugging Face's collators do, it changes the rows that it is given."""
        ids = [F.pad(row["ids"], (0, LENGTH - len(row.pop("ids")))) for row in rows]
        return torch.stack(ids), None

    class Rows:
        def __len__(self):
            return ROWS

        def __getitem__(self, index):
            ids, length = sentences()[index]
            return {"ids": ids[:length]}

    loader = DataLoader(Rows(), collate_fn=collate)
    assert_right(tagger(), loader, partial(over_tokens, padding=0), caplog)
    assert "pads" not in caplog.text


def test_a_batch_with_as_many_parts_as_rows(caplog):
    class Bags(nn.Sequential):
        def forward(self, ids, offsets):
            return self[1](self[0](ids, offsets))

    def collate(rows):
        lengths = torch.stack([length for _, length in rows])
        return torch.cat([ids[:n] for ids, n in rows]), lengths.cumsum(0) - lengths, lengths % 3

    def loss(model, ids, offsets, labels):
        return F.cross_entropy(model(ids, offsets), labels)

    module = seeded(lambda: Bags(nn.EmbeddingBag(WORDS, 4), nn.Linear(4, 3)))
    assert_right(module, DataLoader(list(sentences())[:3], collate_fn=collate), loss, caplog)


def test_a_constant_in_the_batch_may_be_as_long_as_the_batch():
    def collate(rows):
        return torch.stack([inputs for inputs, _ in rows]), torch.arange(3.0)

    def loss(model, inputs, weights):
        return (model(inputs) * weights).square().mean()

    loader, plain = DataLoader(list(table())[:3], collate_fn=collate), linear()
    total, plan = train(linear(), loader, loss)
    assert_total(total, clipped_sum(plain, (loss(plain, *row) for row in loader)), plan)


def test_each_of_two_heads_losses_is_checked():
    def loss(model, inputs, labels):
        dice(model[0](inputs), labels).backward()
        return F.cross_entropy(model[1](inputs), labels)

    with pytest.raises(PrivacyError, match="the loss mixes"):
        train(nn.ModuleList([linear(), linear()]), table(), loss)


def language_model(kind):
    transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")
    sizes = {"vocab_size": WORDS, "hidden_size": 8, "num_attention_heads": 2, "pad_token_id": 0}
    sizes |= {"num_hidden_layers": 1, "bos_token_id": 1, "eos_token_id": 2}
    settings = {
        "gpt2": dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0),
        "llama": {"intermediate_size": 8, "num_key_value_heads": 1},
    }[kind]
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **sizes, **settings)
    adapter = peft.LoraConfig(r=2, init_lora_weights=False, fan_in_fan_out=kind == "gpt2")
    return peft.get_peft_model(transformers.AutoModelForCausalLM.from_config(config), adapter)


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_hugging_faces_loss_is_refused_and_a_sum_over_its_scores_is_right(kind, caplog):
    def own(model, ids, _):
        return model(input_ids=ids, attention_mask=ids > 0, labels=ids).loss

    def by_sum(model, ids, _):
        scores = model(input_ids=ids, attention_mask=ids > 0).logits[:, :-1].transpose(1, 2)
        return F.cross_entropy(scores, ids[:, 1:], ignore_index=0, reduction="sum")

    with pytest.raises(PrivacyError, match=r"other rows' labels.*Site\.train"):
        train(language_model(kind).train(), sentences(), own)
    assert_right(language_model(kind).train(), sentences(), by_sum, caplog, loss_reduction="sum")


@pytest.mark.parametrize("kind", ["bert", "t5", "mixtral"])
def test_hugging_faces_classifiers_keep_their_own_loss(kind):
    """T5 selects each row's last token by a mask, and Mixtral sorts all tokens by their expert."""
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": WORDS + 1, "hidden_size": 8, "num_attention_heads": 2, "num_labels": 3}
    sizes |= {"num_hidden_layers": 1, "intermediate_size": 8, "num_key_value_heads": 1, "d_ff": 8}
    sizes |= {"pad_token_id": 0, "eos_token_id": WORDS, "decoder_start_token_id": 0}
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **sizes)
    model = transformers.AutoModelForSequenceClassification.from_config(config).eval()
    model.requires_grad_(False)
    head = [layer for layer in model.modules() if isinstance(layer, nn.Linear)][-1]
    head.requires_grad_(True).train()
    model.training = True

    def own(model, ids, lengths):
        ids = ids.scatter(1, lengths[:, None] - 1, WORDS)
        return model(input_ids=ids, attention_mask=ids > 0, labels=lengths % 3).loss

    plain = copy.deepcopy(model)
    total, plan = train(model, sentences(), own)
    losses = (own(plain, *row) for row in DataLoader(sentences()))
    assert_total(total, clipped_sum(plain, losses), plan)


class Packed(nn.Module):
    def __init__(self, recurrent):
        super().__init__()
        self.words, self.recurrent = nn.Embedding(WORDS, 3), recurrent
        self.head = nn.Linear(4 * (1 + recurrent.bidirectional), 3)

    def forward(self, ids, lengths):
        packed = rnn.pack_padded_sequence(self.words(ids), lengths, True, enforce_sorted=False)
        outputs, _ = rnn.pad_packed_sequence(self.recurrent(packed)[0], batch_first=True)
        return self.head(outputs.sum(1))


@pytest.mark.parametrize("is_sorted_in_the_loop", [False, True])
@pytest.mark.parametrize(
    "recurrent",
    [
        lambda: DPLSTM(3, 4),
        lambda: DPGRU(3, 4, num_layers=2, bidirectional=True),
        lambda: nn.LSTM(3, 4, bidirectional=True).requires_grad_(False),
    ],
    ids=["LSTM", "GRU", "frozen"],
)
def test_packed_sequences_are_sorted_back(recurrent, is_sorted_in_the_loop, caplog):
    def loss(model, ids, lengths):
        if is_sorted_in_the_loop:
            lengths, order = lengths.sort(descending=True)
            ids = ids[order]
        return 5 * F.cross_entropy(model(ids, lengths), lengths % 3)

    assert_right(seeded(lambda: Packed(recurrent())), sentences(), loss, caplog)


def test_a_batch_that_is_packed_when_it_is_collated(caplog):
    class Last(nn.Sequential):
        def forward(self, packed):
            return self[1](self[0](packed)[1][0][-1])

    def collate(rows):
        packed = rnn.pack_sequence([ids[:n, None] / 4 for ids, n in rows], enforce_sorted=False)
        return packed, torch.stack([length % 3 for _, length in rows])

    module = seeded(lambda: Last(DPLSTM(1, 4), nn.Linear(4, 3)))
    loader = DataLoader(sentences(), collate_fn=collate)
    assert_right(module, loader, by_scores(lambda s, y: 5 * F.cross_entropy(s, y)), caplog)


def test_a_batch_that_is_a_list_of_sequences_one_of_which_is_as_long_as_the_batch(caplog):
    def loss(model, sequences, lengths):
        ids = rnn.pad_sequence(sequences, batch_first=True)
        return F.cross_entropy(model(ids, lengths), lengths % 3)

    def collate(rows):
        return rows, torch.tensor([len(row) for row in rows])

    data = [torch.arange(length) % WORDS for length in range(3, ROWS + 3)]
    loader = DataLoader(data, collate_fn=collate)
    assert_right(seeded(lambda: Packed(DPGRU(3, 4))), loader, loss, caplog)


class Around(nn.Module):
    """`function` of `layer` and (rows, length, 4) values, with trained layers around or after."""

    def __init__(self, layer, function, is_first):
        super().__init__()
        self.words = nn.Embedding(WORDS, 4).requires_grad_(not is_first)
        self.layer, self.function, self.is_first = layer, function, is_first
        self.head = nn.Linear(4, 3)

    def forward(self, ids):
        with torch.set_grad_enabled(not self.is_first):
            values = self.function(self.layer, self.words(ids))
        return self.head(values).mean(1)


def around(layer, function, is_first):
    torch.manual_seed(0)
    frozen = layer().requires_grad_(False).train(not is_first)
    return Around(frozen, function, is_first)


def encoder(**options):
    return lambda: nn.TransformerEncoderLayer(4, 2, 8, dropout=0, **options)


def called(layer, values):
    return layer(values)


def first_output(layer, values):
    return layer(values)[0]


def attended(layer, values):
    return layer(values, values, values)[0]


def classify(model, ids, lengths):
    return F.cross_entropy(model(ids), lengths % 3)


MIXING_LAYERS = {
    "encoder": (encoder(), called),
    "attention": (lambda: nn.MultiheadAttention(4, 2), attended),
    "LSTM": (lambda: nn.LSTM(4, 4), first_output),
    "GRU": (lambda: nn.GRU(4, 4), first_output),
    "convolution": (
        lambda: nn.Conv1d(4, 4, 3, padding=1),
        lambda f, x: f(x.permute(1, 2, 0)).permute(2, 0, 1),
    ),
    "batch norm": (nn.Identity, lambda _, x: F.batch_norm(x, None, None, training=True)),
    "centring": (nn.Identity, lambda _, x: x - x.mean(0)),
    "scaling": (nn.Identity, lambda _, x: x / x.abs().max()),
    "mixup": (nn.Identity, lambda _, x: 0.7 * x + 0.3 * x.flip(0)),
    "wrong reshape": (nn.Identity, lambda _, x: x.transpose(0, 1).reshape(x.shape)),
    "in place": (nn.Identity, lambda _, x: (y := x.clone(), y[1:].add_(x[:-1]))[0]),
}
APART_LAYERS = {
    "encoder": (encoder(batch_first=True), called),
    "transposed encoder": (encoder(), lambda f, x: f(x.transpose(0, 1)).transpose(0, 1)),
    "attention": (lambda: nn.MultiheadAttention(4, 2, batch_first=True), attended),
    "Opacus' attention": (lambda: DPMultiheadAttention(4, 2, batch_first=True), attended),
    "LSTM": (lambda: nn.LSTM(4, 4, batch_first=True), first_output),
    "GRU": (lambda: nn.GRU(4, 4, batch_first=True), first_output),
    "instance norm": (lambda: nn.InstanceNorm1d(LENGTH), called),
    "group norm": (lambda: nn.GroupNorm(2, LENGTH), called),
    "pooling": (lambda: nn.Sequential(nn.MaxPool1d(2), nn.Upsample(4, mode="linear")), called),
    "flattened": (lambda: nn.Linear(4, 4), lambda f, x: f(x.view(-1, 4)).view(x.shape)),
    "einsum": (nn.Identity, lambda _, x: torch.einsum("bid,bjd,bje->bie", x, x, x)),
    "padded": (nn.Identity, lambda _, x: F.pad(x, (0, 0, 1, 0)).roll(1, 1).repeat(1, 2, 1)),
    "a token in front": (nn.Identity, lambda _, x: torch.cat([x.new_ones(len(x), 1, 4), x], 1)),
    "Fourier": (nn.Identity, lambda _, x: torch.fft.fft2(x).real),
}


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("name", MIXING_LAYERS)
def test_a_frozen_layer_that_mixes_rows_is_refused(name, is_first):
    with pytest.raises(
        PrivacyError, match=r"'head.* (mixes the batch's rows|each drawn row).*Site\.train"
    ):
        train(around(*MIXING_LAYERS[name], is_first), sentences(), classify)


def for_inference(layer, function):
    def run(layer, values):
        with torch.inference_mode():
            values = function(layer, values)
        return values.clone()

    return around(layer, run, True)


@pytest.mark.parametrize("name", ["encoder", "GRU", "batch norm"])
def test_a_layer_that_mixes_rows_in_inference_mode_is_refused(name):
    with pytest.raises(PrivacyError, match="mixes the batch's rows"):
        train(for_inference(*MIXING_LAYERS[name]), sentences(), classify)


@pytest.mark.parametrize("name", ["encoder", "GRU", "flattened"])
def test_a_layer_that_keeps_rows_apart_in_inference_mode_is_right(name, caplog):
    assert_right(for_inference(*APART_LAYERS[name]), sentences(), classify, caplog)


def test_the_refusal_names_the_layer_that_mixes():
    with pytest.raises(PrivacyError, match=r"in layer 'layer\.self_attn' \(MultiheadAttention\)"):
        train(around(encoder(), called, False), sentences(), classify)


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("name", APART_LAYERS)
def test_a_frozen_layer_that_keeps_rows_apart_is_right(name, is_first, caplog):
    assert_right(around(*APART_LAYERS[name], is_first), sentences(), classify, caplog)


def test_rows_on_the_wrong_axis_are_refused_even_where_the_sizes_agree():
    data = TensorDataset(seeded(lambda: torch.randn(ROWS, ROWS, 3)))
    with pytest.raises(PrivacyError, match="one input for each drawn row"):
        train(linear(), data, lambda model, x: model(x.transpose(0, 1)).square().mean())


def test_a_square_batch_that_the_loop_turns_time_first(caplog):
    def loss(model, inputs):
        return model(inputs.transpose(0, 1)).square().mean()

    data = TensorDataset(seeded(lambda: torch.randn(ROWS, ROWS, 3)))
    assert_right(linear(), data, loss, caplog, batch_first=False)


def test_a_whole_module_is_saved_between_steps():
    module, data = linear(), table()
    with lone_site(dim=size_of(module)) as site:
        _, optimizer, loader = private(site, module, data)
        for batch in loader:
            by_scores(F.cross_entropy)(module, *batch).backward()
            optimizer.step()
            torch.save(module, saved := io.BytesIO())
    loaded = torch.load(io.BytesIO(saved.getvalue()), weights_only=False)
    assert torch.equal(loaded(data.tensors[0]), module(data.tensors[0]))


def test_a_statistic_of_earlier_batches_is_refused():
    kept = []

    def loss(model, inputs, labels):
        kept.append(inputs.as_subclass(torch.Tensor).std())
        return F.cross_entropy(model(inputs) / (kept[0] if kept[1:] else 1), labels)

    with pytest.raises(PrivacyError, match="kept from an earlier batch"):
        train(linear(), table(), loss, 0.999, 2)


def test_an_operator_without_a_rule_is_pointed_out_once(caplog):
    def loss(model, inputs, labels):
        return F.cross_entropy(model(inputs).renorm(2, 0, 1), labels)

    train(linear(), table(), loss, rounds=2)
    assert caplog.text.count("cannot follow the rows through 'renorm'") == 1


def images(axes):
    return seeded(lambda: TensorDataset(torch.randn(ROWS, 2, *(5, 4, 3)[:axes])))


def squares(model, inputs, *_):
    return model(inputs).square().mean()


@pytest.mark.parametrize("mode", ["reflect", "replicate", "circular"])
@pytest.mark.parametrize(
    ("kind", "axes", "padding"), [(nn.Conv1d, 1, 2), (nn.Conv2d, 2, (1, 2)), (nn.Conv3d, 3, "same")]
)
def test_convolutions_with_other_padding(kind, axes, padding, mode, caplog):
    module = seeded(lambda: kind(2, 3, 2, padding=padding, padding_mode=mode))
    assert_right(module, images(axes), squares, caplog)


@pytest.mark.parametrize(
    "arrange", [lambda x: x.to(memory_format=torch.channels_last), lambda x: x.transpose(2, 3)]
)
def test_convolutions_in_another_order_of_memory(arrange, caplog):
    layers = seeded(lambda: (nn.Conv2d(2, 4, 2), nn.GroupNorm(2, 4), nn.Conv2d(4, 2, 2, padding=1)))
    module = nn.Sequential(*layers).to(memory_format=torch.channels_last)
    assert_right(module, images(2), lambda model, x: squares(model, arrange(x)), caplog)


@pytest.mark.parametrize(
    "make",
    [
        partial(tagger, padding_idx=0),
        partial(tagger, scale_grad_by_freq=True),
        partial(nn.EmbeddingBag, WORDS, 3, padding_idx=0),
        partial(nn.EmbeddingBag, WORDS, 3, mode="max"),
    ],
)
def test_embeddings_with_options(make, caplog):
    module = seeded(make)
    plain = copy.deepcopy(module)
    total, plan = train(module, sentences(), squares)
    assert_total(
        total, clipped_sum(plain, (squares(plain, ids[None]) for ids, _ in sentences())), plan
    )


@pytest.mark.parametrize("unscales", [False, True])
@pytest.mark.parametrize("fused", [False, True])
def test_a_grad_scaler_is_told_what_to_do(unscales, fused):
    module, scaler = linear(), torch.amp.GradScaler("cpu")
    optimizer = torch.optim.Adam(module.parameters(), fused=fused)
    with lone_site(dim=size_of(module)) as site:
        loader = private(site, module, table(), optimizer)[2]
        inputs, labels = next(iter(loader))
        scaler.scale(F.cross_entropy(module(inputs), labels)).backward()
        if unscales:
            scaler.unscale_(optimizer)
        with pytest.raises(ConfigError, match=r"GradScaler\(enabled=False\)"):
            scaler.step(optimizer)
        scaler = torch.amp.GradScaler("cpu", enabled=False)
        for inputs, labels in loader:
            scaler.scale(F.cross_entropy(module(inputs), labels)).backward()
            scaler.step(optimizer)
        assert site.round == 3


@pytest.mark.parametrize("when", ["before", "after", "in place", "the loss", "whole graph"])
def test_compiled_code_is_right_and_is_still_checked(when):
    torch.compiler.reset()
    compiled = partial(torch.compile, backend="aot_eager", fullgraph=when == "whole graph")
    module, data, plain = linear(), table(), linear()
    module = compiled(module) if when == "before" else module
    with lone_site(dim=size_of(module), rows=ROWS, sample_rate=1.0) as site:
        optimizer = torch.optim.SGD(module.parameters(), lr=0)
        loader = private(site, module, data, optimizer)[2]
        if when == "in place":
            module.compile(backend="aot_eager")
        model = compiled(module) if when in ("after", "whole graph") else module
        loss = (
            compiled(by_scores(F.cross_entropy))
            if when == "the loss"
            else by_scores(F.cross_entropy)
        )
        for batch in loader:
            by_scores(dice)(model, *batch).backward()
            with pytest.raises(PrivacyError, match="mixes"):
                optimizer.step()
            loss(model, *batch).backward()
            optimizer.step()
            with torch.no_grad():
                loss(model.eval(), *data.tensors)
            model.train()
    losses = (F.cross_entropy(plain(x), y) for x, y in data)
    assert_total(ROWS * gradient(module), clipped_sum(plain, losses), site.plan)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_change_of_type_after_make_private(dtype):
    def make():
        norm = nn.BatchNorm1d(3, affine=False).eval()
        norm.running_mean += 0.1
        return nn.Sequential(norm, linear())

    module, plain = make(), make()
    with lone_site(dim=size_of(module), sample_rate=1.0) as site:
        optimizer = torch.optim.SGD(module.parameters(), lr=0)
        loader = private(site, module, table(), optimizer, loss_reduction="sum")[2]
        module.to(dtype)
        for inputs, labels in loader:
            summed(module(inputs.to(dtype)).float(), labels).backward()
            optimizer.step()
    exact = clipped_sum(plain, (summed(plain(x[None]), y[None]) for x, y in table()))
    assert (gradient(module) - exact).norm() < 0.03 * exact.norm()
    assert module[0].running_mean.dtype == dtype


class Typed(nn.Module):
    """As RoBERTa, it has one type of token, so an id of 1 is not valid."""

    def __init__(self, lowest):
        super().__init__()
        self.types, self.packed, self.lowest = nn.Embedding(1, 3), Packed(DPGRU(3, 4)), lowest

    def forward(self, ids, lengths, types):
        return self.packed(ids - self.lowest, lengths.clamp(min=1)) + self.types(types).sum(1)


@pytest.mark.parametrize(("count", "lowest"), [(ROWS, 100), (0, 0)])
def test_an_empty_batch_trains_on_whatever_ids_are_valid(count, lowest):
    def loss(model, ids, lengths, types):
        ids = ids.view(len(ids), -1)[:, :LENGTH].long()
        return F.cross_entropy(model(ids, lengths, types), lengths % 3)

    ids, lengths = sentences()[:count]
    data = TensorDataset(ids + lowest, lengths, torch.zeros_like(ids))
    total, _ = train(Typed(lowest), data, loss, 1e-9, 2)
    assert total.isfinite().all()


@pytest.mark.parametrize(
    "name", ["torch.utils._python_dispatch._push_mode", "opacus.grad_sample.GradSampleHooks"]
)
def test_a_missing_private_name_is_named(name, monkeypatch):
    monkeypatch.delattr(name)
    with lone_site() as site, pytest.raises(ConfigError, match=f"{name}.*Site.train"):
        private(site)


def test_an_opacus_that_keeps_its_gradients_elsewhere_is_refused(monkeypatch):
    monkeypatch.setattr(
        "opacus.grad_sample.grad_sample_module.promote_current_grad_sample", lambda _: None
    )
    with lone_site() as site, pytest.raises(ConfigError, match=r"relies on .*grad_sample"):
        private(site)
