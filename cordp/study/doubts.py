"""Where a site's rows, or the study itself, may give a figure that means something else.

These are for the site alone, and change nothing that it sends. They quote no cell.
"""

from collections.abc import Iterator

import numpy as np

from cordp.inputs.names import listed, quoted
from cordp.study.design import Design
from cordp.study.events import Event
from cordp.study.expressions import Expression
from cordp.study.fields import child_key
from cordp.study.followup import FollowUp
from cordp.study.models import Model
from cordp.study.survival import Survival
from cordp.study.variables import Factor, Mask, Measure, Rows, Variable

_MANY_ROWS = 20  # fewer may well all end alike


def doubts_of(design: Design, rows: Rows) -> list[str]:
    """Each is given once, though several tables may share it."""
    return list(dict.fromkeys(_doubts(design, rows)))


def expressions_of(design: Design) -> dict[str, Expression]:
    """By the key under which the study file has each."""
    sources = {f"{child_key('columns', n)}.from": c.source for n, c in design.columns.items()}
    return {key: each for key, each in ({"where": design.where} | sources).items() if each}


def _doubts(design: Design, rows: Rows) -> Iterator[str]:
    for place, expression in expressions_of(design).items():
        yield from (f"in the study's {place}, {doubt}" for doubt in expression.doubts)
    for model in design.asked(Model):
        if model.event:
            yield from _of_event(design, model.event, rows, takes_shares=True)
        if model.exposure:
            yield from _of_exposure(model.outcome, model.exposure, rows)
            yield from _of_repeated_outcome(model.outcome, rows)
        if model.case_weights:
            yield from _of_weights(model.case_weights, rows)
    for table in design.asked(Survival):
        yield from _of_event(design, table.follow_up.event, rows, takes_shares=False)
        yield from _of_times(design, table.follow_up, rows)
        if table.entry:
            yield from _of_spells(table.follow_up, table.entry, rows)
        else:
            yield from _of_changes(design, table, rows)
        if table.case_weights:
            yield from _of_weights(table.case_weights, rows)


def _count(rows: Rows, chosen: Mask) -> int:
    """Of the rows that the study keeps."""
    return int(np.count_nonzero(chosen & rows.identified()))


def _of_event(design: Design, event: Event, rows: Rows, takes_shares: bool) -> Iterator[str]:
    column, name = event.column, quoted(event.column.name)
    advice = "list the column's codes as its categories, and name the event with event_value"
    if design.version < 3:
        advice += ", under version = 3"
        if not (event.is_evident or event.value.casefold() == "yes"):
            yield (
                f"the event is {name} = {quoted(event.value)}, and no other value of it is one. "
                f"If another is meant, the study must {advice}"
            )
    yield from _of_constant_event(event, rows)
    if isinstance(column, Factor):
        if count := _count(rows, rows.levels[column.name] == len(column.categories)):
            yield (
                f"{count:,} row(s) are left out of a curve or model, as their {name} is not "
                f"listed; the event is {quoted(event.value)}. Check that both are coded alike"
            )
        return
    values = rows.numbers[column.name]
    is_odd = (values < 0) | (values > 1)
    if not takes_shares:
        is_odd |= (values > 0) & (values < 1)
    if count := _count(rows, is_odd):
        events = _count(rows, is_odd & event.happened(rows))
        yield (
            f"{count:,} value(s) of {name} are neither 0 nor 1. The event is {event.value}, and "
            f"{events:,} of them count as it. Recode them, or the study must {advice}"
        )


def _of_constant_event(event: Event, rows: Rows) -> Iterator[str]:
    shares = event.shares(rows)[rows.complete([event.column])]
    if len(shares) >= _MANY_ROWS and (shares.max() == 0 or shares.min() == 1):
        yield (
            f"{'every' if shares[0] else 'no'} row has the event, which is "
            f"{quoted(event.column.name)} = {quoted(event.value)}. If that is not so, check that "
            "the file and the study code it alike"
        )


def _of_times(design: Design, follow_up: FollowUp, rows: Rows) -> Iterator[str]:
    time = follow_up.time
    name, values = quoted(time.name), rows.numbers[time.name]
    negative = _count(rows, values < min(time.low, 0))
    fate = f"count as an event or a censoring at {time.low:g}"
    if follow_up.entry:
        fate = "are left out"
    if negative:
        yield (
            f"{negative:,} follow-up time(s) in {name} are negative, and {fate}. Check the dates "
            "and their order, or leave those rows out with `where`"
        )
    if early := _count(rows, values < time.low) - negative:
        yield f"{early:,} follow-up time(s) in {name} end before its range starts, and {fate}"
    if late := _count(rows, values > time.high):
        others = (each for each in design.analyses if not isinstance(each, Survival))
        is_shared = any(time in p.block.columns for each in others for p in each.parts(design))
        elsewhere = ", and count as that in its other statistics" * is_shared
        yield (
            f"{late:,} follow-up time(s) in {name} outlast its range, so they are censored at "
            f"{time.high:g}{elsewhere}"
        )


def _of_changes(design: Design, table: Survival, rows: Rows) -> Iterator[str]:
    """Without an entry, a person's last row stands for all of their follow-up."""
    if rows.person is None:
        return
    columns = (table.by, *table.predictors, table.strata, table.case_weights, *design.group_by)
    changes = {column.name: _changing(column, rows) for column in columns if column}
    if names := [name for name, people in changes.items() if people.any()]:
        count = np.count_nonzero(np.any(list(changes.values()), axis=0))
        version = ", under version = 3" if design.version < 3 else ""
        yield (
            f"{listed(names)} changes within people, for {count:,} of them. Survival takes one row "
            "for each person, as if its value had held from the start, which can make a treatment "
            "with no effect look protective. If each row is a spell, the study must name its "
            f"start with entry{version}; otherwise give every row the value at the start"
        )


