"""Long-term Ed25519 identities, and the members file that lists them."""

import base64
import binascii
import hashlib
import io
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Self

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from cordp_common.errors import ConfigError
from cordp_common.files import PathLike, read_setting
from cordp_common.limits import MAX_CLIENTS, id_fault
from cordp_common.masking.algorithms import check_algorithms
from cordp_common.transport.messages import Enrolment

_SIGNATURE_LABEL = b"cordp/v1/enrol"
_PIN_LABEL = b"cordp/v2/pin"
_MEMBERS_LABEL = b"cordp/v2/members"
_LINE_FORMAT = "cordp-ed25519-v1"

_MAX_LINE_CHARACTERS = 100_000
_MAX_FILE_CHARACTERS = 500 * MAX_CLIENTS
_MAX_LINES = 4 * MAX_CLIENTS  # with room for comments


class Identity:
    """A client's signing key. On disk it is PKCS #8 PEM."""

    def __init__(self, seed: bytes | None = None) -> None:
        check_algorithms()
        self._key = Ed25519PrivateKey.from_private_bytes(seed or os.urandom(32))
        self.public_key = self._key.public_key().public_bytes_raw()

    @classmethod
    def load(cls, path: Path) -> Self:
        pem = read_setting(path, "identity")
        check_algorithms()
        try:  # a large RSA key takes seconds to validate, and is refused anyway
            key = serialization.load_pem_private_key(pem, None, unsafe_skip_rsa_key_validation=True)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, Ed25519PrivateKey):
            raise ConfigError(f"{path} is not an unencrypted Ed25519 key; see `cordp keygen`")
        return cls(key.private_bytes_raw())

    def to_pem(self) -> bytes:
        return self._key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )

    def sign(self, claim: bytes) -> bytes:
        """Signs a claim, which must start with a label of its own."""
        return self._key.sign(claim)

    def member_line(self, client_id: str) -> str:
        """This identity's line in a members file."""
        return f"{_LINE_FORMAT} {base64.b64encode(self.public_key).decode()} {client_id}"

    def enrol(
        self, session_id: bytes, client_id: str, public_key: bytes, pinned: "Members | None" = None
    ) -> Enrolment:
        """Vouches for an X25519 key in one session, and that it is used only among `pinned`."""
        subject = _subject(session_id, client_id, public_key)
        pin = b"" if pinned is None else self._key.sign(_PIN_LABEL + pinned.digest + subject)
        return Enrolment(client_id, public_key, self._key.sign(_SIGNATURE_LABEL + subject), pin)


class Members:
    """The clients allowed in a session, or its trustees: each id with its identity's public key."""

    def __init__(self, keys: Mapping[str, bytes], what: str = "members file") -> None:
        check_algorithms()
        if len(set(keys.values())) < len(keys):
            raise ConfigError(f"the {what} lists one key under two ids")
        self._keys = dict(keys)

    @classmethod
    def load(cls, path: PathLike, what: str = "members file", most_lines: int = _MAX_LINES) -> Self:
        keys: dict[str, bytes] = {}
        for number, line in enumerate(_lines(path, what), 1):
            if number > most_lines:
                raise ConfigError(f"the {what} {path} has more than {most_lines:,} lines")
            if line.strip() and not line.lstrip().startswith("#"):
                client_id, key = parse_member(line, f"{path}, line {number}")
                if keys.setdefault(client_id, key) != key:
                    raise ConfigError(f"{path}, line {number}: {client_id!r} has a second key")
        if not keys:
            raise ConfigError(f"the {what} {path} lists nobody")
        return cls(keys, what)

    def __len__(self) -> int:
        return len(self._keys)

    def __contains__(self, client_id: str) -> bool:
        return client_id in self._keys

    def lists(self, client_id: str, identity: Identity) -> bool:
        return self._keys.get(client_id) == identity.public_key

    @cached_property
    def ids(self) -> tuple[str, ...]:
        """Every id, in the order of its UTF-8 bytes."""
        return tuple(sorted(self._keys))

    @cached_property
    def digest(self) -> bytes:
        """Identifies the members, whatever the file's order, comments or encoding."""
        entries = (self._keys[name] + name.encode() + b"\0" for name in self.ids)
        return hashlib.sha256(_MEMBERS_LABEL + b"".join(entries)).digest()

    def vouches_for(self, session_id: bytes, enrolment: Enrolment) -> bool:
        """Whether the member with this id signed this key for this session."""
        return self._is_signed(_SIGNATURE_LABEL, session_id, enrolment, enrolment.signature)

    def is_pinned_by(self, session_id: bytes, enrolment: Enrolment) -> bool:
        """Whether the member with this id signed that this key is for these members only."""
        return self._is_signed(_PIN_LABEL + self.digest, session_id, enrolment, enrolment.pin)

    def has_signed(self, name: str, claim: bytes, signature: bytes) -> bool:
        """Whether the one with this id is listed, and signed `claim`."""
        if name not in self._keys:
            return False
        try:
            Ed25519PublicKey.from_public_bytes(self._keys[name]).verify(signature, claim)
        except InvalidSignature:
            return False
        return True

    def _is_signed(
        self, claim: bytes, session_id: bytes, enrolment: Enrolment, signature: bytes
    ) -> bool:
        subject = _subject(session_id, enrolment.client_id, enrolment.public_key)
        return self.has_signed(enrolment.client_id, claim + subject, signature)


def _subject(session_id: bytes, client_id: str, public_key: bytes) -> bytes:
    return session_id + public_key + client_id.encode()


def _lines(path: PathLike, what: str) -> Iterator[str]:
    """Reads a line at a time, so that a huge file of another kind is refused at its first."""
    try:
        with open(path, "rb") as file:
            is_wide = file.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
            with io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8") as text:
                size = 0
                while line := text.readline(_MAX_LINE_CHARACTERS):
                    size += len(line)
                    if len(line) == _MAX_LINE_CHARACTERS or size > _MAX_FILE_CHARACTERS:
                        raise ConfigError(
                            f"the {what} {path} is too long for one; is it the right file?"
                        )
                    # Files joined with `cat` may have a byte-order mark on any line.
                    yield from line.replace("\ufeff", "").splitlines()
    except OSError as error:
        raise ConfigError(f"cannot read the {what} {path}: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"the {what} {path} is not UTF-8 text") from None


def parse_member(line: str, place: str) -> tuple[str, bytes]:
    """The id and the public key in a line from `cordp keygen`. An error starts with `place`."""
    parts = line.strip().split(maxsplit=2)
    if len(parts) != 3 or parts[0] != _LINE_FORMAT:
        raise ConfigError(f"{place}: expected '{_LINE_FORMAT} KEY ID', as `cordp keygen` prints")
    try:
        key = base64.b64decode(parts[1], validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if len(key) != 32:
        raise ConfigError(f"{place}: the key is not 32 bytes in base64")
    if fault := id_fault(parts[2]):
        raise ConfigError(f"{place}: {fault}")
    return parts[2], key
