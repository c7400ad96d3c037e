"""The files that a round of a study leaves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cordp.study.page import page
from cordp.study.sheet import statistics_csv
from cordp.study.study import Study
from cordp.study.wording import Record

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result


def files(
    study: Study, result: "Result", plan: "Plan", statistics: Sequence[Record]
) -> dict[str, bytes]:
    """statistics.csv and report.html, by name.

    Each of several rounds is a study of its own, and has a copy under its own number too.
    """
    made = {
        "statistics.csv": statistics_csv(statistics),
        "report.html": page(study, result, plan, statistics).encode(),
    }
    if plan.rounds == 1:
        return made
    return {f"round-{result.round:04}-{name}": data for name, data in made.items()} | made
