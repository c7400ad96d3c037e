"""δ for the real pair streams, whose radius is a float32, beside the ideal Gaussian's.

The server's worst choice is a = b/10⁸, and a trustee's noise so large that its answer shows
nothing. Two values share a radius, so the server looks at both. Any gap between the radii near zero
that the own noise does not cover is then a ring in their density, which a small shift moves.
"""

import numpy as np
import pytest
from rigged import Rigged
from scipy import special

import cordp
from cordp_common.masking import boxmuller, fast, keystream
from cordp_common.planning.budget import MAX_PAIR_RATIO

EPSILON, DELTA, PAIRS = 0.5, 1e-5, 500_000
OWN_STD = MAX_PAIR_RATIO**-0.5  # all lengths are in units of √b
REACH = 30 * OWN_STD
LOSS_STEP = 1e-4


@pytest.fixture(params=["NumPy", "Numba"])
def transform(request):
    if request.param == "NumPy":
        return boxmuller
    pytest.importorskip("numba")
    return fast.loader.wait()


def real_radii(transform, shares):
    """The radii of the words for which 1 − u is each of `shares`, alternately of either sign."""
    words = [(2**63 - int(share * 2**63)) * (-1) ** index for index, share in enumerate(shares)]
    run = np.zeros((2, len(words)), np.float32)
    transform.add_single(keystream.read([Rigged(words, [0] * len(words))], len(words)), run)
    return run[0].astype(np.float64)


def density_ratio(transform, distances):
    """The density of a pair of values with own noise, this far from zero, over the ideal one."""
    count, edge = 32768, REACH + 10 * OWN_STD
    even = (np.arange(count) + 0.5) * edge / count
    radii = real_radii(transform, -np.expm1(-(even**2) / 2))
    chances = even * np.exp(-(even**2) / 2) * edge / count
    ratios = []
    for distance in distances:  # each radius is a ring, blurred by the own noise
        blur = np.exp(-((distance - radii) ** 2) / (2 * OWN_STD**2)) / OWN_STD**2
        ratios.append(chances @ (blur * special.i0e(distance * radii / OWN_STD**2)))
    return np.array(ratios) * np.exp(distances**2 / 2)


def gaussian_delta(epsilon, shift):
    above, below = shift / 2 - epsilon / shift, -shift / 2 - epsilon / shift
    return special.ndtr(above) - np.exp(epsilon + special.log_ndtr(below))


def real_delta(distances, ratios, shift, pairs):
    """δ when `shift` is spread over `pairs` pairs. Each that lands near zero adds its own loss to
    the Gaussian's, and their number is Poisson's."""
    side, cell = np.linspace(-REACH, REACH, 601, retstep=True)
    x, y = np.meshgrid(side, side)
    here = np.interp(np.hypot(x, y), distances, ratios, right=1.0)
    there = np.interp(np.hypot(x - shift / pairs**0.5, y), distances, ratios, right=1.0)
    steps = np.rint(np.log(here / there) / LOSS_STEP).astype(int).ravel()
    size = 2**19
    rates = pairs * np.bincount(steps % size, here.ravel() * cell**2 / (2 * np.pi), size)
    chances = np.fft.irfft(np.exp(np.fft.rfft(rates) - rates.sum()))
    losses = np.fft.fftfreq(size, 1 / size) * LOSS_STEP
    return chances @ gaussian_delta(EPSILON - losses, shift)


@pytest.mark.slow
def test_delta_of_the_real_sampler_is_the_claimed_one(transform):
    plan = cordp.plan(clients=3, trustees=2, dim=2 * PAIRS, epsilon=EPSILON, delta=DELTA)
    shift = 2 * plan.clip / plan.effective_variance() ** 0.5
    assert gaussian_delta(EPSILON, shift) == pytest.approx(DELTA, rel=1e-3)
    distances = np.linspace(0, REACH, 301)
    ratios = density_ratio(transform, distances)
    for pairs in (PAIRS // 100, PAIRS // 10, PAIRS):
        assert real_delta(distances, ratios, shift, pairs) < 1.001 * DELTA


@pytest.mark.slow
def test_the_radius_is_as_fine_near_zero_as_elsewhere(transform):
    shares = np.exp2(np.linspace(-62, -0.01, 20_000))
    exact = np.sqrt(-2 * np.log1p(-np.floor(shares * 2**63) / 2**63))
    assert real_radii(transform, shares) == pytest.approx(exact, rel=4e-6, abs=0)
