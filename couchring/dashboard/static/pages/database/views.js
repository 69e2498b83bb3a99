// Querying and making map/reduce views.

import { documentPath, get, getExact, path, post } from "../../lib/api.js";
import { fill, h } from "../../lib/dom.js";
import { compact, parse } from "../../lib/json.js";
import { go } from "../../lib/places.js";
import { codeLine } from "../../ui/code.js";
import { checkbox, dialog, field, form, input, submit } from "../../ui/forms.js";
import { PAGE_ROWS, pager } from "../../ui/pager.js";
import { button, card, empty, muted, padded, row, table } from "../../ui/widgets.js";
import { documentLink, frame } from "./frame.js";

const MAX_DESIGNS = 500;

async function viewsOf(db) {
  const { rows } = await get(path(db, "_design_docs"), { include_docs: true, limit: MAX_DESIGNS });
  return rows
    .filter(({ doc }) => doc && doc.language !== "query")
    .flatMap(({ id, doc }) => Object.entries(doc.views ?? {}).map(([name, code]) => ({ id, name, code })))
    .filter(({ name, code }) => name !== "lib" && typeof code?.map === "string")
    .map((view) => ({ ...view, label: `${view.id.slice("_design/".length)}/${view.name}` }));
}

function keyIn(text, label) {
  try {
    return text.trim() ? compact(parse(text)) : null;
  } catch {
    throw new Error(`${label} must be JSON, such as "a", 1 or ["a", 1].`);
  }
}

function queryOf(values, view) {
  const reduce = !!(values.reduce && view.code.reduce);
  return {
    start_key: keyIn(values.start, "The start key"),
    end_key: keyIn(values.end, "The end key"),
    descending: !!values.descending,
    reduce,
    ...(reduce && (values.level ? { group_level: values.level } : { group: true })),
  };
}

/** By `skip`, since a view may have any number of rows with one key and id. */
async function rowsFrom(db, view, query, { skip = 0 }) {
  const address = documentPath(db, view.id, "_view", view.name);
  const rows = (await getExact(address, { ...query, skip, limit: PAGE_ROWS + 1 })).get("rows");
  return {
    items: rows.slice(0, PAGE_ROWS),
    next: rows.length > PAGE_ROWS ? { skip: skip + PAGE_ROWS } : null,
  };
}

function create(db) {
  const source = (name, rows, text) =>
    h("textarea", { name, rows, class: "mono", spellcheck: "false" }, text);
  async function action({ design, name, map, reduce }) {
    const id = `_design/${design}`;
    const doc = await getExact(documentPath(db, id)).catch((error) =>
      error.status === 404 ? new Map([["_id", id]]) : Promise.reject(error),
    );
    const views = doc.get("views") ?? new Map();
    if (views.has(name)) throw new Error(`${id} has a view of that name already.`);
    await post(path(db), doc.set("views", views.set(name, { map, ...(reduce.trim() && { reduce }) })));
    go("views", { db, view: `${design}/${name}` });
  }
  const required = { required: true };
  const content = [
    h(
      "div",
      { class: "fields" },
      input("Design document", "design", required),
      input("View name", "name", required),
    ),
    field("Map", source("map", 6, "function (doc) {\n  emit(doc._id, 1);\n}")),
    field("Reduce (optional: _count, _sum, _stats or a function)", source("reduce", 2, "")),
  ];
  return dialog({ title: "New view", content, verb: "Create", action, wide: true });
}

function queryForm(views, wanted, run, onChoose) {
  const options = views.map(({ label }, at) => h("option", { value: at, selected: label === wanted }, label));
  const choice = h("select", { name: "view", onchange: () => onChoose(views[choice.value]) }, options);
  const json = { class: "mono", placeholder: "JSON" };
  const level = input("Group level", "level", { type: "number", min: 0, placeholder: "Whole key" });
  onChoose(views[choice.value]);
  return form(
    (values) => run(views[values.view], values),
    field("View", choice),
    h("div", { class: "fields" }, input("Start key", "start", json), input("End key", "end", json), level),
    row(submit("Run"), checkbox("Reduce", "reduce"), checkbox("Descending", "descending")),
  );
}

export async function viewsPage({ db, view: wanted }) {
  const [top, views] = await Promise.all([frame(db, "views"), viewsOf(db)]);
  const add = button("New view", () => create(db), { class: "small" });
  if (!views.length) return [top, card("Query", add, empty("This database has no views."))];
  const columns = [
    ["Key", (each) => codeLine(each.get("key")), "wrap"],
    ["Value", (each) => codeLine(each.get("value") ?? each.get("reason") ?? null), "wrap"],
    ["Document", (each) => (each.has("id") ? documentLink(db, each.get("id")) : muted("–")), "wrap"],
  ];
  const list = pager((rows) => table(columns, rows, "No rows."));
  fill(list.element, empty("Run a query to see its rows."));
  const source = h("div", {});
  const showSource = ({ id, code }) => {
    const functions = [code.map, code.reduce]
      .filter(Boolean)
      .map((text) => h("pre", { class: "code" }, String(text)));
    fill(source, padded(functions, documentLink(db, id)));
  };
  const run = (view, values) => {
    const query = queryOf(values, view);
    return list.start((cursor) => rowsFrom(db, view, query, cursor));
  };
  const controls = card("Query", add, padded(queryForm(views, wanted, run, showSource)));
  return [
    top,
    h("div", { class: "with-aside" }, controls, card("Functions", [], source)),
    card("Rows", [], list.element),
  ];
}
