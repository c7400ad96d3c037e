"""A signed request: what it covers, and which sessions it allows."""

import base64
import hashlib
import json
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from hypothesis import given, settings
from hypothesis import strategies as st
from network_support import COLUMNS, MEANS, MODEL, identity, lines, network_file, request

import cordp
from cordp.network import signin
from cordp.network.file import NetworkFile, canonical_json
from cordp.network.request import Request
from cordp_common.transport.messages import Terms
from cordp_common.transport.rpc import hub_pb2
from support import ROOT

NETWORK = network_file(person="id")
ASKED = request(NETWORK, MODEL, min_sites=2)
BODY = json.loads(ASKED.signed.body)
VECTORS = json.loads((ROOT / "docs/network-test-vectors.json").read_text())


def signed(body, by="ana"):
    data = body if isinstance(body, bytes) else canonical_json(body)
    return hub_pb2.SignedRequest(body=data, signature=identity(by).sign(b"cordp/v5/request" + data))


def with_study(**changes):
    return BODY | {"study": canonical_json(json.loads(BODY["study"]) | changes).decode()}


def test_a_request_is_verified_as_it_was_signed():
    assert Request.verify(NETWORK, ASKED.signed) == ASKED


@pytest.mark.parametrize(
    "body",
    [
        BODY | {"id": "0" * 16},
        BODY | {"analyst": "bob"},
        BODY | {"sites": ["east", "north"]},
        BODY | {"min_sites": 1},
        BODY | {"expires": BODY["expires"] + 1},
        BODY | {"network": "00"},
        with_study(epsilon=2.0),
    ],
)
def test_the_signature_covers_every_part(body):
    altered = hub_pb2.SignedRequest(body=canonical_json(body), signature=ASKED.signed.signature)
    with pytest.raises(cordp.PrivacyError, match="it was altered"):
        Request.verify(NETWORK, altered)


