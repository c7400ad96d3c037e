"""One run on the server: its plans, its nodes' keys, and each round's roster and sum."""

import logging
import math
import os
import random
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Literal

from flwr.app import ArrayRecord, Message, MessageType, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from cordp.flower import records
from cordp.flower.clipping import Adaptation
from cordp.flower.weights import Weights
from cordp_common.errors import ConfigError, Reason, RefusedError, SessionError, printable
from cordp_common.limits import MAX_CLIENTS, SESSION_ID_BYTES, number, whole
from cordp_common.masking.keys import public_key_fault
from cordp_common.planning import planner
from cordp_common.planning.budget import CLIP_RANGE, DELTA_RANGE, EPSILON_RANGE, MAX_ROUNDS
from cordp_common.planning.plan import Degree, Plan
from cordp_common.transport.messages import Enrolment, Result, Terms
from cordp_server.roster import Roster
from cordp_server.tally import Tally

_log = logging.getLogger("flwr.cordp")
_CLOSING_SECONDS = 60.0


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The arguments of `CordpStrategy` that shape its plans, checked."""

    epsilon: float
    delta: float
    clip: float
    dropout_rate: float
    expected_dropout_rate: float | None
    max_colluders: int | None
    degree: Degree
    random_placement: bool
    adjacency: Literal["replace", "zero-out"]
    max_participations: int | None

    def __post_init__(self) -> None:
        number("epsilon", self.epsilon, *EPSILON_RANGE)
        number("delta", self.delta, *DELTA_RANGE)
        number("clip", self.clip, *CLIP_RANGE)
        number("dropout_rate", self.dropout_rate, 0, 0.99)
        if self.expected_dropout_rate is not None:
            number("expected_dropout_rate", self.expected_dropout_rate, 0, 0.99)
        if self.max_colluders is not None:
            whole("max_colluders", self.max_colluders, 0, MAX_CLIENTS)
        if self.max_participations is not None:
            whole("max_participations", self.max_participations, 1, MAX_ROUNDS)
        if self.adjacency not in ("replace", "zero-out"):
            raise ConfigError(
                f"under Flower, adjacency is 'replace' or 'zero-out', not {self.adjacency!r}; "
                "to protect each row, train with cordp.torch"
            )

    def __str__(self) -> str:
        rate = self.expected_dropout_rate
        tuning = f"dropout rate {self.dropout_rate:g}"
        if rate is not None:
            tuning = f"expected dropout rate {rate:g}"
        if self.max_participations is not None:
            tuning += f", at most {self.max_participations} rounds for each node"
        return (
            f"epsilon {self.epsilon:g} and delta {self.delta:g} in total "
            f"({self.adjacency} adjacency), clip {self.clip:g}, {tuning}"
        )

    def plan(self, nodes: int, dim: int, rounds: int) -> Plan:
        """The session's plan, for the first round's nodes."""
        colluders = nodes // 20 if self.max_colluders is None else self.max_colluders
        if nodes <= colluders:
            raise ConfigError(
                f"max_colluders is {colluders}, but the first round has only {nodes} nodes; "
                "raise the strategy's min_train_nodes"
            )
        most = self.max_participations
        return planner.plan(
            clients=nodes,
            min_responders=self._threshold(nodes, colluders),
            max_colluders=colluders,
            dim=dim,
            epsilon=self.epsilon,
            delta=self.delta,
            clip=self.clip,
            rounds=rounds,
            degree=self.degree,
            random_placement=self.random_placement,
            expected_dropout_rate=self.expected_dropout_rate,
            adjacency=self.adjacency,
            max_participations=most if most is not None and most < rounds else None,
        )

    def replan(self, base: Plan, nodes: int) -> Plan:
        return planner.replan(base, nodes, self._threshold(nodes, base.max_colluders))

    def _threshold(self, nodes: int, colluders: int) -> int:
        """The fewest responders to plan for, rounded down so that few nodes allow for a dropout."""
        return max(colluders + 1, nodes - math.ceil(round(nodes * self.dropout_rate, 6)))


class Directory:
    """The nodes' public keys, and how many uploads each has left, by Flower's node id."""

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
        """Drops the node's key, which it may have lost, so that it is asked for one again."""
        if (key := self._keys.pop(node, None)) is not None:
            del self._owners[key]
        self.evaluators.discard(node)

    def _free(self, key: bytes) -> None:
        """Lets a restarted SuperNode bring `key` to its new id, if the old id has gone."""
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


@dataclass(frozen=True)
class Outcome:
    """The mean of the trained models, how much the round counts, and its figures."""

    start: Weights
    mean: ArrayRecord
    weight: float
    clipped_share: float | None
    figures: dict[str, float]
    replies: list[Message]
    """The replies whose upload was counted."""


class Round:
    """One round: it sends `request` to the nodes of `roster`, and adds up their uploads."""

    def __init__(self, request: records.Request, roster: Roster, weights: Weights) -> None:
        self._request, self._roster, self._weights = request, roster, weights
        self.number = request.round
        self.counted: dict[int, Message] = {}
        self._tally = Tally(roster.plan)

    def __contains__(self, node: int) -> bool:
        return str(node) in self._roster.positions

    def instruct(self, message: Message) -> Message:
        """Adds to a train message its node's place and its neighbours' keys."""
        position = self._roster.positions[str(message.metadata.dst_node_id)]
        request = replace(self._request, assignment=self._roster.assignment(position))
        # A new RecordDict, because Flower's strategies share one among all their messages.
        message.content = RecordDict(
            {**message.content, records.NAME: records.request_record(request)}
        )
        return message

    def count(self, node: int, reply: Message) -> None:
        """Adds the node's upload. A refusal changes nothing."""
        upload = records.read_upload(content_of(reply))
        if (upload.round, upload.session_digest) != (self.number, self._roster.session_digest):
            raise RefusedError(Reason.WRONG_SESSION)
        self._tally.add(self._roster.positions[str(node)], upload.payload)
        self.counted[node] = reply

    def decode(self) -> Outcome:
        """Turns the sum of one or more uploads into the mean model and the round's figures."""
        result, plan = self._tally.decode(self.number, "unbiased"), self._roster.plan
        update, share, weight = result.estimate, None, self._weight(result)
        figures = {
            "cordp-nodes": result.clients,
            "cordp-responders": result.responders,
            "cordp-predicted-mse": result.predicted_mse,
            "cordp-weight": weight,
        }
        if (clipping := self._request.clipping) is not None:
            update, share = clipping.unpack(result.estimate, plan)
            figures["cordp-predicted-mse"] *= update.size / plan.dim / clipping.gain(plan) ** 2
            figures |= {"cordp-clipping-norm": clipping.norm, "cordp-clipped-share": share}
        mean = self._weights.moved_by(weight * update)
        return Outcome(self._weights, mean, weight, share, figures, list(self.counted.values()))

    def _weight(self, result: Result) -> float:
        """Planned ÷ actual variance, so that a round that lost too many cannot wreck the model."""
        plan = self._roster.plan
        if result.responders >= plan.planned_responders:
            return 1.0
        return min(1.0, plan.mse_unbiased / result.predicted_mse)


class Session:
    """One call of `start`: collects keys as nodes appear, runs the rounds, and has keys destroyed.

    `buffers` names the float arrays that are not averaged.
    """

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
        """The train message of each node that takes part in the round."""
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
