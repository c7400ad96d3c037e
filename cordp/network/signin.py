"""What a party signs to be let in to the hub, and how its later calls show that it was."""

from cordp.network.file import NetworkFile, Purpose
from cordp_common.errors import Reason, RefusedError
from cordp_common.masking.identity import Identity, Members
from cordp_common.transport.rpc import hub_pb2

CHALLENGE_BYTES = 32
PASS_HEADER = "cordp-pass"
STUDY_HEADER = "cordp-study"

_LABEL = b"cordp/v5/sign-in"


def answer(
    network: NetworkFile, name: str, identity: Identity, purpose: Purpose, challenge: bytes
) -> hub_pb2.SignIn:
    message = hub_pb2.SignIn(id=name, purpose=purpose, network=network.digest)
    message.signature = identity.sign(_claim(message, challenge))
    return message


def check(network: NetworkFile, message: hub_pb2.SignIn, challenge: bytes) -> None:
    """Refuses all but a party of this file. A stranger learns nothing of who is listed."""
    name = message.id
    listed = Members({name: network.keys[name]} if network.admits(name, message.purpose) else {})
    if not listed.has_signed(name, _claim(message, challenge), message.signature):
        raise RefusedError(
            Reason.NOT_A_MEMBER,
            "the hub's network file does not list this id with this key, in this role; ask "
            "whoever runs the hub to add its line, and to restart the hub",
        )
    if message.network != network.digest:
        raise RefusedError(
            Reason.NOT_A_MEMBER,
            "this network file differs from the hub's in its name, trustees, max_colluders, "
            "person or columns; compare the fingerprints that `cordp network` prints",
        )


def _claim(message: hub_pb2.SignIn, challenge: bytes) -> bytes:
    return _LABEL + message.network + challenge + f"{message.purpose}\0{message.id}".encode()
