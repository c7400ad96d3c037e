import pytest
from trustee_support import write_list


@pytest.fixture
def trustees(tmp_path, monkeypatch):
    """The trustees file, for a server that does not wait at the end for parties to hear of it."""
    for name in ("RECONNECT_GRACE", "LINGER_SECONDS"):
        monkeypatch.setattr(f"cordp_server.runner.{name}", 0.01)
    return write_list(tmp_path / "trustees.txt")
