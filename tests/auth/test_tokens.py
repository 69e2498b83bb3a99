import asyncio
import base64

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from couchring.auth.provider_keys import ProviderKeys
from couchring.auth.tokens import read_token
from couchring.cluster.problems import Problems
from couchring.config.values import Config
from couchring.documents.user import User
from couchring.errors import CouchError

NOW = 1000
KEYS = {
    "HS": b"k" * 64,
    "RS": rsa.generate_private_key(65537, 2048),
    "ES": ec.generate_private_key(ec.SECP256R1()),
}


def pem(key):
    text = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    return text.replace("\n", "\\n")


def read(text, **jwt_auth):
    keys = {
        "hmac:_default": base64.b64encode(KEYS["HS"]).decode(),
        "rsa:_default": pem(KEYS["RS"]),
        "ec:_default": pem(KEYS["ES"]),
        "rsa:mixed": pem(KEYS["ES"]),
    }
    config = Config({"jwt_keys": keys, "jwt_auth": jwt_auth})
    return asyncio.run(read_token(text.encode(), config, NOW, ProviderKeys(config, lambda: 0, Problems())))


def token(algorithm="HS256", headers=None, **claims):
    claims = {name: value for name, value in ({"sub": "ann", "exp": NOW + 1} | claims).items() if value}
    return jwt.encode(claims, KEYS.get(algorithm[:2]), algorithm, headers)


@pytest.mark.parametrize("algorithm", ["HS256", "HS512", "RS256", "RS384", "ES256"])
def test_a_signed_token_names_its_user_and_an_altered_one_does_not(algorithm):
    good = token(algorithm, **{"_couchdb.roles": ["cook"]})
    assert read(good) == User("ann", ("cook",), "jwt")
    altered = token(algorithm, sub="bob").rpartition(".")[0] + "." + good.rpartition(".")[2]
    with pytest.raises(CouchError, match=r"Bad (HMAC|signature)"):
        read(altered)


def test_an_ec_signature_may_be_padded_to_the_size_of_the_hash():
    signed, _, signature = token("ES256").rpartition(".")
    raw = base64.urlsafe_b64decode(signature + "==")
    padded = base64.urlsafe_b64encode(bytes(16) + raw[:32] + bytes(16) + raw[32:]).decode()
    assert read(f"{signed}.{padded}").name == "ann"


@pytest.mark.parametrize(
    ("text", "required", "status", "reason"),
    [
        ("a.b", "exp", 400, "Malformed token"),
        ("W10.W10.", "exp", 400, "Not an object"),
        (token("none"), "exp", 400, "Invalid alg header parameter"),
        (token(headers={"kid": "other"}), "exp", 400, "Unknown kid"),
        (token("RS256", {"kid": "mixed"}), "exp", 400, "not an RSA public key"),
        (token(exp=NOW), "exp", 401, "exp not in future"),
        (token(exp=None), "exp", 400, "Missing exp claim"),
        (token(exp="soon"), "exp", 400, "Invalid exp claim"),
        (token(nbf=NOW + 1), "nbf", 401, "nbf not in past"),
        (token(sub=None), "exp", 401, "Token missing sub claim."),
        (token(iss="them"), 'exp, {iss, "us"}', 400, "Invalid iss claim"),
        (token(**{"_couchdb.roles": [1]}), "exp", 400, "Malformed token"),
    ],
    ids=range(12),
)
def test_refusals(text, required, status, reason):
    with pytest.raises(CouchError) as caught:
        read(text, required_claims=required)
    assert (caught.value.status, caught.value.reason) == (status, reason)


def test_roles_by_name_or_path():
    text = token(groups="a, b", realm={"x.y": {"roles": ["c"]}})
    assert read(text, roles_claim_name="groups").roles == ("a", "b")
    assert read(text, roles_claim_name="groups", roles_claim_path="realm.x\\.y.roles").roles == ("c",)
    with pytest.raises(CouchError, match="missing json key: x"):
        read(text, roles_claim_path="realm.x.y.roles")
