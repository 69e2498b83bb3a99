"""The keys of the data LevelDB. docs/format.md describes their values."""

FORMAT_VERSION = 1
ACCESS_FORMAT_VERSION = 2
"""Of a directory that has known access by document, or several workers. The first release refuses it."""

CATALOG = b"c"
NODE = b"n"
"""What a node knows about itself."""
META = b"m"
"""Then a copy's prefix. Apart from the copies' data, so that one short scan lists them all."""
TRASH = b"x"
"""Then the prefix of a copy or a database whose keys are still to be erased."""
RETAINED = b"r"
"""Then the name of a database with an expiry or tombstone rule, so that a start need not read them all."""
DATA = b"d"
"""Then a copy's prefix, one of the kinds below, and the key within that kind."""

DOCUMENT = b"D"
LIVE = b"I"
"""The ids of the documents that are not deleted: `_all_docs` reads no body and passes no tombstone."""
CONFLICTED = b"K"
"""The ids of the documents with more than one leaf that is not deleted."""
CHANGE = b"S"
PURGED = b"X"
"""Like CHANGE, for documents that have been purged whole. Only indexes and other copies read it."""
REVISION = b"B"
"""The content of every revision but the winner."""
LOCAL_DOCUMENT = b"L"
LOCAL_CHANGE = b"M"
BLOB_USE = b"T"
PARTITION = b"P"
LINES = b"R"
CHECKPOINT = b"C"
SEQ_MAPS = b"H"
SCHEDULE = b"E"
"""When documents expire and tombstones go."""
MENTION = b"a"
"""Then a principal and a sequence number: the documents that name it. This and the next three are written
only where access is by document."""
VISIBLE = b"i"
"""Then a principal and an id: like LIVE, for the documents whose winner names it."""
LOSS = b"l"
"""Then a principal and the sequence number at which a document's winner ceased to name it."""
LOSS_PLACE = b"p"
"""Then a principal and an id, to that sequence number."""

DATABASE_KEY_BYTES = 8


def copy_prefix(database_key: bytes, copy_id: int) -> bytes:
    return database_key + copy_id.to_bytes(4)


def copy_id(prefix: bytes) -> int:
    return int.from_bytes(prefix[DATABASE_KEY_BYTES:])


def sized(doc_id: str) -> bytes:
    """An id that something else can follow. No separator would do, since an id may hold any character."""
    data = doc_id.encode()
    return len(data).to_bytes(4) + data
