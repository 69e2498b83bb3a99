import socket

import pytest

from tests.harness import ok


def test_an_offer_of_http2_is_declined_and_the_body_kept(db):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    for doc_id, body in [("sized", b'{"n":1}'), ("chunked", iter([b'{"n"', b":1}"]))]:
        ok(db.put(doc_id, headers=offer, content=body), 201)
        assert ok(db.get(doc_id, headers=offer))["n"] == 1


def test_endless_headers_are_cut_off(server):
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
        assert connection.recv(65536).startswith(b"HTTP/1.1 200")
        with pytest.raises(ConnectionError):
            connection.sendall(b"GET / HTTP/1.1\r\nLong: " + b"x" * (64 << 20))
