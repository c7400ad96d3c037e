"""How a section lays its records out: overall and then by group, with long parts folded away."""

from collections.abc import Callable, Sequence

from cordp.study.report.markup import Row, folded, group_name, note, table
from cordp.study.report.plots import Axis
from cordp.study.variables import Group
from cordp.study.wording import Record

_OPEN_ROWS = 25  # a longer table has its rest folded away
_DETAILED_GROUPS = 48  # further groups have their bins, categories and models in the CSV alone

Records = Sequence[Record]
Section = tuple[str, str]
"""A title and its content, in HTML."""


def _own_group(record: Record) -> Group:
    return dict(record["group"])


def overall_and_groups(
    records: Records,
    show: Callable[[Records], str],
    group_of: Callable[[Record], Group] = _own_group,
) -> str:
    overall, groups, rest = by_group(records, group_of)
    each = "".join(f"<h3>{group_name(group_of(group[0]))}</h3>\n{show(group)}" for group in groups)
    return show(overall) + (folded("By group", each + rest) if groups else "")


def long_table(first: str, unit: str, rows: Sequence[Row], axis: Axis | None = None) -> str:
    scale = axis.ticks if axis else ""
    if len(rows) <= _OPEN_ROWS + 5:
        return table(first, unit, rows, scale)
    start, rest = (
        table(first, unit, part, scale) for part in (rows[:_OPEN_ROWS], rows[_OPEN_ROWS:])
    )
    return start + folded(f"{len(rows) - _OPEN_ROWS:,} more", rest)


def by_group(
    records: Records, group_of: Callable[[Record], Group] = _own_group
) -> tuple[Records, Sequence[Records], str]:
    """The overall records, those of each group that is shown in detail, and a note on the rest."""
    found: dict[frozenset[tuple[str, str]], list[Record]] = {frozenset(): []}
    for record in records:
        found.setdefault(frozenset(group_of(record).items()), []).append(record)
    overall, *groups = found.values()
    hidden = len(groups) - _DETAILED_GROUPS
    rest = note(f"{hidden:,} more groups are in statistics.csv.") if hidden > 0 else ""
    return overall, groups[:_DETAILED_GROUPS], rest


def of(records: Records, statistic: str) -> list[Record]:
    return [record for record in records if record["statistic"] == statistic]
