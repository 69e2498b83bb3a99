// JSON with colours: to read, and to edit.

import { fill, h } from "../lib/dom.js";
import { JsonError, compact, parse, pretty } from "../lib/json.js";

// Colouring is redone at each key, which would make a larger text slow to type in.
const MAX_COLOURED = 50_000;
const MAX_PREVIEW = 240;
const TOKEN = /("(?:[^"\\]|\\.)*"(?: *:)?|-?\d[\d.eE+-]*|\b(?:true|false|null)\b)/;

function kindOf(token) {
  if (token[0] === '"') return token.endsWith(":") ? "name" : "string";
  return /^[a-z]/.test(token) ? "word" : "number";
}

function coloured(text) {
  if (text.length > MAX_COLOURED) return text;
  return text
    .split(TOKEN)
    .map((part, at) => (at % 2 ? h("span", { class: `json-${kindOf(part)}` }, part) : part));
}

export const codeBlock = (value) => h("pre", { class: "code" }, coloured(pretty(value)));

export function codeLine(value) {
  const text = compact(value);
  return h("code", {}, coloured(text.length > MAX_PREVIEW ? text.slice(0, MAX_PREVIEW) + "…" : text));
}

function keepIndent(event) {
  if (event.key !== "Enter" || event.ctrlKey || event.metaKey || event.isComposing) return;
  const before = event.target.value.slice(0, event.target.selectionStart);
  const indent =
    /^ */.exec(before.slice(before.lastIndexOf("\n") + 1))[0] + (/[{[]$/.test(before) ? "  " : "");
  // Unlike setting the value, this can be undone.
  if (document.execCommand("insertText", false, "\n" + indent)) event.preventDefault();
}

/** A transparent textarea over a coloured copy of its text. Tab leaves it, as it does any field. */
export function editor(label, initial) {
  const area = h("textarea", {
    "aria-label": label,
    spellcheck: "false",
    onkeydown: keepIndent,
    oninput: paint,
  });
  const copy = h("div", { class: "copy", "aria-hidden": "true" });
  const element = h("div", { class: "editor" }, copy, area);

  function paint() {
    const plain = area.value.length > MAX_COLOURED;
    element.classList.toggle("plain", plain);
    fill(copy, plain ? [] : area.value.split("\n").map((line) => h("div", {}, coloured(line))));
  }

  function set(value) {
    area.value = pretty(value);
    paint();
  }

  /** Throws unless the text is a JSON object, and puts the caret at the fault. */
  function read() {
    try {
      const value = parse(area.value);
      if (value instanceof Map) return value;
      throw new JsonError(area.value, 0, "an object");
    } catch (error) {
      area.focus();
      area.setSelectionRange(error.position, error.position);
      throw error;
    }
  }

  set(initial);
  const saved = area.value;
  return { element, set, read, hasChanges: () => area.value !== saved };
}
