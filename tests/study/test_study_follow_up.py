"""Which value is the event, and which rows of a person are at risk when."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from study_support import study_of

from cordp import ConfigError
from cordp.study import Study

COLUMNS = """
[columns]
entered = { range = [0, 10], weight = 0 }
t = { range = [0, 10], weight = 0 }
status = { categories = ["none", "relapse", "death"], weight = 0 }
died = { range = [0, 1], weight = 0 }
flag = { categories = [true, false], weight = 0 }
code = { categories = [1, 2], weight = 0 }
coded = { range = [1, 2], weight = 0 }
arm = { categories = ["a", "b"], weight = 0 }
site = { categories = ["x", "y"], weight = 0 }
w = { range = [0, 5], weight = 0 }
gain = { range = [-5, 5], weight = 0 }

[[survival]]
time = "t"
"""
SPELLS = "entry = 'entered'\nevent = 'status'\nevent_value = 'relapse'\ncompeting = ['death']\n"


def table_of(keys, version=3, top=""):
    study = study_of(f"version = {version}\n{top}\n{COLUMNS}{keys}")
    return study, study.design.tables("survival")[0]


def test_the_advice_for_codes_1_and_2_does_not_make_everybody_an_event():
    with pytest.raises(ConfigError) as caught:
        study_of(f"{COLUMNS}event = 'coded'")
    assert "[0, 1]" not in str(caught.value)
    assert "categories = [1, 2]" in str(caught.value)
    assert "event_value = 2, under version = 3" in str(caught.value)


@pytest.mark.parametrize(
    ("version", "keys", "name", "is_evident"),
    [
        (2, "event = 'died'", "died=1", True),
        (2, "event = 'code'", "code=1", False),
        (2, "event = 'arm'", "arm=b", False),
        (3, "event = 'died'", "died=1", True),
        (3, "event = 'flag'", "flag=true", True),
        (3, "event = 'died'\nevent_value = 0", "died=0", False),
        (3, "event = 'code'\nevent_value = 2.0", "code=2", False),
        (3, "event = 'status'\nevent_value = 'Death'", "status=death", False),
    ],
)
def test_the_event_is_named(version, keys, name, is_evident):
    event = table_of(keys, version)[1].follow_up.event
    assert (event.name, event.is_evident) == (name, is_evident)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("event = 'code'", "event: say which category of 'code' is the event, with event_value"),
        ("event = 'coded'\nevent_value = 2", "event: 'coded' has the range [1, 2]"),
        ("event = 'died'\nevent_value = 2", "event_value: 'died' has no value '2'"),
        ("event = 'status'\nevent_value = 'relaps'", "did you mean 'relapse'?"),
        ("event = 'died'\ncompeting = [1]", "competing: '1' is the event itself"),
        ("event = 'died'\ncompeting = 0", "competing: must be a list"),
        ("event = 'died'\nentry = 't'", "entry: 't' is the time"),
        ("event = 'died'\nentry = 'arm'", "entry: 'arm' has categories"),
        ("event = 'died'\nstrata = 'site'", "strata: is for hazard ratios"),
        ("event = 'died'\nby = 'arm'\nstrata = 'arm'", "cannot have a hazard ratio too"),
        ("event = 'died'\nby = 'arm'\ncase_weights = 'gain'", "a weight cannot be negative"),
        ("event = 'died'\nby = 'arm'\ncase_weights = 'died'", "'died' is the event"),
    ],
)
def test_a_mistake_gets_its_key_and_cause(keys, message):
    with pytest.raises(ConfigError) as caught:
        table_of(keys)
    assert message in str(caught.value)


def test_the_new_keys_need_version_3_and_are_in_the_canonical_text():
    keys = f"{SPELLS}by = 'arm'\nstrata = 'site'\ncase_weights = 'w'"
    with pytest.raises(ConfigError, match="needs version 3"):
        table_of(keys, version=2)
    study, table = table_of(keys)
    assert tomllib.loads(keys).items() <= table.document().items()
    assert Study.from_canonical(study.canonical).canonical == study.canonical


@pytest.mark.parametrize(
    ("spells", "expected"),
    [
        ([(0, 4, "none"), (2, 6, "none"), (3, 5, "none")], [(0, 4, "none"), (4, 6, "none")]),
        ([(1, 3, "none"), (1, 3, "none")], [(1, 3, "none")]),
        ([(0, 9, "none"), (2, 5, "relapse")], [(0, 2, "none"), (2, 5, "relapse")]),
        ([(0, 3, "death"), (2, 5, "relapse"), (6, 8, "none")], [(0, 3, "death")]),
        ([(0, 3, "death"), (0, 3, "relapse")], [(0, 3, "relapse")]),
        ([(4, 4, "relapse"), (5, 2, "death"), (5, 7, "none")], [(5, 7, "none")]),
        ([(-3, 2, "none"), (8, 14, "relapse")], [(0, 2, "none"), (8, 10, "none")]),
        ([(-3, -1, "relapse"), (0, 5, "none")], []),
        ([(10, 12, "none"), (None, 3, "relapse")], []),
    ],
)
def test_each_moment_before_a_persons_first_event_counts_once(spells, expected):
    study, table = table_of(SPELLS, top="person = 'id'")
    frame = pd.DataFrame(spells, columns=["entered", "t", "status"]).assign(id=1)
    others = pd.DataFrame({"entered": 0, "t": 9.5, "status": "none", "id": [0, 2]})
    frame = pd.concat([others, frame]).reindex(columns=["id", *study.design.columns])
    follow_up = table.follow_up
    for order in (frame, frame[::-1]):
        rows = follow_up.prepared(study.read(order).table)
        ends = np.select(
            [follow_up.is_event(rows), follow_up.is_competing(rows)], ["relapse", "death"], "none"
        )
        found = zip(*follow_up.span(rows), ends, follow_up.chosen(rows), strict=True)
        counted = sorted(spell[:3] for spell in found if spell[3])
        assert counted == sorted([*expected, *[(0, 9.5, "none")] * 2])
