"""The server's list of the nodes: each one's public key, and how many uploads it has left."""

import logging
from collections.abc import Collection, Iterable

from flwr.app import Message, RecordDict

from cordp.flower import records
from cordp_common.errors import SessionError, printable
from cordp_common.masking.keys import public_key_fault
from cordp_common.transport.messages import Enrolment

_log = logging.getLogger("flwr.cordp")


class Directory:
    """Who can be seated in a session. A node's id on the roster is its Flower id."""

    def __init__(self, max_uploads: int) -> None:
        self.evaluators: set[int] = set()
        """The nodes that let some metric out."""
        self.connected: set[int] = set()
        self.latest_fault = "no node answered in time"
        self._max_uploads = max_uploads
        self._keys: dict[int, bytes] = {}
        self._owners: dict[bytes, int] = {}
        self._left: dict[int, int] = {}
        self._silent: set[int] = set()

    def __contains__(self, node: int) -> bool:
        return node in self._keys

    def __len__(self) -> int:
        return len(self._keys)

    def enrolment(self, node: int) -> Enrolment:
        return Enrolment(str(node), self._keys[node])

    def uploads_left(self, node: int) -> int:
        return self._left[node]

    def seat(self, nodes: Iterable[int]) -> None:
        """Counts an upload for each node, because one that never arrives may still be spent."""
        for node in nodes:
            self._left[node] -= 1

    def answers(self, sent: Collection[Message], replies: Iterable[Message]) -> dict[int, Message]:
        """The replies by node, without those that the SuperLink makes for a lost node."""
        asked = {message.metadata.dst_node_id for message in sent}
        given = {node: reply for reply in replies if (node := reply.metadata.src_node_id) in asked}
        self._silent = (self._silent | asked) - given.keys()
        return given

    def admit(self, node: int, reply: Message) -> None:
        """Takes the key in `reply`, or logs why not. A bad key would stop all its neighbours."""
        try:
            key, evaluates, left = records.read_key(content_of(reply))
            if fault := public_key_fault(key):
                raise SessionError(fault)
            self._free(key)
        except SessionError as error:
            self.latest_fault = str(error)
            _log.warning("cordp: node %d gave no key: %s", node, error)
            return
        self._keys[node], self._owners[key] = key, node
        self._left[node] = self._max_uploads if left is None else min(left, self._max_uploads)
        if evaluates:
            self.evaluators.add(node)

    def forget(self, node: int) -> None:
        """Has the node asked again, in case it lost its key."""
        if (key := self._keys.pop(node, None)) is not None:
            del self._owners[key]
        self.evaluators.discard(node)

    def _free(self, key: bytes) -> None:
        """Takes `key` from an id that has gone: a SuperNode that restarts brings it to a new id."""
        if (owner := self._owners.get(key)) is None:
            return
        if owner in self.connected and owner not in self._silent:
            raise SessionError(
                f"node {owner} has the same public key; SuperNodes on one machine each need "
                "their own cordp-state or partition-id"
            )
        self.forget(owner)


def content_of(reply: Message) -> RecordDict:
    """Raises SessionError, with the node's reason, if `reply` is an error."""
    if reply.has_error():
        lines = (reply.error.reason or "").strip().splitlines() or ["no reason was given"]
        raise SessionError(printable(lines[-1][:500]))  # a traceback ends with its cause
    return reply.content
