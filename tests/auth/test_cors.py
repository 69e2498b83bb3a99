import pytest

from couchring.auth import cors
from couchring.config.values import Config

VALUES = {"chttpd": {"enable_cors": "true"}, "cors": {"origins": "app://a, app://b", "credentials": "true"}}
REQUEST = {
    b"host": b"db.test:5984",
    b"origin": b"app://b",
    b"access-control-request-method": b"PUT",
    b"access-control-request-headers": b"Authorization,content-type",
}


def test_a_listed_origin_is_granted_what_it_asks():
    granted = dict(cors.preflight(REQUEST, Config(VALUES)))
    assert granted[b"access-control-allow-origin"] == b"app://b"
    assert granted[b"access-control-allow-credentials"] == b"true"
    assert granted[b"access-control-allow-headers"] == b"Authorization,content-type"
    assert b"etag" in dict(cors.response_headers(REQUEST, Config(VALUES)))[b"access-control-expose-headers"]


@pytest.mark.parametrize(
    ("request_change", "config_change"),
    [
        ({b"origin": b"app://bb"}, {}),
        ({b"access-control-request-method": b"MOVE"}, {}),
        ({b"access-control-request-headers": b"accept, x-other"}, {}),
        ({}, {"chttpd": {}}),
        ({}, {"cors:db.test": {"origins": "app://a"}}),
    ],
)
def test_other_preflights_are_not(request_change, config_change):
    assert cors.preflight(REQUEST | request_change, Config(VALUES | config_change)) is None


def test_any_origin_gets_no_credentials_unless_they_are_turned_on():
    headers = dict(cors.response_headers(REQUEST, Config(VALUES | {"cors": {"origins": "*"}})))
    assert headers[b"access-control-allow-origin"] == b"app://b"
    assert b"access-control-allow-credentials" not in headers


def test_patch_is_allowed_by_default():
    granted = dict(cors.preflight(REQUEST | {b"access-control-request-method": b"PATCH"}, Config(VALUES)))
    assert b"PATCH" in granted[b"access-control-allow-methods"]
