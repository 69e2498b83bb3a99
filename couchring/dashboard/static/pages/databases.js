// The list of databases.

import { get, path, request, session, startingWith } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { bytes, count } from "../lib/format.js";
import { compact } from "../lib/json.js";
import { go, href } from "../lib/places.js";
import { checkbox, dialog, filterBox, form, input, submit } from "../ui/forms.js";
import { PAGE_ROWS, pageOf, pager } from "../ui/pager.js";
import { badge, button, card, heading, link, muted, padded, row, table } from "../ui/widgets.js";

const figure = (show) => (db) => (db.info ? show(db.info) : muted("–"));

const nameCell = ({ name, info }) =>
  row(
    link(href("documents", { db: name }), name, { class: "strong" }),
    info?.props.partitioned && badge("Partitioned"),
    !info && badge("Unavailable", "bad"),
  );

const COLUMNS = [
  ["Name", nameCell],
  ["Documents", figure((info) => count(info.doc_count)), "figure"],
  ["Deleted", figure((info) => count(info.doc_del_count)), "figure"],
  ["Size", figure((info) => bytes(info.sizes.active)), "figure"],
  ["Shards", figure((info) => count(info.cluster.q)), "figure"],
  ["Copies", figure((info) => count(info.cluster.n)), "figure"],
];

/** Each is asked by itself, so that one with a shard down does not hide the others. */
async function load(prefix, cursor) {
  const names = await get("_all_dbs", { ...startingWith(prefix), ...cursor, limit: PAGE_ROWS + 1 });
  const { items, next } = pageOf(names, (name) => ({ start_key: compact(name) }));
  const describe = async (name) => ({ name, info: await get(path(name)).catch(() => null) });
  return { items: await Promise.all(items.map(describe)), next };
}

function create() {
  const optional = { type: "number", min: 1, placeholder: "Default" };
  return dialog({
    title: "New database",
    content: [
      input("Name", "name", { required: true }),
      h("div", { class: "fields" }, input("Shards (Q)", "q", optional), input("Copies (N)", "n", optional)),
      checkbox("Partitioned", "partitioned"),
    ],
    verb: "Create",
    async action({ name, q, n, partitioned }) {
      await request("PUT", path(name), { query: { q: q || null, n: n || null, partitioned: !!partitioned } });
      go("documents", { db: name });
    },
  });
}

function openByName() {
  const name = input("Database", "db", { required: true, autofocus: true });
  return [
    heading("Databases", "Only a server admin can list them. Open one that you are a member of."),
    card("Open a database", [], padded(form(({ db }) => go("documents", { db }), name, row(submit("Open"))))),
  ];
}

export async function databasesPage() {
  if (!session.isAdmin) return openByName();
  const list = pager((items) => table(COLUMNS, items, "No databases."));
  const search = (prefix) => list.start((cursor) => load(prefix, cursor));
  await search("");
  return [
    heading(
      "Databases",
      "Sizes are those of one copy.",
      button("New database", create, { class: "primary" }),
    ),
    card("All databases", filterBox("Name starts with", search), list.element),
  ];
}
