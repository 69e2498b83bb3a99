import asyncio
import base64
import functools
import hmac
import threading
from types import SimpleNamespace

import pytest

from couchring.auth import passwords
from couchring.auth.authenticator import Authenticator
from couchring.auth.provider_keys import ProviderKeys
from couchring.cluster.problems import Problems
from couchring.config import auth as settings
from couchring.config.values import Config, Layer
from couchring.documents.user import ANONYMOUS, User
from couchring.errors import BadRequest, Forbidden, Unauthorized, Unavailable

# Made by CouchDB 3.5.0 with the secret "s3": ann's password is "pässword" and bob's is "pear".
ANN = (
    "-pbkdf2:sha256-1e40a0c7fa97facde9f2d39b98d6b0713c0a7c73938cd154b32443e3f0e63092,"
    "9a2df238e06215e193862c4a14ade62f,10"
)
ANN_COOKIE = b"AuthSession=YW5uOjZCMjc3OTQyOu4t1W6rJ4coZOVbByTxtybsajBHsbEXQTvpCwprzb12"
ISSUED = 0x6B277942
BOB = {
    "password_scheme": "pbkdf2",
    "pbkdf2_prf": "sha256",
    "salt": "0fd3bbe4007e0f3ae1611672b8d0dbcc",
    "iterations": 10,
    "derived_key": "6420bf24e49730b7b0eb4bba284483ae3f4eb07b68ea3bb1a00084d2247cc4a9",
    "roles": ["cook"],
}


def authenticator(config, now, secret, find_user):
    keyring = SimpleNamespace(signing_keys=lambda _: [secret], salting_key=lambda: secret)
    return Authenticator(config, now, keyring, find_user, ProviderKeys(config, now, Problems()))


class Site:
    def __init__(self):
        self.now = ISSUED
        self.users = {"bob": dict(BOB)}
        self.reads = 0
        self.config = Config({"admins": {"ann": ANN}, "chttpd_auth": {"iterations": "10"}})
        self.gate = asyncio.Event()
        self.gate.set()
        self.auth = authenticator(self.config, lambda: self.now, b"s3", self.find_user)

    async def find_user(self, name):
        self.reads += 1
        if self.users is None:
            raise Unavailable("no copy")
        found = self.users.get(name)
        await self.gate.wait()
        return found

    def set(self, section, **keys):
        self.config.replace(Layer.NODE, self.config.layer(Layer.NODE) | {section: keys})

    async def basic(self, credentials, client="a"):
        header = b"Basic " + base64.b64encode(credentials.encode())
        return (await self.auth.identify({b"authorization": header}, client)).user

    async def cookie(self, header):
        return await self.auth.identify({b"cookie": header}, "a")


def on_a_loop(test):
    @functools.wraps(test)
    def run(**arguments):
        asyncio.run(test(**arguments))

    return run


@pytest.fixture
def site():
    return Site()


@on_a_loop
async def test_couchdbs_hashes_log_in(site):
    assert await site.basic("ann:pässword") == User("ann", ("_admin",), "default")
    assert await site.basic("bob:pear") == User("bob", ("cook",), "default")
    for wrong in ("ann:password", "bob:", "nobody:pear"):
        with pytest.raises(Unauthorized):
            await site.basic(wrong)


@on_a_loop
async def test_the_older_admin_formats_log_in(site):
    site.set(
        "admins",
        # RFC 6070's second vector, and the SHA-1 of "abc".
        old="-pbkdf2-ea6c014dc72d6f8ccd1ed92ace1d41f0d8de8957,salt,2",
        older="-hashed-a9993e364706816aba3e25717850c26c9cd0d89d,c",
    )
    assert (await site.basic("old:password")).is_admin
    assert (await site.basic("older:ab")).is_admin


@on_a_loop
async def test_without_admins_nobody_is_one():
    auth = authenticator(Config(), lambda: 0, b"", Site().find_user)
    assert (await auth.identify({}, "a")).user == ANONYMOUS


@on_a_loop
async def test_only_the_first_request_is_slow(site):
    site.users["bob"] |= (await site.auth.passwords.hash(b"pear")).to_user()
    before = site.auth.passwords.slow_hashes
    for _ in range(5):
        await site.basic("bob:pear")
    assert (site.auth.passwords.slow_hashes - before, site.reads) == (1, 1)


@on_a_loop
async def test_slow_hashes_are_shared_bounded_and_off_the_loop(site, monkeypatch):
    site.set("chttpd_auth", iterations="2000")
    stored = await site.auth.passwords.hash(b"pear")
    threads = []
    derive = passwords._derive
    monkeypatch.setattr(passwords, "_derive", lambda *a: threads.append(threading.get_ident()) or derive(*a))
    assert all(await asyncio.gather(*(site.auth.passwords.verify(stored, b"pear") for _ in range(20))))
    assert len(threads) == 1
    assert threads[0] != threading.get_ident()
    guesses = (site.auth.passwords.verify(stored, b"%d" % n) for n in range(settings.MAX_WAITING_HASHES + 1))
    *checked, refused = await asyncio.gather(*guesses, return_exceptions=True)
    assert set(checked) == {False}
    assert isinstance(refused, Unavailable)


