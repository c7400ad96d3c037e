"""docs/protocol.md, implemented a second time without cordp or NumPy.

Running this file prints docs/test-vectors.json.
"""

import hashlib
import hmac
import json
import math
import struct

from cryptography.hazmat.primitives.asymmetric import ed25519, x25519
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

PLAN = {
    "clients": 5,
    "min_responders": 4,
    "max_colluders": 0,
    "dim": 6,
    "rounds": 2,
    "random_placement": False,
    "bytes_per_value": 2,
    "epsilon": 8.0,
    "delta": 1e-5,
    "clip": 1.0,
    "own_variance": 2.0,
    "pair_variance": 1.5,
    "step": 0.015625,
    "offsets": [2],
}
SESSION_ID = bytes(range(16))
IDS = ["a", "b", "clinic 3", "d", "é"]
PRIVATE_KEYS = [bytes([16 + index]) * 32 for index in range(5)]
POSITION, ROUND, OWN_KEY, IDENTITY_SEED = 2, 2, bytes([0xAA]) * 32, bytes([0xBB]) * 32
VECTOR = [3.0, 0.0, -4.0, 0.0, 0.0, 12.0]


def sha256(data):
    return hashlib.sha256(data).digest()


def u64(*numbers):
    return struct.pack(f"<{len(numbers)}Q", *numbers)


def stream(key, dim):
    values = []
    for block, start in enumerate(range(0, dim, 65536)):
        length = min(65536, dim - start)
        pairs = 2 * math.ceil(length / 4)
        chacha = algorithms.ChaCha20(key, bytes(4) + block.to_bytes(12, "little"))
        data = Cipher(chacha, None).encryptor().update(bytes(12 * pairs))
        words = struct.unpack(f"<{pairs}q{pairs}i", data)
        radii = [math.sqrt(math.log(2**126 / (w * w + 1))) for w in words[:pairs]]
        polar = list(zip(radii, [math.pi * v / 2**31 for v in words[pairs:]], strict=True))
        values += [r * f(angle) for f in (math.cos, math.sin) for r, angle in polar][:length]
    return values


def vectors():
    privates = [x25519.X25519PrivateKey.from_private_bytes(key) for key in PRIVATE_KEYS]
    keys = [private.public_key().public_bytes_raw() for private in privates]
    values = list(PLAN.values())
    plan_digest = sha256(
        u64(*values[:7], len(values[13])) + struct.pack("<6d", *values[7:13]) + u64(*values[13])
    )
    ids_digest = sha256(b"".join(name.encode() + b"\0" for name in IDS))
    keys_digest = sha256(b"".join(keys))
    session = sha256(b"cordp/v1/session" + SESSION_ID + plan_digest + ids_digest + keys_digest)
    noise, pair_keys = [math.sqrt(PLAN["own_variance"]) * v for v in stream(OWN_KEY, 6)], {}
    for other in sorted((POSITION + sign * o) % 5 for o in PLAN["offsets"] for sign in (1, -1)):
        low, high = sorted((POSITION, other))
        secret = privates[POSITION].exchange(privates[other].public_key())
        info = b"cordp/v1/pair" + u64(ROUND, low, high) + keys[low] + keys[high]
        key = hmac.digest(hmac.digest(session, secret, "sha256"), info + b"\1", "sha256")
        std = math.sqrt(PLAN["pair_variance"]) * (1 if other < POSITION else -1)
        noise = [z + std * v for z, v in zip(noise, stream(key, 6), strict=True)]
        pair_keys[str(other)] = key.hex()
    scale = PLAN["clip"] / math.hypot(*VECTOR)
    levels = [round((scale * x + z) / PLAN["step"]) for x, z in zip(VECTOR, noise, strict=True)]
    statement = b"cordp/v1/enrol" + SESSION_ID + keys[POSITION] + IDS[POSITION].encode()
    long_stream = stream(OWN_KEY, 65541)
    return {
        "version": 1,
        "stream": {
            "key": OWN_KEY.hex(),
            "dim": 65541,
            "values": {
                str(i): round(long_stream[i], 9) for i in (0, 1, 32768, 65535, 65536, 65540)
            },
        },
        "session": {
            "session_id": SESSION_ID.hex(),
            "plan": PLAN,
            "ids": IDS,
            "private_keys": [key.hex() for key in PRIVATE_KEYS],
            "public_keys": [key.hex() for key in keys],
            "plan_digest": plan_digest.hex(),
            "ids_digest": ids_digest.hex(),
            "keys_digest": keys_digest.hex(),
            "session_digest": session.hex(),
        },
        "upload": {
            "position": POSITION,
            "round": ROUND,
            "own_key": OWN_KEY.hex(),
            "pair_keys": pair_keys,
            "vector": VECTOR,
            "noise": [round(value, 9) for value in noise],
            "payload": struct.pack("<6h", *levels).hex(),
        },
        "enrolment": {
            "position": POSITION,
            "identity_seed": IDENTITY_SEED.hex(),
            "signature": ed25519.Ed25519PrivateKey.from_private_bytes(IDENTITY_SEED)
            .sign(statement)
            .hex(),
        },
        "layout": {
            "arrays": {"bias": [], "weight": [1, 5]},
            "digest": sha256(u64(4, 0) + b"bias" + u64(6, 2, 1, 5) + b"weight").hex(),
        },
        "refused_public_keys": [
            number.to_bytes(32, "little").hex()
            for number in (0, 1, 2**255 - 20, 2**255 - 19, 2**255 + 9)
        ],
    }


if __name__ == "__main__":
    print(json.dumps(vectors(), indent=1))
