"""The models that the training benchmarks run, with random weights and rows, on one thread."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import TensorDataset

Task = tuple[nn.Module, Optimizer, TensorDataset, Callable[[Any, Any], Tensor]]
"""The first four arguments of `Site.train`."""

_TOKENS, _PIXELS, _CLASSES = 32, 32, 10


def one_hidden_layer(rows: int, features: int, width: int, classes: int) -> Task:
    _begin()
    model = nn.Sequential(nn.Linear(features, width), nn.Tanh(), nn.Linear(width, classes))
    return _classifier(model, torch.randn(rows, features), classes)


def resnet18(rows: int, full: bool) -> Task:
    """With group norm. Unless `full`, it has a quarter of the channels."""
    _begin()
    width = 64 if full else 16
    layers = [_convolution(3, width, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)]
    layers += [_Block(width, width), _Block(width, width)]
    for _ in range(3):
        layers += [_Block(width, 2 * width), _Block(2 * width, 2 * width)]
        width *= 2
    model = nn.Sequential(
        *layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, _CLASSES)
    )
    return _classifier(model, torch.randn(rows, 3, _PIXELS, _PIXELS), _CLASSES)


def distilgpt2_lora(rows: int, full: bool) -> Task:
    """DistilGPT2's shape, with LoRA of rank 8 and its own loss. Unless `full`, it is tiny."""
    from peft import LoraConfig, get_peft_model
    from transformers import GPT2Config, GPT2LMHeadModel
    from transformers.utils import logging

    _begin()
    logging.set_verbosity_error()
    config = GPT2Config(n_layer=6) if full else GPT2Config(n_layer=1, n_embd=48)
    adapters = LoraConfig(task_type="CAUSAL_LM", r=8, fan_in_fan_out=True)
    model = get_peft_model(GPT2LMHeadModel(config), adapters).train()
    optimizer = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], lr=0.1)
    dataset = TensorDataset(torch.randint(config.vocab_size, (rows, _TOKENS)))
    return model, optimizer, dataset, lambda model, row: model(row[0], labels=row[0]).loss


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        first, second = (
            _convolution(inputs, outputs, 3, stride),
            _convolution(outputs, outputs, 3, 1),
        )
        self.body = nn.Sequential(first, nn.ReLU(), second)
        self.skip = nn.Identity() if stride == 1 else _convolution(inputs, outputs, 1, stride)

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.relu(self.body(inputs) + self.skip(inputs))


def _convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.GroupNorm(min(32, outputs), outputs))


def _classifier(model: nn.Module, inputs: Tensor, classes: int) -> Task:
    dataset = TensorDataset(inputs, torch.randint(classes, (len(inputs),)))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    return (
        model,
        optimizer,
        dataset,
        lambda model, row: nn.functional.cross_entropy(model(row[0]), row[1]),
    )


def _begin() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
