// Replications: those of the _replicator database, and any others that are running.

import { get, post, request } from "../lib/api.js";
import { deleteDocument, liveRevisions } from "../lib/documents.js";
import { h, refill } from "../lib/dom.js";
import { ifMissing } from "../lib/errors.js";
import { count, phrase, plural } from "../lib/format.js";
import { href } from "../lib/places.js";
import { checkbox, confirmDanger, dialog, fields, input } from "../ui/forms.js";
import { live } from "../ui/live.js";
import {
  badge,
  button,
  card,
  footnote,
  heading,
  link,
  mono,
  muted,
  rowButton,
  table,
  toast,
} from "../ui/widgets.js";

const MAX_SHOWN = 200;
const TONES = { running: "info", completed: "good", crashing: "warn", error: "bad", failed: "bad" };
const STATE_AFTER = { started: "running", crashed: "crashing" };

const keyOf = (job) => (job.doc_id ? `${job.database} ${job.doc_id}` : job.id);

async function load(signal) {
  const [stored, running] = await Promise.all([
    get("_scheduler/docs", { limit: MAX_SHOWN }, signal).catch(ifMissing({ docs: [], total_rows: 0 })),
    get("_scheduler/jobs", { limit: MAX_SHOWN }, signal),
  ]);
  const others = running.jobs
    .filter((job) => job.database !== "_replicator")
    .map((job) => ({ ...job, state: STATE_AFTER[job.history[0]?.type] ?? "pending" }))
    .sort((one, other) => keyOf(one).localeCompare(keyOf(other)));
  const partial = Math.max(stored.total_rows, running.total_rows) > MAX_SHOWN;
  return { rows: [...stored.docs, ...others], partial };
}

function endpoint(values, side) {
  const [url, username, password] = ["", "_user", "_password"].map((suffix) => values[side + suffix]);
  return username ? { url, auth: { basic: { username, password } } } : url;
}

const endpointFields = (side) => [
  input(`${phrase(side)} URL`, side, {
    type: "url",
    required: true,
    placeholder: "http://host:5984/database",
  }),
  fields(
    input(`${phrase(side)} user`, side + "_user"),
    input(`${phrase(side)} password`, side + "_password", { type: "password", autocomplete: "new-password" }),
  ),
];

async function store(values) {
  const doc = {
    ...(values.id && { _id: values.id }),
    source: endpoint(values, "source"),
    target: endpoint(values, "target"),
    continuous: !!values.continuous,
    create_target: !!values.create_target,
  };
  const taken = { 409: "A replication of that name exists already. Choose another name." };
  await post("_replicator", doc, taken).catch(async (error) => {
    if (error.status !== 404) throw error;
    await request("PUT", "_replicator");
    await post("_replicator", doc, taken);
  });
  toast("The replication is saved.");
}

const create = () =>
  dialog({
    title: "New replication",
    content: [
      input("Name", "id", { placeholder: "Optional" }),
      endpointFields("source"),
      endpointFields("target"),
      checkbox("Continuous", "continuous"),
      checkbox("Create the target if it is missing", "create_target", true),
    ],
    verb: "Start",
    action: store,
  });

const remove = ({ database, doc_id, id }) =>
  confirmDanger("Delete this replication?", "It stops. What it has copied stays.", "Delete", async () => {
    if (!doc_id) return post("_replicate", { replication_id: id, cancel: true });
    return deleteDocument(database, doc_id, await liveRevisions(database, doc_id));
  });

function advance({ info }) {
  if (info?.error) return h("span", { class: "text-bad" }, info.error);
  if (info?.docs_written == null) return muted("–");
  return [
    h("div", {}, `${plural(info.docs_written, "document")} written`),
    info.changes_pending > 0 && h("div", { class: "muted" }, `${count(info.changes_pending)} to go`),
    info.doc_write_failures > 0 &&
      h("div", { class: "text-bad" }, `${count(info.doc_write_failures)} refused`),
  ];
}

const name = ({ database, doc_id }) =>
  doc_id
    ? link(href("document", { db: database, id: doc_id }), doc_id, { class: "strong" })
    : muted("Transient");

export async function replicationsPage(_params, visit) {
  const list = h("div", {});
  const columns = [
    ["Name", name, "wrap"],
    ["Source and target", (job) => [h("div", {}, mono(job.source)), mono(`→ ${job.target}`)], "wrap"],
    ["State", (job) => badge(phrase(job.state), TONES[job.state])],
    ["Progress", advance, "wrap"],
    ["Node", (job) => job.node ?? muted("–")],
    ["", (job) => rowButton("Delete", job.doc_id ?? job.id, () => remove(job).then(refresh)), "actions"],
  ];
  const draw = ({ rows, partial }) =>
    refill(
      list,
      table(columns, rows, "No replications.", keyOf),
      partial && footnote(`Only the first ${MAX_SHOWN} are shown.`),
    );
  const { banner, refresh } = await live(visit, load, draw);
  const add = button("New replication", () => create().then(refresh), { class: "primary" });
  return [
    heading("Replications", "Copying between databases, here or on other servers.", add),
    banner,
    card("All replications", [], list),
  ];
}
