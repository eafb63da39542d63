// Starts the console: logs in, follows the node's status, and shows the page that the address names.

import { call, refusedWith } from "./lib/api.js";
import { mount, redraw } from "./lib/dom.js";
import { Feed } from "./lib/feed.js";
import { encode } from "./lib/path.js";
import { route } from "./lib/route.js";
import { logIn, takeLinkKey } from "./lib/session.js";
import { Slot } from "./lib/slot.js";
import { visible } from "./lib/text.js";
import { access } from "./pages/access/page.js";
import { buckets } from "./pages/buckets.js";
import { cluster } from "./pages/cluster/page.js";
import { conflicts } from "./pages/conflicts/page.js";
import { containers } from "./pages/containers/page.js";
import { files } from "./pages/files/page.js";
import { overview } from "./pages/overview/page.js";
import { settings } from "./pages/settings.js";
import { closeDialog } from "./ui/dialog.js";
import { healthOf } from "./ui/health.js";
import { locked, shell, waiting } from "./ui/shell.js";

/** @import {Page} from "./ui/shell.js" */

const pagesOfCluster = [overview, cluster, files, conflicts, containers, access, settings];
const pagesOnBuckets = [overview, buckets, files, conflicts, settings];

/** A node answers for its status at once, so one that takes this long is not to be believed healthy. */
const statusTimeoutMs = 5000;

let linkKey = takeLinkKey();
/** @type {"new" | "accepted" | "refused"} */
let session = "new";

/** Its value is null while the node accepts no key of this browser's. */
const status = new Feed(new AbortController().signal, 1000, async (signal) => {
  try {
    if (session === "new") session = (await logIn(linkKey)) ? "accepted" : "refused";
    if (session === "refused") return null;
    return await call("status", {}, { signal: AbortSignal.any([signal, AbortSignal.timeout(statusTimeoutMs)]) });
  } catch (error) {
    if (!refusedWith(error, 401)) throw error;
    session = "refused";
    return null;
  }
});

/** @type {Slot<ReturnType<Page["open"]>>} */
const shown = new Slot();

function view() {
  if (!status.value) {
    shown.clear();
    document.title = "FluidFS";
    return status.value === null ? locked() : waiting(status.error);
  }
  const here = route();
  const pages = status.value.buckets ? pagesOnBuckets : pagesOfCluster;
  const page = pages.find((p) => p.name === here.page) ?? overview;
  const place = page.name + encode(here.path);
  const content = shown.hold(place, (until) => page.open(until, here.path));
  const health = healthOf(status.value, status.error, status.time);
  const alarm = health.level === "ok" ? "" : `${health.word} · `;
  document.title = visible(`${alarm}${page.title} · ${status.value.node} · FluidFS`);
  return shell({ pages, page, place, status: status.value, health }, content(status.value, health));
}

addEventListener("hashchange", () => {
  const key = takeLinkKey();
  if (key) {
    [linkKey, session] = [key, "new"];
    status.refresh();
  }
  const before = shown.key;
  closeDialog();
  redraw();
  queueMicrotask(() => {
    if (shown.key === before) return;
    scrollTo(0, 0);
    document.querySelector("h1")?.focus({ preventScroll: true });
  });
});

mount(/** @type {Element} */ (document.getElementById("console")), view);
