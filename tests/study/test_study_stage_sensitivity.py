"""In every stage, and whatever the server said of the earlier ones, a person adds at most the clip,
and nothing to anybody else's vector."""

import math
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_support import FAMILIES, NEWER, cohort, played, study_text
from study_support import study_of

from cordp.study import estimates, fitting, totals
from cordp.study.blocks import Scattered
from cordp.study.intervals import Noisy
from cordp_common.masking.rows import ROW_RADIUS

NUMBERS = st.one_of(
    st.sampled_from([0, 1, 1000, -1e308, 1e308, None, math.inf]), st.floats(0, 1), st.floats(0, 400)
)
ROW = st.fixed_dictionaries(
    dict.fromkeys(
        ["age", "dose", "pressure", "visits", "days", "entered", "years", "iptw"], NUMBERS
    )
    | {
        "died": st.sampled_from([0, 1, 1, 0.5, 7, None]),
        "status": st.sampled_from(["well", "well", "relapse", "death", None]),
        "clinic": st.sampled_from(["a", "b", "b", "c"]),
        "sex": st.sampled_from(["F", "M", "M", "other"]),
        "region": st.sampled_from(["north", "south", "west"]),
    }
)
MODELS = [*FAMILIES, *NEWER]
TOPS = ["", 'person = "id"', 'person = "id"\ngroup_by = ["sex"]']
LIES = {
    "honest": lambda sums, std, rng: (sums, std),
    "no noise": lambda sums, std, rng: (sums, 1e-40),
    "all noise": lambda sums, std, rng: (sums, 1e40),
    "huge": lambda sums, std, rng: (sums * 1e40, std),
    "tiny": lambda sums, std, rng: (sums * 1e-300, 1e-49),
    "negative": lambda sums, std, rng: (-sums, std),
    "zero": lambda sums, std, rng: (sums * 0, std),
    "wild": lambda sums, std, rng: (sums * 10 ** rng.uniform(-20, 20, sums.size), std),
    "steered": lambda sums, std, rng: (sums * np.where(np.arange(sums.size) < 6, 1e15, 1), std),
    "NaN": lambda sums, std, rng: (np.where(rng.random(sums.size) < 0.1, np.nan, sums), std),
    "infinite": lambda sums, std, rng: (sums + np.inf, math.nan),
    "short": lambda sums, std, rng: (sums[:-1], std),
}


@cache
def history(family, top, epsilon):
    study = study_of(study_text(family, top), epsilon)
    return study, played(study, cohort(1500).reset_index(names="id"))


def result(sums, std, number=0):
    """Results without a round's number are taken in turn."""
    return SimpleNamespace(estimate=sums, standard_error=std, alpha=1, responders=10, round=number)


def levels(study, rows, earlier):
    names = [*study.design.columns, "id"]
    table = {name: [row[name] for row in rows] for name in names}
    return study.read(table, lenient=True).total(earlier).levels


def squared_norm(vector):
    return sum(value * value for value in vector.tolist())  # in Python's exact integers


