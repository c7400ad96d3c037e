"""The calibration's own checks, which need no R: its studies are valid, and it can fail."""

import shutil
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from calibration import made_up, public, runs, verdicts
from calibration.command import main
from calibration.reference import Key

PLAIN = made_up.SITUATIONS[0]


def findings(shift=0.0, reach=1.96, caution=False, count=400, situation=PLAIN):
    """The sure findings on a null term that is `shift` off, with half a sampling error of noise."""
    pooled, noise = np.random.default_rng(0).normal(size=(2, count)) * [[1], [0.5]]
    value, width = pooled + noise + shift, reach * 1.25**0.5
    series = runs.Series(
        Key("", "coefficient", "placebo"),
        value=value,
        low=value - width,
        high=value + width,
        p_value=np.where(abs(value) > width, 0.01, 0.5),
        has_caution=np.full(count, caution),
        words=Counter(),
        pooled=pooled,
        error=1.0,
        truth=0.0,
        is_null=True,
    )
    made = verdicts.judge(situation, runs.Outcome([series], []))
    return " ".join(finding.text for finding in made if finding.is_sure)


def test_honest_figures_pass_with_few_runs_or_many():
    assert findings() == findings(count=4) == ""


def test_a_bias_is_found_even_under_wide_intervals():
    assert "bias of +0.9" in findings(shift=0.92, reach=4)


def test_narrow_intervals_are_found_by_their_coverage_and_their_test():
    assert "covered" in findings(reach=1.3)
    assert "falsely rejected" in findings(reach=1.5)


def test_a_caution_excuses_a_figure_only_in_a_hard_situation():
    assert findings(shift=3, caution=True, situation=replace(PLAIN, may_withhold=True)) == ""
    assert "a caution or no value 100.0%" in findings(shift=3, caution=True)


def test_every_situation_is_a_valid_study_with_a_name_of_its_own():
    every = made_up.SITUATIONS + public.SITUATIONS
    assert len({situation.name for situation in every}) == len(every)
    assert all(situation.study(1.0).dim for situation in every)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_a_model_agrees_with_r_and_a_wrong_one_is_caught(monkeypatch, capsys):
    arguments = ["--exact", "--people", "500", "poisson, ordinary"]
    assert main(arguments) == 0
    other = replace(PLAIN, for_r=lambda rows: rows.assign(y=rows.y + rows.age / 50))
    monkeypatch.setattr(made_up, "SITUATIONS", [other])
    assert main(arguments[:-1]) == 1
    assert "FAILS coefficient age is" in capsys.readouterr().out
