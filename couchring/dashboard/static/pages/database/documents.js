// A database's documents, by id.

import { session } from "../../lib/api.js";
import { documentRows } from "../../lib/documents.js";
import { commaSeparated, shortRev } from "../../lib/format.js";
import { compact, without } from "../../lib/json.js";
import { href } from "../../lib/places.js";
import { dialog, input } from "../../ui/forms.js";
import { listing } from "../../ui/listing.js";
import { badge, button, card, link, mono, muted, notice, table } from "../../ui/widgets.js";
import { documentLink, frame, gist, openDatabase } from "./frame.js";

function readersOf(doc) {
  const names = doc?.get("_access");
  return Array.isArray(names) && names.length ? names.join(", ") : muted("Admins only");
}

const askForUser = (visit, { db, user, roles }) =>
  dialog({
    title: "What does a user see?",
    content: [
      input("User", "user", { required: true, value: user }),
      input("Roles", "roles", { value: roles, placeholder: "Those of their account" }),
      muted("Give roles, with commas between, for someone who logs in with a token or through a proxy."),
    ],
    verb: "Show",
    trivial: true,
    action: (values) => visit.go("documents", { db, ...values }),
  });

export async function documentsPage(params, visit) {
  const { db, user, roles } = params;
  const database = await openDatabase(db);
  const mayPreview = database.isByDocument && session.isAdmin;
  const preview = mayPreview && user && { as_user: user, as_roles: roles && compact(commaSeparated(roles)) };
  const idCell = ({ key: id, doc }) => [
    documentLink(db, id),
    doc?.has("_conflicts") && [" ", link(href("conflict", { db, id }), badge("Conflict", "warn"))],
  ];
  const columns = [
    ["Id", idCell, "id"],
    ["Revision", ({ doc }) => doc && muted(mono(shortRev(doc.get("_rev"))))],
    ...(database.isByDocument ? [["Shared with", ({ doc }) => readersOf(doc), "id"]] : []),
    ["Content", ({ doc }) => doc && gist(without(doc, "_access")), "gist"],
  ];
  const read = (query, signal) =>
    documentRows(db, "_all_docs", { ...query, ...preview }, signal).catch((error) => {
      throw preview && error.status === 403 ? new Error(`${user} is not a member, and sees nothing.`) : error;
    });
  const list = await listing(visit, {
    noun: "Id",
    read,
    draw: (rows) => table(columns, rows, "No documents."),
  });
  const seeAs = mayPreview && button("See as a user…", () => askForUser(visit, params));
  const whose = `This is what ${user} sees${roles ? `, with the roles ${roles}` : ""}. `;
  return [
    frame(database, "documents"),
    preview && notice([whose, link(href("documents", { db }), "Show all")], "info"),
    card("All documents", [seeAs, list.controls], list.element),
  ];
}
