import base64

import pytest

from couchring.config.values import Config
from couchring.errors import BadRequest
from couchring.replicator.endpoint import shown_url
from couchring.replicator.spec import parse_spec, replication_id

SOURCE = "http://127.0.0.1:1/a"
BASIC = "Basic " + base64.b64encode(b"ann:s3c/r@t").decode()
LOGINS = [
    "http://ann:s3c%2Fr%40t@127.0.0.1:1/a",
    {"url": "http://ann:s3c%2Fr@t@127.0.0.1:1/a/"},
    {"url": SOURCE, "headers": {"Authorization": BASIC}},
    {"url": SOURCE, "auth": {"basic": {"username": "ann", "password": "s3c/r@t"}}},
    {"url": "http://x:y@127.0.0.1:1/a", "auth": {"basic": {"username": "ann", "password": "s3c/r@t"}}},
]


def spec(config=None, **fields):
    return parse_spec({"source": SOURCE, "target": "http://127.0.0.1:1/b", **fields}, Config(config))


def job_id(code=None, **fields):
    return replication_id(spec(**fields), "uuid", code)


@pytest.mark.parametrize("source", LOGINS)
def test_credentials_mean_the_same_wherever_they_are_written(source):
    parsed = spec(source=source)
    assert parsed.source.request_headers() == {"authorization": BASIC}
    assert parsed.source.url == shown_url(source) == SOURCE + "/"
    assert job_id(source=source) == job_id(source=LOGINS[0])


def test_a_printed_spec_has_no_secrets():
    source = {"url": "http://ann:s3c@127.0.0.1:1/a?token=s3c", "headers": {"Cookie": "s3c"}}
    text = repr(spec(source=source, proxy="http://bob:s3c@127.0.0.1:2"))
    assert "127.0.0.1:1/a/" in text
    assert "s3c" not in text


@pytest.mark.parametrize(
    "source",
    [
        "ftp://ann:s3c@127.0.0.1/a",
        "ann:s3c@127.0.0.1/a",
        "http://ann:s3c/x@127.0.0.1/a",
        "http://ann:12/s3c@127.0.0.1/a",
        "http://ann:12?s3c@127.0.0.1/a",
        "http://ann:12#s3c@127.0.0.1/a",
        "http://ann:s3c@127.0.0.1:99999/a",
        "http://ann:s3c@/a",
        "http://ann:s3c@127.0.0.1/a\n",
        {"url": 5},
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(source):
    with pytest.raises(BadRequest, match="`source`") as refusal:
        spec(source=source)
    assert "s3c" not in refusal.value.reason
    assert shown_url(source) is None


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"target": None}, "`target` is missing"),
        ({"target": "b"}, "full URL"),
        ({"source": {"url": SOURCE, "headers": {"a": "b\r\nc: d"}}}, "`headers`"),
        ({"source": {"url": SOURCE, "headers": []}}, "`headers`"),
        ({"source": {"url": SOURCE, "auth": {"basic": {"username": "a"}}}}, "`auth`"),
        ({"continuous": "true"}, "`continuous` must be a boolean"),
        ({"selector": []}, "`selector` must be a JSON object"),
        ({"doc_ids": "a"}, "`doc_ids` must be an array"),
        ({"doc_ids": [1]}, "array of strings"),
        ({"doc_ids": [], "selector": {}}, "mutually exclusive"),
        ({"filter": "plain"}, "ddocname/filtername"),
        ({"filter": "_view"}, "needs a `view`"),
        ({"worker_batch_size": 0}, "`worker_batch_size` must be a whole number"),
        ({"retries_per_request": True}, "`retries_per_request` must be a whole number"),
        ({"proxy": "socks5://127.0.0.1:1"}, "`proxy`"),
        ({"proxy": SOURCE, "source_proxy": SOURCE}, "mutually exclusive"),
    ],
)
def test_a_bad_field_is_named(fields, cause):
    with pytest.raises(BadRequest, match=cause):
        spec(**fields)


def test_the_configuration_gives_defaults_and_can_forbid_plain_http():
    config = {"replicator": {"worker_batch_size": "7", "worker_processes": "2"}}
    parsed = spec(config, worker_processes="3")
    assert (parsed.worker_batch_size, parsed.worker_processes) == (7, 3)
    with pytest.raises(BadRequest, match=r"starts with https$"):
        spec({"replicator": {"valid_endpoint_protocols": "https"}})


def test_doc_ids_count_both_as_written_and_decoded():
    assert spec(doc_ids=["_design%2Fa", "b"]).doc_ids == ["_design%2Fa", "_design/a", "b"]


def test_jobs_that_copy_different_things_have_different_ids():
    ids = [
        job_id(),
        job_id(source="http://127.0.0.1:1/c"),
        job_id(source="http://ann:x@127.0.0.1:1/a"),
        job_id(target="http://127.0.0.1:2/b"),
        job_id(doc_ids=[]),
        job_id(doc_ids=["a"]),
        job_id(selector={"a": 1}),
        job_id("one", filter="d/f"),
        job_id("two", filter="d/f"),
        job_id("two", filter="d/f", query_params={"a": "1"}),
        job_id(winning_revs_only=True),
        job_id(since_seq="5-x"),
    ]
    assert len(set(ids)) == len(ids)


def test_passwords_tuning_and_key_order_keep_the_checkpoints():
    one = job_id(source="http://ann:old@127.0.0.1:1/a", selector={"a": 1, "b": 2})
    other = job_id(
        source="http://ann:new@127.0.0.1:1/a/",
        selector={"b": 2, "a": 1},
        worker_processes=1,
        continuous=True,
        create_target=True,
    )
    assert other == one + "+continuous+create_target"


def test_loose_values_that_couchdb_runs_are_taken():
    loose = spec(use_checkpoints="yes", worker_processes="+2", checkpoint_interval=0, retries_per_request=-1)
    assert (loose.use_checkpoints, loose.worker_processes) == (True, 2)
    assert (loose.checkpoint_interval, loose.retries_per_request) == (1, 0)
    for basic in (None, {}, {"username": None, "password": None}):
        assert spec(source={"url": SOURCE, "auth": {"basic": basic}}).source.login is None
