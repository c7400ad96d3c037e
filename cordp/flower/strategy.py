"""The server's side: wraps a Flower strategy, which then sees only each round's private mean."""

import copy
import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import Literal

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy.fedopt import FedOpt

from cordp.flower.clipping import Adaptation
from cordp.flower.run import Recipe, Session
from cordp.flower.weights import Weights, buffer_patterns, marked_buffers
from cordp_common.errors import ConfigError
from cordp_common.limits import whole
from cordp_common.planning.budget import MAX_ROUNDS
from cordp_common.planning.plan import Degree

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

    Args:
        strategy: FedAvg, or one built on its mean such as FedAvgM, FedAdam or FedProx. It samples
            the nodes and makes the next model.
        epsilon: The total ε over the rounds of one `start`.
        clip: The largest norm of a node's whole update.
        delta: The total δ.
        dropout_rate: The share of a round's nodes whose failure the noise is tuned for.
        max_colluders: The nodes that may collude with the server. The default is 5% of the first
            round's nodes.
        degree: The degree of the pair graph, as in `cordp.plan`.
        random_placement: Whether the plan may assume that colluders are placed at random.
        expected_dropout_rate: Tunes the noise for each node failing with this probability, in
            place of `dropout_rate`.
        adjacency: "zero-out" gives a weaker guarantee, which each node must allow.
        max_participations: The most rounds that one node uploads in. The noise is for so many.
        buffers: Names or glob patterns of float arrays that are not averaged.
        adaptive_clipping: Whether the norm moves between rounds, with `clip` as its ceiling.
        initial_clipping_norm: The first round's norm, under adaptive clipping.
        target_clipped_quantile: The share of updates that adaptive clipping aims to clip.
        clip_norm_lr: How fast the norm moves.
        clipped_count_stddev: The noise in the count of clipped updates.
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
        expected_dropout_rate: float | None = None,
        adjacency: Literal["replace", "zero-out"] = "replace",
        max_participations: int | None = None,
        buffers: Collection[str] = (),
        adaptive_clipping: bool = False,
        initial_clipping_norm: float = Adaptation.initial_clipping_norm,
        target_clipped_quantile: float = Adaptation.target_clipped_quantile,
        clip_norm_lr: float = Adaptation.clip_norm_lr,
        clipped_count_stddev: float | None = None,
    ) -> None:
        if not isinstance(strategy, flower.FedAvg) or isinstance(strategy, _NEED_EACH_UPDATE):
            raise ConfigError(
                f"cannot wrap {type(strategy).__name__}: cordp gives only the mean update, "
                "so use FedAvg, FedAvgM, FedProx, FedAdam, FedAdagrad, FedYogi or a subclass"
            )
        self._inner = strategy
        self._recipe = Recipe(
            epsilon=epsilon,
            delta=delta,
            clip=clip,
            dropout_rate=dropout_rate,
            expected_dropout_rate=expected_dropout_rate,
            max_colluders=max_colluders,
            degree=degree,
            random_placement=random_placement,
            adjacency=adjacency,
            max_participations=max_participations,
        )
        adaptation = Adaptation(
            initial_clipping_norm=initial_clipping_norm,
            target_clipped_quantile=target_clipped_quantile,
            clip_norm_lr=clip_norm_lr,
            clipped_count_stddev=clipped_count_stddev,
        )
        if not adaptive_clipping and adaptation != Adaptation():
            raise ConfigError("the arguments of adaptive clipping need adaptive_clipping=True")
        self._adaptation = adaptation if adaptive_clipping else None
        self._buffers = buffer_patterns(buffers)
        self._rounds, self._timeout = 0, 0.0
        self._session: Session | None = None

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
        self._session = None
        configs = (train_config, evaluate_config)
        try:
            result = super().start(grid, initial_arrays, num_rounds, timeout, *configs, evaluate_fn)
        except Exception:  # not an interrupt, which must not wait for the nodes
            self._close(grid)
            raise
        self._close(grid)
        return result

    def summary(self) -> None:
        _log.info("\t├──> cordp: %s", self._recipe)
        if self._adaptation is not None:
            _log.info("\t├──> cordp: %s", self._adaptation)
        self._inner.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The wrapped strategy's messages, each with what its node needs to add the noise."""
        messages = self._inner.configure_train(server_round, arrays, config, grid)
        sampled = {message.metadata.dst_node_id: message for message in messages}
        if not sampled:
            return []
        self._session = self._session or self._open(len(sampled), arrays)
        # Flower's own strategies sample at random. A subclass may have reasons for its choice.
        refill = self._inner.configure_train.__module__.startswith("flwr.")
        return self._session.open_round(server_round, arrays, sampled, grid, refill=refill)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Decodes the mean and hands it to the wrapped strategy, as if from a single node."""
        outcome = None if self._session is None else self._session.close_round(replies)
        if outcome is None:
            _log.warning("cordp: round %d has no upload, so the model stays", server_round)
            return None, None
        merged = self._merge(outcome.replies)
        merged.content[self._inner.arrayrecord_key] = outcome.mean
        arrays, theirs = self._inner.aggregate_train(server_round, [merged])
        if arrays is not None:
            # FedAdam and its kin divide by the update's size, which cancels its weight.
            if isinstance(self._inner, FedOpt) and outcome.weight < 1:
                arrays = outcome.start.towards(arrays, outcome.weight)
            arrays = outcome.start.restore_buffers(arrays)
        return arrays, MetricRecord({**(theirs or {}), **outcome.figures})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The wrapped strategy's messages, to only those nodes that let some metric out."""
        if self._session is None or not (willing := self._session.directory.evaluators):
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

    def _open(self, nodes: int, arrays: ArrayRecord) -> Session:
        if not self._rounds:
            raise ConfigError("run CordpStrategy with start(), which tells it the number of rounds")
        buffers = marked_buffers(arrays, self._buffers)
        weights = Weights(arrays, buffers)
        if warning := weights.warning:
            _log.warning("cordp: %s", warning)
        dim = weights.vector.size + (self._adaptation is not None)
        plan = self._recipe.plan(nodes, dim, self._rounds)
        _log.info("cordp: planned against %d colluders among %d nodes", plan.max_colluders, nodes)
        if plan.dropout_warning:
            rate = "dropout_rate" if plan.expected_dropout_rate is None else "expected_dropout_rate"
            _log.warning("cordp: one failing node will waste a round; raise %s", rate)
        return Session(self._recipe, plan, buffers, self._adaptation, self._timeout)

    def _close(self, grid: Grid) -> None:
        if self._session is not None:
            self._session.close(grid)


def pooled(replies: Iterable[RecordDict], weight_key: str) -> MetricRecord:
    """Each metric's mean over the nodes that gave it, with `weight_key` set to 1.

    A mean is weighted by `weight_key` only if all of those nodes gave a positive one.
    """
    given: dict[str, list[tuple[object, object]]] = defaultdict(list)
    for content in replies:
        for record in content.metric_records.values():
            for name, value in record.items():
                given[name].append((value, record.get(weight_key)))
    means = MetricRecord()
    for name, pairs in given.items():
        values, weights = zip(*pairs, strict=True)
        if len({np.shape(value) for value in values}) == 1:  # lists of unequal length have no mean
            usable = all(isinstance(weight, int | float) and weight > 0 for weight in weights)
            means[name] = np.average(values, 0, weights if usable else None).tolist()
    means[weight_key] = 1
    return means
