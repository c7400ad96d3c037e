"""A request in plain words, for whoever decides on it: on the site's page, or in a terminal."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest

from cordp.inputs.names import name_key
from cordp.network.journal import Entry
from cordp.study import Study
from cordp.study.crosstabs import Crosstab
from cordp.study.design import Analysis, Design
from cordp.study.expressions import Node
from cordp.study.models import Model
from cordp.study.products import Correlation, Regression
from cordp.study.survival import Survival
from cordp.study.variables import Factor, Measure, Variable
from cordp_common.errors import printable

SITES_ARE_NOT_HIDDEN = (
    "A network hides people, and not sites. The hub, or any analyst, can get this site's own sums "
    "alone, with their noise, and so learn such things as its size, its averages or its death "
    "rate. That is so even if a request names other sites too."
)

_RELATIONS = {
    "==": "is",
    "!=": "is not",
    "<": "is below",
    "<=": "is at most",
    ">": "is above",
    ">=": "is at least",
    "in": "is one of",
    "not in": "is none of",
}
_FAMILIES = {"linear": "linear", None: "linear", "logistic": "logistic", "poisson": "Poisson"}


@dataclass(frozen=True)
class Words:
    """cordp's own words, with {} for each of the analyst's texts, which are shown apart."""

    form: str
    texts: tuple[str, ...] = ()

    def __add__(self, other: "Words") -> "Words":
        return Words(self.form + other.form, self.texts + other.texts)

    @property
    def pieces(self) -> list[tuple[str, str | None]]:
        """Each run of cordp's words, with the text that follows it. None follows the last."""
        return list(zip_longest(self.form.split("{}"), self.texts))

    def __str__(self) -> str:
        return self.form.format(*map(repr, self.texts))


def describe(entry: Entry, study: Study) -> dict[str, list[Words]]:
    """What a request asks, under headings."""
    design = study.design
    parts = {
        "Whom it covers": list(_cohort(design)),
        "Columns it reads": [_listed(_columns_read(design))],
        "What it derives": [words for each in design.columns.values() for words in _derived(each)],
        "What it gives": list(_results(design)),
        "Sites": [_sites(entry)],
    }
    return {heading: lines for heading, lines in parts.items() if lines}


def as_text(entry: Entry, study: Study) -> str:
    """The same for a terminal, with the analyst and the cost."""
    lines = [
        f"Request {entry.id} from {entry.analyst} awaits approval. It would cost "
        f"epsilon {entry.epsilon:g} at delta {entry.delta:g}."
    ]
    for heading, sentences in describe(entry, study).items():
        lines += [f"  {heading}:", *(f"    {words}" for words in sentences)]
    return "\n".join(map(printable, lines))


def _words(form: str, *texts: str) -> Words:
    return Words(form, texts)


def _listed(texts: Iterable[str], last: str = "and") -> Words:
    every = tuple(texts)
    if len(every) < 2:
        return Words("{}" if every else "none", every)
    return Words(", ".join(["{}"] * (len(every) - 1)) + f" {last} {{}}", every)


def _names(columns: Iterable[Variable]) -> Words:
    return _listed(column.name for column in columns)


def _cohort(design: Design) -> Iterator[Words]:
    if design.where is None:
        yield _words("Everyone in the table")
        return
    tree = design.where.tree
    conditions = [_condition(each) for each in (tree.parts if tree.kind == "and" else [tree])]
    plain = [each for each in conditions if each is not None]
    if len(plain) < len(conditions):
        yield _words("Only the rows for which this is true: {}", design.where.text)
        return
    sentence = _words("Only the rows in which ") + plain[0]
    for condition in plain[1:]:
        sentence += _words(", and ") + condition
    yield sentence


def _condition(node: Node) -> Words | None:
    """A test of one column against constants. Any other is shown only as it was written."""
    if node.kind not in ("compare", "in", "starts"):
        return None
    subject, *others = node.parts
    if any(each.kind not in ("number", "text") for each in others):
        return None
    if subject.kind == "column":
        opening = _words("{}", subject.value)
    elif subject.kind == "year" and subject.parts[0].kind == "column":
        opening = _words("the year of {}", subject.parts[0].value)
    else:
        return None
    values = [
        each.value if each.kind == "text" else repr(each.value).removesuffix(".0")
        for each in others
    ]
    if node.kind == "starts":
        relation = "starts with"
    elif node.kind == "in":
        relation = _RELATIONS[node.value]
    elif len(values) == 1:
        relation = _RELATIONS[node.value[0]]
    else:
        return None
    return opening + _words(f" {relation} ") + _listed(values, "or")


