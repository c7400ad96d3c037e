"""The report's prose: the methods to quote, the guarantee, and how to read the figures."""

import math
from collections.abc import Iterator, Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

from cordp.study.design import Design
from cordp.study.models import Model
from cordp.study.report.markup import bullets, event_name, note, text
from cordp.study.study import Study
from cordp.study.survival import Survival
from cordp.study.variables import Factor, Variable
from cordp.study.wording import change, listed, span, time

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

_WEAK_EPSILON = 10


def protection(design: Design, plan: "Plan") -> dict[str, str]:
    """The facts of the guarantee, for the top of a page."""
    weaker = ", zero-out (weaker)" if plan.adjacency == "zero-out" else ""
    return {
        "Protects": f"each {design.unit}{weaker}",
        "Budget (epsilon, delta)": f"ε = {plan.epsilon:g}, δ = {plan.delta:g}",
    }


def weaknesses(plan: "Plan") -> Iterator[str]:
    if plan.epsilon > _WEAK_EPSILON:
        yield f"An ε of {plan.epsilon:g} gives little or no protection."


def methods(study: Study, result: "Result", plan: "Plan", whose: Sequence[str] = ()) -> str:
    """A paragraph for a paper, which names only the methods that the study used.

    `whose` has sentences of markup on the sites behind the figures, and on any that were lost.
    """
    design = study.design
    sites = f"{result.responders:,} {design.party}{'s' * (result.responders != 1)}"
    hidden = change(design) if design.is_of_clients else f"adding or removing one {design.unit}"
    rounds = f" over {plan.rounds:,} rounds" * (plan.rounds > 1)
    sentences = [
        f"Records from {sites} were analysed with cordp {metadata.version('cordp')}, without "
        f"pooling them. Each {design.party} released only sums with Gaussian noise added, under "
        f"differential privacy (ε = {plan.epsilon:g}, δ = {plan.delta:g}{rounds}) for "
        f"{hidden}{_trust(plan, design.party)}.",
        *whose,
        *_cohort(design),
        *_analyses(design),
        "Confidence intervals and two-sided p-values allow for both sampling and the privacy "
        "noise, and are not adjusted for multiple comparisons.",
    ]
    derived = [line for line in map(_definition, design.columns.values()) if line]
    definitions = f"<h3>Derived columns</h3>\n{bullets(derived)}" * bool(derived)
    return f"<blockquote>{' '.join(sentences)}</blockquote>\n{definitions}"


def _definition(column: Variable) -> str:
    """How a column comes from the sites' files, unless it is read as it stands."""
    parts = [f"from <code>{text(str(column.source))}</code>"] if column.source else []
    if isinstance(column, Factor) and column.codes:
        pairs = zip(column.categories, column.codes, strict=True)
        codes = (f"{text(name)} is {', '.join(map(text, own))}" for name, own in pairs)
        parts.append(f"where {'; '.join(codes)}")
    return f"{text(column.name)}, {', '.join(parts)}." * bool(parts)


def _trust(plan: "Plan", party: str) -> str:
    if plan.trustees:
        return f", provided that at most {plan.max_colluders} of {plan.trustees} trustees colluded"
    if plan.max_colluders:
        return f", provided that at most {plan.max_colluders:,} of the {party}s colluded"
    return f", provided that no {party} colluded with the server"


def _cohort(design: Design) -> Iterator[str]:
    if design.where is not None:
        yield f"Records were included if <code>{text(str(design.where))}</code>."
    if design.has_people:
        aside = ", survival aside," if design.tables("survival") else ""
        yield f"Each person’s records{aside} were averaged, so that every person weighs the same."
        if any(model.exposure for model in design.asked(Model)):
            yield "Models of rates added up each person’s events and exposure instead."
    if design.measures:
        yield "Numbers were limited to ranges that were fixed in advance."
    if any(analysis.table for analysis in design.analyses):
        yield "Each analysis used the records that were complete in its columns."


def _analyses(design: Design) -> Iterator[str]:
    if design.tables("crosstab"):
        yield (
            "Independence in cross-tables was tested by a χ² statistic, against its distribution "
            "simulated with the noise."
        )
    if any(table.has_effects for table in design.tables("crosstab")):
        yield (
            "For sampling, risk and odds ratios have Wald intervals on the log scale, and risk "
            "differences have Newcombe’s."
        )
    tables = design.tables("survival")
    yield from _survival(design, tables) if tables else ()
    is_adjusted = any(table.is_adjusted for table in tables)
    families = dict.fromkeys(getattr(model, "family", None) for model in design.regressions)
    if None in families:
        yield "Least-squares regression was solved from noisy sums of products, in one round."
    names = [family.replace("poisson", "Poisson") for family in families if family]
    if names := names + ["piecewise-exponential"] * is_adjusted:
        yield (
            f"The {listed(names)} models were fitted by Newton’s method on noisy scores, with "
            f"each {design.unit}’s score clipped, and have robust (sandwich) standard errors."
        )
    for model in (*tables, *design.regressions):
        if settings := list(_settings(model)):
            yield f"In the model of {_outcome(model)}, {listed(settings)}."


