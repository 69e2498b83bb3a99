// The saved state of the document that is open. Writes take turns, each on the revision of the one before.

import { documentPath, getExact } from "../../lib/api.js";

export class StoredDocument {
  #queue = Promise.resolve();

  /** `doc` is null for one that is not saved yet. `onChange` hears of each revision that is read. */
  constructor(db, doc, onChange) {
    Object.assign(this, { db, doc, onChange, id: doc?.get("_id"), rev: doc?.get("_rev") });
  }

  /** By its revision: a later one could hold another's edits, which saving would then undo. */
  async #catchUp() {
    if (this.rev === this.doc?.get("_rev")) return;
    this.doc = await getExact(documentPath(this.db, this.id), { rev: this.rev });
    this.onChange();
  }

  /** `action` sees the outcome of all earlier ones. If it makes a revision, it resolves to `id` and `rev`. */
  write(action) {
    const done = this.#queue.then(async () => {
      await this.#catchUp();
      const made = await action();
      if (!made) return;
      [this.id, this.rev] = [made.id, made.rev];
      // The write stands even if this fails, and the next one reads again.
      await this.#catchUp().catch(this.onChange);
    });
    this.#queue = done.catch(() => {});
    return done;
  }

  get attachments() {
    return this.doc?.get("_attachments") ?? new Map();
  }
}
