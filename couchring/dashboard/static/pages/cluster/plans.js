// Rebalancing, draining and resharding. None starts before its plan has been shown.

import { get, path, post } from "../../lib/api.js";
import { fill, h } from "../../lib/dom.js";
import { bytes, count, plural } from "../../lib/format.js";
import { dialog, input } from "../../ui/forms.js";
import { mono, muted, notice, problem, table, toast } from "../../ui/widgets.js";
import { describeChange, rangeOf } from "./changes.js";

const MAX_SHOWN = 100;

const COLUMNS = [
  ["Database", (change) => change.db],
  ["Range", (change) => mono(rangeOf(change))],
  ["Change", describeChange],
  ["To copy", (change) => bytes(change.bytes), "figure"],
];

function planView(plan) {
  if (!plan.total) return notice("No shard would change.");
  const drops = plan.moves.some((change) => change.type === "drop");
  return [
    notice(
      `${plural(plan.total, "change")}, with ${bytes(plan.bytes)} to copy. Requests are served throughout.`,
    ),
    drops && notice("Some shards will have fewer copies than they have now.", "warn"),
    h("div", { class: "card plan" }, table(COLUMNS, plan.moves.slice(0, MAX_SHOWN))),
    plan.total > MAX_SHOWN && muted(`And ${count(plan.total - MAX_SHOWN)} more.`),
  ];
}

async function preview(title, query, verb, address) {
  const content = planView(await get("_cluster/plan", query));
  if (await dialog({ title, content, verb, wide: true, action: () => post(address) })) toast("Started.");
}

export const previewRebalance = () => preview("Rebalance", {}, "Start rebalancing", "_cluster/rebalance");

export const previewDrain = (node) =>
  preview(`Drain ${node}`, { drain: node }, "Start draining", path("_cluster", "nodes", node, "drain"));

export async function previewReshard(db) {
  const { cluster: now } = await get(path(db));
  const plan = h(
    "div",
    { class: "stack", "aria-live": "polite" },
    notice("Change a figure to see the plan."),
  );
  let asked = null;
  let shown = null;

  // Only what was changed is sent: N may be lower than what was asked for, while there are few nodes.
  async function replan() {
    const typed = [...fields.querySelectorAll("input")].filter(
      (each) => each.value && +each.value !== now[each.name],
    );
    const wanted = (asked = Object.fromEntries(typed.map((each) => [each.name, +each.value])));
    shown = null;
    if (!typed.length) return fill(plan, notice("Change a figure to see the plan."));
    const answer = await get("_cluster/plan", { db, ...wanted }).catch((error) => ({ error }));
    if (asked !== wanted) return;
    fill(plan, answer.error ? problem(answer.error) : planView(answer));
    shown = answer.error ? null : wanted;
  }

  const figure = (label, name) =>
    input(label, name, { type: "number", min: 1, required: true, value: now[name] });
  const fields = h(
    "div",
    { class: "fields", oninput: replan },
    figure("Shards (Q)", "q"),
    figure("Copies (N)", "n"),
  );
  const action = () => shown !== null && post(path(db, "_reshard"), shown);
  const content = [fields, plan];
  if (await dialog({ title: `Reshard ${db}`, content, verb: "Start resharding", wide: true, action }))
    toast("Started.");
}
