"""Adds up a trustee's streams for a long list on every core, and reports its progress.

Agreeing a key holds the interpreter's lock, so the work is shared among processes. They are not
multiprocessing's, which would run the caller's script again, or fork a process that uses gRPC. A
worker ends when its pipe closes, so none outlives a trustee that is killed.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import numpy as np

from cordp_client.trustee import StreamSum, pieces
from cordp_common.arrays import Floats
from cordp_common.masking.keys import KEY_BYTES
from cordp_common.masking.keystream import BLOCK
from cordp_common.masking.noise import usable_cores

log = logging.getLogger("cordp.trustee")

# Work is counted in stream values, of which a core makes about 10⁸ a second.
_KEY_VALUES = 8192  # agreeing a stream's key takes about as long as this many
_PIECE_VALUES = 2 * 10**7
_WORKER_VALUES = 10**8  # the least that repays starting a process
_LEAST_PIECE_KEYS = 16
_REPORT_SECONDS = 2.0

# A worker's sums follow this line. What comes before it was printed as Python started.
_READY = b"\0cordp worker\n"

_WORKER = """
import pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = pickle.load(sys.stdin.buffer)
from cordp_client.workers import serve
serve()
"""


def add_on_every_core(streams: StreamSum, keys: bytes, stop: threading.Event) -> Floats:
    """What `streams(keys)` gives, up to rounding. Setting `stop` raises CancelledError."""
    job, cores = _Job(streams, keys, stop), usable_cores()
    helpers = min(cores - 1, job.count * (streams.dim + _KEY_VALUES) // _WORKER_VALUES)
    has_python = sys.executable and not getattr(sys, "frozen", False)
    if (
        not (helpers and has_python) or streams.dim >= cores * BLOCK
    ):  # threads share out a long vector's blocks
        job.work(partial(streams, stop=stop))
        return job.total
    with ThreadPoolExecutor(helpers) as pool:
        helping = [pool.submit(job.work_in_process) for _ in range(helpers)]
        job.work(partial(streams, threads=1, stop=stop))
        for future in helping:
            future.result()
    return job.total


class _Job:
    """One list, in pieces that each thread takes as it becomes free."""

    def __init__(self, streams: StreamSum, keys: bytes, stop: threading.Event) -> None:
        self.count, self.total = len(keys) // KEY_BYTES, np.zeros(streams.dim)
        size = max(_LEAST_PIECE_KEYS, _PIECE_VALUES // (streams.dim + _KEY_VALUES))
        self._streams, self._stop, self._pieces = streams, stop, pieces(keys, size)
        self._lock = threading.Lock()
        self._done, self._reported_at, self._is_long = 0, time.monotonic(), False

    def work(self, add: Callable[[bytes], Floats]) -> None:
        try:
            while piece := self._next():
                self._count(piece, add(piece))
        except BaseException:
            with self._lock:
                self._pieces.clear()
            raise

    def work_in_process(self) -> None:
        """If the process fails, this thread does its share, and so meets any error of the list."""
        with ExitStack() as stack:
            try:
                ask = stack.enter_context(_worker())
            except OSError:  # the other threads take its share
                return

            def add(piece: bytes) -> Floats:
                total = ask(self._streams, piece)
                return self._streams(piece, threads=1, stop=self._stop) if total is None else total

            self.work(add)

    def _next(self) -> bytes:
        if self._stop.is_set():
            raise CancelledError
        with self._lock:
            return self._pieces.pop() if self._pieces else b""

    def _count(self, piece: bytes, total: Floats) -> None:
        with self._lock:
            self.total += total
            self._done += len(piece) // KEY_BYTES
            is_due = time.monotonic() - self._reported_at >= _REPORT_SECONDS
            if is_due or (self._is_long and self._done == self.count):
                self._reported_at, self._is_long = time.monotonic(), True
                done, count = f"{self._done:,}", f"{self.count:,}"
                log.info("round %d: %s of %s clients done", self._streams.round, done, count)


@contextmanager
def _worker() -> Iterator[Callable[[StreamSum, bytes], Floats | None]]:
    """Starts a process, and gives a function that has it add up a piece, or gives None."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _WORKER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    requests, replies, preamble = process.stdin, process.stdout, [pickle.dumps(sys.path)]
    assert requests is not None
    assert replies is not None

    def ask(streams: StreamSum, piece: bytes) -> Floats | None:
        try:
            requests.writelines([*preamble, pickle.dumps((streams, piece))])
            requests.flush()
        except OSError:
            return None
        if preamble and not any(line.endswith(_READY) for line in replies):
            return None
        preamble.clear()
        data = replies.read(8 * streams.dim)
        return np.frombuffer(data) if len(data) == 8 * streams.dim else None

    try:
        yield ask
    finally:
        process.kill()
        process.wait()
        replies.close()
        with suppress(OSError):
            requests.close()


def serve() -> None:
    """A worker's loop. From now on the pipe of its standard output carries only the sums."""
    with suppress(EOFError), open(os.dup(1), "wb") as replies:
        os.dup2(2, 1)
        replies.write(_READY)
        while True:
            streams, piece = pickle.load(sys.stdin.buffer)
            replies.write(streams(piece, threads=1).tobytes())
            replies.flush()
