"""Files that must survive a power cut."""

import errno
import os
import stat
import sys

import pytest

from cordp_common.errors import StateError
from cordp_common.files import write_whole
from cordp_common.masking.identity import Identity
from cordp_common.store import Store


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


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.EIO])
def test_a_key_is_made_in_a_folder_that_cannot_be_synced(monkeypatch, tmp_path, cli, caplog, code):
    refuse_to_sync_folders(monkeypatch, code)
    status, line, _ = cli("keygen", "--id", "a", "--output", tmp_path / "a.pem")
    assert (status, line.strip()) == (0, Identity.load(tmp_path / "a.pem").member_line("a"))
    assert ("may not survive a power cut" in caplog.text) == (code == errno.EIO)


def test_a_file_is_written_into_a_folder_that_cannot_be_listed(monkeypatch, tmp_path):
    real = os.open

    def guarded(path, *rest):
        if os.path.isdir(path):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *rest)

    monkeypatch.setattr("os.open", guarded)
    write_whole(tmp_path / "upload.json", b"data")
    assert (tmp_path / "upload.json").read_bytes() == b"data"


def test_a_state_needs_no_folder_that_can_be_synced_but_refuses_a_failing_disk(
    monkeypatch, tmp_path
):
    refuse_to_sync_folders(monkeypatch, errno.EINVAL)
    Store(tmp_path / "share", "client").close()
    refuse_to_sync_folders(monkeypatch, errno.EIO)
    with pytest.raises(StateError, match="cannot use the state"):
        Store(tmp_path / "failing", "client")


def refuse_to_sync_folders(monkeypatch, code):
    def fsync(handle):
        if stat.S_ISDIR(os.fstat(handle).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr("os.fsync", fsync)
