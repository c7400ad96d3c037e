"""The committed test vectors, against both cordp and a second implementation of the protocol."""

import json

import numpy as np
import pytest
import reference

import cordp
from cordp_client.participant import Participant
from cordp_client.policy import Limits
from cordp_common.masking import noise
from cordp_common.masking.identity import Identity
from cordp_common.masking.keys import KeyPair, public_key_fault
from cordp_common.transport import messages
from cordp_common.transport.messages import Enrolment, Terms
from cordp_common.transport.schema import ArraySpec
from cordp_server.roster import Roster
from support import ROOT

VECTORS = json.loads((ROOT / "docs/test-vectors.json").read_text())
SESSION = VECTORS["session"]
SESSION_ID = bytes.fromhex(SESSION["session_id"])
KEYS = [KeyPair(bytes.fromhex(key)) for key in SESSION["private_keys"]]


def test_the_reference_gives_the_committed_vectors():
    assert reference.vectors() == VECTORS


@pytest.mark.parametrize(("precision", "tolerance"), [(np.float32, 1e-3), (np.float64, 1e-9)])
def test_streams(precision, tolerance):
    key, dim = bytes.fromhex(VECTORS["stream"]["key"]), VECTORS["stream"]["dim"]
    values = noise.expand([noise.Streams([key], 1.0, precision)], dim)
    np.testing.assert_allclose(values, reference.stream(key, dim), rtol=0, atol=tolerance)


def test_an_upload():
    case, plan = VECTORS["upload"], cordp.Plan(**SESSION["plan"] | {"offsets": (2,)})
    seats = [
        Enrolment(name, keys.public_key) for name, keys in zip(SESSION["ids"], KEYS, strict=True)
    ]
    position = case["position"]
    client = Participant(
        Terms(session_id=SESSION_ID, plan=plan),
        SESSION["ids"][position],
        KEYS[position],
        Limits(),
        entropy=lambda _: bytes.fromhex(case["own_key"]),
    )
    seat = client.accept(Roster(SESSION_ID, plan, seats).assignment(position))
    assert seat.session_digest.hex() == SESSION["session_digest"]
    prepared = client.prepare(seat, case["round"])
    np.testing.assert_allclose(prepared.values, case["noise"], atol=1e-5)
    assert client.seal(prepared, np.array(case["vector"])).payload.hex() == case["payload"]


def test_a_signature_and_a_layout():
    case, layout = VECTORS["enrolment"], VECTORS["layout"]
    name, key = SESSION["ids"][case["position"]], KEYS[case["position"]].public_key
    enrolment = Identity(bytes.fromhex(case["identity_seed"])).enrol(SESSION_ID, name, key)
    assert enrolment.signature.hex() == case["signature"]
    arrays = tuple(ArraySpec(name, tuple(shape)) for name, shape in layout["arrays"].items())
    assert messages.layout_digest(arrays).hex() == layout["digest"]


@pytest.mark.parametrize("key", VECTORS["refused_public_keys"])
def test_refused_keys(key):
    assert public_key_fault(bytes.fromhex(key))
    with pytest.raises(cordp.PrivacyError):
        KEYS[0].agree([bytes.fromhex(key)])
