// The list of databases.

import { get, getExact, path, request, session } from "../lib/api.js";
import { bytes, count } from "../lib/format.js";
import { href } from "../lib/places.js";
import { checkbox, dialog, fields, form, input, submit } from "../ui/forms.js";
import { listing } from "../ui/listing.js";
import { badge, button, card, heading, link, muted, padded, row, table } from "../ui/widgets.js";
import { badges } from "./database/frame.js";
import { databasesTabs } from "./storage.js";

const figure = (show) => (db) => (db.info ? show(db.info) : muted("–"));

const nameCell = ({ key: name, info, security }) =>
  row(
    link(href("documents", { db: name }), name, { class: "strong" }),
    badges(info, security),
    !info && badge("Unavailable", "bad"),
  );

const COLUMNS = [
  ["Name", nameCell, "wrap"],
  ["Documents", figure((info) => count(info.doc_count)), "figure"],
  ["Deleted", figure((info) => count(info.doc_del_count)), "figure"],
  ["Size", figure((info) => bytes(info.sizes.active)), "figure"],
  ["Shards", figure((info) => count(info.cluster.q)), "figure"],
  ["Copies", figure((info) => count(info.cluster.n)), "figure"],
];

/** Each is asked by itself, so that one with a shard down does not hide the others. */
async function read(query, signal) {
  const describe = async (key) => {
    const parts = [get(path(key), {}, signal), getExact(path(key, "_security"), {}, signal)];
    const [info, security] = await Promise.all(parts.map((part) => part.catch(() => null)));
    return { key, info, security };
  };
  return { rows: await Promise.all((await get("_all_dbs", query, signal)).map(describe)) };
}

function create(visit) {
  const optional = { type: "number", min: 1, placeholder: "Default" };
  return dialog({
    title: "New database",
    content: [
      input("Name", "name", { required: true }),
      fields(input("Shards (Q)", "q", optional), input("Copies (N)", "n", optional)),
      checkbox("Partitioned", "partitioned"),
      checkbox("Access by document: members see only the documents that name them", "access"),
    ],
    verb: "Create",
    async action({ name, q, n, partitioned, access }) {
      const query = { q: q || null, n: n || null, partitioned: !!partitioned, access: access && true };
      const messages = { 412: "A database of that name exists already. Choose another name." };
      await request("PUT", path(name), { query, messages });
      visit.go("documents", { db: name });
    },
  });
}

function openByName(visit) {
  const name = input("Database", "db", { required: true, autofocus: true });
  return [
    heading("Databases", "Only a server admin can list them. Open one that you are a member of."),
    card(
      "Open a database",
      [],
      padded(form(({ db }) => visit.go("documents", { db }), name, row(submit("Open")))),
    ),
  ];
}

export async function databasesPage(_params, visit) {
  if (!session.isAdmin) return openByName(visit);
  const list = await listing(visit, {
    noun: "Name",
    read,
    draw: (rows) => table(COLUMNS, rows, "No databases."),
  });
  const add = button("New database", () => create(visit), { class: "primary" });
  return [
    heading("Databases", "Sizes are those of one copy.", add),
    databasesTabs("databases"),
    card("All databases", list.controls, list.element),
  ];
}
