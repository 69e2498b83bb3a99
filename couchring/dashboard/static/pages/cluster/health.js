// Whether the cluster is well, in a word and in figures.

import { h } from "../../lib/dom.js";
import { count, plural, theyAre } from "../../lib/format.js";
import { badge, notice } from "../../ui/widgets.js";
import { isOpen } from "./jobs.js";
import { isDrainStopped } from "./nodes.js";

const MAX_PROBLEMS = 10;

const downIn = (cluster) => cluster.nodes.filter((node) => !node.up);

export function healthBadge(state) {
  const { cluster, census, work } = state;
  if (census.unavailable) return badge("Data unavailable", "bad");
  if (downIn(cluster).length || !cluster.catalog.healthy) return badge("Degraded", "warn");
  if (work.jobs.some(isOpen) || work.planned) return badge(work.paused ? "Paused" : "Rebalancing", "info");
  if (cluster.problems?.length || cluster.nodes.some((node) => isDrainStopped(node, state)))
    return badge("Needs attention", "warn");
  return cluster.settled ? badge("Healthy", "good") : badge("Settling", "info");
}

const describe = ({ node, subject, message }) => (subject === "_cluster" ? message : `${node}: ${message}`);

export function healthNotices({ cluster, census }) {
  const down = downIn(cluster).map((node) => node.name);
  const { healthy, reason } = cluster.catalog;
  const notices = [
    census.unavailable > 0 && notice(`No copy can be read of ${plural(census.unavailable, "shard")}.`, "bad"),
    down.length > 0 && notice(`${theyAre(down)} down.`, "warn"),
    !healthy &&
      notice(`The catalog cannot be changed, so jobs wait. Documents are served. ${reason ?? ""}`, "warn"),
    ...(cluster.problems ?? []).slice(0, MAX_PROBLEMS).map((problem) => notice(describe(problem), "warn")),
  ].filter(Boolean);
  return notices.length > 0 && h("div", { class: "stack" }, notices);
}

const tile = (label, value, detail, isWorrying = false) =>
  h(
    "div",
    { class: "card tile", role: "group", "aria-label": label },
    h("span", {}, label),
    h("strong", { class: isWorrying && "text-warn" }, value),
    h("small", {}, detail),
  );

export function tiles({ cluster, census }) {
  const { nodes, catalog, copies_behind, hints } = cluster;
  const down = downIn(cluster).length;
  const zones = new Set(nodes.map((node) => node.zone)).size;
  const store = catalog.store === "etcd" ? `etcd ${catalog.version ?? ""}` : "On this node";
  return h(
    "div",
    { class: "tiles" },
    tile("Nodes up", `${nodes.length - down} of ${nodes.length}`, `In ${plural(zones, "zone")}`, down > 0),
    tile("Databases", count(census.databases), plural(census.shards, "shard")),
    tile("Lag", count(copies_behind), "Copies that are behind", copies_behind > 0),
    tile("Hints", count(hints), "Held for absent copies", hints > 0),
    tile("Catalog", catalog.healthy ? "Available" : "Down", store, !catalog.healthy),
  );
}