def _survival(design: Design, tables: Sequence[Survival]) -> Iterator[str]:
    bins = " or ".join(map(str, sorted({table.bins for table in tables})))
    events = " or to ".join(dict.fromkeys(event_name(table.follow_up.event) for table in tables))
    yield f"The time to {events} was described by a life table of {bins} equal intervals."
    ends = dict.fromkeys(f"{text(t.time.name)} = {time(t.time.high)}" for t in tables)
    yield f"Follow-up was censored at {' or at '.join(ends)}."
    if design.version >= 3:
        yield "Medians were interpolated within an interval, and their limits span whole intervals."
    if entries := dict.fromkeys(text(table.entry.name) for table in tables if table.entry):
        yield f"Entry was delayed, to the time in <code>{'</code> or <code>'.join(entries)}</code>."
        if design.has_people:
            yield "A person’s spells were added up to the first event, and overlaps counted once."
    if design.has_people and not all(table.entry for table in tables):
        subject = "Without an entry, it" if entries else "It"
        yield f"{subject} took each person’s earliest event, or else the latest censoring."
    if others := dict.fromkeys(each for table in tables for each in table.follow_up.competing):
        yield (
            f"Competing events ({', '.join(map(event_name, others))}) were censored for survival "
            "and for the cause-specific hazard ratios. Cumulative incidence is Aalen and "
            "Johansen’s."
        )
    if any(table.by for table in tables):
        yield "Curves were compared by a log-rank test on those intervals."
    if any(table.by and not table.is_adjusted for table in tables):
        yield (
            "Unadjusted hazard ratios come from a proportional-hazards model for grouped times "
            "(Prentice and Gloeckler)."
        )
    if any(table.is_adjusted for table in tables):
        yield "Adjusted hazard ratios come from a piecewise-exponential model."


def _outcome(model: Any) -> str:
    if isinstance(model, Survival):
        return f"the time to {event_name(model.follow_up.event)}"
    return event_name(model.event) if model.event_name else text(model.outcome.name)


def _settings(model: Any) -> Iterator[str]:
    """A clause for each thing that a model has beside its outcome and its plain predictors."""
    if exposure := getattr(model, "exposure", None):
        yield f"the logarithm of {text(exposure.name)} was the offset"
    if strata := getattr(model, "strata", None):
        yield f"the baseline was stratified by {text(strata.name)}"
    for product in getattr(model, "interactions", ()):
        yield f"{' × '.join(text(column.name) for column in product)} was an interaction"
    if weights := getattr(model, "case_weights", None):
        yield f"records were weighted by {text(weights.name)}, which was taken as known"


def guarantee(study: Study, plan: "Plan", *, is_over_time: bool = False) -> str:
    design = study.design
    party, (hidden, limits) = design.party, _hidden(design)
    odds = (
        f"{math.exp(plan.epsilon):,.3g}" if plan.epsilon <= 6 else f"e<sup>{plan.epsilon:g}</sup>"
    )
    others = f"the {plan.trustees} trustees and every other {party}" if plan.trustees else ""
    helpers = f", even if it works with {plan.max_colluders:,} of {others or f'the other {party}s'}"
    rounds = f" It covers {span(plan)} together" * (plan.rounds > 1)
    if rounds:
        is_part = plan.rounds > study.stages and not is_over_time
        rounds += "; these figures are from one alone." if is_part else "."
    chance = f"1 in {math.floor(1 / plan.delta * (1 + 1e-15)):,}"
    trust = (
        f"A {party} that holds no list of members trusts the server that the other {party}s are "
        "real."
    )
    return (
        f"<p>{hidden} makes no outcome more than {odds} times as likely, but for "
        f"a chance of {chance}. This is differential privacy. It holds for this report and for all "
        f"that the server saw{helpers * bool(plan.max_colluders)}: each {party} sent only sums "
        f"with noise already added.{rounds}</p>\n"
    ) + note(f"{limits} {'' if plan.trustees else trust}")


def _hidden(design: Design) -> tuple[str, str]:
    """The change that the guarantee hides, and what it does not cover."""
    of_clients = "A person with several clients is less protected. That a client uploaded can show."
    of_sites = "Sites themselves are not hidden: a site’s size and averages can show."
    if design.adjacency == "replace":
        return "Replacing all of one client’s records with any others", of_clients
    if design.adjacency == "zero-out":
        return (
            "Emptying one client’s records",
            "This is zero-out adjacency, which is weaker than replace: between two different "
            f"records, ε can be more than twice as large. {of_clients}",
        )
    if design.person is None:
        limit = "A person with several rows is less protected."
        return "Adding or removing one row", f"{limit} {of_sites}"
    unit = f"one person, meaning all of a site’s rows with the same {text(design.person)},"
    limit = "A person with rows at several sites is less protected."
    return f"Adding or removing {unit}", f"{limit} {of_sites}"


def reading(study: Study) -> str:
    design = study.design
    items = [
        f"“95% CI” is for the population that the {design.units} were drawn from. It allows for "
        "sampling and for the privacy noise, and is the thin line of a plot.",
        "“Noise alone” is a 95% interval for the figure that the pooled rows would give. It is the "
        "thick line of a plot."
        + " For a model it leaves out the bias of clipping."
        * (study.stages > 1),
        "Every client weighs the same, however many records it has."
        if design.is_of_clients
        else f"Every {design.unit} weighs the same, so a large site counts for more.",
        "Counts are noisy too, so parts need not add up, and an empty category can show a few "
        f"{design.units}. An impossible figure is moved to the nearest possible one.",
        "A figure that the noise hides is left out, and the reason stands in its place.",
        "A caution says why a figure may differ from the ordinary one by more than its interval.",
    ]
    if design.tables("crosstab") or any(table.by for table in design.tables("survival")):
        items.append("A test’s χ² allows for the noise, so it can be far below the pooled rows’.")
    if design.version >= 3 and (design.regressions or design.tables("survival")):
        items.append("The covariances of each model’s terms are in statistics.csv.")
    if design.has_people:
        items.append("A person’s rows are averaged, so one can count partly in several categories.")
    if design.group_by:
        items.append("The overall figures also include the rows that are in no listed group.")
    return bullets(items)
