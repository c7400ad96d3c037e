"""Every error that cordp raises on purpose. Each message is one line that names the cause."""

from enum import Enum


class CordpError(Exception):
    """Base of all cordp errors."""


class ConfigError(CordpError, ValueError):
    """A setting is impossible, or settings contradict each other."""


class InputError(CordpError, ValueError):
    """The caller's data cannot be used as it is. None of it was sent."""


class PrivacyError(CordpError):
    """The client refused what the server asked, because it would break the client's limits."""


class StateError(CordpError):
    """The state directory is locked, damaged, full or belongs to another session."""


class SessionError(CordpError):
    """The session cannot go on: the peer is unreachable or broke the protocol, or it is over."""


class Reason(Enum):
    """Why the server refused a call. The name travels in the `cordp-reason` trailer."""

    MALFORMED = "the message is not valid"
    BAD_KEY = "the public key is unusable or already taken"
    DUPLICATE_ID = "another client has this id"
    NOT_A_MEMBER = "the id or signature does not match the members file"
    UNAUTHENTICATED = "the id and token do not match a client that joined"
    WRONG_SESSION = "the call is for another session or roster"
    ROSTER_CLOSED = "no more clients are admitted"
    NOT_SEATED = "the client is not on this round's roster"
    WRONG_LAYOUT = "the client's arrays differ from the session's"
    WRONG_SIZE = "the upload has the wrong length"
    TOO_LONG = "the upload's norm is beyond what a clipped and noised vector can have"
    NOT_OPEN = "the round has not opened"
    LATE = "the round has closed"
    FULL = "the period has all the uploads that its plan allows"
    CONFLICT = "the client already uploaded other bytes for this round"
    NO_RESULT = "the round has no result, or it is no longer kept"
    BUSY = "the server cannot take this now; try again"


class RefusedError(CordpError):
    """The server refused one call. The round goes on for everyone else."""

    def __init__(self, reason: Reason, message: str = "") -> None:
        super().__init__(reason, message)
        self.reason = reason

    def __str__(self) -> str:
        return str(self.args[1] or self.reason.value)


class EmptyRoundError(RefusedError):
    """A round never had a result: no upload reached it, or it was `lost` with a trustee."""

    def __init__(self, number: int, lost: bool = False) -> None:
        cause = "lacks a trustee's answer" if lost else "had no upload"
        super().__init__(Reason.NO_RESULT, f"round {number} {cause}, so it has no result")
        self.round, self.lost = number, lost

    def __reduce__(self) -> tuple[type["EmptyRoundError"], tuple[int, bool]]:
        return type(self), (self.round, self.lost)


def printable(text: str) -> str:
    """`text` on one line, with control characters escaped so that a terminal only shows it."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
