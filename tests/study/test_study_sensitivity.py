"""One person, with any rows, moves a site's total by at most ROW_RADIUS."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from study_support import FULL, patients, study_of

from cordp import PrivacyError, kinds, plan
from cordp.study import totals
from cordp_common.masking.rows import ROW_RADIUS, ROW_UNITS

NUMBERS = st.one_of(
    st.sampled_from([18, 90, 80, 220, 0, -1e308, 1e308, None, "NA", "junk", math.inf]),
    st.floats(0, 250),
)
ROW = st.fixed_dictionaries(
    {
        "age": NUMBERS,
        "systolic": NUMBERS,
        "sex": st.sampled_from(["F", "m ", "X", "other", "", None]),
        "smoker": st.sampled_from(["no", "YES", "?"]),
        "region": st.sampled_from(["north", "south", "west", "east"]),
    }
)
HER_IDS = st.sampled_from(["7", "7.0", "007", " 7", 7, 7.0, "", None, "NA"])
OTHER_IDS = st.sampled_from(["70", "7.5", "a", "A", "", None])
STUDIES = [
    FULL,
    FULL.replace('group_by = ["sex"]', ""),
    FULL.replace('["sex"]', '["region", "sex"]').replace("weight = 4", "weight = 900"),
    'group_by = ["sex"]\ncolumns.sex = { categories = ["F", "M"] }',
]
DERIVED = """
where = "missing(age) or systolic / age < 9"

[columns]
age = { range = [18, 90], weight = 0 }
sex = { categories = ["F", "M", "X"], weight = 0 }
smoker = { categories = ["no", "yes"], weight = 0 }
ratio = { from = "log(systolic) * age", range = [0, 100], std = true, bins = 3 }
band = { from = "systolic", edges = [0, 100, 250] }
side = { from = "region", categories = { up = "north", down = ["south", "west"] } }

[[crosstab]]
columns = ["band", "sex"]

[[survival]]
time = "age"
event = "smoker"
by = "side"
bins = 4
"""
ALONE = """
columns.age = { range = [18, 90], weight = 0 }
columns.smoker = { categories = ["no", "yes"], weight = 0 }
columns.sex = { categories = ["F", "M", "X"], weight = 0 }
group_by = ["sex"]
"""
STUDIES += [
    DERIVED,
    'group_by = ["sex", "side"]' + DERIVED,
    ALONE + 'survival = [{ time = "age", event = "smoker" }]',
    ALONE + 'crosstab = [{ columns = ["sex", "smoker"] }]',
]


SPELLS = """
version = 3
[columns]
entered = { range = [0, 10], weight = 0 }
left = { range = [0, 10], weight = 0 }
status = { categories = ["none", "relapse", "death"], weight = 0 }
arm = { categories = ["a", "b"], weight = 0 }
ward = { categories = [1, 2, 3, 4], weight = 0 }
[[survival]]
time = "left"
event = "status"
event_value = "relapse"
bins = 5
"""
SPELL_STUDIES = [
    top + SPELLS + keys
    for top in ("", 'group_by = ["arm"]', 'group_by = ["ward"]')
    for keys in (
        'competing = ["death"]',
        'entry = "entered"',
        'entry = "entered"\ncompeting = ["death"]\nby = "arm"',
    )
]
TIMES = st.one_of(
    st.integers(-1, 11), st.floats(0, 10), st.sampled_from([None, -1e308, 1e308, 2 + 1e-15])
)
SPELL = st.fixed_dictionaries(
    {
        "entered": TIMES,
        "left": TIMES,
        "status": st.sampled_from(["none"] * 6 + ["relapse", "death", "?"]),
        "arm": st.sampled_from(["a", "a", "b", "b", None]),
        "ward": st.integers(1, 5),
    }
)


def levels(study, rows, ids=None):
    names = ("age", "systolic", "sex", "smoker", "region")
    if study.design.version == 3:
        names = study.design.columns
    table = {name: [row[name] for row in rows] for name in names}
    table |= {} if ids is None else {"id": ids}
    return study.read(table, lenient=True).total().levels


def squared_norm(vector):
    return sum(value * value for value in vector.tolist())  # in Python's exact integers


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.sampled_from(STUDIES),
    st.lists(st.tuples(ROW, OTHER_IDS), max_size=4),
    st.lists(st.tuples(ROW, HER_IDS), min_size=1, max_size=6),
    st.randoms(use_true_random=False),
)
def test_one_person_adds_a_bounded_vector_that_depends_on_nobody_else(text, others, hers, chance):
    study, everyone = study_of('person = "id"\n' + text), others + hers
    chance.shuffle(everyone)
    both, without, alone = (
        levels(study, [row for row, _ in part], [name for _, name in part])
        for part in (everyone, others, hers)
    )
    assert squared_norm(both - without) <= ROW_RADIUS**2
    assert np.array_equal(both - without, alone)


def vector_of_client(text, records, adjacency="replace"):
    study = study_of(f'adjacency = "{adjacency}"\n{text}')
    return kinds.choose(study.plan(clients=10), study=study).offer(records).draw()


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.one_of(
        st.tuples(st.sampled_from(STUDIES), st.lists(ROW, max_size=6)),
        st.tuples(st.sampled_from(SPELL_STUDIES), st.lists(SPELL, max_size=6)),
    )
)
def test_a_clients_records_are_one_persons_and_stay_in_the_ball(case):
    """So two clients' vectors are at most 2C apart, and clipping changes neither."""
    text, records = case
    text = text.replace('"smoker" }]', '"smoker", event_value = "yes" }]')
    text = text.replace('event = "smoker"\n', 'event = "smoker"\nevent_value = "yes"\n')
    vector = vector_of_client(text, records)
    assert squared_norm((vector * ROW_UNITS).astype(np.int64)) <= ROW_RADIUS**2
    by_person = study_of('version = 3\nperson = "id"\n' + text.replace("version = 3", ""))
    names = ("entered", "left", "status", "arm", "ward", "age", "systolic", "sex", "smoker")
    table = {name: [record.get(name) for record in records] for name in (*names, "region")}
    own = by_person.read(table | {"id": [7] * len(records)}, lenient=True).total()
    assert np.array_equal(vector, own.vector(1.0))
    assert np.array_equal(vector_of_client(text, records[::-1], "zero-out"), vector)
    assert records or not vector.any()


