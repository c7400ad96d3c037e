"""Tiny models whose rows would mix in a batch. Each task is a model, its rows and a loss."""

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.checkpoint import checkpoint

WORDS, ROWS = 11, 12


def sentences(lengths):
    return [torch.randint(1, WORDS, (length,)) for length in lengths]


def mixed_lengths():
    return [3 + index % 3 for index in range(ROWS)]


def classify(model, batch):
    *inputs, labels = batch
    return cross_entropy(model(*inputs).float(), labels)


def next_word(model, batch):
    """A mean over the row's tokens, leaving out its padding."""
    logits = model(batch["words"])[0, :-1].float()
    return cross_entropy(logits, batch["labels"][0, 1:])


class PackedLstm(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.out = nn.Embedding(WORDS, 4, padding_idx=0), nn.Linear(5, 2)
        self.lstm = nn.LSTM(4, 5, batch_first=True)

    def forward(self, words, lengths):
        packed = pack_padded_sequence(self.words(words), lengths, True, enforce_sorted=False)
        return self.out(self.lstm(packed)[1][0][-1])


class CausalTransformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.out = nn.Embedding(WORDS, 8), nn.Linear(8, WORDS, bias=False)
        self.layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True)
        self.out.weight = self.words.weight

    def forward(self, words):
        mask = torch.ones(words.shape[1], words.shape[1], dtype=torch.bool).triu(1)
        return self.out(self.layer(self.words(words), mask))


class InPlaceResNet(nn.Module):
    def __init__(self, norm=lambda: nn.GroupNorm(2, 4), stride=1):
        super().__init__()
        self.stem = nn.Conv2d(2, 4, 3, stride, padding=1, padding_mode="reflect")
        self.first, self.second = nn.Conv2d(4, 4, 3, padding=1), nn.Conv2d(4, 4, 3, padding=1)
        self.norm, self.relu, self.out = norm(), nn.ReLU(inplace=True), nn.Linear(4, 2)

    def forward(self, images):
        skip = self.stem(images.to(self.out.weight.dtype))
        hidden = self.second(self.relu(self.norm(self.first(skip))))
        hidden += skip
        return self.out(self.relu(hidden).mean(dim=(2, 3)))


class Checkpointed(nn.Module):
    def __init__(self, is_reentrant):
        super().__init__()
        self.first, self.is_reentrant = nn.Linear(3, 4), is_reentrant
        self.rest = nn.Sequential(nn.Tanh(), nn.Linear(4, 2))

    def forward(self, inputs):
        return checkpoint(self.rest, self.first(inputs), use_reentrant=self.is_reentrant)


def packed_lstm():
    rows = zip(sentences([5] * ROWS), mixed_lengths(), strict=True)
    return PackedLstm(), [(words, length, length % 2) for words, length in rows], classify


def causal_transformer(lengths=(5,) * ROWS):
    rows = [{"words": words, "labels": words} for words in sentences(lengths)]
    return CausalTransformer(), rows, next_word


def unequal_lengths():
    return causal_transformer(mixed_lengths())


def mean_over_tokens():
    rows = [
        {"words": words, "labels": words.masked_fill(torch.arange(6) >= length, -100)}
        for words, length in zip(sentences([6] * ROWS), mixed_lengths(), strict=True)
    ]
    return nn.Sequential(nn.Embedding(WORDS, 7), nn.Tanh(), nn.Linear(7, WORDS)), rows, next_word


def in_place_resnet(**options):
    rows = [(torch.randn(2, 5, 5), index % 2) for index in range(ROWS)]
    return InPlaceResNet(**options), rows, classify


def channels_last():
    model, rows, loss = in_place_resnet()
    return model.to(memory_format=torch.channels_last), rows, loss


def batch_norm_resnet():
    return in_place_resnet(norm=lambda: nn.BatchNorm2d(4))


def checkpointed(is_reentrant=False):
    return Checkpointed(is_reentrant), [(torch.randn(3), n % 2) for n in range(ROWS)], classify


def reentrant():
    return checkpointed(is_reentrant=True)


def own_loss(model, batch):
    return model(**batch).loss


def full_bert():
    from transformers import BertConfig, BertForSequenceClassification

    sizes = {"hidden_size": 8, "intermediate_size": 8, "max_position_embeddings": 8}
    layers = {"num_hidden_layers": 1, "num_attention_heads": 2}
    still = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    config = BertConfig(vocab_size=WORDS, **sizes, **layers, **still)
    rows = [
        {"input_ids": words, "attention_mask": (torch.arange(5) < length).long(), "labels": 1}
        for words, length in zip(sentences([5] * ROWS), mixed_lengths(), strict=True)
    ]
    return BertForSequenceClassification(config), rows, own_loss


def gpt2_with_lora():
    from peft import LoraConfig, get_peft_model
    from transformers import GPT2Config, GPT2LMHeadModel

    still = {"resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0}
    ends = {"bos_token_id": 0, "eos_token_id": 0}
    config = GPT2Config(vocab_size=WORDS, n_embd=8, n_layer=1, n_head=2, **still, **ends)
    adapters = LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True, init_lora_weights=False)
    rows = [{"input_ids": row["words"], "labels": row["labels"]} for row in mean_over_tokens()[1]]
    return get_peft_model(GPT2LMHeadModel(config), adapters), rows, own_loss
