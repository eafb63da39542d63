// One sign for a node in every drawing. Its shape says what it is.

import { h } from "../../lib/dom.js";
import { leads } from "./model.js";

/** @import {Scene} from "./model.js" */
/** @import {Child} from "../../lib/dom.js" */
/** @typedef {"core" | "leader" | "edge" | "down"} Shape */

/** Draws around the origin. @param {Shape} shape */
export function glyph(shape) {
  return h(`g.glyph.${shape}`, {},
    shape === "edge" ? h("rect", { x: -6, y: -6, width: 12, height: 12, rx: 2.5 }) : h("circle", { r: shape === "leader" ? 8.5 : 6.5 }),
    shape === "leader" && h("path", { d: "M0-5.6l1.6 3.5l3.8.4l-2.8 2.6l.8 3.7L0 2.7l-3.4 1.9l.8-3.7l-2.8-2.6l3.8-.4z" }),
    shape === "down" && h("path", { d: "M-2.5-2.5l5 5M2.5-2.5l-5 5" }));
}

/** The same, to stand in a line of text. @param {Shape} shape */
export function sign(shape) {
  return h("svg.sign", { viewBox: "-10 -10 20 20", "aria-hidden": "true" }, glyph(shape));
}

/**
 * Draws a node that a click chooses. The keyboard has the list above the drawings for that.
 * @param {Scene} scene @param {Member} member @param {{x: number, y: number}} at @param {Child} [label]
 */
export function node({ status, from, choose }, member, { x, y }, label) {
  const shape = !member.up ? "down" : member.edge ? "edge" : leads(status, member.name) ? "leader" : "core";
  return h("g.node", { key: member.name, class: member === from && "chosen", transform: `translate(${x} ${y})`, onclick: () => choose(member.name) },
    h("title", {}, `${member.name}, at ${member.site}`), h("circle.halo", { r: 11.5 }), glyph(shape), label);
}

/** @param {[Shape, string][]} meanings */
export function legend(meanings) {
  return h("ul.legend", {}, meanings.map(([shape, text]) => h("li", {}, sign(shape), text)));
}
