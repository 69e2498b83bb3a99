// The users in the users database, and the server admins.

import { documentPath, get, getExact, path, post, session } from "../lib/api.js";
import { deleteDocument, documentRows, liveRevisions } from "../lib/documents.js";
import { h, refill } from "../lib/dom.js";
import { ifMissing } from "../lib/errors.js";
import { linesOf } from "../lib/format.js";
import { without } from "../lib/json.js";
import { href } from "../lib/places.js";
import { confirmDanger, dialog, fields, input, lines } from "../ui/forms.js";
import { listing } from "../ui/listing.js";
import { badge, button, card, heading, link, muted, row, rowButton, table, toast } from "../ui/widgets.js";
import { changeSetting } from "./configuration.js";

export const USER_PREFIX = "org.couchdb.user:";

const secret = { type: "password", required: true, autocomplete: "new-password" };
const passwordFields = () =>
  fields(input("Password", "password", secret), input("Password again", "again", secret));

function passwordIn({ password, again }) {
  if (password !== again) throw new Error("The two passwords differ.");
  return password;
}

const adminNames = async () => Object.keys(await get("_node/_local/_config/admins"));
const rolesOf = (doc) => (Array.isArray(doc?.get("roles")) ? doc.get("roles").map(String) : []);

const addUser = () =>
  dialog({
    title: "New user",
    content: [input("Name", "name", { required: true }), passwordFields(), lines("Roles", "roles")],
    verb: "Add",
    async action(values) {
      const name = values.name.trim();
      if ((await adminNames()).includes(name))
        throw new Error("A server admin has that name. Choose another.");
      const user = { _id: USER_PREFIX + name, type: "user", name, roles: linesOf(values.roles) };
      const taken = { 409: "A user of that name exists already. Choose another name." };
      await post(path(session.usersDatabase), { ...user, password: passwordIn(values) }, taken);
      toast(`Added ${name}.`);
    },
  });

/** It changes the document as it is now, since even a login may have made a new revision. */
async function amend(id, edit) {
  const doc = await getExact(documentPath(session.usersDatabase, id));
  await post(path(session.usersDatabase), edit(doc));
}

const changePassword = (name, store) =>
  dialog({
    title: `New password for ${name}`,
    content: [passwordFields(), muted("It ends the sessions that the old one began.")],
    verb: "Change",
    action: (values) => store(passwordIn(values)),
  });

const changeRoles = (id, name, shown) =>
  dialog({
    title: `Roles of ${name}`,
    content: lines("Roles", "roles", shown),
    verb: "Save",
    // Only the difference is applied, so that a role which another admin has taken away stays away.
    action: ({ roles }) =>
      amend(id, (doc) => {
        const typed = linesOf(roles);
        const kept = rolesOf(doc).filter((role) => typed.includes(role.trim()) || !shown.includes(role));
        const added = typed.filter((role) => !shown.some((each) => each.trim() === role));
        return doc.set("roles", [...new Set([...kept, ...added])]);
      }),
  });

async function usersCard(visit) {
  const db = session.usersDatabase;
  const nameIn = (id) => id.slice(USER_PREFIX.length);

  function actions({ key: id, doc }) {
    const name = nameIn(id);
    const action = (label, run) => rowButton(label, name, async () => (await run()) && list.reload());
    const store = (password) =>
      amend(id, (now) => without(now, "preserve_salt").set("password", password)).then(() =>
        toast(`Changed the password of ${name}.`),
      );
    const erase = async () => deleteDocument(db, id, await liveRevisions(db, id));
    const text = "They can no longer log in. Databases still list the name among their members.";
    return row(
      action("Password", () => changePassword(name, store)),
      action("Roles", () => changeRoles(id, name, rolesOf(doc))),
      action("Delete", () => confirmDanger(`Delete ${name}?`, text, "Delete", erase)),
    );
  }

  const identity = ({ key: id, doc }) =>
    row(
      link(href("document", { db, id }), nameIn(id), { class: "strong" }),
      doc?.has("totp") && badge("Second factor"),
      doc?.has("_conflicts") && link(href("conflict", { db, id }), badge("Conflict: cannot log in", "warn")),
    );
  const columns = [
    ["Name", identity, "wrap"],
    ["Roles", ({ doc }) => row(rolesOf(doc).map((role) => badge(role))), "wrap"],
    ["", actions, "actions"],
  ];
  const list = await listing(visit, {
    noun: "Name",
    stem: USER_PREFIX,
    read: (query, signal) => documentRows(db, "_all_docs", query, signal).catch(ifMissing({ rows: [] })),
    draw: (rows) => table(columns, rows, "No users."),
  });
  return { element: card("All users", list.controls, list.element), reload: list.reload };
}

async function adminsCard() {
  const list = h("div", {});
  const store = (name, password) => changeSetting(null, "admins", name, password);

  const add = () =>
    dialog({
      title: "New server admin",
      content: [input("Name", "name", { required: true }), passwordFields()],
      verb: "Add",
      async action(values) {
        const name = values.name.trim();
        const user = await get(documentPath(session.usersDatabase, USER_PREFIX + name)).catch(
          ifMissing(null),
        );
        if (user || (await adminNames()).includes(name))
          throw new Error("That name is in use. Choose another.");
        await store(name, passwordIn(values));
      },
    }).then(draw);

  const remove = (name) =>
    confirmDanger(`Remove ${name}?`, "They can no longer log in.", "Remove", () => store(name, null)).then(
      draw,
    );

  const actions = (name) =>
    row(
      rowButton("Password", name, () => changePassword(name, (password) => store(name, password))),
      name !== session.name && rowButton("Remove", name, () => remove(name)),
    );
  const columns = [
    ["Name", (name) => name, "wrap strong"],
    ["", actions, "actions"],
  ];
  const draw = async () => refill(list, table(columns, (await adminNames()).sort(), "", String));
  await draw();
  return card("Server admins", button("New admin", add, { class: "small" }), list);
}

export async function usersPage(_params, visit) {
  const [users, admins] = await Promise.all([usersCard(visit), adminsCard()]);
  const add = button("New user", async () => (await addUser()) && users.reload(), { class: "primary" });
  return [
    heading("Users", "A user can open the databases that list their name, or one of their roles.", add),
    users.element,
    admins,
  ];
}
