// Making elements. A string child is always a text node, so that no data can become markup.

const SVG = "http://www.w3.org/2000/svg";

/** By element, then by type of event. They are kept here so that `refill` can change them. */
const handlers = new WeakMap();

const present = (children) =>
  children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");

const dispatch = (event) => handlers.get(event.currentTarget)[event.type]?.(event);

function listen(element, byType) {
  handlers.set(element, byType);
  for (const type of Object.keys(byType)) element.addEventListener(type, dispatch);
}

function build(element, attributes, children) {
  const byType = {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) byType[name.slice(2)] = value;
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  listen(element, byType);
  for (const child of present(children)) element.append(child);
  return element;
}

export const h = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS(SVG, tag), attributes, children);

const nameOf = (element) => element.getAttribute("aria-label") ?? element.textContent;

export function fill(container, ...children) {
  const focused = container.contains(document.activeElement) && document.activeElement;
  container.replaceChildren();
  for (const child of present(children)) container.append(child);
  if (focused) {
    const alike = [...container.querySelectorAll(focused.localName)];
    alike.find((element) => nameOf(element) === nameOf(focused))?.focus({ preventScroll: true });
  }
}

/** A button is known by its name, so that one which is being pressed never turns into another. */
function identityOf(node) {
  const key = node.nodeName === "BUTTON" ? nameOf(node) : node.dataset?.key;
  return `${node.nodeName} ${key}`;
}

// The user, or an action that is under way, sets these.
const LEFT_ALONE = ["aria-busy", "open"];

function update(node, fresh) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== fresh.data) node.data = fresh.data;
    return;
  }
  for (const name of new Set([...node.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (LEFT_ALONE.includes(name) || value === node.getAttribute(name)) continue;
    if (value === null) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  listen(node, handlers.get(fresh));
  updateChildren(node, [...fresh.childNodes]);
}

function updateChildren(parent, children) {
  const spare = new Map();
  for (const node of [...parent.childNodes].reverse()) {
    const identity = identityOf(node);
    if (!spare.has(identity)) spare.set(identity, []);
    spare.get(identity).push(node);
  }
  const wanted = children.map((fresh) => {
    const kept = spare.get(identityOf(fresh))?.pop();
    if (kept) update(kept, fresh);
    return kept ?? fresh;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * For live content. It changes only what differs, so a click, the focus, a selection and scrolling all
 * survive. The children must be newly made, and those of a list need a `data-key`.
 */
export function refill(container, ...children) {
  updateChildren(container, [...h("div", {}, children).childNodes]);
}
