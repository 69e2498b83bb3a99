// Indexing, compaction and replication under way, on every node.

import { get } from "../lib/api.js";
import { h, refill } from "../lib/dom.js";
import { count, moment, phrase, plural } from "../lib/format.js";
import { live } from "../ui/live.js";
import { card, heading, mono, muted, progress, table } from "../ui/widgets.js";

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

export async function tasksPage(_params, signal) {
  const list = h("div", {});
  const draw = (tasks) =>
    refill(
      list,
      table(COLUMNS, tasks.slice(0, MAX_SHOWN), "No task is running."),
      tasks.length > MAX_SHOWN && h("footer", {}, muted(`And ${count(tasks.length - MAX_SHOWN)} more.`)),
    );
  const { banner } = await live(signal, () => get("_active_tasks"), draw);
  return [
    heading("Tasks", "Indexing, compaction and replication on every node."),
    banner,
    card("Running", [], list),
  ];
}
