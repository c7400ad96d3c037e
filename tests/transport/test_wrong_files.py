"""A huge file in the wrong place is refused before it is read or parsed whole."""

import json
import os
import tracemalloc
from contextlib import contextmanager

import pytest

import cordp
from cordp_common.masking.binding import load_trustees
from cordp_common.masking.identity import Identity, Members
from cordp_common.transport.by_file import Invitation, UploadFile
from cordp_common.transport.tls import issue, read_certificates, read_key_and_chain
from support import ROOT, small_plan

MB = 2**20


@contextmanager
def memory_within(most):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most
    finally:
        tracemalloc.stop()


def read_key(path):
    (chain := path.with_name("server.pem")).write_bytes(issue(["localhost"], 1).certificate)
    read_key_and_chain(path, chain)


@pytest.mark.parametrize(
    "read",
    [Members.load, load_trustees, Identity.load, lambda p: read_certificates(p, "CA"), read_key],
    ids=["members", "trustees", "identity", "certificate", "key"],
)
@pytest.mark.parametrize("start", [b"", b"age,sex\n" * 10**5], ids=["zeros", "table"])
def test_a_huge_file_in_place_of_a_setting(tmp_path, read, start):
    (path := tmp_path / "huge").write_bytes(start)
    os.truncate(path, 100 * MB)
    with memory_within(10 * MB), pytest.raises(cordp.ConfigError, match="huge"):
        read(path)


def test_a_crowds_members_file_in_place_of_the_trustees_is_not_read_to_its_end(tmp_path):
    line = Identity().member_line("phone")
    (path := tmp_path / "members.txt").write_text("".join(f"{line}-{n}\n" for n in range(20_000)))
    with pytest.raises(cordp.ConfigError, match="more than 10,000 lines"):
        load_trustees(path)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs a pipe that has a path")
def test_a_setting_may_come_through_a_pipe():
    identity = Identity()
    for data, is_read in (
        (identity.to_pem(), lambda path: Identity.load(path).public_key == identity.public_key),
        (identity.member_line("a").encode("utf-16"), lambda path: "a" in Members.load(path)),
    ):
        reader, writer = os.pipe()
        os.write(writer, data)
        os.close(writer)
        assert is_read(f"/dev/fd/{reader}")
        os.close(reader)


def sample(name):
    return json.loads((ROOT / "tests/formats/trustees-1" / name).read_text("utf-8"))


@pytest.mark.parametrize("key", ["trustees", "results", "names", "a key that is ignored"])
def test_an_invitation_of_countless_items(tmp_path, key):
    (path := tmp_path / "big.json").write_text(
        json.dumps(sample("invitation.json") | {key: [{}] * 300_000})
    )
    with memory_within(4 * MB), pytest.raises(cordp.InputError, match="500,000 items"):
        Invitation.read(path)


def test_an_invitation_with_more_trustees_than_a_session_can_have(tmp_path):
    (path := tmp_path / "big.json").write_text(
        json.dumps(sample("invitation.json") | {"trustees": [{}] * 65})
    )
    with pytest.raises(cordp.InputError, match="more than 64 trustees"):
        Invitation.read(path)


def test_an_upload_of_countless_items(tmp_path):
    (path := tmp_path / "big.json").write_text(
        json.dumps(sample("upload.json") | {"values": [[]] * 10**6})
    )
    plan = small_plan(trustees=3, max_colluders=1, dim=100_000)
    with memory_within(10 * MB), pytest.raises(cordp.InputError, match="600,000 items"):
        UploadFile.read(path, plan)
