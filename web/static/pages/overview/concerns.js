// What lies behind the node's one sentence, with the way to put each right.

import { h } from "../../lib/dom.js";
import { count, size } from "../../lib/format.js";
import { href } from "../../lib/route.js";
import { sentence } from "../../lib/text.js";
import { name } from "../../ui/parts.js";

/** @import {Child} from "../../lib/dom.js" */

/** One node that is down can leave very many containers short. */
const maxDeficits = 4;

/** @param {Status} status @returns {Child[]} */
export function concerns(status) {
  const unlisted = status.below_policy.length - maxDeficits;
  return [
    // The node warns of conflicts too, but cannot offer a link.
    ...status.warnings.filter((w) => !w.includes("fluidctl conflicts")).map(sentence).filter((w) => w !== status.health.summary),
    ...status.below_policy.slice(0, maxDeficits).map((d) => [d.container === "/" ? "The top folder" : name(d.container), " has less than its policy asks for. ", cause(d)]),
    unlisted > 0 && h("a", { href: href("containers") }, `${count(unlisted, "more shortfall")} among the containers`),
    status.conflicts > 0 && h("a", { href: href("conflicts") }, `Review ${count(status.conflicts, "conflict")}`),
  ].filter(Boolean);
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
