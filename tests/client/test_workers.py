"""A trustee's long list, shared among processes."""

import logging
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import CancelledError
from threading import Event

import numpy as np
import pytest

from cordp_client import workers
from cordp_client.trustee import StreamSum
from cordp_common.masking.keys import KeyPair

KEYS = b"".join(sorted(KeyPair(os.urandom(32)).public_key for _ in range(400)))


def streams(dim=64):
    fields = {"digest": bytes(32), "round": 1, "place": 0, "pair_std": 1.0, "fused": False}
    return StreamSum(private_key=b"k" * 32, dim=dim, **fields)


@pytest.fixture
def started(monkeypatch):
    """Makes the short list count as long on three cores. Gives the processes that were started."""
    processes, popen = [], subprocess.Popen

    def start(*arguments, **options):
        processes.append(popen(*arguments, **options))
        return processes[-1]

    for name in ("_PIECE_VALUES", "_WORKER_VALUES"):
        monkeypatch.setattr(workers, name, 1)
    monkeypatch.setattr(workers, "usable_cores", lambda: 3)
    monkeypatch.setattr(subprocess, "Popen", start)
    return processes


def test_a_short_list_starts_no_process(monkeypatch):
    monkeypatch.delattr(subprocess, "Popen")
    total = workers.add_on_every_core(streams(), KEYS, Event())
    np.testing.assert_array_equal(total, streams()(KEYS))


@pytest.mark.slow
def test_a_worker_gives_the_very_sum_and_ends_with_its_pipe(started):
    with workers._worker() as ask:
        for keys in (KEYS, KEYS[:64]):
            np.testing.assert_array_equal(ask(streams(), keys), streams()(keys))
        started[0].stdin.close()
        assert started[0].wait(120) == 0


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_what_python_prints_as_it_starts_is_not_taken_for_a_sum(tmp_path, monkeypatch, unbuffered):
    (tmp_path / "sitecustomize.py").write_text("print('welcome\\nto this machine', end='')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    with workers._worker() as ask:
        for keys in (KEYS[:64], KEYS[64:128]):
            np.testing.assert_array_equal(ask(streams(), keys), streams()(keys))


@pytest.mark.slow
@pytest.mark.parametrize("fault", [None, "dies", "cannot start"])
def test_every_key_counts_once_whatever_befalls_the_workers(started, monkeypatch, caplog, fault):
    caplog.set_level(logging.INFO, "cordp.trustee")
    monkeypatch.setattr(workers, "_REPORT_SECONDS", 0)
    if fault == "dies":
        monkeypatch.setattr(workers, "_WORKER", "print('half an answer')")
    if fault == "cannot start":
        monkeypatch.setattr(sys, "executable", "/no/such/python")
    total = workers.add_on_every_core(streams(), KEYS, Event())
    np.testing.assert_allclose(total, streams()(KEYS), atol=1e-3)
    assert len(started) == 2 * (fault != "cannot start")
    assert all(process.poll() is not None for process in started)
    assert caplog.messages[0] == "round 1: 16 of 400 clients done"
    assert caplog.messages[-1] == "round 1: 400 of 400 clients done"


def test_the_work_can_be_stopped(started):
    (stop := Event()).set()
    with pytest.raises(CancelledError):
        workers.add_on_every_core(streams(), KEYS, stop)


def test_memory_does_not_grow_with_the_list(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 1)
    dim = 50_000
    tracemalloc.start()
    try:
        workers.add_on_every_core(streams(dim), KEYS, Event())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 400 * dim * 8 / 20
