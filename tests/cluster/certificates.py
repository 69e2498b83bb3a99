"""A certificate authority for one test."""

import datetime
import ipaddress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_PEM = serialization.Encoding.PEM
SERVER, CLIENT = x509.ExtendedKeyUsageOID.SERVER_AUTH, x509.ExtendedKeyUsageOID.CLIENT_AUTH


class Authority:
    def __init__(self, directory: Path) -> None:
        directory.mkdir()
        self._directory, self._key = directory, ec.generate_private_key(ec.SECP256R1())
        self._name = x509.Name.from_rfc4514_string(f"CN={directory.name}")
        signs_certificates = x509.KeyUsage(*[False] * 5, True, *[False] * 3)
        self.file = self._sign(
            "ca", self._name, self._key, 1, x509.BasicConstraints(True, None), signs_certificates
        )

    def issue(
        self, name: str, address: str = "127.0.0.1", uses=(SERVER, CLIENT), days: int = 1
    ) -> dict[str, str]:
        """The three settings. There is no common name, which etcd's gateway refuses in a client."""
        key, key_file = ec.generate_private_key(ec.SECP256R1()), self._directory / f"{name}.key"
        key_file.write_bytes(
            key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))])
        subject = x509.Name.from_rfc4514_string(f"O={name}")
        file = self._sign(name, subject, key, days, names, x509.ExtendedKeyUsage(uses))
        return {"cert_file": file, "key_file": str(key_file), "cacert_file": self.file}

    def _sign(self, name: str, subject: x509.Name, key, days: int, *extensions: x509.ExtensionType) -> str:
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(
            self._name, subject, key.public_key(), serial, now - 9 * day, now + days * day
        )
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        )
        for extension in (*extensions, *identifiers):
            builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
        file = self._directory / f"{name}.pem"
        file.write_bytes(builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM))
        return str(file)
