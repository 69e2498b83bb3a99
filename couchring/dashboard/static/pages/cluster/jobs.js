// Moves, splits and merges: those under way, then the last few that ended.

import { path, post, request } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { bytes, phrase, plural } from "../../lib/format.js";
import { confirmDanger } from "../../ui/forms.js";
import { badge, button, muted, progress, row, rowButton, table } from "../../ui/widgets.js";
import { describeChange, rangeOf } from "./changes.js";

const MAX_OPEN = 20;
const FEW = 3;
const TONES = { running: "info", paused: "warn", done: "good", failed: "bad" };

export const isOpen = (job) => ["queued", "running", "paused"].includes(job.state);
export const hasSwitched = (job) => job.step === "switch_reads";
export const isUnderWay = (job) => isOpen(job) && job.step !== "queued";

export function pauseAllButton({ work }, changed) {
  const verb = work.paused ? "resume" : "pause";
  return button(`${phrase(verb)} all`, () => post(`_cluster/jobs/${verb}`).then(changed), { class: "small" });
}

function advance(job) {
  const reason = job.reason && h("small", { class: "under" }, job.reason);
  if (!isUnderWay(job)) return [badge(phrase(job.state), TONES[job.state]), reason];
  const copied = Math.min(job.bytes_copied, job.bytes);
  const step = job.state === "paused" ? "Paused" : phrase(job.step);
  return [
    progress(copied, job.bytes || 1, "Bytes copied"),
    h("small", { class: "under" }, `${step} · ${bytes(copied)} of ${bytes(job.bytes)}`),
    job.state !== "paused" && reason,
  ];
}

function actions(job, allPaused, changed) {
  const address = path("_cluster", "jobs", job.id);
  const action = (label, run) => rowButton(label, `${job.db} ${rangeOf(job)}`, () => run().then(changed));
  const verb = job.state === "paused" ? "resume" : "pause";
  const text = "The shards stay as they were, and the rest of this database's change is called off.";
  const cancel = () =>
    confirmDanger("Roll this job back?", text, "Roll back", () => request("DELETE", address));
  return row(
    !allPaused && action(phrase(verb), () => post(`${address}/${verb}`)),
    !hasSwitched(job) && action("Cancel", cancel),
  );
}

export function jobsTable({ work }, changed) {
  const open = work.jobs.filter(isOpen).sort((a, b) => isUnderWay(b) - isUnderWay(a));
  const ended = work.jobs.filter((job) => !isOpen(job)).sort((a, b) => b.updated.localeCompare(a.updated));
  const shown = [...open.slice(0, MAX_OPEN), ...ended.slice(0, Math.max(0, FEW - open.length))];
  const waiting = work.planned + Math.max(0, open.length - MAX_OPEN);
  const subject = (job) => [
    describeChange(job),
    h("small", { class: "under" }, `${job.db} · ${rangeOf(job)}`),
  ];
  const columns = [
    ["Change", subject],
    ["Progress", advance],
    ["", (job) => isOpen(job) && actions(job, work.paused, changed), "actions"],
  ];
  return [
    table(columns, shown, work.paused ? "Jobs are paused." : "No shard is being moved, split or merged."),
    waiting > 0 && h("footer", {}, muted(`${plural(waiting, "more change")} to come.`)),
  ];
}
