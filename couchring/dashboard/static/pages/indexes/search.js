// Full-text search, by either of CouchDB's two APIs.

import { ask, designPath } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { commaSeparated, plural } from "../../lib/format.js";
import { numberOf } from "../../lib/json.js";
import { fields, input, submit } from "../../ui/forms.js";
import { PAGE_ROWS, rowsBetween } from "../../ui/pager.js";
import { queryForm } from "../../ui/query.js";
import { card, empty, muted, padded, row, table } from "../../ui/widgets.js";
import { documentLink, frame, gist, openDatabase } from "../database/frame.js";
import { chooser, chosenIn, functionsCard, indexesFor, newLink } from "./designs.js";

const DIALECTS = {
  nouveau: { route: "_nouveau", hits: "hits", total: "total_hits" },
  indexes: { route: "_search", hits: "rows", total: "total_rows" },
};

function searcher(db, { kind, design, name }, { q, sort, partition }) {
  const dialect = DIALECTS[kind];
  const address = designPath(db, partition, design, dialect.route, name);
  const order = sort.trim() && { sort: commaSeparated(sort) };
  return async ({ bookmark, before = 0 }, signal) => {
    const body = { q, limit: PAGE_ROWS, include_docs: true, ...order, ...(bookmark && { bookmark }) };
    const answer = await ask(address, body, signal);
    const [items, total] = [answer.get(dialect.hits), numberOf(answer.get(dialect.total))];
    const seen = before + items.length;
    const next = items.length > 0 && seen < total && { bookmark: answer.get("bookmark"), before: seen };
    return { items, total, next, place: rowsBetween(before, items.length, total) };
  };
}

export async function searchPage(params, visit) {
  const { db } = params;
  const database = await openDatabase(db);
  const indexes = await indexesFor(database, "search");
  const [top, add] = [frame(database, "search"), newLink(database, "nouveau")];
  const ifNone = database.isRestricted
    ? "No search index is shared with you. An admin can name you in its design document."
    : "This database has no search index.";
  if (!indexes.length) return [top, card("Query", add, empty(ifNone))];
  const index = chosenIn(indexes, params);
  const columns = [
    ["Id", (hit) => documentLink(db, hit.get("id")), "id"],
    ["Content", (hit) => gist(hit.get("doc")), "gist"],
  ];
  const query = queryForm(
    visit,
    (values) => searcher(db, index.place, values),
    (hits, { total }) => [
      total > 0 && padded(muted(`${plural(total, "match", "matches")}.`)),
      table(columns, hits, "No document matches."),
    ],
    fields(chooser("Index", indexes, index, visit)),
    fields(
      input("Search for", "q", {
        required: true,
        value: params.q,
        placeholder: "whale AND year:[1800 TO 1900]",
      }),
      input("Sort by", "sort", { value: params.sort, placeholder: "Relevance, or fields: -year, title" }),
    ),
    row(submit("Search"), muted("A word with no field is looked for in the field default. *:* finds all.")),
  );
  return [
    top,
    h("div", { class: "with-aside" }, card("Query", add, padded(query.form)), functionsCard(database, index)),
    card("Results", [], query.results),
  ];
}
