// Pages describe what they want to show with h, and render changes the document to match. It keeps the
// elements that stay, so focus, typing, selection and scrolling outlast each second's update.
//
// This is the only way into the document, and every string that takes it becomes text.

import { visible } from "./text.js";

/**
 * Attributes and "on" handlers. A key tells an element from its siblings when their order changes,
 * and made is called once, when the element is in the document.
 * @typedef {{[name: string]: string | number | boolean | undefined | ((event: never) => unknown)}
 *   & {key?: string | number, made?: (element: never) => unknown}} Props
 * @typedef {{tag: string, props: Props, children: Child[]}} Tag
 * @typedef {Tag | string | false | null | undefined | Children} Child
 * @typedef {{[index: number]: Child, length: number}} Children
 */

/**
 * @param {string} tag with any classes, as in "p.note.quiet"
 * @param {Props} [props]
 * @param {...Child} children
 * @returns {Tag}
 */
export function h(tag, props = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  if (props.class) classes.push(String(props.class));
  return { tag: name, props: { ...props, class: classes.join(" ") || undefined }, children };
}

/** @type {WeakMap<Node, {place: string, props: Props}>} */
const drawn = new WeakMap();

/** @param {Element} parent @param {Child} content */
export function render(parent, content) {
  const wanted = new Map(placed(content, ""));
  /** @type {Map<string, Node>} */
  const kept = new Map();
  for (const node of [...parent.childNodes]) {
    const place = drawn.get(node)?.place ?? "";
    if (wanted.has(place)) kept.set(place, node);
    else node.remove();
  }
  /** @type {Node | null} */
  let next = parent.firstChild;
  for (const [place, child] of wanted) {
    const node = kept.get(place) ?? create(parent, child);
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
    update(node, place, child);
  }
}

/**
 * Names each child by where it stands in the description, so that one which comes or goes moves no other.
 * @param {Child} child @param {string} list @param {number} index
 * @returns {[string, Tag | string][]}
 */
function placed(child, list, index = 0) {
  if (!child) return [];
  if (typeof child === "string") return [[`${list}/${index}`, child]];
  if ("tag" in child) return [[`${list}/${child.tag} ${child.props.key ?? `#${index}`}`, child]];
  return Array.from(child).flatMap((item, i) => placed(item, `${list}/${index}`, i));
}

/** @param {Element} parent @param {Tag | string} child */
function create(parent, child) {
  if (typeof child === "string") return document.createTextNode("");
  if (child.tag !== "svg" && !(parent instanceof SVGElement)) return document.createElement(child.tag);
  return document.createElementNS("http://www.w3.org/2000/svg", child.tag);
}

/** @param {Node} node @param {string} place @param {Tag | string} child */
function update(node, place, child) {
  const before = drawn.get(node)?.props;
  if (typeof child === "string") {
    const text = visible(child);
    if (node.nodeValue !== text) node.nodeValue = text;
    drawn.set(node, { place, props: {} });
    return;
  }
  const element = /** @type {Element} */ (node);
  const { key, made, ...props } = child.props;
  for (const name in { ...before, ...props }) {
    if (props[name] !== before?.[name]) set(element, name, props[name]);
  }
  drawn.set(node, { place, props });
  render(element, child.children);
  if (!before && made) queueMicrotask(() => made(/** @type {never} */ (element)));
}

/** @param {Element} element @param {string} name @param {Props[string]} value */
function set(element, name, value) {
  if (name.startsWith("on")) {
    /** @param {never} event */
    const handle = (event) => {
      if (typeof value === "function") value(event);
      redraw();
    };
    Reflect.set(element, name, handle);
    return;
  }
  if (value === undefined || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : visible(String(value)));
  // Once a person has chosen, the attribute alone no longer does.
  if (name === "selected") Reflect.set(element, name, value);
}

let draw = () => {};
let due = false;

/** Shows a view in an element, from now on. @param {Element} root @param {() => Child} view */
export function mount(root, view) {
  draw = () => render(root, view());
  draw();
}

/** Brings the document up to date. Handlers need not call it. */
export function redraw() {
  if (due) return;
  due = true;
  queueMicrotask(() => {
    due = false;
    draw();
  });
}

/** A made that takes the keyboard's focus. @param {HTMLElement} element */
export function focus(element) {
  element.focus();
}
