"""The roster in the test vectors: its members, and assignments checked as docs/protocol.md says."""

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from reference_masking import ids_digest, neighbours, public_key, sha256, shared_secret
from reference_plan_cases import COMPLETE, RING

SESSION_ID = bytes(range(16))
IDS = ["a", "b", "clinic 3", "d", "é"]
PRIVATE_KEYS = [bytes([16 + index]) * 32 for index in range(5)]
KEYS = [public_key(key) for key in PRIVATE_KEYS]
POSITION = 2
# Four members are not seated, so that the bitmap has gaps and a second byte.
SEEDS = {name: bytes([0xB9 + index]) * 32 for index, name in enumerate([*IDS, "Z", "aa", "c", "z"])}
SIGNERS = {name: Ed25519PrivateKey.from_private_bytes(seed) for name, seed in SEEDS.items()}
MEMBERS = sorted(SEEDS, key=str.encode)
IDENTITIES = {name: SIGNERS[name].public_key().public_bytes_raw() for name in MEMBERS}
ENROL = b"cordp/v1/enrol"


def members_digest(names):
    entries = b"".join(IDENTITIES[name] + name.encode() + b"\0" for name in names)
    return sha256(b"cordp/v2/members" + entries)


PIN = b"cordp/v2/pin" + members_digest(MEMBERS)


def signed(claim, position):
    name = IDS[position]
    return SIGNERS[name].sign(claim + SESSION_ID + KEYS[position] + name.encode())


def placed(seed, bitmap):
    seated = [name for i, name in enumerate(MEMBERS) if bitmap[i // 8] >> i % 8 & 1]
    return sorted(seated, key=lambda name: sha256(b"cordp/v2/place" + seed + name.encode()))


def compact_roster():
    """The first seed that gives the roster's order."""
    bitmap = sum(1 << MEMBERS.index(name) for name in IDS).to_bytes(2, "little")
    seeds = (sha256(str(number).encode()) for number in range(10**4))
    seed = next(seed for seed in seeds if placed(seed, bitmap) == IDS)
    return {"placement_seed": seed, "seated_members": bitmap}


def verify(message, pins_members):
    """The reason to refuse an assignment whose plan has passed, or None."""
    plan, position, joined = message["plan"], message["position"], message["neighbour_keys"]
    digests = {len(message["ids_digest"]), len(message["keys_digest"])}
    if position >= plan["clients"] or digests != {32} or message["public_key"] != KEYS[POSITION]:
        return "seat"
    others, keys = (
        neighbours(plan, position),
        [joined[i : i + 32] for i in range(0, len(joined), 32)],
    )
    if len(keys) != len(others) or len({*keys, KEYS[POSITION]}) <= len(keys):
        return "keys"
    try:
        for key in keys:
            shared_secret(PRIVATE_KEYS[POSITION], key)
    except ValueError:
        return "keys"
    return _verify_members(message, others, keys) if pins_members else None


def _verify_members(message, others, keys):
    ids = message.get("ids", [])
    if seed := message.get("placement_seed"):
        if len(seed) != 32 or len(message["seated_members"]) != (len(MEMBERS) + 7) // 8:
            return "ids"
        ids = placed(seed, message["seated_members"])
    is_whole = len(ids) == len({*ids} & {*MEMBERS}) == message["plan"]["clients"]
    if not is_whole or ids_digest(ids) != message["ids_digest"]:
        return "ids"
    if ids[message["position"]] != IDS[POSITION]:
        return "ids"
    if len(message.get("signatures", [])) != len(others):
        return "signature"
    reason, claim = ("pin", PIN) if message["plan"]["offsets"] else ("signature", ENROL)
    try:
        for other, key, proof in zip(others, keys, message.get(f"{reason}s", []), strict=True):
            name = ids[other]
            SIGNERS[name].public_key().verify(proof, claim + SESSION_ID + key + name.encode())
    except (InvalidSignature, ValueError):
        return reason
    return None


def _assignment(plan, proofs=True):
    others = neighbours(plan, POSITION)
    message = {
        "plan": plan,
        "position": POSITION,
        "public_key": KEYS[POSITION],
        "neighbour_keys": b"".join(KEYS[other] for other in others),
        "ids_digest": ids_digest(IDS),
        "keys_digest": sha256(b"".join(KEYS)),
    }
    if proofs:
        message |= {"ids": IDS, "signatures": [signed(ENROL, other) for other in others]}
    if proofs and plan["offsets"]:
        message["pins"] = [signed(PIN, other) for other in others]
    return message


def _without_members():
    plain = _assignment(RING, proofs=False)
    yield "no members file", None, plain
    yield "any keys_digest", None, plain | {"keys_digest": bytes(32)}
    yield "a short digest", "seat", plain | {"keys_digest": bytes(31)}
    yield "position n", "seat", plain | {"position": 5}
    yield "another own key", "seat", plain | {"public_key": KEYS[1]}
    yield "a missing key", "keys", plain | {"neighbour_keys": KEYS[0]}
    yield "a repeated key", "keys", plain | {"neighbour_keys": KEYS[0] * 2}
    yield "the own key as a neighbour's", "keys", plain | {"neighbour_keys": KEYS[0] + KEYS[2]}
    yield "a key of low order", "keys", plain | {"neighbour_keys": KEYS[0] + bytes(32)}


def _with_members():
    ring, complete = _assignment(RING), _assignment(COMPLETE)
    compact = ring | {"ids": []} | compact_roster()
    other_pin = signed(b"cordp/v2/pin" + members_digest(MEMBERS[1:]), 4)
    swapped = public_key(bytes([99]) * 32) + complete["neighbour_keys"][32:]
    yield "signatures on the complete graph", None, complete
    yield "pins on a sparse graph", None, ring
    yield "a compact roster", None, compact
    yield "another seed", "ids", compact | {"placement_seed": bytes(32)}
    yield "a short bitmap", "ids", compact | {"seated_members": b"\xff"}
    for name, ids in {
        "a member in two seats": ["a", "a", *IDS[2:]],
        "a stranger who is no neighbour": ["a", "x", *IDS[2:]],
        "another member in the own seat": ["a", "clinic 3", "b", *IDS[3:]],
    }.items():
        yield name, "ids", ring | {"ids": ids, "ids_digest": ids_digest(ids)}
    yield "a swapped key", "signature", complete | {"neighbour_keys": swapped}
    yield "no pins on a sparse graph", "pin", ring | {"pins": []}
    yield "a pin of other members", "pin", ring | {"pins": [ring["pins"][0], other_pin]}


def assignments():
    for pins_members, cases in ((False, _without_members()), (True, _with_members())):
        for name, reason, message in cases:
            assert (found := verify(message, pins_members)) == reason, (name, found)
            yield {"name": name, "reason": reason, "members": pins_members, "assignment": message}
