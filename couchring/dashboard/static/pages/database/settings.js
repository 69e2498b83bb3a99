// Who may use a database, and looking after it.

import { get, path, post, request, session } from "../../lib/api.js";
import { h, refill } from "../../lib/dom.js";
import { href } from "../../lib/places.js";
import { dialog, input } from "../../ui/forms.js";
import { button, card, link, muted, padded, toast } from "../../ui/widgets.js";
import { previewReshard } from "../cluster/plans.js";
import { accessCard } from "./access.js";
import { frame, openDatabase } from "./frame.js";

async function remove(db, visit) {
  const { enabled: isKept } = await get("_cluster/deleted", { limit: 1 });
  const content = [
    h(
      "p",
      {},
      isKept
        ? "It is kept for a time under Deleted, where you can restore it."
        : "Every copy of every document in it is erased. This cannot be undone.",
    ),
    input("Type its name to confirm", "name", { required: true }),
  ];
  async function action({ name }) {
    if (name !== db) throw new Error("That is not its name.");
    await request("DELETE", path(db));
    toast(`Deleted ${db}.`);
    visit.go("databases");
  }
  return dialog({ title: `Delete ${db}?`, content, verb: "Delete", tone: "danger", trivial: true, action });
}

function upkeep(db, visit) {
  const chore = (text, control) => h("div", { class: "chore" }, muted(text), control);
  const compact = () => post(path(db, "_compact")).then(() => toast("Compaction has started."));
  return padded(
    chore("Free the space of old revisions.", button("Compact", compact)),
    session.isAdmin && [
      chore("See what it takes on each node.", link(href("disk", { db }), "Disk use", { class: "button" })),
      chore(
        "Change the number of shards or copies.",
        button("Reshard…", () => previewReshard(db)),
      ),
      chore(
        "Delete the database.",
        button("Delete…", () => remove(db, visit), { class: "danger" }),
      ),
    ],
  );
}

export async function settingsPage({ db }, visit) {
  const database = await openDatabase(db);
  const top = h("div", { class: "stack" });
  const access = accessCard(database, (security) =>
    refill(top, frame({ ...database, security }, "settings")),
  );
  const aside = database.isAdmin && card("Upkeep", [], upkeep(db, visit));
  return [top, h("div", { class: "with-aside" }, access, aside)];
}
