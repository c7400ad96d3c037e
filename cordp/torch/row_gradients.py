"""`train`'s gradients: each from one row alone, under `vmap` or in a loop over single rows.

A row's gradient is a function of that row, the weights and fresh secrets, down to its rounding:

- Whether a row goes through `vmap`, and in a piece of what size, follows from its own shapes. It is
  found on zeros at each step, and never learnt from another row.
- A loss takes the loop if it calls a function whose rule under `vmap` lets slots meet.
- Rounding depends on a row's slot in its piece. So each row draws its slot secretly, and dummies
  fill the slots that no row drew.
- If anything goes wrong in a piece, each of its rows is run again without the others, in the same
  slot and under the same seed.
- Whatever a row leaves in the module is put back before the next.
"""

import logging
import os
import re
import secrets
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vjp, vmap
from torch.overrides import TorchFunctionMode

from cordp.torch.batches import Failure, Seed, has_drawn_outside_pytorch, is_reseeded
from cordp.torch.clipped_sum import ClippedSum, Parts
from cordp.torch.learner import Learner
from cordp.torch.module_state import ModuleState
from cordp_common.errors import ConfigError

log = logging.getLogger("cordp.torch")

Loss = Callable[[Any, Any], Tensor]
"""A function of the model and one row, as a loader with batch_size=1 gives it."""

_MEMORY_SHARE = 8  # a piece is planned to take one part in so many of the device's memory
_CHEAP_CPU_BYTES, _CHEAP_DEVICE_BYTES = 2**22, 2**28  # a smaller piece is hardly any quicker
_MAX_WAITING_BYTES = 2**25
_MAX_SHAPES_TOLD = 3
_CHECKING = re.compile(
    "binary_cross_entropy|multinomial|bernoulli|binomial|normal|poisson|histc|histogram"
    "|cholesky.*|inverse|pinverse|svd|linalg_(?!.*norm).*|bucketize|searchsorted"
    "|_is_all_true|_is_any_true|_assert_async"  # as torch.distributions checks its arguments
)
_CASTS = ("long", "int", "short", "char", "byte", "to", "type", "type_as")
_REFUSED = "vmap cannot run this model and loss"
_NO_QUICKER = "more rows at once would not be quicker"


@dataclass(eq=False, repr=False)
class _Group:
    """The rows of one outline that wait for a piece, each in the queue of the slot that it drew."""

    outline: Hashable
    slots: list[deque[list[Tensor]]]
    row_bytes: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.slots))


class _Scorer(nn.Module):
    """The loss as a module, so that `functional_call` can stand in for the model's weights."""

    def __init__(self, model: nn.Module, loss: Loss) -> None:
        super().__init__()
        self.model, self._loss = model, lambda row: loss(model, row)

    def forward(self, row: Any) -> Tensor:
        value = self._loss(row)  # type: ignore[no-untyped-call]
        if not isinstance(value, Tensor) or value.numel() != 1:
            kind = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ConfigError(f"the loss must return a tensor of one number, not {kind}")
        return value.reshape(())


