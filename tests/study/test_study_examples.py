"""The study examples, as a user runs them."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[2] / "examples"


def run(script, *arguments):
    command = [sys.executable, str(EXAMPLES / script), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_ten_clinics_get_the_pooled_figures(tmp_path):
    out = run("clinics.py", "--output", tmp_path)
    assert "20,190 rows at 10 clinics" in out
    lines = re.findall(r"(\S+) +(\S+) to (\S+) +(\S+)$", out, re.MULTILINE)
    assert len(lines) == 7
    for value, low, high, pooled in (map(float, line) for line in lines):
        assert abs(value - pooled) < 1.5 * (high - low) < 1  # about 6 standard errors
    assert "10 of 10" in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "statistics.csv").read_text().startswith("group,column,statistic,level,")


def test_four_hospitals_get_the_cohorts_figures(tmp_path):
    out = run("cohort.py", "--output", tmp_path)
    assert "7,874 people at 4 hospitals" in out
    lines = re.findall(r"(\S+) +(\S+) to (\S+) +(\S+)$", out, re.MULTILINE)
    assert len(lines) >= 5  # of 7; the noise is real, and now and then it hides a hazard ratio
    for value, low, high, pooled in (map(float, line) for line in lines):
        assert abs(value - pooled) < 1.5 * (high - low) < 1.5 * pooled
    assert "4 of 4" in (tmp_path / "report.html").read_text("utf-8")
    records = pd.read_csv(tmp_path / "statistics.csv").query("group == '{}'")
    sizes = records.query("column == 'site'").set_index("level").value
    assert sizes["north"] > sizes["east"] > sizes["south"] > sizes["west"] > sizes["(missing)"]
    assert (records.query("statistic in ['chi_square', 'log_rank']").p_value < 0.01).sum() == 2


def test_the_comparison_with_opendp_runs():
    errors = json.loads(run("study_rivals.py", "--trials", 2, "--json"))
    assert {"cordp", "curator, Laplace", "each site, Gaussian"} <= set(errors)
    assert all(0 < row["mean alone"] < 0.2 and 0 < row["std"] < 2 for row in errors.values())
