"""Finds a constant in a study's expressions that the network's columns cannot match.

A site can warn only itself of such a test. The analyst would pay for a filter that keeps nobody,
or everybody, and never hear why.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from cordp.inputs.cells import label_text
from cordp.inputs.columns import Labels
from cordp.inputs.names import listed, name_key, quoted
from cordp.network.file import NetworkFile
from cordp.study.design import Design
from cordp.study.doubts import expressions_of
from cordp.study.expressions import Expression, constant
from cordp.study.matching import levels_of
from cordp.study.variables import MISSING, OTHER, Factor
from cordp_common.errors import ConfigError


def check_constants(network: NetworkFile, design: Design) -> None:
    """Raises ConfigError for the first one."""
    factors = _factors(network, design)
    dates = {name_key(name) for name, kind in network.types.items() if kind == "date"}
    for key, expression in expressions_of(design).items():
        for cause in chain(_unlisted(expression, factors), _dates_as_numbers(expression, dates)):
            raise ConfigError(f"{key}: {cause}")


def _factors(network: NetworkFile, design: Design) -> dict[str, Factor]:
    """The network's columns of categories, with each value that it or the study lists."""
    own = {name_key(name): it for name, it in design.columns.items() if it.source is None}
    factors = {}
    for name, theirs in network.variables.items():
        ours = own.get(name_key(name), theirs)
        if isinstance(theirs, Factor) and isinstance(ours, Factor):
            values = dict.fromkeys([*_values(theirs), *_values(ours)])
            if not (theirs.edges or ours.edges):
                factors[name_key(name)] = replace(ours, categories=tuple(values))
    return factors


def _values(factor: Factor) -> tuple[str, ...]:
    return tuple(chain(*factor.codes)) or factor.categories


def _unlisted(expression: Expression, factors: dict[str, Factor]) -> Iterator[str]:
    for name, node, is_start in expression.searches():
        if is_start or (factor := factors.get(name_key(name))) is None:
            continue
        text = label_text(constant(node)) or ""
        level = factor.levels[levels_of(factor, Labels(np.zeros(1, np.int32), [text]))[0]]
        if level == OTHER:
            yield (
                f"{quoted(name)} has no category {quoted(text)}, only {listed(factor.categories)}. "
                "If the sites do have it, list it in the study's own categories for that column"
            )
        elif level == MISSING and text in factor.missing:
            yield (
                f"{quoted(text)} stands for no value in {quoted(name)}, so nothing equals it; "
                "test for it with missing(x)"
            )


def _dates_as_numbers(expression: Expression, dates: set[str]) -> Iterator[str]:
    for node in expression.tree.walk():
        has_number = any(isinstance(constant(part), float) for part in node.parts)
        if node.kind in ("compare", "in") and has_number:
            for part in node.parts:
                if part.kind == "column" and name_key(part.value) in dates:
                    yield (
                        f"{quoted(part.value)} is a date, and is compared with a number; write "
                        'year(x) >= 2015, or a date in quotes, as in x >= "2015-01-01"'
                    )
