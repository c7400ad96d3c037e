"""The study examples, as a user runs them."""

import json
import re
import subprocess
import sys
from pathlib import Path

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


def test_the_comparison_with_opendp_runs():
    errors = json.loads(run("study_rivals.py", "--trials", 2, "--json"))
    assert {"cordp", "curator, Laplace", "each site, Gaussian"} <= set(errors)
    assert all(0 < row["mean alone"] < 0.2 and 0 < row["std"] < 2 for row in errors.values())
