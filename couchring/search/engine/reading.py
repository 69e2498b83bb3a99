"""What a query worker is called with. Arguments and answers are packed."""

import os
import signal
from collections import Counter
from contextlib import suppress
from typing import Any

from msgspec import msgpack
from tantivy import Query, Searcher

from couchring.config.search import MAX_COUNTED_VALUES, QUERY_CPU_SECONDS, RUN_BYTES
from couchring.documents.json import encode
from couchring.errors import BadRequest
from couchring.search.engine import schema
from couchring.search.engine.compiler import Compiler, all_of
from couchring.search.engine.files import failures_of_files, searcher_of
from couchring.search.engine.highlights import Highlighter
from couchring.search.engine.ranking import Matches, load
from couchring.search.fields import SearchField
from couchring.search.order import split_key, total_order
from couchring.search.request import Hit, HitRun, IndexFiles, RunOrder, count_key, pack, range_key
from couchring.search.tree import QueryTree, weighed_leaves

_unpack_order = msgpack.Decoder(RunOrder).decode


def run(packed: bytes) -> bytes:
    """From a `RunOrder`, a `HitRun`."""
    order = _begin(packed)
    query, after = order.query, order.place.after
    with failures_of_files():
        copies, sorts = _Copies(order), total_order(query.sorts)
        matches = copies.matches(query.tree)
        # One more than is wanted tells whether there is more.
        ranked = matches.first(
            sorts, split_key(after, sorts) if after else None, order.limit and order.limit + 1
        )
        highlighter = query.highlighting and Highlighter(query.tree, order.analyzers, query.highlighting)
        rows: list[tuple[bytes, bytes]] = []
        marked_ids = [copies.matches(each).among([hit.id for hit in ranked]) for each in query.marks]
        size = 0
        for key, doc_id, searcher, address in ranked[: order.limit]:
            fields = load(searcher, address).fields if query.shown != () or highlighter else []
            marked = encode(highlighter.fragments(fields)) if highlighter else None
            marks = [at for at, ids in enumerate(marked_ids) if doc_id in ids] if query.marks else None
            rows.append((key, pack(Hit(doc_id, _shown(fields, query.shown), marked, None, marks))))
            if (size := size + len(key) + len(rows[-1][1])) > RUN_BYTES:
                break
        answer = HitRun(rows, len(ranked) > len(rows))
        if order.totals:
            answer.total, answer.counts = matches.count(), _facets(order, matches)
    return pack(answer)


def count_leaves(packed: bytes) -> bytes:
    """From a `RunOrder`, how many documents pass its filters, and how many of those match each leaf."""
    order = _begin(packed)
    with failures_of_files():
        copies = _Copies(order)
        everything = Matches([(each, all_of(Query.all_query(), filters)) for each, _, filters in copies.each])
        return pack(
            [everything.count(), *(copies.matches(leaf).count() for leaf in weighed_leaves(order.query.tree))]
        )


def measure(packed: bytes) -> bytes:
    """From a list of `IndexFiles`, their documents and their bytes on disk."""
    documents = size = 0
    for files in msgpack.decode(packed, type=list[IndexFiles]):
        documents += searcher_of(files).num_docs
        with failures_of_files():
            for entry in list(os.scandir(files.folder)):
                # A merge may have removed it since it was listed.
                with suppress(FileNotFoundError):
                    size += entry.stat().st_size
    return pack([documents, size])


def _begin(packed: bytes) -> RunOrder:
    """The kernel ends a worker that overruns. Its answer stops the timer."""
    signal.setitimer(signal.ITIMER_PROF, QUERY_CPU_SECONDS)
    return _unpack_order(packed)


class _Copies:
    def __init__(self, order: RunOrder) -> None:
        weights = dict(zip(weighed_leaves(order.query.tree), order.place.weights, strict=False))
        self.each: list[tuple[Searcher, Compiler, list[Query]]] = []
        for searcher in map(searcher_of, order.indexes):
            compiler = Compiler(searcher, order.analyzers, weights)
            self.each.append((searcher, compiler, [compiler.compile(each) for each in order.query.filters]))

    def matches(self, query: QueryTree) -> Matches:
        return Matches(
            [(each, all_of(compiler.compile(query), filters)) for each, compiler, filters in self.each]
        )


def _facets(order: RunOrder, matches: Matches) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for searcher, query in matches.queries:
        for number, field in enumerate(order.query.counts):
            prefix = schema.prefix_of(field)
            for term, count in searcher.terms_with_prefix(
                schema.VALUES, prefix, query, MAX_COUNTED_VALUES + 1
            ):
                counts[count_key(number, term.removeprefix(prefix).removeprefix(schema.FACET))] += count
            if len(counts) > MAX_COUNTED_VALUES:
                raise BadRequest(
                    f"`counts` can tell at most {MAX_COUNTED_VALUES} values apart; `{field}` has more."
                )
        for number, span in enumerate(order.query.ranges):
            within = Compiler(searcher, order.analyzers, {}).compile(span)
            counts[range_key(number)] += Matches([(searcher, query)]).within(within).count()
    return counts


def _shown(fields: list[SearchField], names: tuple[str, ...] | None) -> bytes:
    values: dict[str, list[Any]] = {}
    for field in fields:
        if field.stored and (names is None or field.name in names):
            values.setdefault(field.name, []).append(field.value)
    return encode({name: each[0] if len(each) == 1 else each for name, each in values.items()})
