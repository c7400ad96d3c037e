"""Keeps a module from carrying anything from one row to the next."""

import copy
import inspect
import io
import sys
import zlib
from argparse import Namespace
from array import array
from collections import OrderedDict, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from operator import is_
from queue import Queue, SimpleQueue
from types import BuiltinMethodType, CodeType, FunctionType, MethodWrapperType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cordp.torch.batches import Generator, Seed
from cordp.torch.learner import checksums
from cordp.torch.nested import map_tensors
from cordp_common.errors import ConfigError, PrivacyError

_DEPTH = 3  # of an installed package's objects within each other
_REACH = 6  # the steps from a loss to a module, through functions, objects and containers
_MAX_ITEMS = 256
_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy", "cordp"} - {"__main__"}
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


class ModuleState:
    """A module's weights, its layers' attributes, and the objects and arrays in those.

    The modules and generators that `loss` refers to count as part of it. Weights are too large to
    copy, so a module that rewrites one is refused. So is one that holds what cannot be put back.
    """

    def __init__(self, module: nn.Module, loss: object = None) -> None:
        held = [module, *_held_by(loss)]
        modules = [each for each in held if isinstance(each, nn.Module)]
        names: dict[Tensor, str] = {}
        for each in modules:
            for name, parameter in each.named_parameters():
                if not nn.parameter.is_lazy(parameter):
                    names.setdefault(
                        parameter,
                        name
                        if each is module
                        else f"{name} of the loss' module {modules.index(each)}",
                    )
        self._parameters = {name: parameter for parameter, name in names.items()}
        self.generators: list[Generator] = []
        self._checksums = {name: _checksum(p) for name, p in self._parameters.items()}
        self._addresses = [_address(p) for p in self._parameters.values()]
        with torch.enable_grad():
            self._witnesses = {
                name: _Witness.apply(torch.zeros((), requires_grad=True), p)  # type: ignore[no-untyped-call]
                for name, p in self._parameters.items()
            }
        self._empty: list[Any] = []
        self._containers: list[tuple[Any, list[Any]]] = []
        self._arrays: list[tuple[Any, Any]] = []
        self._tensors: dict[int, _KeptTensor] = {}
        self._declared: list[tuple[object, dict[str, Any]]] = []
        self._names: list[tuple[object, set[str]]] = []
        self._lazy: list[tuple[Tensor, str]] = []
        self._scripted: list[tuple[Any, dict[str, Any]]] = []
        self._without_hooks: list[tuple[Tensor, str]] = []
        self._own = frozenset(map(id, self._parameters.values()))
        self._seen = set(self._own)
        self._waiting: deque[tuple[Any, int, str]] = deque((each, _DEPTH, "") for each in held)
        for name, weight in self._parameters.items():
            self._note_extras(weight, _DEPTH, name)
        while self._waiting:
            self._note(*self._waiting.popleft())
        self._frozen = [not parameter.requires_grad for parameter in self._parameters.values()]
        self._holders = [
            (container, items)
            for container, items in self._containers
            if type(container) in (dict, OrderedDict, list, deque)
            and any(id(item) in self._tensors for item in items)
        ]
        self._reseed()

    def lend_copies(self) -> None:
        """Gives the module fresh copies of its buffers and other tensors, until `put_back`.

        A tensor holds more than its values: a graph, a gradient, hooks, the sign of a zero.
        """
        copies = {key: kept.fresh() for key, kept in self._tensors.items()}
        for container, items in self._holders:
            _refill(container, [copies.get(id(item), item) for item in items])
        for owner, attributes in self._declared:
            for name, value in attributes.items():
                if id(value) in copies:
                    setattr(owner, name, copies[id(value)])
        for layer, attributes in self._scripted:
            for name, value in attributes.items():
                layer.setattr(name, map_tensors(lambda t: copies.get(id(t), t), value))

    def put_back(self) -> None:
        """Undoes what a row left, and raises PrivacyError if that included a weight."""
        self._reseed()
        for container in filter(None, self._empty):
            container.clear()
        for container, items in self._containers:
            if len(now := _items(container)) != len(items) or not all(map(is_, now, items)):
                _refill(container, items)
        for owner, attributes in self._declared:
            for name, value in attributes.items():
                if getattr(owner, name, None) is not value:
                    setattr(owner, name, value)
        for owner, names in self._names:
            for name in _declared_names(owner) - names:
                delattr(owner, name)
        for tensor, name in self._lazy:
            if not nn.parameter.is_lazy(tensor):
                raise ConfigError(
                    f"{name!r} of a lazy layer took its shape from a row. Nothing was sent: build "
                    "the layer again, and run it once on made-up input first"
                )
        for layer, attributes in self._scripted:
            for name, value in attributes.items():
                layer.setattr(name, value)
        for values, original in self._arrays:
            values[... if isinstance(values, np.ndarray) else slice(None)] = original
        for kept in self._tensors.values():
            kept.put_back()
        for parameter, is_frozen in zip(self._parameters.values(), self._frozen, strict=True):
            parameter.requires_grad_(not is_frozen)
            parameter.grad = None  # or a loss' own weights would keep the rows' plain gradients
        for tensor, name in self._without_hooks:
            if hooks := getattr(tensor, name, None):
                hooks.clear()
        for (name, parameter), address in zip(
            self._parameters.items(), self._addresses, strict=True
        ):
            if _address(parameter) != address or not _Witness.vouches(self._witnesses[name]):
                raise _rewritten(name)

    def check_weights(self) -> None:
        """Finds a weight that was rewritten through `.data`, which autograd does not see."""
        for name, parameter in self._parameters.items():
            if _checksum(parameter) != self._checksums[name]:
                raise _rewritten(name)

    def _reseed(self) -> None:
        for generator in self.generators:
            Seed().plant_in(generator)

    def _note(self, value: Any, depth: int, name: str) -> None:
        """Keeps what `value` is, and queues what it holds. `name` is the nearest attribute's."""
        if id(value) in self._seen:
            return
        self._seen.add(id(value))
        if isinstance(value, Tensor):
            if nn.parameter.is_lazy(value):
                self._lazy.append((value, name))
            # A view of a weight passes its gradient on, and `_Witness` covers its values.
            elif id(value._base) not in self._own:
                self._tensors[id(value)] = _KeptTensor(value, name)
                self._note_extras(value, depth, name)
        elif isinstance(value, np.ndarray | bytearray | array):
            if not isinstance(value, np.ndarray) or value.flags.writeable:
                self._arrays.append((value, copy.copy(value)))
        elif isinstance(value, Generator):
            self.generators.append(value)
        elif isinstance(value, tuple | dict | list | set | deque):
            if not (items := _items(value)) and not isinstance(value, tuple):
                self._empty.append(value)
            elif not isinstance(value, tuple):
                self._containers.append((value, items))
            self._queue(value, depth, name)
            self._note_object(value, depth)  # a subclass may have attributes too
        elif isinstance(value, nn.Module):
            if isinstance(value, torch.jit.ScriptModule):
                self._note_script(value, depth)
            self._note_attributes(value, depth)
        elif depth == _DEPTH and _cannot_be_put_back(value):  # a package's is its own affair
            raise _lasting(name, value)
        else:
            self._queue(_bound_in(value), depth, name)
            self._note_object(value, depth)

    def _note_object(self, value: object, depth: int) -> None:
        if _is_plain_object(value):
            if not _is_installed(type(value)):
                self._note_attributes(value, depth)
            elif depth:
                self._note_attributes(value, depth - 1)

    def _queue(self, container: Any, depth: int, name: str) -> None:
        named = container.items() if isinstance(container, dict) else ()
        inner = [(item, key) for key, item in named if isinstance(key, str)]
        for item, its_name in inner + [(item, name) for item in _items(container)]:
            if item is not None and not isinstance(item, str | int | float):
                self._waiting.append((item, depth, its_name))

    def _note_attributes(self, value: object, depth: int) -> None:
        self._queue([getattr(value, "__dict__", None)], depth, "")
        kinds = [kind for kind in type(value).__mro__ if id(kind) not in self._seen]
        self._seen.update(map(id, kinds))
        for owner in (value, *(kind for kind in kinds if not _is_library(kind.__module__))):
            if isinstance(owner, type) or hasattr(type(owner), "__slots__"):
                self._names.append((owner, _declared_names(owner)))
            if attributes := _declared(owner):
                self._declared.append((owner, attributes))
                is_packages = isinstance(owner, type) and _is_installed(owner)
                self._queue(attributes, max(0, depth - is_packages), "")

    def _note_extras(self, tensor: Tensor, depth: int, name: str) -> None:
        """A tensor's own attributes and hooks."""
        self._queue([vars(tensor)], depth, name)
        for kind in ("_backward_hooks", "_post_accumulate_grad_hooks"):
            if (hooks := getattr(tensor, kind, None)) is None:
                self._without_hooks.append((tensor, kind))
            else:
                self._queue([hooks], depth, name)

    def _note_script(self, layer: Any, depth: int) -> None:
        """TorchScript keeps a layer's buffers and attributes outside Python.

        It gives out, and takes in, copies of its lists and objects. Only tensors are shared.
        """
        try:
            listed = torch._C._jit_debug_module_iterators(layer._c)  # type: ignore[attr-defined]
            attributes = dict(listed["named_attributes"])
        except (AttributeError, KeyError, RuntimeError):
            raise _lasting("a layer", layer) from None
        for name in dict(listed["named_children"]):
            attributes.pop(name, None)
        self._scripted.append((layer._c, attributes))
        self._queue(attributes | dict(layer.named_children()), depth, "")


