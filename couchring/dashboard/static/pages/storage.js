// What each database takes on disk, and the deleted ones that can be brought back.

import { get, path, post, request } from "../lib/api.js";
import { h, refill } from "../lib/dom.js";
import { bytes, count, moment, theyAre } from "../lib/format.js";
import { href } from "../lib/places.js";
import { checkbox, confirmDanger, dialog, input } from "../ui/forms.js";
import { live } from "../ui/live.js";
import {
  badge,
  button,
  card,
  footnote,
  heading,
  link,
  muted,
  notice,
  row,
  rowButton,
  table,
  tabs,
  toast,
  under,
} from "../ui/widgets.js";

const MAX_SHOWN = 200;

export const databasesTabs = (current) =>
  tabs("Databases", { databases: "List", disk: "Disk use", deleted: "Deleted" }, current);

const more = (total) => total > MAX_SHOWN && footnote(`And ${count(total - MAX_SHOWN)} more.`);

function diskName({ db, state }) {
  if (state === "live") return link(href("documents", { db }), db, { class: "strong" });
  return row(db, state === "deleted" ? link(href("deleted"), badge("Deleted")) : badge("Orphaned", "warn"));
}

const perNode = (nodes) => Object.entries(nodes).map(([name, size]) => `${bytes(size)} on ${name}`);

const indexSizes = ({ indexes }) => [
  bytes(indexes.reduce((sum, each) => sum + each.bytes, 0)),
  indexes.map((each) => under(`${each.names.join(", ") || "Unused"}: ${bytes(each.bytes)}`)),
];

const DISK_COLUMNS = [
  ["Database", diskName, "wrap"],
  ["Total", (db) => bytes(db.bytes), "figure strong"],
  ["Documents", (db) => bytes(db.documents), "figure"],
  ["Attachments", (db) => bytes(db.attachments), "figure"],
  ["Indexes", indexSizes, "figure"],
  ["Nodes", (db) => perNode(db.nodes).map((each) => under(each)), "figure"],
];

/** It is not kept up to date, since each measurement makes the nodes write their buffers out. */
export async function diskPage({ db }, visit) {
  const use = await get("_cluster/disk", { db, limit: MAX_SHOWN }, visit.signal);
  const gap = `${theyAre(use.missing_nodes)} down or not upgraded. Files there are not counted.`;
  return [
    heading(
      "Databases",
      "Bytes in files, for all copies together. Old revisions count until a compaction.",
      button("Measure again", () => visit.go("disk", { db })),
    ),
    databasesTabs("disk"),
    use.missing_nodes.length > 0 && notice(gap, "warn"),
    card(
      "Disk use",
      [
        muted(`${bytes(use.bytes)} in all: ${perNode(use.nodes).join(", ")}`),
        db && link(href("disk"), "Show all"),
      ],
      table(DISK_COLUMNS, use.databases, "No database has data."),
      more(use.total),
    ),
  ];
}

const addressOf = ({ id }, ...rest) => path("_cluster", "deleted", id, ...rest);

const restore = (entry, visit) =>
  dialog({
    title: `Restore ${entry.db}`,
    content: [
      input("Name", "name", { required: true, value: entry.db }),
      checkbox("If a database has that name, merge into it", "merge"),
      !entry.whole &&
        notice("Some of its shards are lost. Only the documents of the others come back.", "warn"),
      muted("Its documents are copied, which may take long. Its indexes are then built again."),
    ],
    verb: "Restore",
    trivial: true,
    async action({ name, merge }) {
      const taken = { 412: "That name is in use. Choose another, or merge." };
      const body = { name, merge: !!merge, partial: !entry.whole };
      const { db } = await post(addressOf(entry, "restore"), body, !merge && taken);
      toast(`Restored ${db}.`);
      visit.go("documents", { db });
    },
  });

const erase = (entry) =>
  confirmDanger(`Erase ${entry.db}?`, "It can then no longer be restored.", "Erase", () =>
    request("DELETE", addressOf(entry)),
  );

export async function deletedPage(_params, visit) {
  const [notes, list] = [h("div", {}), h("div", {})];
  const actions = (entry) =>
    row(
      rowButton("Restore", entry.db, () => restore(entry, visit)),
      rowButton("Erase", entry.db, () => erase(entry).then(refresh)),
    );
  const columns = [
    ["Database", ({ db, whole }) => row(db, !whole && badge("Incomplete", "warn")), "wrap"],
    ["Deleted", (entry) => moment(entry.deleted)],
    ["Kept until", ({ expires }) => (expires ? moment(expires) : "You erase it")],
    ["", actions, "actions"],
  ];
  function draw({ enabled, total, deleted }) {
    const setting = link(href("configuration", { filter: "database_recovery" }), "Turn on recovery");
    refill(
      notes,
      !enabled && notice(["A database that is deleted now is erased at once. ", setting], "warn"),
    );
    refill(
      list,
      table(columns, deleted, "No deleted database is kept.", (entry) => entry.id),
      more(total),
    );
  }
  const { banner, refresh } = await live(
    visit,
    (signal) => get("_cluster/deleted", { limit: MAX_SHOWN }, signal),
    draw,
  );
  return [
    heading("Databases", "Those that were deleted, and can still be brought back."),
    databasesTabs("deleted"),
    banner,
    notes,
    card("Deleted databases", [], list),
  ];
}
