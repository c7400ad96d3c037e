"""A trustee's protocol logic: check the plan, sign a key, and answer one list for each round.

There is no I/O here. A driver must store `Trustee.latest` before that answer leaves.
"""

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from threading import Event, Lock

import numpy as np

from cordp_client.policy import Limits, check_trustees
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.masking import encoding, noise
from cordp_common.masking.binding import Binding, stream_key
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KEY_BYTES, KeyPair, public_key_fault
from cordp_common.transport.messages import Enrolment, Terms, Upload

_KEYS_AT_ONCE = 2048
_deciding = Lock()


@dataclass(frozen=True, kw_only=True)
class StreamSum:
    """Adds up one trustee's streams with some clients in one round. It can be pickled."""

    private_key: bytes = field(repr=False)
    digest: bytes
    round: int
    place: int
    dim: int
    pair_std: float
    fused: bool | None

    def __call__(
        self, keys: bytes, threads: int | None = None, stop: Event | None = None
    ) -> Floats:
        """The sum for these keys, end to end. Its memory does not grow with their number."""
        ours, total = KeyPair(self.private_key), np.zeros(self.dim)
        for part in pieces(keys, _KEYS_AT_ONCE):
            clients = pieces(part, 1)
            streams = [
                stream_key(secret, self.digest, self.round, self.place, client, ours.public_key)
                for client, secret in zip(clients, ours.agree(clients), strict=True)
            ]
            terms = [noise.Streams(streams, self.pair_std)]
            total += noise.expand(terms, self.dim, threads=threads, stop=stop, fused=self.fused)
        return total


Adder = Callable[[StreamSum, bytes], Floats]
"""Applies a StreamSum to a whole list, such as in pieces on several cores."""


class Trustee:
    """One trustee in one session. Raises PrivacyError at once if the terms break its limits.

    `latest` restores that attribute after a restart, and goes with `private_key`: a key must never
    outlive the memory of its answers. Only a simulation may replace `entropy`.
    """

    def __init__(
        self,
        terms: Terms,
        trustee_id: str,
        identity: Identity,
        trustees: Members,
        private_key: bytes,
        limits: Limits,
        *,
        latest: Upload | None = None,
        entropy: Callable[[int], bytes] = os.urandom,
    ) -> None:
        if not trustees.lists(trustee_id, identity):
            raise ConfigError(f"the trustees file does not list {trustee_id!r} with this identity")
        check_trustees(terms.plan, trustees)
        self.guarantee = limits.verify(terms.plan)
        self.terms, self._binding = terms, Binding(terms, trustees)
        self._private_key, self._entropy = private_key, entropy
        self.enrolment = self._binding.enrol(identity, trustee_id, KeyPair(private_key).public_key)
        self.latest = latest
        """The latest answer, whose `session_digest` names its list."""

    def answer(
        self,
        number: int,
        keys: bytes,
        add: Adder = StreamSum.__call__,
        *,
        panel: Sequence[Enrolment] | None = None,
    ) -> Upload:
        """Fresh own noise, less the streams of the listed clients. Asked again, the same bytes.

        `panel` has the round's trustees, which are by default all. A second answer for one round
        would reveal a stream or average it away, so another list, another panel or an earlier
        round raises PrivacyError.
        """
        if panel is None:
            plan, salt = self.terms.plan, self._binding.digest
            digest = hashlib.sha256(keys).digest()
        else:
            verified = self._binding.panel(panel)
            plan, salt, digest = verified.plan, verified.digest, verified.list_digest(keys)
        if (latest := self.latest) and (latest.round, latest.session_digest) == (number, digest):
            return latest
        self._check_round(number)
        if panel is not None and self.enrolment not in panel:
            raise PrivacyError(f"the panel of round {number} does not have this trustee's key")
        _check_list(keys, plan.clients)
        fused = None if self._entropy is os.urandom else False  # a simulation repeats exactly
        streams = StreamSum(
            private_key=self._private_key,
            digest=salt,
            round=number,
            place=self._binding.ids.index(self.enrolment.client_id),
            dim=plan.dim,
            pair_std=-math.sqrt(plan.pair_variance),
            fused=fused,
        )
        cancelling = add(streams, keys)
        assert plan.trustee_variance is not None
        std = math.sqrt(plan.trustee_variance)
        own = noise.expand([noise.Streams([self._entropy(KEY_BYTES)], std, np.float64)], plan.dim)
        payload = encoding.encode(cancelling, own, plan.step, encoding.WIDEST)
        answer = Upload(round=number, session_digest=digest, payload=payload)
        with _deciding:  # `add` takes long enough for another thread's call to come between
            self._check_round(number)
            self.latest = answer
        return answer

    def _check_round(self, number: int) -> None:
        rounds, answered = self.terms.plan.rounds, self.latest.round if self.latest else 0
        if not 1 <= number <= rounds:
            raise PrivacyError(f"round {number} is beyond the {rounds} of the plan")
        if number == answered:
            raise PrivacyError(
                f"the server sent a second list, or panel, for round {number}; a second answer "
                "would leak clients' data"
            )
        if number < answered:
            raise PrivacyError(f"the server replays round {number}, after round {answered}")


def pieces(keys: bytes, count: int) -> list[bytes]:
    """A list of keys, cut into parts of `count` keys."""
    size = count * KEY_BYTES
    return [keys[start : start + size] for start in range(0, len(keys), size)]


def _check_list(keys: bytes, most: int) -> None:
    """A key that is listed twice would double its stream, and leave a quarter of the variance."""
    if len(keys) % KEY_BYTES or not 1 <= len(keys) // KEY_BYTES <= most:
        raise PrivacyError(f"the server's list is not 1 to {most:,} keys of {KEY_BYTES} bytes")
    earlier = b""
    for start in range(0, len(keys), KEY_BYTES):
        if (key := keys[start : start + KEY_BYTES]) <= earlier:
            raise PrivacyError("the server's list repeats a key, or is not in increasing order")
        if fault := public_key_fault(key):
            raise PrivacyError(f"the server's list is unusable: {fault}")
        earlier = key
