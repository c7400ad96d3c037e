"""Makes a private certificate authority, and reads users' certificates and keys."""

import ipaddress
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cordp_common.errors import ConfigError
from cordp_common.files import PathLike, read_setting

log = logging.getLogger("cordp.server")

_PEM = serialization.Encoding.PEM

USABLE_KEYS = "RSA of at least 2,048 bits, or ECDSA on the named curve P-256 or P-384"
_CLOCK_SLACK = timedelta(minutes=5)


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


def read_certificates(path: PathLike, what: str) -> bytes:
    """The PEM file's bytes, once they are known to hold certificates."""
    pem = _read_text(path, what)
    try:
        x509.load_pem_x509_certificates(pem)
    except (ValueError, x509.InvalidVersion):
        raise ConfigError(f"the {what} {path} is not a PEM certificate{_instead(pem)}") from None
    return pem


def read_key_and_chain(key_path: PathLike, chain_path: PathLike) -> tuple[bytes, bytes]:
    """Reads a server's key and certificates, and refuses any that no client could accept."""
    chain = read_certificates(chain_path, "TLS certificate")
    own, *issuers = x509.load_pem_x509_certificates(chain)
    pem = _read_text(key_path, "TLS key")
    mismatch = f"{key_path} is not the unencrypted PEM key of {chain_path}"
    key = _load_key(pem, mismatch)
    if not _certifies(own, key):
        if any(_certifies(issuer, key) for issuer in issuers):
            raise ConfigError(f"{chain_path} is out of order: the server's certificate goes first")
        raise ConfigError(f"{mismatch}: it is another certificate's")
    if fault := _key_fault(key) or _date_fault(own) or _usage_fault(own):
        raise ConfigError(f"the TLS certificate {chain_path} {fault}")
    for issuer in issuers:  # clients may have a better copy, or not need it
        if fault := _date_fault(issuer):
            log.warning("an issuer's certificate in %s %s", chain_path, fault)
    return pem, chain


def authority_fault(pem: bytes) -> str | None:
    """Why a CA file can verify no server, if its own certificates show a reason."""
    certificates = x509.load_pem_x509_certificates(pem)
    if all(map(_date_fault, certificates)):
        return _date_fault(certificates[0])
    if not any(map(_may_issue, certificates)):
        return "holds another server's certificate, not a CA's"
    return None


def _read_text(path: PathLike, what: str) -> bytes:
    """gRPC reads neither a byte-order mark nor UTF-16, which Windows tools write."""
    data = read_setting(path, what)
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = data.decode("utf-16", "replace").encode()
    return data.replace(b"\xef\xbb\xbf-----", b"-----")


def _instead(data: bytes) -> str:
    if not data.strip():
        return ": it is empty"
    if b"-----BEGIN CERTIFICATE-----" in data:
        return ": it is damaged"
    if b"PRIVATE KEY-----" in data:
        return ": it is a private key"
    if b"CERTIFICATE REQUEST-----" in data:
        return ": it is a request for one"
    return ": it is DER or PKCS #12, which `openssl` converts" if data[:2] == b"\x30\x82" else ""


def _load_key(pem: bytes, mismatch: str) -> PrivateKeyTypes:
    try:
        return serialization.load_pem_private_key(pem, None)
    except TypeError:
        raise ConfigError(f"{mismatch}: it has a passphrase; `openssl pkey` removes it") from None
    except UnsupportedAlgorithm:
        raise ConfigError(f"{mismatch} that gRPC needs: {USABLE_KEYS}") from None
    except ValueError:
        raise ConfigError(f"{mismatch}: no private key can be read from it") from None


def _certifies(certificate: x509.Certificate, key: PrivateKeyTypes) -> bool:
    try:
        return certificate.public_key() == key.public_key()
    except (ValueError, UnsupportedAlgorithm):
        return False


def _key_fault(key: PrivateKeyTypes) -> str | None:
    if isinstance(key, rsa.RSAPrivateKey):
        kind, is_usable = f"{key.key_size}-bit RSA", key.key_size >= 2048
    elif isinstance(key, ec.EllipticCurvePrivateKey):
        kind = "P-521" if isinstance(key.curve, ec.SECP521R1) else key.curve.name
        is_usable = isinstance(key.curve, ec.SECP256R1 | ec.SECP384R1)
    else:
        kind, is_usable = type(key).__name__.removesuffix("PrivateKey"), False
    return None if is_usable else f"has a key of type {kind}; the server needs {USABLE_KEYS}"


def _date_fault(certificate: x509.Certificate) -> str | None:
    now = datetime.now(UTC)
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if end < now:
        return f"expired on {end:%Y-%m-%d}"
    if start > now + _CLOCK_SLACK:
        return f"is not yet valid: it starts on {start:%Y-%m-%d %H:%M} UTC; is the clock right?"
    return None


def _usage_fault(certificate: x509.Certificate) -> str | None:
    for value in _extensions(certificate):
        if isinstance(value, x509.KeyUsage) and not value.digital_signature:
            return "cannot sign handshakes: its key usage lacks digitalSignature"
        if isinstance(value, x509.ExtendedKeyUsage) and (
            ExtendedKeyUsageOID.SERVER_AUTH not in value
        ):
            return "is not for a server: its extended key usage lacks serverAuth"
    return None


def _may_issue(certificate: x509.Certificate) -> bool:
    values = _extensions(certificate)
    return all(value.ca for value in values if isinstance(value, x509.BasicConstraints))


def _extensions(certificate: x509.Certificate) -> list[x509.ExtensionType]:
    try:
        return [extension.value for extension in certificate.extensions]
    except (ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
        return []  # gRPC's parser is less strict, and has the last word
