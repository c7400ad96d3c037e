"""`train`'s gradients: each from one row alone, under `vmap` or in a loop over single rows.

A row's gradient is a function of that row, the weights and fresh secrets, down to its rounding:

- Whether a row goes through `vmap`, and in a piece of what size, follows from its own shapes. It is
  found on a made-up row at each step, and never learnt from another row.
- A piece runs a traced graph of allowed operators, and none of the program's code.
- Rounding depends on a row's slot in its piece. So each row draws its slot secretly, and dummies
  fill the slots that no row drew.
- If anything goes wrong in a piece, each of its rows is run again without the others, in the same
  slot and under the same seed.
- In the loop a row gets copies of the module's tensors, and all else that it leaves is put back.
"""

import logging
import os
import secrets
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from cordp.torch.batches import Failure, Seed, has_drawn_outside_pytorch
from cordp.torch.clipped_sum import ClippedSum, Parts
from cordp.torch.learner import Learner
from cordp.torch.module_state import ModuleState
from cordp.torch.operators import TESTED_VERSIONS, is_tested_version
from cordp.torch.outlines import filled, made_up, outline_of
from cordp.torch.tracing import NeedsLoop, Rehearsal, Trace
from cordp_common.errors import ConfigError

log = logging.getLogger("cordp.torch")

Loss = Callable[[Any, Any], Tensor]
"""A function of the model and one row, as a loader with batch_size=1 gives it."""

_MEMORY_SHARE = 8  # a piece is planned to take one part in so many of the device's memory
_CHEAP_CPU_BYTES, _CHEAP_DEVICE_BYTES = 2**22, 2**28  # a smaller piece is hardly any quicker
_MAX_WAITING_BYTES = 2**25
_MAX_SHAPES_TOLD = 3
_MAX_TRACES = 256
_UNTRACED = "this model and loss cannot be traced for vmap"
_UNTESTED = "vmap is tested only with PyTorch"


@dataclass(frozen=True, repr=False)
class _Method:
    """How one step takes the rows of one outline: in pieces of `size`, or without a trace alone."""

    trace: Trace | None = None
    size: int = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class _Rehearsed:
    """What autograd did with a made-up row."""

    row: list[Tensor]
    seed: Seed
    gradient: Parts
    digest: bytes
    size: int
    """The rows in a piece, given the memory that this one took."""