@pytest.mark.slow
@settings(max_examples=200)
@given(st.sampled_from(STUDIES), st.lists(ROW, max_size=4), ROW)
def test_one_row_adds_a_bounded_vector(text, others, row):
    study = study_of(text)
    assert squared_norm(levels(study, [row, *others]) - levels(study, others)) <= ROW_RADIUS**2


@pytest.mark.slow
@settings(max_examples=250)
@given(
    st.sampled_from(SPELL_STUDIES),
    st.lists(st.tuples(SPELL, OTHER_IDS), max_size=6),
    st.lists(st.tuples(SPELL, HER_IDS), min_size=1, max_size=12),
    st.randoms(use_true_random=False),
)
def test_a_persons_spells_add_a_bounded_vector_that_depends_on_nobody_else(
    text, others, hers, chance
):
    study, everyone = study_of('person = "id"\n' + text), others + hers
    chance.shuffle(everyone)
    hers = [row for row in everyone if any(row is own for own in hers)]
    others = [row for row in everyone if not any(row is own for own in hers)]
    both, without, alone = (
        levels(study, [row for row, _ in part], [name for _, name in part])
        for part in (everyone, others, hers)
    )
    assert squared_norm(alone) <= ROW_RADIUS**2
    assert np.array_equal(both - without, alone)
    assert squared_norm(levels(study_of(text), [hers[0][0]])) <= ROW_RADIUS**2


@pytest.mark.parametrize("text", [text for text in SPELL_STUDIES if "entry" in text])
@pytest.mark.parametrize("spells", [2, 5, 400])
def test_many_spells_across_curves_and_groups_stay_within_the_budget(text, spells):
    edges = np.linspace(0, 10, spells + 1)
    rows = [
        {"entered": low + 1e-9, "left": high - 1e-3, "status": "none"}
        | {"arm": "ab"[place % 2], "ward": 1 + place % 4}
        for place, (low, high) in enumerate(itertools.pairwise(edges))
    ]
    vector = levels(study_of('person = "id"\n' + text), rows, ["p"] * spells)
    assert (0.4 * ROW_RADIUS) ** 2 < squared_norm(vector) <= ROW_RADIUS**2


@pytest.mark.parametrize("text", STUDIES)
@pytest.mark.parametrize("copies", [1, 7])
def test_an_extreme_person_uses_the_whole_budget_and_no_more(text, copies):
    row = {"age": 90, "systolic": 80, "sex": "M", "smoker": "yes", "region": "west"}
    vector = levels(study_of('person = "id"\n' + text), [row] * copies, ["p"] * copies)
    assert (0.999999 * ROW_RADIUS) ** 2 < squared_norm(vector) <= ROW_RADIUS**2


def test_the_total_is_the_same_in_any_order_and_any_chunks(monkeypatch):
    study = study_of('person = "id"\n' + FULL)
    table = patients(500).assign(id=np.arange(500) % 61)
    whole = study.read(table).total().levels
    monkeypatch.setattr(totals, "_CHUNK_ROWS", 37)
    assert np.array_equal(study.read(table.sample(frac=1, random_state=1)).total().levels, whole)


def test_a_site_with_no_rows_contributes_zeros():
    study = study_of('person = "id"\n' + FULL)
    assert levels(study, [], []).tolist() == [0] * study.dim


@pytest.mark.parametrize(
    "change",
    [
        {"adjacency": "zero-out", "max_rows": None},
        {"clip": 0.5},
        {"epsilon": 2},
        {"delta": 1e-5},
        {"dim": 3},
        {"max_rows": 10},
    ],
)
def test_a_plan_that_is_not_the_studys_is_refused(change):
    study = study_of("columns.age = { range = [0, 120] }")
    ours = {"adjacency": "row", "dim": 2, "epsilon": 1, "delta": 1e-6, "max_rows": 10**8}
    study.check_plan(plan(clients=3, **ours))
    with pytest.raises(PrivacyError, match=f"its {next(iter(change))} is"):
        study.check_plan(plan(clients=3, **ours | change))
