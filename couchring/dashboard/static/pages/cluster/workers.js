// The processes of a node that has several.

import { get, path } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { bytes, count, duration, phrase } from "../../lib/format.js";
import { dialog } from "../../ui/forms.js";
import { badge, button, muted, table } from "../../ui/widgets.js";

function stateOf({ up, state, membership }) {
  if (!up) return badge("Down", "bad");
  return membership === "draining"
    ? badge("Draining", "info")
    : badge(phrase(state), state === "serving" ? "good" : "warn");
}

async function showWorkers({ name, workers }) {
  const processes = (await get(path("_node", name, "_system"))).workers;
  const figure = (show) => (worker) => {
    const process = processes.find((each) => each.number === worker.number);
    return process ? show(process) : muted("–");
  };
  const columns = [
    ["Worker", (worker) => worker.number],
    ["State", stateOf],
    ["Behind", (worker) => count(worker.copies_behind), "figure"],
    ["Hints", (worker) => count(worker.hints), "figure"],
    ["Process", figure((process) => process.pid), "figure"],
    ["Processor time", figure((process) => duration(process.cpu_seconds)), "figure"],
    ["Memory", figure((process) => bytes(process.memory.processes)), "figure"],
  ];
  const content = h("div", { class: "card plan" }, table(columns, workers));
  await dialog({ title: `Workers of ${name}`, content, wide: true });
}

/** A node of the first release lists none. */
export function workersButton(node) {
  const { workers = [] } = node;
  if (workers.length < 2 || !node.up) return null;
  const up = workers.filter((each) => each.up).length;
  const attributes = {
    class: up < workers.length ? "quiet text-warn" : "quiet",
    "aria-label": `Workers of ${node.name}`,
  };
  return button(`${up} of ${workers.length} workers up`, () => showWorkers(node), attributes);
}
