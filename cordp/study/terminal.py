"""A study's statistics as tables in a terminal."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from cordp.study import wording
from cordp.study.study import Study
from cordp.study.wording import Record
from cordp.tables import Table
from cordp_common.errors import printable

if TYPE_CHECKING:
    from cordp.study.basis import Basis
    from cordp_common.planning.plan import Plan

_MOST_LINES = 400
_SHORT_REASON = 16
_Columns = Mapping[str, Callable[[Record], str]]


def shown(
    study: Study, plan: "Plan", statistics: Sequence[Record], basis: "Basis | None" = None
) -> Iterator[str | Table]:
    """A table for each group, as far as a screen's history is worth filling, and the guarantee."""
    columns: dict[str, Callable[[Record], str]] = {
        "value": _value,
        "95% interval": wording.interval,
        "with sampling": _population_interval,
    }
    if any(record["p_value"] is not None for record in statistics):
        columns["p"] = wording.p_value
    if "true_value" in statistics[0]:
        columns["true value"] = _true_value
    if "rmse" in statistics[0]:
        columns["rms error"] = lambda r: "" if r["rmse"] is None else wording.error_size(r["rmse"])
        columns["covered"] = lambda r: "" if r["coverage"] is None else f"{r['coverage']:.0%}"
    listed = [record for record in statistics if record["statistic"] != "covariance"]
    for group, run in itertools.groupby(listed[:_MOST_LINES], lambda r: r["group"]):
        records = list(run)
        cautions = list(dict.fromkeys(r["caution"] for r in records if r["caution"]))
        yield _table(wording.group_name(group), records, columns, cautions)
        for number, caution in enumerate(cautions, 1):
            yield printable(f"[{number}] Caution: {caution}")
        yield from _events(records)
        yield from _long_reasons(records)
    if (hidden := len(listed) - _MOST_LINES) > 0:
        yield f"\n{hidden:,} more statistics are in --json and in --output's files."
    if len(listed) < len(statistics):
        yield "\nThe covariances of each model's terms are in --json and in statistics.csv."
    if basis and (said := [*basis.sites_in_words(printable), *basis.losses_in_words(printable)]):
        yield "\n".join(["", *said])
    yield (
        "\nThe first interval is for the privacy noise alone, and the second for the population. "
        f"Counts are of {study.design.units}.\n"
        f"Guarantee: {printable(wording.guarantee(study.design, plan))}"
    )


def _value(record: Record) -> str:
    shown = wording.rounded(record)
    return "none" if record["value"] is None and len(shown) > _SHORT_REASON else shown


def _events(records: Sequence[Record]) -> Iterator[str]:
    named = ((_subject(record), record["event"]) for record in records if record["event"])
    for subject, event in dict.fromkeys(named):
        yield printable(f"{subject}: the event is {event}")


def _long_reasons(records: Sequence[Record]) -> Iterator[str]:
    """The reasons that do not fit in the table, once for each column."""
    lacking = [(_subject(r), wording.reason(r)) for r in records if r["value"] is None]
    for column, reason in dict.fromkeys(lacking):
        if len(reason) > _SHORT_REASON:
            yield printable(f"{column}: {reason}")


def _population_interval(record: Record) -> str:
    whole = wording.with_sampling(record)
    return "" if whole is record else wording.interval(whole)


def _true_value(record: Record) -> str:
    if record["true_value"] is None:
        return "none"
    if record["value"] is None:
        return f"{record['true_value']:.4g}"
    return wording.rounded(record, "true_value")


def _table(title: str, records: Iterable[Record], columns: _Columns, cautions: list[str]) -> Table:
    """A figure with a caution has that one's number after its value."""
    rows = []
    for record in records:
        value, *others = (show(record) for show in columns.values())
        if record["caution"]:
            value += f" [{cautions.index(record['caution']) + 1}]"
        rows.append((f"{_subject(record)}: {wording.statistic_name(record)}", value, *others))
    return Table(title, ("statistic", *columns), rows)


def _subject(record: Record) -> str:
    """A second or later table of one kind is told from the first by its number."""
    number = f" #{record['model'] + 1}" if record["model"] else ""
    return f"{record['column']}{number}"
