"""Files that 0.2 wrote, by `tests/samples.py`. State and checkpoints are opened by their tests."""

import csv

import numpy as np
import pytest

import cordp
import samples
from support import ROOT

SAMPLES = ROOT / "tests/formats/0.2"


@pytest.mark.slow
def test_the_members_and_their_identities_give_results_of_the_same_form(tmp_path):
    samples.write_results(SAMPLES, tmp_path)
    for directory in (SAMPLES / "results", tmp_path):
        estimate = np.load(directory / "round-0001.npy")
        assert (estimate.dtype, estimate.tolist()) == ("float64", pytest.approx([40, 3], rel=0.03))
    then, now = (
        list(csv.reader((directory / "round-0001.csv").read_text("utf-8").splitlines()))
        for directory in (SAMPLES / "results", tmp_path)
    )
    assert now[0] == then[0]
    for new, old in zip(now[1:], then[1:], strict=True):
        assert new[0] == old[0]
        assert list(map(float, new[1:])) == pytest.approx(list(map(float, old[1:])), rel=0.04)


def test_a_site_lays_out_the_same_vector():
    site = cordp.Study.load(samples.STUDY).read(SAMPLES / "study-table.csv")
    expected = np.load(SAMPLES / "study-vector.npy")
    np.testing.assert_allclose(site.total().vector(1.0), expected, atol=1e-6)


def test_a_flower_request_of_version_2_is_read_and_written_alike():
    pytest.importorskip("flower_support")
    from flwr.common.serde import message_from_proto
    from flwr.proto.message_pb2 import Message

    from cordp.flower import records

    sent = message_from_proto(Message.FromString((SAMPLES / "flower-request-2.pb").read_bytes()))
    request = records.read_request(sent.content)
    assert (sent.content["cordp"]["version"], request.round, request.buffers) == (2, 1, ("b",))
    assert (request.clipping.norm, request.terms.plan.dim) == (0.1, 5)
    assert dict(records.request_record(request)) == dict(sent.content["cordp"])
