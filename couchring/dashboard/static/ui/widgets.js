// The small parts that pages are made of.

import { h } from "../lib/dom.js";
import { href } from "../lib/places.js";

const TOAST_MS = 5000;

/** It replaces the last one with the same `topic`. */
export function toast(text, tone = "good", topic = "outcome") {
  const note = h("div", { class: `toast ${tone}`, "data-topic": topic }, text);
  document.querySelector(`.toast[data-topic=${topic}]`)?.remove();
  document.getElementById("toasts").append(note);
  setTimeout(() => note.remove(), tone === "good" ? TOAST_MS : 3 * TOAST_MS);
}

/** Runs the action once at a time. The element is not disabled, since that would take the focus from it. */
export async function busyWith(element, action, report) {
  if (element.hasAttribute("aria-busy")) return;
  element.setAttribute("aria-busy", "true");
  try {
    await action();
  } catch (error) {
    report(error);
  } finally {
    element.removeAttribute("aria-busy");
  }
}

export function button(label, action, attributes = {}) {
  const onclick = (event) => busyWith(event.currentTarget, action, (error) => toast(error.message, "bad"));
  return h("button", { type: "button", onclick, ...attributes }, label);
}

/** A row's button, whose name says which row it is in. */
export const rowButton = (label, subject, action) =>
  button(label, action, { class: "small", "aria-label": `${label} ${subject}` });

export const link = (address, label, attributes = {}) => h("a", { href: address, ...attributes }, label);
export const mono = (text) => h("span", { class: "mono" }, text);
export const muted = (...text) => h("span", { class: "muted" }, text);
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);
export const notice = (content, tone = "") => h("div", { class: `notice ${tone}` }, content);
export const problem = (error) => h("div", { class: "notice bad", role: "alert" }, error.message);

/** A failure to load something, which is never a dead end. */
export const setback = (error, retry) =>
  h("div", { class: "stack" }, problem(error), row(button("Try again", retry)));

export const footnote = (...text) => h("footer", {}, muted(text));
export const under = (...text) => h("small", { class: "under" }, text);
export const empty = (text) => h("p", { class: "empty" }, text);
export const row = (...children) => h("div", { class: "row" }, children);
export const padded = (...children) => h("div", { class: "padded stack" }, children);
export const progress = (done, total, label) =>
  h("progress", { value: done, max: total, "aria-label": label });

export const heading = (title, subtitle, ...actions) =>
  h("div", { class: "heading" }, h("div", {}, h("h1", {}, title), h("p", {}, subtitle)), row(actions));

/** `labels` has one for each page, and all get the same `params`. */
export function tabs(name, labels, current, params) {
  const tab = ([page, label]) =>
    link(href(page, params), label, { "aria-current": page === current && "page" });
  return h("nav", { class: "tabs", "aria-label": name }, Object.entries(labels).map(tab));
}

export function card(title, actions, ...content) {
  const header = h("header", {}, h("h2", {}, title), row(actions));
  return h("section", { class: "card", "aria-label": title }, header, content);
}

/**
 * A column is `[title, cell]` or `[title, cell, class]`, where `cell` makes the content from an item.
 * A live table needs `keyOf`, so that each row stays with its item.
 */
export function table(columns, items, ifNone = "Nothing here.", keyOf = () => null) {
  if (!items.length) return empty(ifNone);
  const head = columns.map(([title, , kind]) => h("th", { scope: "col", class: kind }, title));
  const line = (item) =>
    h(
      "tr",
      { "data-key": keyOf(item) },
      columns.map(([, cell, kind]) => h("td", { class: kind }, cell(item))),
    );
  const whole = h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, items.map(line)));
  return h("div", { class: "scroll" }, whole);
}
