"""The node's side: a mod that lets only a clipped and noised update leave the ClientApp."""

import logging
import os
import re
import time
import traceback
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
from flwr.app import Context, Error, Message, MessageType, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common.constant import ErrorCode

from cordp.flower import records
from cordp.flower.node_state import Ledger, Note, home_of, ledger_for
from cordp.flower.weights import Weights, buffer_patterns, matching, model_in, parse_names
from cordp_client.participant import Participant, RoundNoise
from cordp_client.policy import Limits
from cordp_client.state import SessionRecord
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, CordpError, InputError, PrivacyError
from cordp_common.files import PathLike
from cordp_common.limits import MAX_DELTA, MAX_EPSILON, seconds, whole
from cordp_common.masking.keys import KeyPair
from cordp_common.transport.messages import Assignment, Terms, Upload

KEY_LIFETIME = 7 * 86400.0

Figures = dict[str, float | list[float]]

_log = logging.getLogger("flwr.cordp")
# The core names a limit by its command-line flag. Here it is a node config key.
_FLAG = re.compile(r"--(?=max-epsilon|max-delta|min-colluders|random-placement|allow-adjacency)")
_PREFIX = "cordp-"


class CordpMod:
    """Makes a ClientApp's updates private. The ServerApp needs `CordpStrategy`.

    The node's operator can override each argument in the SuperNode's node config, as in
    `cordp-max-epsilon=2`. What an `allow_` argument other than `allow_adjacency` lets out is not
    private.

    Args:
        max_epsilon: The most ε that the node spends, over all the sessions in its ledger.
        max_delta: The same for δ.
        min_colluders: The fewest colluding nodes that a plan must withstand.
        random_placement: Whether to trust the server to place nodes on the graph at random.
        state: The directory of the node's keys and ledger. The default is in Flower's home.
        allow_metrics: The names of metrics that leave the node, without noise.
        allow_queries: Whether replies to queries leave the node, as they are.
        allow_errors: Whether the app's failures, and their text, reach the server.
        allow_adjacency: "zero-out" accepts plans with that weaker guarantee.
        buffers: Names or glob patterns of arrays whose trained values never leave the node.
        key_lifetime: The seconds after which an unused private key is destroyed.
    """

    def __init__(
        self,
        *,
        max_epsilon: float = MAX_EPSILON,
        max_delta: float = MAX_DELTA,
        min_colluders: int = 0,
        random_placement: bool = False,
        state: PathLike | None = None,
        allow_metrics: Collection[str] = (),
        allow_queries: bool = False,
        allow_errors: bool = False,
        allow_adjacency: Literal["zero-out"] | None = None,
        buffers: Collection[str] = (),
        key_lifetime: float = KEY_LIFETIME,
    ) -> None:
        self._rules = Rules(
            max_epsilon=max_epsilon,
            max_delta=max_delta,
            min_colluders=min_colluders,
            random_placement=random_placement,
            state=state,
            allow_metrics=metric_names(allow_metrics),
            allow_queries=allow_queries,
            allow_errors=allow_errors,
            allow_adjacency=allow_adjacency,
            buffers=buffer_patterns(buffers),
            key_lifetime=key_lifetime,
        )

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        try:
            return _Exchange(self._rules.on(context), message, context, call_next).reply()
        except CordpError as error:  # about the request or the set-up, unless errors are allowed
            reason = f"cordp refused: {_FLAG.sub('cordp-', str(error))}"
            _log.warning("%s", reason)
            code = ErrorCode.MOD_FAILED_PRECONDITION  # the strategy will ask for the key again
            if isinstance(error, InputError):
                code = ErrorCode.CLIENT_APP_RAISED_EXCEPTION
            return Message(Error(code, reason), reply_to=message)


class _AppError(Exception):
    """The app answered with an error message."""


