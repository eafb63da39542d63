// The two sides of a conflict, next to each other.

import { call, refusedWith, whyUnread } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { count } from "../../lib/format.js";
import { callout, spoken } from "../../ui/parts.js";
import { align, fold, linesOf } from "./diff.js";

/** @import {Line, Row} from "./diff.js" */
/**
 * A side that cannot be read is no reason to hide the other.
 * @typedef {{preview?: Preview, gone?: boolean, problem?: string}} Sight
 * @typedef {{original: Sight, copy: Sight, rows: Row[]}} Comparison
 */

const maxRows = 600;

/** @param {Path} original @param {Path} copy @param {AbortSignal} signal @returns {Promise<Comparison>} */
export async function compare(original, copy, signal) {
  const [a, b] = await Promise.all([look(original, signal), look(copy, signal)]);
  return { original: a, copy: b, rows: align(linesOf(a.preview?.text ?? ""), linesOf(b.preview?.text ?? "")) };
}

/** @param {Path} path @param {AbortSignal} signal @returns {Promise<Sight>} */
async function look(path, signal) {
  try {
    return { preview: await call("preview", { path }, { signal }) };
  } catch (error) {
    return refusedWith(error, 404) ? { gone: true } : { problem: whyUnread(error) };
  }
}

/** @param {Comparison} comparison */
export function differences({ original, copy, rows }) {
  const shown = fold(rows);
  const partial = shown.length > maxRows || original.preview?.truncated || copy.preview?.truncated;
  const excuses = [original, copy].map(excuse);
  return [
    excuses.some(Boolean) && h("div.pair.excuses", {}, excuses.map((text) => h("p.note", {}, text))),
    rows.length > 0 && h("table.diff", { "aria-label": "The lines of both versions" },
      h("tbody", {}, shown.slice(0, maxRows).map((row) => typeof row === "number"
        ? h("tr.folded", {}, h("td", { colspan: 2 }, `${count(row, "line")} alike`))
        : h("tr", {}, half(row.left, row, "original"), half(row.right, row, "copy"))))),
    partial && callout("notice", "Only the beginning is compared here. Download both to see the rest."),
  ];
}

/** Says why a side has no lines to show. @param {Sight} sight */
function excuse({ preview, gone, problem }) {
  if (!preview) return gone ? "There is no such file any more." : problem;
  if (preview.entry.type !== "file") return { directory: "This is a folder.", symlink: "This is a symbolic link.", other: "This is a special file." }[preview.entry.type];
  return preview.text === null ? "This is not text. Download it to look at it." : preview.text === "" ? "This file is empty." : "";
}

/** @param {Line | undefined} line @param {Row} row @param {"original" | "copy"} side */
function half(line, row, side) {
  if (!line) return h("td.blank");
  // A carriage return is spelt out only where it may be the difference.
  const text = line.text.replace(row.same ? /\r?\n$/ : /\n$/, "").replaceAll("\t", "    ");
  return h("td", { class: !row.same && side }, h("div", {},
    h("span.gutter", { "aria-hidden": "true" }, String(line.number), h("b", {}, row.same ? " " : side === "original" ? "−" : "+")),
    !row.same && spoken(`Only in the ${side}: `),
    h("bdi", {}, text)));
}
