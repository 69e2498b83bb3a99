// The queries that are running anywhere in the cluster, and those that were slow.

import { get, path, request } from "../lib/api.js";
import { h, refill } from "../lib/dom.js";
import { count, duration, moment, theyAre } from "../lib/format.js";
import { href } from "../lib/places.js";
import { confirmDanger } from "../ui/forms.js";
import { live } from "../ui/live.js";
import {
  badge,
  card,
  footnote,
  heading,
  link,
  mono,
  muted,
  notice,
  rowButton,
  table,
  under,
} from "../ui/widgets.js";

const MAX_SHOWN = 100;
const OUTCOMES = {
  200: ["Answered"],
  304: ["Answered"],
  409: ["Stopped", "warn"],
  499: ["Client left", "warn"],
};

const readsAll = ({ route, index }) => index === "_all_docs" && /_find|_aggregate/.test(route);

const COLUMNS = [
  ["Database", ({ db }) => (db ? link(href("documents", { db }), db) : muted("–")), "wrap"],
  [
    "Query",
    (query) => [
      mono(query.route.match(/_[a-z_]+/g).at(-1)),
      under(readsAll(query) ? "No index: it reads every document" : query.index),
    ],
    "wrap",
  ],
  ["User", (query) => query.user ?? muted("Anonymous"), "wrap"],
  ["Node", (query) => query.node],
  ["Rows examined", (query) => count(query.rows_examined), "figure"],
  [
    "Time",
    (query) => [query.waiting_feed && [badge("Waiting feed"), " "], duration(query.ms / 1000)],
    "figure",
  ],
];

const SLOW_COLUMNS = [
  ...COLUMNS,
  ["Ended", (query) => moment(query.ended * 1000)],
  ["Outcome", ({ status }) => badge(...(OUTCOMES[status] ?? [`Error ${status}`, "bad"]))],
];

const stop = ({ id }) =>
  confirmDanger("Stop this query?", "Its client gets an error, or an answer that is cut short.", "Stop", () =>
    request("DELETE", path("_cluster", "queries", id), { messages: { 404: "It has ended by itself." } }),
  );

const listOf = (columns, { queries }, ifNone) => [
  table(columns, queries.slice(0, MAX_SHOWN), ifNone, (query) => query.id),
  queries.length > MAX_SHOWN && footnote(`And ${count(queries.length - MAX_SHOWN)} more.`),
];

export async function queriesPage(_params, visit) {
  const [notes, runningList, slowList] = [h("div", {}), h("div", {}), h("div", {})];
  const columns = [
    ...COLUMNS,
    ["", (query) => rowButton("Stop", `${query.db} ${query.id}`, () => stop(query).then(refresh)), "actions"],
  ];
  const load = (signal) =>
    Promise.all(["queries", "slow_queries"].map((name) => get(`_cluster/${name}`, {}, signal)));
  function draw([running, slow]) {
    const missing = running.missing_nodes;
    const gap = `${theyAre(missing)} down or not upgraded. Queries there are not listed.`;
    refill(notes, missing.length > 0 && notice(gap, "warn"));
    refill(runningList, listOf(columns, running, "No query is running."));
    refill(slowList, listOf(SLOW_COLUMNS, slow, "No query has been slow since the nodes started."));
  }
  const { banner, refresh } = await live(visit, load, draw);
  const limit = link(href("configuration", { filter: "slow_query_ms" }), "What counts as slow");
  return [
    heading("Queries", "On every node. Selectors, keys and ids are not shown."),
    banner,
    notes,
    card("Running", [], runningList),
    card("Slow", limit, slowList),
  ];
}
