// One file or folder: what can be done with it, where its copies are, and its past.

import { call } from "../../lib/api.js";
import { focus, h } from "../../lib/dom.js";
import { Feed } from "../../lib/feed.js";
import { count, moment, percent, size } from "../../lib/format.js";
import { base, encode, lineage, same } from "../../lib/path.js";
import { href } from "../../lib/route.js";
import { ask } from "../../ui/dialog.js";
import { downloadButton } from "../../ui/download.js";
import { bar, button, callout, iconButton, loaded, name } from "../../ui/parts.js";
import { perform } from "../../ui/tasks.js";
import { openHistory } from "./history.js";

/** @param {AbortSignal} until @param {Path} path @param {Path} dir that is listed beside it */
export function openDetails(until, path, dir) {
  // Asking every node about a whole tree is dear, so it is repeated only after an action.
  const placement = new Feed(until, Infinity, (signal) => call("locate", { path }, { signal }));
  const history = openHistory(until, path);
  const close = () => {
    location.hash = href("files", dir);
    addEventListener("hashchange", () => document.getElementById(`entry-${encode(path)}`)?.focus(), { once: true });
  };
  /** @param {Status} status @param {Entry | undefined} entry if the listing has it */
  return (status, entry) => h("aside.card.details", { key: encode(path), "aria-label": "Details", onkeydown: (/** @type {KeyboardEvent} */ event) => event.key === "Escape" && close() },
    h("header", {},
      h("div", {},
        h("h2", { tabindex: -1, made: focus }, path === "/" ? "All files" : name(base(path))),
        h("p.note", {}, entry?.type === "file" ? `${size(entry.size)}, changed ${moment(entry.modified)}`
          : placement.value && `${size(placement.value.bytes)} in ${count(placement.value.files, "file")}`)),
      iconButton("close", "Close the details", close)),
    h("div.actions", {}, entry?.type === "file" && downloadButton(path), keeping(path, status)),
    h("section", {}, h("h3", {}, "Copies"), loaded(placement, (p) => copies(p, status))),
    h("section", {}, h("h3", {}, same(path, dir) || entry?.type === "directory" ? "Deleted from here" : "History"), history()));
}

/** @param {Path} path @param {Status} status */
function keeping(path, status) {
  const pin = lineage(path).findLast((above) => status.pins.some((p) => same(p, above)));
  if (pin && !same(pin, path)) return callout("notice", "Kept on this node by the pin on ", name(pin), ".");
  const what = base(path);
  const toggle = () => pin
    ? perform(`Unpinning ${what}`, (options) => call("unpin", { path }, options).then(() => `Unpinned ${what}.`))
    : perform(`Pinning ${what}`, (options) => call("pin", { path }, options).then(() => `Pinned ${what}: it stays on this node, for use offline.`),
      "If the pin was set, the node goes on fetching: unpin to end that.");
  return [button(pin ? "Unpin" : "Pin", toggle, { icon: "pin" }), !pin && button("Free space", () => evict(path, status))];
}

/** @param {Path} path @param {Status} status */
function evict(path, status) {
  ask({
    title: "Free the space on this node?",
    verb: "Free space",
    body: () => h("p", {}, "This drops what is cached of ", name(path), `. Nothing is lost, but to read it again will need ${status.buckets ? "the buckets" : "another node"}.`),
    async act() {
      const { freed_bytes } = await call("evict", { path });
      return freed_bytes ? `Freed ${size(freed_bytes)}.` : "Nothing was freed: this node has none of it, or has to keep what it has.";
    },
  });
}

/** @param {Placement} placement @param {Status} status */
function copies({ bytes, local_bytes, copies }, status) {
  if (bytes === 0) return h("p.note", {}, "There is no content to keep.");
  const others = copies.filter((c) => c.node !== status.node);
  return h("ul.copies", {}, [{ node: status.node, site: "this node", up: true, bytes: local_bytes }, ...others].map((c) =>
    h("li", { key: c.node },
      h("span", {}, name(c.node), " ", h("span.note", {}, name(c.site))),
      c.up ? h("div.gauge", {}, h("span", {}, `${percent(c.bytes, bytes)}%`), bar(c.bytes, bytes)) : h("span.note", {}, "out of reach"))));
}
