// A row for each node and a column for each subquorum, whose voters are strung on a line as stations are.

import { h } from "../../lib/dom.js";
import { delay, work } from "../../lib/format.js";
import { spell } from "../../lib/path.js";
import { sentence } from "../../lib/text.js";
import { badge, bar, callout, name, spoken, table } from "../../ui/parts.js";
import { sign } from "./glyph.js";
import { leads, roundTrip } from "./model.js";

/** @import {Child} from "../../lib/dom.js" */
/** @import {Scene} from "./model.js" */

const maxFaults = 5;

/** @param {Scene} scene */
export function roster(scene) {
  const { status, from } = scene;
  const members = scene.sites.flatMap((site) => site.members);
  const trips = members.map((m) => (m === from ? undefined : roundTrip(scene, [from], [m])));
  const longest = Math.max(...trips.map((ms) => ms ?? 0));
  /** @type {[Child, string][]} */
  const lines = status.subquorums.map((q) => [[spoken("Subquorum "), String(q.id)], "line"]);
  return [
    table("Nodes", [["Node", "who"], ["State", "wide"], ...lines, [["Round trip", h("span.wide", {}, " from ", name(from.name))], "trip"], ["Uncommitted", "wide"], ["Address and release", "wide"]],
      members.map((m, i) => {
        const ms = trips[i];
        const state = trouble(m);
        return {
          key: m.name,
          cells: [
            [h("strong", {}, name(m.name)), h("span.note", {}, name(m.site), ` · ${roles(status, m)}`), state && h("div.narrow", {}, state)],
            state || badge("ok", "Up"),
            ...status.subquorums.map((q) => station(status, q, members, i)),
            ms === undefined ? "–" : h("div.gauge", {}, h("span", {}, delay(ms)), bar(ms, longest)),
            m.up ? work(m.uncommitted) || "none" : "unknown",
            [h("code", {}, m.address), h("span.note.release", { title: m.version }, m.version)],
          ],
        };
      })),
    members.filter((m) => m.fault && (!m.edge || m.incompatible)).slice(0, maxFaults).map((m) =>
      callout("warning", "This node cannot call ", name(m.name), ". ", sentence(m.fault ?? ""))),
    h("dl.subquorums", {}, status.subquorums.map((q) => h("div", { key: q.id },
      h("dt", {}, `Subquorum ${q.id}`),
      h("dd", {}, q.site ? ["is at ", name(q.site)] : "is spread over the sites", ", and orders ", orders(status, q))))),
  ];
}

/** @param {Member} m */
function trouble(m) {
  if (m.incompatible) return badge("danger", "Incompatible");
  if (!m.up) return h("span", { title: m.fault }, m.edge ? badge("unknown", "Away") : badge("danger", "Down"));
  return !m.settled && badge("notice", "Catching up");
}

/** @param {Status} status @param {Member} m */
function roles(status, m) {
  return [
    m.edge ? "edge" : m.spare ? "spare" : "core",
    m.name === status.node && "this node",
    m.name === status.root_leader && "root leader",
    m.delegate && "delegate",
    m.leaving && "leaving",
  ].filter(Boolean).join(", ");
}

/** @param {Status} status @param {Subquorum} q @param {Member[]} members @param {number} row */
function station(status, q, members, row) {
  const votes = members.map((m) => q.voters.includes(m.name));
  const [first, last] = [votes.indexOf(true), votes.lastIndexOf(true)];
  const { name, up } = members[row];
  const leader = leads(status, name, q.id);
  return [
    row > first && row <= last && h("span.track.above"),
    row >= first && row < last && h("span.track.below"),
    votes[row] && [sign(!up ? "down" : leader ? "leader" : "core"), spoken(leader ? "leads" : "votes")],
  ];
}

/** @param {Status} status @param {Subquorum} q */
function orders(status, q) {
  const maxNamed = 4;
  const paths = status.containers.filter((c) => c.subquorum === q.id).map((c) => spell(c.path) || `container ${c.id}`);
  const named = paths.slice(0, maxNamed).map((path, i) => [i > 0 && ", ", h("code", {}, name(path))]);
  return paths.length === 0 ? "nothing" : [named, paths.length > maxNamed && ` and ${paths.length - maxNamed} more`];
}
