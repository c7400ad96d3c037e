"""Makes a private certificate authority with one server certificate, and checks users' own."""

import ipaddress
import re
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cordp_common.errors import ConfigError
from cordp_common.files import PathLike, read_setting

_PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class Issued:
    """PEM files. The authority's key is discarded, so it can never sign anything else."""

    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)


def issue(hosts: Sequence[str], days: int) -> Issued:
    """A new authority, and its certificate for a server that clients reach under these names."""
    authority_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    authority_name, now = _name("cordp private CA"), datetime.now(UTC)

    def sign(
        name: x509.Name,
        subject: ec.EllipticCurvePrivateKey,
        critical: Sequence[x509.ExtensionType],
        others: Sequence[x509.ExtensionType],
    ) -> bytes:
        builder = (
            x509.CertificateBuilder()
            .subject_name(name)
            .issuer_name(authority_name)
            .public_key(subject.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(hours=1))  # for clocks that run behind
            .not_valid_after(now + timedelta(days=days))
        )
        for extension in (*critical, *others):
            builder = builder.add_extension(extension, critical=extension in critical)
        return builder.sign(authority_key, hashes.SHA256()).public_bytes(_PEM)

    signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    for_authority = [x509.SubjectKeyIdentifier.from_public_key(authority_key.public_key())]
    for_server = [
        x509.SubjectAlternativeName([_general_name(host) for host in hosts]),
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()),
    ]
    is_authority = [x509.BasicConstraints(True, 0), signs_certificates]
    return Issued(
        sign(authority_name, authority_key, is_authority, for_authority),
        sign(_name("cordp server"), key, [x509.BasicConstraints(False, None)], for_server),
        key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    )


def read_certificates(path: PathLike, what: str) -> bytes:
    """The PEM file's bytes, once they are known to hold certificates."""
    pem = read_setting(path, what)
    try:
        x509.load_pem_x509_certificates(pem)
    except ValueError:
        raise ConfigError(f"the {what} {path} is not a PEM certificate") from None
    return pem


def read_key_and_chain(key_path: PathLike, chain_path: PathLike) -> tuple[bytes, bytes]:
    """A server's key and certificates. gRPC would report their faults only as a failure to bind."""
    chain = read_certificates(chain_path, "TLS certificate")
    key = read_setting(key_path, "TLS key")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(chain_path, key_path, password=b"")
    except ssl.SSLError:
        raise ConfigError(f"{key_path} is not the unencrypted PEM key of {chain_path}") from None
    expiry = x509.load_pem_x509_certificates(chain)[0].not_valid_after_utc
    if expiry < datetime.now(UTC):
        raise ConfigError(f"the TLS certificate {chain_path} expired on {expiry:%Y-%m-%d}")
    return key, chain


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(r"(\*\.)?[\w-]+(\.[\w-]+)*", host, re.ASCII):
            raise ConfigError(f"{host!r} is not a host name or an IP address") from None
        return x509.DNSName(host)
