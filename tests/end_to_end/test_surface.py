"""The public surface of the last release, which may only grow."""

import json

import pytest

import surface
from support import ROOT

RELEASED = json.loads((ROOT / "tests/formats/surface.json").read_text())
# These defaults now follow flags that the release lacks. Without those flags they are as they
# were, which `test_release.py` checks.
DERIVED = {
    "cordp plan --estimator",
    "cordp serve --cohort",
    "cordp.Server(cohort)",
    "cordp.simulate(estimator)",
    "cordp serve --keep-results",
    "cordp.Server(keep_results)",
}


def assert_kept(part, today):
    assert not [name for name in RELEASED[part] if name not in today]
    changed = {
        name: (was, today[name])
        for name, was in RELEASED[part].items()
        if today[name] != was
        and was != "required"
        and not (name in DERIVED and today[name] == "None")
    }
    assert not changed
    for name in today.keys() - RELEASED[part].keys():
        owner = name.partition("(")[0] if "(" in name else name.rpartition(" ")[0]
        was_there = any(old.startswith((f"{owner}(", f"{owner} ")) for old in RELEASED[part])
        assert not (was_there and today[name] == "required"), f"{name} is new, and required"


def test_python_names_and_defaults():
    assert_kept("cordp", surface.python_names("cordp") | surface.returned_types())


def test_flower_names_and_defaults():
    pytest.importorskip("flower_support")
    assert_kept("cordp.flower", surface.python_names("cordp.flower"))


def test_flags_and_defaults():
    assert_kept("flags", surface.flags())


def test_rpcs_and_fields():
    assert_kept("rpcs", surface.rpcs())


@pytest.mark.slow
def test_json_keys():
    assert_kept("json", surface.json_keys())
