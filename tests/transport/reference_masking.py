"""The digests, streams, uploads and results of docs/protocol.md, without cordp or NumPy."""

import hashlib
import hmac
import math
import struct

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

Z95 = 1.959963984540054


def sha256(data):
    return hashlib.sha256(data).digest()


def u64(*numbers):
    return struct.pack(f"<{len(numbers)}Q", *numbers)


def f64(*numbers):
    return struct.pack(f"<{len(numbers)}d", *numbers)


def integers(numbers, width):
    return b"".join(number.to_bytes(width, "little", signed=True) for number in numbers)


def plan_digest(plan):
    counts = "clients min_responders max_colluders dim rounds random_placement bytes_per_value"
    reals = "epsilon delta clip own_variance pair_variance step"
    data = u64(*map(plan.get, counts.split()), len(plan["offsets"]))
    data += f64(*map(plan.get, reals.split())) + u64(*plan["offsets"])
    adjacency = plan.get("adjacency", "replace")
    if adjacency != "replace" or "max_participations" in plan:
        data += b"cordp/v2/plan"
        data += u64(*(plan.get(name, 0) for name in ("rows", "max_rows", "max_participations")))
        data += f64(plan.get("sample_rate", 1), plan.get("noise_multiplier", 0))
        data += adjacency.encode()
    if "trustees" in plan:
        data += b"cordp/v3/plan" + u64(plan["trustees"]) + f64(plan["trustee_variance"])
    return sha256(data)


def ids_digest(ids):
    return sha256(b"".join(name.encode() + b"\0" for name in ids))


def session_digest(session_id, plan, ids, keys):
    roster = ids_digest(ids) + sha256(b"".join(keys))
    return sha256(b"cordp/v1/session" + session_id + plan_digest(plan) + roster)


def neighbours(plan, position):
    count = plan["clients"]
    shifts = [sign * offset for offset in plan["offsets"] for sign in (1, -1)] or range(1, count)
    return sorted((position + shift) % count for shift in shifts)


def public_key(private):
    return X25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()


def shared_secret(private, public):
    """Raises ValueError for a key that has to be refused."""
    if int.from_bytes(public, "little") >= 2**255 - 19:
        raise ValueError("not canonical")
    other = X25519PublicKey.from_public_bytes(public)
    return X25519PrivateKey.from_private_bytes(private).exchange(other)


def pair_key(secret, session, number, positions, keys):
    low, high = sorted(positions)
    info = b"cordp/v1/pair" + u64(number, low, high) + keys[low] + keys[high]
    return hmac.digest(hmac.digest(session, secret, "sha256"), info + b"\1", "sha256")


def stream(key, dim, own=False):
    values = []
    for block, start in enumerate(range(0, dim, 65536)):
        length = min(65536, dim - start)
        pairs = 2 * math.ceil(length / 4)
        chacha = algorithms.ChaCha20(key, bytes(4) + block.to_bytes(12, "little"))
        cipher = Cipher(chacha, None).encryptor()
        words = struct.unpack(f"<{pairs}q{pairs}i", cipher.update(bytes(12 * pairs)))
        radii = [_radius(word, cipher if own else None) for word in words[:pairs]]
        polar = list(zip(radii, [math.pi * v / 2**31 for v in words[pairs:]], strict=True))
        values += [r * f(angle) for f in (math.cos, math.sin) for r, angle in polar][:length]
    return values


def _radius(word, further):
    small = 0
    while further and -(2**47) <= word < 2**47:
        small += 1
        (word,) = struct.unpack("<q", further.update(bytes(8)))
    return math.sqrt(32 * small * math.log(2) + math.log(2**126 / (word * word + 1)))


def noise(plan, position, own_key, pair_keys):
    dim = plan["dim"]
    total = [math.sqrt(plan["own_variance"]) * v for v in stream(own_key, dim, own=True)]
    for other, key in pair_keys.items():
        std = math.sqrt(plan["pair_variance"]) * (1 if other < position else -1)
        total = [z + std * v for z, v in zip(total, stream(key, dim), strict=True)]
    return total


def clipped(vector, clip):
    norm = math.hypot(*vector)
    return vector if norm <= clip else [x * (1 - 2**-40) * clip / norm for x in vector]


def row_levels(rows, clip):
    def levels(row):
        factor = min(2**32 / clip, (2**32 - 2**12) / math.hypot(*row))
        return [math.trunc(x * factor) for x in row]

    return [sum(column) for column in zip(*map(levels, rows), strict=True)]


def largest_level(width):
    return min(2 ** (8 * width - 1) - 1, 2**40)


def encode(values, step, width):
    most = largest_level(width)
    return integers([max(-most, min(most, round(value / step))) for value in values], width)


def result(plan, responders, total, estimator):
    count, clip, step = len(responders), plan["clip"], plan["step"]
    cut = sum(other not in responders for one in responders for other in neighbours(plan, one))
    divisor = count
    if is_rows := plan.get("adjacency") == "row":
        divisor = plan.get("sample_rate", 1) * plan["rows"] if "rows" in plan else 1
    mean = [step * level / divisor for level in total]
    uncancelled = count * (plan["own_variance"] + step**2 / 12) + cut * plan["pair_variance"]
    variance = uncancelled / divisor**2
    alpha, mse = _shrink(estimator, mean, variance, clip)
    std = math.sqrt(variance)
    largest = min(math.inf if is_rows else clip, max(map(abs, mean)) + Z95 * std)
    return {
        "cut": cut,
        "alpha": alpha,
        "predicted_mse": mse,
        "standard_error": alpha * std + (1 - alpha) * largest / Z95,
        "scale": alpha * step / divisor,
        "estimate": [alpha * value for value in mean],
    }


def _shrink(estimator, mean, variance, clip):
    dim = len(mean)
    if estimator == "optimal":
        alpha = clip**2 / (clip**2 + dim * variance)
        return alpha, alpha * dim * variance
    if estimator == "unbiased" or dim < 3:
        return 1.0, dim * variance
    alpha = max(0.0, 1 - (dim - 2) * variance / math.hypot(*mean) ** 2)
    return alpha, variance * (2 + alpha * (dim - 2))
