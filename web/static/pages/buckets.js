// A directory that has buckets in a cluster's place: how each is, what they keep, and who shares them.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, delay, size } from "../lib/format.js";
import { sentence } from "../lib/text.js";
import { ask } from "../ui/dialog.js";
import { textOf } from "../ui/fields.js";
import { badge, button, callout, card, facts, heading, name, table } from "../ui/parts.js";
import { retentionField, retentionOf } from "./containers/retention.js";

/** @type {import("../ui/shell.js").Page} */
export const buckets = {
  name: "buckets",
  title: "Buckets",
  icon: "remote",
  open: () => (status) => {
    const all = status.buckets ?? [];
    return [
      heading("Buckets", `${quorum(all.length)} The figures are this node's, since it started.`),
      h("div.columns.three", {}, all.map(bucket)),
      h("div.columns.two", {}, keeping(status), members(status)),
    ];
  },
};

/** @param {number} all */
function quorum(all) {
  return all === 1 ? "A change commits when the one bucket has it." : `A change commits when ${Math.floor(all / 2) + 1} of the ${all} have it.`;
}

/** @param {Bucket} b @param {number} place */
function bucket({ url, up, fault, rtt_ms, lacks_bytes, requests, sent_bytes, received_bytes }, place) {
  const state = !up ? badge("danger", "Cannot be used") : lacks_bytes > 0 ? badge("warning", "Being filled in") : badge("ok", "Up");
  /** @param {number} a @param {number} b */
  const both = (a, b) => `${a.toLocaleString("en")} · ${b.toLocaleString("en")}`;
  return card({ title: `Bucket ${place + 1}`, actions: state },
    h("p", {}, h("code", {}, name(url))),
    facts(
      ["Round trip", up && rtt_ms > 0 ? delay(rtt_ms) : "–"],
      ["Lacks", lacks_bytes > 0 ? size(lacks_bytes) : up ? "nothing" : "unknown"],
      ["GET · LIST", both(requests.get, requests.list)],
      ["PUT · DELETE", both(requests.put, requests.delete)],
      ["Sent · received", `${size(sent_bytes)} · ${size(received_bytes)}`]),
    fault && callout("warning", sentence(fault)));
}

/** @param {Status} status */
function keeping({ containers: [{ policy }], space }) {
  return card({ title: "What they keep", note: "All of it is encrypted before it leaves a node." },
    facts(
      ["Content", size(space.bucket_bytes ?? 0)],
      ["Kept as", policy.erasure ? `${policy.erasure} fragments` : count(policy.copies ?? 1, "copy", "copies")],
      ["Old versions", retentionOf(policy)]),
    h("footer.actions", {}, button("Change retention", () => retain(policy))));
}

/** @param {Policy} policy */
function retain(policy) {
  ask({
    title: "How long to keep old versions",
    verb: "Change retention",
    body: () => [h("p", {}, "This holds for every node. Only time for which some node runs is counted."), retentionField(policy)],
    async act(form) {
      const retention = textOf(form, "retention").trim();
      if (retention === (policy.retention ?? "")) return "Nothing was changed.";
      await call("amend-policy", { path: "/", amendment: { retention: retention || "default" } });
      return "Changed the retention.";
    },
  });
}

/** @param {Status} status */
function members({ node, nodes }) {
  return card({ title: "Nodes", note: "They meet only in the buckets, so none can tell whether another is running." },
    table("Nodes", [["Node", "fill"], ["Where", "tight"]],
      nodes.map((m) => ({
        key: m.name,
        cells: [[name(m.name), m.holds_back && h("span.note", {}, "Old versions are kept until it runs again.")], m.name === node ? "This node" : "Elsewhere"],
      }))),
    h("p.note", {}, "To add a machine, mount there with the same buckets and key. For one that is gone for good, see ",
      h("code", {}, "fluidctl node remove"), "."));
}
