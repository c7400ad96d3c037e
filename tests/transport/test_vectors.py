"""The committed test vectors, against both cordp and a second implementation of the protocol."""

import base64
import json
from contextlib import nullcontext

import numpy as np
import pytest
import reference
import reference_masking
import reference_plans
from google.protobuf import json_format

import cordp
from cordp_client import replies
from cordp_client.participant import Participant, TrusteeParticipant
from cordp_client.policy import Limits
from cordp_client.progress import Progress
from cordp_client.trustee import Trustee
from cordp_common.masking import encoding, noise
from cordp_common.masking.binding import Binding, caller_claim
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KeyPair, public_key_fault
from cordp_common.masking.rows import sum_rows
from cordp_common.planning.graph import certify
from cordp_common.transport import messages, wire
from cordp_common.transport.by_file import UploadFile
from cordp_common.transport.messages import Enrolment, Sum, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import ArraySpec
from cordp_server.door import BODY_HEAD, BODY_VERSION
from cordp_server.roster import Roster
from cordp_server.tally import decode
from support import ROOT

TEXT = (ROOT / "docs/test-vectors.json").read_text()
VECTORS = json.loads(TEXT)
SESSION = VECTORS["session"]
SESSION_ID, IDS = bytes.fromhex(SESSION["session_id"]), SESSION["ids"]
KEYS = [KeyPair(bytes.fromhex(key)) for key in SESSION["private_keys"]]
POSITION = VECTORS["upload"]["position"]
MEMBERS = Members({id: bytes.fromhex(key) for id, key in VECTORS["members"]["public_keys"].items()})
# What cordp says for each of the page's reasons.
MESSAGES = {
    "malformed": "plan is not valid|periods are not valid",
    "adjacency": "--allow-adjacency",
    "limits": "above --max-|below --min-",
    "placement": "--random-placement",
    "noise": "too little noise",
    "encoding": "finer than|8 bytes",
    "changed": "the server changed",
    "graph": "weaker than the one",
    "seat": "not on the roster|not 32 bytes|alters this client's key",
    "keys": "neighbours' keys|repeats a key|low-order|the same key",
    "ids": "list of ids|bitmap|twice|not in the members file|position to another",
    "signature": "not one that it signed|has not signed the key",
    "pin": "pins the same members",
    "trustees": "not those of the trustees file",
    "panel": "that may collude",
    "list": "the server's list",
}


def each(key):
    """Runs a test on every case. Those that sample rows load the accountant, which is slow."""
    cases = [
        pytest.param(
            case,
            id=case.get("name"),
            marks=[pytest.mark.slow] if "noise_multiplier" in case.get("plan", ()) else [],
        )
        for case in VECTORS[key]
    ]
    return pytest.mark.parametrize("case", cases)


def plan_of(fields):
    return wire.plan_from_wire(pb.Plan(**fields))


def verdict(case):
    if case["reason"] is None:
        return nullcontext()
    error = cordp.SessionError if case["reason"] == "malformed" else cordp.PrivacyError
    return pytest.raises(error, match=MESSAGES[case["reason"]])


def participant(plan, **options):
    terms = Terms(session_id=SESSION_ID, plan=plan)
    return Participant(terms, IDS[POSITION], KEYS[POSITION], Limits.admitting(plan), **options)


@pytest.mark.slow
def test_the_reference_gives_the_committed_vectors():
    assert reference.text() == TEXT


@pytest.mark.parametrize(
    ("name", "precision", "tolerance"),
    [("stream", np.float32, 1e-3), ("own_stream", np.float64, 1e-9)],
)
def test_streams(name, precision, tolerance):
    key, dim = bytes.fromhex(VECTORS[name]["key"]), VECTORS[name]["dim"]
    values = noise.expand([noise.Streams([key], 1.0, precision)], dim)
    expected = reference_masking.stream(key, dim, own=name == "own_stream")
    np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance)
    for index, value in VECTORS[name]["values"].items():
        assert values[int(index)] == pytest.approx(value, abs=tolerance)


def check_upload(case):
    plan = plan_of(case["plan"])
    seats = [Enrolment(name, keys.public_key) for name, keys in zip(IDS, KEYS, strict=True)]
    client = participant(plan, entropy=lambda _: bytes.fromhex(case["own_key"]))
    seat = client.accept(Roster(SESSION_ID, plan, seats).assignment(case["position"]))
    assert plan.digest.hex() == case["plan_digest"]
    assert seat.session_digest.hex() == case["session_digest"]
    prepared = client.prepare(seat, case["round"])
    np.testing.assert_allclose(prepared.values, case["noise"], atol=1e-5)
    if "rows" in case:
        data = sum_rows([np.array(case["rows"])], plan.dim, plan.clip)
        data.sample_rate = plan.sample_rate
        assert data.levels.tolist() == case["levels"]
    else:
        data = np.array(case["vector"])
    assert client.seal(prepared, data).payload.hex() == case["payload"]


