"""The server's side: wraps a Flower strategy, which then sees only each round's private mean."""

import copy
import logging
import math
import os
from collections.abc import Callable, Iterable
from functools import partial

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid
from flwr.serverapp import strategy as flower

from cordp.flower.directory import Directory, content_of
from cordp.flower.metrics import pooled
from cordp.flower.round import Round
from cordp.flower.weights import Weights
from cordp_common.checks import number, whole
from cordp_common.errors import ConfigError, RefusedError, SessionError
from cordp_common.limits import MAX_CLIENTS, SESSION_ID_BYTES
from cordp_common.planning import planner
from cordp_common.planning.plan import Degree
from cordp_common.planning.settings import CLIP_RANGE, DELTA_RANGE, EPSILON_RANGE, MAX_ROUNDS
from cordp_common.transport.messages import Terms
from cordp_server.roster import Roster

_log = logging.getLogger("flwr.cordp")  # under Flower's logger, which `flwr log` shows

_NEED_EACH_UPDATE = (
    flower.Bulyan,
    flower.FedMedian,
    flower.FedTrimmedAvg,
    flower.FedXgbBagging,
    flower.FedXgbCyclic,
    flower.MultiKrum,
    flower.QFedAvg,
)


class CordpStrategy(flower.Strategy):
    """Runs `strategy` on the private mean of the nodes' updates. The nodes need `CordpMod`.

    `strategy` is FedAvg or one built on its mean, such as FedAvgM, FedAdam or FedProx. It samples
    the nodes and makes the next model. `epsilon` and `delta` are totals over the rounds of one
    `start`, and `clip` bounds the norm of a node's whole update. Each round's noise is tuned for
    `dropout_rate` of its nodes failing. `max_colluders` defaults to 5% of the first round's nodes.
    """

    def __init__(
        self,
        strategy: flower.Strategy,
        *,
        epsilon: float,
        clip: float,
        delta: float = 1e-5,
        dropout_rate: float = 0.1,
        max_colluders: int | None = None,
        degree: Degree = "auto",
        random_placement: bool = False,
    ) -> None:
        if not isinstance(strategy, flower.FedAvg) or isinstance(strategy, _NEED_EACH_UPDATE):
            raise ConfigError(
                f"cannot wrap {type(strategy).__name__}: cordp gives only the mean update, "
                "so use FedAvg, FedAvgM, FedProx, FedAdam, FedAdagrad, FedYogi or a subclass"
            )
        self._inner = strategy
        self._epsilon = number("epsilon", epsilon, *EPSILON_RANGE)
        self._delta = number("delta", delta, *DELTA_RANGE)
        self._clip = number("clip", clip, *CLIP_RANGE)
        self._dropout_rate = number("dropout_rate", dropout_rate, 0, 0.99)
        if max_colluders is not None:
            whole("max_colluders", max_colluders, 0, MAX_CLIENTS)
        self._max_colluders = max_colluders
        self._plan = partial(planner.plan, degree=degree, random_placement=random_placement)
        self._rounds, self._timeout = 0, 0.0
        self._directory: Directory | None = None
        self._round: Round | None = None
        self._sent: list[Message] = []

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> flower.Result:
        """As Flower's `start`. Each call is a new session, which spends the budget again."""
        self._rounds, self._timeout = whole("num_rounds", num_rounds, 1, MAX_ROUNDS), timeout
        self._directory = None
        return super().start(
            grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
        )

    def summary(self) -> None:
        _log.info(
            "\t├──> cordp: epsilon %g and delta %g in total, clip %g, dropout rate %g",
            *(self._epsilon, self._delta, self._clip, self._dropout_rate),
        )
        self._inner.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The wrapped strategy's messages, each with what its node needs to add the noise."""
        self._round = None
        messages = self._inner.configure_train(server_round, arrays, config, grid)
        sampled = {message.metadata.dst_node_id: message for message in messages}
        if not sampled:
            return []
        weights = Weights(arrays)
        directory = self._directory or self._open_session(len(sampled), weights.vector.size)
        if not directory.asked.issuperset(sampled):
            self._collect_keys(directory, grid, sampled)
        cohort = [node for node in sampled if node in directory]
        # A node that gave no key is asked again alongside the round, and may join the next.
        requests = directory.requests(node for node in sampled if node not in directory)
        self._round = current = self._seat(directory, server_round, cohort, weights)
        self._sent = requests + ([current.instruct(sampled[n]) for n in cohort] if current else [])
        return self._sent

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Decodes the mean and hands it to the wrapped strategy, as if from a single node."""
        counted = [
            reply for node, reply in _senders(self._sent, replies) if self._take(node, reply)
        ]
        current, self._round, self._sent = self._round, None, []
        if current is None or not counted:
            _log.warning("cordp: round %d has no upload, so the model stays", server_round)
            return None, None
        mean, figures = current.decode()
        merged = self._merge(counted)
        merged.content[self._inner.arrayrecord_key] = mean
        arrays, theirs = self._inner.aggregate_train(server_round, [merged])
        if arrays is not None:
            arrays = current.weights.restore_buffers(arrays)
        return arrays, MetricRecord({**(theirs or {}), **figures})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The wrapped strategy's messages, to only those nodes that let some metric out."""
        if self._directory is None or not (willing := self._directory.evaluators):
            return []
        messages = self._inner.configure_evaluate(server_round, arrays, config, grid)
        return [message for message in messages if message.metadata.dst_node_id in willing]

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Hands the wrapped strategy each metric's mean, as if from a single node."""
        if not (answers := [reply for reply in replies if reply.has_content()]):
            return None
        return self._inner.aggregate_evaluate(server_round, [self._merge(answers)])

    def _merge(self, replies: list[Message]) -> Message:
        """One reply that stands for all, with the means of their metrics."""
        metrics = pooled([reply.content for reply in replies], self._inner.weighted_by_key)
        merged = copy.copy(replies[0])
        merged.content = RecordDict({"metrics": metrics})
        return merged

    def _open_session(self, nodes: int, dim: int) -> Directory:
        if not self._rounds:
            raise ConfigError("run CordpStrategy with start(), which tells it the number of rounds")
        colluders = nodes // 20 if self._max_colluders is None else self._max_colluders
        if nodes <= colluders:
            raise ConfigError(
                f"max_colluders is {colluders}, but the first round has only {nodes} nodes; "
                "raise the strategy's min_train_nodes"
            )
        plan = self._plan(
            clients=nodes,
            min_responders=self._threshold(nodes, colluders),
            max_colluders=colluders,
            dim=dim,
            epsilon=self._epsilon,
            delta=self._delta,
            clip=self._clip,
            rounds=self._rounds,
        )
        _log.info("cordp: planned against %d colluders among %d nodes", colluders, nodes)
        if plan.dropout_warning:
            _log.warning("cordp: one failing node will waste a round; raise dropout_rate")
        terms = Terms(session_id=os.urandom(SESSION_ID_BYTES), plan=plan, live=True)
        self._directory = Directory(terms)
        return self._directory

    def _threshold(self, nodes: int, colluders: int) -> int:
        """t, rounded down so that a small cohort still allows for a dropout."""
        return max(colluders + 1, nodes - math.ceil(round(nodes * self._dropout_rate, 6)))

    def _collect_keys(self, directory: Directory, grid: Grid, sampled: Iterable[int]) -> None:
        """Asks every node not asked before, sampled or not, to spare later rounds the trip."""
        first = not directory.asked
        nodes = {*grid.get_node_ids(), *sampled} - directory.asked
        requests = directory.requests(nodes)
        replies = grid.send_and_receive(requests, timeout=self._timeout)
        for node, reply in _senders(requests, replies):
            directory.admit(node, reply)
        if first and not any(node in directory for node in nodes):
            raise SessionError(
                f"no node gave a key (is CordpMod on the ClientApp?): {directory.latest_fault}"
            )

    def _seat(
        self, directory: Directory, server_round: int, cohort: list[int], weights: Weights
    ) -> Round | None:
        terms, nodes = directory.terms, len(cohort)
        if nodes <= (colluders := terms.plan.max_colluders):
            _log.warning("cordp: %d nodes are too few for %d colluders", nodes, colluders)
            return None
        plan = planner.replan(terms.plan, nodes, self._threshold(nodes, colluders))
        roster = Roster.draw(terms.session_id, plan, [directory.enrolment(n) for n in cohort])
        return Round(terms, server_round, roster, weights)

    def _take(self, node: int, reply: Message) -> bool:
        """Files a reply as a key or an upload, and says whether an upload was counted."""
        if self._directory is None:
            return False
        if self._round is None or node not in self._round:
            self._directory.admit(node, reply)
            return False
        try:
            self._round.count(node, content_of(reply))
        except (SessionError, RefusedError) as error:
            _log.info("cordp: node %d is not counted: %s", node, error)
            if reply.has_error() and reply.error.code == ErrorCode.MOD_FAILED_PRECONDITION:
                self._directory.forget(node)
            return False
        return True


def _senders(sent: list[Message], replies: Iterable[Message]) -> list[tuple[int, Message]]:
    """Each reply with its node, leaving out those that the SuperLink makes for a lost node."""
    nodes = {message.metadata.dst_node_id for message in sent}
    return [(node, reply) for reply in replies if (node := reply.metadata.src_node_id) in nodes]
