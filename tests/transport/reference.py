"""Prints docs/test-vectors.json.

The reference_* modules beside this one implement docs/protocol.md a second time, without cordp or
NumPy.
"""

import json
import re

import reference_devices as devices
import reference_masking as masking
import reference_plan_cases as cases
import reference_records as records
import reference_rosters as roster
import reference_studies as studies
import reference_trustees as trustees
from reference_masking import sha256, u64
from reference_plan_cases import COMPLETE, RING, ROWS, made
from reference_rosters import IDS, KEYS, POSITION, PRIVATE_KEYS, SESSION_ID

ROUND, OWN_KEY, TAIL_KEY = 2, bytes([0xAA]) * 32, bytes([0xAD]) * 32
VECTOR = [3.0, 0.0, -4.0, 0.0, 0.0, 12.0]
TABLE = [VECTOR, [0.5, -0.25, 0.1, 0.0, 0.0, -0.3], [0.0, -3.0, 0.0, 4.0, 0.0, 0.0]]
LONG = 65541


def _rounded(value):
    """To 10 significant digits, which every machine's logarithm and cosine agree on."""
    if isinstance(value, dict):
        return {name: _rounded(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


def _stream(key, indices, own=False):
    values = masking.stream(key, LONG, own)
    return {"key": key, "dim": LONG, "values": {i: round(values[i], 9) for i in indices}}


def _own_stream():
    pairs = zip(masking.stream(TAIL_KEY, LONG), masking.stream(TAIL_KEY, LONG, True), strict=True)
    redrawn = [index for index, (plain, own) in enumerate(pairs) if plain != own]
    assert redrawn
    return _stream(TAIL_KEY, [0, *redrawn, LONG - 1], own=True)


def _digests(plan):
    session = masking.session_digest(SESSION_ID, plan, IDS, KEYS)
    return {"plan": plan, "plan_digest": masking.plan_digest(plan), "session_digest": session}


def _upload(plan):
    session, pair_keys = _digests(plan)["session_digest"], {}
    for other in masking.neighbours(plan, POSITION):
        secret = masking.shared_secret(PRIVATE_KEYS[POSITION], KEYS[other])
        pair_keys[other] = masking.pair_key(secret, session, ROUND, (POSITION, other), KEYS)
    noise = masking.noise(plan, POSITION, OWN_KEY, pair_keys)
    data, vector = {"vector": VECTOR}, masking.clipped(VECTOR, plan["clip"])
    if plan.get("adjacency") == "row":
        data = {"rows": TABLE, "levels": masking.row_levels(TABLE, plan["clip"])}
        vector = [level * plan["clip"] / 2**32 for level in data["levels"]]
    values = [x + z for x, z in zip(vector, noise, strict=True)]
    # No value is so near a tie that pair streams in float32 would round it the other way.
    assert all(abs(value / plan["step"] % 1 - 0.5) * plan["step"] > 1e-5 for value in values)
    return {
        "position": POSITION,
        "round": ROUND,
        "own_key": OWN_KEY,
        "pair_keys": pair_keys,
        **data,
        "noise": [round(value, 9) for value in noise],
        "payload": masking.encode(values, plan["step"], plan["bytes_per_value"]),
    }


def _uploads():
    for name, plan in {
        "1 byte": COMPLETE,
        "2 bytes": made(COMPLETE, pair_variance=40.0),
        "4 bytes, rows": made(ROWS, max_rows=10**7),
        "8 bytes, rows": made(ROWS, max_rows=10**10),
        "sampled rows, of which these were drawn": cases.SAMPLED,
        "a larger clip": cases.WIDE,
        "rows with a larger clip": cases.WIDE_SAMPLED,
        "zero-out": made(COMPLETE, adjacency="zero-out"),
        "few of many rounds": made(COMPLETE, rounds=8, max_participations=2),
        "an expected rate, which is not in the digest": made(COMPLETE, expected_dropout_rate=0.1),
    }.items():
        yield {"name": name} | _digests(plan) | _upload(plan)


def _encoding(width):
    most, step = masking.largest_level(width), 0.25
    levels = [0.5, 1.5, 2.5, -0.5, -1.5, -2.5, most, most + 0.5, -most - 1, 4 * most]
    values = [level * step for level in levels]
    payload = masking.encode(values, step, width)
    return {"bytes_per_value": width, "step": step, "values": values, "payload": payload}


def _results():
    responders, total = [0, 1, 3], [40, -130, 7, 0, 88, -21]
    for plan, estimator in (
        *((RING, name) for name in ("unbiased", "optimal", "adaptive")),
        (COMPLETE, "unbiased"),
        (cases.WIDE, "optimal"),
        (cases.SAMPLED, "unbiased"),
    ):
        case = {"plan": plan, "estimator": estimator, "responders": responders, "sum": total}
        compact = {"sum_bytes": 2, "data": masking.integers(total, 2)}
        yield case | compact | _rounded(masking.result(plan, responders, total, estimator))


def _members():
    return {
        "identity_seeds": roster.SEEDS,
        "public_keys": roster.IDENTITIES,
        "digest": roster.members_digest(roster.MEMBERS),
        "pins": [roster.signed(roster.PIN, position) for position in range(len(IDS))],
        **roster.compact_roster(),
    }


def _with_numbers(pairs):
    return [case | {"numbers": _rounded(numbers)} for case, numbers in pairs]


def vectors():
    return {
        "version": 5,
        "stream": _stream(OWN_KEY, (0, 1, 32768, 65535, 65536, 65540)),
        "own_stream": _own_stream(),
        "session": {
            "session_id": SESSION_ID,
            "ids": IDS,
            "private_keys": PRIVATE_KEYS,
            "public_keys": KEYS,
            "ids_digest": masking.ids_digest(IDS),
            "keys_digest": sha256(b"".join(KEYS)),
            **_digests(RING),
        },
        "upload": _upload(RING),
        "uploads": list(_uploads()),
        "encodings": [_encoding(width) for width in (1, 2, 4, 8)],
        "plans": _with_numbers(cases.plans()),
        "assigned_plans": _with_numbers(cases.assigned_plans()),
        "enrolment": {
            "position": POSITION,
            "identity_seed": roster.SEEDS[IDS[POSITION]],
            "signature": roster.signed(roster.ENROL, POSITION),
        },
        "members": _members(),
        "assignments": list(roster.assignments()),
        "results": list(_results()),
        "layout": {
            "arrays": {"bias": [], "weight": [1, 5]},
            "digest": sha256(u64(4, 0) + b"bias" + u64(6, 2, 1, 5) + b"weight"),
        },
        "refused_public_keys": [
            number.to_bytes(32, "little") for number in (0, 1, 2**255 - 20, 2**255 - 19, 2**255 + 9)
        ],
        "trustee_session": trustees.session(),
        "smaller_panel": trustees.smaller_panel(),
        "trustee_plans": _with_numbers(trustees.plans()),
        "trustee_keys": list(trustees.offers()),
        "trustee_lists": list(trustees.lists()),
        "clock_session": devices.session(),
        "periods": list(devices.periods()),
        "study": studies.study(),
        "study_records": list(records.studies()),
    }


def text():
    """The vectors as JSON, with each plan, each list of numbers and each of records on one line."""
    spread = json.dumps(vectors(), indent=1, default=bytes.hex)
    short = r'\{\s+"clients"[^}]*\}|\[\n[-+.,e\d\s]+\]'
    short += r'|(?<="records": )\[\n[\s\S]*?\](?=,\s+"vector")'
    return re.sub(short, lambda found: json.dumps(json.loads(found[0])), spread) + "\n"


if __name__ == "__main__":
    print(text(), end="")
