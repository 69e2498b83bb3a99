import asyncio
import os
import socket
import ssl
from base64 import b64encode
from contextlib import suppress

import httpx
import pytest

from couchring.cluster.etcd.client import Etcd, Pair
from couchring.cluster.tls import etcd_context, peer_network
from couchring.config.values import Config
from couchring.dev.etcd import EtcdMember, etcd_command, etcd_environment
from couchring.errors import StartupError, Unavailable
from tests.cluster.certificates import SERVER, Authority
from tests.harness import eventually, free_port, ok
from tests.harness.program import Program

LOGIN = ("couchring", "etcd-password")


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "ours")


def greeting(node, authority, files=None):
    """What the peer port says first to a TLS client, with this certificate or none."""
    context = ssl.create_default_context(cafile=authority.file)
    if files:
        context.load_cert_chain(files["cert_file"], files["key_file"])
    with (
        socket.create_connection(("127.0.0.1", node.peer_port), timeout=30) as plain,
        context.wrap_socket(plain, server_hostname="127.0.0.1") as secure,
        suppress(ssl.SSLError, ConnectionError),
    ):
        return secure.recv(9)
    return b""


def test_peers_speak_tls_and_only_to_their_own_authority(lab, authority, tmp_path):
    cluster = lab.cluster(2, start=False)
    one, two = (node.configure({"peer_tls": authority.issue(node.name)}) for node in cluster)
    cluster.etcd.start()
    cluster.start()
    db, content = one.create_db(), os.urandom(3 << 20)
    ok(db.put("a/file?w=2", content=content), 201)
    assert greeting(one, authority, authority.issue("another")) == b"couchring"
    assert greeting(one, authority) == b""
    strangers = Authority(tmp_path / "theirs")
    assert greeting(one, authority, strangers.issue("stranger")) == b""

    two.stop()
    two.configure({"peer_tls": strangers.issue(two.name)}).start()
    eventually(lambda: f"no TLS with the peer at 127.0.0.1 port {two.peer_port}" in one.log(), "a warning")
    assert two.sees_up() == [two.name]
    assert db.via(two).get("a/file").content == content

    two.stop()
    del two.settings["peer_tls"]
    two.start()
    eventually(lambda: "it does not speak TLS" in one.log(), "a warning")
    assert one.sees_up() == [one.name]


@pytest.mark.parametrize(
    ("flaw", "change", "cause"),
    [
        ({"address": "127.0.0.2"}, {}, "would refuse .*not valid for '127.0.0.1'"),
        ({"days": -1}, {}, "would refuse .*expired"),
        ({"uses": [SERVER]}, {}, "would refuse .*purpose"),
        ({}, {"cacert_file": ""}, "needs both"),
        ({}, {"key_file": "nowhere.key"}, "nowhere.key: No such file"),
    ],
)
def test_a_certificate_that_peers_would_refuse_stops_the_start(authority, flaw, change, cause):
    with pytest.raises(StartupError, match=cause):
        peer_network(Config({"peer_tls": authority.issue("node", **flaw) | change}), "127.0.0.1")


class GuardedEtcd(Program):
    """It wants TLS, a client certificate and a password, and lets LOGIN use only couchring's keys."""

    def __init__(self, lab, authority):
        member, files = EtcdMember("etcd", free_port(), free_port()), authority.issue("etcd")
        self.url, health = member.client_url.replace("http:", "https:"), f"http://127.0.0.1:{free_port()}"
        flags = [f"--cert-file={files['cert_file']}", f"--key-file={files['key_file']}", "--client-cert-auth"]
        flags += [f"--trusted-ca-file={authority.file}", f"--listen-metrics-urls={health}", "--bcrypt-cost=4"]
        flags += ["--heartbeat-interval=20", "--election-timeout=200"]

        def command():
            words = etcd_command(member, [member], self.data)
            return [word.replace(member.client_url, self.url) for word in words] + flags

        super().__init__(lab.group, lab.new_directory(), "etcd", command, f"{health}/health")
        self.environment = etcd_environment()
        self.client_files = authority.issue("client")
        self.context = etcd_context(Config({"etcd": self.client_files}))
        lab.own(self).start()
        keys = {"key": b64encode(b"/couchring/").decode(), "range_end": b64encode(b"/couchring0").decode()}
        for name, password in (("root", "root-password"), LOGIN):
            self._post("user/add", name=name, password=password)
            self._post("role/add", name=name)
            self._post("user/grant", user=name, role=name)
        self._post("role/grant", name=LOGIN[0], perm={"permType": "READWRITE", **keys})
        self._post("enable")

    def _post(self, path, **body):
        ok(httpx.post(f"{self.url}/v3/auth/{path}", json=body, verify=self.context, trust_env=False))


def test_a_node_uses_an_etcd_with_tls_and_passwords(lab, authority):
    etcd, cluster = GuardedEtcd(lab, authority), lab.cluster(1, start=False)
    (node,) = cluster
    node.configure({"etcd": etcd.client_files, "log": {"level": "debug"}}).flags["--etcd"] = etcd.url
    node.environment |= {"COUCHRING_ETCD_USER": LOGIN[0], "COUCHRING_ETCD_PASSWORD": LOGIN[1]}
    db = node.start().create_db()
    ok(db.post("_reshard", json={"q": 3}), 202)
    cluster.wait_settled()
    assert ok(db.get(""))["cluster"]["q"] == 3
    assert node.status()["catalog"]["healthy"]
    assert LOGIN[1] not in node.log()


def test_the_etcd_client_says_why_it_is_refused_and_renews_its_token(lab, authority, tmp_path):
    etcd = GuardedEtcd(lab, authority)
    strangers = etcd_context(Config({"etcd": Authority(tmp_path / "theirs").issue("stranger")}))

    async def story():
        for context, login, cause in (
            (etcd.context, (LOGIN[0], "wrong"), "invalid user ID or password"),
            (etcd.context, None, "user name is empty|permission denied"),
            (strangers, LOGIN, "certificate verify failed"),
        ):
            client = Etcd([etcd.url], context, login)
            with pytest.raises(Unavailable, match=cause):
                await client.get("/couchring/a")
            await client.close()

        client = Etcd([etcd.url], etcd.context, LOGIN)
        revision = await client.transact([], [Pair("/couchring/a", b"1", 0)])
        watch = client.watch("/couchring/", revision - 1)
        assert await anext(watch) == [Pair("/couchring/a", b"1", revision)]
        await watch.aclose()
        # Setting a password, even the same one, voids the user's tokens.
        root = Etcd([etcd.url], etcd.context, ("root", "root-password"))
        await root._call("auth/user/changepw", {"name": LOGIN[0], "password": LOGIN[1]})
        assert (await client.get("/couchring/a"))[0].value == b"1"
        await client.close()
        await root.close()

    asyncio.run(story())
