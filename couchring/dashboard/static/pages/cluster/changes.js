// A change to a database's layout, in words. Plans and jobs describe it alike.

import { h } from "../../lib/dom.js";
import { phrase, plural } from "../../lib/format.js";

export function rangeOf({ from }) {
  const ranges = Object.keys(from);
  return `${ranges[0].slice(0, 8)}-${ranges.at(-1).slice(9)}`;
}

/** A move within a node shows only in the names of its workers. */
function effect({ type, from, to, from_workers, to_workers }) {
  const [before, after] = [from_workers ?? from, to_workers ?? to].map(Object.values);
  if (before.length > 1 || after.length > 1) return `${plural(before.length, "shard")} into ${after.length}`;
  const lost = before[0].filter((name) => !after[0].includes(name)).join(", ");
  const gained = after[0].filter((name) => !before[0].includes(name)).join(", ");
  if (type === "lead") return `${before[0][0]} → ${after[0][0]}`;
  return lost && gained ? `${lost} → ${gained}` : gained ? `to ${gained}` : `from ${lost}`;
}

export const describeChange = (change) => [
  h("span", { class: "strong" }, phrase(change.type)),
  " ",
  effect(change),
];

const has = (layout, node) => Object.values(layout).some((holders) => holders.includes(node));

export const takesFrom = ({ from, to }, node) => has(from, node) && !has(to, node);
