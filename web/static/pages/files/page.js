// One directory, with the details of a chosen entry beside it.

import { call } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { PagedFeed } from "../../lib/feed.js";
import { base, encode, lineage, same, spell } from "../../lib/path.js";
import { fileHref, href, route } from "../../lib/route.js";
import { Slot } from "../../lib/slot.js";
import { byName } from "../../lib/text.js";
import { ask } from "../../ui/dialog.js";
import { input, textOf } from "../../ui/fields.js";
import { beyondMount } from "../../ui/mount.js";
import { button, card, empty, heading, loaded, name } from "../../ui/parts.js";
import { openDetails } from "./details.js";
import { listing } from "./listing.js";
import { dropTarget, uploadButton } from "./upload.js";

/** @type {import("../../ui/shell.js").Page} */
export const files = {
  name: "files",
  title: "Files",
  icon: "directory",
  open(until, dir) {
    const list = new PagedFeed(until, 3000, async (cursor, signal) => {
      const page = await call("list", { path: dir, cursor }, { signal });
      return [page.entries.sort(inOrder), page.cursor];
    });
    /** @type {Slot<ReturnType<typeof openDetails>>} */
    const chosen = new Slot(until);

    return (status) => {
      const { item } = route();
      if (!item) chosen.clear();
      const details = item && chosen.hold(encode(item), (until) => openDetails(until, item, dir));
      const entries = list.feed.value?.items ?? [];
      return h("div.stack.files", { class: details && "with-details", ...dropTarget(dir) },
        heading("Files", trail(dir),
          h("a.button", { id: `entry-${encode(dir)}`, href: href("files", dir, dir), "aria-label": "Details of this folder" }, "Details"),
          button("New folder", () => newFolder(dir), { icon: "add" }),
          uploadButton(dir)),
        beyondMount(status),
        h("div.browser", {},
          h("section.card.listing", { "aria-label": "Entries" },
            loaded(list.feed, ({ items, more }) => [
              items.length > 0 ? listing(dir, items, item, status)
                : empty("directory", "This folder is empty", ["Drop files here, or ", h("a", { href: href("files", dir, dir) }, "see what was deleted"), " from it."]),
              more && button("Show more", () => list.extend()),
            ])),
          details && details(status, entries.find((entry) => same(entry.path, item)))),
        dir === "/" && !details && status.pins.length > 0 && pins(status.pins));
    };
  },
};

/** @param {Entry} a @param {Entry} b */
function inOrder(a, b) {
  return Number(b.type === "directory") - Number(a.type === "directory") || byName(spell(a.name), spell(b.name));
}

/** @param {Path} dir */
function trail(dir) {
  return h("nav.trail", { "aria-label": "Path" }, h("ol", {}, lineage(dir).map((path) =>
    h("li", {}, h("a", { href: href("files", path), "aria-current": same(path, dir) && "location" }, path === "/" ? "All files" : name(base(path)))))));
}

/** @param {Path[]} paths */
function pins(paths) {
  return card({ title: "Pinned", note: "This node keeps these whole, so that they work offline." },
    h("ul.pins", {}, paths.map((path) => h("li", { key: encode(path) }, h("a", { href: fileHref(path) }, name(path))))));
}

/** @param {Path} dir */
function newFolder(dir) {
  ask({
    title: "New folder",
    verb: "Create",
    body: () => input("name", "Name", { required: true }),
    async act(form) {
      await call("mkdir", { dir, name: textOf(form, "name") });
      return `Created ${textOf(form, "name")}.`;
    },
  });
}
