"""Sequence tokens: `N-opaque`, where the opaque part is a position for each range of the ring. No I/O.

A piece is written as its line (8 hex digits), its sequence number, and `W` and its width where that differs
from the width before it. `N` separates pieces; the last takes the rest of the ring. N in front is the sum of
the sequence numbers, for people to read.
"""

import re
from collections.abc import Iterable

from couchring.cluster.pages import ShardSeq
from couchring.config.core import MAX_Q
from couchring.errors import BadRequest
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.ring import RING_SIZE

START = [Piece(0, RING_SIZE - 1)]

_PIECE = re.compile(r"(?:([0-9a-f]{8})([0-9a-f]{1,15}))?(?:W([0-9a-f]{1,8}))?")
_TOKEN = re.compile(r"[0-9]{1,20}-(r[0-9a-fNW]*|g[0-9A-Za-z_-]{8,})")
_SIGNED = re.compile(r'"?([0-9]+-r[0-9a-fNW]*)\.[\w-]{16,}"?', re.ASCII)
"""A member's token in a database with access by document: a position, and what `access/tokens.py` adds."""
_MAX_PIECES = 16 * MAX_Q


class TokenMaker:
    """Makes the tokens of successive rows, in each of which one piece has moved on."""

    def __init__(self, pieces: list[Piece]) -> None:
        widths = [piece.end - piece.begin + 1 for piece in pieces]
        self._suffixes = [
            f"W{width:x}" if width != before and at < len(pieces) - 1 else ""
            for at, (before, width) in enumerate(zip([0, *widths], widths, strict=False))
        ]
        self._seqs = [0] * len(pieces)
        self._texts = list(self._suffixes)
        self._sum = 0
        for at, piece in enumerate(pieces):
            self.move(at, piece.line, piece.seq)

    def move(self, at: int, line: int, seq: int) -> None:
        self._sum += seq - self._seqs[at]
        self._seqs[at] = seq
        self._texts[at] = f"{line:08x}{seq:x}{self._suffixes[at]}" if seq else self._suffixes[at]

    def token(self) -> str:
        return f"{self._sum}-r{'N'.join(self._texts)}"


def format_token(pieces: list[Piece]) -> str:
    return TokenMaker(pieces).token()


def token_of_seqs(seqs: Iterable[ShardSeq]) -> str:
    return format_token([Piece(*mark) for mark in sorted(seqs)])


def parse_token(text: str) -> list[Piece]:
    """A token of CouchDB's, or of another database, names nothing here, and so reads from the start."""
    text = text.strip('"')
    if text in ("0", ""):
        return START
    match = _TOKEN.fullmatch(text)
    if match is None or match[1].count("N") > _MAX_PIECES:
        raise _malformed()
    if match[1][0] == "g":
        return START
    parts = match[1][1:].split("N")
    pieces: list[Piece] = []
    begin = width = 0
    for at, part in enumerate(parts):
        found = _PIECE.fullmatch(part)
        if found is None:
            raise _malformed()
        width = RING_SIZE - begin if at == len(parts) - 1 else int(found[3], 16) if found[3] else width
        if width <= 0:
            raise _malformed()
        pieces.append(Piece(begin, begin + width - 1, int(found[1] or "0", 16), int(found[2] or "0", 16)))
        begin += width
    return pieces


def is_signed(token: str) -> bool:
    return _SIGNED.fullmatch(token) is not None


def _unsigned(token: str) -> str:
    return match[1] if (match := _SIGNED.fullmatch(token)) else token


def is_own_token(seq: object) -> bool:
    """Whether a sequence that some server gave is a couchring's."""
    match = _TOKEN.fullmatch(_unsigned(seq)) if isinstance(seq, str) else None
    return match is not None and match[1][0] == "r"


def position_of(seq: object) -> list[Piece]:
    """The place that a sequence from any server names. What cannot be read is the start."""
    try:
        return parse_token(_unsigned(str(seq)))
    except BadRequest:
        return START


def _malformed() -> BadRequest:
    return BadRequest("Malformed sequence supplied in 'since' parameter.")
