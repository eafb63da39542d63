// What lies behind the node's one sentence, with the way to put each right.

import { h } from "../../lib/dom.js";
import { count, size } from "../../lib/format.js";
import { href } from "../../lib/route.js";
import { sentence } from "../../lib/text.js";
import { name } from "../../ui/parts.js";

/** @import {Child} from "../../lib/dom.js" */

const maxCauses = 4;
const maxNamed = 3;

/** @param {Status} status @returns {Child[]} */
export function concerns(status) {
  // A bucket's remedy is among the warnings.
  const causes = status.buckets ? [] : shortfalls(status.below_policy);
  const unlisted = causes.length - maxCauses;
  return [
    // The node warns of conflicts too, but cannot offer a link.
    ...status.warnings.filter((w) => !w.includes("fluidctl conflicts")).map(sentence).filter((w) => w !== status.health.summary),
    ...causes.slice(0, maxCauses).map(({ deficit, containers }) => [cause(deficit), " Below policy: ", named(containers), "."]),
    unlisted > 0 && h("a", { href: href("containers") }, `${count(unlisted, "more shortfall")} among the containers`),
    status.buckets && status.below_policy.length > 0 && h("a", { href: href("buckets") }, "See the buckets"),
    status.conflicts > 0 && h("a", { href: href("conflicts") }, `Review ${count(status.conflicts, "conflict")}`),
  ].filter(Boolean);
}

/** One node that is down can leave very many containers short, and has one remedy. @param {Deficit[]} deficits */
export function shortfalls(deficits) {
  /** @type {Map<string, {deficit: Deficit, containers: Path[]}>} */
  const alike = new Map();
  for (const d of deficits) {
    const key = `${d.cause} ${d.node}`;
    const group = alike.get(key) ?? { deficit: { ...d, bytes: 0 }, containers: [] };
    group.deficit.bytes = (group.deficit.bytes ?? 0) + (d.bytes ?? 0);
    group.containers.push(d.container);
    alike.set(key, group);
  }
  return [...alike.values()];
}

/** @param {Path[]} containers @returns {Child} */
function named(containers) {
  return [
    containers.slice(0, maxNamed).map((path, i) => [i > 0 && ", ", path === "/" ? "the top folder" : name(path)]),
    containers.length > maxNamed && ` and ${containers.length - maxNamed} more`,
  ];
}

/** @param {Deficit} deficit */
export function cause({ cause, node, bytes }) {
  switch (cause) {
    case "too_few_sites":
      return "Too few sites have a core node: add one, or change the policy.";
    case "down":
      return `Node ${node} is down: start it, or add a replacement and remove it.`;
    case "rebuilding":
      return `Node ${node} is rebuilding its share${bytes ? ` of ${size(bytes)}` : ""}.`;
    case "waiting":
      return `Node ${node} lacks content that no node in reach can supply.`;
    case "lost":
      return `Node ${node} lacks content that is lost: fluidctl fsck names the files.`;
    default:
      return `Node ${node}: ${cause}.`;
  }
}
