// A database's documents, by id.

import { getExact, path, startingWith } from "../../lib/api.js";
import { shortRev } from "../../lib/format.js";
import { compact } from "../../lib/json.js";
import { href } from "../../lib/places.js";
import { filterBox } from "../../ui/forms.js";
import { PAGE_ROWS, pageOf, pager } from "../../ui/pager.js";
import { badge, card, link, mono, muted, table } from "../../ui/widgets.js";
import { documentLink, frame, gist } from "./frame.js";

/** A page of `_all_docs`, or of a listing like it. */
export async function documentsFrom(db, listing, query) {
  const everything = { include_docs: true, conflicts: true, limit: PAGE_ROWS + 1, ...query };
  const rows = (await getExact(path(db, listing), everything)).get("rows");
  const { items, next } = pageOf(rows, (each) => ({ start_key: compact(each.get("id")) }));
  return { items: items.map((each) => each.get("doc")).filter(Boolean), next };
}

export async function documentsPage({ db }) {
  const idCell = (doc) => [
    documentLink(db, doc.get("_id")),
    doc.has("_conflicts") && [
      " ",
      link(href("conflict", { db, id: doc.get("_id") }), badge("Conflict", "warn")),
    ],
  ];
  const columns = [
    ["Id", idCell, "id"],
    ["Revision", (doc) => muted(mono(shortRev(doc.get("_rev"))))],
    ["Content", gist, "gist"],
  ];
  const list = pager((docs) => table(columns, docs, "No documents."));
  const search = (prefix) =>
    list.start((cursor) => documentsFrom(db, "_all_docs", { ...startingWith(prefix), ...cursor }));
  const [top] = await Promise.all([frame(db, "documents"), search("")]);
  return [top, card("All documents", filterBox("Id starts with", search), list.element)];
}
