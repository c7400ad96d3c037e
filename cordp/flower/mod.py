"""The node's side: a mod that lets only a clipped and noised update leave the ClientApp."""

import logging
import re
import traceback
from collections.abc import Collection
from contextlib import closing

from flwr.app import Context, Error, Message, MessageType, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common.constant import ErrorCode

from cordp.flower import records
from cordp.flower.node import Node
from cordp.flower.rules import Rules, metric_names
from cordp.flower.weights import Weights, model_in
from cordp_client.state import ClientState
from cordp_common.arrays import Floats
from cordp_common.errors import CordpError, InputError, PrivacyError
from cordp_common.files import PathLike
from cordp_common.limits import MAX_DELTA, MAX_EPSILON

_log = logging.getLogger("flwr.cordp")
# The core names a limit by its command-line flag. Here it is a node config key.
_FLAG = re.compile(r"--(?=max-epsilon|max-delta|min-colluders|random-placement)")


class CordpMod:
    """Makes a ClientApp's updates private. The ServerApp needs `CordpStrategy`.

    The node refuses a plan weaker than its limits. `max_epsilon` and `max_delta` also cap the
    total in the ledger, which is kept in the directory `state`, by default one for this node id
    under Flower's home. What the `allow_` arguments let out is not private. Each argument can be
    overridden in the SuperNode's node config, as in `cordp-max-epsilon=2`.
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
        rules, context = self._rules, self._context
        # Not Context.state: a SuperNode stores that after the reply has left, and only in memory.
        with closing(ClientState(rules.directory(context))) as state:
            node = Node(state, request.terms, str(context.node_id), rules.limits)
            if request.assignment is None:
                _log.info("cordp: agreed to %s", rules.limits.verify(request.terms.plan))
                return records.key_content(node.public_key, evaluates=bool(rules.allow_metrics))
            weights = Weights(model_in(self._message.content, "a train message"))
            noise = node.prepare(request.assignment, request.round, weights.vector)
            update, metrics = self._update(weights)
            content = records.upload_content(node.spend(noise, update))
        if metrics:
            content["metrics"] = metrics
        return content

    def _update(self, weights: Weights) -> tuple[Floats, MetricRecord]:
        """The app's update, or zero if it fails.

        Whether training fails can depend on the data, and the server chooses the weights and the
        config. A refusal here would answer a question such as "are there 50 examples?" exactly.
        """
        try:
            content = self._call_app()
            update = weights.update_to(model_in(content, "a train reply"))
            return update, self._rules.released(content)
        except Exception as error:
            self._withhold(error, "training failed, so this node sends noise alone")
            return 0 * weights.vector, MetricRecord()

    def _answer(self, *, metrics_only: bool) -> Message:
        try:
            content = self._call_app()
        except Exception as error:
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

    def _withhold(self, error: Exception, outcome: str) -> None:
        """Logs where `error` arose but not its text, which may quote data; or raises it."""
        if self._rules.allow_errors:
            raise error
        what = str(error) if isinstance(error, InputError) else type(error).__name__
        frames = "".join(traceback.format_tb(error.__traceback__))
        _log.error("cordp: %s (allow_errors shows more): %s\n%s", outcome, what, frames)