@pytest.mark.parametrize(
    "changes",
    [
        {"name": "lung"},
        {"trustees": lines("east", "west")},
        {"max_colluders": 2},
        {"person": None},
        {"columns": COLUMNS | {"hiv": {"range": [0, 1]}}},
    ],
)
def test_it_is_for_one_network(changes):
    with pytest.raises(cordp.PrivacyError, match="for a network with another"):
        Request.verify(network_file(**{"person": "id"} | changes), ASKED.signed)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (signed(BODY | {"analyst": "north"}, by="north"), "does not list the analyst 'north'"),
        (signed(with_study(person=None)), "person: the study's differs"),
        (signed(with_study(person="age2")), "person: the study's differs"),
        (signed(with_study(where="id == 3")), "identifies people"),
        (signed(with_study(where="zip == 3")), "no column 'zip'"),
        (
            signed(
                with_study(
                    version=2, stages=None, regression=[], columns={"age": {"range": [0, 1]}}
                )
            ),
            "version 3, not 2",
        ),
        (signed(with_study(epsilon=1)), "not in its canonical form"),
        (signed(BODY | {"version": 2}), "from a newer cordp"),
        (signed(BODY | {"extra": 1}), "does not have the keys"),
        (signed(BODY | {"min_sites": True}), "does not have the keys"),
        (signed(BODY | {"id": "../../0123456789"}), "impossible id"),
        (signed(BODY | {"sites": ["east", 3]}), "impossible id"),
        (signed(BODY | {"sites": ["east", "east"]}), "not distinct"),
        (signed(BODY | {"min_sites": 4}), "fewer than it needs"),
        (signed(BODY | {"expires": 10**30}), "not a date"),
        (signed(b'{"min_sites":1,' + ASKED.signed.body[1:]), "not canonical"),
        (signed(b"[" * 100_000), "not canonical"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_signature_does_not_excuse_a_bad_request(message, cause):
    with pytest.raises(cordp.PrivacyError, match=cause):
        Request.verify(NETWORK, message)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@settings(max_examples=50)
@given(st.sampled_from(sorted(BODY)), VALUES)
def test_any_value_gives_a_request_or_a_refusal(key, value):
    try:
        found = Request.verify(NETWORK, signed(BODY | {key: value}))
    except cordp.PrivacyError:
        return
    assert found.study == ASKED.study


def test_it_expires():
    soon = request(NETWORK, expires=1000)
    soon.check_fresh(1000)
    with pytest.raises(cordp.PrivacyError, match="expired at 1970-01-01 00:16:40 UTC"):
        soon.check_fresh(1000.5)


def terms_of(asked, **changes):
    keys = {"clients": 3, "min_responders": 2, "trustees": 3, "max_colluders": 1} | changes
    plan = asked.study.plan(**keys)
    return Terms(session_id=bytes(16), plan=plan, study=asked.study.canonical)


@pytest.mark.parametrize(
    "changes",
    [
        {"clients": 4},
        {"min_responders": 1},
        {"trustees": 2},
        {"trustees": None},
        {"max_colluders": 2},
        {"rounds": 2},
        {"rows": 5},
    ],
)
def test_a_session_must_have_the_requests_plan(changes):
    asked = request(NETWORK, MEANS, min_sites=2)
    asked.check_terms(terms_of(asked))
    with pytest.raises(cordp.PrivacyError, match=f"its {next(iter(changes))} is"):
        asked.check_terms(terms_of(asked, **changes))


def test_a_session_must_have_the_requests_study_and_budget():
    dearer = terms_of(request(NETWORK, MODEL | {"epsilon": 2}))
    with pytest.raises(cordp.PrivacyError, match="not for the study"):
        ASKED.check_terms(dearer)
    with pytest.raises(cordp.PrivacyError, match="its epsilon is 2"):
        ASKED.check_terms(replace(dearer, study=ASKED.study.canonical))


def test_a_sign_in_is_for_one_challenge_purpose_and_network():
    network = network_file(analysts=lines("north"))
    answer = signin.answer(network, "north", identity("north"), "node", b"1" * 32)
    signin.check(network, answer, b"1" * 32)
    as_analyst = hub_pb2.SignIn.FromString(answer.SerializeToString())
    as_analyst.purpose = "analyst"
    for hub, message, challenge in (
        (network, answer, b"2" * 32),
        (network, as_analyst, b"1" * 32),
        (network_file(name="lung"), answer, b"1" * 32),
    ):
        with pytest.raises(cordp.RefusedError):
            signin.check(hub, message, challenge)


def test_the_vectors_follow_from_the_protocol_page_alone():
    """With hashlib and cryptography, and nothing of cordp's."""

    def key(name):
        return Ed25519PrivateKey.from_private_bytes(hashlib.sha256(name.encode()).digest())

    def text(value):
        return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()

    def members(names):
        parts = (key(n).public_key().public_bytes_raw() + n.encode() + b"\0" for n in sorted(names))
        return hashlib.sha256(b"cordp/v2/members" + b"".join(parts)).hexdigest()

    shared, sites = VECTORS["shared"], ["east", "north", "south"]
    assert shared["trustees"] == members(sites)
    digest = hashlib.sha256(b"cordp/v5/network" + text(shared)).digest()
    assert digest.hex() == VECTORS["digest"]
    whole = {"shared": digest.hex(), "hub": "127.0.0.1:50051", "ca": None, "tls": False}
    whole |= {"max_rows": 2000, "sites": members(sites), "analysts": members(["ana", "bob"])}
    fingerprint = hashlib.sha256(b"cordp/v5/network-file" + text(whole)).hexdigest()[:40]
    assert fingerprint == VECTORS["fingerprint"].replace(" ", "")
    body = VECTORS["request"]["body"].encode()
    assert (text(json.loads(body)), json.loads(body)["network"]) == (body, digest.hex())
    assert key("ana").sign(b"cordp/v5/request" + body).hex() == VECTORS["request"]["signature"]
    challenge = bytes.fromhex(VECTORS["sign_in"]["challenge"])
    claim = b"cordp/v5/sign-in" + digest + challenge + b"node\0north"
    assert key("north").sign(claim).hex() == VECTORS["sign_in"]["signature"]
    line = base64.b64encode(key("ana").public_key().public_bytes_raw()).decode()
    assert line in (ROOT / "tests/formats/network-1.toml").read_text()


def test_cordp_agrees_with_the_vectors():
    network = NetworkFile.load(ROOT / "tests/formats/network-1.toml")

    def verified(vector):
        body, signature = vector["body"].encode(), bytes.fromhex(vector["signature"])
        return Request.verify(network, hub_pb2.SignedRequest(body=body, signature=signature))

    assert verified(VECTORS["request"]) == request(network, request_id="0123456789abcdef")
    for vector in VECTORS["refused"]:
        with pytest.raises(cordp.PrivacyError, match=vector["cause"]):
            verified(vector)
    challenge = bytes.fromhex(VECTORS["sign_in"]["challenge"])
    answer = signin.answer(network, "north", identity("north"), "node", challenge)
    assert answer.signature.hex() == VECTORS["sign_in"]["signature"]


def test_the_page_names_every_call_and_vector():
    page = (ROOT / "docs/network-protocol.md").read_text("utf-8")
    names = [*(method.name for method in hub_pb2.DESCRIPTOR.services_by_name["Hub"].methods)]
    assert [name for name in (*names, *VECTORS) if f"`{name}`" not in page] == []


def test_the_stubs_match_the_proto(tmp_path):
    protoc = pytest.importorskip("grpc_tools.protoc")
    compiled, include = tmp_path / "hub.desc", f"-Icordp_common/transport/rpc={ROOT / 'proto'}"
    assert protoc.main(["protoc", include, f"-o{compiled}", str(ROOT / "proto/hub.proto")]) == 0
    (fresh,) = FileDescriptorSet.FromString(compiled.read_bytes()).file
    for field in (field for message in fresh.message_type for field in message.field):
        field.ClearField("json_name")
    assert fresh == FileDescriptorProto.FromString(hub_pb2.DESCRIPTOR.serialized_pb)