def test_an_upload():
    check_upload(SESSION | VECTORS["upload"])


@each("uploads")
def test_uploads_on_the_complete_graph(case):
    check_upload(case)


def test_the_uploads_have_every_width():
    assert {case["plan"]["bytes_per_value"] for case in VECTORS["uploads"]} == {*encoding.WIDTHS}


@each("encodings")
def test_ties_and_saturation(case):
    values = np.array(case["values"])
    payload = encoding.encode(values, 0 * values, case["step"], case["bytes_per_value"])
    assert payload.hex() == case["payload"]


@each("plans")
def test_plans(case):
    with verdict(case):
        guarantee = Limits(**case["limits"]).verify(plan_of(case["plan"]))
        assert guarantee.epsilon <= case["plan"]["epsilon"]
    if case["numbers"]:
        found = numbers_of(plan_of(case["plan"]), case)
        for name, value in case["numbers"].items():
            # The reference's accountant has a coarser grid.
            slack = 0.002 if name == "sampled_epsilon" else 0
            assert found[name] == pytest.approx(value, rel=1e-9, abs=slack), name


def numbers_of(plan, case):
    is_placed = case["limits"].get("random_placement", False)
    width, step = encoding.choose(plan.reach, plan.sigma2**0.5, plan.own_variance, wide=True)
    failure = plan.placement_delta / plan.rounds if is_placed else 0.0
    certificate = certify(plan.graph, plan.max_colluders, failure)
    return {
        "sensitivity": plan.sensitivity,
        "beta": plan.placement_delta,
        "required_variance": plan.required_variance,
        "effective_variance": plan.effective_variance(placed=is_placed),
        "mu": plan.graph.second_eigenvalue,
        # Without a certificate cordp keeps no such number.
        "h_min": certificate.fewest_neighbours if certificate else case["numbers"].get("h_min"),
        "sampled_epsilon": plan.epsilon_at(plan.required_variance),
        "rule_bytes": width,
        "rule_step": step,
    }


@pytest.mark.parametrize(
    "options",
    [
        {"clients": 1},
        {"clients": 30, "rounds": 7, "epsilon": 0.01, "delta": 1e-9},
        {"clients": 400, "expected_dropout_rate": 0.01, "adjacency": "zero-out"},
        {"clients": 1000, "random_placement": True, "rounds": 3},
        {"clients": 10, "adjacency": "row", "max_rows": 10**11, "clip": 0.3},
        {"clients": 10, "rounds": 9, "max_participations": 2, "min_responders": 10},
    ],
    ids=str,
)
def test_the_pages_rules_accept_the_planners_plans_and_no_less_noise(options):
    plan = cordp.plan(**{"dim": 3, "epsilon": 2.0} | options)
    fields = {name: value for name, value in plan.summary().items() if value is not None}
    fields["offsets"] = list(plan.offsets or ())
    limits = {"allow_adjacency": plan.adjacency, "random_placement": True}
    assert reference_plans.verify(fields, limits)[0] is None
    less = {name: fields[name] * (1 - 1e-9) for name in ("own_variance", "pair_variance")}
    assert reference_plans.verify(fields | less, limits)[0] == "noise"


@each("assigned_plans")
def test_assigned_plans(case):
    announced, plan = plan_of(case["announced"]), plan_of(case["plan"])
    Limits().verify(announced)
    with verdict(case):
        Limits().verify(plan, agreed=announced)
    for name, graph in (("announced_gap", announced.graph), ("gap", plan.graph)):
        assert graph.degree - graph.second_eigenvalue == pytest.approx(case["numbers"][name])


@each("assignments")
async def test_assignments(case):
    fields = dict(case["assignment"])
    for name in fields.keys() - {"plan", "position", "ids"}:
        value = fields[name]
        fields[name] = bytes.fromhex(value) if isinstance(value, str) else map(bytes.fromhex, value)
    members = MEMBERS if case["members"] else None
    progress = Progress(participant(plan_of(fields["plan"]), members=members), members)
    with verdict(case):
        await progress.update(pb.Status(opened=1, seated=True, assignment=pb.Assignment(**fields)))
    assert (progress.seat is None) == (case["reason"] is not None)


def test_members_pins_and_the_compact_roster():
    case = VECTORS["members"]
    assert MEMBERS.digest.hex() == case["digest"]
    for name, keys, pin in zip(IDS, KEYS, case["pins"], strict=True):
        identity = Identity(bytes.fromhex(case["identity_seeds"][name]))
        assert identity.enrol(SESSION_ID, name, keys.public_key, MEMBERS).pin.hex() == pin
    assert messages.seated_bitmap(MEMBERS.ids, IDS).hex() == case["seated_members"]
    assert messages.placed_ids(bytes.fromhex(case["placement_seed"]), IDS[::-1]) == IDS


