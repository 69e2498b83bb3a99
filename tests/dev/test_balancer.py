import hashlib
import re
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from tests.harness import Endpoint, eventually, free_port, ok, refused
from tests.harness.program import Program


class Echo(Program, Endpoint):
    def __init__(self, lab, name):
        Endpoint.__init__(self, free_port())
        command = [sys.executable, str(Path(__file__).with_name("echo_node.py")), str(self.port)]
        Program.__init__(self, lab.group, lab.new_directory(), name, lambda: command, f"{self.url}/_up")

    def state(self, key):
        return ok(self.http.get("/state"))[key]


def start(lab, count):
    nodes = [lab.own(Echo(lab, f"echo{number}")).start(wait=False) for number in range(count)]
    for node in nodes:
        node.wait_up()
    balancer = lab.balancer(nodes)
    wait_for_turns(balancer, nodes)
    return balancer, nodes


def ports_seen(balancer, requests, method="GET"):
    return [ok(balancer.http.request(method, "/"))["port"] for _ in range(requests)]


def wait_for_turns(balancer, nodes):
    eventually(lambda: set(ports_seen(balancer, 6)) == {node.port for node in nodes})


def connect(balancer):
    return socket.create_connection(("127.0.0.1", balancer.port), timeout=60)


def read_until(connection, ending):
    received = b""
    while ending not in received:
        part = connection.recv(65536)
        assert part, received
        received += part
    return received


def raw(balancer, request):
    """All that comes back until the balancer closes the connection."""
    with connect(balancer) as connection, connection.makefile("rb") as answer:
        connection.sendall(request)
        return answer.read()


def sha256(data):
    return hashlib.sha256(data).hexdigest()


@pytest.fixture(scope="module")
def shared(module_lab):
    return start(module_lab, 3)


@pytest.fixture
def front(shared):
    return shared[0]


def test_requests_on_one_connection_go_to_each_node_in_turn(shared):
    balancer, nodes = shared
    seen = ports_seen(balancer, 9)
    assert set(seen[:3]) == {node.port for node in nodes}
    assert seen == seen[:3] * 3


def test_a_request_arrives_as_it_was_sent(front):
    seen = ok(front.http.request("COPY", "/a%2Fb?key=%22x%22", headers={"Destination": "c"}))
    assert (seen["method"], seen["target"]) == ("COPY", "/a%2Fb?key=%22x%22")
    assert seen["headers"]["destination"] == "c"
    assert seen["headers"]["host"] == f"127.0.0.1:{front.port}"


def test_large_bodies_arrive_whole_with_a_length_or_in_chunks(front):
    parts = [bytes([number]) * 300_000 for number in range(40)]
    whole = b"".join(parts)
    assert ok(front.http.put("/", content=whole))["sha256"] == sha256(whole)
    assert ok(front.http.put("/", content=iter(parts)))["sha256"] == sha256(whole)


def test_connections_are_good_after_head_and_after_an_early_refusal(front):
    for _ in range(4):
        assert front.http.head("/").status_code == 200
        assert front.http.put("/refuse", content=bytes(4_000_000)).status_code == 413
        assert ok(front.http.get("/next"))["target"] == "/next?"


def test_an_answer_to_head_that_states_no_length_does_not_end_the_connection(front):
    heads = b"HEAD / HTTP/1.1\r\nHost: x\r\n\r\n" * 4
    answers = raw(front, heads + b"HEAD / HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n")
    assert answers.count(b"HTTP/1.1 200") == 5


def test_both_directions_stream(front):
    with connect(front) as connection:
        connection.sendall(b"POST /mirror HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n")
        for word in (b"first", b"other"):
            connection.sendall(b"5\r\n%b\r\n" % word)
            assert word in read_until(connection, word)


def test_continue_is_passed_on_and_is_not_the_answer(front):
    with connect(front) as connection:
        connection.sendall(b"PUT / HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n")
        assert read_until(connection, b"\r\n\r\n").startswith(b"HTTP/1.1 100")
        connection.sendall(b"body")
        assert sha256(b"body").encode() in read_until(connection, b"0\r\n\r\n")


