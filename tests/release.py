"""The releases, built from this repository's own history."""

import io
import os
import subprocess
import tarfile

import pytest

from support import ROOT

COMMITS = {"0.1": "b7b2504", "0.2": "9a97809", "0.3": "b84fbb1"}
FIRST, COMMIT = COMMITS["0.1"], COMMITS["0.3"]


def unpack(directory, commit=COMMIT):
    """Puts the release's source in `directory`, or skips the test if the history lacks it."""
    command = ["git", "-C", ROOT, "archive", commit, "cordp", "common", "client", "server"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(
            f"the release, {commit}, is not in this copy's history, so nothing was tested against "
            "it; in a shallow clone, run `git fetch --unshallow`"
        )
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(directory, filter="data")


def process_options(directory):
    """The arguments of `subprocess.Popen` under which `import cordp` gives the unpacked release."""
    paths = [str(directory / part) for part in ("", "common", "client", "server")]
    return {"env": os.environ | {"PYTHONPATH": os.pathsep.join(paths)}, "cwd": directory}
