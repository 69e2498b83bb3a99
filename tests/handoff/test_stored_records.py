import pytest
from msgspec.structs import replace

from couchring.documents.model import Attachment, Document, Leaf, Purge, Revision, Tree
from couchring.storage.records import NO_STAMP, Change, decode_document, encode, is_self_contained, renumbered

TREE = Tree([Leaf("1-a", False, 2)], {"1-a": ""})
DOC = Document("a", 1, [(7, 1)], TREE, [Revision("1-a", False, b"{}")], 1234)
WIDTHS = [1, 127, 128, 255, 256, 65535, 65536, 2**32 - 1, 2**32]


@pytest.mark.parametrize("doc_id", ["a", "ü" * 16, "x" * 256, "\0" * 70_000], ids=len)
def test_a_record_is_renumbered_whatever_the_widths_of_its_id_and_the_two_numbers(doc_id):
    for old in WIDTHS:
        doc, change = replace(DOC, id=doc_id, seq=old), Change(old, doc_id, TREE.leaves, (7, 1), NO_STAMP)
        for new in WIDTHS:
            assert decode_document(renumbered(encode(doc), change, new)) == replace(doc, seq=new)


def test_a_record_with_an_attachment_or_a_purge_needs_more_than_itself_stored():
    attached = Revision("1-a", False, b"{}", (Attachment("file", "text/plain", 1),))
    assert is_self_contained(encode(DOC))
    assert not is_self_contained(encode(replace(DOC, revisions=[attached])))
    assert not is_self_contained(encode(replace(DOC, tree=replace(TREE, purges=(Purge(1, ("1-b",), ()),)))))