@each("results")
def test_results(case):
    plan, total = plan_of(case["plan"]), np.array(case["sum"])
    responded = np.isin(np.arange(plan.clients), case["responders"])
    result = decode(plan, 1, total, responded, case["estimator"])
    exact = Sum.of(total, plan.scale(result.responders, result.alpha))
    header, data = wire.result_to_wire(result, exact=exact)
    assert plan.graph.cut(responded) == case["cut"]
    assert (header.sum_bytes, data.hex()) == (case["sum_bytes"], case["data"])
    for name in ("alpha", "predicted_mse", "standard_error", "scale"):
        assert getattr(header, name) == pytest.approx(case[name], rel=1e-9)
    received = replies.checked_result(header, bytes(data), 1, Terms(session_id=b"", plan=plan))
    np.testing.assert_allclose(received.estimate, case["estimate"], rtol=1e-9)


def test_a_signature_and_a_layout():
    case, layout = VECTORS["enrolment"], VECTORS["layout"]
    name, key = IDS[case["position"]], KEYS[case["position"]].public_key
    enrolment = Identity(bytes.fromhex(case["identity_seed"])).enrol(SESSION_ID, name, key)
    assert enrolment.signature.hex() == case["signature"]
    arrays = tuple(ArraySpec(name, tuple(shape)) for name, shape in layout["arrays"].items())
    assert messages.layout_digest(arrays).hex() == layout["digest"]


@pytest.mark.parametrize("key", VECTORS["refused_public_keys"])
def test_refused_keys(key):
    assert public_key_fault(bytes.fromhex(key))
    with pytest.raises(cordp.PrivacyError):
        KEYS[0].agree([bytes.fromhex(key)])


WITH_TRUSTEES = VECTORS["trustee_session"]
TRUSTEES = Members({id: bytes.fromhex(key) for id, key in WITH_TRUSTEES["identities"].items()})
TRUSTEE_TERMS = Terms(
    session_id=bytes.fromhex(WITH_TRUSTEES["session_id"]), plan=plan_of(WITH_TRUSTEES["plan"])
)


def identity_of(name):
    return Identity(bytes.fromhex(VECTORS["members"]["identity_seeds"][name]))


def trustee(name, **options):
    key = bytes.fromhex(WITH_TRUSTEES["private_keys"][TRUSTEES.ids.index(name)])
    return Trustee(TRUSTEE_TERMS, name, identity_of(name), TRUSTEES, key, Limits(), **options)


def offered(case):
    return [
        Enrolment(it["id"], bytes.fromhex(it["public_key"]), bytes.fromhex(it["signature"]))
        for it in case["trustees"]
    ]


def test_the_trustees_sign_their_keys_for_the_session():
    assert TRUSTEE_TERMS.plan.digest.hex() == WITH_TRUSTEES["plan_digest"]
    assert Binding(TRUSTEE_TERMS, TRUSTEES).digest.hex() == WITH_TRUSTEES["binding"]
    assert [trustee(name).enrolment for name in TRUSTEES.ids] == offered(VECTORS["trustee_keys"][0])


def panel_of(session):
    ids = session.get("ids", TRUSTEES.ids)
    return [key for key in offered(VECTORS["trustee_keys"][0]) if key.client_id in ids]


each_panel = pytest.mark.parametrize(
    "session", [WITH_TRUSTEES, VECTORS["smaller_panel"]], ids=["whole", "smaller"]
)


def test_a_smaller_panels_noise_and_salt():
    case = VECTORS["smaller_panel"]
    panel = Binding(TRUSTEE_TERMS, TRUSTEES).panel(panel_of(case))
    assert panel.digest.hex() == case["salt"]
    for name in ("own_variance", "pair_variance", "trustee_variance", "step"):
        assert getattr(panel.plan, name) == case[name]


@each_panel
def test_an_upload_with_trustees_and_its_file(session):
    case = session["upload"]
    name, drawn = case["id"], iter([case["own_key"], case["private_key"]])
    options = {"identity": identity_of(name), "entropy": lambda _: bytes.fromhex(next(drawn))}
    client = TrusteeParticipant(TRUSTEE_TERMS, name, TRUSTEES, Limits(), **options)
    prepared = client.prepare(client.accept(panel_of(session)), case["round"])
    upload = client.signed(client.seal(prepared, np.array(case["vector"])))
    assert upload.session_digest.hex() == case["trustee_keys_digest"]
    for field in ("public_key", "payload", "signature"):
        assert getattr(upload, field).hex() == case[field]
    token = identity_of(name).sign(caller_claim(SESSION_ID, name, is_trustee=False))
    assert token.hex() == case["token"]
    file = UploadFile(
        session_id=SESSION_ID,
        client_id=name,
        upload=upload,
        bytes_per_value=TRUSTEE_TERMS.plan.bytes_per_value,
        names=tuple(case["names"]),
    )
    assert base64.b64decode(json.loads(file.to_json())["checksum"]).hex() == case["file_checksum"]


