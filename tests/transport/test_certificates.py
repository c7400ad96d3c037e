"""Every certificate either works, or is refused with its fault named."""

import shutil
import subprocess

import numpy as np
import pytest
from certificates import make, usage
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID

import cordp
from support import contribute, serving, small_plan

ALONE = small_plan(clients=1, min_responders=1)
PAST, FUTURE = (-3, -1), (1, 3)
ROOT = make("root", is_ca=True)
MIDDLE = make("middle", ROOT, is_ca=True)
LOWER = make("lower", MIDDLE, is_ca=True)
GOOD, DEEP = make("server", ROOT), make("server", LOWER)
RSA = rsa.generate_private_key(65537, 2048)
FOR_CLIENTS = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])


def on(curve):
    return ec.generate_private_key(curve())


def files(own, *issuers, **changes):
    chain = b"".join(made.pem for made in (own, *issuers))
    return {"chain": chain, "key": own.key_pem(), "ca": ROOT.pem} | changes


def under(issuer, *, is_sent):
    own = make("server", issuer)
    return files(own, issuer) if is_sent else files(own, ca=issuer.pem)


@pytest.fixture
def session(tmp_path):
    async def run(contents):
        for name, data in contents.items():
            (tmp_path / name).write_bytes(data)
        async with serving(ALONE, tls_cert=tmp_path / "chain", tls_key=tmp_path / "key") as server:
            trust = {"ca": tmp_path / "ca", "server_name": "localhost"}
            return await contribute(server.address, "a", np.zeros(6), **trust)

    return run


WORKING = {
    "P-384": files(make("server", ROOT, key=on(ec.SECP384R1))),
    "RSA": files(make("server", ROOT, key=RSA, extra=[usage("digital_signature")])),
    "P-521 CA": under(make("ca", is_ca=True, key=on(ec.SECP521R1)), is_sent=False),
    "intermediates in any order": files(DEEP, MIDDLE, LOWER),
    "a needless expired issuer": files(GOOD, make("old", is_ca=True, days=PAST)),
    "a pinned certificate": files(GOOD, ca=GOOD.pem),
    "only a common name": files(make("localhost", ROOT, hosts=())),
    "one file": files(GOOD, chain=GOOD.key_pem() + GOOD.pem, key=GOOD.pem + GOOD.key_pem()),
    "a traditional key": files(GOOD, key=GOOD.key_pem(form=PrivateFormat.TraditionalOpenSSL)),
    "byte-order marks": {name: b"\xef\xbb\xbf" + data for name, data in files(GOOD).items()},
    "UTF-16": {name: data.decode().encode("utf-16") for name, data in files(GOOD).items()},
}
UNSERVABLE = {
    "type P-521": files(make("server", ROOT, key=on(ec.SECP521R1))),
    "type secp256k1": files(make("server", ROOT, key=on(ec.SECP256K1))),
    "type Ed25519": files(make("server", ROOT, key=ed25519.Ed25519PrivateKey.generate())),
    "type Ed448": files(make("server", ROOT, key=ed448.Ed448PrivateKey.generate())),
    "type 1024-bit RSA": files(make("server", ROOT, key=rsa.generate_private_key(65537, 1024))),
    "another certificate's": files(GOOD, key=DEEP.key_pem()),
    "passphrase": files(GOOD, key=GOOD.key_pem(b"secret")),
    "no private key": files(GOOD, key=GOOD.pem),
    "out of order": files(GOOD, chain=ROOT.pem + GOOD.pem),
    "expired on": files(make("server", ROOT, days=PAST)),
    "not yet valid": files(make("server", ROOT, days=FUTURE)),
    "lacks serverAuth": files(make("server", ROOT, extra=[FOR_CLIENTS])),
    "lacks digitalSignature": files(make("s", ROOT, key=RSA, extra=[usage("key_encipherment")])),
    "it is DER": files(GOOD, chain=GOOD.certificate.public_bytes(Encoding.DER)),
    "it is damaged": files(GOOD, chain=GOOD.pem[:200]),
    "CA file .* it is a private key": files(GOOD, ca=ROOT.key_pem()),
    "CA file .* it is empty": files(GOOD, ca=b""),
}
UNTRUSTED = {
    r"not from the CA in \S+$": files(GOOD, ROOT, ca=make("other", is_ca=True).pem),
    "one of the same name": files(GOOD, ca=make("root", is_ca=True).pem),
    "omits an intermediate": files(DEEP, LOWER),
    "another name than localhost": files(make("server", ROOT, hosts=["other.test"])),
    "issuer's, has expired": under(make("ca", ROOT, is_ca=True, days=PAST), is_sent=True),
    "issuer's, is not yet valid": under(make("ca", ROOT, is_ca=True, days=FUTURE), is_sent=True),
    "issuer is not a CA": under(make("ca", ROOT), is_sent=True),
    "CA file .* expired on": under(make("ca", is_ca=True, days=PAST), is_sent=False),
    "CA file .* not a CA's": files(GOOD, ca=DEEP.pem),
    "type of key": under(make("ca", is_ca=True, key=on(ec.SECP256K1)), is_sent=False),
}


@pytest.mark.parametrize("kind", WORKING)
async def test_what_grpc_can_serve_is_served(session, kind):
    assert (await session(WORKING[kind])).counted


@pytest.mark.parametrize("cause", UNSERVABLE)
async def test_a_faulty_file_is_refused_at_the_start(session, cause):
    with pytest.raises(cordp.ConfigError, match=cause):
        await session(UNSERVABLE[cause])


@pytest.mark.parametrize("cause", UNTRUSTED)
async def test_a_client_says_why_it_does_not_trust_a_server(session, cause):
    with pytest.raises(cordp.SessionError, match=f"cannot trust .*{cause}"):
        await session(UNTRUSTED[cause])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
async def test_a_key_that_only_grpc_rejects_is_not_blamed_on_the_port(session, tmp_path):
    command = "openssl req -x509 -nodes -subj /CN=localhost -newkey rsa-pss -keyout key -out chain"
    subprocess.run(command.split(), cwd=tmp_path, capture_output=True, check=True)
    with pytest.raises(cordp.ConfigError, match="not RSA-PSS"):
        await session({})
