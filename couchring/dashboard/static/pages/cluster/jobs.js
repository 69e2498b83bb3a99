// Moves, splits and merges: those under way, then the last few that ended.

import { path, post, request } from "../../lib/api.js";
import { bytes, duration, listed, phrase, plural } from "../../lib/format.js";
import { confirmDanger } from "../../ui/forms.js";
import { badge, button, footnote, progress, row, rowButton, table, toast, under } from "../../ui/widgets.js";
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

/** Of a job, or of all the work. The server gives these only while something is being copied. */
const paceOf = ({ bytes_per_second: rate, seconds_left: left }) =>
  [rate != null && `${bytes(rate)}/s`, left != null && `${duration(Math.max(1, left))} left`]
    .filter(Boolean)
    .join(" · ");

function advance(job) {
  const reason = job.reason && under(job.reason);
  if (!isUnderWay(job)) return [badge(phrase(job.state), TONES[job.state]), reason];
  const copied = Math.min(job.bytes_copied, job.bytes);
  const step = job.state === "paused" ? "Paused" : phrase(job.step);
  return [
    progress(copied, job.bytes || 1, "Bytes copied"),
    under(`${step} · ${bytes(copied)} of ${bytes(job.bytes)}`),
    job.state !== "paused" && [under(paceOf(job)), reason],
  ];
}

/** Only the server knows what came of it, so its own account is shown. */
const cancel = (id, title, text, verb) =>
  confirmDanger(title, text, verb, async () => {
    const { message, going_on } = await request("DELETE", path("_cluster", "jobs", id));
    toast(message, going_on.length ? "warn" : "info");
  });

function effectOfCancelling(job, requests) {
  if (requests.some((each) => each.db === job.db))
    return `This calls off the whole reshard of ${job.db}. Its other jobs roll back too, but for those that have finished or have switched reads.`;
  const rest = `A rebalance or drain starts no more jobs for ${job.db}.`;
  return `Its shards stay as they were. Other jobs that have begun go on. ${requests.length ? rest : ""}`;
}

function jobRow(job, work, changed) {
  const action = (label, run) => rowButton(label, `${job.db} ${rangeOf(job)}`, () => run().then(changed));
  const verb = job.state === "paused" ? "resume" : "pause";
  const rollBack = () =>
    cancel(job.id, "Roll this job back?", effectOfCancelling(job, work.requests), "Roll back");
  return {
    id: job.id,
    subject: [describeChange(job), under(`${job.db} · ${rangeOf(job)}`)],
    state: advance(job),
    actions:
      isOpen(job) &&
      row(
        !work.paused && action(phrase(verb), () => post(path("_cluster", "jobs", job.id, verb))),
        !hasSwitched(job) && action("Cancel", rollBack),
      ),
  };
}

function requestRow({ id, type, db, node, q, n, state, waits_for }, changed) {
  const title = [type, db ?? node].filter(Boolean).join(" of ");
  const text = "Its jobs roll back, but for those that have finished or have switched reads.";
  const callOff = () => cancel(id, `Call off the ${title}?`, text, "Call off").then(changed);
  return {
    id,
    subject: [`The ${title}`, under([q && `Q=${q}`, n && `N=${n}`].filter(Boolean).join(", "))],
    state: [
      badge(phrase(state), TONES[state] ?? "warn"),
      waits_for.length > 0 && under(`It needs ${listed(waits_for)}.`),
    ],
    actions: rowButton("Call off", `the ${title}`, callOff),
  };
}

const COLUMNS = [
  ["Change", (each) => each.subject, "wrap"],
  ["Progress", (each) => each.state],
  ["", (each) => each.actions, "actions"],
];

export function jobsTable({ work }, changed) {
  const open = work.jobs.filter(isOpen).sort((a, b) => isUnderWay(b) - isUnderWay(a));
  const ended = work.jobs.filter((job) => !isOpen(job)).sort((a, b) => b.updated.localeCompare(a.updated));
  const jobs = [...open.slice(0, MAX_OPEN), ...ended.slice(0, Math.max(0, FEW - open.length))];
  const rows = [
    ...work.requests.slice(0, MAX_OPEN).map((each) => requestRow(each, changed)),
    ...jobs.map((job) => jobRow(job, work, changed)),
  ];
  const waiting = work.planned + Math.max(0, open.length - MAX_OPEN);
  const notes = [
    waiting > 0 && `${plural(waiting, "more change")} to come.`,
    !work.paused && paceOf(work) && `All jobs: ${paceOf(work)}.`,
  ].filter(Boolean);
  const ifNone = work.paused ? "Jobs are paused." : "No shard is being moved, split or merged.";
  return [table(COLUMNS, rows, ifNone, (each) => each.id), notes.length > 0 && footnote(notes.join(" "))];
}