class _KeptTensor:
    """A tensor of the module, as it was. A row may reach it past the copies, as by a closure."""

    def __init__(self, tensor: Tensor, name: str) -> None:
        self._tensor, self._name, self._values = tensor, name, tensor.detach().clone()
        self._graph = tensor.grad_fn
        self._wants_gradient = tensor.is_leaf and tensor.requires_grad

    def fresh(self) -> Tensor:
        twin = self._values.clone().requires_grad_(self._wants_gradient)
        vars(twin).update(vars(self._tensor))
        return twin

    def put_back(self) -> None:
        tensor = self._tensor
        if not _is_same(tensor, self._values):
            tensor.data = self._values.clone()
        if tensor.grad_fn is not self._graph:
            if tensor._base is not None:  # a view cannot be detached in place
                raise _lasting(self._name, tensor)
            self._graph = tensor.detach_().grad_fn
        if tensor.is_leaf:
            tensor.requires_grad_(self._wants_gradient).grad = None


class Buffers:
    """A module's buffers as training began. An evaluation may leave no row in them."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._kept = {name: buffer.detach().clone() for name, buffer in module.named_buffers()}

    def put_back(self) -> str | None:
        """Returns the name of one that had changed."""
        changed = None
        for name, buffer in self._module.named_buffers():
            if name in self._kept and not _is_same(buffer, kept := self._kept[name].to(buffer)):
                buffer.data, changed = kept.clone(), changed or name
        return changed


def check_layers(module: nn.Module) -> None:
    """Refuses the layers that are known to rewrite a weight, but only for some rows."""
    for name, layer in module.named_modules():
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
            raise ConfigError(
                f"layer {name!r} ({type(layer).__name__}) rewrites the weights that a row looks "
                "up, so the next row would see them: remove max_norm"
            )


def batch_norms(module: nn.Module) -> dict[str, nn.Module]:
    """The layers that would learn running statistics from a batch."""
    return {
        name: layer
        for name, layer in module.named_modules()
        if isinstance(layer, _BATCH_NORMS) and layer.training and layer.track_running_stats
    }


@contextmanager
def single_rows_normalised(module: nn.Module) -> Iterator[None]:
    """Has batch norm use its stored statistics where a row has one value for each channel."""

    def choose(layer: nn.Module, inputs: tuple[Any, ...]) -> None:
        if inputs:
            layer.training = inputs[0].numel() != inputs[0].shape[1]

    with ExitStack() as hooks:
        for layer in batch_norms(module).values():
            hooks.enter_context(layer.register_forward_pre_hook(choose))
        yield


class _Witness(torch.autograd.Function):
    """Saves a tensor for a backward pass, so that autograd objects if it is changed in place."""

    @staticmethod
    def forward(context: Any, anchor: Tensor, tensor: Tensor) -> Tensor:
        context.save_for_backward(tensor)
        return anchor.clone()

    @staticmethod
    def vouches(witness: Any) -> bool:
        try:
            return bool(witness.grad_fn.saved_tensors)
        except RuntimeError:
            return False


def _address(parameter: Tensor) -> int | None:
    """A sparse tensor has none."""
    return parameter.data_ptr() if parameter.layout is torch.strided else None


def _checksum(parameter: Tensor) -> int:
    """A plain sum misses values that change places, but no other is quick on every device."""
    if parameter.device.type != "cpu":
        return checksums([("", parameter)])[""]
    values = parameter.detach().to_dense().contiguous().reshape(-1)
    return zlib.crc32(values.view(torch.uint8).numpy().data)


def _is_library(name: str | None) -> bool:
    return (name or "").partition(".")[0] in _LIBRARIES


def _is_plain_object(value: object) -> bool:
    """A library's own objects, such as loggers and locks, are not a model's to put back."""
    is_users = not _is_library(type(value).__module__) and not inspect.isclass(value)
    return is_users or isinstance(value, SimpleNamespace | Namespace)


def _is_installed(kind: type) -> bool:
    """Whether a class is a package's. Its objects may lead on to anything, such as connections."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    return "site-packages" in file or "dist-packages" in file


