// Typed access to the page's elements, and to what the browser remembers for it.

/**
 * @template {Element} [T=HTMLElement]
 * @param {string} selector
 * @param {new () => T} [type]
 * @param {ParentNode} [root]
 * @returns {T}
 */
export function find(selector, type, root = document) {
  const element = root.querySelector(selector);
  if (!(element instanceof (type ?? HTMLElement))) throw new Error(`the page has no ${selector}`);
  return /** @type {T} */ (element);
}

/** Leaves equal text alone, so that a screen reader does not repeat it. @param {Node} node @param {string} text */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** A new copy of the element in a `template`. @param {string} selector */
export function stamp(selector) {
  const { content } = find(selector, HTMLTemplateElement);
  return find('*', HTMLElement, document.importNode(content, true));
}

/** Names a button that shows only an icon, for the eye and for a screen reader. @param {HTMLElement} button @param {string} text */
export function setLabel(button, text) {
  if (button.title === text) return;
  button.title = text;
  button.setAttribute('aria-label', text);
}

/** Moves the elements themselves, so that the Tab key follows what the eye sees. @param {Element} parent @param {Element[]} children */
export function order(parent, children) {
  const focused = document.activeElement;
  children.forEach((child, at) => {
    const there = parent.children[at] ?? null;
    if (there !== child) parent.insertBefore(child, there);
  });
  if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus();
}

/** @param {string} key */
export function recall(key) {
  try {
    return localStorage.getItem(`trestle.${key}`) ?? '';
  } catch {
    return '';
  }
}

/** @param {string} key @param {string} value */
export function remember(key, value) {
  try {
    localStorage.setItem(`trestle.${key}`, value);
  } catch {
    // Storage is blocked or full. The choice holds until the page closes.
  }
}
