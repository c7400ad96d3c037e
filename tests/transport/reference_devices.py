"""A session by the clock, and what a device is sent and sends, as docs/protocol.md gives them."""

import base64

import reference_trustees as trustees
from reference_masking import u64
from reference_rosters import SESSION_ID
from reference_trustees import PLAN, SMALLER, TRUSTEE_KEYS, TRUSTEES, WHOLE

DAY = 86_400_000
PERIODS = {"start_ms": 1_798_761_600_000, "every_ms": DAY, "late_ms": DAY // 2}
BINDING = trustees.binding(periods=PERIODS)

_UINT64 = {"clients", "min_responders", "max_colluders", "dim", "rounds", *PERIODS}


def _signed(periods, panel=WHOLE):
    digest = trustees.binding(periods=periods)
    return [trustees.signed_key(TRUSTEES[j], TRUSTEE_KEYS[j], digest) for j in panel]


def _json_form(message):
    """Protobuf's: bytes in base64, a uint64 as a string, and nothing that has its default."""
    form = {}
    for name, value in message.items():
        if isinstance(value, bytes):
            value = base64.b64encode(value).decode()
        if value:
            form[name] = str(value) if name in _UINT64 else value
    return form


def _terms_document():
    terms = {"session_id": SESSION_ID, "plan": _json_form(PLAN), "periods": _json_form(PERIODS)}
    panels = [
        {"first": k, "last": k, "trustees": [_json_form(key) for key in _signed(PERIODS, panel)]}
        for k, panel in ((1, SMALLER), (2, WHOLE))
    ]
    return {"format": "cordp-terms", "version": 1, "terms": _json_form(terms), "panels": panels}


def _upload():
    made = trustees.upload(digest=BINDING)
    head = b"\1" + SESSION_ID + u64(made["round"]) + made["trustee_keys_digest"]
    kept = ("round", "private_key", "public_key", "own_key", "stream_keys", "vector")
    upload = {name: made[name] for name in (*kept, "trustee_keys_digest", "payload")}
    return upload | {"body": head + made["public_key"] + made["payload"]}


def _times():
    start, every, late = PERIODS.values()
    for edge in (start, start + every, start + every + late, start + 2 * every + late):
        for ms in (edge - 1, edge):
            rounds = range(1, PLAN["rounds"] + 1)
            taking = [k for k in rounds if start + (k - 1) * every <= ms < start + k * every + late]
            yield {"ms": ms, "round": (ms - start) // every + 1, "open": taking}


def session():
    return {
        "periods": PERIODS,
        "binding": BINDING,
        "times": list(_times()),
        "terms_document": _terms_document(),
        "upload": _upload(),
    }


def _verify(periods, offered):
    if periods is not None:
        start, every, late = periods.values()
        if not (0 <= start < 2**46 and 100 <= every <= 366 * DAY and 0 <= late <= 1000 * every):
            return "malformed"
    return trustees.verify_keys(offered, trustees.binding(periods=periods))


def _offers():
    """The periods that the server announces, and those that the trustees signed."""
    for name, reason, changes in (
        ("days", None, {}),
        ("the least of each", None, {"start_ms": 0, "every_ms": 100, "late_ms": 0}),
        ("the latest start", None, {"start_ms": 2**46 - 1}),
        ("the longest periods", None, {"every_ms": 366 * DAY, "late_ms": 366_000 * DAY}),
        ("too late a start", "malformed", {"start_ms": 2**46}),
        ("no length", "malformed", {"every_ms": 0, "late_ms": 0}),
        ("too short", "malformed", {"every_ms": 99, "late_ms": 0}),
        ("too long", "malformed", {"every_ms": 366 * DAY + 1}),
        ("open for too long", "malformed", {"late_ms": 1000 * DAY + 1}),
    ):
        yield name, reason, PERIODS | changes, PERIODS | changes
    for field, value in PERIODS.items():
        yield f"another {field} than was signed", "signature", PERIODS | {field: value + 1}, PERIODS
    yield "periods that were not signed", "signature", PERIODS, None
    yield "signed periods left out", "signature", None, PERIODS


def periods():
    for name, reason, announced, signed in _offers():
        offered = _signed(signed)
        assert _verify(announced, offered) == reason, name
        yield {"name": name, "reason": reason, "periods": announced, "trustees": offered}
