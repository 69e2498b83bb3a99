import asyncio

import pytest

from couchring.documents.drafts import Draft
from couchring.documents.edits import apply_edit, seal
from couchring.documents.tree import EMPTY, GrowingTree
from couchring.errors import Conflict


class Lead:
    def __init__(self):
        self.tree, self.contents = EMPTY, {}

    def apply(self, parent=None, retry=False, deleted=False, **fields):
        edit = asyncio.run(seal(Draft("doc", fields, [parent] if parent else [], deleted), False, 1000))
        tree = GrowingTree(self.tree)
        revision = apply_edit(tree, edit, self.contents.get, retry)
        self.tree = tree.finished(1000)
        self.contents[revision.rev] = revision
        return revision.rev


@pytest.fixture(params=["create", "update", "delete", "create again"])
def case(request):
    lead = Lead()
    if request.param == "create":
        return lead, {}
    first = lead.apply(v=0)
    if request.param == "create again":
        lead.apply(first, deleted=True)
        return lead, {}
    return lead, {"parent": first, "deleted": request.param == "delete"}


def test_a_retry_is_no_conflict_with_itself(case):
    lead, edit = case
    rev = lead.apply(**edit, v=1)
    tree = lead.tree
    assert lead.apply(**edit, v=1, retry=True) == rev
    assert lead.tree == tree


def test_a_retry_still_loses_to_another_edit(case):
    lead, edit = case
    lead.apply(**edit, v=1)
    with pytest.raises(Conflict):
        lead.apply(**edit, v=2, retry=True)


def test_the_same_edit_from_another_client_is_a_conflict(case):
    lead, edit = case
    lead.apply(**edit, v=1)
    with pytest.raises(Conflict):
        lead.apply(**edit, v=1)
