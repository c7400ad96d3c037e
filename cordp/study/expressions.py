"""The language of a study's `where` and `from`: what may be written, and its canonical spelling.

A peer's text is parsed too, so its size is limited and none of it is ever run. `evaluation` gives
an expression's value in each row.
"""

import ast
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, product
from typing import Any, NoReturn

from cordp.inputs.columns import number_of
from cordp.inputs.names import name_key, quoted, suggestion
from cordp.study.moments import is_date
from cordp_common.errors import ConfigError

MAX_LENGTH, MAX_OPERATORS, MAX_DEPTH = 2000, 200, 64

# Each function's fewest and most arguments, and a call of it.
_FUNCTIONS = {
    "log": (1, 1, "log(x)"),
    "exp": (1, 1, "exp(x)"),
    "sqrt": (1, 1, "sqrt(x)"),
    "abs": (1, 1, "abs(x)"),
    "min": (2, MAX_LENGTH, "min(x, y)"),
    "max": (2, MAX_LENGTH, "max(x, y)"),
    "missing": (1, 1, "missing(x)"),
    "days": (2, 2, "days(start, end)"),
    "year": (1, 1, "year(date)"),
    "starts": (2, 2, 'starts(x, "I21") or starts(x, ["I21", "I22"])'),
    "site": (0, 0, "site()"),
}
_FUNCTIONS_OF_VERSION_3 = ("year", "starts")
TRUTH_VALUES = {"true": 1.0, "false": 0.0}
"""Numbers under version 3, in any letter case. Before that they are the names of columns."""
_SIGNS: dict[type[ast.AST], str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//"},
    **{ast.Mod: "%", ast.Pow: "**", ast.And: "and", ast.Or: "or"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
    **{ast.In: "in", ast.NotIn: "not in"},
}
# From the loosest to the tightest. Whatever is not here binds tighter still.
_LEVELS = ("if", "or", "and", "not", "compare in", "+ -", "* / // %", "negative", "**")
_BINDING = {kind: level for level, kinds in enumerate(_LEVELS) for kind in kinds.split()}
_KEYWORDS = ("and", "or", "not", "in", "if", "else")
_TOKEN = re.compile(
    r"""(?P<date>[0-9]{4}-[01][0-9]-[0-3][0-9](?![\w.]))
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<name>\w+)|(?P<column>`[^`]*`)|(?P<text>"[^"]*"|'[^']*')
    |(?P<sign>\*\*|//|[=!<>]=|[-+*/%](?!=)|<(?![<>])|>(?!>))|(?P<bracket>[][(),])
    |(?P<stray>=[<>]|\S)""",
    re.VERBOSE,
)
_ADVICE = {
    spelling: advice
    for spellings, advice in [
        (("=",), "write == to compare"),
        (("&", "AND"), "write and"),
        (("|", "OR"), "write or"),
        (("!", "~", "NOT"), "write not, or != to compare"),
        (("IN", "{"), "write x in [1, 2]"),
        (("^",), "write ** for a power"),
        (("<", ">", "=<", "=>", "≤", "≥", "≠"), "compare with ==, !=, <, <=, > or >="),
        ((".",), "put a column's name in backticks if it has a dot, as in `sample.yr`"),
        (("'", '"', "`"), "it is never closed"),
        (("True", "False"), "write 1 for true and 0 for false, or version = 3"),
        (("None", "is"), "write missing(x) to test for a missing value"),
    ]
    for spelling in spellings
}
_BIOBANK_NAME = re.compile(r"(\d+-\d\.0|\d{3,}-\d\.\d+)(?![\w.])")
_OTHER_DATE = re.compile(
    r"(?<![\w.])((19|20)\d\d([-/.])[0-3]?\d\3[0-3]?\d|[0-3]?\d([-/.])[0-3]?\d\4(19|20)\d\d)(?![\w.])"
)
_AS_A_DATE = 'a study writes a date in quotes, as in "2020-12-31", however the sites spell theirs'
_IN_BACKTICKS = "a column's name goes in backticks if it starts with a digit, as in `21003-0.0`"


class NeedsVersion3(ConfigError):
    """A study that states no version is then read again, as version 3."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} needs version 3; write version = 3 at the top of the file")
        self.what = what


@dataclass(frozen=True)
class Node:
    kind: str
    """One of `_BINDING`, a function's name, "number", "text" or "column"."""
    parts: tuple["Node", ...] = ()
    value: Any = None
    """A constant, a column's name, or the signs of a comparison."""

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def branches(self) -> Iterator["Node"]:
        """The parts whose value it may have as it stands, or else itself."""
        if self.kind not in ("if", "min", "max"):
            yield self
            return
        for part in self.parts[::2] if self.kind == "if" else self.parts:
            yield from part.branches()

    @cached_property
    def may_be_cell(self) -> bool:
        """Whether its value can be a cell or a text as it stands, and so a code or a date."""
        if self.kind in ("min", "max"):
            return all(part.may_be_cell for part in self.parts)
        if self.kind == "if":
            return any(part.may_be_cell for part in self.parts[::2])
        return self.kind in ("column", "text", "site")

    @cached_property
    def is_date(self) -> bool:
        """Whether it is a date in quotes, or the min or max of one."""
        if self.kind in ("min", "max"):
            return any(part.is_date for part in self.parts)
        return self.kind == "text" and "-" in self.value and is_date(self.value)

    @property
    def reads_nothing(self) -> bool:
        return not any(node.kind in ("column", "site") for node in self.walk())


@dataclass(frozen=True)
class Expression:
    """A checked expression. Two are equal if they differ only in spacing, quotes or brackets."""

    text: str
    """The canonical spelling, which parses to the same expression."""
    tree: Node = field(repr=False, compare=False)
    version: int = 2
    """That of its study, which says what it means."""
    doubts: tuple[str, ...] = field(default=(), compare=False)
    """Where it is unlikely to mean what it seems to. Version 3 refuses these."""

    @classmethod
    def parse(cls, text: str, version: int = 2, needs_column: bool = False) -> "Expression":
        """Raises ConfigError with the place of the first mistake.

        A test that reads no column is one under version 3, or with `needs_column`.
        """
        parser = _Parser(text, version, needs_column)
        tree = parser.tree()
        canonical = _spelled(tree, version)
        _check_length(canonical)
        return cls(canonical, tree, version, tuple(parser.doubts.values()))

    @classmethod
    def column(cls, name: str) -> "Expression":
        """The expression that is just this column, whatever characters its name has."""
        tree = Node("column", value=name)
        return cls(_spelled(tree, 2), tree)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads, each under its first spelling."""
        names: dict[str, str] = {}
        for node in self.tree.walk():
            if node.kind == "column":
                names.setdefault(name_key(node.value), node.value)
        return tuple(names.values())

    @property
    def spelled_columns(self) -> Iterator[str]:
        """The columns whose cells it takes letter by letter."""
        for node in self.tree.walk():
            if node.kind == "starts":
                yield from (
                    each.value for each in node.parts[0].branches() if each.kind == "column"
                )

    def compared_texts(self) -> Iterator[tuple[str, str]]:
        """Each column with each quoted text that it is compared with."""
        for node in self.tree.walk():
            if node.kind in ("compare", "in"):
                branches = [branch for part in node.parts for branch in part.branches()]
                columns = [branch.value for branch in branches if branch.kind == "column"]
                yield from product(
                    columns, (each.value for each in branches if each.kind == "text")
                )

    def searches(self) -> Iterator[tuple[str, Node, bool]]:
        """Each column with each constant that is looked for in it, and whether as its start."""
        for node in self.tree.walk():
            is_equality = node.kind == "compare" and set(node.value) <= {"==", "!="}
            if is_equality or node.kind in ("in", "starts"):
                columns = [part.value for part in node.parts if part.kind == "column"]
                sought = [part for part in node.parts if constant(part) is not None]
                yield from product(columns, sought, [node.kind == "starts"])

    @property
    def run_together(self) -> Iterator[str]:
        """Its sums and ratios as they would be typed if each were one name, such as mg/dl."""
        for node in self.tree.walk():
            if node.kind in ("+", "-", "/", "%"):
                yield _spelled(node, self.version).replace(" ", "")

    @property
    def only_column(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return self.tree.value if self.tree.kind == "column" else None

    @property
    def uses_site(self) -> bool:
        return any(node.kind == "site" for node in self.tree.walk())

    def __str__(self) -> str:
        return self.text


def _check_length(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise ConfigError(f"an expression may have {MAX_LENGTH:,} characters, not {len(text):,}")


class _Parser:
    """Python's parser finds the structure, but sees `_` for each name, number and text. So no
    literal can make it warn, and a column may be called `class` or `lambda`."""

    def __init__(self, text: str, version: int, needs_column: bool) -> None:
        _check_length(text)
        if re.search("[\ud800-\udfff]", text):
            raise ConfigError("an expression must be Unicode text")
        self.text, self.source = text, ""
        self.version, self.needs_column = version, needs_column
        self.doubts: dict[str, str] = {}  # the first of each cause
        self.tokens: dict[int, re.Match[str]] = {}  # by their place in `source`
        operators, opened = 0, []
        for token in _TOKEN.finditer(text):
            word, kind = token[0], token.lastgroup
            if kind == "stray" or word in ("None", "is"):
                self.refuse_token(token)
            if word in ("True", "False") and version < 3:
                self.refuse_token(token)
            if kind == "number" and (name := _BIOBANK_NAME.match(text, token.start())):
                cause = f"{name[0]} reads no column; {_IN_BACKTICKS}. To subtract, add spaces"
                self.doubt(token, cause, needs_column and name[0].endswith("-0.0"))
            if kind == "number" and (date := _OTHER_DATE.match(text, token.start())):
                self.doubt(token, f"{date[0]} is arithmetic; {_AS_A_DATE}")
            if kind == "date":  # or else it would be a subtraction
                self.refuse(token, f'put a date in quotes, as in "{word}"')
            is_operator = kind == "sign" or word in _KEYWORDS
            operators += is_operator or word in "(["
            if word in "([":
                opened.append(token)
            elif word in ")]" and (not opened or opened.pop()[0] + word not in ("()", "[]")):
                self.refuse_token(token)
            if len(opened) > MAX_DEPTH:
                self.refuse(token, f"an expression may be nested {MAX_DEPTH} deep")
            if operators > MAX_OPERATORS:
                self.refuse(token, f"an expression may have {MAX_OPERATORS} operators and brackets")
            self.tokens[len(self.source)] = token
            self.source += (word if is_operator or kind == "bracket" else "_") + " "
        if opened:
            self.refuse(opened[-1], f"this {opened[-1][0]} is never closed")
        if not self.tokens:
            raise ConfigError('an expression cannot be empty; write one such as "age >= 50"')

    def tree(self) -> Node:
        try:
            body = ast.parse(self.source, mode="eval").body
        except SyntaxError as error:
            self.explain(error.offset or len(self.source))
        except (RecursionError, MemoryError):
            raise ConfigError(f"an expression may be nested {MAX_DEPTH} deep") from None
        return self.node(body, 1)

    def place(self, where: re.Match[str] | ast.expr) -> str:
        start = (self.tokens[where.col_offset] if isinstance(where, ast.expr) else where).start()
        return f"at character {start + 1}, {quoted(self.text[start:])}"

    def refuse(self, where: re.Match[str] | ast.expr, cause: str) -> NoReturn:
        raise ConfigError(f"{self.place(where)}: {cause}") from None

    def doubt(self, where: re.Match[str] | ast.expr, cause: str, is_refused: bool = False) -> None:
        """Version 2 keeps its meaning of what version 3 refuses, and the site is warned."""
        if is_refused or self.version >= 3:
            self.refuse(where, cause)
        self.doubts.setdefault(cause, f"{self.place(where)}: {cause}")

    def check_reads(self, tree: ast.expr, node: Node) -> None:
        if node.reads_nothing:
            cause = f"this reads no column, so it is the same in every row; {_IN_BACKTICKS}"
            self.doubt(tree, f"{cause}, and never in quotes", self.needs_column)

    def check_version_3(self, where: re.Match[str] | ast.expr, what: str) -> None:
        if self.version < 3:
            raise NeedsVersion3(f"{self.place(where)}: {what}")

    def refuse_token(self, token: re.Match[str], advice: str = "") -> NoReturn:
        advice = _ADVICE.get(token[0], advice)
        self.refuse(token, f"{quoted(token[0])} cannot stand here" + f"; {advice}" * bool(advice))

    def explain(self, offset: int) -> NoReturn:
        """Refuses what Python could not parse, in words that are the same in every version."""
        for (before, _), (place, token) in pairwise(self.tokens.items()):
            if self.source[before] in "_)]" and self.source[place] == "_":
                self.refuse_token(
                    token, "put text in quotes, and a column's name in backticks if it has spaces"
                )
        words = [token[0] for token in self.tokens.values()]
        if words.count("if") > words.count("else"):
            self.refuse(list(self.tokens.values())[words.index("if")], "write x if c else y")
        if words[-1] in _KEYWORDS or words[-1] in _SIGNS.values():
            self.refuse(self.tokens[max(self.tokens)], "a value must follow")
        self.refuse_token(self.tokens[max(at for at in self.tokens if at < max(offset, 1))])

    def node(self, tree: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            self.refuse(tree, f"an expression may be nested {MAX_DEPTH} deep")

        def each(*trees: ast.expr) -> tuple[Node, ...]:
            return tuple(self.node(part, depth + 1) for part in trees)

        def numeric(*trees: ast.expr) -> tuple[Node, ...]:
            return self.checked(trees, each(*trees), _is_number, "a number or a test")

        match tree:
            case ast.Name():
                return self.atom(self.tokens[tree.col_offset])
            case ast.UnaryOp(op=ast.UAdd()):
                return numeric(tree.operand)[0]
            case ast.UnaryOp():
                kind = "not" if isinstance(tree.op, ast.Not) else "negative"
                return Node(kind, numeric(tree.operand))
            case ast.BinOp():
                return Node(_SIGNS[type(tree.op)], numeric(tree.left, tree.right))
            case ast.BoolOp():
                parts = numeric(*tree.values)
                for value, (before, part) in zip(tree.values[1:], pairwise(parts), strict=True):
                    if isinstance(tree.op, ast.Or) and _is_equality(before) and constant(part):
                        self.refuse(value, "a number alone is true in every row; write x in [1, 2]")
                for value, part in zip(tree.values, parts, strict=True):
                    if constant(part):
                        self.doubt(value, _NUMBER_AS_TEST)
                return Node(_SIGNS[type(tree.op)], parts)
            case ast.IfExp():
                return Node("if", (*each(tree.body), *numeric(tree.test), *each(tree.orelse)))
            case ast.Compare(
                ops=[ast.In() | ast.NotIn() as sign],
                comparators=[ast.List(elts=[_, *_] as items) | ast.Tuple(elts=[_, *_] as items)],
            ):
                constants = self.checked(items, each(*items), _is_present, _USE_MISSING)
                for item, node in zip(items, constants, strict=True):
                    if constant(node) is None:
                        self.refuse(item, "a list holds only numbers, and text in quotes")
                self.check_spelling(items, constants)
                test = Node("in", (*each(tree.left), *constants), _SIGNS[type(sign)])
                self.check_reads(tree, test)
                return test
            case ast.Compare():
                signs = tuple(_SIGNS[type(sign)] for sign in tree.ops)
                if {"in", "not in"} & set(signs):
                    self.refuse(tree, 'write x in [1, 2] or x in ["a", "b"]')
                sides = (tree.left, *tree.comparators)
                parts = self.checked(sides, each(*sides), _is_present, _USE_MISSING)
                if set(signs) - {"==", "!="}:
                    self.check_order(sides, parts)
                self.check_spelling(sides, parts)
                self.check_reads(tree, test := Node("compare", parts, signs))
                return test
            case ast.Call(func=ast.Name(), keywords=[]):
                name = self.function(self.tokens[tree.func.col_offset], len(tree.args))
                if name == "starts":
                    return Node(name, self.starts(tree.args[0], tree.args[1], depth + 1))
                if name in ("days", "year"):
                    return Node(name, self.dates(tree.args, each(*tree.args)))
                if name in ("min", "max"):
                    return self.extreme(tree, Node(name, each(*tree.args)))
                if name == "missing":
                    self.check_reads(tree, test := Node(name, each(*tree.args)))
                    return test
                return Node(name, numeric(*tree.args))
            case ast.List() | ast.Tuple():
                self.refuse(tree, "a list can only follow `in`, and a number has no comma")
        self.refuse(tree, "this is not part of the language, which sees one cell of each column")

    def check_order(self, trees: Sequence[ast.expr], nodes: tuple[Node, ...]) -> None:
        self.checked(trees, nodes, _has_order, f'a number, or a date like "2020-12-31"; {_CODES}')
        for tree, node in zip(trees, nodes, strict=True):
            if node.kind == "text" and not node.is_date:
                self.doubt(tree, _QUOTED_NUMBER)
        if any(node.is_date for node in nodes):
            self.check_extremes(trees, nodes)

    def check_spelling(self, trees: Sequence[ast.expr], nodes: tuple[Node, ...]) -> None:
        """Of what a cell is compared with."""
        for tree, node in zip(trees, nodes, strict=True):
            if node.kind == "text" and not node.is_date and _OTHER_DATE.fullmatch(node.value):
                self.doubt(tree, f"this is compared as text, not as a date; {_AS_A_DATE}")

    def dates(self, trees: Sequence[ast.expr], nodes: tuple[Node, ...]) -> tuple[Node, ...]:
        self.checked(trees, nodes, is_date, 'a date like "2020-12-31"')
        self.check_extremes(trees, nodes)
        for tree, node in zip(trees, nodes, strict=True):
            if not node.may_be_cell:
                self.doubt(tree, "this is a number, and a date is needed: a column, or in quotes")
        return nodes

    def check_extremes(self, trees: Sequence[ast.expr], nodes: tuple[Node, ...]) -> None:
        """Where dates are needed."""
        for tree, node in zip(trees, nodes, strict=True):
            if self.version < 3 and node.kind in ("min", "max"):
                self.doubt(
                    tree, f"this is always missing; {node.kind} takes dates under version = 3"
                )

    def extreme(self, tree: ast.Call, node: Node) -> Node:
        self.checked(tree.args, node.parts, _has_order, 'a number, or a date like "2020-12-31"')
        if node.is_date:
            self.check_version_3(tree, f"{node.kind} of dates")
            self.dates(tree.args, node.parts)
        return node

    def starts(self, cell: ast.expr, listed: ast.expr, depth: int) -> tuple[Node, ...]:
        """The cell, and then each prefix."""
        items = listed.elts if isinstance(listed, ast.List | ast.Tuple) else [listed]
        first, *prefixes = (self.node(part, depth) for part in (cell, *items))
        if not first.may_be_cell or first.reads_nothing or not prefixes:
            self.refuse(cell, f"write {_FUNCTIONS['starts'][2]}, where x is a column")
        for item, prefix in zip(items, prefixes, strict=True):
            if prefix.kind != "text" or not name_key(prefix.value):
                self.refuse(item, 'this must be the start of a code, in quotes, such as "410"')
        return first, *prefixes

    def atom(self, token: re.Match[str]) -> Node:
        word, kind = token[0], token.lastgroup
        if kind == "number":
            if math.isinf(float(word)):
                self.refuse(token, "the number is too large")
            return Node("number", value=float(word))
        if kind == "name" and word[0].isdigit():
            self.refuse(token, "this is no number; if it is a column's name, put it in backticks")
        if kind == "name" and word.lower() in TRUTH_VALUES and self.version >= 3:
            return Node("number", value=TRUTH_VALUES[word.lower()])
        if kind == "text":
            return Node("text", value=word[1:-1].strip())
        if not name_key(word.strip("`")):
            self.refuse(token, "a column needs a name")
        return Node("column", value=word.strip("`").strip())

    def function(self, token: re.Match[str], arguments: int) -> str:
        name = token[0]
        if name not in _FUNCTIONS:
            advice = suggestion(name, _FUNCTIONS, "functions")
            if not advice.endswith("?"):
                advice = f"the functions are {', '.join(_FUNCTIONS)}"
            self.refuse(token, f"there is no function {quoted(name)}; {advice}")
        if name in _FUNCTIONS_OF_VERSION_3:
            self.check_version_3(token, f"{name}()")
        fewest, most, example = _FUNCTIONS[name]
        if not fewest <= arguments <= most:
            self.refuse(token, f"write {example}; a function sees one row, never a whole column")
        return name

    def checked(
        self,
        trees: Sequence[ast.expr],
        nodes: tuple[Node, ...],
        accepts: Callable[[str], bool],
        wanted: str,
    ) -> tuple[Node, ...]:
        """Refuses quoted text that would make the result missing in every row."""
        for tree, node in zip(trees, nodes, strict=True):
            if node.kind == "text" and not accepts(node.value):
                self.refuse(tree, f"this must be {wanted}")
        return nodes


_CODES = 'to pick codes, write starts(x, "I21")'
_QUOTED_NUMBER = (
    'this is compared as a number, not as text, so "4109" is not below "411". For a number, leave '
    'out the quotes; to pick codes, write starts(x, "410"), under version = 3'
)
_NUMBER_AS_TEST = (
    "a number alone is true in every row; write x in [1, 2], or 50 <= x <= 70 for a range"
)
_USE_MISSING = "a value; write missing(x) to test for an empty cell"


def _is_equality(node: Node) -> bool:
    """Whether it is like `x == 1` or `x != 1`, which people continue with `or 2`."""
    is_tested = node.kind == "compare" and node.value[-1] in ("==", "!=")
    return is_tested and constant(node.parts[-1]) is not None


def _is_present(text: str) -> bool:
    return bool(text)


def _is_number(text: str) -> bool:
    return math.isfinite(number_of(text, "."))


def _has_order(text: str) -> bool:
    return _is_number(text) or is_date(text)


def constant(node: Node) -> float | str | None:
    if node.kind == "negative" and node.parts[0].kind == "number":
        return -float(node.parts[0].value)
    return node.value if node.kind in ("number", "text") else None


def _spelled(node: Node, version: int, loosest: int = 0) -> str:
    """Written out with the fewest brackets. Python's `unparse` differs between versions."""

    def spelled(part: Node, loosest: int = 0) -> str:
        return _spelled(part, version, loosest)

    kind, parts, value = node.kind, node.parts, node.value
    level = _BINDING.get(kind, len(_LEVELS))
    if kind == "number":
        text = repr(value).removesuffix(".0")
    elif kind == "text":
        text = f"'{value}'" if '"' in value else f'"{value}"'
    elif kind == "column":
        is_bare = value.isascii() and value.isidentifier()
        is_bare &= version < 3 or value.lower() not in TRUTH_VALUES
        text = value if is_bare and value not in (*_KEYWORDS, *_ADVICE) else f"`{value}`"
    elif kind == "starts":
        text = f"starts({spelled(parts[0])}, [{', '.join(map(spelled, parts[1:]))}])"
    elif kind in _FUNCTIONS:
        text = f"{kind}({', '.join(map(spelled, parts))})"
    elif kind == "if":
        text = f"{spelled(parts[0], 1)} if {spelled(parts[1], 1)} else {spelled(parts[2])}"
    elif kind in ("not", "negative"):
        text = ("not " if kind == "not" else "-") + spelled(parts[0], level)
    elif kind == "in":
        text = f"{spelled(parts[0], level + 1)} {value} [{', '.join(map(spelled, parts[1:]))}]"
    elif kind == "compare":
        first, *others = (spelled(part, level + 1) for part in parts)
        text = first + "".join(f" {s} {other}" for s, other in zip(value, others, strict=True))
    elif kind in ("and", "or"):
        text = f" {kind} ".join(spelled(part, level + 1) for part in parts)
    else:
        left, right = (level + 1, level - 1) if kind == "**" else (level, level + 1)
        text = f"{spelled(parts[0], left)} {kind} {spelled(parts[1], right)}"
    return f"({text})" if level < loosest else text
