// The open conflicts, one at a time.

import { call } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { Feed } from "../../lib/feed.js";
import { count } from "../../lib/format.js";
import { base, encode } from "../../lib/path.js";
import { href, route } from "../../lib/route.js";
import { Slot } from "../../lib/slot.js";
import { beyondMount } from "../../ui/mount.js";
import { empty, heading, loaded, name, when } from "../../ui/parts.js";
import { undoneMove, versions } from "./choice.js";
import { compare } from "./compare.js";

/** @import {Comparison} from "./compare.js" */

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
    /** @type {Slot<Feed<Comparison>>} */
    const compared = new Slot(until);
    return (status) => [
      heading("Conflicts", "When two nodes change a file without having seen each other's change, both versions are kept until you choose."),
      beyondMount(status),
      loaded(list, (all) => {
        /** @param {string | undefined} key */
        const find = (key) => all.find((k) => encode(handle(k)) === key);
        // It stays with the one that it shows, so that a new one cannot slip under the pointer.
        const chosen = find(encode(route().item ?? "")) ?? find(compared.key) ?? all.at(0);
        if (!chosen?.copy) compared.clear();
        if (!chosen) return h("div.card", {}, empty("ok", "No conflicts", "No change has clashed with another."));
        return h("div.conflicts", { class: all.length > 1 && "several" }, all.length > 1 && index(all, chosen), one(chosen, compared));
      }),
    ];
  },
};

/** @param {Conflict} conflict @param {Slot<Feed<Comparison>>} compared */
function one(conflict, compared) {
  const { path, copy } = conflict;
  const key = encode(handle(conflict));
  /** @param {Side} keep @param {Sighting[]} seen */
  const resolve = async (keep, seen) => {
    compared.freeze(); // one of the two is about to go
    try {
      await call("resolve", { path: handle(conflict), keep, seen });
    } catch (error) {
      compared.clear();
      throw error;
    }
    return `Resolved the conflict over ${base(path)}.`;
  };
  if (!copy) return h("div", { key }, undoneMove(conflict, resolve));
  const comparison = compared.hold(key, (until) => new Feed(until, 5000, (signal) => compare(path, copy, signal)));
  return h("div", { key }, versions(conflict, copy, comparison, resolve));
}

/** @param {Conflict[]} all @param {Conflict} chosen */
function index(all, chosen) {
  return h("nav.card.index", { "aria-label": "Open conflicts" },
    all.slice(0, maxListed).map((k) => h("a", { key: encode(handle(k)), href: href("conflicts", "/", handle(k)), "aria-current": k === chosen && "true" },
      name(base(k.path)), h("span.note", {}, name(k.node), ", ", when(k.time)))),
    all.length > maxListed && h("p.note", {}, `and ${count(all.length - maxListed, "other")}`));
}
