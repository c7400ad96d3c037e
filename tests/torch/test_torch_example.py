"""The MNIST example, cut down to two sites and a few rounds."""

import re
import subprocess
import sys

import pytest

from support import ROOT

pytestmark = pytest.mark.slow


def test_two_sites_learn_the_digits(tmp_path):
    pytest.importorskip("opacus")
    pytest.importorskip("mlxtend")
    options = ["--sites=2", "--rounds=25", "--epsilon=8"]
    command = [sys.executable, ROOT / "examples/train_mnist.py", *options]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=500)
    assert (done.returncode, done.stderr) == (0, "")
    assert float(re.search(r"for each image: (\S+)", done.stdout)[1]) > 0.5
