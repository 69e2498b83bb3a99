// Two devices keep a live two-way sync with one database while its nodes come and go.
import assert from "node:assert/strict";
import PouchDB from "pouchdb";
import memory from "pouchdb-adapter-memory";
import { ask, eventually, run } from "./script.js";

PouchDB.plugin(memory);

const picture = (id) => Buffer.alloc(300_000, `\xff\x00${id}`, "latin1");

async function write(db, prefix) {
  for (let number = 0; number < 25; number++) {
    const doc = { _id: `${prefix}/${number}`, text: "héllo ☃", number };
    if (number % 12 === 0) {
      doc._attachments = {
        "picture.png": { content_type: "image/png", data: picture(doc._id) },
        "note.txt": { content_type: "text/plain", data: Buffer.from(doc._id.repeat(100)) },
      };
    }
    await db.put(doc);
  }
}

async function leaves(db) {
  const { results } = await db.changes({ style: "all_docs" });
  return Object.fromEntries(results.map((row) => [row.id, row.changes.map(({ rev }) => rev).sort()]));
}

async function converge(dbs, count) {
  await eventually(async () => {
    const [first, ...others] = await Promise.all(dbs.map(leaves));
    assert.equal(Object.keys(first).length, count);
    for (const other of others) assert.deepEqual(other, first);
  });
}

function liveSync(device, url, failures) {
  const options = { live: true, retry: true, batch_size: 10, back_off_function: () => 100 };
  const sync = device.sync(url, options);
  return sync.on("denied", (error) => failures.push(error)).on("error", (error) => failures.push(error));
}

await run(async (url) => {
  const server = new PouchDB(url);
  const [phone, laptop] = ["phone", "laptop"].map((name) => new PouchDB(name, { adapter: "memory" }));
  const all = [server, phone, laptop];
  const failures = [];
  liveSync(phone, url, failures);
  const laptopSync = liveSync(laptop, url, failures);

  await Promise.all([write(phone, "phone-1"), write(laptop, "laptop-1"), write(server, "server-1")]);
  await converge(all, 75);

  await Promise.all([write(phone, "phone-2"), write(laptop, "laptop-2"), ask("kill one node")]);
  await converge(all, 125);

  // With the laptop offline, both devices edit one document, and one deletes what the other edits.
  laptopSync.cancel();
  await laptopSync;
  const [shared, doomed] = [await phone.get("phone-1/0"), await phone.get("phone-1/1")];
  const edits = [await phone.put({ ...shared, by: "phone" }), await laptop.put({ ...shared, by: "laptop" })];
  await phone.remove(doomed);
  await laptop.put({ ...doomed, rescued: true });
  liveSync(laptop, url, failures);
  await Promise.all([write(phone, "phone-3"), ask("bring it back and kill another")]);
  await converge(all, 150);

  const [loser, winner] = edits.map(({ rev }) => rev).sort();
  for (const db of all) {
    const doc = await db.get(shared._id, { conflicts: true });
    assert.deepEqual([doc._rev, doc._conflicts], [winner, [loser]]);
    assert.equal((await db.get(doomed._id)).rescued, true);
  }

  await laptop.remove(shared._id, loser);
  await Promise.all([write(laptop, "laptop-4"), ask("bring all back")]);
  await converge(all, 175);

  const newcomer = new PouchDB("newcomer", { adapter: "memory" });
  assert.equal((await newcomer.replicate.from(url)).doc_write_failures, 0);
  assert.deepEqual(await leaves(newcomer), await leaves(server));
  for (const db of [...all, newcomer]) {
    assert.equal((await db.get(shared._id, { conflicts: true }))._conflicts, undefined);
    for (const id of [shared._id, "server-1/12", "laptop-2/24", "phone-3/0", "laptop-4/12"]) {
      assert.ok(picture(id).equals(await db.getAttachment(id, "picture.png")), `the picture of ${id}`);
      assert.equal(String(await db.getAttachment(id, "note.txt")), id.repeat(100));
    }
  }
  assert.deepEqual(failures, []);
});
