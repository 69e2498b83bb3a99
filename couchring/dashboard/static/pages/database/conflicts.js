// The documents that have more than one live revision.

import { DESIGN, documentRows } from "../../lib/documents.js";
import { href } from "../../lib/places.js";
import { listing } from "../../ui/listing.js";
import { card, link, table } from "../../ui/widgets.js";
import { documentLink, frame, gist, openDatabase } from "./frame.js";

export async function conflictsPage({ db }, visit) {
  const database = await openDatabase(db);
  const resolve = ({ key: id }) =>
    (database.isAdmin || !id.startsWith(DESIGN)) &&
    link(href("conflict", { db, id }), "Resolve", { class: "button small", "aria-label": `Resolve ${id}` });
  const columns = [
    ["Id", ({ key }) => documentLink(db, key), "id"],
    ["Revisions", ({ doc }) => 1 + (doc?.get("_conflicts")?.length ?? 0), "figure"],
    ["Winner", ({ doc }) => gist(doc), "gist"],
    ["", resolve, "actions"],
  ];
  const list = await listing(visit, {
    noun: "Id",
    read: (query, signal) => documentRows(db, "_conflicts", query, signal),
    draw: (rows) => table(columns, rows, "No document has a conflict."),
  });
  return [frame(database, "conflicts"), card("Documents in conflict", list.controls, list.element)];
}
