"""The studies of whole clients in the test vectors, each with several clients' records."""

_APP = """version = 3
epsilon = 8
adjacency = "replace"
group_by = ["os"]

[columns]
os = { categories = ["linux", "mac", "windows", "android"] }
startup_ms = { range = [0, 2000], std = true, bins = 10, quantiles = [0.5], missing = [-1] }
crashed = { categories = [false, true] }
memory_gb = { edges = [0, 4, 16, 256], weight = 0.5 }

[[crosstab]]
columns = ["memory_gb", "crashed"]
"""
_USUAL = {"os": "linux", "startup_ms": 412, "crashed": False, "memory_gb": 8}
_APP_CLIENTS = [
    [_USUAL],
    [],
    [{}],
    [{"OS ": " MAC", "startup_ms": "1e3", "crashed": 1, "memory_gb": 256, "extra": "x"}],
    [{"OS": "mac", "os": "windows", "startup_ms": 0, "crashed": "0", "memory_gb": 0}],
    [{"os": "bsd", "startup_ms": 99999, "crashed": None, "memory_gb": 257}],
    [_USUAL, {"os": "android", "startup_ms": -1, "crashed": "TRUE", "memory_gb": 4}],
    [_USUAL, _USUAL | {"startup_ms": 2000, "memory_gb": -1}, {"startup_ms": 200}],
]

_NUMBERS = """epsilon = 1
adjacency = "zero-out"

[columns]
x = { range = [0, 1], bins = 10, missing = [-99, "unknown"] }
"""
_XS = [
    *(0.3, 0.7, 0.2999999, 1, 0, -3, 1e300, True, "false", " .5 ", "１", "5E-1"),
    *("0,5", "0x1", "1e999", "Infinity", "", -99, "-99.0", "Unknown", None, [1], {"a": 1}),
]

_CATEGORIES = """version = 3
epsilon = 0.5
delta = 1e-9
adjacency = "replace"

[columns]
code = { categories = ["Straße", 1, "01", 2.5, false, "-"], missing = [-99, "unknown"] }
"""
_CODES = [
    *("STRASSE", "\ufeffstraße ", 1, "1.0", "01", "001", True, 0, "False", "2,5", "2.50", "-"),
    *("--", "NA", "#DIV/0!", "", -99, "−99", "UNKNOWN", "else", [1]),
]

_FEW_GROUPS = """epsilon = 2
adjacency = "replace"
group_by = ["tier", "beta"]

[columns]
tier = { categories = { free = [0, "trial"], paid = ["pro"] }, weight = 0 }
beta = { categories = [1] }
"Zoë" = { range = [-5, 5], quantiles = [0.9], weight = 3 }
"""
_FEW_CLIENTS = [
    [{"tier": "Trial", "beta": True, "Zoë": 4.75}],
    [{"tier": "pro", "beta": 0, "Zoe\u0308": -5}],
    [{"tier": "paid", "beta": 1, "Zoë": 1}],
    [{"tier": 0, "beta": 1, "Zoë": 0}, {"tier": "pro", "beta": 1}],
]

# In UTF-16 the emoji comes before the full-width letter, and by code points after it.
_MANY_GROUPS = """epsilon = 4
adjacency = "zero-out"
group_by = ["size", "a"]

[columns]
"🙂" = { range = [10, 20], std = true, weight = 0.25 }
"ｚ" = { categories = ["p", "q"], weight = 0 }
"ｙ" = { range = [-1e6, 1e6], bins = 3 }
a = { categories = ["x", "y", "z"] }
size = { edges = [0.1, 0.3, 7], missing = [7], weight = 2 }

[[crosstab]]
columns = ["ｚ", "a"]
weight = 4

[[crosstab]]
columns = ["a", "size"]
"""
_MANY_CLIENTS = [
    [{"size": 0.3, "a": "y", "z": "q", "🙂": 12.5, "y": 333333.34}],
    [{"size": 7, "a": "z", "z": "p", "🙂": 20, "y": -333333.34}],
    [{"size": 0.1, "a": "w", "z": "p"}, {"size": 6.99, "a": "z", "z": "r", "🙂": 9}],
]

STUDIES = [
    ("an app, in four groups", _APP, _APP_CLIENTS),
    ("numbers", _NUMBERS, [[{"x": x}] for x in _XS] + [[{"x": x} for x in _XS]]),
    (
        "categories",
        _CATEGORIES,
        [[{"code": it}] for it in _CODES] + [[{"code": it} for it in _CODES]],
    ),
    ("recoded, in two groups", _FEW_GROUPS, _FEW_CLIENTS),
    ("two cross-tables, in six groups", _MANY_GROUPS, _MANY_CLIENTS),
]