def _columns_read(design: Design) -> list[str]:
    """The site's own columns, whatever the study calls what it makes of them."""
    names = [column.name for column in design.columns.values() if column.source is None]
    names += [name for expression in design.expressions for name in expression.columns]
    return list({name_key(name): name for name in names}.values())


def _derived(column: Variable) -> Iterator[Words]:
    if column.source is not None:
        yield _words("{} stands for {}", column.name, column.source.text)
    if isinstance(column, Factor) and column.edges:
        yield _words("{} is put in the bands ", column.name) + _listed(column.categories)
    elif isinstance(column, Factor) and column.codes:
        for category, codes in zip(column.categories, column.codes, strict=True):
            yield _words("{} counts as {} if it is ", column.name, category) + _listed(codes, "or")


def _results(design: Design) -> Iterator[Words]:
    alike: dict[str, list[Variable]] = {}
    for column in design.described.values():
        alike.setdefault(_summary(column), []).append(column)
    for summary, columns in alike.items():
        yield _words(f"{summary} of ") + _names(columns)
    for analysis in design.analyses:
        if analysis.table is not None:
            yield _analysis(analysis)
    if design.group_by:
        yield _words("All of that overall, and for each group by ") + _names(design.group_by)


def _summary(column: Variable) -> str:
    if not isinstance(column, Measure):
        return "Counts in each category"
    asked = {"spread": column.std, "quantiles": column.quantiles, "histogram": column.bins}
    *first, last = ["average", *(name for name, is_asked in asked.items() if is_asked)]
    return f"The {', '.join(first)} and {last}" if first else f"The {last}"


def _analysis(analysis: Analysis) -> Words:
    if isinstance(analysis, Crosstab):
        return _words("A table of counts, of {} against {}", *(c.name for c in analysis.columns))
    if isinstance(analysis, Correlation):
        return _words("Correlations between ") + _names(analysis.columns)
    if isinstance(analysis, Survival):
        return _survival(analysis)
    assert isinstance(analysis, Model | Regression), analysis.table
    event = analysis.event if isinstance(analysis, Model) else None
    words = _words(f"A {_FAMILIES[analysis.family]} model of ")
    if event is None:
        words += _words("{}", analysis.outcome.name)
    else:
        words += _words("whether {} is {}", event.column.name, event.value)
    if analysis.predictors:
        words += _words(", from ") + _names(analysis.predictors)
    if isinstance(analysis, Model):
        for product in analysis.interactions:
            words += _words(", with the joint effect of ") + _names(product)
        words += _clause(", as a rate over {}", analysis.exposure)
        words += _clause(", weighted by {}", analysis.case_weights)
    return words


def _survival(table: Survival) -> Words:
    texts = table.time.name, table.event.name, table.event_value
    words = _words("Survival curves of the time, {}, until {} is {}", *texts)
    if table.competing:
        words += _words(" (or else ") + _listed(table.competing, "or") + _words(")")
    words += _clause(", counted from {}", table.entry) + _clause(", compared by {}", table.by)
    if table.predictors:
        words += _words(", with a model that allows for ") + _names(table.predictors)
    words += _clause(", within each {}", table.strata)
    return words + _clause(", weighted by {}", table.case_weights)


def _clause(form: str, column: Variable | None) -> Words:
    return _words("") if column is None else _words(form, column.name)


def _sites(entry: Entry) -> Words:
    sites = _listed(entry.sites)
    if len(entry.sites) == 1:
        return sites + _words(" alone, so the figures are about this site")
    if entry.min_sites == len(entry.sites):
        return sites + _words("; it needs them all")
    if entry.min_sites == 1:
        return sites + _words("; it may run with this site alone")
    return sites + _words(f"; it may run with any {entry.min_sites} of them")
