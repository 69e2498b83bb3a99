// A node has one colour everywhere on the page. styles/ring.css has the palette.

import { h } from "../../lib/dom.js";

const COLOURS = 8;

export function colourOf(name, nodes) {
  const at = nodes.findIndex((node) => node.name === name);
  return nodes[at]?.up ? `node-${at % COLOURS}` : "node-down";
}

export const nodeChip = (name, nodes) => h("span", { class: `chip ${colourOf(name, nodes)}` }, name);
