"""The server's list of the nodes' public keys, each collected once."""

import logging
from collections.abc import Iterable

from flwr.app import Message, MessageType, RecordDict

from cordp.flower import records
from cordp_common.errors import SessionError, printable
from cordp_common.masking.keys import public_key_fault
from cordp_common.transport.messages import Enrolment, Terms

_log = logging.getLogger("flwr.cordp")


class Directory:
    """Who can be seated in a session. A node's id on the roster is its Flower id."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.evaluators: set[int] = set()
        """The nodes that let some metric out."""
        self.asked: set[int] = set()
        self.latest_fault = "no node answered in time"
        self._keys: dict[int, bytes] = {}
        self._owners: dict[bytes, int] = {}

    def __contains__(self, node: int) -> bool:
        return node in self._keys

    def enrolment(self, node: int) -> Enrolment:
        return Enrolment(str(node), self._keys[node])

    def requests(self, nodes: Iterable[int]) -> list[Message]:
        """Messages that ask for keys. Their type is `train`, which every ClientApp handles."""
        nodes = list(nodes)
        self.asked.update(nodes)
        content = RecordDict({records.NAME: records.request_record(records.Request(self.terms))})
        return [Message(content, node, MessageType.TRAIN) for node in nodes]

    def admit(self, node: int, reply: Message) -> None:
        """Takes the key in `reply`, or logs why not. A bad key would stop all its neighbours."""
        try:
            key, evaluates = records.read_key(content_of(reply))
            if fault := public_key_fault(key):
                raise SessionError(fault)
            if self._owners.setdefault(key, node) != node:
                raise SessionError("another node has the same public key")
        except SessionError as error:
            self.latest_fault = str(error)
            _log.warning("cordp: node %d gave no key: %s", node, error)
            return
        self._keys[node] = key
        if evaluates:
            self.evaluators.add(node)

    def forget(self, node: int) -> None:
        """Has the node asked again, in case it lost its key."""
        if (key := self._keys.pop(node, None)) is not None:
            del self._owners[key]
        self.evaluators.discard(node)


def content_of(reply: Message) -> RecordDict:
    """Raises SessionError, with the node's reason, if `reply` is an error."""
    if reply.has_error():
        lines = (reply.error.reason or "").strip().splitlines() or ["no reason was given"]
        raise SessionError(printable(lines[-1][:500]))  # a traceback ends with its cause
    return reply.content
