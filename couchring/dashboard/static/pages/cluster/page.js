// The cluster at a glance.

import { get, path } from "../../lib/api.js";
import { h, refill } from "../../lib/dom.js";
import { live } from "../../ui/live.js";
import { button, card, heading } from "../../ui/widgets.js";
import { databaseChooser } from "./chooser.js";
import { healthBadge, healthNotices, tiles } from "./health.js";
import { jobsTable, pauseAllButton } from "./jobs.js";
import { nodesTable } from "./nodes.js";
import { previewRebalance, previewReshard } from "./plans.js";
import { ring, shardsTable } from "./ring.js";

/** Null if there is no such database. `_ring` lists a shard's nodes in the order in which they would lead. */
async function shardsOf(db, nodes, signal) {
  try {
    const [{ shards }, routes] = await Promise.all(
      ["_shards", "_ring"].map((part) => get(path(db, part), {}, signal)),
    );
    const leadUrls = new Map(routes.shards.map((shard) => [shard.begin, shard.urls[0]]));
    return Object.entries(shards).map(([range, holders]) => {
      const leadUrl = leadUrls.get(parseInt(range, 16));
      const lead = nodes.find((node) => node.url === leadUrl && holders.includes(node.name))?.name;
      return { range, holders, lead };
    });
  } catch (error) {
    if (error.status === 404) return null;
    throw error;
  }
}

/** Counting copies takes the server a pass over every database, so it is asked only after a change. */
function censusReader() {
  let known = {};
  return async ({ epoch, nodes }, signal) => {
    const key = [epoch, ...nodes.map((node) => node.state)].join();
    if (known.key !== key) known = { key, census: await get("_cluster/copies", {}, signal) };
    return known.census;
  };
}

export async function clusterPage(params, visit) {
  const chooser = await databaseChooser(params.db, (db) => {
    visit.remember({ db });
    refresh();
  });
  const readCensus = censusReader();
  const [status, notices, figures, picture, shardList, nodeList, pause, jobList] = Array.from(
    { length: 8 },
    () => h("div", {}),
  );
  const subtitle = h("span", {});
  const changed = () => refresh();
  const reshard = button("Reshard…", () => previewReshard(chooser.chosen()).then(changed), {
    class: "small",
  });

  async function load(signal) {
    const db = chooser.chosen();
    const [cluster, work] = await Promise.all([
      get("_cluster", {}, signal),
      get("_cluster/jobs", {}, signal),
    ]);
    const [census, shards] = await Promise.all([
      readCensus(cluster, signal),
      db ? shardsOf(db, cluster.nodes, signal) : null,
    ]);
    return { cluster, work, census, db, shards };
  }

  function draw(state) {
    refill(subtitle, `Live, as ${state.cluster.node} sees it.`);
    refill(status, healthBadge(state));
    refill(notices, healthNotices(state));
    refill(figures, tiles(state));
    refill(picture, ring(state));
    refill(shardList, shardsTable(state));
    refill(nodeList, nodesTable(state, changed));
    refill(pause, pauseAllButton(state, changed));
    refill(jobList, jobsTable(state, changed));
    reshard.disabled = !state.shards;
  }

  const { banner, refresh } = await live(visit, load, draw);
  const rebalance = button("Rebalance…", () => previewRebalance().then(changed), { class: "primary" });
  const asTable = h("details", { class: "fold" }, h("summary", {}, "Shards as a table"), shardList);
  const title = heading("Cluster", subtitle, status, rebalance);
  status.className = "health";
  return [
    title,
    banner,
    notices,
    figures,
    h(
      "div",
      { class: "overview" },
      card("Ring", [chooser.element, reshard], picture, asTable),
      h("div", { class: "stack" }, card("Nodes", [], nodeList), card("Jobs", pause, jobList)),
    ),
  ];
}
