"""Which version a study file is of, and the keys at the top of version 3."""

import json

import pytest
from study_support import study_of

from cordp import ConfigError, Study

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