@pytest.mark.slow
@pytest.mark.parametrize("family", MODELS)
@settings(max_examples=30)
@given(
    study=st.tuples(st.sampled_from(TOPS), st.sampled_from([3, 1e6])),
    stage=st.integers(0, 10),
    lost=st.integers(0, 20),
    lies=st.dictionaries(st.integers(0, 9), st.sampled_from(list(LIES)), max_size=3),
    others=st.lists(st.tuples(ROW, st.sampled_from("abc")), max_size=5),
    hers=st.lists(ROW, min_size=1, max_size=4),
    chance=st.randoms(use_true_random=False),
)
def test_one_person_adds_a_bounded_vector_of_their_own(
    family, study, stage, lost, lies, others, hers, chance
):
    (study, stages), rng = history(family, *study), np.random.default_rng(stage)
    told = enumerate(stages[: stage * len(stages) // 10])
    earlier = [result(*LIES[lies.get(n, "honest")](*sums, rng), n + 1) for n, sums in told]
    earlier = [each for each in earlier if each.round != lost]
    hers = [row | {"id": "she"} for row in (hers if study.design.person else hers[:1])]
    others = [row | {"id": name} for row, name in others]
    everyone = list(others)
    for place, row in zip(sorted(chance.randint(0, len(others)) for _ in hers), hers, strict=True):
        everyone.insert(place + len(everyone) - len(others), row)
    both, without, alone = (levels(study, rows, earlier) for rows in (everyone, others, hers))
    assert squared_norm(both - without) <= ROW_RADIUS**2
    assert np.array_equal(both - without, alone)


@pytest.mark.slow
@pytest.mark.parametrize("family", MODELS)
def test_every_lie_in_every_stage_leaves_the_bound_and_gives_records(family):
    study, stages = history(family, TOPS[1], 3)
    spells = {"entered": [0, 300, 600], "days": [200, 500, 900], "iptw": 50}
    spells["status"] = ["well", "well", "relapse"]
    rows, rng = cohort(3).assign(id="she", age=[0, 60, 150], **spells), np.random.default_rng(0)
    site = study.read(rows)
    for name, lie in LIES.items():
        for first in range(0, len(stages), 3):
            told = [*stages[:first], *(lie(*stage, rng) for stage in stages[first:])]
            for stage in range(first + 1, min(first + 4, len(stages))):
                total = site.total([result(*each) for each in told[:stage]]).levels
                assert squared_norm(total) <= ROW_RADIUS**2
                assert total[list(study.layout)[-1].cells].any() or name != "honest"
            if name not in ("NaN", "infinite", "short"):
                told = [Noisy(*each) for each in told]
                for record in estimates.staged_records(study.design, study.layout, told):
                    assert (record["value"] is None) == (record["reason"] is not None)


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("top", TOPS[:2])
def test_coefficients_that_magnify_rounding_do_not_let_a_row_move_another(family, top, monkeypatch):
    """Two equal columns get huge opposite coefficients, so a residual is nothing but rounding."""
    study, stages = history(family, top, 3)
    honest = fitting.Progress.__init__

    def crafted(self, fit, earlier, count):
        honest(self, fit, earlier, count)
        (age, dose), coefficients = self.terms.numbers, self.step.coefficients.copy()
        coefficients[fit.family.intercepts :][:2] = 1e15 * age.unit, -1e15 * dose.unit
        moved = dose.scale._replace(centre=age.origin / 500 - 1)
        self.terms.columns["dose"] = replace(dose, scale=moved)
        self.step = replace(self.step, coefficients=coefficients)

    monkeypatch.setattr(fitting.Progress, "__init__", crafted)
    table = cohort(43).assign(dose=lambda t: t.age, id=np.arange(43) // (3 if top else 1))
    earlier = [result(*stage) for stage in stages[: min(6, len(stages) - 1)]]
    whole = study.read(table).total(earlier).levels
    nudged = study.read(table.assign(dose=np.nextafter(table.dose * (1 + 1e-15), 0)))
    assert squared_norm(nudged.total(earlier).levels - whole) > (ROW_RADIUS / 100) ** 2
    people = [study.read(rows).total(earlier).levels for _, rows in table.groupby("id")]
    assert np.array_equal(sum(people), whole)
    monkeypatch.setattr(totals, "_CHUNK_VALUES", 997)
    assert np.array_equal(study.read(table).total(earlier).levels, whole)


@pytest.mark.parametrize("family", MODELS)
def test_a_persons_cells_are_within_the_clip_before_it_is_applied(family):
    """The last clip is a safeguard. If it cut, it would bias the fit."""
    study, stages = history(family, "", 3)
    slot, rows = (
        list(study.layout)[-1],
        study.read(cohort(300).assign(age=150 * (np.arange(300) % 2))),
    )
    table = slot.block.prepared(rows.table)
    table = table.take(np.flatnonzero(slot.block.used(table)))
    for stage in range(len(stages)):
        earlier = [slot.read(each) for each in stages[:stage]]
        vectors = slot.block.stage(earlier, len(stages), {})(table)
        if isinstance(vectors, Scattered):
            vectors = vectors.values
        assert 0.8 < np.linalg.norm(vectors, axis=1).max() < 1 + 1e-12


@pytest.mark.parametrize("stage", [0, 1, 3])
def test_spells_in_several_groups_and_strata_are_clipped_as_one_vector(stage):
    study, stages = history("spells", TOPS[2], 3)
    starts = np.arange(0, 1000, 25)
    rows = cohort(40).assign(id="she", entered=starts, days=starts + 20, age=150, iptw=50)
    rows = rows.assign(status=["well"] * 39 + ["relapse"])
    total = study.read(rows).total([result(*each) for each in stages[:stage]]).levels
    slot = study.layout.slots["survival[1]/hazards"]
    assert total[slot.cells].reshape(2, -1).any(axis=1).all()
    assert (0.99 * slot.scale) ** 2 < squared_norm(total[slot.cells]) <= slot.scale**2
    assert squared_norm(total) <= ROW_RADIUS**2


def test_a_scattered_vector_is_bounded_even_if_it_repeats_a_cell(monkeypatch):
    study, _ = history("weighted", "", 3)
    (slot,) = study.layout
    monkeypatch.setattr(
        type(slot.block), "_filled", lambda fit, rows: np.zeros((9, rows.count), int)
    )
    levels = study.read(cohort(1)).total().levels
    assert 0.99 * slot.scale < np.linalg.norm(levels) <= slot.scale
