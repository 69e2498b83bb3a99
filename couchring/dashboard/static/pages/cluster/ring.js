// One database as a ring. A slice is a shard: its lead is the outer band, and its other copies lie within.

import { h, svg } from "../../lib/dom.js";
import { plural } from "../../lib/format.js";
import { badge, empty, mono, row, table } from "../../ui/widgets.js";
import { colourOf, nodeChip } from "./colours.js";
import { hasSwitched, isUnderWay } from "./jobs.js";

const HASHES = 2 ** 32;
const RADIUS = { label: 190, outer: 172, lead: 140, inner: 100, coming: 84 };
const GAP = 3;
const MAX_LABELS = 24;

const turnsOf = (range) => range.split("-").map((edge, isEnd) => (parseInt(edge, 16) + isEnd) / HASHES);

function point(turn, radius) {
  const angle = 2 * Math.PI * turn;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)].map((each) => each.toFixed(2));
}

function band(range, outer, inner, kind, title) {
  const [begin, end] = turnsOf(range);
  const edges = (radius) => {
    const gap = Math.min(GAP / (4 * Math.PI * radius), (end - begin) / 6);
    return [point(begin + gap, radius), point(end - gap, radius)];
  };
  const [[a, b], [d, c]] = [edges(outer), edges(inner)];
  const large = Number(end - begin > 0.5);
  const outline = `M${a}A${outer},${outer} 0 ${large} 1 ${b}L${c}A${inner},${inner} 0 ${large} 0 ${d}Z`;
  return svg("path", { d: outline, class: kind }, svg("title", {}, `${range}: ${title}`));
}

/** A band for each name, sharing the space between two radii. */
function bands(range, names, outer, inner, describe) {
  const step = Math.min((outer - inner) / names.length, 20);
  const gap = Math.min(GAP, step / 4);
  return names.map((name, at) =>
    band(range, outer - at * step - gap, outer - (at + 1) * step, ...describe(name)),
  );
}

function slice({ range, holders, lead }, nodes) {
  const copy = (name) => {
    const colour = colourOf(name, nodes);
    return [`copy ${colour}`, `copy on ${name}${colour === "node-down" ? ", which is down" : ""}`];
  };
  const [kind, title] = lead
    ? [`lead ${colourOf(lead, nodes)}`, `led by ${lead}`]
    : ["lost", "no copy is available"];
  const others = holders.filter((name) => name !== lead);
  return [
    band(range, RADIUS.outer, RADIUS.lead, kind, title),
    bands(range, others, RADIUS.lead, RADIUS.inner, copy),
  ];
}

function label({ range, lead = "none" }) {
  const [begin, end] = turnsOf(range);
  if (end - begin < 0.99 / MAX_LABELS) return null;
  const middle = (begin + end) / 2;
  const [x, y] = point(middle, RADIUS.label - 4);
  const upright = 360 * middle + (middle > 0.25 && middle < 0.75 ? 180 : 0);
  const transform = `translate(${x} ${y}) rotate(${upright.toFixed(1)})`;
  return svg("text", { class: "label", transform }, shortened(lead, Math.floor(150 * (end - begin))));
}

function incoming(job, nodes) {
  return Object.entries(job.to).map(([range, holders]) => {
    const fresh = holders.filter((name) => !job.from[range]?.includes(name));
    const describe = (name) => [`coming ${colourOf(name, nodes)}`, `being copied to ${name}`];
    return bands(range, fresh, RADIUS.inner - GAP, RADIUS.coming, describe);
  });
}

const shortened = (text, most) => (text.length > most ? text.slice(0, most - 1) + "…" : text);

function legend() {
  const key = (kind, text) => h("span", {}, h("i", { class: kind }), text);
  const keys = [key("lead", "Lead"), key("copy", "Copy"), key("coming", "Being copied"), key("down", "Down")];
  return h("div", { class: "legend" }, keys);
}

export function ring({ db, shards, cluster: { nodes }, work }) {
  if (!shards) return empty(db ? `${db} does not exist.` : "Create a database to see its ring.");
  const copies = Math.min(...shards.map((shard) => shard.holders.length));
  const summary = `${plural(shards.length, "shard")} × ${plural(copies, "copy", "copies")}`;
  const picture = svg(
    "svg",
    {
      class: "ring",
      viewBox: "-200 -200 400 400",
      role: "img",
      "aria-label": `The ring of ${db}: ${summary}`,
    },
    shards.map((shard) => [slice(shard, nodes), label(shard)]),
    work.jobs
      .filter((job) => job.db === db && isUnderWay(job) && !hasSwitched(job))
      .map((job) => incoming(job, nodes)),
    svg("text", { class: "name", y: -9 }, shortened(db, 14)),
    svg("text", { class: "label", y: 14 }, summary),
  );
  return [picture, legend()];
}

export function shardsTable({ shards, cluster: { nodes } }) {
  const others = ({ holders, lead }) =>
    holders.filter((name) => name !== lead).map((name) => nodeChip(name, nodes));
  const columns = [
    ["Range", (shard) => mono(shard.range)],
    ["Lead", (shard) => (shard.lead ? nodeChip(shard.lead, nodes) : badge("None", "bad"))],
    ["Other copies", (shard) => row(others(shard))],
  ];
  return table(columns, shards ?? []);
}
