"""Decides when a process compiles the fused kernel, which needs the extra `fast`.

That takes seconds and about 100 MB, so only a large job does it, in a thread, while NumPy carries
on. The two agree only up to rounding, so a simulation chooses by its size and never by the clock.
"""

import importlib
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol, cast

import numpy as np

from cordp_common.arrays import Floats
from cordp_common.masking import boxmuller, keystream
from cordp_common.masking.keystream import Keystream, Singles

log = logging.getLogger("cordp.noise")

_BREAK_EVEN = 5 * 10**8  # stream values, at about 5 ns saved on each
_SWITCH_SECONDS = 1e-4
_FORK_PATIENCE_SECONDS = 30


class Transform(Protocol):
    """What the modules `boxmuller` and `kernel` both offer."""

    def add_single(self, keystream: Keystream, run: Singles) -> None: ...

    def drain(self, run: Singles, std: float, out: Floats) -> None: ...

    def set_double(self, keystream: Keystream, out: Floats) -> None: ...


def repays(values: int) -> bool:
    """Whether expanding this many stream values saves more time than compiling takes."""
    return values >= _BREAK_EVEN


class Loader:
    """Compiles the kernel once at most."""

    def __init__(self) -> None:
        self.kernel: Transform | None = None
        """None until it is compiled and checked, and for good if that fails."""
        self._claim, self._ended = threading.Lock(), threading.Event()
        self._values = 0

    def count(self, values: int, rounds_left: int) -> None:
        """Notes an expansion, and starts compiling if the work done and foreseen repays it."""
        # Some processes live for one round, so only one that has come back is trusted to go on.
        foreseen = values * rounds_left if self._values else 0
        self._values += values
        if repays(self._values + foreseen):
            self._start()

    def wait(self) -> Transform | None:
        """The kernel if it can be had, once it is compiled."""
        self._start()
        self._ended.wait()
        return self.kernel

    def before_fork(self) -> None:
        """A child forked in mid-import would inherit locks that nobody can release."""
        if self._claim.locked():
            self._ended.wait(_FORK_PATIENCE_SECONDS)

    def after_fork_in_child(self) -> None:
        self._values, self._ended = 0, threading.Event()
        if self._claim.locked():
            self._ended.set()

    def _start(self) -> None:
        if self._claim.acquire(blocking=False):
            try:  # not a daemon, because LLVM may crash a process that exits under it
                threading.Thread(target=self._load, name="cordp-kernel", daemon=False).start()
            except RuntimeError:
                self._ended.set()

    def _load(self) -> None:
        try:
            with _short_turns():
                kernel = cast(Transform, importlib.import_module("cordp_common.masking.kernel"))
            _check(kernel)
            self.kernel = kernel
        except Exception as error:
            if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
                cause = str(error).strip().partition("\n")[0] or type(error).__name__
                log.warning("Numba does not work here, so the noise uses NumPy: %s", cause)
        finally:
            self._ended.set()


@contextmanager
def _short_turns() -> Iterator[None]:
    """The compiler is Python, and would keep other threads waiting 5 ms after each system call."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, _SWITCH_SECONDS))
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


def _check(kernel: Transform) -> None:
    """Privacy must not rest on a compiler, for a processor that it may never have been tried on."""
    pairs = 1022  # so that the loops' scalar remainders run too
    drawn = keystream.read([keystream.cipher(bytes(32), 0)], pairs)
    expected, double, single = np.zeros((3, 2, pairs))
    run = np.zeros((2, pairs), np.float32)
    boxmuller.set_double(drawn[0], expected)
    kernel.set_double(drawn[0], double)
    kernel.add_single(drawn, run)
    kernel.drain(run, 1.0, single)
    if not (np.abs(double - expected).max() < 1e-12 and np.abs(single - expected).max() < 1e-5):
        raise ArithmeticError("its values are wrong")


loader = Loader()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=loader.before_fork, after_in_child=loader.after_fork_in_child)