def _cannot_be_put_back(value: object) -> bool:
    """These keep their state out of Python's reach. A file is taken to be a log."""
    if isinstance(value, Iterator):
        return not isinstance(value, io.IOBase) and not _is_plain_object(value)
    if type(value) is torch.ScriptObject:  # a quantized layer's packed weights never change
        return ".quantized." not in value._type().qualified_name()
    return isinstance(value, Queue | SimpleQueue)


def _declared(value: object) -> dict[str, Any]:
    """The attributes that are in no instance's dict: a class's own values, or an object's slots."""
    if isinstance(value, type):
        return {
            name: item
            for name, item in vars(value).items()
            if not name.startswith("__") and not hasattr(type(item), "__get__")
        }
    return {
        name: getattr(value, name)
        for kind in type(value).__mro__
        if "__slots__" in vars(kind) and not _is_library(kind.__module__)
        for name, member in vars(kind).items()
        if inspect.ismemberdescriptor(member) and hasattr(value, name)
    }


def _declared_names(owner: object) -> set[str]:
    """The names that a class has, or the slots that an object has filled."""
    names = vars(owner) if isinstance(owner, type) else _declared(owner)
    return {name for name in names if not name.startswith("__")}


def _bound_in(value: object) -> list[Any]:
    """What a method or a partial function hands to each of its calls."""
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, BuiltinMethodType | MethodWrapperType):
        return [] if inspect.ismodule(value.__self__) else [value.__self__]
    return []


