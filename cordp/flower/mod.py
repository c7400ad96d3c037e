"""The node's side: a mod that lets only a clipped and noised update leave the ClientApp."""

import logging
import re
import traceback
from collections.abc import Collection
from typing import Literal

import numpy as np
from flwr.app import Context, Error, Message, MessageType, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common.constant import ErrorCode

from cordp.flower import records
from cordp.flower.home import home_of
from cordp.flower.ledger import ledger_for
from cordp.flower.metrics import Figures, as_floats
from cordp.flower.node import Node
from cordp.flower.rules import Rules, buffer_patterns, metric_names
from cordp.flower.weights import Weights, matching, model_in
from cordp_common.arrays import Floats
from cordp_common.errors import CordpError, InputError, PrivacyError
from cordp_common.files import PathLike
from cordp_common.limits import MAX_DELTA, MAX_EPSILON
from cordp_common.transport.messages import Assignment

KEY_LIFETIME = 7 * 86400.0

_log = logging.getLogger("flwr.cordp")
# The core names a limit by its command-line flag. Here it is a node config key.
_FLAG = re.compile(r"--(?=max-epsilon|max-delta|min-colluders|random-placement|allow-adjacency)")


class CordpMod:
    """Makes a ClientApp's updates private. The ServerApp needs `CordpStrategy`.

    The node refuses a plan weaker than its limits. `max_epsilon` and `max_delta` also cap the
    total in the ledger, which is kept in the directory `state`, by default one under Flower's home.
    `allow_adjacency="zero-out"` accepts that weaker guarantee. What the other `allow_` arguments
    let out is not private. Arrays that match `buffers` never leave the node. A key that lies idle
    for `key_lifetime` seconds is destroyed. Each argument can be overridden in the SuperNode's node
    config, as in `cordp-max-epsilon=2`.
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
    """One message and its reply, which is always built anew and never the app's own."""

    def __init__(
        self, rules: Rules, message: Message, context: Context, app: ClientAppCallable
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

    def _upload(self, node: Node, request: records.Request, assignment: Assignment) -> RecordDict:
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
        """Logs where `error` arose but not its text, which may quote data; or raises it."""
        if self._rules.allow_errors:
            raise error
        what = str(error) if isinstance(error, InputError) else type(error).__name__
        frames = "".join(traceback.format_tb(error.__traceback__))
        _log.error("cordp: %s (allow_errors shows more): %s\n%s", outcome, what, frames)
