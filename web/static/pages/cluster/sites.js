// The sites, and the round trips between them. A few are drawn with every pair joined. More would be
// a tangle, so they fan out from the chosen node's site.

import { h } from "../../lib/dom.js";
import { count, delay } from "../../lib/format.js";
import { shorten } from "../../lib/text.js";
import { node } from "./glyph.js";
import { roundTrip } from "./model.js";

/** @import {Scene, Site} from "./model.js" */
/**
 * @typedef {{x: number, y: number}} Point
 * @typedef {Point & {site: Site, width: number, height: number, columns: number}} Box its point is its middle
 * @typedef {{a: Box, b: Box, d: string, label: Point}} Wire
 * @typedef {{boxes: Box[], wires: Wire[], height: number}} Layout
 */

const cell = 24;
const title = 28;
const padding = 8;
const charWidth = 7;

/** Where one to four sites stand, from 0 to 1 across and down. */
const corners = [
  [[0.5, 0.5]],
  [[0, 0.5], [1, 0.5]],
  [[0.5, 0], [0, 1], [1, 1]],
  [[0, 0], [1, 0], [0, 1], [1, 1]],
];

/** @param {Scene} scene @param {number} width */
export function siteMap(scene, width) {
  const { boxes, wires, height } = (scene.sites.length <= corners.length ? mesh : fan)(scene, width);
  const measured = wires.map((wire) => {
    const ms = roundTrip(scene, wire.a.site.members, wire.b.site.members);
    const chosen = [wire.a, wire.b].some((box) => box.site.name === scene.from.site);
    return { ...wire, text: ms === undefined ? "no reading" : delay(ms), class: ms === undefined ? "cut" : chosen && "chosen" };
  });
  const words = measured.map((w) => `${w.a.site.name} to ${w.b.site.name}: ${w.text}.`);
  return h("svg.drawing", { width, height, role: "img", "aria-label": [`${count(boxes.length, "site")}.`, ...words].join(" ") },
    measured.map((w) => h("path.wire", { d: w.d, class: w.class })),
    measured.map((w) => {
      const half = w.text.length * 3.1 + 8;
      return h("g.tag", { class: w.class, transform: `translate(${w.label.x} ${w.label.y})` },
        h("rect", { x: -half, y: -10, width: 2 * half, height: 20, rx: 10 }), h("text", {}, w.text));
    }),
    boxes.map((box) => drawBox(scene, box)));
}

/** Nodes are named in one column if there are few, and otherwise packed. @param {Site} site @param {number} width @param {number} maxNamed */
function measure(site, width, maxNamed) {
  const columns = site.members.length <= maxNamed ? 1 : Math.floor((width - 2 * padding) / cell);
  return { site, width, columns, height: title + Math.ceil(site.members.length / columns) * cell + padding };
}

/** @param {Scene} scene @param {number} width @returns {Layout} */
function mesh({ sites }, width) {
  const sizes = sites.map((site) => measure(site, Math.min(148, Math.round(width * 0.35)), 5));
  const tallest = Math.max(...sizes.map((s) => s.height));
  const height = sites.length > 2 ? 2 * tallest + Math.min(200, width * 0.4) : tallest + 60;
  const boxes = sizes.map((size, i) => {
    const [across, down] = corners[sites.length - 1][i];
    return { ...size, x: 1 + size.width / 2 + across * (width - size.width - 2), y: 1 + tallest / 2 + down * (height - tallest - 2) };
  });
  const wires = boxes.flatMap((a, i) => boxes.slice(i + 1).map((b) => {
    // The diagonals of a square cross in their middles.
    const along = boxes.length === 4 && a.x !== b.x && a.y !== b.y ? 0.34 : 0.5;
    return { a, b, d: `M${a.x} ${a.y}L${b.x} ${b.y}`, label: { x: a.x + along * (b.x - a.x), y: a.y + along * (b.y - a.y) } };
  }));
  return { boxes, wires, height };
}

/** @param {Scene} scene @param {number} width @returns {Layout} */
function fan({ sites, from }, width) {
  const gap = 8;
  const boxWidth = Math.min(190, Math.round(width * 0.31));
  let height = 1;
  const others = sites.filter((site) => site.name !== from.site).map((site) => {
    const size = measure(site, boxWidth, 1);
    const y = height + size.height / 2;
    height += size.height + gap;
    return { ...size, x: width - 1 - boxWidth / 2, y };
  });
  const home = measure(sites.find((site) => site.name === from.site) ?? sites[0], boxWidth, 5);
  height = Math.max(height, home.height + 2);
  const a = { ...home, x: 1 + boxWidth / 2, y: Math.max(home.height / 2 + 1, Math.min(height / 2, 220)) };
  const [start, label] = [boxWidth, width - boxWidth - 48];
  const wires = others.map((b) => {
    const bend = (start + label - 30) / 2;
    return { a, b, d: `M${start} ${a.y}C${bend} ${a.y} ${bend} ${b.y} ${label - 30} ${b.y}H${b.x}`, label: { x: label, y: b.y } };
  });
  return { boxes: [a, ...others], wires, height };
}

/** @param {Scene} scene @param {Box} box */
function drawBox(scene, { site, x, y, width, height, columns }) {
  const room = Math.floor((width - 2 * padding) / charWidth);
  return h("g.site", { key: site.name, transform: `translate(${x - width / 2} ${y - height / 2})` },
    h("rect.box", { width, height, rx: 10 }),
    h("text.title", { x: padding + 4, y: 16 }, shorten(site.name, room - 1)),
    site.members.map((member, i) => {
      const at = { x: padding + ((i % columns) + 0.5) * cell, y: title + (Math.floor(i / columns) + 0.5) * cell };
      return node(scene, member, at, columns === 1 && h("text", { x: 16 }, shorten(member.name, room - 3)));
    }));
}