class _Exchange:
    """Answers one message with a new reply, so that nothing of the app's leaves by mistake."""

    def __init__(
        self, rules: "Rules", message: Message, context: Context, app: ClientAppCallable
    ) -> None:
        self._rules, self._message, self._context, self._app = rules, message, context, app

    def reply(self) -> Message:
        category = self._message.metadata.message_type.partition(".")[0]
        if category == MessageType.TRAIN:
            return Message(self._train(), reply_to=self._message)
        if category == MessageType.EVALUATE and self._rules.allow_metrics:
            return self._answer(metrics_only=True)
        if category == MessageType.QUERY and self._rules.allow_queries:
            return self._answer(metrics_only=False)
        raise PrivacyError(f"this node does not answer {category} messages")

    def _train(self) -> RecordDict:
        request = records.read_request(self._message.content)
        rules, terms, node_id = self._rules, request.terms, self._context.node_id
        session, home = terms.session_id.hex(), home_of(self._context, rules.state)
        # Not Context.state: a SuperNode stores that after the reply has left, and only in memory.
        with ledger_for(session, node_id, home, rules.key_lifetime) as ledger:
            if request.closing:
                if session in ledger.sessions:
                    ledger.settle(terms.session_id, last=True)
                return records.closed_content()
            node = Node(ledger, terms, str(node_id), rules.limits)
            if request.assignment is not None:
                return self._upload(node, request, request.assignment)
            _log.info("cordp: agreed to %s", node.guarantee)
            return records.key_content(
                node.public_key, evaluates=bool(rules.allow_metrics), uploads_left=node.uploads_left
            )

    def _upload(self, node: "Node", request: records.Request, assignment: Assignment) -> RecordDict:
        weights = self._weights(request)
        if request.clipping is not None:
            request.clipping.check(request.terms.plan)
        size = weights.vector.size + (request.clipping is not None)
        noise = node.prepare(assignment, request.round, size)
        vector, given = self._trained(weights, request)
        content = records.upload_content(node.spend(noise, vector))
        if metrics := node.report(self._rules.allow_metrics, given):
            content["metrics"] = MetricRecord({**metrics})
        return content

    def _weights(self, request: records.Request) -> Weights:
        model = model_in(self._message.content, "a train message")
        for pattern in sorted(self._rules.buffers):
            if not matching(model, [pattern]):
                _log.warning("cordp: buffers has %r, which matches no array", pattern)
        return Weights(model, request.buffers, withheld=matching(model, self._rules.buffers))

    def _trained(self, weights: Weights, request: records.Request) -> tuple[Floats, Figures]:
        """The vector to upload and the app's metrics, or zero and none if the app fails.

        Whether training fails can depend on the data, and the server chooses the weights and the
        config. A refusal here would answer a question such as "are there 50 examples?" exactly.
        """
        plan, clipping = request.terms.plan, request.clipping
        try:
            content = self._call_app()
            update = weights.update_to(model_in(content, "a train reply"))
            vector = update if clipping is None else clipping.pack(update, plan)
            return vector, as_floats(self._rules.released(content))
        except (Exception, SystemExit) as error:
            self._withhold(error, "training failed, so this node sends noise alone")
            return np.zeros(plan.dim), {}

    def _answer(self, *, metrics_only: bool) -> Message:
        try:
            content = self._call_app()
        except (Exception, SystemExit) as error:
            self._withhold(error, "the ClientApp failed")
            failure = Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, "cordp withheld the error")
            return Message(failure, reply_to=self._message)
        if metrics_only:
            content = RecordDict({"metrics": self._rules.released(content)})
        return Message(content, reply_to=self._message)

    def _call_app(self) -> RecordDict:
        given = self._message.content.items()
        self._message.content = RecordDict({k: v for k, v in given if k != records.NAME})
        reply = self._app(self._message, self._context)
        if reply.has_error():
            raise _AppError(reply.error.reason)
        return reply.content

    def _withhold(self, error: BaseException, outcome: str) -> None:
        """Logs where `error` arose, without its text, or raises it if errors are allowed."""
        if self._rules.allow_errors:
            raise error
        what = str(error) if isinstance(error, InputError) else type(error).__name__
        frames = "".join(traceback.format_tb(error.__traceback__))
        _log.error("cordp: %s (allow_errors shows more): %s\n%s", outcome, what, frames)


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The arguments of `CordpMod`, checked."""

    max_epsilon: float
    max_delta: float
    min_colluders: int
    random_placement: bool
    state: PathLike | None
    allow_metrics: frozenset[str]
    allow_queries: bool
    allow_errors: bool
    allow_adjacency: Literal["zero-out"] | None
    buffers: frozenset[str]
    key_lifetime: float

    def __post_init__(self) -> None:
        if self.allow_adjacency not in (None, "zero-out"):
            raise ConfigError(
                f"under Flower, allow_adjacency is 'zero-out', not {self.allow_adjacency!r}"
            )
        _ = self.limits  # checks the numbers
        seconds("key_lifetime", self.key_lifetime)
        for name in ("random_placement", "allow_queries", "allow_errors"):
            if not isinstance(value := getattr(self, name), bool):  # the text "false" is truthy
                raise ConfigError(f"{name} must be true or false, not {value!r}")
        if self.state == "" or not isinstance(self.state, str | os.PathLike | None):
            raise ConfigError(f"state must be the path of a directory, not {self.state!r}")

    @property
    def limits(self) -> Limits:
        return Limits(
            max_epsilon=self.max_epsilon,
            max_delta=self.max_delta,
            min_colluders=self.min_colluders,
            random_placement=self.random_placement,
            allow_adjacency=self.allow_adjacency,
        )

    def on(self, context: Context) -> "Rules":
        """Applies the node config. The run config comes from the server, so it is ignored."""
        known = {_PREFIX + field.name.replace("_", "-"): field.name for field in fields(self)}
        changes: dict[str, Any] = {}
        for key, value in context.node_config.items():
            if key in known:
                changes[known[key]] = value
            elif key.lower().startswith(("cordp-", "cordp_", "cordp.")):
                raise ConfigError(f"unknown node config {key!r}; use one of {', '.join(known)}")
        if "allow_metrics" in changes:
            changes["allow_metrics"] = metric_names(changes["allow_metrics"])
        if "buffers" in changes:
            changes["buffers"] = buffer_patterns(changes["buffers"])
        if changes.get("allow_adjacency") == "replace":  # a node config cannot hold None
            changes["allow_adjacency"] = None
        return replace(self, **changes)

    def released(self, content: RecordDict) -> MetricRecord:
        """Those of a reply's metrics that may leave the node."""
        return MetricRecord(
            {
                name: value
                for record in content.metric_records.values()
                for name, value in record.items()
                if name in self.allow_metrics
            }
        )


