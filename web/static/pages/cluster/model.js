// What the drawings need to know, worked out from the status and the nodes' measurements.

import { spell } from "../../lib/path.js";
import { byName } from "../../lib/text.js";

/**
 * @typedef {{name: string, members: Member[]}} Site
 * @typedef {{status: Status, sites: Site[], links: Link[], from: Member, choose: (node: string) => void}} Scene
 *   from is the node whose round trips and peers are picked out
 */

/** Core nodes come before edges, and the order does not change as nodes come and go. @param {Member[]} nodes @returns {Site[]} */
export function sitesOf(nodes) {
  const sorted = nodes.toSorted((a, b) => Number(a.edge) - Number(b.edge) || byName(a.site, b.site) || byName(a.name, b.name));
  return [...new Set(sorted.map((m) => m.site))].map((name) => ({ name, members: sorted.filter((m) => m.site === name) }));
}

/** Returns the best that any node of one group has measured to any of the other. @param {Scene} scene @param {Member[]} a @param {Member[]} b */
export function roundTrip({ status, links }, a, b) {
  const own = status.nodes.filter((m) => m.up).map((m) => ({ from: status.node, to: m.name, rtt_ms: m.rtt_ms }));
  const [left, right] = [a, b].map((group) => new Set(group.map((m) => m.name)));
  const times = [...own, ...links.filter((l) => l.from !== status.node)]
    .filter((l) => l.rtt_ms > 0 && ((left.has(l.from) && right.has(l.to)) || (right.has(l.from) && left.has(l.to))))
    .map((l) => l.rtt_ms);
  return times.length > 0 ? Math.min(...times) : undefined;
}

/** Only a core node changes who is in the cluster, its containers and its tokens. @param {Status} status */
export function isCore(status) {
  return status.nodes.some((m) => m.name === status.node && !m.edge);
}

/** @param {Status} status @param {string} node @param {number} [subquorum] by default any */
export function leads(status, node, subquorum) {
  return status.containers.some((c) => c.leader === node && c.subquorum === (subquorum ?? c.subquorum));
}

/** Returns the peers that a node has traded with, its favourite first. @param {Link[]} links @param {string} node */
export function peersOf(links, node) {
  const tried = links.filter((l) => l.from === node && l.rounds > 0);
  const rounds = tried.reduce((sum, l) => sum + l.rounds, 0);
  return tried.map((l) => ({ ...l, share: l.rounds / rounds })).sort((a, b) => b.rounds - a.rounds || byName(a.to, b.to));
}

/** The root quorum knows containers only by number. One that is gone keeps it. @param {string} reason @param {Pick<Status, "containers">} status */
export function withPaths(reason, { containers }) {
  return reason.replace(/\bcontainer (\d+)\b/g, (words, id) => {
    const path = containers.find((c) => c.id === Number(id))?.path;
    return path ? `container ${spell(path)}` : words;
  });
}
