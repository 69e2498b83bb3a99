import asyncio

import pytest

from couchring.config.values import Config
from couchring.errors import CouchError
from couchring.replicator.remote import Remote
from couchring.replicator.spec import parse_spec
from tests.api.test_tls import files  # noqa: F401
from tests.harness import ADMIN, free_port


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
