"""A model's formula, such as `died ~ age + sex * arm`. It is only split up, and never evaluated."""

import itertools
import math
import re

from cordp.inputs.names import name_key, quoted
from cordp.study.fields import MAX_LISTED
from cordp_common.errors import ConfigError

MAX_LENGTH = 10_000

_TOKEN = re.compile(
    r"\s*(?:`(?P<quoted>[^`]+)`|(?P<sign>[~+*:])|(?P<name>[\w.](?:[\w. ]*[\w.])?)|(?P<stray>\S))"
)
_EXAMPLE = '"died ~ age + sex * arm"'

_Term = tuple[str, ...]


def parse_formula(text: object) -> tuple[str, list[str]]:
    """The outcome, and the predictors as a study lists them. `a * b` is `a + b + a:b`, as in R."""
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise ConfigError(
            f"a formula is text such as {_EXAMPLE}, of at most {MAX_LENGTH:,} letters"
        )
    names, signs = _tokens(text.strip())
    if signs[:1] != ["~"] or signs.count("~") > 1:
        raise _refusal(text, f"it needs one outcome, then ~, then the predictors, as in {_EXAMPLE}")
    terms: dict[frozenset[str], _Term] = {}
    for factors in _products(names[1:], signs[1:]):
        if len(factors) > math.log2(MAX_LISTED):
            raise _refusal(text, f"it has over {MAX_LISTED} terms")
        for size in range(1, len(factors) + 1):
            for chosen in itertools.combinations(factors, size):
                columns = {name_key(name): name for name in itertools.chain(*chosen)}
                terms.setdefault(frozenset(columns), tuple(columns.values()))
    terms.pop(frozenset("1"), None)  # the intercept, which every model has
    if not terms:
        raise _refusal(text, "it needs a predictor")
    return names[0], [":".join(term) for term in sorted(terms.values(), key=len)]


def _tokens(text: str) -> tuple[list[str], list[str]]:
    """The names, and the sign between each two."""
    names, signs = list[str](), list[str]()
    for token in _TOKEN.finditer(text):
        if stray := token["stray"]:
            raise _refusal(
                text,
                f"it can have +, : and *, but not {quoted(stray)}. Put an odd name in backticks; "
                'or derive a column, as in columns={"log_x": {"from": "log(x)", "range": [0, 5]}}',
            )
        wants_name = len(names) == len(signs)
        if wants_name == bool(token["sign"]):
            wanted = "a column's name" if wants_name else "+, : or *"
            raise _refusal(text, f"it needs {wanted} before {quoted(token[0].strip())}")
        if token["sign"]:
            signs.append(token["sign"])
        else:
            names.append(token["quoted"] or token["name"])
    if len(names) == len(signs):
        raise _refusal(text, "it must end with a column's name")
    return names, signs


def _products(names: list[str], signs: list[str]) -> list[list[_Term]]:
    """What + separates, each as the terms that * separates."""
    products: list[list[_Term]] = [[(names[0],)]]
    for sign, name in zip(signs, names[1:], strict=True):
        if sign == "+":
            products.append([(name,)])
        elif sign == "*":
            products[-1].append((name,))
        else:
            products[-1][-1] += (name,)
    return products


def _refusal(text: str, cause: str) -> ConfigError:
    return ConfigError(f"the formula {quoted(text)} cannot be used: {cause}")
