// Querying map/reduce views.

import { designPath, getExact } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { compact, parse } from "../../lib/json.js";
import { codeLine } from "../../ui/code.js";
import { checkbox, fields, input, submit } from "../../ui/forms.js";
import { PAGE_ROWS, rowsBetween } from "../../ui/pager.js";
import { queryForm } from "../../ui/query.js";
import { card, empty, muted, notice, padded, row, table } from "../../ui/widgets.js";
import { documentLink, frame, openDatabase } from "../database/frame.js";
import { chooser, chosenIn, functionsCard, indexesFor, newLink } from "./designs.js";
import { thrownBy } from "./trial.js";

const MAY_THROW =
  "A document on which the map function throws is left out. An admin can try the function on one.";

function keyIn(text, label) {
  try {
    return text.trim() ? compact(parse(text)) : null;
  } catch {
    throw new Error(`${label} must be JSON, such as "a", 1 or ["a", 1].`);
  }
}

const queryOf = ({ start, end, descending, reduce, level }) => ({
  start_key: keyIn(start, "The start key"),
  end_key: keyIn(end, "The end key"),
  descending: !!descending,
  reduce: !!reduce,
  ...(reduce && (level ? { group_level: level } : { group: true })),
});

const reversed = ({ start_key, end_key, descending, ...rest }) => ({
  ...rest,
  start_key: end_key,
  end_key: start_key,
  descending: !descending,
});

/** By `skip` from either end, since a view may have any number of rows with one key and id. */
async function rowsFrom(address, query, { skip = 0, fromEnd }, signal) {
  const wanted = { ...(fromEnd ? reversed(query) : query), skip, limit: PAGE_ROWS + 1 };
  const rows = (await getExact(address, wanted, signal)).get("rows");
  const items = rows.slice(0, PAGE_ROWS);
  const onward = rows.length > PAGE_ROWS ? { skip: skip + PAGE_ROWS, fromEnd } : null;
  const back = skip > 0 ? { skip: Math.max(0, skip - PAGE_ROWS), fromEnd } : null;
  const last = { fromEnd: true };
  if (fromEnd) return { items: items.reverse(), previous: onward, next: back, last };
  return { items, previous: back, next: onward, last, place: rowsBetween(skip, items.length) };
}

/** A group level means something only in a reduce, so the two fields follow each other. */
function reduceFields({ level, reduce }) {
  const oninput = ({ target }) => (target.form.elements.reduce.checked ||= !!target.value);
  const box = checkbox("Reduce", "reduce", !!(reduce || level));
  box.addEventListener("input", ({ target }) => {
    if (!target.checked) target.form.elements.level.value = "";
  });
  const attributes = { type: "number", min: 0, placeholder: "Whole key", value: level, oninput };
  return { level: input("Group level", "level", attributes), box };
}

export async function viewsPage(params, visit) {
  const { db } = params;
  const database = await openDatabase(db);
  if (database.isRestricted) throw new Error("In a database with access by document, views are for admins.");
  const views = await indexesFor(database, "views");
  const [top, add] = [frame(database, "views"), newLink(database, "views")];
  if (!views.length) return [top, card("Query", add, empty("This database has no views."))];
  const view = chosenIn(views, params);

  function prepare(values) {
    const address = designPath(db, values.partition, view.place.design, "_view", view.place.name);
    const query = queryOf(values);
    return async (cursor, signal) => {
      const page = await rowsFrom(address, query, cursor, signal);
      if (page.items.length || cursor.skip) return page;
      const why = database.isAdmin ? thrownBy(db, values.partition, view).catch(() => MAY_THROW) : MAY_THROW;
      return { ...page, warning: await why };
    };
  }

  const columns = [
    ["Key", (each) => codeLine(each.get("key")), "wrap"],
    ["Value", (each) => codeLine(each.get("value") ?? each.get("reason") ?? null), "wrap"],
    ["Document", (each) => (each.has("id") ? documentLink(db, each.get("id")) : muted("–")), "wrap"],
  ];
  const draw = (rows, { warning }) => [
    warning && padded(notice(warning, "warn")),
    table(columns, rows, "No rows."),
  ];
  const key = (label, name) =>
    input(label, name, { class: "mono", placeholder: "JSON", value: params[name] });
  const reducing = view.code.reduce ? reduceFields(params) : {};
  const query = queryForm(
    visit,
    prepare,
    draw,
    fields(chooser("View", views, view, visit)),
    fields(key("Start key", "start"), key("End key", "end"), reducing.level),
    row(submit("Run"), reducing.box, checkbox("Descending", "descending", !!params.descending)),
  );
  return [
    top,
    h("div", { class: "with-aside" }, card("Query", add, padded(query.form)), functionsCard(database, view)),
    card("Rows", [], query.results),
  ];
}
