// Drawings are laid out for the width that they get, not scaled to it, so their words stay readable.

import { h, redraw } from "../lib/dom.js";

/** @import {Child} from "../lib/dom.js" */

/** @type {Map<string, number>} */
const widths = new Map();

const observer = new ResizeObserver((changes) => {
  for (const { target, contentRect } of changes) {
    if (target.isConnected) widths.set(target.id, Math.floor(contentRect.width));
    else observer.unobserve(target);
  }
  // To change a height from within this callback is an error.
  requestAnimationFrame(redraw);
});

/** @param {string} id @param {(width: number) => Child} draw */
export function sized(id, draw) {
  const width = widths.get(id) ?? 0;
  return h("div.sized", { id, made: (/** @type {Element} */ element) => observer.observe(element) }, width > 0 && draw(width));
}
