// Forms and dialogs. A failure is shown in the form, which keeps what was typed.

import { fill, h } from "../lib/dom.js";
import { watchForChanges } from "../lib/places.js";
import { busyWith, button, problem, row, toast } from "./widgets.js";

export const field = (label, control) => h("label", { class: "field" }, h("span", {}, label), control);

export const input = (label, name, attributes = {}) =>
  field(label, h("input", { name, autocomplete: "off", spellcheck: "false", ...attributes }));

export const fields = (...children) => h("div", { class: "fields" }, children);

/** For a list whose items may hold commas and spaces. */
export const lines = (label, name, items = []) =>
  field(
    label,
    h(
      "textarea",
      { name, rows: 3, spellcheck: "false", placeholder: "One on each line", "aria-label": label },
      items.join("\n"),
    ),
  );

/** `options` are pairs of a value and its label. */
export const select = (label, options, chosen, attributes = {}) =>
  h(
    "select",
    { "aria-label": label, ...attributes },
    options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)),
  );

export const checkbox = (label, name, checked = false) =>
  h("label", { class: "check" }, h("input", { type: "checkbox", name, checked }), label);

export const submit = (label, tone = "primary") => h("button", { type: "submit", class: tone }, label);

/** For a form that goes away when its action succeeds, and with it whatever was typed meanwhile. */
export async function whileLocked(elements, promise) {
  const focused = document.activeElement;
  for (const each of elements) each.inert = true;
  try {
    return await promise;
  } finally {
    for (const each of elements) each.inert = false;
    if (document.activeElement === document.body) focused.focus();
  }
}

/** `action` gets the values by name. Ctrl+Enter submits from an editor, where Enter is a new line. */
export function form(action, ...children) {
  const failure = h("div", { class: "failure" });
  const run = () => action(Object.fromEntries(new FormData(element)));
  // The user may have gone on to another page, and must still hear of it.
  const report = (error) =>
    element.isConnected ? fill(failure, problem(error)) : toast(error.message, "bad");
  const onsubmit = (event) => {
    event.preventDefault();
    fill(failure);
    busyWith(element, run, report);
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

/**
 * Resolves to whether the action was carried out. It stays open if the action fails or returns false.
 * It asks before it drops what was typed, unless that is `trivial`. With no `verb` it only informs.
 */
export function dialog({ title, content, verb, action, tone, wide = false, trivial = false }) {
  let acting = null;
  const act = async (values) => {
    acting = (async () => (await action(values)) !== false)();
    if (await whileLocked([inputs], acting)) element.close("done");
  };
  const typed = () => JSON.stringify([...new FormData(body)]);
  const hasChanges = () => !trivial && element.open && typed() !== untouched;
  const mayClose = () => !hasChanges() || confirm("Close without saving what you typed?");
  const buttons = row(
    button(verb ? "Cancel" : "Close", () => mayClose() && element.close()),
    verb && submit(verb, tone),
  );
  const inputs = h("div", { class: "stack" }, content);
  const body = form(act, h("h2", {}, title), inputs, buttons);
  // A browser lets a page refuse only one `cancel` in a row, so the key itself is taken.
  const onkeydown = (event) => {
    if (event.key !== "Escape") return;
    event.preventDefault();
    if (mayClose()) element.close();
  };
  const element = h("dialog", { "aria-label": title, class: wide && "wide", onkeydown }, body);
  const untouched = typed();
  const stopWatching = watchForChanges(hasChanges);
  document.body.append(element);
  element.showModal();
  return new Promise((resolve) => {
    element.addEventListener("close", () => {
      stopWatching();
      element.remove();
      if (body.hasAttribute("aria-busy") && !element.returnValue)
        toast("The request was sent already, and may still be carried out.", "warn");
      resolve(acting?.catch(() => false) ?? false);
    });
  });
}

export const confirmDanger = (title, text, verb, action) =>
  dialog({ title, content: h("p", {}, text), verb, action, tone: "danger" });

/** Calls back once typing pauses. */
export function filterBox(label, value, onChange) {
  let timer;
  const oninput = ({ target }) => {
    clearTimeout(timer);
    timer = setTimeout(() => onChange(target.value), 150);
  };
  const attributes = { type: "search", placeholder: label, "aria-label": label, spellcheck: "false" };
  return h("input", { ...attributes, value, oninput });
}
