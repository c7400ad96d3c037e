"""Makes a private certificate authority with one server certificate."""

import ipaddress
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cordp_common.errors import ConfigError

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


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(r"(\*\.)?[\w-]+(\.[\w-]+)*", host, re.ASCII):
            raise ConfigError(f"{host!r} is not a host name or an IP address") from None
        return x509.DNSName(host)
