// What can be changed while the node runs.

import { call, whyUndone } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { Feed } from "../lib/feed.js";
import { rate, size } from "../lib/format.js";
import { formOf } from "../ui/dialog.js";
import { choices, input, textOf } from "../ui/fields.js";
import { button, callout, card, heading, loaded } from "../ui/parts.js";
import { tell } from "../ui/tasks.js";

const mib = 1 << 20;

/** @type {Record<string, string | undefined>} */
const strategies = {
  uniform: "Any peer, at random.",
  "epsilon-greedy": "The peer that has paid best, four times in five.",
  annealing: "The peer that has paid best, more often as it learns.",
  forgetting: "The peer that has paid best lately.",
  cooperative: "Peers that pay others well too, so nodes come to meet at a few hubs.",
};

/** @type {import("../ui/shell.js").Page} */
export const settings = {
  name: "settings",
  title: "Settings",
  icon: "settings",
  open(until) {
    const feed = new Feed(until, 5000, (signal) => call("settings", {}, { signal }));
    let error = "";
    /** @param {Tuning} tuning */
    const tune = async (tuning) => {
      error = "";
      try {
        await call("tune", tuning);
        tell("ok", "The settings are in force until the node restarts.");
      } catch (failure) {
        error = whyUndone(failure);
      }
      redraw();
      feed.refresh();
    };
    return (status) => [
      heading("Settings", "Changes act at once, on this node alone, and last until it restarts. To keep one, start the node with its flag."),
      loaded(feed, (now) => form(now, status, error, tune)),
    ];
  },
};

/** @param {number} bytes */
function inMiB(bytes) {
  return bytes ? String(Number((bytes / mib).toFixed(4))) : "";
}

/** @param {FormData} form @param {Tuning} before @returns {Tuning} */
function read(form, before) {
  /** A field that was left alone keeps its bytes, however it rounded them. @param {Exclude<keyof Tuning, "strategy">} name */
  const bytes = (name) => (textOf(form, name) === inMiB(before[name]) ? before[name] : Math.round(Number(textOf(form, name)) * mib));
  return {
    cache_bytes: bytes("cache_bytes"),
    upload_bytes_per_second: bytes("upload_bytes_per_second"),
    download_bytes_per_second: bytes("download_bytes_per_second"),
    strategy: textOf(form, "strategy"),
  };
}

/** @param {Settings} settings @param {Status} status @param {string} error @param {(t: Tuning) => void} tune */
function form({ current, at_start, ...allowed }, status, error, tune) {
  /** @param {SubmitEvent} event */
  const onsubmit = (event) => {
    event.preventDefault();
    tune(read(formOf(event), current));
  };
  /** @param {string} flag @param {string} value */
  const started = (flag, value) => [h("code", {}, flag), ` was ${value} at the start.`];
  /** @param {"upload" | "download"} way @param {string} label */
  const limit = (way, label) => {
    const name = /** @type {const} */ (`${way}_bytes_per_second`);
    return input(name, label, { type: "number", min: 0, step: "any", unit: "MiB/s", placeholder: "No limit", value: inMiB(current[name]) },
      started(`--${way}-limit`, at_start[name] ? rate(at_start[name]) : "not set"));
  };
  const changed = JSON.stringify(current) !== JSON.stringify(at_start);
  // The key makes the fields anew when the settings change, here or elsewhere.
  return h("form.stack", { onsubmit },
    h("div.columns.two", { key: JSON.stringify(current) },
      h("div.stack", {},
        card({ title: "Cache", note: `Content that was read here is kept for next time, besides what is pinned. It takes ${size(status.space.cached_bytes)} now.` },
          input("cache_bytes", "Cache size", { type: "number", required: true, min: inMiB(allowed.min_cache_bytes), step: "any", unit: "MiB", value: inMiB(current.cache_bytes) },
            started("--cache-size", size(at_start.cache_bytes)))),
        card({ title: "Bandwidth", note: `For content between this node and ${status.buckets ? "the buckets" : "others"}. Leave a limit empty, or make it at least ${rate(allowed.min_bytes_per_second)}.` },
          h("div.stack", {}, limit("upload", "Upload limit"), limit("download", "Download limit")))),
      allowed.strategies.length > 0 && card({ title: "Peers", note: "Nodes trade uncommitted changes with one peer at a time. A trade pays if it is quick and brings news." },
        choices("radio", "strategy", "Whom to trade with", allowed.strategies.map((s) => [s, s, strategies[s]]), [current.strategy]),
        h("p.note", {}, started("--gossip-strategy", at_start.strategy)))),
    h("div", { role: "alert" }, error && callout("danger", error)),
    h("div.actions", {}, h("button.button.primary", {}, "Apply"), changed && button("Go back to how it started", () => tune(at_start))));
}
