// A list in the order of its keys, such as documents by id. It can be filtered, and entered at any key.

import { h } from "../lib/dom.js";
import { compact } from "../lib/json.js";
import { filterBox } from "./forms.js";
import { PAGE_ROWS, pager, rowsBetween } from "./pager.js";

const HIGHEST = "\u{10ffff}";

/** A cursor is `from` a key, or `before` one, or at the `end`. */
async function pageAt(read, prefix, cursor, signal) {
  const between = (start, end, query) =>
    read({ start_key: start ? compact(start) : null, end_key: end ? compact(end) : null, ...query }, signal);
  const [low, high] = [prefix, prefix && prefix + HIGHEST];
  const place = (before, items, total) =>
    prefix || total === undefined ? null : rowsBetween(before, items.length, total);

  if (cursor.end || cursor.before) {
    const query = { descending: true, limit: PAGE_ROWS + 2 };
    const { rows, offset, total } = await between(cursor.before ?? high, low, query);
    const passed = rows[0]?.key === cursor.before ? 1 : 0;
    if (rows.length - passed <= PAGE_ROWS) return pageAt(read, prefix, {}, signal);
    const items = rows.slice(passed, passed + PAGE_ROWS).reverse();
    return {
      items,
      previous: { before: items[0].key },
      next: cursor.before && { from: cursor.before },
      last: { end: true },
      place: place(total - offset - passed - PAGE_ROWS, items, total),
    };
  }
  const { rows, offset, total } = await between(cursor.from ?? low, high, { limit: PAGE_ROWS + 1 });
  const items = rows.slice(0, PAGE_ROWS);
  return {
    items,
    previous: cursor.from && offset !== 0 ? { before: cursor.from } : null,
    next: rows.length > PAGE_ROWS && { from: rows[PAGE_ROWS].key },
    last: { end: true },
    place: place(offset, items, total),
  };
}

/**
 * `read(query, signal)` resolves to `rows` that each have a `key`, and to `offset` and `total` if it knows them.
 * `noun` is what a key is called. Every key starts with `stem`, which the user neither sees nor types.
 */
export async function listing(visit, { noun, read, draw, stem = "" }) {
  const list = pager(visit, draw);
  const load = (cursor, signal) => pageAt(read, stem + (visit.params.prefix ?? ""), cursor, signal);

  function narrow(prefix, cursor) {
    visit.remember({ prefix });
    list.start(load, cursor);
  }

  function onkeydown({ key, target }) {
    if (key !== "Enter") return;
    filter.value = "";
    narrow("", target.value ? { from: stem + target.value } : {});
  }

  const filter = filterBox(`${noun} starts with`, visit.params.prefix, narrow);
  const label = `Jump to ${noun.toLowerCase()}`;
  const attributes = { type: "search", "aria-label": label, placeholder: `${label} ↵`, spellcheck: "false" };
  await list.resume(load);
  return { ...list, controls: [filter, h("input", { ...attributes, onkeydown })] };
}
