"""A sum of clipped rows: its sensitivity, its encoding and its secret samples."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import cordp
from cordp.lab.simulation.cohort import Cohort
from cordp_client.sampling import Batch
from cordp_common.masking.rows import ROW_UNITS, RowTotal, sum_rows
from cordp_server.tally import Tally
from support import SIGNIFICANCE


@given(
    arrays(np.float64, st.tuples(st.integers(1, 6), st.integers(1, 5))),
    st.sampled_from([1e-100, 1e-3, 1.0, 1e100]),
)
def test_one_row_of_any_values_moves_the_sum_by_at_most_the_clip(rows, clip):
    with_it, without = (sum_rows([it], rows.shape[1], clip) for it in (rows, rows[1:]))
    moves = zip(with_it.vector(clip), without.vector(clip), strict=True)
    assert sum((Fraction(new) - Fraction(old)) ** 2 for new, old in moves) <= Fraction(clip) ** 2


def test_rows_are_clipped_each_by_itself_and_a_bad_one_is_zero():
    rows = np.array([[0.3, 0.4], [30, -40], [3e300, 4e300], [np.nan, 1], [np.inf, 0], [0, 0]])
    np.testing.assert_allclose(sum_rows([rows], 2, 1).vector(1), [1.5, 0.4], atol=1e-5)


def test_the_sum_does_not_depend_on_the_order_or_the_blocks():
    rows = np.random.default_rng(0).normal(size=(3000, 70)).astype(np.float32)
    again = sum_rows(np.array_split(rows[::-1], 7), 70, 2.0)
    assert (sum_rows([rows], 70, 2.0).levels == again.levels).all()


def test_a_huge_sum_goes_through_eight_bytes():
    plan = cordp.plan(clients=3, dim=2, epsilon=100, adjacency="row", max_rows=10**9)
    assert plan.bytes_per_value == 8
    assert plan.step >= 2.0**-40 * plan.reach
    cohort, tally = Cohort(plan, 1), Tally(plan)
    for client in range(3):
        participant, seat = cohort.seat(client, 0)
        total = RowTotal(np.array([10**9, -7]) * ROW_UNITS)
        tally.add(seat.position, participant.seal(participant.prepare(seat, 1), total).payload)
    np.testing.assert_allclose(tally.decode(1, "unbiased").estimate, [3e9, -21], atol=2, rtol=0)


def test_no_uploads_can_overflow_the_servers_sum():
    plan = cordp.plan(clients=3, dim=1, epsilon=100, adjacency="row", max_rows=10**9)
    tally = Tally(plan)
    for position in range(3):
        tally.add(position, np.array([2**63 - 1], "<i8").tobytes())
    assert tally.total == [3 * 2**40]


def test_a_batch_takes_each_row_independently():
    taken = np.zeros((400, 500))
    for row in taken:
        row[Batch(500, 0.1).indices] = 1
    assert stats.binomtest(int(taken.sum()), taken.size, 0.1).pvalue > SIGNIFICANCE
    for counts, trials in ((taken.sum(axis=0), 400), (taken.sum(axis=1), 500)):
        spread = np.sum((counts - 0.1 * trials) ** 2) / (0.09 * trials)  # 0 for fixed sizes
        assert SIGNIFICANCE < stats.chi2.cdf(spread, counts.size) < 1 - SIGNIFICANCE


def test_a_sample_is_made_by_cordp_and_used_once():
    plan = cordp.plan(
        clients=1, dim=2, epsilon=1e6, rounds=3, adjacency="row", rows=9, sample_rate=0.5
    )
    participant, seat = Cohort(plan, 1).seat(0, 0)
    batch = Batch(9, 0.5)
    rows = np.ones((batch.indices.size, 2))
    total = batch.total([rows], 2, 1)
    with pytest.raises(cordp.PrivacyError, match="used already"):
        batch.total([rows], 2, 1)
    participant.seal(participant.prepare(seat, 1), total)
    noise = participant.prepare(seat, 2)
    for data, cause in ((total, "uploaded already"), (sum_rows([rows], 2, 1), "cordp sampled")):
        with pytest.raises(cordp.PrivacyError, match=cause):
            participant.seal(noise, data)
    with pytest.raises(cordp.InputError, match="use contribute_rows"):
        participant.seal(noise, np.zeros(2))
    assert participant.spent == 1
