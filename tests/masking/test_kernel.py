"""The fused kernel gives NumPy's stream, and is compiled only where that pays and works."""

import itertools
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from rigged import Rigged, exact_pair

from cordp_common.masking import boxmuller, fast, keystream
from cordp_common.masking.noise import BLOCK, Streams, expand

KEYS = [bytes([index]) * 32 for index in range(70)]
LARGE = 10**9  # values


def around(centres, bits):
    words = {sign * c + step for c in centres for sign in (1, -1) for step in (-1, 0, 1)}
    return sorted(word for word in words if -(2 ** (bits - 1)) <= word < 2 ** (bits - 1))


# Where the halves carry, where the mantissa wraps at √2, and where the radius is tiny.
RADII = around(
    [0, 2, 2**24, 2**31, 2**32, 3 * 2**31, 2**47, 2**62, 7 * 2**60, int(2**62.25), int(2**62.75)]
    + [2**63 - 2**power for power in (0, 10, 31, 32, 38, 39, 40, 45, 50)],
    bits=64,
)
ANGLES = around([eighth * 2**29 for eighth in range(5)], bits=32)


@pytest.fixture(scope="module")
def kernel():
    pytest.importorskip("numba")
    assert fast.loader.wait() is not None
    return fast.loader.kernel


@pytest.fixture
def loader(monkeypatch):
    """A fresh loader, whose compiler hands over `loader.compiled` once `loader.go` is set."""
    loader = fast.Loader()
    loader.compiled, loader.go, loader.threads = boxmuller, threading.Event(), []

    def compile_(_):
        loader.threads.append(threading.current_thread())
        loader.go.wait()
        return loader.compiled

    monkeypatch.setattr(fast, "importlib", SimpleNamespace(import_module=compile_))
    monkeypatch.setattr(fast, "loader", loader)
    yield loader
    loader.go.set()


def is_compiling():
    return any(thread.name == "cordp-kernel" for thread in threading.enumerate())


def run_python(code, **environment):
    prelude = (
        "import os, sys, numpy as np\n"
        "from cordp_common.masking import fast\n"
        "from cordp_common.masking.noise import Streams, expand\n"
        "terms = [Streams([bytes(32)], 1.0)]\n"
    )
    command = [sys.executable, "-c", prelude + code]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
