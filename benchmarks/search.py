"""The search workloads beside their targets, and beside tantivy alone in one process, which is the limit."""

import random
import tempfile
import time

import tantivy

from benchmarks.workloads import STATIONS, Workloads, doc_id, label, level, reading

TARGETS = {
    "search_build": ("view_build", 1 / 3),
    "search_query": ("mango_find", 1),
    "indexed_count": ("all_docs_scan", 10),
}
"""Each is to reach a multiple of another workload's rate."""

_QUERIES = 5000


def measure_search(side: Workloads) -> dict[str, float]:
    """A CouchDB lacks these, or needs a Java service for them, so they run on one side only."""
    rates = {name: getattr(side, name)().per_second for name in TARGETS}
    side.drop_search_index()
    return rates


def print_search(rates: dict[str, float], documents: int) -> None:
    """`rates` has those of the targets too."""
    print("\n| Workload | Per second | Target | tantivy alone |\n|---|--:|--:|--:|")
    for (name, (other, share)), alone in zip(TARGETS.items(), _tantivy_alone(documents), strict=True):
        print(f"| `{name}` | {rates[name]:,.0f} | {rates[other] * share:,.0f} | {alone:,.0f} |")


def _tantivy_alone(documents: int) -> tuple[float, float, float]:
    """The same fields and queries, with one thread and one commit."""
    builder = tantivy.SchemaBuilder()
    builder.add_text_field("id", stored=True, tokenizer_name="raw")
    builder.add_text_field("about")
    builder.add_float_field("level", stored=True, indexed=True, fast=True)
    schema = builder.build()
    about = [f"{label(n)} {reading(n)['device']['serial']}" for n in range(documents)]
    with tempfile.TemporaryDirectory() as folder:
        index, began = tantivy.Index(schema, folder), time.perf_counter()
        with index.writer(num_threads=1) as writer:
            for n, text in enumerate(about):
                writer.add_document(tantivy.Document(id=doc_id(n), about=text, level=float(level(n))))
        built = time.perf_counter()
        index.reload()
        searcher, chance = index.searcher(), random.Random(0)
        for _ in range(_QUERIES):
            word = label(chance.randrange(documents - 20 * STATIONS))
            hits = searcher.search(tantivy.Query.term_query(schema, "about", word), 10).hits
            if len([searcher.doc(address) for _, address in hits]) != 10:
                raise SystemExit(f"tantivy did not find ten documents for {word}.")
        queried = time.perf_counter()
        levels = tantivy.Query.range_query(schema, "level", tantivy.FieldType.Float, 0.0, 1000.0)
        if searcher.search(levels, 1).count != documents:
            raise SystemExit("tantivy did not count every document.")
        counted = time.perf_counter()
        return documents / (built - began), _QUERIES / (queried - built), documents / (counted - queried)
