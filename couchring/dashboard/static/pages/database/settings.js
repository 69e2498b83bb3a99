// Who may use a database, and looking after it.

import { getExact, path, post, request, session } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { go } from "../../lib/places.js";
import { editor } from "../../ui/code.js";
import { dialog, form, input, submit } from "../../ui/forms.js";
import { button, card, muted, padded, row, toast } from "../../ui/widgets.js";
import { previewReshard } from "../cluster/plans.js";
import { frame } from "./frame.js";

function remove(db) {
  const content = [
    h("p", {}, "Every copy of every document in it is erased. This cannot be undone."),
    input("Type its name to confirm", "name", { required: true }),
  ];
  async function action({ name }) {
    if (name !== db) throw new Error("That is not its name.");
    await request("DELETE", path(db));
    toast(`Deleted ${db}.`);
    go("databases");
  }
  return dialog({ title: `Delete ${db}?`, content, verb: "Delete", tone: "danger", action });
}

function upkeep(db) {
  const chore = (text, control) => h("div", { class: "chore" }, muted(text), control);
  const compact = () => post(path(db, "_compact")).then(() => toast("Compaction has started."));
  return padded(
    chore("Free the space of old revisions.", button("Compact", compact)),
    session.isAdmin && [
      chore(
        "Change the number of shards or copies.",
        button("Reshard…", () => previewReshard(db)),
      ),
      chore(
        "Erase the database.",
        button("Delete…", () => remove(db), { class: "danger" }),
      ),
    ],
  );
}

export async function settingsPage({ db }) {
  const [top, security] = await Promise.all([frame(db, "settings"), getExact(path(db, "_security"))]);
  const text = editor("Security", security);
  const save = () => request("PUT", path(db, "_security"), { body: text.read() }).then(() => toast("Saved."));
  const help = muted(
    "Members read and write; admins also change design documents. With no members, anyone may.",
  );
  const access = card("Access", [], padded(form(save, help, text.element, row(submit("Save")))));
  return [top, h("div", { class: "with-aside" }, access, card("Upkeep", [], upkeep(db)))];
}
