"""What the page shows. All but `link` and `problem` read the journal, and block."""

import json
import math
import time
from collections.abc import Callable
from datetime import datetime

import jinja2
from markupsafe import Markup

from cordp.network import description
from cordp.network.journal import Entry, Journal
from cordp.network.node import Node
from cordp.network.outcome import read_outcome
from cordp.network.page.budget import Budget
from cordp.study import Study
from cordp_common.errors import ConfigError, printable

PER_PAGE = 20

_STATUSES = {
    "pending": "Awaits your decision",
    "approved": "Approved, not yet started",
    "running": "Running",
    "finished": "Finished",
    "declined": "Declined",
    "failed": "Failed",
    "cancelled": "Did not run",
}
_UNDER_WAY = ("pending", "approved", "running")


class Views:
    def __init__(self, node: Node, journal: Journal, token: str) -> None:
        self._node, self._journal, self._token = node, journal, token
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader("cordp.network.page", ""),
            autoescape=True,
            finalize=_visible,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        self._templates.filters.update(moment=_moment, percent=_percent, rounded_up=_rounded_up)
        self._templates.globals.update(
            node=node,
            link=self.link,
            describe=self._describe,
            statuses=_STATUSES,
            sites_are_not_hidden=description.SITES_ARE_NOT_HIDDEN,
        )

    def link(self, path: str) -> str:
        return f"{path}?token={self._token}"

    def overview(self, page: int) -> str:
        """Open requests come first, from the oldest; then the rest, from the newest."""
        entries = self._journal.asked_of_site()
        under_way = [entry for entry in entries if entry.status in _UNDER_WAY]
        under_way.sort(key=lambda entry: entry.status != "pending")
        ordered = under_way + [entry for entry in entries[::-1] if entry.status not in _UNDER_WAY]
        shown = ordered[page * PER_PAGE : (page + 1) * PER_PAGE]
        ran = [entry for entry in entries if entry.started]
        return self._render(
            "overview.html",
            under_way=[entry for entry in shown if entry.status in _UNDER_WAY],
            past=[entry for entry in shown if entry.status not in _UNDER_WAY],
            undecided=sum(entry.status == "pending" for entry in entries),
            last=max(ran, key=lambda entry: entry.started, default=None),
            page=page,
            has_more=len(ordered) > (page + 1) * PER_PAGE,
            is_halted=self._journal.is_halted,
        )

    def request(self, request_id: str) -> str:
        entry = self._journal.entry(request_id)
        if entry is None or not entry.is_for_site:
            raise ConfigError(f"this site has no request {request_id}")
        return self._render("request.html", entry=self._journal.decided(entry))

    def exact_study(self, request_id: str) -> str:
        """As plain text, in ASCII."""
        return json.dumps(json.loads(self._study(request_id).canonical), indent=2)

    def report(self, request_id: str) -> Callable[[], str]:
        """The slow work of making a study's report, which has no more need of the journal."""
        study, outcome = self._study(request_id), self._journal.outcome(request_id)
        if outcome is None:
            raise ConfigError(
                f"this site has no results for request {request_id}; its analyst may have them"
            )

        def make() -> str:
            result, kind = read_outcome(outcome, study)
            return kind.report(result).files()["report.html"].decode()

        return make

    def problem(self, cause: str) -> str:
        return self._render("problem.html", cause=cause)

    def _describe(self, entry: Entry) -> dict[str, list[description.Words]]:
        return description.describe(entry, self._study(entry.id))

    def _study(self, request_id: str) -> Study:
        if (study := self._journal.study(request_id)) is None:
            raise ConfigError(f"this site has no request {request_id}")
        return study

    def _render(self, name: str, **values: object) -> str:
        budget = Budget(self._node.limits, self._node.epsilon_spent)
        return self._templates.get_template(name).render(values, budget=budget, now=time.time())


def _visible(value: object) -> object:
    """Spells out control characters, and those that would hide or reverse the text after them."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _moment(seconds: float) -> str:
    try:
        moment = datetime.fromtimestamp(seconds)
    except (OverflowError, OSError, ValueError):  # an analyst chooses when a request expires
        return "the far future"
    return f"{moment.day} {moment:%b %Y, %H:%M}"


def _percent(share: float) -> str:
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{100 * share:,.1f}".removesuffix(".0") + "%"


def _rounded_up(epsilon: float) -> str:
    """To three digits. The slack keeps 1.0000000001 from showing as 1.01."""
    if not 0 < epsilon < math.inf:
        return f"{epsilon:g}"
    unit = 10.0 ** (math.floor(math.log10(epsilon)) - 2)
    return f"{math.ceil(epsilon / unit - 1e-6) * unit:g}"
