import pytest

from couchring.errors import InvalidDesign
from couchring.indexing.definition import unpack_definition
from couchring.views.design import parse_design

A, B = {"map": "function(d){emit(1)}"}, {"map": "function(d){emit(2)}", "reduce": "_sum"}


def signature(doc, partitioned=False):
    return parse_design(doc, partitioned=partitioned).definition.signature


def test_names_order_and_other_functions_do_not_change_the_index():
    first = parse_design({"_id": "_design/x", "views": {"a": A, "b": B}}, partitioned=False)
    second = parse_design({"views": {"y": B, "z": A, "again": A}, "shows": {"s": "f"}}, partitioned=False)
    assert first.definition.signature == second.definition.signature
    assert (first.views["a"], first.views["b"]) == (second.views["again"], second.views["y"])
    assert unpack_definition(first.definition.packed).signature == first.definition.signature


def test_everything_that_changes_the_rows_changes_the_signature():
    docs = [
        {"views": {"a": A}},
        {"views": {"a": B}},
        {"views": {"a": A | {"reduce": "_sum"}}},
        {"views": {"a": A | {"options": {"collation": "raw"}}}},
        {"views": {"a": A, "lib": {"m": "exports.x = 1"}}},
        {"views": {"a": A}, "options": {"include_design": True}},
        {"views": {"a": A}, "options": {"local_seq": True}},
        {"views": {"a": A}, "language": "other"},
    ]
    assert len({*map(signature, docs), signature(docs[0], partitioned=True)}) == len(docs) + 1


@pytest.mark.parametrize(
    ("doc", "reason"),
    [
        ({"views": []}, "`views` field must have object type"),
        ({"views": {"a": "f"}}, "`views.a` field must have object type"),
        ({"views": {"a": {}}}, "View `a` must contain map function"),
        ({"views": {"a": {"map": {}}}}, "`views.a.map` field must have string type"),
        ({"views": {"a": A}, "language": "query"}, "`views.a.map` field must have object type"),
        ({"views": {"a": A | {"reduce": 1}}}, "`views.a.reduce` field must have string type"),
        ({"language": None}, "`language` field must have string type"),
        ({"filters": {"f": 1}}, "`filters.f` field must have object or string type"),
        ({"options": {"local_seq": "true"}}, "`options.local_seq` field must have boolean type"),
        ({"rewrites": {}}, "`rewrites` field must have string or array type"),
        (
            {"options": {"partitioned": True}},
            "partitioned option cannot be true in a non-partitioned database.",
        ),
    ],
)
def test_a_design_document_of_the_wrong_shape_is_refused(doc, reason):
    with pytest.raises(InvalidDesign) as refusal:
        signature(doc)
    assert refusal.value.reason == reason
