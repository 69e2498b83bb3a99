// What the pages of one database share.

import { get, path, session } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { bytes, plural } from "../../lib/format.js";
import { without } from "../../lib/json.js";
import { href } from "../../lib/places.js";
import { codeLine } from "../../ui/code.js";
import { heading, link } from "../../ui/widgets.js";

const TABS = {
  documents: "Documents",
  find: "Mango",
  views: "Views",
  conflicts: "Conflicts",
  settings: "Settings",
};

export const crumbs = (...links) =>
  h("nav", { class: "crumbs", "aria-label": "Breadcrumbs" }, link(href("databases"), "Databases"), links);

export async function frame(db, current) {
  const info = await get(path(db ?? ""));
  const facts = [
    plural(info.doc_count, "document"),
    bytes(info.sizes.active),
    `${plural(info.cluster.q, "shard")} × ${plural(info.cluster.n, "copy", "copies")}`,
    info.props.partitioned && "partitioned",
  ];
  const tab = ([page, label]) =>
    link(href(page, { db }), label, { "aria-current": page === current && "page" });
  return [
    crumbs(),
    heading(
      db,
      facts.filter(Boolean).join(" · "),
      session.isAdmin && link(href("cluster", { db }), "Show ring", { class: "button" }),
      link(href("document", { db }), "New document", { class: "button primary" }),
    ),
    h("nav", { class: "tabs", "aria-label": "Database" }, Object.entries(TABS).map(tab)),
  ];
}

export const documentLink = (db, id) => link(href("document", { db, id }), id, { class: "mono" });

/** A document's own fields, as one line. */
export const gist = (doc) => codeLine(without(doc, "_id", "_rev", "_conflicts"));
