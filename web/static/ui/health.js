// The answer to "is my data safe?". It is the node's own, unless the node has stopped giving one.

import { Refusal } from "../lib/api.js";
import { moment } from "../lib/format.js";

/** @typedef {{level: Level | "unknown", word: string, summary: string}} Health */

const words = { ok: "All is well", notice: "Worth knowing", warning: "Needs attention", danger: "Act now" };

/**
 * @param {Status} status the last that came @param {unknown} error why none has come since @param {number} time when it came
 * @returns {Health}
 */
export function healthOf(status, error, time) {
  if (!error) return { ...status.health, word: words[status.health.level] };
  const cause = error instanceof Refusal ? error.message : "This node is not answering.";
  return { level: "unknown", word: "No answer", summary: `${cause} What you see is from ${moment(time)}, and may no longer be true.` };
}
