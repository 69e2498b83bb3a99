// Making elements. A string child is always a text node, so that no data can become markup.

const SVG = "http://www.w3.org/2000/svg";

const present = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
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
  build(container, {}, children);
  if (focused) {
    const alike = [...container.querySelectorAll(focused.localName)];
    alike.find((element) => nameOf(element) === nameOf(focused))?.focus({ preventScroll: true });
  }
}

/** For live content: leaves the container alone if nothing has changed, so that a selection survives. */
export function refill(container, ...children) {
  const fresh = build(container.cloneNode(), {}, children);
  if (!fresh.isEqualNode(container)) fill(container, [...fresh.childNodes]);
}
