// JSON and JavaScript with colours: to read, and to edit.

import { fill, h } from "../lib/dom.js";
import { JsonError, compact, parse, pretty } from "../lib/json.js";

// Colouring is redone at each key, which would make a larger text slow to type in.
const MAX_COLOURED = 50_000;
const MAX_PREVIEW = 240;
const TOKEN = /("(?:[^"\\]|\\.)*"(?: *:)?|-?\d[\d.eE+-]*|\b(?:true|false|null)\b)/;
const SCRIPT_TOKEN = new RegExp(
  String.raw`(\/\/.*|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|\b\d[\d.]*|\b(?:true|false|null|undefined|` +
    String.raw`function|return|if|else|for|while|of|in|var|let|const|new|typeof|throw|try|catch)\b)`,
);

function kindOf(token) {
  if (token[0] === "/") return "comment";
  if (`"'`.includes(token[0])) return token.endsWith(":") ? "name" : "string";
  return /^[a-z]/.test(token) ? "word" : "number";
}

function coloured(text, token = TOKEN) {
  if (text.length > MAX_COLOURED) return text;
  return text
    .split(token)
    .map((part, at) => (at % 2 ? h("span", { class: `json-${kindOf(part)}` }, part) : part));
}

export const codeBlock = (value) => h("pre", { class: "code" }, coloured(pretty(value)));

export const scriptBlock = (text) => h("pre", { class: "code" }, coloured(text, SCRIPT_TOKEN));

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
function textEditor(label, initial, token, name) {
  const area = h("textarea", {
    "aria-label": label,
    name,
    spellcheck: "false",
    onkeydown: keepIndent,
    oninput: paint,
  });
  const copy = h("div", { class: "copy", "aria-hidden": "true" });
  const element = h("div", { class: "editor" }, copy, area);

  function paint() {
    const plain = area.value.length > MAX_COLOURED;
    element.classList.toggle("plain", plain);
    fill(copy, plain ? [] : area.value.split("\n").map((line) => h("div", {}, coloured(line, token))));
  }

  function setText(text) {
    area.value = text;
    paint();
  }

  setText(initial);
  let saved = area.value;
  return {
    element,
    area,
    setText,
    text: () => area.value,
    hasChanges: () => area.value !== saved,
    /** Takes the text that was sent, since more may have been typed while it was on its way. */
    markSaved: (text) => (saved = text),
  };
}

export const scriptEditor = (label, text) => textEditor(label, text, SCRIPT_TOKEN);

/** For a JSON object. A string is taken as its text, and a `name` puts the text among a form's values. */
export function editor(label, initial, name) {
  const base = textEditor(label, typeof initial === "string" ? initial : pretty(initial), TOKEN, name);
  const { area } = base;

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

  return { ...base, read, set: (value) => base.setText(pretty(value)) };
}
