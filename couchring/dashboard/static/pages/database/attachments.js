// A document's attachments. Each change is saved at once, as a revision of its own.

import { documentPath, isAddressable, request, url } from "../../lib/api.js";
import { fill, h } from "../../lib/dom.js";
import { bytes } from "../../lib/format.js";
import { confirmDanger } from "../../ui/forms.js";
import { busyWith, button, card, link, rowButton, table, toast } from "../../ui/widgets.js";

/** `stored` returns the document as last saved, and `adopt` is told of each new revision. */
export function attachmentsCard(db, stored, adopt) {
  const list = h("div", {});
  const addressOf = (name) => documentPath(db, stored().get("_id"), name);

  async function change(method, name, body) {
    const { rev } = await request(method, addressOf(name), { query: { rev: stored().get("_rev") }, body });
    await adopt(rev);
    draw();
  }

  async function upload() {
    const files = [...picker.files];
    picker.value = "";
    for (const file of files) {
      const put = () => change("PUT", file.name, file);
      if (!stored().get("_attachments")?.has(file.name)) await put();
      else await confirmDanger("Replace this attachment?", file.name, "Replace", put);
    }
  }

  function draw() {
    const describe = ([name, stub]) => [
      isAddressable(name) ? link(url(addressOf(name)), name, { download: name }) : name,
      h("small", { class: "under" }, `${stub.get("content_type")} · ${bytes(+stub.get("length").text)}`),
    ];
    const remove = (name) =>
      confirmDanger("Remove this attachment?", name, "Remove", () => change("DELETE", name));
    const columns = [
      ["File", describe, "wrap"],
      ["", ([name]) => rowButton("Remove", name, () => remove(name)), "actions"],
    ];
    fill(list, table(columns, [...(stored().get("_attachments") ?? [])], "No attachments."));
  }

  const add = button("Upload…", () => picker.click(), { class: "small" });
  const onchange = () => busyWith(add, upload, (error) => toast(error.message, "bad"));
  const picker = h("input", { type: "file", multiple: true, hidden: true, onchange });
  draw();
  return card("Attachments", [add, picker], list);
}
