"""The public surface of each release, which may only grow."""

import json

import pytest

import surface
from support import ROOT

RELEASES = {
    version: json.loads((ROOT / "tests/formats" / name).read_text())
    for version, name in {
        "0.1": "surface-0.1.json",
        "0.2": "surface-0.2.json",
        "0.3": "surface.json",
    }.items()
}
# These defaults now follow flags that 0.1 lacks. Without those flags they are as they were, which
# `test_release.py` checks.
DERIVED = {
    "cordp plan --estimator",
    "cordp serve --cohort",
    "cordp.Server(cohort)",
    "cordp.simulate(estimator)",
    "cordp serve --keep-results",
    "cordp.Server(keep_results)",
}


def assert_kept(part, today):
    listed = [surfaces[part] for surfaces in RELEASES.values() if part in surfaces]
    assert listed
    for released in listed:
        assert not [name for name in released if name not in today]
        changed = {
            name: (was, today[name])
            for name, was in released.items()
            if today[name] != was
            and was != "required"
            and not (name in DERIVED and today[name] == "None")
        }
        assert not changed
        for name in today.keys() - released.keys():
            owner = name.partition("(")[0] if "(" in name else name.rpartition(" ")[0]
            was_there = any(old.startswith((f"{owner}(", f"{owner} ")) for old in released)
            assert not (was_there and today[name] == "required"), f"{name} is new, and required"


def test_python_names_and_defaults():
    assert_kept("cordp", surface.python_names("cordp") | surface.returned_types())


def test_flower_names_and_defaults():
    pytest.importorskip("flower_support")
    assert_kept("cordp.flower", surface.python_names("cordp.flower"))


@pytest.mark.slow
def test_torch_names_and_defaults():
    pytest.importorskip("opacus")
    assert_kept("cordp.torch", surface.python_names("cordp.torch"))


def test_flags_and_defaults():
    assert_kept("flags", surface.flags())


def test_rpcs_and_fields():
    assert_kept("rpcs", surface.rpcs())


@pytest.mark.slow
def test_json_keys():
    assert_kept("json", surface.json_keys())


@pytest.mark.slow
def test_json_keys_of_rows():
    assert_kept("json of rows", surface.json_keys_of_rows())


@pytest.mark.slow
def test_json_keys_of_studies():
    assert_kept("json of studies", surface.json_keys_of_studies())