def _held_by(loss: object) -> list[nn.Module | Generator]:
    """The modules and generators that a loss refers to. Its other variables are its own."""
    reached, level = {id(loss): loss}, [loss]
    for _ in range(_REACH):
        inner = {id(item): item for value in level for item in _referred_to(value)}
        level = [item for key, item in inner.items() if key not in reached]
        reached |= inner
    return [value for value in reached.values() if isinstance(value, nn.Module | Generator)]


def _referred_to(value: Any) -> list[Any]:
    if isinstance(value, nn.Module | Generator):
        return []
    if isinstance(value, dict | list | tuple):  # a long one holds data
        return _items(value) if len(value) <= _MAX_ITEMS else []
    if bound := _bound_in(value):
        return bound
    if inspect.isfunction(value):
        return list(_variables(value))
    if _is_plain_object(value):
        call = [type(value).__call__] if callable(value) else []
        return [*getattr(value, "__dict__", {}).values(), *_declared(value).values(), *call]
    return []


def _variables(function: FunctionType) -> Iterator[Any]:
    """The values of its defaults and outer variables, and of any `utils.criterion` among those."""
    found = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not set yet
            found.append(cell.cell_contents)
    names = _names(function.__code__)
    if not _is_library(function.__globals__.get("__name__")):
        found += [function.__globals__.get(name) for name in names]
    for value in found:
        yield value
        if inspect.ismodule(value) and not _is_library(value.__name__):
            yield from (vars(value).get(name) for name in names)


def _names(code: CodeType) -> list[str]:
    """The global and attribute names in a function, with those in its lambdas and generators."""
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _rewritten(name: str) -> PrivacyError:
    return PrivacyError(
        f"the model or the loss rewrites the parameter {name!r}, so one row could change another's "
        "gradient. Nothing was sent, but these weights may hold a row without noise: build the "
        "model again, and leave its weights to the optimizer"
    )


def _lasting(name: str, value: object) -> PrivacyError:
    return PrivacyError(
        f"the model or the loss holds {name!r} ({type(value).__name__}), which cannot be put back "
        "as it was after a row, so one row could change another's gradient. Nothing was sent: keep "
        "it outside the model, or keep its state in a buffer, a number or a list"
    )


def _is_same(tensor: Tensor, kept: Tensor) -> bool:
    if (tensor.shape, tensor.dtype, tensor.device) != (kept.shape, kept.dtype, kept.device):
        return False
    tensor, kept = tensor.to_dense(), kept.to_dense()
    if tensor.is_floating_point() and not torch.equal(tensor.signbit(), kept.signbit()):
        return False  # as between 0.0 and -0.0
    return torch.equal(tensor, kept) or bool(tensor.isclose(kept, 0, 0, equal_nan=True).all())


def _items(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _refill(container: Any, items: list[Any]) -> None:
    container.clear()
    if isinstance(container, dict):
        half = len(items) // 2
        for key, value in zip(items[:half], items[half:], strict=True):
            container[key] = value
    elif isinstance(container, set):
        container.update(items)
    else:
        container.extend(items)
