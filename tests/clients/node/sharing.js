// Three users sync one database with access by document. Two also have devices that run the manual's recipe.
import "fake-indexeddb/auto";
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import PouchDB from "pouchdb";
import indexeddb from "pouchdb-adapter-indexeddb";
import memory from "pouchdb-adapter-memory";
import { ask, eventually, run } from "./script.js";

// The adapter is written for browsers.
globalThis.navigator ??= { userAgent: "Node.js" };
globalThis.self ??= globalThis;

PouchDB.plugin(memory).plugin(indexeddb);

const manual = readFileSync(new URL("../../../docs/sharing.md", import.meta.url), "utf8");
const code = [...manual.matchAll(/```js\n(.*?)```/gs)].map(([, block]) => block).join("");
const recipe = new Function(`${code}; return { pull, sync, copyWithout };`)();

const LIVE = { live: true, retry: true, back_off_function: () => 100 };

async function has(device, expected) {
  await eventually(async () => {
    const db = device.current ?? device;
    const { rows } = await db.allDocs({ include_docs: true });
    assert.deepEqual(Object.fromEntries(rows.map(({ doc }) => [doc._id, doc.text])), expected, db.name);
  });
}

async function edit(db, id, fields) {
  await db.put({ ...(await db.get(id)), ...fields });
}

// A device whose adapter cannot purge.
async function follow(phone, remote) {
  for (;;) {
    const old = phone.current;
    const lost = await recipe.sync(old, remote);
    const fresh = new PouchDB(`${old.name}+`, { adapter: "memory" });
    await recipe.copyWithout(lost, old, fresh);
    phone.current = fresh;
    await old.destroy();
  }
}

async function pullAndCrash(local, remote) {
  const { from } = local.replicate;
  local.replicate.from = (...given) => from(...given).then(() => Promise.reject(new Error("crash")));
  await assert.rejects(recipe.pull(local, remote), /crash/);
  local.replicate.from = from;
}

await run(async (url, password, ...names) => {
  const remotes = names.map((username) => new PouchDB(url, { auth: { username, password } }));
  const devices = ["ann", "bob", "cy"].map((name) => new PouchDB(name, { adapter: "memory" }));
  const [[ann, bob, cy], [annsName, bobsName, cysName]] = [devices, names];
  const denied = [];
  const start = (at) => devices[at].sync(remotes[at], LIVE).on("denied", ({ doc }) => denied.push(doc.id));
  const syncs = devices.map((_, at) => start(at));
  const [bobsTablet, cysTablet] = [1, 2].map((at) => {
    const tablet = new PouchDB(`tablet-${at}`, { adapter: "indexeddb" });
    recipe.sync(tablet, remotes[at]);
    return tablet;
  });
  const [bobsPhone, cysPhone] = [1, 2].map((at) => ({ current: new PouchDB(`phone-${at}`, { adapter: "memory" }) }));
  follow(bobsPhone, remotes[1]);

  // Each has their own.
  await ann.bulkDocs([
    { _id: "diary", _access: [annsName], text: "private" },
    { _id: "plan", _access: [annsName], text: "draft" },
    { _id: "menu", _access: [annsName, "role:cook"], text: "pears" },
  ]);
  await bobsTablet.put({ _id: "list", _access: [bobsName], text: "milk" });
  await has(remotes[0], { diary: "private", plan: "draft", menu: "pears" });
  await has(bob, { list: "milk" });

  // Sharing, by name and by a role that is younger than the document.
  await edit(ann, "plan", { _access: [annsName, bobsName], text: "shared" });
  for (const device of [bob, bobsTablet, bobsPhone]) await has(device, { list: "milk", plan: "shared" });
  await ask("grant the role");
  for (const device of [cy, cysTablet]) await has(device, { menu: "pears" });
  await pullAndCrash(cysPhone.current, remotes[2]);
  await has(cysPhone, { menu: "pears" });

  // A conflict, made while one of the two is offline.
  syncs[1].cancel();
  await edit(bob, "plan", { text: "by bob" });
  await edit(ann, "plan", { text: "by ann" });
  await has(bobsTablet, { list: "milk", plan: "by ann" });
  start(1);
  await eventually(async () => {
    const [first, ...others] = await Promise.all(
      [ann, bob, bobsTablet].map((device) => device.get("plan", { conflicts: true })),
    );
    assert.equal(first._conflicts?.length, 1);
    for (const other of others) assert.deepEqual(other, first);
  });

  // Revoking, by an edit and with the role. A device without the recipe keeps what it had.
  const { text } = await ann.get("plan");
  await edit(ann, "plan", { _access: [annsName], text: "secret" });
  for (const device of [bobsTablet, bobsPhone]) await has(device, { list: "milk" });
  await ask("take the role away");
  follow(cysPhone, remotes[2]);
  for (const device of [cysTablet, cysPhone]) await has(device, {});
  await edit(ann, "menu", { text: "plums" });
  await has(remotes[0], { diary: "private", plan: "secret", menu: "plums" });
  await cy.put({ _id: "diary", _access: [cysName], text: "taken" });
  await eventually(() => assert.deepEqual(denied, ["diary"]));
  await has(bob, { list: "milk", plan: text });
  await has(cy, { diary: "taken", menu: "pears" });

  // What was dropped comes back.
  await ask("grant it again");
  for (const device of [cysTablet, cysPhone]) await has(device, { menu: "plums" });
  await edit(ann, "plan", { _access: [annsName, bobsName], text: "again" });
  for (const device of [bobsTablet, bobsPhone]) await has(device, { list: "milk", plan: "again" });

  // A deletion reaches all who had the document.
  await bob.remove(await bob.get("list"));
  await ann.remove(await ann.get("menu"));
  for (const device of [bob, bobsTablet, bobsPhone]) await has(device, { plan: "again" });
  for (const device of [cysTablet, cysPhone]) await has(device, {});
  await has(cy, { diary: "taken" });
  await has(ann, { diary: "private", plan: "again" });
});
