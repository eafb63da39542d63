// What surrounds every page, and what stands in for one until the node has answered.

import { whyUnread } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { href } from "../lib/route.js";
import { dialog } from "./dialog.js";
import { icon } from "./icons.js";
import { badge, button, callout, name, spoken } from "./parts.js";
import { taskList } from "./tasks.js";

/** @import {Child} from "../lib/dom.js" */
/** @import {Health} from "./health.js" */
/** @import {IconName} from "./icons.js" */
/**
 * @typedef {object} Page
 * @property {string} name in addresses
 * @property {string} title
 * @property {IconName} icon
 * @property {(status: Status) => number} [waiting] counts what waits for a person there
 * @property {(until: AbortSignal, path: Path) => (status: Status, health: Health) => Child} open starts its feeds, and returns its view
 */

/** @param {{pages: Page[], page: Page, place: string, status: Status, health: Health}} state @param {Child} content */
export function shell({ pages, page, place, status, health }, content) {
  const stale = health.level === "unknown";
  return h("div.shell", {},
    button("Skip to the page", () => document.querySelector("h1")?.focus(), { class: "skip" }),
    h("header.side", {},
      h("div.brand", {}, logo(), h("div", {}, h("strong", {}, "FluidFS"), h("span.note", {}, name(status.node)))),
      h("nav", { "aria-label": "Pages" }, pages.map((p) => tab(p, p === page, p.waiting?.(status) ?? 0))),
      h("a.pulse", { href: href(""), title: health.summary },
        h("span", { role: "status" }, badge(health.level, health.word)),
        page.name !== "" && health.level !== "ok" && !stale && h("span.note.wide", {}, health.summary))),
    h("main", { key: place, class: stale && "stale" },
      stale && page.name !== "" && callout("unknown", health.summary),
      content),
    taskList(),
    dialog());
}

/** @param {Page} page @param {boolean} current @param {number} waiting */
function tab(page, current, waiting) {
  return h("a", { href: href(page.name), "aria-current": current && "page" },
    icon(page.icon), h("span", {}, page.title),
    waiting > 0 && h("span.count", {}, waiting > 99 ? "99+" : String(waiting), spoken(" open")));
}

function logo() {
  return h("img.logo", { src: "/static/icon.svg", alt: "" });
}

export function locked() {
  return h("main.gate", {}, logo(),
    h("h1", {}, "This console needs a link"),
    h("p", {}, "Run this on the node's machine, and open the link that it prints:"),
    h("p", {}, h("code.block", {}, "fluidctl web")),
    h("p.note", {}, "A link works for an hour. After the node restarts, you need a new one."));
}

/** @param {unknown} error */
export function waiting(error) {
  if (!error) return h("main.gate", {}, h("p.loading", {}, icon("busy"), "Asking the node…"));
  return h("main.gate", {}, logo(),
    h("h1", {}, "The node cannot be reached"),
    h("p", { role: "alert" }, whyUnread(error), " This page keeps trying. To see what is wrong, run this on its machine:"),
    h("p", {}, h("code.block", {}, "fluidctl doctor")));
}
