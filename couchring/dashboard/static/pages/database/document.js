// Making, editing and deleting one document.

import { documentPath, get, getExact, path, post, session } from "../../lib/api.js";
import { DESIGN, deleteDocument, liveRevisions } from "../../lib/documents.js";
import { h, refill } from "../../lib/dom.js";
import { plural } from "../../lib/format.js";
import { same, without } from "../../lib/json.js";
import { href, watchForChanges } from "../../lib/places.js";
import { mayAdminister } from "../../lib/security.js";
import { editor } from "../../ui/code.js";
import { confirmDanger, form, submit } from "../../ui/forms.js";
import { button, card, heading, link, mono, muted, notice, padded, row, toast } from "../../ui/widgets.js";
import { functionLinks } from "../indexes/designs.js";
import { attachmentsCard } from "./attachments.js";
import { crumbs } from "./frame.js";
import { StoredDocument } from "./stored.js";

const CHANGED = "Someone else has changed this document. Copy your edits, and reload it.";
const TAKEN = "A document with that id exists already. Choose another id.";

const fieldsOf = (doc) => without(doc, "_rev", "_attachments", "_conflicts");

async function blank(db) {
  const [{ uuids }, info] = await Promise.all([get("_uuids"), get(path(db))]);
  const doc = new Map([["_id", (info.props.partitioned ? "partition:" : "") + uuids[0]]]);
  return info.access ? doc.set("_access", [session.name]) : doc;
}

/** The editor holds the fields. The revision and the attachments are added here. */
function bodyOf(typed, stored) {
  if (typed.get("_deleted")) throw new Error("Take out _deleted. To delete the document, press Delete.");
  if (stored.id && typed.has("_id") && typed.get("_id") !== stored.id)
    throw new Error("A document's _id cannot be changed.");
  const added = typed.get("_attachments") ?? new Map();
  if (!(added instanceof Map)) throw new Error("_attachments must be an object.");
  const taken = [...added.keys()].find((name) => stored.attachments.has(name));
  if (taken !== undefined)
    throw new Error(`The attachment ${taken} exists already. Take it out of the text, or remove it first.`);
  const body = new Map([...(stored.id ? [["_id", stored.id]] : []), ...fieldsOf(typed)]);
  if (stored.rev) body.set("_rev", stored.rev);
  const attachments = new Map([...stored.attachments, ...added]);
  return attachments.size ? body.set("_attachments", attachments) : body;
}

function conflictNotice(db, id, others) {
  const resolve = link(href("conflict", { db, id }), "Compare and resolve");
  return notice([`This revision conflicts with ${plural(others.length, "other")}. `, resolve], "warn");
}

async function askToDelete(stored, visit) {
  const { db, id } = stored;
  const revs = await liveRevisions(db, id);
  const others = revs.length > 1 ? `, and ${plural(revs.length - 1, "revision")} in conflict with it` : "";
  await confirmDanger("Delete this document?", id + others, "Delete", async () => {
    await stored.write(() => deleteDocument(db, id, [stored.rev, ...revs.slice(1)]));
    toast(`Deleted ${id}.`);
    visit.go("documents", { db });
  });
}

const read = (db, id) =>
  getExact(documentPath(db, id), { conflicts: true }).catch((error) => {
    throw error.status === 404 ? new Error(`${id} is not in ${db}. ${error.message}`) : error;
  });

export async function documentPage({ db, id }, visit) {
  const doc = await (id ? read(db, id) : blank(db));
  const mayWrite =
    session.isAdmin || !id?.startsWith(DESIGN) || mayAdminister(await getExact(path(db, "_security")));
  const text = editor("Document", fieldsOf(doc));
  text.area.readOnly = !mayWrite;
  watchForChanges(text.hasChanges);
  const stored = new StoredDocument(db, id ? doc : null, draw);
  const attachments = attachmentsCard(stored, mayWrite);
  const top = h("div", { class: "stack" });

  function draw() {
    const remove = stored.id && mayWrite && button("Delete…", () => askToDelete(stored, visit));
    const links = mayWrite && stored.doc ? functionLinks(db, stored.doc) : [];
    refill(
      top,
      heading(stored.id ?? "New document", stored.rev && ["Revision ", mono(stored.rev)], remove),
      doc.has("_conflicts") && conflictNotice(db, id, doc.get("_conflicts")),
      !mayWrite && notice("Only an admin of this database may change a design document."),
      links.length > 0 && notice(row("Edit as code:", links)),
    );
    attachments.draw();
  }

  // The page stays, so that what is typed while the save is on its way stays too.
  async function save() {
    const [typed, sent] = [text.read(), text.text()];
    await stored.write(() => post(path(db), bodyOf(typed, stored), { 409: stored.id ? CHANGED : TAKEN }));
    visit.remember({ id: stored.id });
    const isUntouched = text.text() === sent;
    // The server may have changed it, as it does a user's password.
    if (isUntouched && stored.doc?.get("_rev") === stored.rev && !same(typed, fieldsOf(stored.doc)))
      text.set(fieldsOf(stored.doc));
    text.markSaved(isUntouched ? text.text() : sent);
    if (visit.signal.aborted) toast(`Saved ${stored.id}.`);
    else
      toast(
        isUntouched ? "Saved." : "Saved, without what you have typed since.",
        isUntouched ? "good" : "warn",
      );
  }

  draw();
  const tidy = button("Format", () => text.set(text.read()), { class: "small" });
  const content = mayWrite
    ? form(save, text.element, row(submit("Save"), muted("or Ctrl+Enter")))
    : text.element;
  return [
    crumbs(link(href("documents", { db }), db)),
    top,
    h(
      "div",
      { class: "with-aside" },
      card("Content", mayWrite && tidy, padded(content)),
      attachments.element,
    ),
  ];
}