def _changing(column: Variable, rows: Rows) -> Mask:
    """Which people have two different values in this column."""
    assert rows.person is not None
    has_value = rows.complete([column])
    cells = rows.numbers if isinstance(column, Measure) else rows.levels
    people, values = rows.person[has_value], cells[column.name][has_value]
    one_value = np.zeros(rows.person.max(initial=0) + 1, values.dtype)
    one_value[people] = values
    return np.bincount(people[values != one_value[people]], minlength=len(one_value)) > 0


def _of_spells(follow_up: FollowUp, entry: Measure, rows: Rows) -> Iterator[str]:
    start, stop = rows.numbers[entry.name], rows.numbers[follow_up.time.name]
    if count := _count(rows, (start < entry.low) | (start > entry.high)):
        yield (
            f"{count:,} value(s) of {quoted(entry.name)} are outside its range. As entries they "
            f"are limited only by the range of {quoted(follow_up.time.name)}; any other use of "
            "the column clamps them"
        )
    if count := _count(rows, stop <= start):
        events = _count(rows, (stop <= start) & follow_up.event.happened(rows))
        yield (
            f"{count:,} row(s) end at or before their {quoted(entry.name)}, and are left out, "
            f"{events:,} of them with the event. {quoted(follow_up.time.name)} is when a spell "
            "ends, on the same scale as its entry, and not its length"
        )
    if rows.person is None:
        return
    is_spell = rows.complete(follow_up.columns) & (start < stop)
    order = np.flatnonzero(is_spell)[np.lexsort((start[is_spell], rows.person[is_spell]))]
    earlier, later = order[:-1], order[1:]
    is_same_person = rows.person[earlier] == rows.person[later]
    if count := int(np.count_nonzero(is_same_person & (start[later] < stop[earlier]))):
        yield (
            f"{count:,} spell(s) have their {quoted(entry.name)} before the end of the same "
            "person's last one. Time that spells overlap counts once"
        )
    if count := int(np.count_nonzero(is_same_person & follow_up.event.happened(rows)[earlier])):
        yield (
            f"{count:,} spell(s) follow one in which the same person had the event "
            f"{quoted(follow_up.event.name)}, and the first event ends follow-up. If that column "
            "says how the person ended up, set it on their last spell alone"
        )


def _of_exposure(outcome: Variable, exposure: Measure, rows: Rows) -> Iterator[str]:
    name, values = quoted(exposure.name), rows.numbers[exposure.name]
    if count := _count(rows, values <= 0):
        events = _count(rows, (values <= 0) & (rows.numbers[outcome.name] > 0))
        yield (
            f"{count:,} row(s) have an exposure of 0 or less in {name}, and are left out of its "
            f"model, {events:,} of them with an event in {quoted(outcome.name)}"
        )
    if count := _count(rows, (values > 0) & (values < exposure.low)):
        yield (
            f"{count:,} row(s) have an exposure below the range of {name}. It counts as "
            f"{exposure.low:g}, which understates their rate"
        )
    if count := _count(rows, values > exposure.high):
        yield (
            f"{count:,} row(s) have an exposure beyond the range of {name}. It "
            f"counts as {exposure.high:g} but all their events count, which overstates their rate"
        )


def _of_repeated_outcome(outcome: Variable, rows: Rows) -> Iterator[str]:
    """A person's rows are added up, so a final status that is copied to each counts as often."""
    if rows.person is None:
        return
    has_event = rows.identified() & (rows.numbers[outcome.name] > 0)
    changes = _changing(outcome, rows)
    repeats = np.bincount(rows.person[has_event], minlength=len(changes)) > 1
    if (count := np.count_nonzero(repeats)) >= _MANY_ROWS and not changes.any():
        yield (
            f"{quoted(outcome.name)} never changes within a person, and {count:,} people have an "
            "event on each of several rows. A model with an exposure adds them up. If that column "
            "says how the person ended up, set it on their last row alone"
        )


def _of_weights(weights: Measure, rows: Rows) -> Iterator[str]:
    name, values = quoted(weights.name), rows.numbers[weights.name]
    if _is_stored(weights):
        yield (
            f"the case weights {name} are read from the file, or are plain arithmetic on it. The "
            "guarantee holds only if each comes from that person's own data and public numbers. "
            "Weights that were fitted or scaled on this site's rows, as propensity weights often "
            "are, let one person move everybody's; make them in the study instead, with `from` "
            "and a published model"
        )
    if count := _count(rows, (values < weights.low) | (values > weights.high)):
        yield (
            f"{count:,} case weight(s) in {name} are outside the range [{weights.low:g}, "
            f"{weights.high:g}], and count as its nearest end, which changes the weighted figures"
        )


def _is_stored(weights: Measure) -> bool:
    """Whether they may be a column of the file, or arithmetic on one, as `1 / score` is.

    A published model has an exp in it, and weights by design are a choice among constants.
    """
    if weights.source is None:
        return True
    tree = weights.source.tree
    return any(
        not branch.reads_nothing and all(node.kind != "exp" for node in branch.walk())
        for branch in tree.branches()
    )
