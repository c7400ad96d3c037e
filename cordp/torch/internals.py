"""The names of PyTorch and Opacus that `make_private` needs, but that neither promises to keep.

This module imports neither by name, so that the check can run before the modules that use them.
"""

from contextlib import suppress
from importlib.metadata import version
from pkgutil import resolve_name

from cordp_common.errors import ConfigError

_NAMES = (
    "torch._C:DisableTorchFunctionSubclass",
    "torch._C:_current_graph_task_id",
    "torch.nn.modules.batchnorm:_BatchNorm",
    "torch.nn.modules.batchnorm:_NormBase",
    "torch.utils._python_dispatch:TorchDispatchMode",
    "torch.utils._python_dispatch:_get_current_dispatch_mode_stack",
    "torch.utils._python_dispatch:_pop_mode",
    "torch.utils._python_dispatch:_push_mode",
    "torch:ops.aten.add.Tensor._schema",
    "opacus.grad_sample:GradSampleHooks.GRAD_SAMPLERS",
    "opacus.grad_sample:GradSampleHooks.capture_activations_hook",
    "opacus.grad_sample:GradSampleHooks.capture_backprops_hook",
    "opacus.grad_sample:GradSampleHooks.cleanup",
    "opacus.grad_sample:GradSampleHooks.iterate_submodules",
    "opacus.grad_sample:GradSampleHooks.rearrange_grad_samples",
    "opacus.layers.dp_rnn:RNNLinear",
    "opacus.validators:ModuleValidator.VALIDATORS",
)


def check_names() -> None:
    for name in _NAMES:
        with suppress(ImportError, AttributeError):
            resolve_name(name)
            continue
        raise unsupported(name.replace(":", "."))


def unsupported(missing: str) -> ConfigError:
    return ConfigError(
        f"make_private relies on {missing}, which is not in PyTorch {version('torch')} with Opacus "
        f"{version('opacus')}: use Site.train, which does not, or install the versions that cordp "
        "is tested with, torch 2.13 and opacus 1.6"
    )
