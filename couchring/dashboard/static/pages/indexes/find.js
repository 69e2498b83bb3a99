// Mango queries and their indexes.

import { ask, getExact, path, post, request, scopePath } from "../../lib/api.js";
import { fill, h } from "../../lib/dom.js";
import { count, plural } from "../../lib/format.js";
import { numberOf, without } from "../../lib/json.js";
import { codeBlock, codeLine, editor } from "../../ui/code.js";
import { checkbox, confirmDanger, dialog, submit } from "../../ui/forms.js";
import { PAGE_ROWS, rowsBetween } from "../../ui/pager.js";
import { partitionInput, queryForm } from "../../ui/query.js";
import {
  button,
  card,
  muted,
  notice,
  padded,
  row,
  rowButton,
  table,
  toast,
  under,
} from "../../ui/widgets.js";
import { documentLink, frame, gist, openDatabase } from "../database/frame.js";

/** In a partitioned database. */
export const partitionField = ({ isPartitioned }, params) =>
  isPartitioned && partitionInput(params, { placeholder: "All partitions, which only global indexes serve" });

async function find(address, query, { bookmark, before = 0 }, signal) {
  const body = new Map([["limit", PAGE_ROWS], ...query, ["execution_stats", true]]);
  // A bookmark already lies past the rows that were skipped.
  const answer = await ask(
    address,
    bookmark ? without(body, "skip").set("bookmark", bookmark) : body,
    signal,
  );
  const items = answer.get("docs");
  const isFull = items.length > 0 && items.length === Number(query.get("limit")?.text ?? PAGE_ROWS);
  const next = isFull && { bookmark: answer.get("bookmark"), before: before + items.length };
  return { items, answer, before, next, place: rowsBetween(before, items.length) };
}

function results(db, docs, { answer, before, next }) {
  const stat = (name) => numberOf(answer.get("execution_stats").get(name));
  const seen = before + docs.length;
  const found = next ? `${count(seen)} or more results` : `${plural(seen, "result")} in all`;
  const cost = `${plural(stat("total_docs_examined"), "document")} in ${stat("execution_time_ms").toFixed(1)} ms`;
  const columns = [
    ["Id", (doc) => (doc.has("_id") ? documentLink(db, doc.get("_id")) : muted("–")), "id"],
    ["Content", gist, "gist"],
  ];
  return [
    padded(
      muted(`${found}. This page examined ${cost}.`),
      answer.has("warning") && notice(answer.get("warning"), "warn"),
    ),
    table(columns, docs, before ? "No more documents match." : "No document matches."),
  ];
}

async function indexesCard({ name: db, isAdmin, isPartitioned }) {
  const list = h("div", {});

  function create() {
    const text = editor("Index", { index: { fields: ["type"] }, name: "by-type" }, "index");
    const scope =
      isPartitioned && checkbox("Global: it serves queries over all partitions, not in one", "global");
    async function action(values) {
      const index = values.global ? text.read().set("partitioned", false) : text.read();
      const { result } = await post(path(db, "_index"), index);
      if (result === "exists") toast("That index exists already.", "warn");
      await draw();
    }
    return dialog({ title: "New index", content: [text.element, scope], verb: "Create", action });
  }

  function remove(index) {
    const [design, type, name] = ["ddoc", "type", "name"].map((key) => index.get(key));
    const address = () => path(db, "_index", design.replace("_design/", ""), type, name);
    const action = () => request("DELETE", address()).then(draw);
    const askFirst = () => confirmDanger("Delete this index?", name, "Delete", action);
    return design && isAdmin && rowButton("Delete", name, askFirst);
  }

  async function draw() {
    const scope = (index) =>
      isPartitioned && index.get("ddoc") && under(index.get("partitioned") ? "Needs a partition" : "Global");
    const columns = [
      ["Name", (index) => [index.get("name"), scope(index)], "wrap"],
      ["Fields", (index) => codeLine(index.get("def").get("fields")), "wrap"],
      ["", remove, "actions"],
    ];
    fill(list, table(columns, (await getExact(path(db, "_index"))).get("indexes")));
  }

  await draw();
  return card("Indexes", isAdmin && button("New index", create, { class: "small" }), list);
}

export async function findPage(params, visit) {
  const { db } = params;
  const database = await openDatabase(db);
  const indexes = !database.isRestricted && (await indexesCard(database));
  const text = editor("Query", params.query ?? { selector: { _id: { $gt: null } } }, "query");

  function prepare({ partition }) {
    const wanted = text.read();
    return (cursor, signal) => find(`${scopePath(db, partition)}/_find`, wanted, cursor, signal);
  }

  async function explain() {
    const scope = scopePath(db, query.form.elements.partition?.value);
    query.show(padded(codeBlock(await ask(`${scope}/_explain`, text.read()))));
  }

  const query = queryForm(
    visit,
    prepare,
    (docs, page) => results(db, docs, page),
    partitionField(database, params),
    text.element,
    row(submit("Run"), !database.isRestricted && button("Explain", explain)),
  );
  return [
    frame(database, "find"),
    h("div", { class: "with-aside" }, card("Query", [], padded(query.form)), indexes),
    card("Results", [], query.results),
  ];
}
