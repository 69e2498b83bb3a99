"""What it costs to make a stored document into a client's JSON."""

import tracemalloc

import pytest

from couchring.documents import json
from couchring.documents.model import Document, Revision
from couchring.documents.render import PLAIN, Extras, render
from couchring.documents.tree import EMPTY


@pytest.mark.parametrize(
    ("extras", "members"), [(PLAIN, {}), (Extras(local_seq=True), {"_local_seq": 7})], ids=["plain", "extras"]
)
def test_a_body_is_copied_once(extras, members):
    fields = {"inner": {"text": "x" * 1_000_000}}
    revision = Revision("1-a", False, json.encode(fields))
    doc = Document("a", 7, [], EMPTY, [revision])
    tracemalloc.start()
    try:
        text = render(doc, revision, extras)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert text == json.encode({"_id": "a", "_rev": "1-a"} | fields | members)
    assert peak < 1.5 * len(revision.body)