@each_panel
def test_a_trustees_answer(session):
    case = session["answer"]
    answering = trustee(case["id"], entropy=lambda _: bytes.fromhex(case["own_key"]))
    answer = answering.answer(case["round"], bytes.fromhex(case["list"]), panel=panel_of(session))
    assert answer.session_digest.hex() == case["list_digest"]
    assert answer.payload.hex() == case["payload"]
    token = identity_of(case["id"]).sign(caller_claim(SESSION_ID, case["id"], is_trustee=True))
    assert token.hex() == case["token"]


@each("trustee_plans")
def test_plans_with_trustees(case):
    with verdict(case):
        Limits(**case["limits"]).verify(plan_of(case["plan"]))
    if case["numbers"]:
        plan = plan_of(case["plan"])
        found = {
            "sensitivity": plan.sensitivity,
            "beta": plan.placement_delta,
            "required_variance": plan.required_variance,
            "effective_variance": plan.effective_variance(),
            "finest_step": plan.noise.finest_step(plan.reach),
        }
        for name, value in case["numbers"].items():
            assert found[name] == pytest.approx(value, rel=1e-9, abs=0), name


@each("trustee_keys")
def test_the_trustees_keys(case):
    with verdict(case):
        TrusteeParticipant(TRUSTEE_TERMS, "a", TRUSTEES, Limits()).accept(offered(case))


@each("trustee_lists")
def test_lists(case):
    with verdict(case):
        trustee("Z").answer(1, bytes.fromhex(case["list"]))


CLOCK = VECTORS["clock_session"]
CLOCK_TERMS = wire.terms_from_wire(
    json_format.ParseDict(CLOCK["terms_document"]["terms"], pb.Terms())
)


def test_a_session_by_the_clock():
    periods = CLOCK_TERMS.periods
    assert (vars(periods), CLOCK_TERMS.plan) == (CLOCK["periods"], TRUSTEE_TERMS.plan)
    assert Binding(CLOCK_TERMS, TRUSTEES).digest.hex() == CLOCK["binding"]
    written = json_format.MessageToDict(
        wire.terms_to_wire(CLOCK_TERMS), preserving_proto_field_name=True
    )
    assert written == CLOCK["terms_document"]["terms"]
    for ms, number, taking in (case.values() for case in CLOCK["times"]):
        assert periods.round_at(ms) == number
        assert [k for k in (1, 2) if periods.begins(k) <= ms < periods.closes(k)] == taking


def test_a_devices_upload():
    case = CLOCK["upload"]
    drawn = iter([case["own_key"], case["private_key"]])
    client = TrusteeParticipant(
        CLOCK_TERMS, "a", TRUSTEES, Limits(), entropy=lambda _: bytes.fromhex(next(drawn))
    )
    panel = json_format.ParseDict(CLOCK["terms_document"]["panels"][1], pb.OpenPanel())
    seat = client.accept(list(map(wire.trustee_from_wire, panel.trustees)))
    upload = client.seal(client.prepare(seat, case["round"]), np.array(case["vector"]))
    head = BODY_VERSION, SESSION_ID, upload.round, upload.session_digest, upload.public_key
    assert (BODY_HEAD.pack(*head) + upload.payload).hex() == case["body"]


@each("periods")
def test_periods(case):
    message = pb.Terms(session_id=SESSION_ID, plan=WITH_TRUSTEES["plan"], periods=case["periods"])
    with verdict(case):
        terms = wire.terms_from_wire(message)
        TrusteeParticipant(terms, "a", TRUSTEES, Limits()).accept(offered(case))


@each("study_records")
def test_a_clients_records(case, tmp_path):
    (path := tmp_path / "study.toml").write_text(case["file"], "utf-8")
    study = cordp.Study.load(path)
    assert study.canonical == case["canonical"]
    for records, vector in (client.values() for client in case["cases"]):
        found = study.read(records, lenient=True).total().vector(1.0)
        np.testing.assert_allclose(found, vector, 0, 1e-9 * len(records), err_msg=str(records))


def test_a_studys_canonical_text(tmp_path):
    (path := tmp_path / "study.toml").write_text(VECTORS["study"]["file"], "utf-8")
    assert cordp.Study.load(path).canonical == VECTORS["study"]["canonical"]
