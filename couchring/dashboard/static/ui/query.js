// A form that asks a query, and its results. The address holds both, so Back finds them again.

import { fill, h } from "../lib/dom.js";
import { form, input } from "./forms.js";
import { pager } from "./pager.js";
import { empty, notice, padded, problem } from "./widgets.js";

export const partitionInput = (params, attributes) =>
  input("Partition", "partition", { value: params.partition, ...attributes });

/**
 * The fields among `children` are named after the address's parameters, and start with their values.
 * `prepare(values)` checks them, and returns the pager's `load`.
 */
export function queryForm(visit, prepare, draw, ...children) {
  const warning = h("div", { class: "stale inset" });
  const body = h("div", {}, empty("Run the query to see its results."));
  const list = pager(visit, draw);
  let hasResults = false;

  function remember(more) {
    const names = [...element.elements].map((each) => each.name).filter(Boolean);
    const values = new FormData(element);
    visit.remember({ ...Object.fromEntries(names.map((name) => [name, values.get(name)])), ...more });
  }

  function show(...content) {
    hasResults = true;
    fill(warning);
    fill(body, content);
  }

  function run(values, resume) {
    const load = prepare(values);
    remember({ run: "1" });
    list.clear();
    show(list.element);
    // Not awaited, so that another query can take the place of a slow one.
    if (resume) list.resume(load);
    else list.start(load);
  }

  const element = form((values) => run(values, false), ...children);
  element.addEventListener("input", () => {
    if (hasResults && !warning.firstChild)
      fill(warning, notice("The query has changed since. Run it again."));
  });
  element.addEventListener("change", () => {
    if (!hasResults || warning.firstChild) remember({ run: null, at: null });
  });
  try {
    if (visit.params.run) run(Object.fromEntries(new FormData(element)), true);
  } catch (error) {
    fill(body, padded(problem(error)));
  }
  return { form: element, results: h("div", {}, warning, body), show };
}
