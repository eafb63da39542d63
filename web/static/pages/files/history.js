// The versions of a file, or what was deleted from a directory, and bringing one back.

import { call } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { PagedFeed } from "../../lib/feed.js";
import { count, moment, size } from "../../lib/format.js";
import { base, encode, same, spell } from "../../lib/path.js";
import { ask } from "../../ui/dialog.js";
import { badge, button, loaded, name } from "../../ui/parts.js";
import { perform, tell } from "../../ui/tasks.js";

const maxMissesNamed = 3;

/** @param {AbortSignal} until @param {Path} path */
export function openHistory(until, path) {
  const history = new PagedFeed(until, 5000, async (cursor, signal) => {
    const page = await call("revisions", { path, cursor }, { signal });
    return [page.revisions, page.cursor];
  });
  return () => loaded(history.feed, ({ items, more }) => [
    items.length === 0 ? h("p.note", {}, "Nothing is on record.") : h("ol.history", {}, lines(items, path)),
    more && button("Show older", () => history.extend(), { class: "small" }),
  ]);
}

/** @param {Revision[]} revisions newest first @param {Path} subject */
function lines(revisions, subject) {
  const seen = new Set();
  return revisions.map((r) => {
    const path = encode(r.path);
    // Only a path's last deletion can be undone as such. Before it, there are the versions.
    const restorable = r.action === "write" || !seen.has(path);
    seen.add(path);
    const what = r.action === "delete" ? "Deleted" : size(r.size_bytes);
    return h("li", { key: `${path} ${r.version ?? r.time}` },
      h("div", {},
        h("p", {}, same(r.path, subject) ? moment(r.time) : name(base(r.path))),
        h("p.note", {}, what, !same(r.path, subject) && ` ${moment(r.time)}`, ", by ", name(r.node))),
      r.current ? badge("ok", "Current")
        : restorable && button("Restore", () => confirm(r), { class: "small", "aria-label": `Restore ${base(r.path)} of ${moment(r.time)}` }));
  });
}

/** @param {Revision} r */
function confirm(r) {
  ask({
    title: r.version ? "Restore this version?" : "Bring this back?",
    verb: "Restore",
    body: () => r.version
      ? h("p", {}, name(r.path), ` goes back to how it was on ${moment(r.time)}, on every node. What it holds now stays in the history, for as long as that is kept.`)
      : h("p", {}, name(r.path), " comes back as it was when it was deleted. Nothing that is there now is replaced."),
    act: () => void restore(r),
  });
}

/** @param {Revision} revision */
function restore({ path, version }) {
  return perform(`Restoring ${base(path)}`, async (options) => {
    const { files, directories, missed, misses } = await call("restore", { path, version }, options);
    if (missed === 0) return files + directories > 0 ? `Restored ${base(path)}.` : `${base(path)} needed no change.`;
    const named = misses.slice(0, maxMissesNamed).map((m) => `${spell(m.path)}: ${m.reason}.`);
    return tell("warning", `${count(missed, "path")} could not be brought back as asked`, named.join(" "));
  });
}
