"""Certificates of every kind, good and bad, for the TLS tests."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519

PEM = serialization.Encoding.PEM


@dataclass
class Made:
    certificate: x509.Certificate
    key: Any

    @property
    def pem(self):
        return self.certificate.public_bytes(PEM)

    def key_pem(self, password=None, encoding=PEM, form=serialization.PrivateFormat.PKCS8):
        lock = serialization.NoEncryption()
        if password:
            lock = serialization.BestAvailableEncryption(password)
        return self.key.private_bytes(encoding, form, lock)


def make(name, issuer=None, *, key=None, days=(-1, 1), is_ca=False, hosts=("localhost",), extra=()):
    key = key or ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    start, end = (datetime.now(UTC) + timedelta(days=count) for count in days)
    builder = x509.CertificateBuilder(
        issuer_name=issuer.certificate.subject if issuer else subject,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=start.replace(tzinfo=None),
        not_valid_after=end.replace(tzinfo=None),
    ).add_extension(x509.BasicConstraints(is_ca, None), critical=True)
    if hosts and not is_ca:
        extra = [*extra, x509.SubjectAlternativeName([x509.DNSName(host) for host in hosts])]
    for extension in extra:
        builder = builder.add_extension(extension, critical=False)
    signer = issuer.key if issuer else key
    is_edwards = isinstance(signer, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)
    return Made(builder.sign(signer, None if is_edwards else hashes.SHA256()), key)


def usage(*names):
    flags = "digital_signature content_commitment key_encipherment data_encipherment key_agreement"
    flags += " key_cert_sign crl_sign encipher_only decipher_only"
    return x509.KeyUsage(**{flag: flag in names for flag in flags.split()})
