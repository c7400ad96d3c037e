"""Files that must survive a power cut."""

import sys

import pytest

from cordp_common.files import write_whole


@pytest.mark.parametrize("is_supported", [True, False])
def test_macos_is_asked_to_empty_the_drives_cache(monkeypatch, tmp_path, is_supported):
    fcntl = pytest.importorskip("fcntl")
    calls = []

    def control(_, command):
        calls.append(command)
        if not is_supported:
            raise OSError

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
        patch.setattr(fcntl, "fcntl", control)
        patch.setattr("os.fsync", lambda _: calls.append("plain"))
        write_whole(tmp_path / "result", b"data")
    assert calls == 2 * (["full"] if is_supported else ["full", "plain"])  # file, then directory
    assert (tmp_path / "result").read_bytes() == b"data"
