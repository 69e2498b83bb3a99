// A list that is read a page at a time. Its place is kept in the address.

import { fill, h } from "../lib/dom.js";
import { count, plural } from "../lib/format.js";
import { button, empty, muted, padded, row, setback } from "./widgets.js";

export const PAGE_ROWS = 25;

export const rowsBetween = (before, length, total) =>
  `Rows ${count(before + 1)} to ${count(before + length)}${total == null ? "" : ` of ${count(total)}`}`;

/** An address can be typed, so one that cannot be read means the first page. */
function cursorIn({ at }) {
  try {
    return { ...JSON.parse(at) };
  } catch {
    return {};
  }
}

const isFirst = (cursor) => !Object.keys(cursor).length;

/**
 * `start(load, cursor)` shows a page, and `resume(load)` the one that the address names. `load(cursor, signal)`
 * resolves to what `draw` gets: `items`, and the cursors `next`, `previous` and `last` where there are such.
 * The first page's cursor is `{}`. A list that only goes forwards gets its way back from the history.
 */
export function pager(visit, draw) {
  const element = h("div", { class: "pager" });
  let attempt = null;
  let shown = null;
  visit.signal.addEventListener("abort", () => attempt?.abort());

  function footer({ load, cursor, trail }, page) {
    const step = (label, to, behind = []) =>
      button(label, () => show(load, to, behind), { class: "small", disabled: !to });
    const steps = row(
      step("First", !isFirst(cursor) && page.previous !== null && {}),
      step("Previous", page.previous === undefined ? trail.at(-1) : page.previous, trail.slice(0, -1)),
      step("Next", page.next, page.previous === undefined ? [...trail, cursor] : []),
      page.last && step("Last", page.next && page.last),
    );
    const place = page.items.length ? (page.place ?? `${plural(page.items.length, "row")} on this page`) : "";
    return h("footer", {}, muted(place), steps);
  }

  async function show(load, cursor, trail) {
    attempt?.abort();
    const mine = (attempt = new AbortController());
    shown = { load, cursor, trail };
    visit.remember({ at: isFirst(cursor) ? null : JSON.stringify(cursor) }, { trail });
    element.setAttribute("aria-busy", "true");
    const page = await load(cursor, mine.signal).catch((error) => ({ error }));
    if (mine.signal.aborted) return;
    element.removeAttribute("aria-busy");
    if (page.error) {
      const first = !isFirst(cursor) && row(button("Go to the first page", () => show(load, {}, [])));
      return fill(element, padded(setback(page.error, reload), first));
    }
    const isWhole = !page.next && (isFirst(cursor) || page.previous === null);
    fill(element, draw(page.items, page), !isWhole && footer(shown, page));
  }

  const reload = () => show(shown.load, shown.cursor, shown.trail);

  return {
    element,
    clear: () => fill(element, empty("Waiting for the server…")),
    reload,
    start: (load, cursor = {}) => show(load, cursor, []),
    resume: (load) => show(load, cursorIn(visit.params), history.state?.trail ?? []),
  };
}
