"""Holds each upload until a moment that is fixed without the rows.

A study's time could show whether anybody matched its filter. So each stage is first rehearsed on
`max_rows` made-up rows that are all used, and the real sum is kept back for twice that long. This
is a defence, and not a proof.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cordp.network import table
from cordp.study import Site, Study
from cordp.study.variables import Rows
from cordp_common.errors import SessionError
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

log = logging.getLogger("cordp.node")

T = TypeVar("T")

MARGIN_SECONDS = 0.25
"""Added to every hold, so that a busy machine is not taken for a slow study."""
_MOST_REHEARSED = 1_000_000  # rows; the time for more is scaled up from theirs


class Hold:
    """One node's clock. `on_overrun` is told of work that took longer than it was given."""

    def __init__(self, schema: table.Schema, site: str, on_overrun: Callable[[], None]) -> None:
        rows = min(schema.max_rows, _MOST_REHEARSED)
        self._table, self._scale = table.made_up(schema, rows), schema.max_rows / rows
        self._site, self._on_overrun = site, on_overrun
        self._rehearsed: tuple[Study, Site] | None = None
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
            try:
                return work()
            finally:
                self._wait(started, allowed)
                self.seconds += (held := time.monotonic() - begun)
                log.debug("held a stage", extra={"seconds": held})

    def wait_until_over(self) -> None:
        """Returns when no hold is under way, even one whose study was cancelled."""
        with self._holding:
            self._rehearsed = None

    def forget(self) -> None:
        """Says that the worker starts afresh, and so has a study's table to prepare again."""
        self._rehearsed = None

    def close(self) -> None:
        """Ends any hold with an error, so that its sum is never sent."""
        self._closing.set()

    def _rehearse(self, study: Study, plan: Plan, earlier: Sequence[Result]) -> None:
        if self._rehearsed is None or self._rehearsed[0] != study or not earlier:
            site = self._table.site_for(Study.from_canonical(study.canonical), self._site)
            self._rehearsed = study, replace(site, table=_all_used(study, site.table))
        self._rehearsed[1].total(earlier, plan)

    def _wait(self, started: float, allowed: float) -> None:
        doublings = max(0, math.ceil(math.log2(max(time.monotonic() - started, 1e-9) / allowed)))
        if self._closing.wait(started + allowed * 2**doublings - time.monotonic()):
            raise SessionError("the node is stopping")
        if doublings:
            log.warning("a stage took longer than the %.3g s that it was given", allowed)
            self._on_overrun()


def _all_used(study: Study, rows: Rows) -> Rows:
    """As many rows, which no filter drops and no table or model finds incomplete."""
    design, rng = study.design, np.random.default_rng(0)
    numbers = {each.name: rng.uniform(each.low, each.high, rows.count) for each in design.measures}
    levels = {
        each.name: rng.integers(len(each.categories), size=rows.count, dtype=np.int32)
        for each in design.factors
    }
    used = replace(rows, numbers=numbers, levels=levels, kept=None)
    for analysis in design.analyses:
        used = analysis.assume(used, rng)
    return used
