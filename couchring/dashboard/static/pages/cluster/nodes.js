// The members, and taking one out.

import { path, request } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { count, phrase } from "../../lib/format.js";
import { badge, row, rowButton, table } from "../../ui/widgets.js";
import { takesFrom } from "./changes.js";
import { nodeChip } from "./colours.js";
import { isOpen } from "./jobs.js";
import { previewDrain, previewRemoval } from "./plans.js";
import { workersButton } from "./workers.js";

/** It is marked as draining and still holds copies, but nothing is moving them, as after a cancellation. */
export const isDrainStopped = (node, { census, work }) =>
  node.membership === "draining" &&
  census.nodes[node.name]?.copies > 0 &&
  !work.requests.some((each) => each.node === node.name) &&
  !work.jobs.some((job) => isOpen(job) && takesFrom(job, node.name));

function stateOf(node, copies, state) {
  if (!node.up) return badge("Down", "bad");
  if (isDrainStopped(node, state)) return badge("Drain stopped", "warn");
  if (node.membership === "draining") return badge(copies ? "Draining" : "Drained", "info");
  return badge(phrase(node.state), node.state === "serving" ? "good" : "warn");
}

export function nodesTable(state, changed) {
  const { nodes } = state.cluster;
  const shares = new Map(Object.entries(state.census.nodes));
  const share = (node) => shares.get(node.name) ?? { copies: 0, leads: 0 };
  const trouble = (number) => h("span", { class: number ? "text-warn strong" : "muted" }, count(number));
  const identity = (node) => [
    nodeChip(node.name, nodes),
    h(
      "small",
      { class: "under" },
      [node.url.replace(/^\w+:\/\//, ""), node.zone].filter(Boolean).join(" · "),
    ),
    workersButton(node),
  ];

  function actions(node) {
    const action = (label, run) => rowButton(label, node.name, () => run().then(changed));
    const draining = node.membership === "draining";
    const othersStay = nodes.some((other) => other !== node && other.membership === "active");
    return row(
      draining && action("Keep", () => request("DELETE", path("_cluster", "nodes", node.name, "drain"))),
      (!draining || isDrainStopped(node, state)) &&
        node.up &&
        othersStay &&
        action("Drain", () => previewDrain(node.name)),
      (!node.up || (draining && !share(node).copies)) &&
        action("Remove", () => previewRemoval(node.name, share(node).copies)),
    );
  }

  const columns = [
    ["Node", identity, "wrap"],
    ["State", (node) => stateOf(node, share(node).copies, state)],
    ["Copies", (node) => count(share(node).copies), "figure"],
    ["Leads", (node) => count(share(node).leads), "figure"],
    ["Behind", (node) => trouble(node.copies_behind), "figure"],
    ["Hints", (node) => trouble(node.hints), "figure"],
    ["", actions, "actions"],
  ];
  return table(columns, nodes, "", (node) => node.name);
}