@pytest.mark.parametrize("rotation", [0, 5])  # so that other words meet the scalar remainder
@pytest.mark.parametrize("is_fused", [False, True])
def test_extreme_words(request, is_fused, rotation):
    transform = request.getfixturevalue("kernel") if is_fused else boxmuller
    pairs = list(itertools.product(RADII, ANGLES))
    pairs = (pairs[rotation:] + pairs[:rotation])[: len(pairs) // 2 * 2]
    drawn = keystream.read([Rigged(*zip(*pairs, strict=True))], len(pairs))
    exact = np.transpose([exact_pair(*pair) for pair in pairs])
    single, double = np.zeros(exact.shape, np.float32), np.empty(exact.shape)
    transform.add_single(drawn, single)
    transform.set_double(drawn[0], double)
    radius = np.hypot(*exact)
    for values, unit in ((single, 2.0**-24), (double, 2.0**-53)):
        assert np.all(np.abs(values - exact) <= unit * 12 * radius)


@pytest.mark.slow
@pytest.mark.usefixtures("kernel")
def test_every_block_shape():
    edges = [2**power + step for power in (11, 12, 13, 14, 16, 17) for step in (-4, -1, 0, 1, 5)]
    for dim in [*range(1, 140), 20_000, *edges]:
        own = [Streams(KEYS[:1], 0.5, np.float64)]
        pairs = [Streams(KEYS[1 : 70 if dim < BLOCK // 8 else 4], 2.0), Streams(KEYS[:1], -2.0)]
        for terms, tolerance in ((own, 1e-11), (pairs, 1e-3), (own + pairs, 1e-3)):
            difference = expand(terms, dim, fused=True) - expand(terms, dim)
            assert np.abs(difference).max() < tolerance
            assert np.median(np.abs(difference)) < tolerance / 100


@pytest.mark.slow
@pytest.mark.usefixtures("kernel")
def test_a_pair_cancels_when_only_one_end_is_fused():
    ours = expand([Streams(KEYS[:1], 1.0)], 16 * BLOCK, fused=True)
    left = ours + expand([Streams(KEYS[:1], -1.0)], 16 * BLOCK)
    assert 0 < left.std() < 3e-7
    assert np.array_equal(ours, expand([Streams(KEYS[:1], 1.0)], 16 * BLOCK, fused=True, threads=3))


@pytest.mark.slow
@pytest.mark.usefixtures("kernel")
def test_the_fused_own_stream_has_the_long_tail(monkeypatch):
    monkeypatch.setattr(keystream, "cipher", lambda *_: Rigged([0, 2**60], [7, 9], [0, 0, 2**50]))
    values = expand([Streams(KEYS[:1], 1.0, np.float64)], 4, fused=True).reshape(2, 2).T
    np.testing.assert_allclose(values, [exact_pair(2**50, 7, 3), exact_pair(2**60, 9)], atol=1e-14)


@pytest.mark.slow
def test_the_kernel_releases_the_interpreter(kernel):
    """With no forced switches, this thread runs during the other's calls only if they let it."""
    drawn, run = np.zeros((1, 3 * BLOCK), np.int32), np.zeros((2, BLOCK), np.float32)
    out, usual = np.zeros(run.shape), sys.getswitchinterval()

    def repeat(call, seen, turns):
        for _ in range(20_000):
            call()
            if seen:
                return turns.append(call)

    sys.setswitchinterval(1000)
    try:
        for call in (
            lambda: kernel.add_single(drawn, run),
            lambda: kernel.set_double(drawn[0], out),
        ):
            seen, turns = [], []
            thread = threading.Thread(target=repeat, args=(call, seen, turns))
            thread.start()
            seen.append(True)
            thread.join()
            assert turns
    finally:
        sys.setswitchinterval(usual)


@pytest.mark.parametrize(
    ("calls", "compiles"),
    [
        ([(180_000, 199)] * 200, False),
        ([(LARGE // 100, 1000)], False),  # this process may not see the next round
        ([(LARGE // 100, 1000)] * 2, True),
        ([(LARGE // 100, 0)] * 100, True),
        ([(LARGE, 0)], True),
    ],
)
def test_work_done_and_foreseen_decides(loader, calls, compiles):
    for values, rounds_left in calls:
        loader.count(values, rounds_left)
    assert is_compiling() == compiles
    loader.go.set()
    loader.wait()
    loader.threads[0].join()
    assert len(loader.threads) == 1


def test_an_expansion_does_not_wait_for_the_compiler_and_uses_it_later(loader):
    drains, usual = [], sys.getswitchinterval()
    loader.compiled = SimpleNamespace(**vars(boxmuller))
    loader.compiled.drain = lambda *given: drains.append(boxmuller.drain(*given))
    terms = [Streams(KEYS[:1], 1.0)]
    for _ in range(3):
        expand(terms, 10, fused=None, rounds_left=LARGE)
    assert (is_compiling(), drains) == (True, [])
    loader.go.set()
    loader.wait()
    loader.threads[0].join()
    drains.clear()
    expand(terms, 10, fused=False)
    assert not drains
    expand(terms, 10, fused=None)
    assert drains
    assert sys.getswitchinterval() == pytest.approx(usual)


def test_a_kernel_whose_noise_is_short_is_not_used(loader, caplog):
    loader.compiled = SimpleNamespace(**vars(boxmuller))
    loader.compiled.drain = lambda run, std, out: boxmuller.drain(run, 0.9999 * std, out)
    loader.go.set()
    assert loader.wait() is None
    loader.threads[0].join()
    assert "its values are wrong" in caplog.text


@pytest.mark.slow
def test_a_small_job_does_not_import_numba():
    run_python(
        "for _ in range(50): expand(terms, 20_000, fused=None, rounds_left=200)\n"
        "assert not fast.loader.kernel and 'numba' not in sys.modules"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "warning"),
    [
        ("raise ModuleNotFoundError('no numba', name='numba')", ""),
        ("raise ImportError('Numba needs NumPy 1.0 or less')", "needs NumPy 1.0"),
        ("raise OSError('cannot load libllvmlite.so')", "libllvmlite"),
        (None, "turned off"),
    ],
)
def test_without_a_working_numba_the_noise_is_numpys(tmp_path, source, warning):
    if source is None:
        pytest.importorskip("numba")
    else:
        (tmp_path / "numba.py").write_text(source)
    done = run_python(
        f"sys.path.insert(0, {str(tmp_path)!r})\n"
        "for _ in range(2):\n"
        "    assert np.array_equal(expand(terms, 99, fused=True), expand(terms, 99))",
        NUMBA_DISABLE_JIT="1",
    )
    assert warning in done.stderr
    assert len(done.stderr.splitlines()) == bool(warning)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_compiling_works_and_nothing_is_cached(tmp_path):
    pytest.importorskip("numba")
    run_python(
        f"fast.loader.count({LARGE}, 0)\n"
        "child = os.fork()\n"
        "assert fast.loader.wait() is not None\n"
        "assert np.allclose(expand(terms, 99, fused=True), expand(terms, 99), atol=1e-5)\n"
        "os._exit(child and os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))",
        NUMBA_CACHE_DIR=str(tmp_path),
    )
    assert not list(tmp_path.iterdir())
