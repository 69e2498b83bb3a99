// The settings of one node, with where each value comes from.

import { exchange, get, path } from "../lib/api.js";
import { h, refill } from "../lib/dom.js";
import { href } from "../lib/places.js";
import { checkbox, dialog, field, fields, filterBox, input, select } from "../ui/forms.js";
import {
  badge,
  button,
  card,
  heading,
  link,
  mono,
  muted,
  row,
  rowButton,
  table,
  toast,
  under,
} from "../ui/widgets.js";

const SOURCES = {
  node: ["This node", "warn"],
  file: ["INI file", "warn"],
  start: ["Set at start"],
  cluster: ["Cluster", "info"],
  default: ["Default"],
};

const isSecret = ({ section, key }) =>
  ["admins", "jwt_keys"].includes(section) || /(secret|password)$/.test(key);
const nameOf = ({ section, key }) => `[${section}] ${key}`;

/** The manual's backticks, as code. */
const prose = (text) => text.split("`").map((part, at) => (at % 2 ? mono(part) : part));

function shown(setting, value) {
  if (!value) return muted("None");
  return isSecret(setting) ? muted("Hidden") : mono(value);
}

/** For one node, or with null for all. A null value removes the key. The server may say that it will not hold. */
export async function changeSetting(node, section, key, value) {
  const root = node ? path("_node", node, "_config") : "_cluster/config";
  const messages = { 404: "The value is not set there. It may come from a node's INI file." };
  const options = { body: value ?? undefined, messages };
  const { headers } = await exchange(value ? "PUT" : "DELETE", `${root}/${path(section, key)}`, options);
  const warnings = [...(headers.get("Warning") ?? "").matchAll(/"([^"]*)"/g)].map((match) => match[1]);
  toast(warnings.length ? `Saved, but ${warnings.join("; ")}.` : "Saved.", warnings.length ? "warn" : "good");
}

/** With no `setting`, for a key that is not listed. */
function edit(node, setting) {
  const isOwn = ["node", "file"].includes(setting?.source);
  const scopes = [
    ["", "Every node"],
    [node, `Only ${node}`],
  ];
  const required = { required: true };
  const value = setting && isSecret(setting) ? { type: "password" } : { value: setting?.value };
  return dialog({
    title: setting ? nameOf(setting) : "New setting",
    content: [
      setting
        ? muted(prose(setting.purpose))
        : fields(input("Section", "section", required), input("Key", "key", required)),
      input("Value", "value", { ...required, class: "mono", ...value }),
      field("Holds for", select("Holds for", scopes, isOwn ? node : "", { name: "node" })),
    ],
    verb: "Save",
    action(values) {
      const { section, key } = setting ?? values;
      return changeSetting(values.node, section, key, values.value);
    },
  });
}

/** Takes away the highest value that can be taken away through the API. */
function reset(node, setting, given) {
  const whose = given.source === "node" ? `${node}'s own value` : "the value for every node";
  const next = setting.given[setting.given.indexOf(given) + 1];
  const then = next
    ? [" In its place comes ", shown(setting, next.value), ` (${SOURCES[next.source][0]}).`]
    : [];
  return dialog({
    title: `Reset ${nameOf(setting)}?`,
    content: h("p", {}, `This removes ${whose}.`, then),
    verb: "Reset",
    action: () => changeSetting(given.source === "node" ? node : null, given.section, setting.key, null),
  });
}

function origin(setting) {
  const hidden = setting.given.filter((each) => each.source !== setting.source);
  return [
    badge(...SOURCES[setting.source]),
    hidden.map((each) => under(`${SOURCES[each.source][0]}: `, shown(setting, each.value))),
  ];
}

export async function configurationPage(params, visit) {
  const read = () => get(path("_node", params.node ?? "_local", "_settings"));
  let [{ node, settings }, { all_nodes: nodes }] = await Promise.all([read(), get("_membership")]);
  // Behind a balancer, `_local` is another node each time.
  params.node = node;
  visit.remember({ node });
  const list = h("div", {});

  async function after(changed) {
    if (!changed) return;
    ({ settings } = await read());
    draw();
  }

  function actions(setting) {
    if (setting.section === "admins") return link(href("users"), "Users");
    if (setting.source === "start") return null;
    const top = setting.given[0];
    const action = (label, run) => rowButton(label, nameOf(setting), () => run().then(after));
    return row(
      ["node", "cluster"].includes(top?.source) && action("Reset", () => reset(node, setting, top)),
      action("Change", () => edit(node, setting)),
    );
  }

  const about = (setting) => [
    h("span", { class: "mono strong" }, nameOf(setting)),
    setting.known ? under(prose(setting.purpose)) : [" ", badge("No effect", "warn")],
  ];
  const columns = [
    ["Setting", about, "wrap"],
    ["Value", (setting) => shown(setting, setting.value), "wrap"],
    ["Comes from", origin, "wrap"],
    ["", actions, "actions"],
  ];

  function draw() {
    const { filter = "", set } = visit.params;
    const fits = (each) => `${nameOf(each)} ${each.purpose}`.toLowerCase().includes(filter.toLowerCase());
    const isSet = (each) => each.given.some(({ source }) => source !== "default");
    const rows = settings.filter((each) => fits(each) && (!set || isSet(each)));
    refill(list, table(columns, rows, "No setting matches.", nameOf));
  }

  function narrow(wanted) {
    visit.remember(wanted);
    draw();
  }

  const onlySet = checkbox("Only those that are set", "set", !!params.set);
  onlySet.addEventListener("change", ({ target }) => narrow({ set: target.checked ? "1" : "" }));
  const onchange = ({ target }) => visit.go("configuration", { ...visit.params, node: target.value });
  const options = nodes.map((name) => [name, name]);
  draw();
  return [
    heading(
      "Configuration",
      "A node's own value wins over its INI file, that over the cluster's, and that over the default.",
      select("Node", options, node, { onchange }),
      button("New setting", () => edit(node, null).then(after)),
    ),
    card("Settings", [onlySet, filterBox("Filter", params.filter, (filter) => narrow({ filter }))], list),
  ];
}
