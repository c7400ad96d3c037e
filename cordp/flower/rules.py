"""What a node agrees to: the mod's arguments, overridden by the SuperNode's own node config."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from flwr.app import Context, MetricRecord, RecordDict

from cordp_client.policy import Limits
from cordp_common.errors import ConfigError
from cordp_common.files import PathLike
from cordp_common.limits import seconds

_PREFIX = "cordp-"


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
        """These rules on one node. The run config comes from the server, so it has no say."""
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
    return _names(given, "allow_metrics must be the names of metrics")


def buffer_patterns(given: object) -> frozenset[str]:
    return _names(given, "buffers must be the names of arrays, or patterns such as '*.running_*'")


def _names(given: object, rule: str) -> frozenset[str]:
    """Names from a collection, or from text with commas, which is all a node config can hold."""
    names = given.split(",") if isinstance(given, str) else given
    if isinstance(names, Iterable):
        names = list(names)
        if all(isinstance(name, str) for name in names):
            return frozenset(name.strip() for name in names) - {""}
    raise ConfigError(f"{rule}, not {given!r}")
