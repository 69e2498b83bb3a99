import asyncio

import pytest

from couchring.auth import users
from couchring.auth.passwords import PasswordHash, Passwords
from couchring.config.values import Config
from couchring.documents.user import ANONYMOUS, User
from couchring.errors import BadRequest, Forbidden, NotFound

ADMIN, BOB, EVE, DEE = User("ann", ("_admin",)), User("bob"), User("eve"), User("dee")
SECURITY = {"admins": {"names": ["dee"]}}
DOC = {"_id": "org.couchdb.user:bob", "type": "user", "name": "bob", "roles": []}
COOK = DOC | {"roles": ["cook", "chef"]}


def named(name):
    return DOC | {"_id": users.ID_PREFIX + name, "name": name}


@pytest.mark.parametrize(
    ("new", "old", "user", "reason"),
    [
        (DOC | {"type": "x"}, None, ADMIN, "doc.type must be user"),
        (DOC | {"name": ""}, None, ADMIN, "doc.name is required"),
        (DOC | {"name": 7}, None, ADMIN, "doc.name must be a string"),
        (DOC | {"name": "ann"}, None, ADMIN, "Doc ID must be"),
        (DOC | {"roles": None}, None, ADMIN, "doc.roles must exist"),
        (DOC | {"roles": "cook"}, None, ADMIN, "must be an array"),
        (DOC | {"roles": [1]}, None, ADMIN, "only contain strings"),
        (DOC | {"roles": ["_admin"]}, None, ADMIN, "No system roles"),
        (DOC | {"password_sha": "a"}, None, ADMIN, "must have a salt"),
        (DOC | {"password_scheme": "rot13"}, None, ADMIN, "not supported"),
        (DOC | {"password_scheme": "pbkdf2"}, None, ADMIN, "iterations must be"),
        (named("_bob"), None, ADMIN, "underscore"),
        (named("b:b"), None, ADMIN, "`:` is not allowed"),
        (COOK, None, ANONYMOUS, "may set roles"),
        (COOK, DOC, BOB, "may edit roles"),
        (DOC, DOC, ANONYMOUS, "your own user document"),
        (DOC | {"_deleted": True}, DOC, ANONYMOUS, "Only admins may delete"),
        (DOC | {"_deleted": True}, None, ANONYMOUS, "Only admins may delete"),
    ],
)
def test_refused_writes(new, old, user, reason):
    with pytest.raises(Forbidden, match=reason):
        users.validate_user(new, old, user, SECURITY)


@pytest.mark.parametrize(
    ("new", "old", "user"),
    [
        (DOC, None, BOB),
        (COOK | {"roles": ["chef", "cook"]}, COOK, BOB),
        (COOK, DOC, DEE),
        ({"_id": DOC["_id"], "_deleted": True}, COOK, BOB),
    ],
)
def test_writes_that_one_user_may_make_and_another_may_not(new, old, user):
    users.check_writer(new["_id"], user, SECURITY)
    users.validate_user(new, old, user, SECURITY)
    with pytest.raises(NotFound):
        users.check_writer(new["_id"], EVE, SECURITY)


def test_a_password_gives_way_to_its_hash():
    config = Config({"chttpd_auth": {"iterations": "3", "pbkdf2_prf": "sha512"}})
    hasher = Passwords(config)
    old = DOC | {"password": "pear", "password_sha": "stale", "salt": "old"}
    stored = asyncio.run(users.hash_password(old, hasher, config))
    assert stored.keys() - DOC.keys() == {
        "password_scheme",
        "pbkdf2_prf",
        "salt",
        "iterations",
        "derived_key",
    }
    assert stored["salt"] != "old"
    assert asyncio.run(hasher.verify(PasswordHash.from_user(stored), b"pear"))
    assert asyncio.run(users.hash_password(old | {"preserve_salt": True}, hasher, config))["salt"] == "old"
    assert asyncio.run(users.hash_password(stored, hasher, config)) is stored


def test_password_requirements():
    def check(password, rules='[".{4,}", {"\\\\d", "Add a digit."}]'):
        users.check_requirements(password, Config({"chttpd_auth": {"password_regexp": rules}}))

    check("pear1")
    with pytest.raises(BadRequest, match=r"requirements\.$"):
        check("p1")
    with pytest.raises(BadRequest, match=r"requirements\. Add a digit\.$"):
        check("pear")
    for broken in ('["("]', "[1]", "{}", "["):
        with pytest.raises(Forbidden, match="cannot hash"):
            check("pear1", broken)


def test_who_reads_what():
    config, public = Config(), Config({"chttpd_auth": {"public_fields": "name, city"}})
    assert [users.readable_fields(DOC["_id"], u, SECURITY, config) for u in (ADMIN, DEE, BOB)] == [None] * 3
    assert users.readable_fields(DOC["_id"], EVE, SECURITY, public) == ("name", "city")
    with pytest.raises(NotFound):
        users.readable_fields(DOC["_id"], EVE, SECURITY, config)
    with pytest.raises(Forbidden):
        users.readable_fields("_design/_auth", BOB, SECURITY, public)
