"""Tokens of an OpenID provider, which a small server on loopback stands in for."""

import asyncio
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from couchring.auth.provider_keys import PROBLEM, ProviderKeys
from couchring.auth.tokens import read_token
from couchring.cluster.problems import Problems
from couchring.config.auth import JWKS_OUTAGE_SECONDS
from couchring.config.values import Config, Layer
from couchring.errors import BadRequest, CouchError, Unavailable
from tests.harness import ok, refused

pytestmark = pytest.mark.anyio

CLAIMS = 'exp, {iss, "provider"}, {aud, "app"}'
KEYS = {
    "first": ("RS256", rsa.generate_private_key(65537, 2048)),
    "second": ("ES256", ec.generate_private_key(ec.SECP256R1())),
    "shared": ("HS256", b"k" * 32),
}


def published(kid, **fields):
    algorithm, key = KEYS[kid]
    public = key if isinstance(key, bytes) else key.public_key()
    return jwt.get_algorithm_by_name(algorithm).to_jwk(public, as_dict=True) | {"kid": kid} | fields


def token(key="first", kid=None, **claims):
    usual = {"sub": "ann", "iss": "provider", "aud": ["other", "app"], "exp": time.time() + 3600}
    given = {name: value for name, value in (usual | claims).items() if value is not None}
    return jwt.encode(given, KEYS[key][1], KEYS[key][0], {"kid": kid or key})


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked += 1
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(json.dumps({"keys": self.server.keys}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def provider():
    with HTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.asked, server.status, server.keys = 0, 200, [published("first")]
        server.settings = {"jwks_url": f"http://127.0.0.1:{server.server_port}/", "required_claims": CLAIMS}
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


class Verifier:
    def __init__(self, provider, **settings):
        self.clock, self.problems = 0, Problems()
        self.config = Config({"jwt_auth": provider.settings | settings})
        self.keys = ProviderKeys(self.config, lambda: self.clock, self.problems)

    async def name(self, text):
        return (await read_token(text.encode(), self.config, time.time(), self.keys)).name


async def test_keys_are_rotated_and_unknown_ids_do_not_hammer_the_provider(provider):
    node = Verifier(provider)
    assert await asyncio.gather(*(node.name(token()) for _ in range(5))) == ["ann"] * 5
    provider.keys.append(published("second"))
    for node.clock in range(25):
        strangers = (node.name(token("second", f"made-up-{node.clock}-{each}")) for each in range(4))
        errors = await asyncio.gather(*strangers, return_exceptions=True)
        assert {error.reason for error in errors} == {"Unknown kid"}
    assert (await node.name(token("second")), provider.asked) == ("ann", 3)
    del provider.keys[0]
    node.clock += 300
    with pytest.raises(BadRequest, match="Unknown kid"):
        await node.name(token())


@pytest.mark.parametrize("fault", [{"status": 500}, {"keys": "none"}])
async def test_known_keys_outlast_an_outage_but_not_for_ever(provider, fault):
    node = Verifier(provider)
    await node.name(token())
    vars(provider).update(fault)
    node.clock = 301
    for _ in range(3):
        assert await node.name(token()) == "ann"
        with pytest.raises(Unavailable):
            await node.name(token("second"))
    assert (provider.asked, node.problems.counts()) == (2, {PROBLEM: 1})
    node.clock += JWKS_OUTAGE_SECONDS
    with pytest.raises(Unavailable):
        await node.name(token())
    provider.status, provider.keys = 200, [published("first")]
    node.clock += 10
    assert (await node.name(token()), node.problems.counts()) == ("ann", {PROBLEM: 0})


async def test_refusals(provider):
    provider.keys += [7, {"kty": "RSA"}, published("shared"), published("second", use="enc")]
    provider.keys.append(published("first", alg="RS512") | {"kid": "narrow"})
    node = Verifier(provider, required_claims='{iss, "provider"}, {aud, "app"}')
    for text, reason in [
        (token(iss="other"), "Invalid iss claim"),
        (token(aud="application"), "Invalid aud claim"),
        (token(aud=None), "Missing aud claim"),
        (token(exp=1), "exp not in future"),
        (token(exp=None), "Missing exp claim"),
        (token(nbf=time.time() + 3600), "nbf not in past"),
        (token().rpartition(".")[0] + ".AAAA", "Bad signature"),
        (token("shared"), "Unknown kid"),
        (token("shared", "first"), "Unknown kid"),
        (token("second"), "Unknown kid"),
        (token("first", "narrow"), "Unknown kid"),
    ]:
        with pytest.raises(CouchError, match=reason):
            await node.name(text)
    node.config.replace(Layer.NODE, {"jwt_auth": {"required_claims": '{iss, "provider"}'}})
    with pytest.raises(CouchError, match="must give the values of iss and aud"):
        await node.name(token())
    with pytest.raises(BadRequest, match="jwks_url must be"):
        Config({"jwt_auth": {"jwks_url": "keys.json"}})


def test_a_node_takes_the_providers_token(lab, provider):
    handlers = "{chttpd_auth, jwt_authentication_handler}, {chttpd_auth, default_authentication_handler}"
    node = lab.server({"jwt_auth": provider.settings, "chttpd": {"authentication_handlers": handlers}})

    def session(text):
        return httpx.get(f"{node.url}/_session", headers={"Authorization": f"Bearer {text}"}, timeout=60)

    assert ok(session(token()))["userCtx"]["name"] == "ann"
    refused(session(token(aud="other")), 400)
