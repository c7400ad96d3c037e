"""A study's canonical text as docs/protocol.md gives it, without cordp or a JSON library."""

from decimal import Decimal

FILE = """version = 2
epsilon = 2
where = "âge>=18  and sex != 'U'"

[columns]
"âge" = { range = [0, 1e16], quantiles = [0.5, 0.0001, 0.00001], bins = 10, missing = [999, -1] }
dose = { range = [-0.25, 1e15], from = "mg/kg", weight = 3 }
Sex = { categories = ["F", 'M "x"/\\\\', 2, "🙂"] }
"""

_MEASURE = {"std": False, "bins": None, "quantiles": [], "missing": [], "weight": 1.0}
_AGE = {"range": [0.0, 1e16], "quantiles": [1e-5, 1e-4, 0.5], "bins": 10, "missing": ["-1", "999"]}
DOCUMENT = {
    "version": 2,
    "epsilon": 2.0,
    "delta": 1e-6,
    "where": '`âge` >= 18 and sex != "U"',
    "person": None,
    "group_by": [],
    "columns": {
        "âge": _MEASURE | _AGE,
        "dose": _MEASURE | {"range": [-0.25, 1e15], "from": "mg / kg", "weight": 3.0},
        "Sex": {"categories": ["F", 'M "x"/\\\\', "2", "🙂"], "missing": [], "weight": 1.0},
    },
    "correlation": None,
    "regression": [],
    "crosstab": [],
    "survival": [],
}
_ESCAPES = {
    '"': '\\"',
    "\\": "\\\\",
    "\b": "\\b",
    "\f": "\\f",
    "\n": "\\n",
    "\r": "\\r",
    "\t": "\\t",
}


def _character(letter):
    if letter in _ESCAPES or " " <= letter <= "~":
        return _ESCAPES.get(letter, letter)
    units = letter.encode("utf-16-be").hex()
    return "".join(f"\\u{units[at : at + 4]}" for at in range(0, len(units), 4))


def _real(value):
    fewest = next(text for n in range(17) if float(text := f"{value:.{n}e}") == value)
    if not -4 <= int(fewest.partition("e")[2]) < 16:
        return fewest
    plain = f"{Decimal(fewest):f}"
    return plain if "." in plain else plain + ".0"


def canonical(value):
    if isinstance(value, dict):
        pairs = (f"{canonical(key)}:{canonical(value[key])}" for key in sorted(value))
        return "{" + ",".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(canonical, value)) + "]"
    if isinstance(value, str):
        return '"' + "".join(map(_character, value)) + '"'
    if isinstance(value, float):
        return _real(value)
    return "null" if value is None else str(value).lower()


def study():
    return {"file": FILE, "canonical": canonical(DOCUMENT)}
