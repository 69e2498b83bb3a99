// Making, editing and deleting one document.

import { documentPath, get, getExact, path, post } from "../../lib/api.js";
import { fill, h } from "../../lib/dom.js";
import { plural } from "../../lib/format.js";
import { without } from "../../lib/json.js";
import { go, href, watchForChanges } from "../../lib/places.js";
import { editor } from "../../ui/code.js";
import { confirmDanger, form, submit } from "../../ui/forms.js";
import { button, card, heading, link, mono, muted, notice, padded, row, toast } from "../../ui/widgets.js";
import { attachmentsCard } from "./attachments.js";
import { crumbs } from "./frame.js";

const CHANGED = "Someone else has changed this document. Copy your edits, and reload it.";
const TAKEN = "A document with that id exists already.";

async function save(db, doc, ifConflict) {
  const { id } = await post(path(db), doc).catch((error) => {
    throw error.status === 409 ? new Error(ifConflict) : error;
  });
  toast("Saved.");
  go("document", { db, id });
}

function editorCard(text, action) {
  watchForChanges(text.hasChanges);
  const tidy = button("Format", () => text.set(text.read()), { class: "small" });
  const buttons = row(submit("Save"), muted("or Ctrl+Enter"));
  return card("Content", tidy, padded(form(() => action(text.read()), text.element, buttons)));
}

async function newDocumentPage(db, trail) {
  const [{ uuids }, info] = await Promise.all([get("_uuids"), get(path(db))]);
  const text = editor("Document", { _id: (info.props.partitioned ? "partition:" : "") + uuids[0] });
  return [trail, heading("New document", ""), editorCard(text, (doc) => save(db, doc, TAKEN))];
}

function conflictNotice(db, id, others) {
  const resolve = link(href("conflict", { db, id }), "Compare and resolve");
  return notice([`This revision conflicts with ${plural(others.length, "other")}. `, resolve], "warn");
}

export async function documentPage({ db, id }) {
  const trail = crumbs(link(href("documents", { db }), db));
  if (!id) return newDocumentPage(db, trail);
  const read = (query) =>
    getExact(documentPath(db, id), query).catch((error) => {
      throw ["missing", "deleted"].includes(error.message) ? new Error(`${id} is ${error.message}.`) : error;
    });
  // The editor holds the fields. The revision and the attachments are here, and change beneath it.
  let stored = await read({ conflicts: true });
  const text = editor("Document", without(stored, "_rev", "_attachments", "_conflicts"));
  const revision = mono(stored.get("_rev"));

  function saveEdits(doc) {
    if (doc.has("_id") && doc.get("_id") !== id) throw new Error("A document's _id cannot be changed.");
    const kept = [...stored].filter(([name]) => ["_id", "_attachments"].includes(name));
    return save(db, new Map([...kept, ...doc]).set("_rev", stored.get("_rev")), CHANGED);
  }

  async function remove() {
    await post(path(db), { _id: id, _rev: stored.get("_rev"), _deleted: true });
    toast("Deleted.");
    go("documents", { db });
  }

  // By its revision: a later one could hold another's edits, which saving would then undo.
  async function adopt(rev) {
    stored = await read({ rev });
    fill(revision, rev);
  }

  const askToRemove = () => confirmDanger("Delete this document?", id, "Delete", remove);
  return [
    trail,
    heading(id, ["Revision ", revision], button("Delete…", askToRemove)),
    stored.has("_conflicts") && conflictNotice(db, id, stored.get("_conflicts")),
    h(
      "div",
      { class: "with-aside" },
      editorCard(text, saveEdits),
      attachmentsCard(db, () => stored, adopt),
    ),
  ];
}
