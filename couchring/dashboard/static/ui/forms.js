// Forms and dialogs. A failure is shown in the form, which keeps what was typed.

import { fill, h } from "../lib/dom.js";
import { busyWith, button, problem, row } from "./widgets.js";

export const field = (label, control) => h("label", { class: "field" }, h("span", {}, label), control);

export const input = (label, name, attributes = {}) =>
  field(label, h("input", { name, autocomplete: "off", spellcheck: "false", ...attributes }));

export const checkbox = (label, name, checked = false) =>
  h("label", { class: "check" }, h("input", { type: "checkbox", name, checked }), label);

export const submit = (label, tone = "primary") => h("button", { type: "submit", class: tone }, label);

/** `action` gets the values by name. Ctrl+Enter submits from an editor, where Enter is a new line. */
export function form(action, ...children) {
  const failure = h("div", { class: "failure" });
  const run = () => action(Object.fromEntries(new FormData(element)));
  const onsubmit = (event) => {
    event.preventDefault();
    fill(failure);
    busyWith(element, run, (error) => fill(failure, problem(error)));
  };
  const onkeydown = (event) => {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    element.requestSubmit();
  };
  // The last child holds the buttons.
  const parts = [children.slice(0, -1), failure, children.at(-1)];
  const element = h("form", { class: "stack", onsubmit, onkeydown }, parts);
  return element;
}

/** Resolves to whether the action was carried out. It stays open if the action fails or returns false. */
export function dialog({ title, content, verb, action, tone, wide = false }) {
  const act = async (values) => {
    if ((await action(values)) !== false) element.close("done");
  };
  const buttons = row(
    button("Cancel", () => element.close()),
    submit(verb, tone),
  );
  const attributes = { "aria-label": title, class: wide && "wide" };
  const element = h("dialog", attributes, form(act, h("h2", {}, title), content, buttons));
  const leave = () => element.close();
  document.body.append(element);
  element.showModal();
  addEventListener("hashchange", leave);
  return new Promise((resolve) => {
    element.addEventListener("close", () => {
      removeEventListener("hashchange", leave);
      element.remove();
      resolve(element.returnValue === "done");
    });
  });
}

export const confirmDanger = (title, text, verb, action) =>
  dialog({ title, content: h("p", {}, text), verb, action, tone: "danger" });

/** Calls back once typing pauses. */
export function filterBox(label, onChange) {
  let timer;
  const oninput = ({ target }) => {
    clearTimeout(timer);
    timer = setTimeout(() => onChange(target.value), 150);
  };
  return h("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    spellcheck: "false",
    oninput,
  });
}
