"""From a stored document, or an index key, to what `_find` returns for it, with a count of the work."""

from typing import Any

from msgspec import Struct

from couchring.config.mango import SLICE_BYTES, SLICE_REGEX_SECONDS
from couchring.documents.json import decode, encode
from couchring.documents.model import Document
from couchring.documents.render import PLAIN, Extras, render
from couchring.mango.fields import ID, REV, Path, assemble, project, reader_of
from couchring.mango.matcher import Matcher
from couchring.mango.selector import And, Everything, Not, conditions, parse_selector

_WITH_CONFLICTS = Extras(conflicts=True)

MARKS = "_marks"
"""The member under which a selector sees what a text index found out. No document can have one."""

STEP_BYTES = 1000
"""Finding a row or a document takes about as long as matching this much of one."""


class SelectionSpec(Struct, frozen=True, array_like=True):
    """A selection as it travels. Selectors are JSON, whose integers may be too long for MessagePack."""

    selector: bytes
    earlier: bytes
    """The selector of documents to pass over, since another scan has them; or empty."""
    fields: list[Path]
    conflicts: bool


class DocumentSelection:
    def __init__(self, spec: SelectionSpec, all_match: bool = False) -> None:
        """With `all_match`, the caller knows that the selector holds for whatever it will bring."""
        selector = Everything() if all_match else parse_selector(decode(spec.selector))
        paths = spec.fields + [each.path for each in conditions(selector)]
        if spec.earlier:
            earlier = parse_selector(decode(spec.earlier))
            paths += [each.path for each in conditions(earlier)]
            selector = And([selector, Not(earlier)])
        matcher = Matcher(selector)
        self._matches, self._clock = matcher.matches, matcher.clock
        self._fields = spec.fields
        self._read = reader_of(paths) if paths else None
        self._body_will_do = all(
            path in (ID, REV, (MARKS,)) or (path and path[0][:1] != "_") for path in paths
        )
        self._extras = _WITH_CONFLICTS if spec.conflicts else PLAIN
        self._weight = 1 + (matcher.size + len(spec.fields)) // 8
        self._work = 0
        self._rested_at = 0.0

    def document(self, doc: Document, marks: list[int] | None = None) -> bytes | None:
        winner = doc.revisions[0]
        self._work += len(winner.body) * self._weight
        if self._read is not None:
            parsed = self._read(winner.body if self._body_will_do else render(doc, None, self._extras))
            parsed["_id"], parsed["_rev"] = doc.id, winner.rev
            if not self._matches(parsed if marks is None else parsed | {MARKS: marks}):
                return None
            if self._fields:
                return encode(project(parsed, self._fields))
        return render(doc, None, self._extras)

    def key(self, doc_id: str, columns: tuple[Path, ...], key: list[Any], size: int) -> bytes | None:
        """For an index that covers the query. `size` is that of the key's JSON."""
        self._work += size * self._weight
        known = assemble([(ID, doc_id), *zip(columns, key, strict=True)])
        return encode(project(known, self._fields)) if self._matches(known) else None

    def needs_rest(self, steps: int = 1) -> bool:
        """Count that many steps, and say whether it is time to let the event loop do something else.

        Work is counted and not timed, `$regex` aside, so that a simulated run repeats exactly.
        """
        self._work += steps * STEP_BYTES
        if self._work < SLICE_BYTES and self._clock.spent < self._rested_at + SLICE_REGEX_SECONDS:
            return False
        self._work, self._rested_at = 0, self._clock.spent
        return True
