"""The clients that have joined, and the check that a call comes from the one it names."""

import hashlib
import hmac
from dataclasses import dataclass, field

from cordp_common import limits
from cordp_common.errors import Reason, RefusedError
from cordp_common.masking.identity import Members
from cordp_common.masking.keys import public_key_fault
from cordp_common.transport.messages import Enrolment


@dataclass(frozen=True)
class Entry:
    """A joined client. The token itself is not kept, so stored state cannot impersonate it."""

    enrolment: Enrolment
    token_digest: bytes = field(repr=False)


class Registry:
    def __init__(self, session_id: bytes, members: Members | None) -> None:
        self._session_id = session_id
        self._members = members
        self._keys: set[bytes] = set()
        self.entries: dict[str, Entry] = {}
        self.revoked: set[str] = set()
        self.gone: set[str] = set()
        """Clients that joined a live session, and left it before its first round."""

    @property
    def admitted(self) -> int:
        return len(self.entries) - len(self.revoked)

    @property
    def arrivals(self) -> int:
        return self.admitted + len(self.gone)

    @property
    def ids(self) -> list[str]:
        return [client_id for client_id in self.entries if client_id not in self.revoked]

    def check(self, enrolment: Enrolment, token: bytes) -> Entry | None:
        """The entry to add for this request, or None if it repeats one. Changes nothing."""
        client_id = enrolment.client_id
        if fault := limits.id_fault(client_id):
            raise RefusedError(Reason.MALFORMED, fault)
        signed = (len(enrolment.signature), len(enrolment.pin))
        if len(token) != limits.TOKEN_BYTES or signed not in ((0, 0), (64, 0), (64, 64)):
            raise RefusedError(Reason.MALFORMED, "a token has 32 bytes, and a signature 64")
        if not self._is_admitted(enrolment):
            raise RefusedError(
                Reason.NOT_A_MEMBER,
                f"the server admits only its members, and {client_id!r} did not prove to be one; "
                "check --id and --identity",
            )
        if client_id in self.entries:
            known = self.entries[client_id].enrolment
            if self._has_token(client_id, token) and known.public_key == enrolment.public_key:
                return None
            raise RefusedError(
                Reason.DUPLICATE_ID,
                f"duplicate id: {client_id!r} has already joined (only --state can resume it)",
            )
        if fault := public_key_fault(enrolment.public_key):
            raise RefusedError(Reason.BAD_KEY, fault)
        if enrolment.public_key in self._keys:
            raise RefusedError(Reason.BAD_KEY, "another client has this public key")
        return Entry(enrolment, hashlib.sha256(token).digest())

    def add(self, entry: Entry) -> None:
        self.entries[entry.enrolment.client_id] = entry
        self._keys.add(entry.enrolment.public_key)
        self.gone.discard(entry.enrolment.client_id)

    def remove(self, client_id: str) -> Entry:
        entry = self.entries.pop(client_id)
        self._keys.remove(entry.enrolment.public_key)
        return entry

    def restore(self, entry: Entry) -> None:
        """Adds a stored entry. The members file may have changed since it joined."""
        self.add(entry)
        if not self._is_admitted(entry.enrolment):
            self.revoked.add(entry.enrolment.client_id)

    def authenticate(self, client_id: str, token: bytes) -> None:
        if not self._has_token(client_id, token):
            raise RefusedError(Reason.UNAUTHENTICATED)
        if client_id in self.revoked:
            raise RefusedError(Reason.NOT_A_MEMBER)

    def _is_admitted(self, enrolment: Enrolment) -> bool:
        return self._members is None or self._members.vouches_for(self._session_id, enrolment)

    def _has_token(self, client_id: str, token: bytes) -> bool:
        entry = self.entries.get(client_id)
        digest = hashlib.sha256(token).digest()
        return entry is not None and hmac.compare_digest(entry.token_digest, digest)