@dataclass(eq=False, repr=False)
class _Group:
    """The rows of one outline that wait for a piece, each in the queue of the slot that it drew."""

    outline: Hashable
    trace: Trace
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
        self._methods: dict[Hashable, _Method] = {}
        self._traces: dict[Hashable, tuple[bytes, Trace | str]] = {}
        """By outline: a rehearsal's digest, and its trace or the reason that there is none."""
        self._told: set[str] = set()
        self.method = ""
        """Whether the latest kind of row took vmap or the loop."""

    def try_alone(self, row: Any, state: ModuleState) -> None:
        """Raises whatever the loss or its gradient raises on `row`."""
        with self._apart(state):
            if all(part is None for part in self._backward(row)):
                raise ConfigError("the loss does not depend on any parameter that is trained")

    def add(self, rows: Iterable[Any], total: ClippedSum, state: ModuleState) -> None:
        """Adds each row's gradient to `total`. A row that fails counts as zero."""
        self._model.zero_grad(set_to_none=True)
        self._methods.clear()  # the program may have changed the loss, as after a warm-up
        groups: dict[Hashable, _Group] = {}
        waiting = 0
        for row in rows:
            if isinstance(row, Failure):
                self._count_as_zero(row.cause)
                continue
            tensors: list[Tensor] = []
            outline = outline_of(row, tensors)
            method = self._method(outline, state)
            if method.trace is None:
                self._add_alone(row, total, state)
                continue
            size = method.size
            if (group := groups.get(outline)) is None:
                slots: list[deque[list[Tensor]]] = [deque() for _ in range(size)]
                row_bytes = sum(tensor.nbytes for tensor in tensors)
                group = groups[outline] = _Group(outline, method.trace, slots, row_bytes)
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
            seed.plant()
            with suppress(Exception):
                parts = group.trace.of_piece(piece)
            return None if parts is None else total.add(parts, list(rows))

        failed = attempt(rows)
        for slot in rows if failed is None else failed:
            outcome = failed if len(rows) == 1 else attempt({slot: rows[slot]})
            if outcome is None:
                self._add_alone(filled(group.outline, iter(rows[slot])), total, state)
            elif outcome:
                self._count_as_zero("has a gradient that is not finite")

    def _add_alone(self, row: Any, total: ClippedSum, state: ModuleState) -> None:
        parts: Parts = ()
        with self._apart(state):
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

    def _method(self, outline: Hashable, state: ModuleState) -> _Method:
        if outline not in self._methods:
            try:
                method = self._choose(outline, state)
                self._tell("vmap", f"with vmap, {method.size} rows at once")
            except NeedsLoop as reason:
                method = _Method()
                self._tell("loop", f"in a loop, because {reason}")
            self._methods[outline] = method
        return self._methods[outline]

    def _tell(self, method: str, how: str) -> None:
        self.method = method
        if how not in self._told and len(self._told) < _MAX_SHAPES_TOLD:
            self._told.add(how)
            level = logging.WARNING if _UNTRACED in how or _UNTESTED in how else logging.INFO
            log.log(level, "computing each row's gradient %s", how)

    def _choose(self, outline: Hashable, state: ModuleState) -> _Method:
        """Raises NeedsLoop, or gives a trace. No row has a say, beyond its own outline."""
        if self._rows_at_once == 1:
            raise NeedsLoop("rows_at_once is 1")
        if not is_tested_version():
            raise NeedsLoop(f"{_UNTESTED} {', '.join(TESTED_VERSIONS)}, not {torch.__version__}")
        if outline is None:
            raise NeedsLoop("a row holds more than tensors")
        if state.generators:
            raise NeedsLoop("the model or the loss has a generator of its own")
        if any(map(_has_hook, self._trained.values())):  # a trace has stand-ins, which lack it
            raise NeedsLoop("a parameter has a hook")
        rehearsed = self._rehearse(outline, state)
        return _Method(self._checked_trace(outline, rehearsed, state), rehearsed.size)

    def _rehearse(self, outline: Hashable, state: ModuleState) -> _Rehearsed:
        for whole in (1, 0):  # a length cannot be 0, nor the index into a table of one entry 1
            seed = Seed()
            with self._apart(state):
                try:
                    return self._rehearse_on(outline, made_up(outline, whole), seed)
                except NeedsLoop:
                    raise
                except Exception as error:
                    cause = _first_sentence(error)
        raise NeedsLoop(f"{_UNTRACED} (on a made-up row, {cause})")

    def _rehearse_on(self, outline: Hashable, row: list[Tensor], seed: Seed) -> _Rehearsed:
        """Stops as soon as the row takes too much memory for a piece to be worth while."""
        weights = list(self._model.parameters())
        weight_bytes = sum(weight.nbytes for weight in weights)
        counted = {weight.untyped_storage().data_ptr() for weight in weights}
        row_bytes = sum(weight.nbytes for weight in self._trained.values())  # its gradient
        size = self._piece_size(row_bytes, weight_bytes)

        def note(tensor: Tensor) -> Tensor:
            """Adds what autograd keeps for the way back."""
            nonlocal row_bytes, size
            if (storage := tensor.untyped_storage()).data_ptr() not in counted:
                counted.add(storage.data_ptr())
                row_bytes += storage.nbytes()
                size = self._piece_size(row_bytes, weight_bytes)
            return tensor.detach()

        copies = [tensor.clone() for tensor in row]  # the loss may change them
        seed.plant()
        with (
            torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor),
            Rehearsal(copies) as rehearsal,
        ):
            gradient = self._backward(filled(outline, iter(copies)))
        if has_drawn_outside_pytorch():  # a trace would bake in one draw for all rows
            raise NeedsLoop("the loss draws from NumPy or random")
        return _Rehearsed(row=row, seed=seed, gradient=gradient, digest=rehearsal.digest, size=size)

    def _checked_trace(self, outline: Hashable, rehearsed: _Rehearsed, state: ModuleState) -> Trace:
        """The kept trace if it is still right, or else a new one."""

        def agrees(trace: Trace) -> bool:
            rehearsed.seed.plant()
            return trace.agrees(rehearsed.row, rehearsed.gradient)

        digest, trace = self._traces.get(outline, (b"", ""))
        if digest == rehearsed.digest:
            if isinstance(trace, str):
                raise NeedsLoop(trace)
            if agrees(trace):
                return trace
        with self._apart(state):
            trace = self._trace(outline, [tensor.clone() for tensor in rehearsed.row])
        if len(self._traces) >= _MAX_TRACES:
            self._traces.popitem()
        self._traces[outline] = rehearsed.digest, trace
        if isinstance(trace, str):
            raise NeedsLoop(trace)
        if not agrees(trace):
            raise NeedsLoop("the traced gradient is not autograd's on a made-up row")
        return trace

    def _trace(self, outline: Hashable, row: list[Tensor]) -> Trace | str:
        try:
            return Trace(self._scorer, self._trained, outline, row)
        except NeedsLoop as reason:
            return str(reason)
        except Exception as error:
            return f"{_UNTRACED} ({_first_sentence(error)})"

    def _piece_size(self, row_bytes: int, weight_bytes: int) -> int:
        """A piece saves on each call's overhead and on reading the weights, but needs dummies."""
        if self._rows_at_once is not None:
            return self._rows_at_once
        device = next(iter(self._trained.values())).device
        cheap = _CHEAP_CPU_BYTES if device.type == "cpu" else _CHEAP_DEVICE_BYTES
        for_weights = min(round(weight_bytes / (4 * row_bytes)), 8, self._expected_rows / 4)
        quickest = max(min(cheap / row_bytes, self._expected_rows), for_weights)
        affordable = _memory(device) / _MEMORY_SHARE / (2 * row_bytes)  # twice, for the way back
        if (size := int(min(quickest, affordable))) <= 1:
            raise NeedsLoop("more rows at once would not be quicker")
        return size

    @contextmanager
    def _apart(self, state: ModuleState) -> Iterator[None]:
        """For one run of the program's code, which then leaves nothing for the next."""
        Seed().plant()
        state.lend_copies()
        try:
            # TorchScript would change its kernels, and so its rounding, after the first few rows.
            with torch.jit.optimized_execution(False):  # type: ignore[attr-defined]
                yield
        finally:
            torch.clear_autocast_cache()
            state.put_back()

    def _count_as_zero(self, cause: str) -> None:
        self._warn(f"a row {cause}, so it counts as zero, as will any other that does")


def _has_hook(parameter: Tensor) -> bool:
    with parameter.register_hook(lambda _: None) as handle:  # type: ignore[no-untyped-call]
        return len(handle.hooks_dict_ref()) > 1


@cache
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
