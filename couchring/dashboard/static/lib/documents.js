// What several pages do with documents.

import { documentPath, get, getExact, path, post } from "./api.js";
import { ifMissing } from "./errors.js";
import { numberOf } from "./json.js";

export const DESIGN = "_design/";

/** Rows of `_all_docs`, or of a listing like it, for ui/listing.js. */
export async function documentRows(db, listing, query, signal) {
  const answer = await getExact(path(db, listing), { include_docs: true, conflicts: true, ...query }, signal);
  const rows = answer.get("rows").map((each) => ({ key: each.get("id"), doc: each.get("doc") }));
  const figure = (name) => (answer.get(name) ? numberOf(answer.get(name)) : undefined);
  return { rows, offset: figure("offset"), total: figure("total_rows") };
}

/** The winner is first. There are none if the document is missing or deleted. */
export async function liveRevisions(db, id) {
  const doc = await get(documentPath(db, id), { conflicts: true }).catch(ifMissing(null));
  return doc ? [doc._rev, ...(doc._conflicts ?? [])] : [];
}

/** Takes every live revision, since deleting only the winner would put a loser in its place. */
export async function deleteDocument(db, id, revs) {
  const messages = { 409: "Someone else has changed it meanwhile, so it is not deleted. Reload the page." };
  if (revs.length > 1)
    await post(documentPath(db, id, "_resolve"), { revs, doc: { _deleted: true } }, messages);
  else if (revs.length) await post(path(db), { _id: id, _rev: revs[0], _deleted: true }, messages);
  if ((await liveRevisions(db, id)).length)
    throw new Error("Another revision has arrived meanwhile, so it is still there. Reload the page.");
}
