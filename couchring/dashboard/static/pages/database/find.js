// Mango queries and their indexes.

import { getExact, path, post, request } from "../../lib/api.js";
import { fill, h } from "../../lib/dom.js";
import { plural } from "../../lib/format.js";
import { compact, parse, without } from "../../lib/json.js";
import { href } from "../../lib/places.js";
import { codeBlock, codeLine, editor } from "../../ui/code.js";
import { confirmDanger, dialog, form, submit } from "../../ui/forms.js";
import { PAGE_ROWS, pager } from "../../ui/pager.js";
import { button, card, empty, muted, notice, padded, row, rowButton, table } from "../../ui/widgets.js";
import { documentLink, frame, gist } from "./frame.js";

const ask = (db, what, body) => request("POST", path(db, what), { body, exact: true });

async function find(db, query, { bookmark }) {
  const body = new Map([["limit", PAGE_ROWS], ...query, ["execution_stats", true]]);
  // A bookmark already lies past the rows that were skipped.
  const answer = await ask(db, "_find", bookmark ? without(body, "skip").set("bookmark", bookmark) : body);
  const items = answer.get("docs");
  const isFull = items.length > 0 && items.length === Number(query.get("limit")?.text ?? PAGE_ROWS);
  return { items, answer, next: isFull ? { bookmark: answer.get("bookmark") } : null };
}

function results(db, docs, answer) {
  const stat = (name) => Number(answer.get("execution_stats").get(name).text);
  const examined = plural(stat("total_docs_examined"), "document");
  const columns = [
    ["Id", (doc) => (doc.has("_id") ? documentLink(db, doc.get("_id")) : muted("–")), "id"],
    ["Content", gist, "gist"],
  ];
  return [
    padded(
      muted(
        `${plural(docs.length, "result")}; ${examined} examined in ${stat("execution_time_ms").toFixed(1)} ms.`,
      ),
      answer.has("warning") && notice(answer.get("warning"), "warn"),
    ),
    table(columns, docs, "No document matches."),
  ];
}

async function indexesCard(db) {
  const list = h("div", {});

  function create() {
    const text = editor("Index", { index: { fields: ["type"] }, name: "by-type" });
    const action = () => post(path(db, "_index"), text.read()).then(draw);
    return dialog({ title: "New index", content: text.element, verb: "Create", action });
  }

  function remove(index) {
    const [design, type, name] = ["ddoc", "type", "name"].map((key) => index.get(key));
    const address = () => path(db, "_index", design.replace("_design/", ""), type, name);
    const action = () => request("DELETE", address()).then(draw);
    return (
      design && rowButton("Delete", name, () => confirmDanger("Delete this index?", name, "Delete", action))
    );
  }

  async function draw() {
    const columns = [
      ["Name", (index) => index.get("name"), "wrap"],
      ["Fields", (index) => codeLine(index.get("def").get("fields")), "wrap"],
      ["", remove, "actions"],
    ];
    fill(list, table(columns, (await getExact(path(db, "_index"))).get("indexes")));
  }

  await draw();
  return card("Indexes", button("New index", create, { class: "small" }), list);
}

export async function findPage({ db, query }) {
  const text = editor("Query", query ? parse(query) : { selector: { _id: { $gt: null } } });
  const list = pager((docs, { answer }) => results(db, docs, answer));
  const output = h("div", {}, empty("Run a query to see its results."));

  async function run() {
    const wanted = text.read();
    // So that coming back from a document finds the query again.
    history.replaceState(null, "", href("find", { db, query: compact(wanted) }));
    await list.start((cursor) => find(db, wanted, cursor));
    fill(output, list.element);
  }

  const explain = async () => fill(output, padded(codeBlock(await ask(db, "_explain", text.read()))));
  const buttons = row(submit("Run"), button("Explain", explain));
  const [top, indexes] = await Promise.all([frame(db, "find"), indexesCard(db), query && run()]);
  return [
    top,
    h("div", { class: "with-aside" }, card("Query", [], padded(form(run, text.element, buttons))), indexes),
    card("Results", [], output),
  ];
}
