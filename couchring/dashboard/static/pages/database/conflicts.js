// The documents that have more than one live revision.

import { href } from "../../lib/places.js";
import { pager } from "../../ui/pager.js";
import { card, link, table } from "../../ui/widgets.js";
import { documentsFrom } from "./documents.js";
import { documentLink, frame, gist } from "./frame.js";

export async function conflictsPage({ db }) {
  const resolve = (id) =>
    link(href("conflict", { db, id }), "Resolve", { class: "button small", "aria-label": `Resolve ${id}` });
  const columns = [
    ["Id", (doc) => documentLink(db, doc.get("_id")), "id"],
    ["Revisions", (doc) => 1 + (doc.get("_conflicts")?.length ?? 0), "figure"],
    ["Winner", gist, "gist"],
    ["", (doc) => resolve(doc.get("_id")), "actions"],
  ];
  const list = pager((docs) => table(columns, docs, "No document has a conflict."));
  const load = (cursor) => documentsFrom(db, "_conflicts", cursor);
  const [top] = await Promise.all([frame(db, "conflicts"), list.start(load)]);
  return [top, card("Documents in conflict", [], list.element)];
}
