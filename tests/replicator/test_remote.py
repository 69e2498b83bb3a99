import asyncio
import socket
import ssl
import threading

import pytest

from couchring.config.values import Config
from couchring.errors import CouchError
from couchring.replicator.remote import Remote
from couchring.replicator.spec import parse_spec
from tests.harness import ADMIN, free_port
from tests.http.test_tls import files  # noqa: F401


def test_https_with_a_client_certificate_and_an_authority_to_trust(lab, files):  # noqa: F811
    port = free_port()
    demands = {
        "verify_ssl_certificates": True,
        "fail_if_no_peer_cert": True,
        "cacert_file": files["cert_file"],
    }
    db = lab.server({"ssl": files | demands | {"enable": True, "port": port}}).create_db()
    url = f"https://{':'.join(ADMIN)}@127.0.0.1:{port}{db.path}"

    async def open_with(settings):
        config = Config({"replicator": settings})
        spec = parse_spec({"source": url, "target": url, "retries_per_request": 0}, config)
        async with Remote(spec.source, spec, config) as remote:
            return await remote.open()

    checking = files | {"verify_ssl_certificates": "true"}
    for settings in (files, checking | {"ssl_trusted_certificates_file": files["cert_file"]}):
        assert asyncio.run(open_with(settings)).update_seq.startswith("0-")
    for settings, cause in (
        ({}, "failed"),
        (checking, "certificate verify failed"),
        (files | {"password": "pear"}, "cannot load the certificates"),
    ):
        with pytest.raises(CouchError, match=cause):
            asyncio.run(open_with(settings))


def test_an_answer_over_https_is_read_though_the_server_hung_up_on_the_upload(files):  # noqa: F811
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(files["cert_file"], files["key_file"], files.get("password"))

    def refuse(listener):
        with context.wrap_socket(listener.accept()[0], server_side=True) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.recv(1000)
            connection.sendall(b"HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n")

    async def upload(url):
        config = Config({})
        spec = parse_spec({"source": url, "target": url, "retries_per_request": 0}, config)
        async with Remote(spec.target, spec, config) as remote:
            return await remote.request("POST", "_bulk_docs", body=bytes(12 << 20))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=refuse, args=(listener,), daemon=True).start()
        assert asyncio.run(upload(f"https://localhost:{listener.getsockname()[1]}/a")).status == 413
