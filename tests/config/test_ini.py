import pytest

from couchring.config.erlang import parse_term
from couchring.config.ini import ineffective_keys, read_ini
from couchring.errors import StartupError

TEXT = """\
; A comment
[chttpd]
port = 6000 ; and another
  enable_cors=true\t; after a tab
;bind_address = 0.0.0.0
# bind_address = 0.0.0.0
WWW-Authenticate = Basic realm="a;b"
[admins]
zoë = se=cret
unset =
[jwt_keys]
hmac:YQ== = c2VjcmV0
[chttpd]
port = 6001
"""
VALUES = {
    "chttpd": {"port": "6001", "enable_cors": "true", "WWW-Authenticate": 'Basic realm="a;b"'},
    "admins": {"zoë": "se=cret"},
    "jwt_keys": {"hmac:YQ==": "c2VjcmV0"},
}


@pytest.fixture
def read(tmp_path):
    def read(data: bytes):
        (tmp_path / "local.ini").write_bytes(data)
        return read_ini(tmp_path / "local.ini")

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_reads_the_same_however_it_was_saved(read, encoding, ending):
    assert read(TEXT.replace("\n", ending).encode(encoding)) == VALUES


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"port = 1", "line 1: a key needs a"),
        (b"[chttpd\nport = 1", "line 1: a section heading"),
        (b"[a]\r\n\r\nhunter2", "line 3: expected `key = value`"),
        (b"[a]\n= 1", "line 2: expected"),
        (b"[chttpd]\nrequire_valid_user = yes", "line 2: .* must be true or false"),
        (b"[cors:db.test]\nmax_age = long", "line 2: .* must be a whole number"),
        (
            b"[chttpd]\nauthentication_handlers = {m, null_authentication_handler}",
            "line 2: .* must be a list",
        ),
        ("[admins]\nann = hunter2é".encode("cp1252"), "line 2: not UTF-8"),
    ],
)
def test_a_bad_line_is_named_and_no_password_is_shown(read, data, message):
    with pytest.raises(StartupError, match=message) as caught:
        read(data)
    assert "hunter2" not in caught.value.reason


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(StartupError, match=r"cannot read .*nowhere\.ini"):
        read_ini(tmp_path / "nowhere.ini")


def test_lists_only_the_keys_without_effect():
    values = VALUES | {
        "couch_httpd_auth": {"timeout": "5"},
        "cors:db.test": {"origins": "*", "colour": "red"},
        "couchdb": {"uuid": "abc"},
        "vendor": {"name": "us"},
        "ioq": {"ratio": "0.1"},
    }
    assert ineffective_keys(values) == ["[cors:db.test] colour", "[ioq] ratio"]


def test_erlang_terms():
    text = """[{one, "t\\"w\\\\o"}, 'tlsv1.2', <<"b">>, 12, []]"""
    assert parse_term(text) == [("one", 't"w\\o'), "tlsv1.2", "b", 12, []]


@pytest.mark.parametrize("text", ["", "[", "[a b]", "[a,]", "{a]", "a b", '"open', "Var", "[" * 5000])
def test_malformed_erlang_terms(text):
    with pytest.raises(ValueError, match="Erlang term"):
        parse_term(text)
