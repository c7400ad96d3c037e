"""One run on the server: it collects the keys, seats each round, and has the keys destroyed."""

import logging
import os
import random
from collections.abc import Iterable
from dataclasses import replace

from flwr.app import ArrayRecord, Message, MessageType, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from cordp.flower import records
from cordp.flower.clipping import Adaptation
from cordp.flower.directory import Directory
from cordp.flower.recipe import Recipe
from cordp.flower.round import Outcome, Round
from cordp.flower.weights import Weights
from cordp_common.errors import RefusedError, SessionError
from cordp_common.limits import SESSION_ID_BYTES
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Terms
from cordp_server.roster import Roster

_log = logging.getLogger("flwr.cordp")
_CLOSING_SECONDS = 60.0


class Session:
    """Nodes join it whenever they appear. `buffers` names the float arrays that are left out."""

    def __init__(
        self,
        recipe: Recipe,
        plan: Plan,
        buffers: tuple[str, ...],
        adaptation: Adaptation | None,
        timeout: float,
    ) -> None:
        self._recipe, self._plan = recipe, plan
        self._adaptation, self._timeout = adaptation, timeout
        terms = Terms(session_id=os.urandom(SESSION_ID_BYTES), plan=plan, live=True)
        clipping = None if adaptation is None else adaptation.first(plan)
        self._request = records.Request(terms, buffers=buffers, clipping=clipping)
        self.directory = Directory(plan.charged_rounds)
        self._round: Round | None = None
        self._asked: set[int] = set()
        self._finished: set[int] = set()
        self._sent: list[Message] = []

    def open_round(
        self,
        number: int,
        arrays: ArrayRecord,
        sampled: dict[int, Message],
        grid: Grid,
        *,
        refill: bool,
    ) -> list[Message]:
        """The round's messages. With `refill`, other nodes stand in for those that are used up."""
        directory = self.directory
        directory.connected = {*grid.get_node_ids(), *sampled}
        if not self._asked.issuperset(sampled):
            self._collect_keys(grid)
        cohort = self._cohort(sampled, refill)
        # A node that gave no key is asked again alongside the round, and may join the next.
        self._sent = _messages(self._request, (node for node in sampled if node not in directory))
        self._round = self._seat(number, list(cohort), Weights(arrays, self._request.buffers))
        if self._round is not None:
            self._sent += [self._round.instruct(message) for message in cohort.values()]
        return self._sent

    def close_round(self, replies: Iterable[Message]) -> Outcome | None:
        """Files each reply as a key or an upload. The outcome is None if there was no upload."""
        current, sent, self._round, self._sent = self._round, self._sent, None, []
        for node, reply in self.directory.answers(sent, replies).items():
            if current is not None and node in current:
                self._count(current, node, reply)
            else:
                self.directory.admit(node, reply)
        if current is None or not current.counted:
            return None
        outcome = current.decode()
        self._adapt(outcome)
        return outcome

    def close(self, grid: Grid) -> None:
        """Tells the nodes that may still hold a key to destroy it. A failure loses no result."""
        try:
            if self.directory and (nodes := set(grid.get_node_ids()) - self._finished):
                messages = _messages(replace(self._request, closing=True), nodes)
                timeout = min(self._timeout or _CLOSING_SECONDS, _CLOSING_SECONDS)
                grid.send_and_receive(messages, timeout=timeout)
        except Exception as error:
            _log.warning("cordp: the nodes were not told to destroy their keys: %r", error)

    def _collect_keys(self, grid: Grid) -> None:
        """Asks every node not asked before, sampled or not, to spare later rounds the trip."""
        directory, first = self.directory, not self._asked
        requests = _messages(self._request, directory.connected - self._asked)
        self._asked |= directory.connected
        replies = grid.send_and_receive(requests, timeout=self._timeout)
        for node, reply in directory.answers(requests, replies).items():
            directory.admit(node, reply)
        if first and not directory:
            raise SessionError(
                f"no node gave a key (is CordpMod on the ClientApp?): {directory.latest_fault}"
            )

    def _cohort(self, sampled: dict[int, Message], refill: bool) -> dict[int, Message]:
        """The train message of each node to seat."""
        directory, left = self.directory, self.directory.uploads_left
        cohort = {node: message for node, message in sampled.items() if node in directory}
        vacant = [cohort.pop(node) for node in list(cohort) if left(node) < 1]
        if vacant and refill:
            spare = [
                n for n in directory.connected - sampled.keys() if n in directory and left(n) > 0
            ]
            # The least used go first, which leaves the most nodes for the last rounds.
            spare.sort(key=lambda node: (-left(node), random.random()))
            for node, message in zip(spare, vacant, strict=False):
                cohort[node] = Message(message.content, node, message.metadata.message_type)
        return cohort

    def _seat(self, number: int, cohort: list[int], weights: Weights) -> Round | None:
        if len(cohort) <= (colluders := self._plan.max_colluders):
            _log.warning("cordp: %d nodes are too few for %d colluders", len(cohort), colluders)
            return None
        plan = self._recipe.replan(self._plan, len(cohort))
        seats = [self.directory.enrolment(node) for node in cohort]
        roster = Roster.draw(self._request.terms.session_id, plan, seats)
        self.directory.seat(cohort)
        return Round(replace(self._request, round=number), roster, weights)

    def _count(self, current: Round, node: int, reply: Message) -> None:
        try:
            current.count(node, reply)
        except (SessionError, RefusedError) as error:
            _log.info("cordp: node %d is not counted: %s", node, error)
            if reply.has_error() and reply.error.code == ErrorCode.MOD_FAILED_PRECONDITION:
                self.directory.forget(node)
            return
        if current.number == self._plan.rounds:  # the node has destroyed its key unasked
            self._finished.add(node)

    def _adapt(self, outcome: Outcome) -> None:
        """Sets the next round's clipping norm."""
        clipping, share = self._request.clipping, outcome.clipped_share
        if self._adaptation is not None and clipping is not None and share is not None:
            clipping = self._adaptation.after(clipping, share, outcome.weight, self._plan)
            self._request = replace(self._request, clipping=clipping)


def _messages(request: records.Request, nodes: Iterable[int]) -> list[Message]:
    """Messages with no model. Their type is `train`, which every ClientApp handles."""
    content = RecordDict({records.NAME: records.request_record(request)})
    return [Message(content, node, MessageType.TRAIN) for node in nodes]
