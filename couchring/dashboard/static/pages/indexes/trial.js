// Running a view's functions on sample documents, on the server, without saving them.

import { ask, documentPath, getExact, path, scopePath } from "../../lib/api.js";
import { DESIGN } from "../../lib/documents.js";
import { fill, h } from "../../lib/dom.js";
import { plural } from "../../lib/format.js";
import { compact } from "../../lib/json.js";
import { codeLine, editor } from "../../ui/code.js";
import { form, input, submit } from "../../ui/forms.js";
import { card, muted, notice, padded, problem, row, table } from "../../ui/widgets.js";

const SAMPLES = 10;

/** The first few documents, those of design aside. */
export async function samplesOf(db, partition, limit = SAMPLES) {
  const read = async (range) => {
    const answer = await getExact(`${scopePath(db, partition)}/_all_docs`, {
      include_docs: true,
      limit,
      ...range,
    });
    return answer.get("rows").map((each) => each.get("doc"));
  };
  const usable = (docs) => docs.filter((doc) => doc && !doc.get("_id").startsWith(DESIGN));
  const first = usable(await read({}));
  // "0" is the character after "/".
  return first.length || partition ? first : usable(await read({ start_key: compact("_design0") }));
}

/** Why a view has no rows, if that is because its map function throws. */
export async function thrownBy(db, partition, { code, lib }) {
  const docs = await samplesOf(db, partition);
  const trials = (await ask(path(db, "_view_trial"), { map: code.map, lib: lib ?? {}, docs })).get("map");
  const failed = trials.filter((each) => each.has("error"));
  if (!failed.length) return null;
  const example = docs[trials.indexOf(failed[0])].get("_id");
  return (
    `The map function throws on ${failed.length} of the first ${plural(docs.length, "document")}, ` +
    `and the view leaves those out.\nOn ${example}: ${failed[0].get("error")}`
  );
}

function outcome(answer) {
  const [mapped, reduced] = [answer.get("map")[0], answer.get("reduce")];
  const thrown = (trial, name) =>
    trial?.has("error") && problem({ message: `The ${name} function throws: ${trial.get("error")}` });
  const columns = [
    ["Key", ([key]) => codeLine(key), "wrap"],
    ["Value", ([, value]) => codeLine(value), "wrap"],
  ];
  const logged = [mapped, reduced].flatMap((trial) => trial?.get("log") ?? []);
  return [
    thrown(mapped, "map") ||
      h(
        "div",
        { class: "card" },
        table(columns, mapped.get("result"), "It emits nothing for this document."),
      ),
    thrown(reduced, "reduce") || (reduced && row(muted("Reduced:"), codeLine(reduced.get("result")))),
    logged.length > 0 && notice(`Logged:\n${logged.join("\n")}`),
  ];
}

/** `functions` returns `map`, `reduce` and `lib` as they are now. Call `forget` when they change. */
export async function trialCard(db, functions) {
  const [first] = await samplesOf(db, null, 1).catch(() => []);
  const sample = editor("Sample document", first ?? { _id: "sample" });
  const output = h("div", { class: "stack", "aria-live": "polite" });
  const forget = () => fill(output);

  async function load({ id }) {
    sample.set(await getExact(documentPath(db, id)));
    forget();
  }

  async function run() {
    forget();
    fill(output, outcome(await ask(path(db, "_view_trial"), { ...functions(), docs: [sample.read()] })));
  }

  sample.element.addEventListener("input", forget);
  const id = input("Id of a document to try", "id", { required: true, value: first?.get("_id") });
  const loader = form(load, id, row(submit("Load", "")));
  loader.classList.add("inline");
  const trial = form(run, sample.element, row(submit("Try", ""), muted("Nothing is saved.")));
  return { element: card("Trial", [], padded(loader, trial, output)), forget };
}
