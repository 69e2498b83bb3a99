// Rebalancing, draining, removing and resharding. None starts before its plan has been shown.

import { get, path, post, request } from "../../lib/api.js";
import { fill, h } from "../../lib/dom.js";
import { bytes, count, listed, plural, theyAre } from "../../lib/format.js";
import { dialog, input } from "../../ui/forms.js";
import { mono, muted, notice, problem, table, toast } from "../../ui/widgets.js";
import { describeChange, rangeOf } from "./changes.js";

const MAX_SHOWN = 100;

const COLUMNS = [
  ["Database", (change) => change.db, "wrap"],
  ["Range", (change) => mono(rangeOf(change))],
  ["Change", describeChange],
  ["To copy", (change) => bytes(change.bytes), "figure"],
];

const planFor = (query) => get("_cluster/plan", query);

function planView(plan, ifNone = "No shard would change.") {
  const waits =
    plan.waits_for && `${theyAre(plan.waits_for)} down, and this cannot end before that is mended.`;
  if (!plan.total) return notice(waits ? `No shard can change now. ${waits}` : ifNone, waits && "warn");
  return [
    notice(
      `${plural(plan.total, "change")}, with ${bytes(plan.bytes)} to copy. Requests are served throughout.`,
    ),
    waits && notice(waits, "warn"),
    plan.drops > 0 && notice(`${plural(plan.drops, "shard")} will have fewer copies than now.`, "warn"),
    h("div", { class: "card plan" }, table(COLUMNS, plan.moves.slice(0, MAX_SHOWN))),
    plan.total > MAX_SHOWN && muted(`And ${count(plan.total - MAX_SHOWN)} more.`),
  ];
}

async function start(address, plan, body) {
  const { paused } = await get("_cluster/jobs");
  await post(address, body);
  if (plan.waits_for) toast(`Queued. It waits for ${listed(plan.waits_for)}.`, "warn");
  else if (paused && plan.total) toast("Queued. It starts when the jobs are resumed.", "warn");
  else toast(plan.total ? "Started." : "Done. No shard changes.");
}

export async function previewRebalance() {
  const [plan, { all_nodes: up, cluster_nodes: nodes }] = await Promise.all([
    planFor({}),
    get("_membership"),
  ]);
  const down = nodes.filter((name) => !up.includes(name));
  const absent = `${theyAre(down)} down. A node that is down keeps its copies, and gets no new ones.`;
  await dialog({
    title: "Rebalance",
    content: [planView(plan), down.length > 0 && !plan.waits_for && notice(absent, "warn")],
    verb: plan.total > 0 && "Start rebalancing",
    wide: true,
    action: () => start("_cluster/rebalance", plan),
  });
}

export async function previewDrain(node) {
  const plan = await planFor({ drain: node });
  const content = planView(plan, "It holds no copies. Once it is drained it gets none, and can be removed.");
  const action = () => start(path("_cluster", "nodes", node, "drain"), plan);
  await dialog({ title: `Drain ${node}`, content, verb: "Start draining", wide: true, action });
}

/** `copies` is how many the node holds. */
export async function previewRemoval(node, copies) {
  const plan = copies > 0 && (await planFor({ remove: node }));
  const spare = "No other node can take those copies. They are made anew only when you add a node.";
  const content = plan
    ? [
        h(
          "p",
          {},
          `It holds ${plural(copies, "copy", "copies")}. A write that only it had is lost. This cannot be undone.`,
        ),
        planView(plan, "Its copies cannot be made anew, since no other node has them."),
        plan.drops > 0 && notice(spare, "warn"),
      ]
    : h("p", {}, "It holds no copies. You can stop it afterwards.");
  const action = () => request("DELETE", path("_cluster", "nodes", node));
  await dialog({ title: `Remove ${node}?`, content, verb: "Remove", tone: "danger", wide: !!plan, action });
}

export async function previewReshard(db) {
  const { cluster: now } = await get(path(db));
  const prompt = () => notice("Change a figure to see the plan.");
  const view = h("div", { class: "stack", "aria-live": "polite" }, prompt());
  let asked = null;
  let shown = null;

  // Only what was changed is sent: N may be lower than what was asked for, while there are few nodes.
  async function replan() {
    const typed = [...figures.querySelectorAll("input")].filter(
      (each) => each.value && +each.value !== now[each.name],
    );
    const wanted = (asked = Object.fromEntries(typed.map((each) => [each.name, +each.value])));
    shown = null;
    if (!typed.length) return fill(view, prompt());
    const plan = await planFor({ db, ...wanted }).catch((error) => ({ error }));
    if (asked !== wanted) return;
    const later = "No shard would change now. There are too few nodes for more copies, until you add one.";
    fill(view, plan.error ? problem(plan.error) : planView(plan, wanted.n > now.n ? later : undefined));
    shown = plan.error ? null : { plan, wanted };
  }

  const figure = (label, name) =>
    input(label, name, { type: "number", min: 1, required: true, value: now[name] });
  const figures = h(
    "div",
    { class: "fields", oninput: replan },
    figure("Shards (Q)", "q"),
    figure("Copies (N)", "n"),
  );
  const action = () => shown !== null && start(path(db, "_reshard"), shown.plan, shown.wanted);
  const [title, verb] = [`Reshard ${db}`, "Start resharding"];
  await dialog({ title, content: [figures, view], verb, wide: true, trivial: true, action });
}
