// A list that is read a page at a time.

import { fill, h } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { button, muted, problem, row } from "./widgets.js";

export const PAGE_ROWS = 25;

/** For a query that asked for PAGE_ROWS + 1 rows: the extra one is where the next page starts. */
export const pageOf = (rows, cursorOf) => ({
  items: rows.slice(0, PAGE_ROWS),
  next: rows.length > PAGE_ROWS ? cursorOf(rows[PAGE_ROWS]) : null,
});

/** `start(load)` shows the first page. `load(cursor)` resolves to `{ items, next }`, which `draw` gets. */
export function pager(draw) {
  const element = h("div", {});
  let turn = 0;

  async function show(load, trail) {
    const mine = ++turn;
    const { cursor, before } = trail.at(-1);
    const page = await load(cursor).catch((error) => ({ error }));
    if (mine !== turn) return;
    if (page.error) return fill(element, h("div", { class: "padded" }, problem(page.error)));
    const last = before + page.items.length;
    const onward = [...trail, { cursor: page.next, before: last }];
    const footer = h(
      "footer",
      {},
      muted(page.items.length ? `Rows ${count(before + 1)} to ${count(last)}` : ""),
      row(
        button("Previous", () => show(load, trail.slice(0, -1)), {
          class: "small",
          disabled: trail.length < 2,
        }),
        button("Next", () => show(load, onward), { class: "small", disabled: !page.next }),
      ),
    );
    fill(element, draw(page.items, page), (page.next || trail.length > 1) && footer);
  }

  return { element, start: (load) => show(load, [{ cursor: {}, before: 0 }]) };
}
