"""The files that a study leaves: statistics.csv, and report.html, which loads and runs nothing."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING

from cordp.inputs.export import text_cell
from cordp.study.report import analyses, characteristics, columns, prose
from cordp.study.report.arrangement import Section
from cordp.study.report.markup import text
from cordp.study.study import Study
from cordp.study.wording import Record

if TYPE_CHECKING:
    from cordp.study.basis import Basis
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

VERSION = 1
_HEAD = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="cordp-report" content="{VERSION}">
"""
KEYS = ("group", "column", "statistic", "level", "value", "standard_error", "low", "high")
_LATER_KEYS = (
    "model",
    "population_low",
    "population_high",
    "p_value",
    "reason",
    "caution",
    "table",
    "event",
)
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)


def files(
    study: Study,
    result: "Result",
    plan: "Plan",
    statistics: Sequence[Record],
    basis: "Basis | None" = None,
) -> dict[str, bytes]:
    """statistics.csv and report.html, by name.

    Each of several rounds is a study of its own, and has a copy under its own number too. By the
    clock, the report is `over_time.page`, which is of all periods.
    """
    made = {"statistics.csv": statistics_csv(statistics)}
    if result.period is None:
        made["report.html"] = page(study, result, plan, statistics, basis).encode()
    if plan.rounds == study.stages and result.period is None:
        return made
    return {f"round-{result.round:04}-{name}": data for name, data in made.items()} | made


def statistics_csv(statistics: Sequence[Record]) -> bytes:
    """The group is JSON, as in the records, and null is an empty cell."""
    keys = [*KEYS, *["true_value"] * ("true_value" in statistics[0]), *_LATER_KEYS]
    lines = (",".join(_cell(record[key]) for key in keys) for record in statistics)
    whole = "\n".join([",".join(keys), *lines, ""])
    # Excel needs the byte-order mark to read UTF-8; scripts are better off without it.
    return whole.encode("ascii" if whole.isascii() else "utf-8-sig")


def _cell(value: object) -> str:
    if isinstance(value, dict):
        return text_cell(json.dumps(value, ensure_ascii=False))
    if isinstance(value, str):
        return value if _PLAIN_NUMBER.fullmatch(value) else text_cell(value)
    return "" if value is None else repr(value)


def page(
    study: Study,
    result: "Result",
    plan: "Plan",
    statistics: Sequence[Record],
    basis: "Basis | None" = None,
) -> str:
    design = study.design
    losses = list(basis.losses_in_words(text)) if basis else []
    whose = [*basis.sites_in_words(text), *losses] if basis else []
    parts = [
        *characteristics.section(design, statistics),
        *analyses.sections(design, statistics),
        ("Methods", prose.methods(study, result, plan, whose)),
        ("The guarantee", prose.guarantee(study, plan)),
        ("Reading the figures", prose.reading(study)),
        *columns.sections(design, statistics),
    ]
    cautions = _cautions(study, result, plan, statistics, losses)
    return document(study, "Study report", _facts(study, result, plan), cautions, parts)


def document(
    study: Study,
    heading: str,
    facts: Mapping[str, str],
    cautions: Sequence[str],
    parts: Sequence[Section],
    lead: str = "",
) -> str:
    """A whole page, from pieces of HTML."""
    items = "".join(
        f"<div><dt>{name}</dt><dd>{value}</dd></div>\n" for name, value in facts.items()
    )
    caution = f'<p class="caution">{" ".join(cautions)}</p>\n' if cautions else ""
    links = "".join(f'<a href="#s{n}">{title}</a>\n' for n, (title, _) in enumerate(parts))
    body = "".join(
        f'<section id="s{n}">\n<h2>{title}</h2>\n{content}</section>\n'
        for n, (title, content) in enumerate(parts)
    )
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    fingerprint = hashlib.sha256(study.canonical.encode()).hexdigest()[:16]
    return (
        f"{_HEAD}<title>{heading}</title>\n<style>\n{style}</style>\n</head>\n<body>\n"
        f"<h1>{heading}</h1>\n{lead}<dl>\n{items}</dl>\n{caution}"
        f"<nav>\n{links}</nav>\n{body}"
        f"<footer>Made by cordp, from the study with fingerprint {fingerprint}.</footer>\n"
        "</body>\n</html>\n"
    )


def _facts(study: Study, result: "Result", plan: "Plan") -> dict[str, str]:
    counted = f"{result.responders:,} of {max(plan.clients, result.clients):,}"
    facts = {f"{study.design.party.capitalize()}s counted": counted}
    facts |= prose.protection(study.design, plan)
    if plan.rounds > study.stages:
        facts["Round"] = f"{result.round:,} of {plan.rounds:,}"
    return facts


def _cautions(
    study: Study,
    result: "Result",
    plan: "Plan",
    statistics: Sequence[Record],
    losses: Sequence[str],
) -> list[str]:
    cautions, party = [], study.design.party
    if "true_value" in statistics[0]:
        cautions.append("This is a simulation. Its noise protects nobody.")
    cautions += losses
    if study.design.is_of_clients:
        if result.below_threshold:
            cautions.append(f"Fewer clients uploaded than the {plan.min_responders:,} planned for.")
    elif (absent := plan.clients - result.responders) > 0:
        cautions.append(f"The rows of {absent:,} site(s) are in none of these figures.")
    if result.responders < result.clients and not plan.trustees:
        cautions.append(
            f"{party.capitalize()}s that left during the round left noise behind. "
            "The intervals show it."
        )
    if result.counted is False:
        cautions.append(f"This {party}’s own rows were not counted.")
    cautions += prose.weaknesses(plan)
    if any(record["caution"] for record in statistics if record["statistic"] != "covariance"):
        cautions.append("Some figures have a caution beside them. Quote it with the figure.")
    return cautions
