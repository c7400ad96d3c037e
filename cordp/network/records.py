"""What the hub keeps: every request, how it ended, and its results. None of it is secret or raw.

Only the studies that have yet to end are held in memory, so the hub does not grow with its past.
"""

from collections.abc import Iterator, Mapping

from cordp_common.errors import StateError
from cordp_common.files import PathLike
from cordp_common.store import Key, Store
from cordp_common.transport.rpc import hub_pb2

VERSION = 1


class HubRecords:
    """`hub.sqlite` in the state directory. Each change is on disk, whole, on return."""

    def __init__(self, directory: PathLike) -> None:
        self._store = store = Store(directory, "hub")
        try:
            if not (version := self._number("format")):
                store.write({("hub", "format"): b"%d" % VERSION})
            elif version > VERSION:
                raise StateError(
                    f"the hub's state in {directory} has format {version}, from a newer cordp; "
                    "upgrade cordp"
                )
            self.count = self._number("count")
            """Of all requests so far."""
            self.turn = self._number("turn")
            """The number of sessions that have ended."""
        except BaseException:
            store.close()
            raise

    def close(self) -> None:
        self._store.close()

    def add(self, entry: hub_pb2.Entry, ask: hub_pb2.AskRequest) -> None:
        number = self.count + 1
        self._store.write(
            {
                ("hub", "count"): b"%d" % number,
                ("order", str(number)): entry.id.encode(),
                ("open", entry.id): b"%d" % number,
                ("entry", entry.id): entry.SerializeToString(),
                ("ask", entry.id): ask.SerializeToString(),
            }
        )
        self.count = number

    def start(self, entry: hub_pb2.Entry) -> None:
        self._store.write({("entry", entry.id): entry.SerializeToString()})

    def end(self, entry: hub_pb2.Entry) -> None:
        """Closes a request that has no result."""
        self._end(entry, {})

    def finish(self, entry: hub_pb2.Entry, question: bytes, outcome: hub_pb2.Outcome) -> None:
        """Closes a request with its results, which from now on answer its `question`."""
        results = {
            ("outcome", entry.id): outcome.SerializeToString(),
            ("question", question.hex()): entry.id.encode(),
        }
        self._end(entry, results)

    def save_budgets(self, budgets: Mapping[str, hub_pb2.Budget]) -> None:
        self._store.write(
            {("budget", name): it.SerializeToString() for name, it in budgets.items()}
        )

    def budgets(self) -> dict[str, hub_pb2.Budget]:
        return {name: hub_pb2.Budget.FromString(it) for name, it in self._store.items("budget")}

    def open_ids(self) -> list[str]:
        """The requests that have yet to end, oldest first."""
        numbers = {request_id: int(number) for request_id, number in self._store.items("open")}
        return sorted(numbers, key=numbers.__getitem__)

    def latest_ids(self, most: int) -> Iterator[str]:
        for number in range(max(1, self.count - most + 1), self.count + 1):
            yield self._required("order", str(number)).decode()

    def has(self, request_id: str) -> bool:
        return self._store.get("entry", request_id) is not None

    def entry(self, request_id: str) -> hub_pb2.Entry:
        return hub_pb2.Entry.FromString(self._required("entry", request_id))

    def ask(self, request_id: str) -> hub_pb2.AskRequest:
        return hub_pb2.AskRequest.FromString(self._required("ask", request_id))

    def outcome(self, request_id: str) -> hub_pb2.Outcome:
        return hub_pb2.Outcome.FromString(self._required("outcome", request_id))

    def answer_to(self, question: bytes) -> str | None:
        """The id of the latest finished study that asked this."""
        stored = self._store.get("question", question.hex())
        return None if stored is None else stored.decode()

    def _end(self, entry: hub_pb2.Entry, more: Mapping[Key, bytes]) -> None:
        turn = self.turn + 1 if entry.sites else self.turn
        records = {("entry", entry.id): entry.SerializeToString(), ("hub", "turn"): b"%d" % turn}
        self._store.write({**records, **more}, delete=[("open", entry.id)])
        self.turn = turn

    def _number(self, name: str) -> int:
        return int(self._store.get("hub", name) or 0)

    def _required(self, kind: str, name: str) -> bytes:
        if (value := self._store.get(kind, name)) is None:
            raise self._store.damaged(f"the record {kind}/{name} is missing")
        return value
