// A document's attachments. Each change is saved at once, as a revision of its own.

import { documentPath, isAddressable, request, url } from "../../lib/api.js";
import { h, refill } from "../../lib/dom.js";
import { bytes, listed } from "../../lib/format.js";
import { watchForChanges } from "../../lib/places.js";
import { confirmDanger } from "../../ui/forms.js";
import { button, card, link, progress, rowButton, table, toast, under } from "../../ui/widgets.js";

const CHANGED = "Someone else has changed this document. Reload it, and try again.";

/** Call `draw` when the stored document has changed. */
export function attachmentsCard(stored, mayWrite) {
  const list = h("div", {});
  /** The files that are waiting, on their way, or refused. */
  const uploads = new Set();
  const addressOf = (name) => documentPath(stored.db, stored.id, name);
  const change = (method, name, options) =>
    request(method, addressOf(name), { query: { rev: stored.rev }, messages: { 409: CHANGED }, ...options });
  watchForChanges(() => [...uploads].some((each) => !each.error));

  async function send(upload) {
    const { file, stop } = upload;
    const onProgress = (sent) => {
      upload.sent = sent;
      draw();
    };
    try {
      await stored.write(() => change("PUT", file.name, { body: file, signal: stop.signal, onProgress }));
      uploads.delete(upload);
    } catch (error) {
      upload.error = stop.signal.aborted ? null : error.message;
      if (upload.error && !list.isConnected) toast(`${file.name} was not uploaded. ${upload.error}`, "bad");
    }
    draw();
  }

  function enqueue(file) {
    const upload = { file, sent: 0, stop: new AbortController() };
    uploads.add(upload);
    send(upload);
    draw();
  }

  function drop(upload) {
    upload.stop.abort();
    uploads.delete(upload);
    draw();
  }

  async function pick() {
    const files = [...picker.files];
    picker.value = "";
    const taken = files.filter((file) => stored.attachments.has(file.name));
    files.filter((file) => !taken.includes(file)).forEach(enqueue);
    if (!taken.length) return;
    const title = taken.length > 1 ? "Replace these attachments?" : "Replace this attachment?";
    await confirmDanger(title, listed(taken.map((file) => file.name)), "Replace", () =>
      taken.forEach(enqueue),
    );
  }

  function storedRow([name, stub]) {
    const action = () => stored.write(() => change("DELETE", name));
    const remove = () => confirmDanger("Remove this attachment?", name, "Remove", action);
    return {
      key: `stored ${name}`,
      about: [
        isAddressable(name) ? link(url(addressOf(name)), name, { download: name }) : name,
        under(`${stub.get("content_type")} · ${bytes(+stub.get("length").text)}`),
      ],
      action: mayWrite && rowButton("Remove", name, remove),
    };
  }

  function uploadRow(upload) {
    const { file, sent, error } = upload;
    const state = error
      ? h("small", { class: "under text-bad", role: "alert" }, `Not uploaded. ${error}`)
      : [
          progress(sent, file.size || 1, `Upload of ${file.name}`),
          under(`${bytes(sent)} of ${bytes(file.size)}`),
        ];
    // Once all of it has gone, the server would store it whatever the browser did.
    const mayDrop = error || !sent || sent < file.size;
    const action = mayDrop && rowButton(error ? "Dismiss" : "Cancel", file.name, () => drop(upload));
    return { key: `upload ${file.name}`, about: [file.name, state], action };
  }

  function draw() {
    const columns = [
      ["File", (each) => each.about, "wrap"],
      ["", (each) => each.action, "actions"],
    ];
    const rows = [...[...stored.attachments].map(storedRow), ...[...uploads].map(uploadRow)];
    const ifNone = stored.id ? "No attachments." : "Save the document first.";
    refill(
      list,
      table(columns, rows, ifNone, (each) => each.key),
    );
    add.disabled = !stored.id;
  }

  const add = button("Upload…", () => picker.click(), { class: "small" });
  const picker = h("input", { type: "file", multiple: true, hidden: true, onchange: pick });
  return { element: card("Attachments", mayWrite && [add, picker], list), draw };
}
