// Indexing, compaction and replication under way, on every node.

import { get } from "../lib/api.js";
import { h, refill } from "../lib/dom.js";
import { count, moment, phrase, plural, theyAre } from "../lib/format.js";
import { live } from "../ui/live.js";
import { card, footnote, heading, mono, muted, notice, progress, table } from "../ui/widgets.js";

const MAX_SHOWN = 200;

function subject(task) {
  if (task.type === "replication") return mono(`${task.source} → ${task.target}`);
  const [, range, db] = /^shards\/([^/]+)\/(.+)\.\d+$/.exec(task.database) ?? [null, null, task.database];
  return [h("div", {}, db, " ", task.design_document), range && muted(mono(range))];
}

function advance(task) {
  if (task.type === "replication") return `${plural(task.docs_written, "document")} written`;
  if (!task.total_changes) return muted("Running");
  const figures = muted(`${count(task.changes_done)} of ${plural(task.total_changes, "change")}`);
  return [progress(task.changes_done, task.total_changes, "Changes done"), figures];
}

const COLUMNS = [
  ["Task", (task) => phrase(task.type), "strong"],
  ["Subject", subject, "wrap"],
  ["Node", (task) => task.node],
  ["Started", (task) => moment(task.started_on * 1000)],
  ["Progress", advance],
];

/** The rows are in this order too, since the nodes answer in any. */
const keyOf = (task) =>
  [task.type, task.replication_id, task.database, task.design_document, task.index, task.node].join(" ");

async function load(signal) {
  const [tasks, nodes] = await Promise.all([
    get("_active_tasks", {}, signal),
    get("_membership", {}, signal),
  ]);
  tasks.sort((one, other) => keyOf(one).localeCompare(keyOf(other)));
  return { tasks, down: nodes.cluster_nodes.filter((name) => !nodes.all_nodes.includes(name)) };
}

export async function tasksPage(_params, visit) {
  const [notes, list] = [h("div", {}), h("div", {})];
  function draw({ tasks, down }) {
    refill(notes, down.length > 0 && notice(`${theyAre(down)} down. Tasks there are not listed.`, "warn"));
    refill(
      list,
      table(COLUMNS, tasks.slice(0, MAX_SHOWN), "No task is running.", keyOf),
      tasks.length > MAX_SHOWN && footnote(`And ${count(tasks.length - MAX_SHOWN)} more.`),
    );
  }
  const { banner } = await live(visit, load, draw);
  return [
    heading("Tasks", "Indexing, compaction and replication on every node."),
    banner,
    notes,
    card("Running", [], list),
  ];
}
