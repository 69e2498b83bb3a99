// Counts, sums and extremes of the documents that a selector matches.

import { ask, scopePath } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { commaSeparated, plural } from "../../lib/format.js";
import { numberOf } from "../../lib/json.js";
import { codeLine, editor } from "../../ui/code.js";
import { field, fields, input, submit } from "../../ui/forms.js";
import { PAGE_ROWS, rowsBetween } from "../../ui/pager.js";
import { queryForm } from "../../ui/query.js";
import { card, muted, notice, padded, row, table } from "../../ui/widgets.js";
import { frame, openDatabase } from "../database/frame.js";
import { partitionField } from "./find.js";

const MEASURES = { sum: "Sum of", avg: "Average of", min: "Least of", max: "Greatest of" };

/** The server gives every group at once, so the pages are cut here. */
function aggregator(db, selector, typed) {
  const measures = Object.entries(MEASURES).flatMap(([kind, label]) =>
    commaSeparated(typed[kind]).map((name) => [`${label} ${name}`, { [kind]: name }]),
  );
  const [groups, values] = [
    commaSeparated(typed.group),
    new Map([["Documents", { count: true }], ...measures]),
  ];
  const body = { selector, ...(groups.length && { group_by: groups }), values, execution_stats: true };
  const keyCell = (name) => (each) =>
    each.get("key").has(name) ? codeLine(each.get("key").get(name)) : h("em", { class: "muted" }, "Absent");
  const columns = [
    ...groups.map((name) => [name, keyCell(name), "wrap"]),
    ...[...values.keys()].map((name) => [name, (each) => codeLine(each.get("values").get(name)), "figure"]),
  ];
  let answer = null;
  return async ({ skip = 0 }, signal) => {
    answer ??= await ask(`${scopePath(db, typed.partition)}/_aggregate`, body, signal);
    const rows = answer.get("rows");
    const items = rows.slice(skip, skip + PAGE_ROWS);
    return {
      items,
      columns,
      answer,
      previous: skip > 0 ? { skip: Math.max(0, skip - PAGE_ROWS) } : null,
      next: skip + PAGE_ROWS < rows.length && { skip: skip + PAGE_ROWS },
      last: { skip: Math.max(0, Math.ceil(rows.length / PAGE_ROWS) - 1) * PAGE_ROWS },
      place: rowsBetween(skip, items.length, rows.length),
    };
  };
}

function results(rows, { columns, answer }) {
  const stat = (name) => numberOf(answer.get("execution_stats").get(name));
  const cost = `${plural(stat("total_docs_examined"), "document")} in ${stat("execution_time_ms").toFixed(1)} ms`;
  return [
    padded(muted(`It examined ${cost}.`), answer.has("warning") && notice(answer.get("warning"), "warn")),
    table(columns, rows, "No document matches."),
  ];
}

export async function aggregatePage(params, visit) {
  const database = await openDatabase(params.db);
  const selector = editor("Selector", params.selector ?? {}, "selector");
  const names = (label, name) => input(label, name, { value: params[name], placeholder: "Fields" });
  const query = queryForm(
    visit,
    (typed) => aggregator(params.db, selector.read(), typed),
    results,
    partitionField(database, params),
    field("Selector", selector.element),
    fields(
      names("Group by", "group"),
      Object.entries(MEASURES).map(([kind, label]) => names(label, kind)),
    ),
    row(submit("Run"), muted("An empty selector matches every document. Put commas between fields.")),
  );
  return [
    frame(database, "aggregate"),
    card("Query", [], padded(query.form)),
    card("Results", [], query.results),
  ];
}
