// The first page: whether the data is safe, and then how busy the node is.

import { call } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { Feed } from "../../lib/feed.js";
import { count, delay, percent, rate, roughly, size, work } from "../../lib/format.js";
import { href } from "../../lib/route.js";
import { icon } from "../../ui/icons.js";
import { button, card, facts, loaded, name } from "../../ui/parts.js";
import { perform } from "../../ui/tasks.js";
import { binaryCeiling, chart, decimalCeiling } from "./chart.js";
import { concerns } from "./concerns.js";

/** @import {Child} from "../../lib/dom.js" */
/** @import {Health} from "../../ui/health.js" */

/** @type {import("../../ui/shell.js").Page} */
export const overview = {
  name: "",
  title: "Overview",
  icon: "overview",
  open(until) {
    const activity = new Feed(until, 1000, (signal) => call("activity", {}, { signal }));
    return (status, health) => [
      verdict(status, health),
      h("div.columns.three", {}, uncommitted(status), status.buckets ? buckets(status.buckets, status) : nodes(status), space(status)),
      loaded(activity, ({ seconds }) => h("div.columns.three", {}, charts(sinceBusy(seconds), status))),
      thisNode(status),
    ];
  },
};

/** @param {Status} status @param {Health} health */
function verdict(status, health) {
  const reasons = health.level === "unknown" ? [["This page keeps trying. On the node's machine, ", h("code", {}, "fluidctl doctor"), " tells what is wrong."]] : concerns(status);
  return h(`section.verdict.${health.level}`, { "aria-label": "Health" },
    h("div.seal", {}, icon(health.level)),
    h("div", {},
      h("p.word", {}, health.word),
      h("h1", { tabindex: -1 }, health.summary),
      reasons.length > 0 && h("ul", {}, reasons.map((reason) => h("li", {}, reason)))));
}

/** @param {string} value @param {string} meaning */
function figure(value, meaning) {
  return h("p.figure", {}, h("strong", {}, value), " ", h("span", {}, meaning));
}

/** @param {Status} status */
function uncommitted({ only_here, shared, carried, buckets }) {
  const ops = only_here.ops + shared.ops;
  const any = Boolean(work(only_here) || work(shared));
  const sync = () => perform("Committing this node's work", async (options) => {
    await call("sync", {}, options);
    return "All that this node had accepted is committed.";
  }, "The node goes on committing by itself.");
  return card({ title: "Uncommitted work", actions: any && button("Commit now", sync, { class: "small" }) },
    ops > 0 ? figure(count(ops, "change"), "waiting") : any ? figure("Some", "is being written") : figure("None", "on this node"),
    facts(
      ["Only on this machine", work(only_here) || "nothing"],
      !buckets && ["On another too", work(shared) || "nothing"],
      !buckets && ["Carried for others", work(carried) || "nothing"]));
}

/** @param {Status} status */
function nodes(status) {
  /** @param {Member[]} members */
  const up = (members) => `${members.filter((m) => m.up).length} of ${members.length}`;
  const edges = status.nodes.filter((m) => m.edge);
  return card({ title: "Nodes", actions: h("a", { href: href("cluster") }, "See the cluster") },
    figure(up(status.nodes), "in reach"),
    facts(
      ["Core nodes", up(status.nodes.filter((m) => !m.edge))],
      ["Edges", edges.length > 0 ? up(edges) : "none"],
      ["Sites", String(new Set(status.nodes.map((m) => m.site)).size)]));
}

/** @param {Bucket[]} all @param {Status} status */
function buckets(all, { space, nodes }) {
  const lacking = all.reduce((sum, b) => sum + b.lacks_bytes, 0);
  return card({ title: "Buckets", actions: h("a", { href: href("buckets") }, "See the buckets") },
    figure(`${all.filter((b) => b.up).length} of ${all.length}`, "can be used"),
    facts(
      ["Content", size(space.bucket_bytes ?? 0)],
      ["To be filled in", lacking > 0 ? size(lacking) : "nothing"],
      ["Shared by", count(nodes.length, "node")]));
}

/** @param {Status} status */
function space({ space }) {
  const share = space.saved_bytes > 0 ? `, ${percent(space.saved_bytes, space.file_bytes)}% of all` : "";
  return card({ title: "Space", actions: h("span.note", {}, "Deduplicated, compressed") },
    figure(size(space.saved_bytes), `saved${share}`),
    facts(
      ["All files", size(space.file_bytes)],
      ["Stored here", size(space.stored_bytes)],
      ["Cached, pinned", `${size(space.cached_bytes)}, ${size(space.pinned_bytes)}`]));
}

/** Drops the idle minutes at the start, so that a short burst is not a sliver. @param {Second[]} seconds */
function sinceBusy(seconds) {
  const first = seconds.findIndex((s) => s.calls || s.read_bytes || s.written_bytes || s.sent_bytes || s.received_bytes);
  return first < 0 ? seconds : seconds.slice(-60 * Math.ceil((seconds.length - first) / 60));
}

/** @param {Second[]} seconds @param {Status} status */
function charts(seconds, status) {
  /** @param {string} label @param {(s: Second) => number | undefined} pick */
  const series = (label, pick) => ({ label, values: seconds.map(pick) });
  const bytes = { format: rate, ceiling: binaryCeiling };
  return [
    card({ title: "Throughput" },
      chart({ id: "throughput", ...bytes }, [series("Read", (s) => s.read_bytes), series("Written", (s) => s.written_bytes)])),
    card({ title: status.buckets ? "Content to and from the buckets" : "Between nodes" },
      chart({ id: "traffic", ...bytes }, [series("Received", (s) => s.received_bytes), series("Sent", (s) => s.sent_bytes)])),
    card({ title: "Latency of calls" },
      chart({ id: "latency", format: delay, ceiling: decimalCeiling }, [
        series("Median", (s) => (s.calls ? s.median_ms : undefined)),
        series("99th percentile", (s) => (s.calls ? s.p99_ms : undefined)),
      ])),
  ];
}

const connections = { core: "To the core", peers: "Only to peers, so nothing commits", buckets: "To the buckets", none: "To nobody" };

/** @param {Status} status */
function thisNode(status) {
  const self = status.nodes.find((m) => m.name === status.node);
  return h("div.spread", {}, card({ title: "This node" }, facts(
    self && !status.buckets && ["Role", [self.edge ? "Edge" : "Core node", " at ", name(self.site)]],
    ["Mounted at", status.mount ? [name(status.mount), status.read_only && ", read-only", status.subdir && [", only ", name(status.subdir)]] : "Not mounted"],
    ["Consistency", status.consistency === "strong" ? "Strong" : "Eventual"],
    ["Connected", connections[status.connection]],
    ["Up to date", lag(status)],
    self?.version ? ["Release", self.version] : false)));
}

/** A node that lacks a quorum cannot know what it has missed. @param {Status} status @returns {Child} */
function lag({ behind, connection, containers }) {
  // Buckets tell of nothing unasked.
  if (connection === "buckets" && behind.up_to_date_at) return `As of ${roughly(behind.up_to_date_at)}`;
  const hears = connection === "core" && !containers.some((c) => c.state === "unavailable");
  if (hears) return behind.entries ? `${count(behind.entries, "log entry", "log entries")} behind` : "Yes";
  return behind.up_to_date_at ? `Unknown; it was ${roughly(behind.up_to_date_at)}` : "Not since it started";
}
