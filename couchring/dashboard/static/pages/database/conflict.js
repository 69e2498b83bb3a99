// A document's live revisions side by side, and making one of them.

import { documentPath, getExact, post } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { bytes, plural, shortRev } from "../../lib/format.js";
import { same, without } from "../../lib/json.js";
import { href, watchForChanges } from "../../lib/places.js";
import { codeBlock, editor } from "../../ui/code.js";
import { form, submit, whileLocked } from "../../ui/forms.js";
import {
  badge,
  card,
  heading,
  link,
  mono,
  muted,
  notice,
  padded,
  row,
  rowButton,
  toast,
} from "../../ui/widgets.js";
import { crumbs } from "./frame.js";

/** The winner is first. */
async function liveLeaves(db, id) {
  const winner = await getExact(documentPath(db, id), { conflicts: true });
  const others = (winner.get("_conflicts") ?? []).map((rev) => getExact(documentPath(db, id), { rev }));
  return [winner, ...(await Promise.all(others))];
}

/** A line of the comparison for each name in any of the maps. `chosen` is the index of a revision. */
function linesOf(maps, isAttachment) {
  const essence = (value) => (isAttachment ? value?.get("digest") : value);
  return [...new Set(maps.flatMap((map) => [...map.keys()]))].map((name) => {
    const values = maps.map((map) => map.get(name));
    const differs = values.some((value) => !same(essence(value), essence(values[0])));
    return { name, values, differs, isAttachment, chosen: 0, radios: [] };
  });
}

function merged(lines, id) {
  const taken = (isAttachment) =>
    lines
      .filter((line) => line.isAttachment === isAttachment && line.values[line.chosen] !== undefined)
      .map((line) => [line.name, line.values[line.chosen]]);
  const doc = new Map([["_id", id], ...taken(false)]);
  return taken(true).length ? doc.set("_attachments", new Map(taken(true))) : doc;
}

function valueView(line, value) {
  if (value === undefined) return h("em", { class: "muted" }, "Absent");
  if (!line.isAttachment) return codeBlock(value);
  return [
    `${value.get("content_type")} · ${bytes(+value.get("length").text)} `,
    muted(mono(value.get("digest"))),
  ];
}

function comparison(revs, lines, choose) {
  const cell = (line, index) => (value, at) => {
    if (!line.differs) return h("td", {}, valueView(line, value));
    const label = `${line.name} from ${revs[at]}`;
    const attributes = { type: "radio", name: `line-${index}`, checked: at === 0, "aria-label": label };
    line.radios[at] = h("input", { ...attributes, onchange: () => choose([line], at) });
    return h("td", {}, h("label", {}, line.radios[at], h("div", {}, valueView(line, value))));
  };
  const body = lines.map((line, index) => {
    const name = h("th", { scope: "row" }, mono(line.name), line.isAttachment && [" ", badge("File")]);
    return h("tr", { class: line.differs ? "differs" : "agrees" }, name, line.values.map(cell(line, index)));
  });
  const head = revs.map((rev, at) => {
    const takeAll = rowButton("Take all", `from ${rev}`, () => choose(lines, at));
    return h("th", { scope: "col" }, row(mono(shortRev(rev)), at === 0 && badge("Winner", "good"), takeAll));
  });
  const top = h("thead", {}, h("tr", {}, h("th", { scope: "col" }, "Field"), head));
  return h("div", { class: "scroll" }, h("table", { class: "comparison" }, top, h("tbody", {}, body)));
}

export async function conflictPage({ db, id }, visit) {
  const leaves = await liveLeaves(db, id);
  const trail = crumbs(link(href("documents", { db }), db), link(href("conflicts", { db }), "Conflicts"));
  if (leaves.length < 2) return [trail, heading(id, ""), notice("This document has no conflict.")];
  const revs = leaves.map((leaf) => leaf.get("_rev"));
  const lines = [
    ...linesOf(
      leaves.map((leaf) => without(leaf, "_id", "_rev", "_conflicts", "_attachments")),
      false,
    ),
    ...linesOf(
      leaves.map((leaf) => leaf.get("_attachments") ?? new Map()),
      true,
    ),
  ];
  const result = editor("Result", merged(lines, id));
  watchForChanges(result.hasChanges);

  // Only those fields change in the result, so that what was typed into the others stays.
  function choose(chosenLines, at) {
    let doc;
    try {
      doc = result.read();
    } catch (error) {
      for (const line of chosenLines.filter((each) => each.differs)) line.radios[line.chosen].checked = true;
      return toast(`Mend the result first. ${error.message}`, "bad");
    }
    for (const line of chosenLines.filter((each) => each.differs)) {
      line.chosen = at;
      line.radios[at].checked = true;
    }
    const fresh = merged(lines, id);
    for (const name of chosenLines.map((line) => (line.isAttachment ? "_attachments" : line.name))) {
      if (fresh.has(name)) doc.set(name, fresh.get(name));
      else doc.delete(name);
    }
    result.set(doc);
  }

  async function resolve() {
    const changed = { 409: "The document has changed meanwhile. Reload to compare again." };
    const doc = result.read();
    // The page goes once this is saved, so nothing may be typed into it meanwhile.
    await whileLocked(
      [choices, result.element],
      post(documentPath(db, id, "_resolve"), { revs, doc }, changed),
    );
    toast(`Resolved ${id}.`);
    visit.go("conflicts", { db });
  }

  const choices = comparison(revs, lines, choose);
  const differing = lines.filter((line) => line.differs).length;
  const buttons = row(
    submit("Resolve"),
    muted("Saves this as the one live revision, and deletes the others."),
  );
  return [
    trail,
    heading(id, `${plural(revs.length, "revision")} in conflict, with ${plural(differing, "difference")}.`),
    card("Choose what to keep", [], choices),
    card("Result", [], padded(form(resolve, result.element, buttons))),
  ];
}
