"""A session with trustees as docs/protocol.md gives it, without cordp or NumPy."""

import hmac
import math

import reference_masking as masking
import reference_plans as rules
from cryptography.exceptions import InvalidSignature
from reference_masking import public_key, sha256, shared_secret, u64
from reference_plan_cases import COMPLETE, ROW, made
from reference_rosters import IDENTITIES, KEYS, PRIVATE_KEYS, SESSION_ID, SIGNERS, members_digest

PLAN = made(
    COMPLETE, trustees=3, own_variance=0.01, pair_variance=32.0, trustee_variance=1.6, step=0.125
)
TRUSTEES, CLIENT, ROUND = ["Z", "aa", "z"], "clinic 3", 2
TRUSTEE_PRIVATE = [bytes([0x30 + place]) * 32 for place in range(3)]
TRUSTEE_KEYS = [public_key(key) for key in TRUSTEE_PRIVATE]
OWN_KEY, VECTOR = bytes([0xAA]) * 32, [0.3, 0.0, -0.4, 0.0, 0.0, 0.5]
WHOLE, SMALLER = (0, 1, 2), (0, 2)


def binding(plan=PLAN, session_id=SESSION_ID, names=TRUSTEES, periods=None):
    parts = session_id + masking.plan_digest(plan) + members_digest(names)
    if periods is not None:
        times = u64(periods["start_ms"], periods["every_ms"], periods["late_ms"])
        return sha256(b"cordp/v6/session" + parts + times)
    return sha256(b"cordp/v3/session" + parts)


def key_claim(digest, name, key):
    return b"cordp/v3/trustee-key" + digest + key + name.encode()


def signed_key(name, key, digest=None):
    signature = SIGNERS[name].sign(key_claim(digest or binding(), name, key))
    return {"id": name, "public_key": key, "signature": signature}


def salt(panel, digest=None):
    digest = digest or binding()
    return digest if panel == WHOLE else sha256(b"cordp/v4/panel" + digest + u64(*panel))


def keys_digest(panel, digest=None):
    keys = b"".join(TRUSTEE_KEYS[place] for place in panel)
    return sha256(b"cordp/v3/trustee-keys" + salt(panel, digest) + keys)


def scaled(panel):
    """The noise and the step of a round on this panel."""
    kappa = (PLAN["trustees"] - PLAN["max_colluders"]) / (len(panel) - PLAN["max_colluders"])
    names = ("own_variance", "pair_variance", "trustee_variance")
    return {name: kappa * PLAN[name] for name in names} | {"step": math.sqrt(kappa) * PLAN["step"]}


def stream_key(secret, place, client_key, panel, digest=None):
    info = b"cordp/v3/stream" + u64(ROUND, place) + client_key + TRUSTEE_KEYS[place]
    return hmac.digest(hmac.digest(salt(panel, digest), secret, "sha256"), info + b"\1", "sha256")


def _noise(own, sign, keys, panel):
    dim, std = PLAN["dim"], sign * math.sqrt(scaled(panel)["pair_variance"])
    total = [math.sqrt(scaled(panel)[own]) * v for v in masking.stream(OWN_KEY, dim, own=True)]
    for key in keys:
        total = [z + std * v for z, v in zip(total, masking.stream(key, dim), strict=True)]
    return total


def _encoded(values, width, panel):
    step = scaled(panel)["step"]
    assert all(abs(value / step % 1 - 0.5) * step > 1e-4 for value in values)  # none is near a tie
    return masking.encode(values, step, width)


def upload(panel=WHOLE, digest=None):
    private, ours = PRIVATE_KEYS[2], KEYS[2]
    keys = [
        stream_key(shared_secret(private, TRUSTEE_KEYS[j]), j, ours, panel, digest) for j in panel
    ]
    noise = _noise("own_variance", 1, keys, panel)
    values = [x + z for x, z in zip(VECTOR, noise, strict=True)]
    payload = _encoded(values, PLAN["bytes_per_value"], panel)
    claim = b"cordp/v3/upload" + u64(ROUND) + keys_digest(panel, digest) + ours
    claim += sha256(b"") + sha256(payload) + CLIENT.encode()
    names = ["x", "é"]
    return {
        "id": CLIENT,
        "round": ROUND,
        "private_key": private,
        "public_key": ours,
        "own_key": OWN_KEY,
        "stream_keys": keys,
        "vector": VECTOR,
        "trustee_keys_digest": keys_digest(panel, digest),
        "payload": payload,
        "signature": SIGNERS[CLIENT].sign(claim),
        "token": SIGNERS[CLIENT].sign(b"cordp/v3/as-member" + SESSION_ID + CLIENT.encode()),
        "names": names,
        "file_checksum": sha256(SESSION_ID + claim + b"".join(b"\0" + n.encode() for n in names)),
    }


def answer(place=1, panel=WHOLE):
    listed, name = sorted(KEYS[:4]), TRUSTEES[place]
    private = TRUSTEE_PRIVATE[place]
    keys = [stream_key(shared_secret(private, key), place, key, panel) for key in listed]
    named = b"" if panel == WHOLE else b"cordp/v4/list" + keys_digest(panel)
    return {
        "id": name,
        "round": ROUND,
        "own_key": OWN_KEY,
        "list": b"".join(listed),
        "list_digest": sha256(named + b"".join(listed)),
        "payload": _encoded(_noise("trustee_variance", -1, keys, panel), 8, panel),
        "token": SIGNERS[name].sign(b"cordp/v3/as-trustee" + SESSION_ID + name.encode()),
    }


