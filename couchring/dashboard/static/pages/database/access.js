// A database's members and admins.

import { exchange, path, request } from "../../lib/api.js";
import { fill, h } from "../../lib/dom.js";
import { linesOf, listed } from "../../lib/format.js";
import { same, without } from "../../lib/json.js";
import { watchForChanges } from "../../lib/places.js";
import { groupIn, isPublic, listIn } from "../../lib/security.js";
import { confirmDanger, fields, form, lines, submit } from "../../ui/forms.js";
import { card, muted, notice, padded, row, toast } from "../../ui/widgets.js";

const GROUPS = { members: "Member", admins: "Admin" };
const KINDS = ["names", "roles"];
const LISTS = Object.keys(GROUPS).flatMap((group) => KINDS.map((kind) => ({ group, kind })));

const openness = ({ isByDocument }) =>
  isByDocument
    ? "every user can write documents here, and read those that name them."
    : "anyone who can reach the server can read, write and delete its documents, without logging in.";

const MERGED =
  "Someone else has changed the access meanwhile, so nothing was saved. " +
  "The form now has their changes and yours. Check it, and save again.";

/** All other fields stay, since they are the application's own. */
function withLists(security, listOf) {
  const changed = without(security, "readers");
  for (const group of Object.keys(GROUPS)) {
    const lists = KINDS.map((kind) => [kind, listOf({ group, kind })]).filter(([, list]) => list.length);
    changed.set(group, new Map([...without(groupIn(security, group), ...KINDS), ...lists]));
  }
  return changed;
}

function warnings(database, security) {
  const strays = Object.keys(GROUPS).flatMap((group) =>
    [...without(groupIn(security, group), ...KINDS).keys()].map((name) => `${group}.${name}`),
  );
  return [
    isPublic(security) &&
      notice(`This database is public: ${openness(database)} Add a member to close it.`, "warn"),
    strays.length > 0 && notice(`The server ignores ${listed(strays)}. Only names and roles count.`, "warn"),
  ];
}

/** `onChange` hears of each security object that the server is known to have. */
export function accessCard(database, onChange) {
  const address = path(database.name, "_security");
  const notes = h("div", { class: "stack" });
  let base;

  const area = ({ group, kind }) => element.elements[`${group}.${kind}`];
  const before = ({ group, kind }) => listIn(base, group, kind);
  // A name with spaces around it is kept as it is stored, or it would become another user's.
  const typed = (list) =>
    linesOf(area(list).value).map((line) => before(list).find((each) => each.trim() === line) ?? line);
  const hasChanges = () =>
    LISTS.some((list) => !same(linesOf(area(list).value), linesOf(before(list).join("\n"))));

  function adopt(security) {
    base = security;
    fill(notes, warnings(database, security));
    onChange(security);
  }

  function merge(theirs) {
    for (const list of LISTS) {
      const [old, mine] = [before(list), typed(list)];
      const kept = listIn(theirs, list.group, list.kind).filter(
        (each) => mine.includes(each) || !old.includes(each),
      );
      area(list).value = [...new Set([...kept, ...mine.filter((each) => !old.includes(each))])].join("\n");
    }
    adopt(theirs);
  }

  async function store(wanted) {
    const { body: theirs, headers } = await exchange("GET", address, { exact: true });
    if (!same(theirs, base)) {
      merge(theirs);
      throw new Error(MERGED);
    }
    await request("PUT", address, {
      body: wanted,
      headers: { "If-Match": headers.get("ETag") ?? "*" },
      messages: { 412: "Someone else has just changed the access, so nothing was saved. Save again." },
    });
    adopt(wanted);
    toast("Saved.");
  }

  async function save() {
    const wanted = withLists(base, typed);
    const text = `With no members, ${openness(database)}`;
    const opens = isPublic(wanted) && !isPublic(base);
    if (!opens || (await confirmDanger("Make this database public?", text, "Make public", () => {})))
      await store(wanted);
  }

  const group = (name) =>
    fields(
      KINDS.map((kind) =>
        lines(`${GROUPS[name]} ${kind}`, `${name}.${kind}`, listIn(database.security, name, kind)),
      ),
    );
  const element = form(
    save,
    notes,
    muted("Members read and write documents. The role _admin stands for the server admins, who always may."),
    database.isByDocument &&
      muted(
        "Each member sees only the documents whose _access has their name, or role:NAME for one of their roles.",
      ),
    group("members"),
    muted("Admins also change design documents and this form."),
    group("admins"),
    row(database.isAdmin ? submit("Save") : muted("Only an admin of this database may change this.")),
  );
  for (const list of LISTS) area(list).readOnly = !database.isAdmin;
  adopt(database.security);
  watchForChanges(hasChanges);
  return card("Access", [], padded(element));
}
