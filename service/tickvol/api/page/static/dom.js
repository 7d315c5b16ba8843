// Every node is built from text, never from markup, so a symbol made of HTML stays text.

export const $ = (selector, within = document) => within.querySelector(selector);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setAttribute(node, name, value) {
  if (node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
}

/** Replaces only the children that differ, so that scrolling, tooltips and selected text survive. */
export function setChildren(node, children) {
  children.forEach((child, index) => {
    const old = node.children[index];
    if (!old) node.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (node.children.length > children.length) node.lastElementChild.remove();
}

/** A named figure, for a description list. */
export const figure = (name, text, properties = {}) =>
  element("div", properties, element("dt", {}, name), element("dd", {}, text));

/** A group of buttons of which one is pressed. */
export function choices(group, onChange) {
  group.addEventListener("click", ({ target }) => {
    if (!target.matches("button")) return;
    for (const button of group.children) button.setAttribute("aria-pressed", button === target);
    onChange(target.value);
  });
}

/** A stored text. Where the browser forbids storage, it lasts as long as the page. */
export function remembered(storage, key) {
  const attempt = (use) => {
    try {
      return use(window[storage]);
    } catch {
      return null;
    }
  };
  let value = attempt((store) => store.getItem(key));
  return {
    get: () => value,
    set(text) {
      value = text;
      attempt((store) => store.setItem(key, text));
    },
  };
}
