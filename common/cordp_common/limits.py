"""The protocol's limits, the defaults of those that can be set, and range checks for settings."""

from numbers import Integral, Real

from cordp_common.errors import ConfigError

MAX_CLIENTS = 1_000_000
MAX_DIM = 100_000_000
MAX_ID_BYTES = 128
MAX_COLUMNS = 10_000
MAX_AXES = 64
MAX_LAYOUT_BYTES = 16 * 1024 * 1024  # a model's names and shapes, as protobuf
TOKEN_BYTES = 32
SESSION_ID_BYTES = 16

CHUNK_BYTES = 256 * 1024  # what cordp sends
INLINE_BYTES = 16 * 1024  # a transfer this small goes in one message, and never queues
MAX_REQUEST_BYTES = 1024 * 1024 + 4096  # a chunk of 1 MiB with its header
MAX_REPLY_BYTES = 256 * 1024 * 1024  # the largest roster, with every id

# A server's defaults.
DEADLINE = 60.0
JOIN_DEADLINE = 600.0
KEEP_RESULTS = 16
MAX_STAGED_BYTES = 4 * 1024**3

# A client's defaults.
MAX_EPSILON = 8.0
MAX_DELTA = 1e-5
MAX_DEGREE = 100_000
MAX_STUDIES = 100  # at a node, in a day
RETRY_FOR = 60.0


def id_fault(client_id: object) -> str | None:
    """Why this cannot be a client's id, or None."""
    if not isinstance(client_id, str) or not client_id:
        return "a client id must be non-empty text"
    if not client_id.isprintable() or client_id != client_id.strip():
        return "a client id must be printable, with no space at either end"
    if len(client_id.encode()) > MAX_ID_BYTES:
        return f"a client id has at most {MAX_ID_BYTES} bytes"
    return None


def whole(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int in low..high."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ConfigError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)


def number(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float in low..high. NaN is in no range."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ConfigError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


def seconds(name: str, value: object) -> float:
    """`value` as a positive duration of at most a year."""
    return number(f"{name} (seconds)", value, 0.001, 366 * 86400)
