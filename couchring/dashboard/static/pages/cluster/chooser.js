// Which database the ring shows.

import { get } from "../../lib/api.js";
import { h } from "../../lib/dom.js";

// Any other is reached from its own page.
const MAX_OFFERED = 500;

export async function databaseChooser(wanted, onChange) {
  const listed = await get("_all_dbs", { limit: MAX_OFFERED });
  const names = wanted && !listed.includes(wanted) ? [wanted, ...listed] : listed;
  const first = wanted ?? names.find((name) => !name.startsWith("_")) ?? names[0];
  const element = h(
    "select",
    { "aria-label": "Database", class: "small", onchange: () => onChange(element.value) },
    names.map((name) => h("option", { selected: name === first }, name)),
  );
  return { element, chosen: () => element.value };
}