@on_a_loop
async def test_a_flood_of_wrong_passwords_delays_another_login_by_a_turn(site, monkeypatch):
    site.set("chttpd_auth", iterations="2000")
    hashes = site.auth.passwords
    guessed, other = await hashes.hash(b"pear"), await hashes.hash(b"plum")
    tried, derive = [], passwords._derive
    monkeypatch.setattr(passwords, "_derive", lambda *a: tried.append(a[1]) or derive(*a))
    flood = (hashes.verify(guessed, b"%d" % n, "10.0.0.1") for n in range(2 * settings.MAX_WAITING_HASHES))
    *_, right = await asyncio.gather(
        *flood, hashes.verify(other, b"plum", "10.0.0.1"), return_exceptions=True
    )
    assert right is True
    assert tried.index(b"plum") < settings.MAX_WAITING_HASHES // 2


@on_a_loop
async def test_an_admins_hash_is_the_same_on_every_node_and_changes_with_the_password(site):
    first, other_node = await site.auth.hash_admin("cy", "one"), await Site().auth.hash_admin("cy", "one")
    assert first == other_node == await site.auth.hash_admin("cy", first)
    assert first.split(",")[1] != (await site.auth.hash_admin("cy", "two")).split(",")[1]
    with pytest.raises(BadRequest):
        await site.auth.hash_admin("cy", "-pbkdf2-cut,short")


@on_a_loop
async def test_cookies_are_couchdbs(site):
    assert (await site.auth.login("ann", "pässword", "a")).set_cookie.startswith(ANN_COOKIE + b"; ")
    assert (await site.cookie(b"theme=dark; " + ANN_COOKIE)).user == User("ann", ("_admin",), "cookie")


@on_a_loop
async def test_a_cookie_is_refreshed_and_then_expires(site):
    assert (await site.cookie(ANN_COOKIE)).set_cookie is None
    site.now += 599
    fresh = (await site.cookie(ANN_COOKIE)).set_cookie
    site.now += 1
    assert (await site.cookie(ANN_COOKIE)).user == ANONYMOUS
    assert (await site.cookie(fresh)).user.name == "ann"


@on_a_loop
async def test_a_cookie_for_another_name_or_secret_is_nobody(site):
    raw = base64.urlsafe_b64decode(ANN_COOKIE.partition(b"=")[2])
    renamed = b"AuthSession=" + base64.urlsafe_b64encode(raw.replace(b"ann", b"bob"))
    assert (await site.cookie(renamed)).user == ANONYMOUS
    site.set("chttpd_auth", secret="another")
    assert (await site.cookie(ANN_COOKIE)).user == ANONYMOUS


@on_a_loop
async def test_cookie_attributes(site):
    site.set("chttpd_auth", same_site="strict", cookie_domain="db.test", allow_persistent_cookies="false")
    cookie = (await site.auth.login("bob", "pear", "a", secure=True)).set_cookie
    assert cookie.endswith(b"; Version=1; Secure; Domain=db.test; Path=/; HttpOnly; SameSite=Strict")


@pytest.mark.parametrize(
    "headers",
    [
        {b"cookie": b"AuthSession=bm9jb2xvbnM"},
        {b"cookie": b"AuthSession=YTp6ejpi"},
        {b"cookie": b"AuthSession=\xff"},
        {b"authorization": b"Basic !!"},
    ],
)
@on_a_loop
async def test_malformed_credentials_are_a_400(site, headers):
    with pytest.raises(BadRequest):
        await site.auth.identify(headers, "a")


@on_a_loop
async def test_a_new_password_ends_the_old_one_and_its_sessions(site):
    cookie = (await site.auth.login("bob", "pear", "a")).set_cookie
    site.users["bob"] = BOB | (await site.auth.passwords.hash(b"plum")).to_user()
    site.auth.forget_user("bob")
    assert (await site.cookie(cookie)).user == ANONYMOUS
    assert (await site.basic("bob:plum")).name == "bob"
    with pytest.raises(Unauthorized):
        await site.basic("bob:pear")


@on_a_loop
async def test_a_read_that_began_before_a_change_is_not_kept(site):
    site.gate.clear()
    early = asyncio.create_task(site.basic("bob:pear"))
    while not site.reads:
        await asyncio.sleep(0)
    del site.users["bob"]
    site.auth.forget_user("bob")
    site.gate.set()
    await early
    with pytest.raises(Unauthorized):
        await site.basic("bob:pear")


