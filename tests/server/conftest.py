from contextlib import closing

import pytest
from trustee_support import write_list

import cordp
from cordp_common.store import Store


@pytest.fixture
def trustees(tmp_path, monkeypatch):
    """The trustees file, for a server that does not wait at the end for parties to hear of it."""
    for name in ("RECONNECT_GRACE", "LINGER_SECONDS"):
        monkeypatch.setattr(f"cordp_server.runner.{name}", 0.01)
    return write_list(tmp_path / "trustees.txt")


@pytest.fixture
def staged(tmp_path):
    """A study that takes three rounds, and adds the same block in each."""
    (path := tmp_path / "study.toml").write_text("epsilon = 1e6\n[columns]\nx = {range = [0, 10]}")
    study = cordp.Study.load(path)
    study.layout.stages = 3
    return study


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "state", "server")) as store:
        yield store
