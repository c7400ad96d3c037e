"""The starting point that sites compare before the first round, carried in the session's layout.

It follows the trained arrays as arrays of no values, whose names hold settings and digests.
"""

import hashlib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from cordp.torch.learner import Learner
from cordp.torch.nested import tensors_in
from cordp_common.errors import InputError, printable
from cordp_common.transport.schema import ArraySpec, Layout, layout_difference

_PREFIX = "cordp/v1/torch "
_DIGITS = 12
_WEIGHTS = "weights"
_STATE = "the optimizer state's digest"
# These choose among implementations of the same step.
_PASSED_OVER = {"params", "param_names", "foreach", "fused", "capturable", "differentiable"}
_SEEDS = (
    "the starting weights differ from the session's, which are those of the first site to arrive: "
    "at every site, call torch.manual_seed with one agreed number just before building the "
    "module, or load one file of weights. If this site's are the right ones, restart the server"
)

Start = dict[str, str]


def start_of(learner: Learner, loss_reduction: str) -> Start:
    """Everything that decides where the session's results take the weights."""
    optimizer, scheduler = learner.optimizer, learner.scheduler
    place = {parameter: index for index, parameter in enumerate(learner.parameters.values())}
    groups = [sorted(place[p] for p in g["params"] if p in place) for g in optimizer.param_groups]
    start = {"loss_reduction": loss_reduction, "optimizer": type(optimizer).__name__}
    start["scheduler"] = "none" if scheduler is None else type(scheduler).__name__
    start |= group_settings(optimizer)
    if scheduler is not None:
        start |= _settings("the scheduler's", scheduler.state_dict())
    return start | {
        "the parameter groups' digest": hashlib.sha256(repr(groups).encode()).hexdigest()[:16],
        _STATE: digest_of(tensors_in(optimizer.state_dict()["state"]))[:16],
        _WEIGHTS: digest_of([*learner.module.parameters(), *learner.module.buffers()]),
    }


def group_settings(optimizer: Optimizer, digits: int = _DIGITS) -> Start:
    """The learning rate and the other options of each parameter group, as text."""
    found: Start = {}
    for index, group in enumerate(optimizer.param_groups):
        found |= _settings(f"parameter group {index}'s", group, digits)
    return found


def resumed(start: Start, saved: Start) -> Start:
    """The program's settings, with the weights that the session began from."""
    return start | {key: saved.get(key, "") for key in (_WEIGHTS, _STATE)}


def layout_of(learner: Learner, start: Start) -> Layout:
    arrays = (ArraySpec(name, tuple(p.shape)) for name, p in learner.parameters.items())
    return (*arrays, *(ArraySpec(f"{_PREFIX}{key}={start[key]}", (0,)) for key in sorted(start)))


def check_same(ours: Layout, theirs: Layout) -> None:
    """Names the first way in which this site's layout departs from the session's."""
    (our_arrays, our_start), (their_arrays, their_start) = _split(ours), _split(theirs)
    if not their_start:
        raise InputError(
            "the session's structure was not set by cordp.torch: start the server with a dim "
            "and without `like`, and use cordp.torch at every site"
        )
    if difference := layout_difference(our_arrays, their_arrays):
        raise InputError(f"the trained parameters differ from the other sites': {difference}")
    # Another optimizer explains its other settings, so the one-word keys come first.
    for key in sorted(our_start | their_start, key=lambda key: " " in key):
        here, there = our_start.get(key, "unset"), their_start.get(key, "unset")
        if here != there and key != _WEIGHTS:
            raise InputError(
                printable(f"{key[:80]} is {here} here, but {there[:200]} in the session")
                + ": every site needs the same settings"
            )
    if ours != theirs:
        raise InputError(_SEEDS)


def _split(layout: Layout) -> tuple[Layout, Start]:
    notes = [spec.name.removeprefix(_PREFIX) for spec in layout if spec.name.startswith(_PREFIX)]
    arrays = tuple(spec for spec in layout if not spec.name.startswith(_PREFIX))
    pairs = (note.partition("=") for note in notes)
    return arrays, {key: value for key, _, value in pairs}


def _settings(owner: str, values: Mapping[str, Any], digits: int = _DIGITS) -> Start:
    """Options that are off are left out, because a later PyTorch may add more of them."""
    texts = {key: _text(values[key], digits) for key in values if key not in _PASSED_OVER}
    return {f"{owner} {key}": text for key, text in texts.items() if text}


def _text(value: Any, digits: int) -> str:
    if isinstance(value, Tensor):
        return _text(value.tolist(), digits)
    if value is None or value is False:
        return ""
    if isinstance(value, bool | str):
        return str(value)
    if isinstance(value, numbers.Real):
        return f"{float(value):.{digits}g}"
    if isinstance(value, Mapping):
        texts = {key: _text(item, digits) for key, item in value.items()}
        return _text([f"{key}: {text}" for key, text in texts.items() if text], digits)
    if isinstance(value, list | tuple):
        return f"({', '.join(_text(item, digits) for item in value)})"
    return type(value).__name__


def digest_of(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        values = tensor.detach().cpu().to_dense().contiguous().reshape(-1)
        digest.update(values.view(torch.uint8).numpy().data)
    return digest.hexdigest()
