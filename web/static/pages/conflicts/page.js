// The open conflicts, one at a time, and the three ways to end each.

import { call } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { Feed } from "../../lib/feed.js";
import { count, moment, size } from "../../lib/format.js";
import { base, encode, same, spell } from "../../lib/path.js";
import { fileHref, href, route } from "../../lib/route.js";
import { ask } from "../../ui/dialog.js";
import { downloadButton } from "../../ui/download.js";
import { button, card, empty, heading, loaded, name, when } from "../../ui/parts.js";
import { perform } from "../../ui/tasks.js";
import { compare, differences } from "./compare.js";

/** @import {Comparison, Sight} from "./compare.js" */

const maxListed = 200;

/** A path can have several conflicts, but each has a copy of its own. @param {Conflict} conflict */
function handle(conflict) {
  return conflict.copy ?? conflict.path;
}

/** @type {import("../../ui/shell.js").Page} */
export const conflicts = {
  name: "conflicts",
  title: "Conflicts",
  icon: "conflicts",
  waiting: (status) => status.conflicts,
  open(until) {
    const list = new Feed(until, 2000, (signal) => call("conflicts", {}, { signal }));
    /** @type {{of: Path, close: AbortController, feed: Feed<Comparison>} | undefined} */
    let compared;
    until.addEventListener("abort", () => compared?.close.abort());

    /** @param {Path} original @param {Path} copy */
    const comparison = (original, copy) => {
      if (!compared || !same(compared.of, copy)) {
        compared?.close.abort();
        const close = new AbortController();
        compared = { of: copy, close, feed: new Feed(close.signal, 5000, (signal) => compare(original, copy, signal)) };
      }
      return compared.feed;
    };

    return () => [
      heading("Conflicts", "When two nodes change a file without having seen each other's change, both versions are kept until you choose."),
      loaded(list, (all) => {
        // It stays with the one that it shows, so that a new one cannot slip under the pointer.
        const wanted = [route().item, compared?.of].map((path) => path && all.find((k) => same(handle(k), path)));
        const chosen = wanted.find(Boolean) || all.at(0);
        if (!chosen?.copy) {
          compared?.close.abort();
          compared = undefined;
        }
        if (!chosen) return h("div.card", {}, empty("ok", "No conflicts", "No change has clashed with another."));
        return h("div.conflicts", { class: all.length > 1 && "several" },
          all.length > 1 && index(all, chosen),
          h("div", { key: encode(handle(chosen)) }, chosen.copy ? versions(chosen, chosen.copy, comparison(chosen.path, chosen.copy)) : undoneMove(chosen)));
      }),
    ];
  },
};

/** @param {Conflict[]} all @param {Conflict} chosen */
function index(all, chosen) {
  return h("nav.card.index", { "aria-label": "Open conflicts" },
    all.slice(0, maxListed).map((k) => h("a", { key: encode(handle(k)), href: href("conflicts", "/", handle(k)), "aria-current": k === chosen && "true" },
      name(base(k.path)), h("span.note", {}, name(k.node), ", ", when(k.time)))),
    all.length > maxListed && h("p.note", {}, `and ${count(all.length - maxListed, "other")}`));
}

/** @param {Conflict} conflict @param {Side} keep */
async function resolve(conflict, keep) {
  await call("resolve", { path: handle(conflict), keep });
  return `Resolved the conflict over ${base(conflict.path)}.`;
}

/** @param {Conflict} conflict @param {string} label */
function leaveButton(conflict, label) {
  return button(label, () => perform(`Resolving ${base(conflict.path)}`, () => resolve(conflict, "both")));
}

/** @param {Conflict} conflict @param {Path} copy @param {Feed<Comparison>} comparison */
function versions(conflict, copy, comparison) {
  /** @param {"original" | "copy"} keep */
  const confirm = (keep) => ask({
    title: `Keep only the ${keep}?`,
    verb: `Keep the ${keep}`,
    destructive: true,
    body: () => h("p", {},
      keep === "copy" ? ["The version from ", name(conflict.node), " replaces ", name(conflict.path)] : ["This removes ", name(copy)],
      ", on every node. The other version stays in the history, for as long as that is kept."),
    act: () => resolve(conflict, keep),
  });
  /** @param {"original" | "copy"} side @param {string} title @param {Path} path @param {Sight} sight */
  const top = (side, title, path, { preview }) => h(`div.version.${side}`, {},
    h("h3", {}, title),
    h("p", {}, h("a", { href: fileHref(path) }, name(base(path)))),
    preview && h("p.note", {}, preview.entry.target ? ["→ ", name(preview.entry.target)] : size(preview.entry.size), `, changed ${moment(preview.entry.modified)}`),
    h("div.actions", {},
      button(`Keep the ${side}`, () => confirm(side), { class: "small primary" }),
      preview?.entry.type === "file" && downloadButton(path, { class: "small", "aria-label": `Download the ${side}` })));
  return card({ title: spell(conflict.path), note: ["A change from ", name(conflict.node), " came second, ", when(conflict.time), "."], actions: leaveButton(conflict, "Keep both") },
    loaded(comparison, (c) => [
      h("div.pair", {}, top("original", "The original", conflict.path, c.original), top("copy", `The copy, from ${conflict.node}`, copy, c.copy)),
      differences(c),
    ]));
}

/** @param {Conflict} conflict */
function undoneMove(conflict) {
  return card({ title: spell(conflict.path), actions: leaveButton(conflict, "Leave it here") },
    h("p", {}, "Node ", name(conflict.node), " moved this folder ", when(conflict.time),
      ". With another node's move, that would have put it inside itself, so it was undone. Nothing is lost: move it again if you wish."));
}
