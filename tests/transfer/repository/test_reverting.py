"""A reversion, applied to a real revision tree, gives the saved winner and conflicts."""

import random

from msgspec import Raw, json

from couchring.documents import tree as trees
from couchring.documents.model import Leaf
from couchring.documents.revisions import generation
from couchring.transfer.repository.model import SavedRevision
from couchring.transfer.repository.reverting import Branch, reversion


class Document:
    def __init__(self):
        self.tree, self.values = trees.EMPTY, {}

    def add(self, path, deleted, value):
        growing = trees.GrowingTree(self.tree)
        growing.graft(Leaf(path[0], deleted, 0), path[1:])
        self.tree = growing.finished(1000)
        self.values[path[0]] = value

    def change(self, chance):
        if self.tree.leaves and chance.random() < 0.1:
            self.tree, _ = trees.purge(self.tree, [chance.choice(self.tree.leaves).rev], 1, 1000)
            return
        parents = (
            [leaf.rev for leaf in self.tree.leaves] if chance.random() < 0.6 else list(self.tree.parents)
        )
        path = trees.ancestry(self.tree, chance.choice(parents)) if parents else []
        self.add(
            [f"{len(path) + 1}-{chance.randbytes(16).hex()}", *path],
            chance.random() < 0.3,
            chance.randrange(3),
        )

    def branches(self):
        def text(leaf):
            ids = [rev.partition("-")[2] for rev in trees.ancestry(self.tree, leaf.rev)]
            history = {"start": generation(leaf.rev), "ids": ids}
            members = {"_id": "a", "_rev": leaf.rev, "_deleted": leaf.deleted, "_revisions": history}
            return Raw(json.encode(members | {"value": self.values[leaf.rev]}))

        return [Branch(SavedRevision(text(leaf))) for leaf in self.tree.leaves]

    def look(self):
        live = [self.values[leaf.rev] for leaf in self.tree.leaves if not leaf.deleted]
        return live[:1], sorted(live[1:])


def test_any_history_is_undone_once():
    for seed in range(1500):
        chance, doc = random.Random(seed), Document()
        for _ in range(chance.randrange(7)):
            doc.change(chance)
        saved, then = doc.branches(), doc.look()
        for _ in range(chance.randrange(7)):
            doc.change(chance)
        planned = reversion("a", saved, doc.branches())
        assert (planned is None) == (doc.look() == then), seed
        for revision in planned.revisions if planned else ():
            branch = Branch(revision)
            doc.add(branch.path, branch.deleted, json.decode(revision.text).get("value"))
        assert doc.look() == then, seed
        assert reversion("a", saved, doc.branches()) is None, seed