def _are_usable(private, keys):
    try:
        for key in keys:
            shared_secret(private, key)
    except ValueError:
        return False
    return True


def verify_keys(offered, digest=None):
    """The reason for a client to refuse the trustees' keys, or None."""
    ids = [entry["id"] for entry in offered]
    if ids != [name for name in TRUSTEES if name in ids]:
        return "trustees"
    if len(ids) <= PLAN["max_colluders"]:
        return "panel"
    try:
        for entry in offered:
            claim = key_claim(digest or binding(), entry["id"], entry["public_key"])
            SIGNERS[entry["id"]].public_key().verify(entry["signature"], claim)
    except InvalidSignature:
        return "signature"
    keys = [entry["public_key"] for entry in offered]
    return None if len(set(keys)) == len(keys) and _are_usable(OWN_KEY, keys) else "keys"


def verify_list(joined):
    """The reason for a trustee to refuse a list, or None."""
    keys = [joined[start : start + 32] for start in range(0, len(joined), 32)]
    is_whole = len(joined) % 32 == 0 and 1 <= len(keys) <= PLAN["clients"]
    return None if is_whole and keys == sorted(set(keys)) and _are_usable(OWN_KEY, keys) else "list"


def _offers():
    one, two, three = honest = list(map(signed_key, TRUSTEES, TRUSTEE_KEYS))
    yield "honest", None, honest
    yield "a smaller panel", None, [one, three]
    yield "a panel of c", "panel", [two]
    yield "nobody", "panel", []
    yield "a panel of one, twice", "trustees", [two, signed_key("aa", TRUSTEE_KEYS[2])]
    yield "one twice", "trustees", [one, two, two]
    yield "another order", "trustees", [two, one, three]
    yield "a stranger", "trustees", [one, two, signed_key("c", TRUSTEE_KEYS[2])]
    yield "a swapped key", "signature", [one, two, three | {"public_key": KEYS[0]}]
    for name, digest in {
        "signed for a smaller w": binding(PLAN | {"trustee_variance": 1.5}),
        "signed for another session": binding(session_id=bytes(16)),
        "signed for another file": binding(names=["Z", "c", "z"]),
    }.items():
        yield name, "signature", [one, two, signed_key("z", TRUSTEE_KEYS[2], digest)]
    yield "one key for two", "keys", [one, two, signed_key("z", TRUSTEE_KEYS[0])]
    yield "a key of low order", "keys", [one, two, signed_key("z", bytes(32))]


def _lists():
    keys = sorted(KEYS)
    yield "all five", None, keys
    yield "one key", None, keys[:1]
    yield "empty", "list", []
    yield "more than n", "list", sorted([*keys, TRUSTEE_KEYS[0]])
    yield "a repeated key", "list", [keys[0], keys[0]]
    yield "out of order", "list", [keys[1], keys[0]]
    yield "part of a key", "list", [keys[0], keys[1][:31]]
    yield "a key of low order", "list", [bytes(32), keys[0]]
    yield "a key with its top bit set", "list", [keys[0][:31] + bytes([keys[0][31] | 0x80])]


def _plans():
    five = made(PLAN, trustees=5)
    yield "three trustees", None, PLAN, {}
    yield "a smaller w", "noise", PLAN | {"trustee_variance": 1.4}, {}
    yield "a smaller b", "noise", made(PLAN, pair_variance=8.0), {}
    yield "two of three collude", "noise", PLAN | {"max_colluders": 2}, {}
    yield "two of five collude", None, five | {"max_colluders": 2}, {}
    yield "one of five, by default", "limits", five, {}
    yield "one of five, accepted", None, five, {"min_colluders": 1}
    yield "rows in 8 bytes", None, made(PLAN, adjacency="row", max_rows=10**10), ROW
    yield "a fine step", None, PLAN | {"bytes_per_value": 8, "step": 2e-10}, {}
    yield "too fine a step", "encoding", PLAN | {"bytes_per_value": 8, "step": 9e-11}, {}
    for name, changes in {
        "no colluder": {"max_colluders": 0},
        "all collude": {"max_colluders": 3},
        "65 trustees": {"trustees": 65},
        "a w that does not cover b's rounding": {"trustee_variance": 3e-7},
        "a pair graph too": {"offsets": [1]},
        "a random placement": {"random_placement": True},
    }.items():
        yield name, "malformed", PLAN | changes, {}


def plans():
    for name, reason, plan, limits in _plans():
        found, numbers = rules.verify(plan, limits)
        assert found == reason, (name, found, numbers)
        yield {"name": name, "reason": reason, "plan": plan, "limits": limits}, numbers


def offers():
    for name, reason, offered in _offers():
        assert verify_keys(offered) == reason, name
        yield {"name": name, "reason": reason, "trustees": offered}


def lists():
    for name, reason, keys in _lists():
        joined = b"".join(keys)
        assert verify_list(joined) == reason, name
        yield {"name": name, "reason": reason, "list": joined}


def session():
    return {
        "session_id": SESSION_ID,
        "plan": PLAN,
        "plan_digest": masking.plan_digest(PLAN),
        "identities": {name: IDENTITIES[name] for name in TRUSTEES},
        "private_keys": TRUSTEE_PRIVATE,
        "binding": binding(),
        "upload": upload(),
        "answer": answer(),
    }


def smaller_panel():
    return {
        "ids": [TRUSTEES[place] for place in SMALLER],
        **scaled(SMALLER),
        "salt": salt(SMALLER),
        "upload": upload(SMALLER),
        "answer": answer(2, SMALLER),
    }
