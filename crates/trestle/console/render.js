// Each poll builds its view afresh, and `render` copies the differences into the page. So a node that
// stays keeps its focus, its selection and a click that has begun on it.

/** @typedef {Node | string | false | null | undefined | Contents} Content A string is always text. */
/** @typedef {{[index: number]: Content, length: number}} Contents An array. JSDoc allows no `Content[]` there. */
/** @typedef {Record<string, string | number | false | null | undefined | (() => void)>} Attributes */

/** @param {Content} content @returns {Node[]} */
function flatten(content) {
  if (!content) return [];
  if (typeof content === 'string') return [new Text(content)];
  return content instanceof Node ? [content] : Array.from(content).flatMap(flatten);
}

/**
 * @template {HTMLElement | SVGElement} T
 * @param {T} element
 * @param {Attributes} attributes
 * @param {Content[]} content
 */
function fill(element, attributes, content) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.onclick = value;
    else if (value || value === 0) element.setAttribute(name, String(value));
  }
  element.append(...flatten(content));
  return element;
}

/**
 * `data-key` tells an element from its siblings when they come and go. The one handler is `onclick`.
 * @param {string} tag @param {Attributes} [attributes] @param {Content[]} content
 */
export const html = (tag, attributes = {}, ...content) =>
  fill(document.createElement(tag), attributes, content);

/** @param {string} tag @param {Attributes} [attributes] @param {Content[]} content */
export const svg = (tag, attributes = {}, ...content) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, content);

/** A link is never pointed elsewhere. @param {Node} node */
function identity(node) {
  if (!(node instanceof Element)) return node.nodeName;
  return `${node.nodeName} ${node.getAttribute('data-key') ?? node.getAttribute('href') ?? ''}`;
}

/** @param {Node} node @param {Node} fresh */
function update(node, fresh) {
  if (!(node instanceof Element && fresh instanceof Element)) {
    if (node.nodeValue !== fresh.nodeValue) node.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  if (node instanceof HTMLElement && fresh instanceof HTMLElement) node.onclick = fresh.onclick;
  updateChildren(node, [...fresh.childNodes]);
}

/** @param {Element} parent @param {Node[]} children */
function updateChildren(parent, children) {
  /** @type {Map<string, ChildNode[]>} */
  const unclaimed = new Map();
  for (const node of parent.childNodes) {
    unclaimed.set(identity(node), [...(unclaimed.get(identity(node)) ?? []), node]);
  }
  const wanted = children.map((fresh) => {
    const node = unclaimed.get(identity(fresh))?.shift();
    if (node) update(node, fresh);
    return node ?? fresh;
  });
  for (const node of [...unclaimed.values()].flat()) node.remove();
  let place = parent.firstChild;
  for (const node of wanted) {
    if (node === place) place = place.nextSibling;
    else parent.insertBefore(node, place);
  }
}

/** @param {Element} parent @param {Content[]} content */
export function render(parent, ...content) {
  const focused = document.activeElement;
  const pointed = parent.querySelector('button:hover, a:hover');
  const top = pointed?.getBoundingClientRect().top ?? 0;
  updateChildren(parent, flatten(content));
  // A node that changes places loses the focus.
  if (focused instanceof HTMLElement && focused !== document.activeElement) {
    focused.focus({ preventScroll: true });
  }
  // Text above may have gained or lost a line.
  if (pointed?.isConnected) scrollBy(0, pointed.getBoundingClientRect().top - top);
}
