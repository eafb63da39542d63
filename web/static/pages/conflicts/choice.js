// One conflict, and the ways to end it.

import { h } from "../../lib/dom.js";
import { moment, size } from "../../lib/format.js";
import { base, spell } from "../../lib/path.js";
import { fileHref } from "../../lib/route.js";
import { ask } from "../../ui/dialog.js";
import { downloadButton } from "../../ui/download.js";
import { button, callout, card, loaded, name, when } from "../../ui/parts.js";
import { perform } from "../../ui/tasks.js";
import { differences } from "./compare.js";

/** @import {Feed} from "../../lib/feed.js" */
/** @import {Comparison, Sight} from "./compare.js" */
/** @typedef {(keep: Side, seen: Sighting[]) => Promise<string>} Resolve */

/** @param {Conflict} conflict @param {Resolve} resolve @param {string} label */
function leaveButton(conflict, resolve, label) {
  return button(label, () => perform(`Resolving ${base(conflict.path)}`, () => resolve("both", [])));
}

/** The node refuses a choice if a side is no longer what was shown. @param {Path} path @param {Sight} sight @returns {Sighting[]} */
function sighting(path, { preview, problem }) {
  return problem ? [] : [{ path, version: preview?.entry.version ?? "" }];
}

/** @param {Conflict} conflict @param {Path} copy @param {Feed<Comparison>} comparison @param {Resolve} resolve */
export function versions(conflict, copy, comparison, resolve) {
  /** @param {"original" | "copy"} keep @param {Sighting[]} seen */
  const confirm = (keep, seen) => ask({
    title: `Keep only the ${keep}?`,
    verb: `Keep the ${keep}`,
    destructive: true,
    body: () => [
      h("p", {},
        keep === "copy" ? ["The version from ", name(conflict.node), " replaces ", name(conflict.path)] : ["This removes ", name(copy)],
        ", on every node. The other version stays in the history, for as long as that is kept."),
      seen.length < 2 && callout("warning", "Not both versions could be read, so you would choose without having compared them."),
    ],
    act: () => resolve(keep, seen),
  });
  /** @param {Comparison} c */
  const seenIn = (c) => [...sighting(conflict.path, c.original), ...sighting(copy, c.copy)];
  /** @param {"original" | "copy"} side @param {string} title @param {Path} path @param {Comparison} c */
  const top = (side, title, path, c) => {
    const entry = c[side].preview?.entry;
    return h(`div.version.${side}`, {},
      h("h3", {}, title),
      h("p", {}, h("a", { href: fileHref(path) }, name(base(path)))),
      entry && h("p.note", {}, entry.target ? ["→ ", name(entry.target)] : size(entry.size), `, changed ${moment(entry.modified)}`),
      h("div.actions", {},
        button(`Keep the ${side}`, () => confirm(side, seenIn(c)), { class: "small primary" }),
        entry?.type === "file" && downloadButton(path, { class: "small", "aria-label": `Download the ${side}` })));
  };
  return card({ title: spell(conflict.path), note: ["A change from ", name(conflict.node), " came second, ", when(conflict.time), "."], actions: leaveButton(conflict, resolve, "Keep both") },
    loaded(comparison, (c) => [
      h("div.pair", {}, top("original", "The original", conflict.path, c), top("copy", `The copy, from ${conflict.node}`, copy, c)),
      differences(c),
    ]));
}

/** @param {Conflict} conflict @param {Resolve} resolve */
export function undoneMove(conflict, resolve) {
  return card({ title: spell(conflict.path), actions: leaveButton(conflict, resolve, "Leave it here") },
    h("p", {}, "Node ", name(conflict.node), " moved this folder ", when(conflict.time),
      ". With another node's move, that would have put it inside itself, so it was undone. Nothing is lost: move it again if you wish."));
}
