import pytest

from couchring.auth.access import Access, authorize, authorize_listing, challenge
from couchring.auth.security import default_security, is_member, validate_security
from couchring.config.values import Config
from couchring.documents.user import ANONYMOUS, User
from couchring.errors import BadRequest, CouchError, Forbidden

SECURITY = {"admins": {"names": ["dee"]}, "members": {"roles": ["cook"]}}
USERS = (ANONYMOUS, User("sam", ("_metrics",)), User("mo", ("cook",)), User("dee"), User("ann", ("_admin",)))


def status(access, user, **chttpd):
    try:
        authorize(access, user, SECURITY, Config({"chttpd": chttpd}))
    except CouchError as error:
        return error.status
    return 200


def test_who_passes_each_level():
    assert {access: [status(access, user) for user in USERS] for access in Access} == {
        Access.LOGIN: [200, 200, 200, 200, 200],
        Access.UP: [200, 200, 200, 200, 200],
        Access.ANYONE: [200, 200, 200, 200, 200],
        Access.USER: [401, 200, 200, 200, 200],
        Access.ALL_DBS: [401, 401, 401, 401, 200],
        Access.METRICS: [401, 200, 401, 401, 200],
        Access.MEMBER: [401, 403, 200, 200, 200],
        Access.DB_ADMIN: [401, 403, 401, 200, 200],
        Access.SERVER_ADMIN: [401, 401, 401, 401, 200],
    }


@pytest.mark.parametrize(
    ("key", "value", "open_levels"),
    [
        ("require_valid_user", "true", {Access.LOGIN}),
        ("require_valid_user_except_for_up", "true", {Access.LOGIN, Access.UP}),
        ("admin_only_all_dbs", "false", {Access.LOGIN, Access.UP, Access.ANYONE, Access.ALL_DBS}),
    ],
)
def test_what_settings_leave_open_to_anonymous_clients(key, value, open_levels):
    assert {access for access in Access if status(access, ANONYMOUS, **{key: value}) == 200} == open_levels


def test_a_database_is_closed_until_it_lists_no_members():
    assert not is_member(User("sam"), default_security(Config()))
    for public in ("everyone", "admin_local"):
        assert is_member(ANONYMOUS, default_security(Config({"couchdb": {"default_security": public}})))
    assert not is_member(User("sam"), {"readers": {"names": ["mo"]}})
    assert is_member(ANONYMOUS, {"admins": {"names": ["dee"]}, "members": {"names": []}})


@pytest.mark.parametrize(
    "security", [[], {"admins": []}, {"members": {"names": "mo"}}, {"readers": {"roles": [None]}}]
)
def test_malformed_security_objects(security):
    with pytest.raises(BadRequest):
        validate_security(security)


@pytest.mark.parametrize(("db", "path"), [("a/_replicator", "_find"), ("_users", "_some_new_query")])
def test_members_do_not_query_databases_that_hold_secrets(db, path):
    authorize_listing(db, [path], User("dee"), SECURITY, Config())
    authorize_listing(db, ["one-document"], User("mo", ("cook",)), SECURITY, Config())
    with pytest.raises(Forbidden):
        authorize_listing(db, [path], User("mo", ("cook",)), SECURITY, Config())


def test_the_challenge():
    assert challenge({}, Config()) is None
    assert challenge({}, Config({"chttpd": {"require_valid_user": "true"}})) == b'Basic realm="server"'
    assert challenge({}, Config({"httpd": {"WWW-Authenticate": "Basic"}})) == b"Basic"
