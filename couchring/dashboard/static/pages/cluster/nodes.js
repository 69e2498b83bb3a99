// The members, and taking one out.

import { path, request } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { count, phrase } from "../../lib/format.js";
import { confirmDanger } from "../../ui/forms.js";
import { badge, row, rowButton, table } from "../../ui/widgets.js";
import { nodeChip } from "./colours.js";
import { previewDrain } from "./plans.js";

function remove({ name, up }) {
  const text = up
    ? "It holds no copies. You can stop it afterwards."
    : "Its copies are made anew from the others. A write that only it had is lost. This cannot be undone.";
  return confirmDanger(`Remove ${name}?`, text, "Remove", () =>
    request("DELETE", path("_cluster", "nodes", name)),
  );
}

function state(node, copies) {
  if (!node.up) return badge("Down", "bad");
  if (node.membership === "draining") return badge(copies ? "Draining" : "Drained", "info");
  return badge(phrase(node.state), node.state === "serving" ? "good" : "warn");
}

export function nodesTable({ cluster: { nodes }, census }, changed) {
  const shares = new Map(Object.entries(census.nodes));
  const share = (node) => shares.get(node.name) ?? { copies: 0, leads: 0 };
  const trouble = (number) => h("span", { class: number ? "text-warn strong" : "muted" }, count(number));
  const identity = ({ name, zone, url }) => [
    nodeChip(name, nodes),
    h("small", { class: "under" }, [url.replace(/^\w+:\/\//, ""), zone].filter(Boolean).join(" · ")),
  ];

  function actions(node) {
    const action = (label, run) => rowButton(label, node.name, () => run().then(changed));
    const draining = node.membership === "draining";
    const othersStay = nodes.some((other) => other !== node && other.membership === "active");
    return row(
      draining && action("Keep", () => request("DELETE", path("_cluster", "nodes", node.name, "drain"))),
      !draining && node.up && othersStay && action("Drain", () => previewDrain(node.name)),
      (!node.up || (draining && !share(node).copies)) && action("Remove", () => remove(node)),
    );
  }

  const columns = [
    ["Node", identity],
    ["State", (node) => state(node, share(node).copies)],
    ["Copies", (node) => count(share(node).copies), "figure"],
    ["Leads", (node) => count(share(node).leads), "figure"],
    ["Behind", (node) => trouble(node.copies_behind), "figure"],
    ["Hints", (node) => trouble(node.hints), "figure"],
    ["", actions, "actions"],
  ];
  return table(columns, nodes);
}
