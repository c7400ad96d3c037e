"""TLS, identities and the members file."""

import asyncio
import datetime

import numpy as np
import pytest

import cordp
from cordp_common.masking.identity import Identity, Members
from cordp_common.transport import tls
from support import contribute, eventually, free_address, runner_of, serving, small_plan

ALONE = small_plan(clients=1, min_responders=1)
ZERO = np.zeros(6)


@pytest.fixture
def certs(tmp_path, cli):
    def make(name, *hosts):
        assert cli("certs", "--output", tmp_path / name, *(f"--host={h}" for h in hosts))[0] == 0
        files = {
            "tls_cert": tmp_path / name / "server.pem",
            "tls_key": tmp_path / name / "server.key",
        }
        return files, tmp_path / name / "ca.pem"

    return make


@pytest.fixture
def members(tmp_path, cli):
    names = ["clinic a", "Klinik-ß", "c"]
    lines = [cli("keygen", "--id", n, "--output", tmp_path / f"{n}.pem")[1] for n in names]
    (tmp_path / "members").write_text("# the consortium\n" + "".join(lines), encoding="utf-8")
    return {n: {"identity": tmp_path / f"{n}.pem", "members": tmp_path / "members"} for n in names}


async def test_tls_with_a_private_ca(certs):
    files, ca = certs("ours")
    assert files["tls_key"].stat().st_mode & 0o777 == 0o600
    async with serving(ALONE, **files) as server:
        with pytest.raises(cordp.SessionError, match="not from the CA"):
            await contribute(server.address, "a", ZERO, ca=certs("theirs")[1])
        with pytest.raises(cordp.SessionError, match="not from the CA"):
            await contribute(server.address, "a", ZERO, tls=True)
        with pytest.raises(cordp.SessionError, match="pass --ca"):
            await contribute(server.address, "a", ZERO, retry_for=0.1)
        assert (await contribute(server.address, "a", ZERO, ca=ca)).counted


async def test_the_certificates_name_is_set_apart_from_the_address(certs):
    files, ca = certs("named", "aggregator.test")
    async with serving(ALONE, **files) as server:
        with pytest.raises(cordp.SessionError, match="for another name"):
            await contribute(server.address, "a", ZERO, ca=ca, retry_for=2)
        result = await contribute(server.address, "a", ZERO, ca=ca, server_name="aggregator.test")
    assert result.counted


async def test_a_tls_client_never_falls_back_to_plaintext(certs):
    async with serving(ALONE) as server:
        with pytest.raises(cordp.SessionError):
            await contribute(server.address, "a", ZERO, ca=certs("ours")[1], retry_for=0.2)
        assert not runner_of(server).session.registry.entries


def test_plaintext_beyond_loopback_needs_insecure():
    # Constructors only: nothing is bound or dialled.
    with pytest.raises(cordp.ConfigError, match="--insecure"):
        cordp.Server(ALONE, listen="0.0.0.0:0")
    with pytest.raises(cordp.ConfigError, match="--insecure"):
        cordp.Client("localhost.invalid:1", id="a")
    cordp.Server(ALONE, listen="0.0.0.0:0", insecure=True)
    cordp.Client("[::1]:1", id="a")


async def test_faulty_certificates_are_named(certs, monkeypatch, tmp_path):
    (ours, _), (theirs, _) = certs("ours"), certs("theirs")

    class LongAgo(datetime.datetime):
        @classmethod
        def now(cls, zone):
            return datetime.datetime(2001, 1, 1, tzinfo=zone)

    with monkeypatch.context() as patch:
        patch.setattr(tls, "datetime", LongAgo)
        expired, _ = certs("expired")
    for files, cause in [
        (ours | {"tls_key": theirs["tls_key"]}, "is not the unencrypted PEM key"),
        (ours | {"tls_cert": ours["tls_key"]}, "not a PEM certificate"),
        (ours | {"tls_key": tmp_path / "absent"}, "cannot read the TLS key"),
        (expired, "expired on 2003"),
    ]:
        with pytest.raises(cordp.ConfigError, match=cause):
            await serving(ALONE, **files).__aenter__()


def test_keys_are_never_overwritten(certs, members, cli, tmp_path):
    certs("ours")
    assert members["c"]["identity"].stat().st_mode & 0o777 == 0o600
    for command in (["certs", "--output=ours"], ["keygen", "--id=c", "--output=c.pem"]):
        status, _, errors = cli(*(part.replace("put=", f"put={tmp_path}/") for part in command))
        assert (status, "never overwritten" in errors) == (2, True)


async def test_only_members_are_admitted(members, tmp_path):
    (tmp_path / "other.pem").write_bytes(Identity().to_pem())
    async with serving(small_plan(clients=3), members=tmp_path / "members") as server:
        for name, identity in [("c", None), ("c", "other.pem"), ("d", "c.pem")]:
            with pytest.raises(cordp.RefusedError, match="admits only its members"):
                await contribute(
                    server.address, name, ZERO, identity=identity and tmp_path / identity
                )
        calls = (contribute(server.address, name, ZERO, **own) for name, own in members.items())
        assert [result.responders for result in await asyncio.gather(*calls)] == [3, 3, 3]


async def test_a_member_removed_across_a_restart_is_shut_out(members, tmp_path):
    plan, path = small_plan(clients=3, min_responders=2), tmp_path / "members"
    options = {"members": path, "state": tmp_path / "state", "listen": free_address()}
    async with serving(plan, **options) as server:
        removed = asyncio.create_task(contribute(server.address, "c", ZERO, **members["c"]))
        await eventually(lambda: runner_of(server).session.roll_call.size)
    path.write_bytes(b"\n".join(path.read_bytes().splitlines()[:-1]))
    async with serving(plan, **options):
        with pytest.raises(cordp.RefusedError, match="members file"):
            await removed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_members_files_as_people_save_them(tmp_path, encoding):
    identity = Identity()
    (tmp_path / "m").write_bytes(f"\r\n {identity.member_line('é 1')} \r\n".encode(encoding))
    assert Members.load(tmp_path / "m").lists("é 1", identity)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "lists nobody"),
        ("{a}\nalice", "line 2: expected"),
        ("cordp-ed25519-v1 AAAA a", "32 bytes"),
        ("{a}\n{a}b", "one key under two ids"),
        ("{a}\n{b}", "second key"),
    ],
)
def test_faulty_members_files_are_named(tmp_path, text, cause):
    (tmp_path / "m").write_text(
        text.format(a=Identity().member_line("a"), b=Identity().member_line("a"))
    )
    with pytest.raises(cordp.ConfigError, match=cause):
        Members.load(tmp_path / "m")
