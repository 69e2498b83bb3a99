import datetime
import ipaddress
import ssl

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from couchring.config.values import Config
from couchring.errors import StartupError
from couchring.http.tls import server_context
from tests.harness.checks import ok
from tests.harness.endpoint import ADMIN
from tests.harness.ports import free_port


@pytest.fixture
def files(tmp_path):
    """A certificate for 127.0.0.1 that signs itself, with a key that has a password."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, locked = serialization.Encoding.PEM, serialization.BestAvailableEncryption(b"plum")
    (tmp_path / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (tmp_path / "key.pem").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, locked))
    return {
        "cert_file": str(tmp_path / "cert.pem"),
        "key_file": str(tmp_path / "key.pem"),
        "password": "plum",
    }


def test_https_beside_http_for_clients_with_a_certificate(lab, files):
    port = free_port()
    demands = {
        "verify_ssl_certificates": True,
        "fail_if_no_peer_cert": True,
        "cacert_file": files["cert_file"],
    }
    node = lab.server({"ssl": files | demands | {"enable": True, "port": port}})
    without, holding = (ssl.create_default_context(cafile=files["cert_file"]) for _ in range(2))
    holding.load_cert_chain(*files.values())
    url, login = f"https://127.0.0.1:{port}/_session", {"name": ADMIN[0], "password": ADMIN[1]}
    response = node.client(verify=holding).post(url, json=login)
    assert ok(response)["name"] == ADMIN[0]
    assert "; Secure" in response.headers["set-cookie"]
    assert "Secure" not in node.client().post("/_session", json=login).headers["set-cookie"]
    with pytest.raises(httpx.TransportError):
        node.client(verify=without).get(url)


def test_versions(files):
    context = server_context(Config({"ssl": files | {"tls_versions": "[tlsv1, 'tlsv1.2']"}}))
    assert context.minimum_version == context.maximum_version == ssl.TLSVersion.TLSv1_2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cert_file": ""}, "cert_file must name"),
        ({"key_file": "nowhere.pem"}, "nowhere.pem.*No such file"),
        ({"password": ""}, "its password"),
        ({"ciphers": '["ROT13"]'}, "ciphers"),
        ({"verify_ssl_certificates": "true"}, "cacert_file must be set"),
    ],
)
def test_settings_that_cannot_work_stop_the_start(files, change, cause):
    with pytest.raises(StartupError, match=cause):
        server_context(Config({"ssl": files | change}))
