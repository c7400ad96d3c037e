"""What only a session on a roster stores: its clients, its roster and the open round's uploads."""

from collections.abc import Iterator, Mapping

from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.roster import Entry, Roster
from cordp_server.round import Payload, fingerprint
from cordp_server.state import ServerState
from cordp_server.upload_files import Place, read_upload


class RosterRecords:
    """Reads these records at a start. The `save_` methods only note a change in the state."""

    def __init__(self, state: ServerState) -> None:
        self._state, self._store = state, state.store

    def entries(self, kind: str) -> Iterator[Entry]:
        """The joined clients for the kind "client". For "left", those whose leaving is kept."""
        for client_id, value in self._store.items(kind):
            yield Entry(Enrolment(client_id, value[:32], value[64:128], value[128:]), value[32:64])

    def save_entry(self, entry: Entry) -> None:
        self._state.note({("client", entry.enrolment.client_id): _packed(entry)})

    def save_leaving(self, entry: Entry, *, is_kept: bool) -> None:
        name = entry.enrolment.client_id
        self._state.note(
            {("left", name): _packed(entry)} if is_kept else {}, delete=[("client", name)]
        )

    def roster(self, entries: Mapping[str, Entry]) -> Roster:
        message = pb.Assignment.FromString(self._state.required("session", "roster"))
        if not entries.keys() >= set(message.ids):
            raise self._store.damaged("a client on the roster is missing")
        seats = [entries[client_id].enrolment for client_id in message.ids]
        plan = wire.plan_from_wire(message.plan)
        return Roster(self._state.terms.session_id, plan, seats, message.placement_seed)

    def save_opening(self, number: int, new_roster: Roster | None) -> None:
        records = {}
        if new_roster is not None:
            plan, seed = wire.plan_to_wire(new_roster.plan), new_roster.seed
            message = pb.Assignment(plan=plan, ids=new_roster.ids, placement_seed=seed)
            records["session", "roster"] = message.SerializeToString()
        self._state.note(records, clear=["left"])
        self._state.save_opening(number)

    def uploads(self) -> Iterator[tuple[str, Payload]]:
        for client_id, data in self._store.items("upload"):  # as format 1 kept them
            yield client_id, Payload([data], fingerprint(self._state.fingerprint_key, [data]))
        for client_id, record in self._store.items("place"):
            yield client_id, self._upload_at(Place.from_bytes(record))

    def save_upload(self, client_id: str, payload: Payload) -> None:
        if batch := self._state.batch_to_change():
            batch.add_upload(client_id, payload)

    def _upload_at(self, place: Place) -> Payload:
        assert self._store.directory is not None
        with self._store.reporting():
            data = read_upload(self._store.directory, place)
        if (receipt := fingerprint(self._state.fingerprint_key, [data])).hex() != place.receipt:
            raise self._store.damaged(f"an upload in {place.file} is missing or altered")
        return Payload([data], receipt)


def _packed(entry: Entry) -> bytes:
    enrolment = entry.enrolment
    return enrolment.public_key + entry.token_digest + enrolment.signature + enrolment.pin
