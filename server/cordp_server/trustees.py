"""Which trustees have joined, which are away, and so which sit on the next round's panel.

A trustee is away from the moment that the session stops waiting for it, until it calls again. A
panel is all the trustees if none is away. Otherwise it is those of the rest that have said that
they can sit on a smaller one, and it needs more of them than the c that may collude.
"""

import logging
from collections.abc import Collection

from cordp_common.errors import Reason, RefusedError
from cordp_common.masking.binding import Binding, Panel
from cordp_common.masking.keys import public_key_fault
from cordp_common.transport.messages import Enrolment
from cordp_server.roll_call import named
from cordp_server.state import ServerState
from cordp_server.trustee_records import TrusteeRecords


class Trustees:
    """The trustees of one session. If it `may_replace` them, they can join afresh at any time."""

    def __init__(self, binding: Binding, state: ServerState, *, may_replace: bool) -> None:
        self.ids, self._binding, self._may_replace = binding.ids, binding, may_replace
        self._state, self._records = state, TrusteeRecords(state)
        self._colluders = state.terms.plan.max_colluders
        self.keys = {key.client_id: key for key in self._records.trustee_keys()}
        """The key that each has joined with last, which is the one for later panels."""
        self.away = self._records.ids("away")
        self._know_panels = self._records.ids("knows-panels")
        self.panel: Panel | None = None
        """That of the latest round to open."""
        if stored := self._records.panel():
            self._seat(stored)
        elif state.counter("opened") and state.terms.periods is None:
            # Format 3 stored no panel, as every round had all the trustees.
            self._seat(self._keys_of(self.ids))

    @property
    def unjoined(self) -> list[str]:
        """Those whose key the next round waits for."""
        return [name for name in self.ids if name not in self.keys and name not in self.away]

    def join(self, key: Enrolment) -> None:
        """Takes a trustee's key for the rounds that have yet to open."""
        name = key.client_id
        if not self._binding.vouches_for(key):
            raise RefusedError(
                Reason.NOT_A_MEMBER,
                f"trustee {name!r} has not signed its key for the server's plan and trustees "
                "file; do all parties hold the same file?",
            )
        if name in self.keys and self.keys[name].public_key == key.public_key:
            return
        if self.sits(name, self.panel) and not self._may_replace:
            raise RefusedError(
                Reason.CONFLICT,
                f"trustee {name!r} joined with another key, which clients have been given; "
                "only the --state that it joined with can go on, unless the server is restarted "
                "with --trustee-deadline",
            )
        if fault := public_key_fault(key.public_key):
            raise RefusedError(Reason.BAD_KEY, fault)
        if any(other.public_key == key.public_key for other in self.keys.values()):
            raise RefusedError(Reason.BAD_KEY, "another trustee has this public key")
        self._records.save_trustee_key(key)
        self.keys[name] = key
        counts = {"joined": len(self.keys), "trustees": len(self.ids)}
        self._state.log(logging.INFO, "trustee joined", trustee=name, **counts)

    def heard_from(self, name: str, *, knows_panels: bool) -> bool:
        """Notes a trustee's call, and says whether that may change the next panel."""
        has_changed = knows_panels != (name in self._know_panels)
        if has_changed and knows_panels:
            self._know_panels.add(name)
            self._records.save_id("knows-panels", name)
        elif has_changed:
            self._know_panels.remove(name)
            self._records.drop_id("knows-panels", name)
        is_back = name in self.away and name in self.keys
        if is_back:
            self.away.remove(name)
            self._records.drop_id("away", name)
            self._state.log(logging.INFO, "trustee taken back", trustee=name)
        return has_changed or is_back

    def sits(self, name: str, panel: Panel | None) -> bool:
        """Whether the panel has this trustee, and it has not joined afresh since."""
        return panel is not None and self.keys.get(name) in panel.keys

    def can_do_without(self, missing: Collection[str]) -> bool:
        return len(self._remaining(missing)) > self._colluders

    def leave_out(self, missing: Collection[str]) -> None:
        for name in missing:
            self.away.add(name)
            self._records.save_id("away", name)

    def next_panel(self) -> Panel:
        """Fixes and notes the panel of the round that opens."""
        return self._seat(self._keys_of(self._remaining(())))

    def shortfall(self, missing: Collection[str]) -> str:
        """Why the session cannot do without these trustees, and what would let it go on."""
        remaining = self._remaining(missing)
        why = (
            f"a panel needs more than the {self._colluders} that may collude, and would have "
            f"{named(remaining)}"
        )
        if unable := set(self._present(missing)) - set(remaining):
            why += f" ({named(unable)} can sit on a smaller panel only with a newer cordp)"
        return f"{why}; start a missing trustee again, with a new --state if it has lost its own"

    def _present(self, missing: Collection[str]) -> list[str]:
        absent = self.away.union(missing)
        return [name for name in self.ids if name in self.keys and name not in absent]

    def _remaining(self, missing: Collection[str]) -> list[str]:
        """Who would be on a panel. One that knows of no smaller one would spoil its sum."""
        if len(present := self._present(missing)) == len(self.ids):
            return present
        return [name for name in present if name in self._know_panels]

    def _keys_of(self, names: Collection[str]) -> tuple[Enrolment, ...]:
        return tuple(self.keys[name] for name in names)

    def _seat(self, keys: tuple[Enrolment, ...]) -> Panel:
        if self.panel is None or self.panel.keys != keys:
            self.panel = self._binding.panel(keys)
            self._records.save_panel(keys)
        return self.panel
