"""Which version a study file is of, and the format of version 3."""

import json
from pathlib import Path

import numpy as np
import pytest
from study_support import study_of

from cordp import ConfigError, Study
from cordp.study.blocks import Block
from cordp.study.forecast import noise_std
from cordp.study.intervals import Noisy
from cordp.study.totals import Totals
from cordp_common.masking.rows import ROW_UNITS

FORMATS = Path(__file__).parents[1] / "formats"
COLUMNS = """
[columns]
days = { range = [0, 100] }
age = { range = [0, 100] }
died = { range = [0, 1] }
"""
MODEL = '[[regression]]\nfamily = "poisson"\noutcome = "died"\n'
CURVE = '[[survival]]\ntime = "days"\nevent = "died"\n'


def test_stages_make_a_file_version_3_and_are_in_its_canonical_text():
    study = study_of("stages = 5" + COLUMNS)
    assert (study.design.version, study.design.stages) == (3, 5)
    assert Study.from_canonical(study.canonical) == study
    assert json.loads(study_of("version = 3" + COLUMNS).canonical)["stages"] == 10
    assert "stages" not in study_of("version = 2" + COLUMNS).canonical


@pytest.mark.parametrize("stages", ["3", "21", "4.5", '"5"', "true"])
def test_stages_are_from_4_to_20(stages):
    with pytest.raises(ConfigError, match="stages: must be a whole number from 4 to 20"):
        study_of(f"stages = {stages}" + COLUMNS)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("stages = 10" + COLUMNS, "stages"),
        (COLUMNS + MODEL + 'predictors = ["age"]\nexposure = "days"', "exposure"),
        (COLUMNS + MODEL + 'predictors = ["age"]\ncase_weights = "days"', "case_weights"),
        (COLUMNS + MODEL + 'predictors = ["age", "days", "age:days"]', "'age:days'"),
        (COLUMNS + CURVE + 'entry = "age"', "entry"),
        (COLUMNS + CURVE + "event_value = 1", "event_value"),
        (COLUMNS + CURVE + "competing = [2]", "competing"),
        (COLUMNS + CURVE + 'strata = "age"', "strata"),
    ],
)
def test_an_older_version_refuses_what_is_new_in_version_3(version, text, key):
    with pytest.raises(ConfigError, match=f"{key}.* write version = 3"):
        study_of(f"version = {version}\n{text}")


def test_a_column_with_a_colon_in_its_name_is_no_product():
    text = COLUMNS + '"a:b" = { range = [0, 1] }\n' + MODEL + 'predictors = ["A:b"]'
    assert study_of(text).design.version == 2


def sample_table(rows=3000):
    """Columns for study-3.toml that need no randomness. Each person has two spells."""
    n = np.arange(rows)
    person, is_second = n // 2, n % 2
    admitted = np.datetime64("2014-10-01") + 7 * person % 1100
    seen = admitted + person % 3 * 20 + is_second * 150
    left = seen + np.where(is_second, 31 * person % 900, 140 + person % 20)
    return {
        "id": person,
        "icd10": np.array(["I21.4", "I22", "i210", "I25", "410"])[person % 7 % 5],
        "consent": np.where(person % 23, "TRUE", "false"),
        "admitted": [f"{day}T00:30+01:00" for day in admitted],
        "seen": np.char.replace(seen.astype(str), "-", "/"),
        "left": left.astype(str),
        "age": 18 + 11 * person % 83,
        "arm": np.where(person % 5 < 2, "treated", "control"),
        "sex": np.where(person % 11 < 6, "F", "M"),
        "centre": np.where(person % 3, "north", "south"),
        "status": np.array(["none", "relapse", "death"])[is_second * (person % 13 % 3)],
        "falls": n % 17 // 5,
        "grade": np.array(["1", "2", "3", "high"])[n % 19 % 4],
    }


def sample_vector(study):
    """The first stage's blocks that are not fitted."""
    sums = study.read(sample_table()).total().vector(1.0)
    return np.concatenate([sums[s.cells] for s in study.layout if isinstance(s.block, Block)])


def test_the_canonical_text_and_the_vector_stay_as_they_are():
    study = Study.load(FORMATS / "study-3.toml")
    assert study.canonical == (FORMATS / "study-3.json").read_text().strip()
    assert np.array_equal(
        sample_vector(Study.from_canonical(study.canonical)), sample_vector(study)
    )
    stored = np.load(FORMATS / "study-3-vector.npy")
    np.testing.assert_allclose(sample_vector(study), stored, atol=1e-6)


def staged_vectors(study, stored=None):
    """The fitted blocks in each stage, after the stored sums with a noise that needs no seed."""
    rows, noise = study.read(sample_table()).table, noise_std(study.plan(clients=10), 10)
    site, made, told = Totals(study.design, study.layout, rows), [], []
    for stage in range(study.stages):
        made.append(site.staged(told) / ROW_UNITS)
        wobble = 1.4 * noise * np.sin((np.arange(study.dim) + 7 * stage) ** 2)
        told.append(Noisy((made if stored is None else stored)[stage] + wobble, noise))
    return np.array(made)


@pytest.mark.parametrize("name", ["study-3", "study-3-models"])
def test_the_cells_of_every_stage_stay_as_they_are(name):
    """Each site works out a stage's settings for itself, so all releases must agree on them."""
    stored = np.load(FORMATS / f"{name}-stages.npz")["sums"]
    made = staged_vectors(Study.load(FORMATS / f"{name}.toml"), stored)
    assert made.any(axis=1).all()
    np.testing.assert_allclose(made, stored, atol=1e-4)
