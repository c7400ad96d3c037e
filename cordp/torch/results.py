"""Puts an averaged `state_dict`, which comes back as NumPy arrays, into a module."""

from collections.abc import Mapping

import torch
from torch import nn

from cordp_common.errors import InputError
from cordp_common.transport.messages import Result


def load_result(module: nn.Module, result: Result) -> None:
    """Loads the result of `contribute(module.state_dict())`, keeping each type and device."""
    if not isinstance(result.estimate, Mapping):
        raise InputError(
            "the result is not a state_dict: contribute one, or give one to the server as `like`"
        )
    tensors = {name: torch.tensor(array) for name, array in result.estimate.items()}
    ours = {name: tuple(tensor.shape) for name, tensor in module.state_dict().items()}
    theirs = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    for name in ours | theirs:  # load_state_dict would load the rest before it refused
        if ours.get(name) != theirs.get(name):
            raise InputError(
                f"array {name!r} is {ours.get(name, 'missing')} in the module, "
                f"but {theirs.get(name, 'missing')} in the result"
            )
    module.load_state_dict(tensors)
