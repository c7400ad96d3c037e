"""The own stream's tail has no end, and the pair streams' is as specified."""

import numpy as np
import pytest
from rigged import THRESHOLD, Rigged, exact_pair
from scipy import stats

from cordp.lab.simulation.cohort import Cohort
from cordp_common.masking import keystream
from cordp_common.masking.noise import BLOCK, Streams, expand
from support import SIGNIFICANCE, small_plan

KEY = bytes(32)
OWN = [Streams([KEY], 1.0, np.float64)]


def test_small_words_are_redrawn_in_order_as_often_as_needed(monkeypatch):
    radii, angles = [0, 2**47, -(2**47), -(2**47) - 1], [0, 5, 2**30, -(2**31)]
    cipher = Rigged(radii, angles, further=[1, -1, 2**47 - 1] * 33 + [2**55, -(2**63)])
    monkeypatch.setattr(keystream, "cipher", lambda *_: cipher)
    expected = [
        exact_pair(2**55, 0, steps=100),
        exact_pair(2**47, 5),
        exact_pair(-(2**63), 2**30, steps=1),
        exact_pair(-(2**47) - 1, -(2**31)),
    ]
    values = expand(OWN, 8)
    np.testing.assert_allclose(values.reshape(2, 4).T, expected, rtol=1e-15, atol=2e-15)
    assert values[0] > 47
    assert cipher.is_used_up


def test_a_clients_own_noise_has_the_long_tail(monkeypatch):
    plan = small_plan(dim=4)
    participant, seat = Cohort(plan, 1).seat(0, 0, entropy=lambda _: KEY)

    def cipher(key, _):
        silent = Rigged([-(2**63)] * 2, [0, 0])
        return Rigged([0, 2**62], [0, 0], [0] * 17 + [-(2**63)]) if key == KEY else silent

    monkeypatch.setattr(keystream, "cipher", cipher)
    sigmas = participant.prepare(seat, 1).values[0] / plan.own_variance**0.5
    assert sigmas == pytest.approx(18**0.5 * THRESHOLD)


def test_pair_streams_redraw_nothing(monkeypatch):
    monkeypatch.setattr(keystream, "cipher", lambda *_: Rigged([0, 1], [0, 2**30]))
    expected = [exact_pair(0, 0), exact_pair(1, 2**30)]
    np.testing.assert_allclose(expand([Streams([KEY], 1)], 4).reshape(2, 2).T, expected, atol=1e-5)


@pytest.mark.parametrize("steps", [1, 5])
def test_beyond_a_threshold_the_values_are_a_normal_tail(monkeypatch, steps):
    """The keystream is uniform, given that every radius passes the threshold `steps` times."""
    pairs, rng = 16_000, np.random.default_rng(steps)
    further = rng.integers(-(2**47), 2**47, (pairs, steps))
    further[:, -1] = rng.integers(2**47, 2**63, pairs) * rng.choice([-1, 1], pairs)
    radii, angles = rng.integers(-(2**47), 2**47, pairs), rng.integers(-(2**31), 2**31, pairs)
    monkeypatch.setattr(keystream, "cipher", lambda *_: Rigged(radii, angles, further.ravel()))
    cosines, sines = expand(OWN, 2 * pairs).reshape(2, -1)
    edge = steps**0.5 * THRESHOLD
    excess = cosines**2 + sines**2 - edge**2
    assert stats.kstest(excess, stats.expon(scale=2).cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(excess, stats.expon(scale=1.8).cdf).pvalue < SIGNIFICANCE
    beyond = np.abs([cosines, sines])[np.abs([cosines, sines]) > edge]
    assert stats.kstest(beyond, stats.truncnorm(edge, np.inf).cdf).pvalue > SIGNIFICANCE


def test_a_real_key_differs_from_a_pair_stream_only_in_the_tail_and_repeats():
    dim = 40 * BLOCK
    own, pair = expand(OWN, dim, threads=1), expand([Streams([KEY], 1.0)], dim)
    assert np.array_equal(own, expand(OWN, dim, threads=3))
    own, pair = (np.hypot(*values.reshape(40, 2, -1).swapaxes(0, 1)) for values in (own, pair))
    redrawn = np.abs(own - pair) > 1e-3
    assert np.array_equal(redrawn, pair > THRESHOLD)
    assert np.array_equal(redrawn, own > THRESHOLD)
    assert stats.binomtest(int(redrawn.sum()), dim // 2, 2**-16).pvalue > SIGNIFICANCE
