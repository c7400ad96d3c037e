"""The optimizer's settings round by round: public, and the same at every site."""

import copy
import hashlib
import inspect
import logging
import math
import numbers
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from cordp.torch.start import group_settings
from cordp_common.errors import ConfigError, PrivacyError

log = logging.getLogger("cordp.torch")

MakeScheduler = Callable[[Optimizer, int], LRScheduler]
"""Makes a scheduler from the optimizer and the session's number of rounds."""

_MAX_REHEARSED = 20_000
_LEAST_EQUAL, _LEAST_FACTOR = 4, 16  # a smaller length matches a setting too often by chance
_DEPTH = 12
_TRIED_ROUNDS = (1000, 1001, 1009, 1733, 2310)
_ADVICE = (
    "Make the scheduler from the session's rounds, as in "
    "scheduler=lambda optimizer, rounds: CosineAnnealingLR(optimizer, T_max=rounds)"
)
_HORIZONS = ("T_max", "total_steps", "num_training_steps")
_USUAL_BATCHES = (2, 4, 8, 10, 16, 32, 50, 64, 100, 128, 256, 512, 1024)


def public_scheduler(
    given: LRScheduler | MakeScheduler | None,
    optimizer: Optimizer,
    rounds: int,
    lengths: list[int],
    *,
    has_read_plan: bool,
) -> LRScheduler | None:
    """The scheduler, refused if it seems to be made from one of the site's secret `lengths`.

    Those are the dataset's and its loader's. Without a loader, the usual batch sizes are tried.

    The server sees a refusal, so it must have no say in one, or it could ask any question about the
    lengths. The guess therefore never sees `rounds`. A program that `has_read_plan` may have made
    any setting from the server's word, and is only warned.
    """
    if callable(given) and not _accepts_two(given):
        raise ConfigError("scheduler must be a function of the optimizer and the rounds")
    settings = _fixed_factors(given, optimizer) if callable(given) else _settings(given)
    if suspect := _suspect(settings, lengths):
        doubt = (
            f"the scheduler's {suspect} seems to come from the length of this site's data, which "
            "is secret, and the server would see it"
        )
        if not has_read_plan:
            raise PrivacyError(f"{doubt}. Nothing was sent. {_ADVICE}")
        log.warning("%s. That may be chance, as the program has read the plan. %s", doubt, _ADVICE)
    if not callable(given):
        return given
    scheduler = given(optimizer, rounds)
    if not hasattr(scheduler, "state_dict"):
        raise ConfigError(f"scheduler must return a scheduler, not {type(scheduler).__name__}")
    return scheduler


class Schedule:
    """The settings that each round's step should have, found by running a copy of the scheduler."""

    def __init__(self, optimizer: Optimizer, scheduler: LRScheduler | None, rounds: int) -> None:
        self._optimizer, self._is_constant = optimizer, scheduler is None
        self._planned = [_fingerprint(optimizer)]
        if scheduler is None:
            return
        twin = _stand_in(optimizer)
        # A scheduler may refuse to be copied, or to go on to the last round.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            rehearsed = copy.deepcopy(scheduler, {id(optimizer): twin})
            for _ in range(min(rounds, _MAX_REHEARSED) - 1):
                rehearsed.step()
                self._planned.append(_fingerprint(twin))

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(self._planned)).hexdigest()[:16]

    def is_followed(self, round: int) -> bool:
        """Whether the optimizer has the planned settings for that round, or none are known."""
        index = 0 if self._is_constant else round - 1
        return index >= len(self._planned) or self._planned[index] == _fingerprint(self._optimizer)


def _fingerprint(optimizer: Optimizer) -> bytes:
    return hashlib.sha256(repr(sorted(group_settings(optimizer, 6).items())).encode()).digest()


def _stand_in(optimizer: Optimizer) -> Optimizer:
    """An optimizer with a copy of the settings, for a scheduler to change."""
    twin = copy.copy(optimizer)
    twin.state = defaultdict(dict)
    twin.param_groups = [
        {key: value if key == "params" else copy.deepcopy(value) for key, value in group.items()}
        for group in optimizer.param_groups
    ]
    return twin


def _accepts_two(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    return True


def _settings(scheduler: Any) -> dict[tuple[str, int], int]:
    """Its whole numbers, by name and by place among the numbers of that name."""
    found, places = {}, Counter[str]()
    for name, value in _numbers("", getattr(scheduler, "__dict__", {}), _DEPTH):
        places[name] += 1
        if value.is_integer():
            found[name, places[name]] = int(value)
    return found


def _fixed_factors(make: MakeScheduler, optimizer: Optimizer) -> dict[tuple[str, int], int]:
    """The factor of each setting that is there whatever the rounds: 1 for `rounds - 10`."""
    tried = []
    for rounds in _TRIED_ROUNDS:
        twin, groups = _stand_in(optimizer), optimizer.param_groups
        optimizer.param_groups = twin.param_groups  # the function may pass over its argument
        try:
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                tried.append(_settings(make(twin, rounds)))
        finally:
            optimizer.param_groups = groups
    keys = [key for key in (tried[0] if tried else ()) if all(key in each for each in tried)]
    return {key: math.gcd(*(each[key] for each in tried)) for key in keys}


def _suspect(settings: Mapping[tuple[str, int], int], lengths: list[int]) -> str | None:
    """A setting that is a length, or a number of epochs times one. It is only a guess."""

    def is_made_from(value: int, length: int, least_factor: int) -> bool:
        least = _LEAST_EQUAL if value == length else least_factor
        return value != 0 and length >= least and value % length == 0

    for (name, _), value in settings.items():
        least_factor = _LEAST_EQUAL if name in _HORIZONS else _LEAST_FACTOR
        if any(is_made_from(value, length, least_factor) for length in lengths):
            return name
        if name in _HORIZONS and len(lengths) == 1:
            (rows,) = lengths
            loaders = {n for size in _USUAL_BATCHES for n in (rows // size, -(-rows // size))}
            if any(is_made_from(value, length, _LEAST_FACTOR) for length in loaders):
                return name
    return None


def _numbers(name: str, value: Any, depth: int) -> Iterator[tuple[str, float]]:
    """The numbers in `value` by name, with those that a function in it refers to."""
    if isinstance(value, numbers.Real):
        yield name, float(value)
    elif not depth or isinstance(value, str | Optimizer):
        return
    elif isinstance(value, Mapping):
        for key, item in value.items():  # milestones are keys
            named = (key, item) if isinstance(key, str) else (name, key)
            yield from _numbers(*named, depth - 1)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _numbers(name, item, depth - 1)
    elif isinstance(value, partial):
        yield from _numbers(name, [*value.args, value.keywords, value.func], depth)
    elif inspect.isfunction(value):
        with suppress(ValueError):  # a variable that is not set yet
            used = inspect.getclosurevars(value)
            known = [used.nonlocals, used.globals, value.__defaults__, value.__kwdefaults__]
            yield from _numbers(name, known, depth - 1)
    elif hasattr(value, "batch_sampler") or hasattr(value, "__getitem__"):  # a loader or dataset
        with suppress(TypeError):
            yield name, len(value)
    elif isinstance(value, LRScheduler) or (callable(value) and not inspect.isclass(value)):
        yield from _numbers(name, getattr(value, "__dict__", {}), depth - 1)
