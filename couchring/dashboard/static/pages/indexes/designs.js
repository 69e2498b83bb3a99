// The kinds of index that design documents declare with functions, and choosing one of them.

import { get, path } from "../../lib/api.js";
import { DESIGN } from "../../lib/documents.js";
import { href } from "../../lib/places.js";
import { scriptBlock } from "../../ui/code.js";
import { field, select } from "../../ui/forms.js";
import { partitionInput } from "../../ui/query.js";
import { card, link, padded } from "../../ui/widgets.js";
import { documentLink } from "../database/frame.js";

const MAX_DESIGNS = 500;

/** By the member of a design document that holds them. `main` is the function that each must have. */
export const KINDS = new Map([
  ["views", { noun: "view", page: "views", main: "map" }],
  ["nouveau", { noun: "search index", page: "search", main: "index" }],
  ["indexes", { noun: "search index", page: "search", main: "index" }],
]);

/** Those that `page` queries. Mango's indexes are left out, since their `map` is no function. */
export async function indexesFor(database, page) {
  const { rows } = await get(path(database.name, "_design_docs"), { include_docs: true, limit: MAX_DESIGNS });
  const kinds = [...KINDS].filter(([, about]) => about.page === page);
  return rows.flatMap(({ id, doc }) =>
    kinds.flatMap(([kind, { main }]) =>
      Object.entries(doc?.[kind] ?? {})
        .filter(([name, code]) => !(kind === "views" && name === "lib") && typeof code?.[main] === "string")
        .map(([name, code]) => ({
          place: { kind, design: id.slice(DESIGN.length), name },
          code,
          lib: doc.views?.lib,
          isPartitioned: doc.options?.partitioned ?? database.isPartitioned,
        })),
    ),
  );
}

/** The one that the address names, or else the first. */
export const chosenIn = (indexes, params) =>
  indexes.find(({ place }) => Object.entries(place).every(([name, value]) => params[name] === value)) ??
  indexes[0];

/** Choosing another opens a page of its own, so nothing of the last one stays. */
export function chooser(label, indexes, chosen, visit) {
  const { db, partition } = visit.params;
  const options = indexes.map(({ place }, at) => [at, `${place.design}/${place.name}`]);
  const onchange = ({ target }) => visit.go(visit.page, { db, ...indexes[target.value].place, partition });
  visit.remember(chosen.place);
  return [
    field(label, select(label, options, indexes.indexOf(chosen), { onchange })),
    chosen.isPartitioned && partitionInput(visit.params, { required: true }),
  ];
}

export const newLink = (database, kind) =>
  database.isAdmin &&
  link(href("functions", { db: database.name, kind }), `New ${KINDS.get(kind).noun}`, {
    class: "button small",
  });

export function functionsCard({ name: db, isAdmin }, { place, code }) {
  const sources = [code.map, code.reduce, code.index].filter((each) => each && typeof each === "string");
  const edit = isAdmin && link(href("functions", { db, ...place }), "Edit", { class: "button small" });
  return card("Functions", edit, padded(sources.map(scriptBlock), documentLink(db, DESIGN + place.design)));
}

/** For a document as lib/json.js reads it. There are none unless it is a design document. */
export function functionLinks(db, doc) {
  if (!doc.get("_id").startsWith(DESIGN)) return [];
  const design = doc.get("_id").slice(DESIGN.length);
  return [...KINDS].flatMap(([kind, { main }]) =>
    [...(doc.get(kind) instanceof Map ? doc.get(kind) : [])]
      .filter(([name, code]) => name !== "lib" && code instanceof Map && typeof code.get(main) === "string")
      .map(([name]) => link(href("functions", { db, kind, design, name }), name)),
  );
}
