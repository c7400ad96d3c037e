"""Holds each upload until a moment that is fixed without the rows.

A study's time could show whether anybody matched its filter. So each stage is first rehearsed on
`max_rows` made-up rows that are all used, and the real sum is kept back for twice that long. This
is a defence, and not a proof.
"""

import copy
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cordp.network import table
from cordp.study import Study
from cordp.study.layout import Layout
from cordp.study.totals import Totals
from cordp.study.variables import Rows
from cordp_common.errors import PrivacyError, SessionError
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

log = logging.getLogger("cordp.node")

T = TypeVar("T")

MARGIN_SECONDS = 0.25
"""Added to every hold, so that a busy machine is not taken for a slow study."""
_MOST_REHEARSED = 1_000_000  # rows; the time for more is scaled up from theirs


class Hold:
    """One node's clock. `on_overrun` is told of work that gave no sum in the time that it had."""

    def __init__(self, schema: table.Schema, site: str, on_overrun: Callable[[], None]) -> None:
        rows = min(schema.max_rows, _MOST_REHEARSED)
        self._table, self._scale = table.made_up(schema, rows), schema.max_rows / rows
        self._site, self._on_overrun = site, on_overrun
        self._rehearsed: tuple[Study, list[Totals]] | None = None
        self._holding, self._closing = threading.Lock(), threading.Event()
        self.seconds = 0.0
        """The time that all holds have taken, with their rehearsals."""

    def __call__(
        self, work: Callable[[], T], study: Study, plan: Plan, earlier: Sequence[Result]
    ) -> T:
        """Does one stage's `work`, and returns or raises only once its time is up."""
        with self._holding:
            begun = time.monotonic()
            self._rehearse(study, plan, earlier)
            started = time.monotonic()
            allowed = 2 * self._scale * (started - begun) + MARGIN_SECONDS
            is_done = threading.Event()
            watch = threading.Thread(target=self._watch, args=(is_done, allowed), daemon=True)
            watch.start()
            try:
                done = work()
                if time.monotonic() - started <= allowed:
                    is_done.set()
                return done
            finally:
                self._wait(started, allowed)
                watch.join()
                self.seconds += (held := time.monotonic() - begun)
                log.debug("held a stage", extra={"seconds": held})

    @property
    def is_under_way(self) -> bool:
        return self._holding.locked()

    def wait_until_over(self) -> None:
        """Returns when no hold is under way, even one whose study was cancelled."""
        with self._holding:
            pass

    def forget(self) -> None:
        """Drops what was prepared for a study, so that its next rehearsal is a whole one."""
        self._rehearsed = None

    def close(self) -> None:
        """Ends any hold with an error, so that its sum is never sent."""
        self._closing.set()

    def _rehearse(self, study: Study, plan: Plan, earlier: Sequence[Result]) -> None:
        rehearsed = self._rehearsed
        if rehearsed is None or rehearsed[0] != study or not earlier:
            site = self._table.site_for(Study.from_canonical(study.canonical), self._site)
            self._rehearsed = rehearsed = study, list(_all_used(study, site.table))
        for totals in rehearsed[1]:
            totals.after(earlier, plan)

    def _watch(self, is_done: threading.Event, allowed: float) -> None:
        """Counts an overrun or a failure at the moment when the hub can tell, and no later: the
        hub could make the node stop before the work ends."""
        if not is_done.wait(allowed) and not self._closing.is_set():
            log.warning("a stage had no sum within the %.3g s that it was given", allowed)
            self._on_overrun()

    def _wait(self, started: float, allowed: float) -> None:
        doublings = max(0, math.ceil(math.log2(max(time.monotonic() - started, 1e-9) / allowed)))
        if self._closing.wait(started + allowed * 2**doublings - time.monotonic()):
            raise SessionError("the node is stopping")


def _all_used(study: Study, rows: Rows) -> Iterator[Totals]:
    """The study's work on as many rows, which no filter drops and no table or model leaves out.

    Each curve and model gets rows of its own, since those that suit one may be of no use to
    another. Raises PrivacyError if it would still leave out most of them.
    """
    design, rng = study.design, np.random.default_rng(0)
    numbers = {each.name: rng.uniform(each.low, each.high, rows.count) for each in design.measures}
    levels = {
        each.name: rng.integers(len(each.categories), size=rows.count, dtype=np.int32)
        for each in design.factors
    }
    rows, plain = replace(rows, numbers=numbers, levels=levels, kept=None), []
    for analysis in design.analyses:
        keys = [part.key for part in analysis.parts(design)]
        if (own := analysis.assume(rows, rng)) is rows:
            plain += keys
            continue
        layout = _only(study.layout, keys)
        blocks = [slot.block for slot in layout.slots.values()]
        if any(block.used(block.prepared(own)).mean() < 0.5 for block in blocks):
            raise PrivacyError(
                "the study cannot be rehearsed, as a curve or model leaves out most made-up rows; "
                "give each of its parts a column of its own"
            )
        yield Totals(design, layout, own)
        if own.person is not None and any(block.sums_rows for block in blocks):
            # A person with spells in several groups costs far more than one in a single group.
            yield Totals(design, layout, replace(own, person=own.person // 2))
    yield Totals(design, _only(study.layout, plain), rows)


def _only(layout: Layout, keys: list[str]) -> Layout:
    """The same vector, in which only these blocks are filled."""
    part = copy.copy(layout)
    part.slots = {key: layout.slots[key] for key in keys}
    part.overall = {key: layout.overall[key] for key in keys if key in layout.overall}
    return part
