"""A document as it is stored and as it travels between nodes.

These structs are part of the on-disk format: a field may be added at the end, with a default, and no more.
"""

from msgspec import Struct

DESIGN = "_design/"
LOCAL = "_local/"

REV_WEIGHT, ATTACHMENT_WEIGHT = 32, 256
"""What each costs to decode and go through, as so many bytes of a body."""


class Attachment(Struct, frozen=True, array_like=True, gc=False):
    name: str
    content_type: str
    revpos: int
    """The generation that brought this content; 0 in an edit that does not say."""
    digest: bytes = b""
    """MD5 of the stored bytes, which are the gzipped ones where `gzipped` is set, as in CouchDB."""
    length: int = 0
    stored_length: int = 0
    gzipped: bool = False
    blob: bytes = b""
    """Names the stored bytes. Empty in an edit's stub, which stands for the parent's attachment."""


class Revision(Struct, array_like=True, gc=False):
    """The content of one revision."""

    rev: str
    deleted: bool
    body: bytes
    """A JSON object, without `_id`, `_rev` and the other members that the server manages."""
    attachments: tuple[Attachment, ...] = ()

    @property
    def size(self) -> int:
        if not self.attachments:
            return len(self.body)
        return len(self.body) + sum(attachment.stored_length for attachment in self.attachments)

    @property
    def weight(self) -> int:
        return len(self.body) + ATTACHMENT_WEIGHT * len(self.attachments)


class Leaf(Struct, frozen=True, array_like=True, gc=False):
    rev: str
    deleted: bool
    size: int


class Purge(Struct, frozen=True, array_like=True, gc=False):
    """Kept in the tree, so that a copy that missed the purge cannot bring the revisions back."""

    id: int
    leaves: tuple[str, ...]
    ancestors: tuple[str, ...]
    """The revisions that went because only those leaves descended from them."""


class Tree(Struct, frozen=True, array_like=True, gc=False):
    leaves: list[Leaf]
    """The winner first. Empty when everything has been purged."""
    parents: dict[str, str]
    """Every known revision, to its parent; "" where the history ends."""
    purges: tuple[Purge, ...] = ()

    @property
    def conflicted(self) -> bool:
        return len(self.leaves) > 1 and not self.leaves[1].deleted


Stamp = tuple[int, int]
"""A line and a sequence number in it. A line is the history of one copy during one run of its node."""


Audience = tuple[str, ...]
"""The principals that a revision names: users, and roles as `role:NAME`."""

Grant = tuple[int, Stamp]
"""A write's time in Unix milliseconds, and its stamp."""


class Readership(Struct, frozen=True, array_like=True, gc=False):
    """Whom a document names and has named, in a database with access by document."""

    leaves: dict[str, Audience]
    losses: dict[str, int]
    """How often the winner has ceased to name each principal. A count tells a new loss from an old one.

    It also counts each write by a user whom the winner does not name by name."""
    grants: dict[str, tuple[Grant, ...]]
    """When the winner first named each role, and then in turn when it ceased to and when it did again."""


class Document(Struct, array_like=True, gc=False):
    id: str
    seq: int
    """Of its last change on the copy it was read from."""
    stamps: list[Stamp]
    """The write that made this state, then the latest writes on other lines that it includes."""
    tree: Tree
    revisions: list[Revision]
    """The contents at hand. As read from a copy: the winner's first, then any others asked for."""
    modified: int = 0
    """When a lead last changed it, in Unix seconds."""
    readership: Readership | None = None

    @property
    def live(self) -> bool:
        leaves = self.tree.leaves
        return bool(leaves) and not leaves[0].deleted

    @property
    def is_local(self) -> bool:
        return self.id.startswith(LOCAL)

    @property
    def winner(self) -> Revision:
        return self.revisions[0]

    @property
    def weight(self) -> int:
        """What it costs to hold, decode or send, in bytes. Work on many documents is bounded by its sum."""
        weight = REV_WEIGHT * len(self.tree.parents)
        for revision in self.revisions:
            weight += revision.weight
        return weight

    def by_rev(self) -> dict[str, Revision]:
        """For a caller that looks up more than a few revisions."""
        return {revision.rev: revision for revision in self.revisions}

    def revision(self, rev: str) -> Revision | None:
        for revision in self.revisions:
            if revision.rev == rev:
                return revision
        return None
