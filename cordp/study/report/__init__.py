"""The files that a study leaves: statistics.csv, and report.html, which loads and runs nothing."""

import hashlib
import json
import math
import re
from collections.abc import Sequence
from importlib import resources
from typing import TYPE_CHECKING

from cordp.inputs.export import text_cell
from cordp.study.design import Design
from cordp.study.report.markup import bullets, note, text
from cordp.study.report.sections import sections
from cordp.study.study import Study
from cordp.study.wording import TOO_FEW, Record

if TYPE_CHECKING:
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
<title>Study report</title>
"""
_WEAK_EPSILON = 10
KEYS = ("group", "column", "statistic", "level", "value", "standard_error", "low", "high")
_KEYS_OF_VERSION_2 = ("model", "population_low", "population_high", "p_value", "reason")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)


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


def statistics_csv(statistics: Sequence[Record]) -> bytes:
    """The group is JSON, as in the records, and null is an empty cell."""
    keys = [*KEYS, *["true_value"] * ("true_value" in statistics[0]), *_KEYS_OF_VERSION_2]
    lines = (",".join(_cell(record[key]) for key in keys) for record in statistics)
    text = "\n".join([",".join(keys), *lines, ""])
    # Excel needs the byte-order mark to read UTF-8; scripts are better off without it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _cell(value: object) -> str:
    if isinstance(value, dict):
        return text_cell(json.dumps(value, ensure_ascii=False))
    if isinstance(value, str):
        return value if _PLAIN_NUMBER.fullmatch(value) else text_cell(value)
    return "" if value is None else repr(value)


def page(study: Study, result: "Result", plan: "Plan", statistics: Sequence[Record]) -> str:
    design = study.design
    parts = [*sections(design, statistics), ("Reading the figures", _reading(design))]
    links = "".join(f'<a href="#s{n}">{title}</a>\n' for n, (title, _) in enumerate(parts))
    body = "".join(
        f'<section id="s{n}">\n<h2>{title}</h2>\n{content}</section>\n'
        for n, (title, content) in enumerate(parts)
    )
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    fingerprint = hashlib.sha256(study.canonical.encode()).hexdigest()[:16]
    return (
        f"{_HEAD}<style>\n{style}</style>\n</head>\n<body>\n<h1>Study report</h1>\n"
        f"{_facts(design, result, plan)}{_cautions(result, plan, statistics)}"
        f"<h2>The guarantee</h2>\n{_guarantee(design, plan)}<nav>\n{links}</nav>\n{body}"
        f"<footer>Made by cordp, from the study with fingerprint {fingerprint}.</footer>\n"
        "</body>\n</html>\n"
    )


def _facts(design: Design, result: "Result", plan: "Plan") -> str:
    facts = {
        "Sites counted": f"{result.responders:,} of {max(plan.clients, result.clients):,}",
        "Protects": f"each {design.unit}",
        "Budget (epsilon, delta)": f"ε = {plan.epsilon:g}, δ = {plan.delta:g}",
    }
    if plan.rounds > 1:
        facts["Round"] = f"{result.round:,} of {plan.rounds:,}"
    items = "".join(
        f"<div><dt>{name}</dt><dd>{value}</dd></div>\n" for name, value in facts.items()
    )
    return f"<dl>\n{items}</dl>\n"


def _cautions(result: "Result", plan: "Plan", statistics: Sequence[Record]) -> str:
    cautions = []
    if "true_value" in statistics[0]:
        cautions.append("This is a simulation. Its noise protects nobody.")
    if (absent := plan.clients - result.responders) > 0:
        cautions.append(f"The rows of {absent:,} site(s) are in none of these figures.")
    if result.responders < result.clients:
        cautions.append(
            "Sites that left during the round left noise behind. The intervals show it."
        )
    if result.counted is False:
        cautions.append("This site’s own rows were not counted.")
    if plan.epsilon > _WEAK_EPSILON:
        cautions.append(f"An ε of {plan.epsilon:g} gives little or no protection.")
    return f'<p class="caution">{" ".join(cautions)}</p>\n' if cautions else ""


def _guarantee(design: Design, plan: "Plan") -> str:
    if design.person is None:
        unit, limit = "one row", "A person with several rows is less protected"
    else:
        unit = f"one person, meaning all of a site’s rows with the same {text(design.person)},"
        limit = "A person with rows at several sites is less protected"
    odds = (
        f"{math.exp(plan.epsilon):,.3g}" if plan.epsilon <= 6 else f"e<sup>{plan.epsilon:g}</sup>"
    )
    helpers = f", even if it works with {plan.max_colluders:,} of the other sites"
    rounds = f" It covers all {plan.rounds:,} rounds together; these figures are from one alone."
    chance = f"1 in {math.floor(1 / plan.delta * (1 + 1e-15)):,}"
    return (
        f"<p>Adding or removing {unit} makes no outcome more than {odds} times as likely, but for "
        f"a chance of {chance}. This is differential privacy. It holds for this report and for all "
        f"that the server saw{helpers * bool(plan.max_colluders)}: each site sent only sums with "
        f"noise already added.{rounds * (plan.rounds > 1)}</p>\n"
    ) + note(
        f"{limit}. Sites themselves are not hidden: a site’s size and averages can show. A site "
        "that holds no list of members trusts the server that the other sites are real."
    )


def _reading(design: Design) -> str:
    items = [
        "Each interval is a 95% interval for the privacy noise, around the figure that the pooled "
        "rows would give. It does not include the error of sampling from a population.",
        f"Every {design.unit} weighs the same, so a large site counts for more.",
        "Counts are noisy too, so parts need not add up, and an empty category can show a few "
        f"{design.units}. An impossible figure is moved to the nearest possible one.",
        f"“{TOO_FEW.capitalize()}” means that the noise hides the figure: there are too few rows, "
        "or too little variation among them.",
    ]
    if design.person is not None:
        items.append("A person’s rows are averaged, so one can count partly in several categories.")
    if design.group_by:
        items.append("The overall figures also include the rows that are in no listed group.")
    return bullets(items)