class _Calls(TorchFunctionMode):
    """Notes the calls of PyTorch that matter to the choice between `vmap` and the loop."""

    checking = ""
    """A function that raises on some values, or that can make a bad index."""
    objection = ""
    """Why `vmap` would not give each row its own gradient."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        output, name = func(*args, **kwargs), getattr(func, "__name__", "").partition(".")[0]
        if _CHECKING.fullmatch(name) or (name in _CASTS and _is_made_whole(args[0], output)):
            self.checking = name
        if _lets_slots_meet(name, [*args, *kwargs.values()]):
            self.objection = f"{name} could mix rows under vmap"
        # Each slot would get other values than the ones that the seed stands for.
        if is_reseeded() or kwargs.get("generator") is not None:
            self.objection = "the loss sets a seed"
        return output


class RowGradients:
    """`expected_rows` is the plan's public figure for one site's sample, not this site's own."""

    def __init__(
        self,
        learner: Learner,
        loss: Loss,
        *,
        rows_at_once: int | None,
        expected_rows: float,
        warn: Callable[[str], None],
    ) -> None:
        self._model, self._scorer = learner.module, _Scorer(learner.module, loss)
        self._trained = {f"model.{name}": p for name, p in learner.parameters.items()}
        self._rows_at_once, self._expected_rows, self._warn = rows_at_once, expected_rows, warn
        self._sizes: dict[Hashable, int] = {}
        self._too_large: set[Hashable] = set()
        self._told: set[str] = set()
        self.method = ""
        """Whether the latest kind of row took vmap or the loop."""

    def try_alone(self, row: Any, state: ModuleState) -> None:
        """Raises whatever the loss or its gradient raises on `row`."""
        with self._apart(state, Seed()):
            if all(part is None for part in self._backward(row)):
                raise ConfigError("the loss does not depend on any parameter that is trained")

    def add(self, rows: Iterable[Any], total: ClippedSum, state: ModuleState) -> None:
        """Adds each row's gradient to `total`. A row that fails counts as zero."""
        self._model.zero_grad(set_to_none=True)
        self._sizes.clear()  # the program may have changed the loss, as after a warm-up
        groups: dict[Hashable, _Group] = {}
        waiting = 0
        for row in rows:
            if isinstance(row, Failure):
                self._count_as_zero(row.cause)
                continue
            tensors: list[Tensor] = []
            outline = _outline(row, tensors)
            if (size := self._piece_size(outline, state)) == 1:
                self._add_alone(row, total, state)
                continue
            if (group := groups.get(outline)) is None:
                slots: list[deque[list[Tensor]]] = [deque() for _ in range(size)]
                group = groups[outline] = _Group(outline, slots, sum(t.nbytes for t in tensors))
            # A copy, because a worker's tensor holds a file open. It is contiguous, or one row's
            # layout would decide the whole piece's, and with it every row's rounding.
            copies = [t.detach().clone(memory_format=torch.contiguous_format) for t in tensors]
            group.slots[secrets.randbelow(size)].append(copies)
            waiting += group.row_bytes
            while all(group.slots) or waiting > _MAX_WAITING_BYTES + size * group.row_bytes:
                due = group if all(group.slots) else max(groups.values(), key=lambda g: g.filled)
                waiting -= due.filled * due.row_bytes
                self._add_piece(due, total, state)
        for group in groups.values():
            while group.filled:
                self._add_piece(group, total, state)

    def _add_piece(self, group: _Group, total: ClippedSum, state: ModuleState) -> None:
        rows = {slot: queue.popleft() for slot, queue in enumerate(group.slots) if queue}
        seed = Seed()

        def attempt(rows: dict[int, list[Tensor]]) -> list[int] | None:
            """The slots that are not finite, or None if the piece raised."""
            dummy, parts = next(iter(rows.values())), None
            piece = [rows.get(slot, dummy) for slot in range(len(group.slots))]
            with self._apart(state, seed), suppress(Exception), torch.no_grad():
                parts = self._mapped(group.outline, piece, self._trained)[0]
            return None if parts is None else total.add(parts, list(rows))

        failed = attempt(rows)
        for slot in rows if failed is None else failed:
            outcome = failed if len(rows) == 1 else attempt({slot: rows[slot]})
            if outcome is None:
                self._add_alone(_filled(group.outline, iter(rows[slot])), total, state)
            elif outcome:
                self._count_as_zero("has a gradient that is not finite")

    def _add_alone(self, row: Any, total: ClippedSum, state: ModuleState) -> None:
        parts: Parts = ()
        with self._apart(state, Seed()):
            try:
                parts = self._backward(row)
            except Exception as error:
                self._count_as_zero(Failure.of(error).cause)
        if parts and total.add(parts):
            self._count_as_zero("has a gradient that is not finite")

    def _backward(self, row: Any) -> Parts:
        """By plain autograd. Reentrant checkpointing needs `backward`, not `autograd.grad`."""
        self._model.zero_grad(set_to_none=True)
        try:
            with torch.enable_grad():
                self._scorer(row).backward()
            return [
                None if p.grad is None else p.grad.to_dense()[None] for p in self._trained.values()
            ]
        finally:
            self._model.zero_grad(set_to_none=True)

    def _mapped(
        self,
        outline: Hashable,
        piece: list[list[Tensor]],
        trained: Mapping[str, Tensor],
        randomness: str = "different",
    ) -> tuple[Parts, Tensor]:
        """The gradients and the losses of a piece's rows, under `vmap`."""
        others = {
            name: parameter.detach()
            for name, parameter in self._scorer.named_parameters()
            if parameter.requires_grad and name not in trained
        }

        def of_one_row(*tensors: Tensor) -> tuple[dict[str, Tensor], Tensor]:
            def score(weights: dict[str, Tensor]) -> Tensor:
                return self._score(weights | others, _filled(outline, iter(tensors)))

            value, pull_back = vjp(score, {n: p.detach() for n, p in trained.items()})[:2]
            return pull_back(torch.ones_like(value), retain_graph=False)[0], value

        stacked = [torch.stack(tensors) for tensors in zip(*piece, strict=True)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            gradients, losses = vmap(of_one_row, randomness=randomness)(*stacked)
        return [gradients[name] for name in trained], losses

    def _score(self, stand_ins: dict[str, Tensor], row: Any) -> Tensor:
        """The loss with these weights, which get their parameters' attributes for it to read."""
        for name, parameter in self._scorer.named_parameters():
            if name in stand_ins:
                vars(stand_ins[name]).update(vars(parameter))
        return functional_call(self._scorer, stand_ins, (row,))  # type: ignore[no-any-return]

    def _piece_size(self, outline: Hashable, state: ModuleState) -> int:
        """How many rows of this outline go through `vmap` together. 1 stands for the loop."""
        if (size := self._sizes.get(outline)) is None:
            with self._apart(state, Seed()):
                size, reason = self._choose(outline, state)
            self._sizes[outline] = size
            self._tell(size, reason)
        return size

    def _tell(self, size: int, reason: str) -> None:
        self.method = "vmap" if size > 1 else "loop"
        how = f"with vmap, {size} rows at once" if size > 1 else f"in a loop, because {reason}"
        if how not in self._told and len(self._told) < _MAX_SHAPES_TOLD:
            self._told.add(how)
            level = logging.WARNING if reason.startswith(_REFUSED) else logging.INFO
            log.log(level, "computing each row's gradient %s", how)

    def _choose(self, outline: Hashable, state: ModuleState) -> tuple[int, str]:
        """Tries a row of zeros on weights of zeros, so that no row and no result has a say."""
        if self._rows_at_once == 1:
            return 1, "rows_at_once is 1"
        if outline is None:
            return 1, "a row holds more than tensors"
        if state.generators:
            return 1, "the model or the loss has a generator of its own"
        if state.is_scripted:
            return 1, "TorchScript hides which functions it calls"
        if any(map(_has_hook, self._trained.values())):  # vmap runs on stand-ins, which lack it
            return 1, "a parameter has a hook"
        weights = {name: torch.zeros_like(p) for name, p in self._trained.items()}
        try:
            # The answer is the same in either order, but this one spares a backward pass.
            if outline in self._too_large:
                if self._best_size(self._row_bytes(outline, weights)) == 1:
                    return 1, _NO_QUICKER
                state.put_back()
            with torch.enable_grad(), _Calls() as calls:
                losses = self._mapped(outline, [_zeros(outline)], weights)[1]
            if losses.requires_grad:
                return 1, "the loss reaches a weight other than through the model"
            if has_drawn_outside_pytorch():  # a piece's rows would share the draw
                return 1, "the loss draws from NumPy or random"
            if calls.objection:
                return 1, calls.objection
            state.put_back()
            # A dummy could then raise where its row does not, and so decide the row's fate.
            if calls.checking and self._draws(outline, weights):
                return 1, f"{calls.checking} may raise on some random draws"
            state.put_back()
            size = self._rows_at_once or self._best_size(self._row_bytes(outline, weights))
        except Exception as error:
            return 1, f"{_REFUSED} ({_first_sentence(error)})"
        if size == 1:
            self._too_large.add(outline)
        return size, _NO_QUICKER

    def _draws(self, outline: Hashable, weights: dict[str, Tensor]) -> bool:
        try:
            self._mapped(outline, [_zeros(outline)], weights, randomness="error")
        except RuntimeError:
            return True
        return False

    def _row_bytes(self, outline: Hashable, weights: dict[str, Tensor]) -> int:
        """The memory that one row takes: its gradient, and what autograd keeps to compute it."""
        kept: dict[int, int] = {}

        def note(tensor: Tensor) -> Tensor:
            storage = tensor.untyped_storage()
            kept[storage.data_ptr()] = storage.nbytes()
            return tensor.detach()

        leaves = {name: weight.detach().requires_grad_() for name, weight in weights.items()}
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
            self._score(leaves, _filled(outline, iter(_zeros(outline))))
        for shared in (*weights.values(), *self._model.parameters()):
            kept.pop(shared.untyped_storage().data_ptr(), None)
        return sum(kept.values()) + sum(weight.nbytes for weight in weights.values())

    def _best_size(self, row_bytes: int) -> int:
        """A piece saves on each call's overhead and on reading the weights, but needs dummies."""
        device = next(iter(self._trained.values())).device
        cheap = _CHEAP_CPU_BYTES if device.type == "cpu" else _CHEAP_DEVICE_BYTES
        weight_bytes = sum(parameter.nbytes for parameter in self._model.parameters())
        for_weights = min(round(weight_bytes / (4 * row_bytes)), 8, self._expected_rows / 4)
        quickest = max(min(cheap / row_bytes, self._expected_rows), for_weights)
        affordable = _memory(device) / _MEMORY_SHARE / (2 * row_bytes)  # twice, for the way back
        return max(1, int(min(quickest, affordable)))

    @contextmanager
    def _apart(self, state: ModuleState, seed: Seed) -> Iterator[None]:
        seed.plant()
        try:
            yield
        finally:
            torch.clear_autocast_cache()
            state.put_back()

    def _count_as_zero(self, cause: str) -> None:
        self._warn(f"a row {cause}, so it counts as zero, as will any other that does")


def _has_hook(parameter: Tensor) -> bool:
    with parameter.register_hook(lambda _: None) as handle:  # type: ignore[no-untyped-call]
        return len(handle.hooks_dict_ref()) > 1


def _lets_slots_meet(name: str, arguments: list[Any]) -> bool:
    """Whether PyTorch's rule for this call under `vmap` lets one slot affect another."""
    tensors = [each for each in arguments if isinstance(each, Tensor)]
    match name:
        case "index_fill" | "index_fill_":  # an index of -1 lands in the slot before
            return True
        case "embedding":  # with a table for each slot, an index out of range reads a neighbour's
            return all(map(_varies_by_slot, tensors))
        case "linalg_lstsq":  # a slot starts from the pivots of the one before
            return True
        case "roll":  # a scalar rolls into the next slot
            return tensors[0].ndim == 0
    return False


def _varies_by_slot(tensor: Tensor) -> bool:
    """`vmap` refuses to give the value of such a tensor."""
    try:
        tensor.detach()[(slice(1),) * tensor.ndim].sum().item()
    except RuntimeError:
        return True
    return False


def _is_made_whole(before: Tensor, after: Any) -> bool:
    is_whole = isinstance(after, Tensor) and not after.is_floating_point()
    return is_whole and after.dtype is not torch.bool and before.is_floating_point()


def _outline(value: Any, tensors: list[Tensor]) -> Hashable:
    """A row's containers and shapes, with nothing of its values, which go into `tensors`.

    It is None for a row that cannot be taken apart like that.
    """
    try:
        outline = _traced(value, tensors)
    except TypeError:
        return None
    return outline if tensors else None


def _traced(value: Any, tensors: list[Tensor]) -> tuple[Any, Any]:
    if type(value) is Tensor and value.layout is torch.strided and not value.is_nested:
        tensors.append(value)
        return Tensor, (value.shape, value.dtype, value.device)
    if isinstance(value, Mapping) and all(type(key) is str for key in value):
        return type(value), tuple((key, _traced(item, tensors)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return type(value), tuple(_traced(item, tensors) for item in value)
    if value is None:
        return type(None), ()
    raise TypeError


def _filled(outline: Any, tensors: Iterator[Tensor]) -> Any:
    """The row of this outline and these tensors."""
    kind, parts = outline
    if kind is Tensor:
        return next(tensors)
    if issubclass(kind, Mapping):
        return kind({key: _filled(part, tensors) for key, part in parts})
    if issubclass(kind, list | tuple):
        return getattr(kind, "_make", kind)([_filled(part, tensors) for part in parts])
    return None


def _zeros(outline: Any) -> list[Tensor]:
    kind, parts = outline
    if kind is Tensor:
        return [torch.zeros(parts[0], dtype=parts[1], device=parts[2])]
    inner = [part for _, part in parts] if issubclass(kind, Mapping) else parts
    return [tensor for part in inner for tensor in _zeros(part)]


def _memory(device: torch.device) -> float:
    """All of the device's memory. What is free would depend on the size of the dataset."""
    if device.type != "cpu":
        with suppress(AttributeError, RuntimeError):
            properties = torch.get_device_module(device).get_device_properties(device)
            return float(properties.total_memory)
    memory = 8.0 * 2**30
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):  # a container's limit
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text(encoding="ascii")))
    return memory


def _first_sentence(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split()).split('. ')[0][:160]}"
