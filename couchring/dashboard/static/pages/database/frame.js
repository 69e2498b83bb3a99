// What the pages of one database share.

import { get, getExact, path, session } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { bytes, plural } from "../../lib/format.js";
import { without } from "../../lib/json.js";
import { href } from "../../lib/places.js";
import { isPublic, mayAdminister } from "../../lib/security.js";
import { codeLine } from "../../ui/code.js";
import { badge, heading, link, tabs } from "../../ui/widgets.js";

const TABS = {
  documents: "Documents",
  find: "Mango",
  aggregate: "Aggregate",
  views: "Views",
  search: "Search",
  conflicts: "Conflicts",
  settings: "Settings",
};

/** What a page must know of a database, so as to offer only what will work. */
export async function openDatabase(name = "") {
  const [info, security] = await Promise.all([get(path(name)), getExact(path(name, "_security"))]);
  const [isAdmin, isByDocument] = [mayAdminister(security), !!info.access];
  return {
    name,
    info,
    security,
    isAdmin,
    isByDocument,
    isPartitioned: !!info.props.partitioned,
    /** The user sees only the documents that name them, and no view or list of indexes. */
    isRestricted: isByDocument && !isAdmin,
  };
}

export const badges = (info, security) =>
  [
    info?.props.partitioned && badge("Partitioned"),
    info?.access && badge("Access by document", "info"),
    security && isPublic(security) && badge(info?.access ? "Open to all users" : "Public", "warn"),
  ].filter(Boolean);

export const crumbs = (...links) =>
  h("nav", { class: "crumbs", "aria-label": "Breadcrumbs" }, link(href("databases"), "Databases"), links);

export function frame({ name: db, info, security, isRestricted }, current) {
  const facts = [
    plural(info.doc_count, "document"),
    bytes(info.sizes.active),
    `${plural(info.cluster.q, "shard")} × ${plural(info.cluster.n, "copy", "copies")}`,
  ];
  const labels = { ...TABS };
  if (isRestricted) delete labels.views;
  return [
    crumbs(),
    heading(
      db,
      [facts.join(" · "), badges(info, security).map((each) => [" ", each])],
      session.isAdmin && link(href("cluster", { db }), "Show ring", { class: "button" }),
      link(href("document", { db }), "New document", { class: "button primary" }),
    ),
    tabs("Database", labels, current, { db }),
  ];
}

export const documentLink = (db, id) => link(href("document", { db, id }), id, { class: "mono" });

/** A document's own fields, as one line. */
export const gist = (doc) => doc && codeLine(without(doc, "_id", "_rev", "_conflicts"));
