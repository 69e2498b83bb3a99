// What surrounds every page: the navigation and the user's name.

import { session } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { phrase } from "../lib/format.js";
import { href } from "../lib/places.js";
import { icon } from "./icons.js";
import { toggleTheme } from "./theme.js";
import { button } from "./widgets.js";

const SECTIONS = ["cluster", "databases", "users", "replications", "tasks", "queries", "configuration"];

export const isForAdmins = (page) => page !== "databases" && [...SECTIONS, "disk", "deleted"].includes(page);

export const brand = () => h("div", { class: "brand" }, h("img", { src: "logo.svg", alt: "" }), "couchring");

export function shell(page, content, logOut) {
  const current = SECTIONS.includes(page) ? page : "databases";
  const entry = (name) =>
    h("a", { href: href(name), "aria-current": name === current && "page" }, icon(name), phrase(name));
  const tool = (name, label, action) => button(icon(name), action, { "aria-label": label, title: label });
  const sidebar = h(
    "header",
    { class: "sidebar" },
    brand(),
    h("nav", { "aria-label": "Main" }, (session.isAdmin ? SECTIONS : ["databases"]).map(entry)),
    h(
      "div",
      { class: "account" },
      h("span", { class: "clip" }, session.name),
      tool("theme", "Switch between light and dark", toggleTheme),
      tool("leave", "Log out", logOut),
    ),
  );
  return h("div", { class: "shell" }, sidebar, h("main", { tabindex: -1 }, content));
}
