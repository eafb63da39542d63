// The anti-entropy graph: the nodes on a ring, site by site, with an arrow to each one's favourite peers.

import { h } from "../../lib/dom.js";
import { shorten } from "../../lib/text.js";
import { name, table } from "../../ui/parts.js";
import { node } from "./glyph.js";
import { peersOf } from "./model.js";

/** @import {Scene} from "./model.js" */
/** @typedef {{x: number, y: number}} Point */

/** Past this many nodes, names point outwards and each node gets fewer arrows. */
const few = 8;
const maxPeersListed = 5;
const [nameGap, charWidth, maxChars] = [20, 6, 14];

/** @param {number} angle @param {number} radius @returns {Point} */
function polar(angle, radius) {
  return { x: radius * Math.cos(angle), y: radius * Math.sin(angle) };
}

/** @param {Scene} scene @param {number} width */
export function learnedGraph(scene, width) {
  const members = scene.sites.flatMap((site) => site.members);
  const crowded = members.length > few;
  // The ring gives way to the names beside it, down to a size at which its arrows still show.
  const longest = Math.max(...members.flatMap((m) => (crowded ? [m.name.length] : [m.name.length, m.site.length])));
  const margin = Math.min(nameGap + charWidth * Math.min(longest, maxChars), width / 4);
  const radius = Math.min(width / 2 - margin, crowded ? 210 : 125);
  const height = 2 * (radius + (crowded ? margin : 48));
  const angles = anglesOf(scene);
  /** @param {string} member */
  const angle = (member) => angles.get(member) ?? 0;
  const room = Math.floor(((crowded ? margin : width / 2 - radius) - nameGap) / charWidth);

  const arrows = members.flatMap((m) => peersOf(scene.links, m.name).slice(0, m === scene.from ? maxPeersListed : crowded ? 1 : 3))
    .filter((l) => angles.has(l.to))
    .sort((a, b) => Number(a.from === scene.from.name) - Number(b.from === scene.from.name));
  const words = members.flatMap((m) => peersOf(scene.links, m.name).slice(0, 1)).map((l) => `${l.from} trades most with ${l.to}.`);

  return h("svg.drawing", { width, height, role: "img", "aria-label": words.join(" ") || "No node has traded yet." },
    h("g", { transform: `translate(${width / 2} ${height / 2})` },
      scene.sites.map((site) => band(site.members.map((m) => angle(m.name)), radius)),
      arrows.map((l) => arrow(polar(angle(l.from), radius - 17), polar(angle(l.to), radius - 17), l.share, l.from === scene.from.name)),
      members.map((m) => node(scene, m, polar(angle(m.name), radius), (crowded ? spoke : caption)(m, angle(m.name), room)))));
}

/** Spaces the nodes evenly, with a little more between sites. @param {Scene} scene */
function anglesOf({ sites }) {
  const gap = sites.length > 1 ? 0.6 : 0;
  const step = (2 * Math.PI) / sites.reduce((sum, site) => sum + site.members.length + gap, 0);
  let next = -Math.PI / 2 - (step * (sites[0].members.length - 1)) / 2;
  /** @type {Map<string, number>} */
  const angles = new Map();
  for (const { members } of sites) {
    members.forEach((m, i) => angles.set(m.name, next + i * step));
    next += (members.length + gap) * step;
  }
  return angles;
}

/** Lies behind the nodes of one site. @param {number[]} angles @param {number} radius */
function band(angles, radius) {
  const [first, last] = [angles[0], angles[angles.length - 1] + 0.001];
  const [a, b] = [polar(first, radius), polar(last, radius)];
  return h("path.band", { d: `M${a.x} ${a.y}A${radius} ${radius} 0 ${Number(last - first > Math.PI)} 1 ${b.x} ${b.y}` });
}

/** @param {Point} a @param {Point} b @param {number} share of a's rounds @param {boolean} chosen */
function arrow(a, b, share, chosen) {
  // It bows to the middle, and to its own side so that the arrow back does not cover it.
  const bend = { x: (a.x + b.x) * 0.2 - (b.y - a.y) * 0.1, y: (a.y + b.y) * 0.2 + (b.x - a.x) * 0.1 };
  const thickness = 0.75 + 4 * share;
  const head = 6 + 1.5 * thickness;
  const heading = Math.atan2(b.y - bend.y, b.x - bend.x);
  const short = polar(heading, head - 1);
  return h("g.arrow", { class: chosen && "chosen" },
    h("path.shaft", { d: `M${a.x} ${a.y}Q${bend.x} ${bend.y} ${b.x - short.x} ${b.y - short.y}`, "stroke-width": thickness }),
    h("path", { d: `M0 0l${-head} ${head / 2.4}v${-head / 1.2}z`, transform: `translate(${b.x} ${b.y}) rotate(${(heading * 180) / Math.PI})` }));
}

/** A level name, with the site under it. @param {Member} member @param {number} angle @param {number} room */
function caption(member, angle, room) {
  const aside = Math.abs(Math.cos(angle)) > 0.6;
  const x = aside ? 20 * Math.sign(Math.cos(angle)) : 0;
  const y = aside ? -7 : Math.sin(angle) < 0 ? -38 : 25;
  const anchor = !aside ? "middle" : x > 0 ? "start" : "end";
  return h("g", { "text-anchor": anchor },
    h("text", { x, y }, shorten(member.name, aside ? room : maxChars)),
    h("text.minor", { x, y: y + 14 }, shorten(member.site, aside ? room : maxChars)));
}

/** A name that points outwards, and is never upside down. @param {Member} member @param {number} angle @param {number} room */
function spoke(member, angle, room) {
  const left = Math.cos(angle) < 0;
  return h("text.spoke", { x: left ? -17 : 17, "text-anchor": left ? "end" : "start", transform: `rotate(${(angle * 180) / Math.PI + (left ? 180 : 0)})` },
    shorten(member.name, room));
}

/** The figures behind the chosen node's arrows. @param {Scene} scene */
export function favourites({ links, from }) {
  const peers = peersOf(links, from.name).slice(0, maxPeersListed);
  if (peers.length === 0) return h("p.note", {}, "No trades by ", name(from.name), " are known yet.");
  return table(`The favourite peers of ${from.name}`,
    [[["From ", name(from.name), " to"]], ["Share", "number"], ["Trades", "number wide"], ["Failed", "number"], ["Reward", "number"]],
    peers.map((l) => ({
      key: l.to,
      cells: [name(l.to), `${Math.round(100 * l.share)}%`, l.rounds.toLocaleString("en"), l.failures.toLocaleString("en"), l.reward.toFixed(2)],
    })));
}
