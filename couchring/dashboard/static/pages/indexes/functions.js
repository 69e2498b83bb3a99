// Writing the functions of one view or search index, as code.

import { documentPath, getExact, path, post } from "../../lib/api.js";
import { DESIGN } from "../../lib/documents.js";
import { h } from "../../lib/dom.js";
import { ifMissing } from "../../lib/errors.js";
import { phrase } from "../../lib/format.js";
import { same } from "../../lib/json.js";
import { href, watchForChanges } from "../../lib/places.js";
import { scriptEditor } from "../../ui/code.js";
import { checkbox, confirmDanger, field, fields, form, input, submit } from "../../ui/forms.js";
import { button, card, heading, link, muted, padded, row, toast } from "../../ui/widgets.js";
import { crumbs, openDatabase } from "../database/frame.js";
import { KINDS } from "./designs.js";
import { trialCard } from "./trial.js";

const FUNCTIONS = {
  views: {
    map: "function (doc) {\n  emit(doc._id, 1);\n}",
    reduce: "",
  },
  nouveau: { index: 'function (doc) {\n  if (doc.title) index("text", "default", doc.title);\n}' },
  indexes: { index: 'function (doc) {\n  if (doc.title) index("default", doc.title);\n}' },
};

const CHANGED = "Someone else has changed these functions meanwhile. Copy your code, and reload the page.";

const readDesign = (db, design) => getExact(documentPath(db, DESIGN + design)).catch(ifMissing(null));

/** `edit` changes the design document as it is now, so that others' work on its other functions stays. */
async function amend(db, design, kind, edit) {
  const doc = (await readDesign(db, design)) ?? new Map([["_id", DESIGN + design]]);
  if (!doc.has(kind)) doc.set(kind, new Map());
  edit(doc.get(kind), doc);
  await post(path(db), doc, { 409: "Someone else has just changed the design document. Try again." });
}

/** All the indexes of a design document are global, or none is. */
function setScope(doc, isGlobal) {
  if (!doc.has("_rev") && isGlobal) doc.set("options", new Map([["partitioned", false]]));
  if ((doc.get("options")?.get("partitioned") === false) !== isGlobal)
    throw new Error(
      `${doc.get("_id")} is ${isGlobal ? "partitioned" : "global"}. Name another design document.`,
    );
}

export async function functionsPage({ db, kind, design, name }, visit) {
  if (!KINDS.has(kind)) throw new Error("There is no such kind of index.");
  const { noun, page, main } = KINDS.get(kind);
  const [database, loaded] = await Promise.all([openDatabase(db), name && readDesign(db, design)]);
  if (!database.isAdmin) throw new Error(`Only an admin of this database may change a ${noun}.`);
  /** Where it is stored and what it holds there, once it is stored. */
  let saved = name && { design, name, code: loaded?.get(kind)?.get(name) };
  if (saved && !saved.code) throw new Error(`${DESIGN}${design} has no ${noun} named ${name}.`);
  const editors = Object.entries(FUNCTIONS[kind]).map(([key, example]) => ({
    key,
    ...scriptEditor(phrase(key), saved ? (saved.code.get(key) ?? "") : example),
  }));
  const sources = () => Object.fromEntries(editors.map(({ key, text }) => [key, text()]));
  const hasChanges = () => editors.some((each) => each.hasChanges());
  watchForChanges(hasChanges);

  function checkUnchanged(members) {
    if (!same(members.get(saved.name), saved.code)) throw new Error(CHANGED);
  }

  async function save(values) {
    const [sent, place] = [sources(), saved || values];
    const code = new Map(saved?.code ?? []);
    for (const [key, text] of Object.entries(sent)) {
      if (key === main || text.trim()) code.set(key, text.trim());
      else code.delete(key);
    }
    await amend(db, place.design, kind, (members, doc) => {
      if (saved) checkUnchanged(members);
      else if (members.has(place.name) || place.name === "lib")
        throw new Error(`That name is in use in ${DESIGN}${place.design}. Choose another.`);
      else if (doc.get("language") === "query")
        throw new Error(`${doc.get("_id")} holds Mango indexes. Name another design document.`);
      else if (database.isPartitioned) setScope(doc, !!values.global);
      members.set(place.name, code);
    });
    saved = { design: place.design, name: place.name, code };
    for (const each of editors) each.markSaved(sent[each.key]);
    for (const each of body.querySelectorAll("input")) each.disabled = true;
    visit.remember({ design: saved.design, name: saved.name });
    if (hasChanges()) return toast("Saved, without what you have typed since.", "warn");
    toast(`Saved ${saved.design}/${saved.name}.`);
    visit.go(page, { db, kind, design: saved.design, name: saved.name });
  }

  const remove = () =>
    confirmDanger(`Delete this ${noun}?`, `${design}/${name}`, "Delete", async () => {
      await amend(db, design, kind, (members) => {
        checkUnchanged(members);
        members.delete(name);
      });
      visit.go(page, { db });
    });

  const lib = loaded?.get("views")?.get("lib") ?? {};
  const trial = kind === "views" && (await trialCard(db, () => ({ ...sources(), lib })));
  const naming = [
    fields(input("Design document", "design", { required: true }), input("Name", "name", { required: true })),
    database.isPartitioned && checkbox("Global: it is queried over all partitions, not in one", "global"),
  ];
  const body = form(
    save,
    !saved && naming,
    editors.map(({ key, element }) => field(phrase(key), element)),
    kind === "views" && muted("The reduce is optional: _count, _sum, _stats or a function."),
    row(
      submit("Save"),
      muted(
        `Saving a change builds the index anew${kind === "views" ? ", for every view of the design document" : ""}.`,
      ),
    ),
  );
  if (trial) body.addEventListener("input", trial.forget);
  return [
    crumbs(link(href("documents", { db }), db), link(href(page, { db, kind, design, name }), phrase(page))),
    heading(saved ? `${design}/${name}` : `New ${noun}`, "", saved && button("Delete…", remove)),
    h("div", { class: "with-aside" }, card("Functions", [], padded(body)), trial && trial.element),
  ];
}
