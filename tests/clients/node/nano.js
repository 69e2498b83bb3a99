// An application's day with nano: a cookie session, documents, attachments, changes and queries.
import assert from "node:assert/strict";
import { buffer } from "node:stream/consumers";
import Nano from "nano";
import { eventually, run } from "./script.js";

async function documents(db) {
  const first = await db.insert({ count: 1 }, "a/b");
  await assert.rejects(db.insert({ count: 2 }, "a/b"), { statusCode: 409, error: "conflict" });
  const second = await db.insert({ _id: "a/b", _rev: first.rev, count: 2 });
  assert.deepEqual(await db.get("a/b"), { _id: "a/b", _rev: second.rev, count: 2 });
  assert.equal((await db.head("a/b")).etag, `"${second.rev}"`);
  await db.destroy("a/b", second.rev);
  await assert.rejects(db.get("a/b"), { statusCode: 404, reason: "deleted" });
}

async function attachments(db) {
  const data = Buffer.alloc(700_000, "\x00\x01\xfe", "latin1");
  await db.attachment.insert("holder", "data.bin", data, "application/octet-stream");
  assert.ok(data.equals(await db.attachment.get("holder", "data.bin")));
  assert.ok(data.equals(await buffer(db.attachment.getAsStream("holder", "data.bin"))));

  await db.multipart.insert({ kind: "parts" }, [{ name: "note.txt", data: "text", content_type: "text/plain" }], "parts");
  assert.equal((await db.get("parts", { attachments: true }))._attachments["note.txt"].data, btoa("text"));
}

async function listingsAndChanges(db) {
  const seen = new Set();
  const since = (await db.info()).update_seq;
  db.changesReader.start({ since, batchSize: 7 }).on("change", ({ id }) => seen.add(id));

  const ids = Array.from({ length: 50 }, (_, number) => `doc${100 + number}`);
  const results = await db.bulk({ docs: ids.map((_id) => ({ _id })) });
  assert.deepEqual(results.filter(({ ok }) => ok).map(({ id }) => id), ids);
  const page = await db.list({ startkey: "doc110", limit: 5 });
  assert.deepEqual(page.rows.map(({ id }) => id), ids.slice(10, 15));
  const { rows } = await db.fetch({ keys: ["doc149", "absent"] });
  assert.deepEqual([rows[0].doc._id, rows[1].error], ["doc149", "not_found"]);

  await eventually(() => assert.deepEqual([...seen].sort(), ids));
  db.changesReader.stop();
}

async function queries(db) {
  await db.bulk({ docs: [3, 1, 2].map((size) => ({ size })) });
  const map = "function (doc) { if (doc.size) emit([doc.size], doc.size) }";
  await db.insert({ views: { sizes: { map, reduce: "_sum" } } }, "_design/app");
  assert.deepEqual((await db.view("app", "sizes", { startkey: [2] })).rows, [{ key: null, value: 5 }]);

  await db.createIndex({ index: { fields: ["size"] }, ddoc: "by-size" });
  const { docs } = await db.find({ selector: { size: { $gt: 1 } }, sort: [{ size: "desc" }], fields: ["size"] });
  assert.deepEqual(docs, [{ size: 3 }, { size: 2 }]);
}

await run(async (url, name) => {
  const { origin, username, password } = new URL(url);
  const nano = Nano(origin);
  await assert.rejects(nano.db.create(name), { statusCode: 401 });
  await nano.auth(username, password);
  assert.equal((await nano.session()).userCtx.name, username);

  await nano.db.create(name, { q: 4 });
  assert.ok((await nano.db.list()).includes(name));
  for (const story of [documents, attachments, listingsAndChanges, queries]) await story(nano.use(name));
  assert.equal((await nano.db.get(name)).doc_count, 57);
});