@on_a_loop
async def test_a_missed_change_is_seen_in_the_end(site):
    await site.basic("bob:pear")
    del site.users["bob"]
    site.now += settings.CACHED_USER_SECONDS
    with pytest.raises(Unauthorized):
        await site.basic("bob:pear")


@on_a_loop
async def test_admins_get_in_while_the_users_database_is_down(site):
    site.users = None
    assert (await site.basic("ann:pässword")).is_admin
    with pytest.raises(Unavailable):
        await site.basic("bob:pear")


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ({"_conflicts": ["1-a"]}, Unauthorized),
        ({"iterations": 10**9}, Forbidden),
        ({"iterations": 0}, Forbidden),
        ({"iterations": "10"}, Unauthorized),
        ({"pbkdf2_prf": ["md5"]}, Unauthorized),
        ({"password_scheme": {}}, Unauthorized),
        ({"derived_key": "é"}, Unauthorized),
        ({"salt": None}, Unauthorized),
    ],
)
@on_a_loop
async def test_documents_that_cannot_log_in(site, change, refusal):
    site.users["bob"] |= change
    with pytest.raises(refusal):
        await site.basic("bob:pear")


@on_a_loop
async def test_a_document_never_makes_a_server_admin(site):
    site.users["bob"]["roles"] = ["_admin", "cook"]
    assert (await site.basic("bob:pear")).roles == ("cook",)


@on_a_loop
async def test_lockout_is_for_one_user_at_one_address_for_a_while(site):
    for _ in range(5):
        with pytest.raises(Unauthorized):
            await site.basic("bob:wrong")
    with pytest.raises(Forbidden, match="locked"):
        await site.basic("bob:pear")
    assert (await site.basic("bob:pear", client="b")).name == "bob"
    assert (await site.basic("ann:pässword")).name == "ann"
    site.now += 300
    assert (await site.basic("bob:pear")).name == "bob"


@pytest.mark.parametrize("mode", ["warn", "off"])
@on_a_loop
async def test_lockout_can_be_turned_off(site, mode):
    site.set("chttpd_auth_lockout", mode=mode)
    for _ in range(7):
        with pytest.raises(Unauthorized):
            await site.basic("bob:wrong")


@on_a_loop
async def test_a_second_factor(site):
    # RFC 6238's first vector.
    site.now = 59
    site.users["bob"]["totp"] = {"key": base64.b32encode(b"12345678901234567890").decode(), "length": 8}
    assert (await site.auth.login("bob", "pear", "a", token="94287082")).user.name == "bob"
    with pytest.raises(Unauthorized):
        await site.auth.login("bob", "pear", "a", token="94287083")
    with pytest.raises(Unauthorized):
        await site.basic("bob:pear")


@on_a_loop
async def test_proxy_headers_count_only_when_enabled_and_signed(site):
    headers = {b"x-auth-couchdb-username": b"eve", b"x-auth-couchdb-roles": b"a, b"}
    eve = User("eve", ("a", "b"), "proxy")
    assert (await site.auth.identify(headers, "a")).user == ANONYMOUS
    site.set("chttpd", authentication_handlers="{chttpd_auth, proxy_authentication_handler}")
    assert (await site.auth.identify(headers, "a")).user == eve
    site.set("chttpd_auth", proxy_use_secret="true")
    assert (await site.auth.identify(headers, "a")).user == ANONYMOUS
    headers[b"x-auth-couchdb-token"] = hmac.digest(b"s3", b"eve", "sha1").hex().encode()
    assert (await site.auth.identify(headers, "a")).user == eve


@on_a_loop
async def test_the_cookie_secret_changes_node_by_node_and_no_session_ends():
    steps = [
        {},
        {"next_secret": "one"},
        {"secret": "one", "next_secret": "one"},
        {"secret": "one"},
        {"secret": "one", "next_secret": "two", "previous_secret": "one"},
        {"secret": "two", "next_secret": "two", "previous_secret": "one"},
        {"secret": "two"},
    ]
    sites, cookies = [Site() for _ in steps], []
    for site, keys in zip(sites, steps, strict=True):
        site.set("chttpd_auth", **keys)
        cookies.append((await site.auth.login("bob", "pear", "a")).set_cookie)
    for step in range(len(steps) - 1):
        assert (await sites[step].cookie(cookies[step + 1])).user.name == "bob"
        assert (await sites[step + 1].cookie(cookies[step])).user.name == "bob"
    assert (await sites[5].cookie(cookies[3])).set_cookie == cookies[6]
    for site, cookie in ((sites[3], cookies[0]), (sites[4], cookies[0]), (sites[6], cookies[3])):
        assert (await site.cookie(cookie)).user == ANONYMOUS
