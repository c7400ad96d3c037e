"""Averages the metrics that nodes chose to let out, which need not be the same on every node."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from flwr.app import MetricRecord, RecordDict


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