def test_pipelined_requests_are_answered_in_order(front):
    requests = [b"PUT /%d HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n\r\nx" % number for number in range(20)]
    answers = raw(front, b"".join(requests) + b"GET /20 HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n")
    assert [int(number) for number in re.findall(rb'"target": "/(\d+)', answers)] == list(range(21))


def test_an_offer_of_http2_is_declined_and_the_body_kept(front):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    assert ok(front.http.post("/", headers=offer, content=b"body"))["sha256"] == sha256(b"body")


@pytest.mark.parametrize("request_", [b"nonsense\r\n\r\n", b"CONNECT 127.0.0.1:1 HTTP/1.1\r\n\r\n"])
def test_what_cannot_be_relayed_is_a_400(front, request_):
    assert raw(front, request_).startswith(b"HTTP/1.1 400")


def test_endless_headers_are_cut_off(front):
    with connect(front) as connection, pytest.raises(ConnectionError):
        connection.sendall(b"GET / HTTP/1.1\r\nLong: " + b"x" * (64 << 20))


def test_a_node_hears_that_its_client_has_left(shared):
    balancer, nodes = shared
    with connect(balancer) as connection:
        connection.sendall(b"GET /wait HTTP/1.1\r\nHost: x\r\n\r\n")
        node = eventually(lambda: next((node for node in nodes if node.state("waiting")), None))
    assert eventually(lambda: node.state("waiting") == 0)


def test_a_slow_client_holds_the_node_back(shared):
    balancer, nodes = shared
    with balancer.http.stream("GET", "/flood") as response:
        for read, _ in enumerate(response.iter_raw(1 << 20)):
            if read % 20 == 19:
                assert sum(node.state("megabytes_sent") for node in nodes) < read + 80
    assert read == 199


def test_a_slow_node_holds_the_client_back(front):
    with connect(front) as connection:
        connection.sendall(b"PUT /deaf HTTP/1.1\r\nHost: x\r\nContent-Length: 1000000000\r\n\r\n")
        connection.settimeout(0.5)
        with pytest.raises(TimeoutError):
            for _ in range(200):
                connection.sendall(bytes(1 << 20))


def test_dead_frozen_and_declining_nodes_are_passed_over_and_taken_back(lab):
    balancer, (one, two) = start(lab, 2)
    one.kill()
    assert ports_seen(balancer, 4, "POST") == [two.port] * 4
    one.start()
    wait_for_turns(balancer, [one, two])

    two.pause()
    assert ports_seen(balancer, 4) == [one.port] * 4
    two.resume()
    wait_for_turns(balancer, [one, two])

    one.http.get("/maintenance")
    wait_for_turns(balancer, [two])
    two.kill()
    assert refused(balancer.http.post("/"), 503) == "No node is up."


def test_when_a_node_dies_a_read_is_sent_again_and_a_write_is_not(lab):
    balancer, nodes = start(lab, 2)

    def kill_the_node_that_waits():
        node = eventually(lambda: next((node for node in nodes if node.state("waiting")), None))
        node.kill()
        return node

    with ThreadPoolExecutor() as pool:
        write = pool.submit(balancer.http.post, "/wait")
        kill_the_node_that_waits().start()
        assert "may or may not" in refused(write.result(), 502)
    assert [node.state("waiting") for node in nodes] == [0, 0]

    with connect(balancer) as connection:
        connection.sendall(b"GET /wait HTTP/1.1\r\nHost: x\r\n\r\n")
        nodes.remove(kill_the_node_that_waits())
        assert eventually(lambda: nodes[0].state("waiting") == 1)


def test_a_response_cut_short_does_not_look_whole(lab):
    balancer, (node,) = start(lab, 1)
    with balancer.http.stream("GET", "/flood") as response:
        node.kill()
        with pytest.raises(httpx.TransportError):
            response.read()
