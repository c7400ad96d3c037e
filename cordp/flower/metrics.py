"""The metrics that nodes let out: one form for a train reply, and their mean on the server."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
from flwr.app import MetricRecord, RecordDict

Figures = dict[str, float | list[float]]


def as_floats(metrics: MetricRecord) -> Figures:
    """The finite metrics, all as floats, so that a type tells nothing."""
    arrays = {name: np.asarray(value, np.float64) for name, value in metrics.items()}
    return {name: array.tolist() for name, array in arrays.items() if np.isfinite(array).all()}


def completed(
    names: Iterable[str], given: Figures, earlier: Mapping[str, float | list[float]]
) -> Figures:
    """Every name in sorted order, whatever training gave. A gap takes its earlier value, or 0."""
    return {name: given.get(name, earlier.get(name, 0.0)) for name in sorted(names)}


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