def metric_names(given: object) -> frozenset[str]:
    return parse_names(given, "allow_metrics must be the names of metrics")


class Node:
    """Joins or resumes a session. Raises PrivacyError if it breaks the limits or the budget."""

    def __init__(self, ledger: Ledger, terms: Terms, node_id: str, limits: Limits) -> None:
        if terms.plan.adjacency == "row" or terms.study or terms.columns:
            raise PrivacyError("the plan is for rows or a table, but a node sends a model's update")
        if terms.plan.trustees is not None:
            raise PrivacyError("the plan has trustees, who cannot take part under Flower")
        self.guarantee = limits.verify(terms.plan)  # before the ledger takes an entry for it
        self._ledger, self._terms, self._limits = ledger, terms, limits
        self._session = terms.session_id.hex()
        record = self._begin(node_id)
        keys = KeyPair(bytes.fromhex(record.private_key))
        self.public_key = keys.public_key
        self._participant = Participant(
            terms,
            record.client_id,
            keys,
            limits,
            spent=record.last_round,
            roster=bytes.fromhex(record.roster),
        )

    @property
    def uploads_left(self) -> int:
        return self._ledger.sessions[self._session].rounds_left

    def prepare(self, assignment: Assignment, number: int, size: int) -> RoundNoise:
        """Checks all that the server sent, so that no refusal is left for after the training."""
        plan = self._terms.plan
        whole("the round", number, 1, plan.rounds)
        if self._ledger.sessions[self._session].rounds_spent == plan.max_participations:
            raise PrivacyError(f"this node has used its {plan.max_participations} participations")
        if number <= self._participant.spent:
            raise PrivacyError(f"round {number} is spent; a second upload would leak the data")
        seat = self._participant.accept(assignment)
        if size != plan.dim:
            raise InputError(f"the update has {size} values, but the plan's dim is {plan.dim}")
        return self._participant.prepare(seat, number)

    def spend(self, noise: RoundNoise, update: Floats) -> Upload:
        """Noises `update`, and charges the round on disk before it returns the upload."""
        upload = self._participant.seal(noise, update)
        session_id = self._terms.session_id
        # Flower never delivers a message twice, so there are no bytes to keep for a retry.
        self._ledger.spend(session_id, replace(upload, payload=b""), self._limits)
        if not self.uploads_left:
            self._ledger.settle(session_id, last=True)
        return upload

    def report(self, names: Collection[str], given: Figures) -> Figures:
        """Returns the metrics to send with an upload, and stores them with the time of this use."""
        metrics = completed(names, given, self._ledger.note(self._session).metrics)
        self._ledger.keep(self._session, Note(key_used=time.time(), metrics=metrics))
        return metrics

    def _begin(self, node_id: str) -> SessionRecord:
        ledger = self._ledger
        # The state is what makes it the same node: a SuperNode that restarts may get a new id.
        known = ledger.sessions.get(self._session)
        record = ledger.begin(self._terms, known.client_id if known else node_id, self._limits)
        if (note := ledger.note(self._session)).key_used is None:
            ledger.keep(self._session, replace(note, key_used=time.time()))
        return record


def as_floats(metrics: MetricRecord) -> Figures:
    """The finite metrics as floats, so that their types cannot show whether training failed."""
    arrays = {name: np.asarray(value, np.float64) for name, value in metrics.items()}
    return {name: array.tolist() for name, array in arrays.items() if np.isfinite(array).all()}


def completed(
    names: Iterable[str], given: Figures, earlier: Mapping[str, float | list[float]]
) -> Figures:
    """A value for each of `names`. One that training did not give repeats the last, or is 0."""
    return {name: given.get(name, earlier.get(name, 0.0)) for name in sorted(names)}
