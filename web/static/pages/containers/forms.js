// Creating a container, moving one, and changing its policy.

import { call } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { count } from "../../lib/format.js";
import { absolute, spell } from "../../lib/path.js";
import { ask } from "../../ui/dialog.js";
import { choices, input, select, textOf } from "../../ui/fields.js";
import { sitesOf } from "../cluster/model.js";
import { retentionField } from "./retention.js";

/** @type {Policy} */
const usual = { follow: false, voters: 3, auto_failover: false };

/** @param {Status} status */
export function create(status) {
  ask({
    title: "New container",
    verb: "Create",
    body: (form) => [
      input("path", "Path", { required: true, placeholder: "/projects/tokyo" }, "A new, empty folder, from the top of the tree."),
      placeFields(usual, status, form),
      keepFields(usual, form),
    ],
    async act(form) {
      const path = absolute(textOf(form, "path"));
      const policy = { ...destination(form), ...durability(form), auto_failover: form.has("failover"), retention: textOf(form, "retention").trim() };
      await call("create-container", { path, policy });
      return `Created ${path}.`;
    },
  });
}

/** @param {Container} container @param {Status} status */
export function move({ path, policy }, status) {
  ask({
    title: `Move ${spell(path)}`,
    verb: "Move",
    body: (form) => [h("p", {}, "Its path, open files and locks stay as they are. Its content follows in the background."), placeFields(policy, status, form)],
    async act(form) {
      await call("move-container", { path, destination: destination(form) });
      return `Moved ${spell(path)}.`;
    },
  });
}

/** @param {Container} container */
export function amend({ path, policy }) {
  ask({
    title: `Policy of ${spell(path)}`,
    verb: "Change policy",
    body: (form) => [h("p", {}, "Content is converted in the background, and stays readable."), keepFields(policy, form)],
    async act(form) {
      // What was left alone is not sent, so a change that somebody else has made to it meanwhile stays.
      const [kept, retention, failover] = [durability(form), textOf(form, "retention").trim(), form.has("failover")];
      const amendment = {
        durability: kept.copies === policy.copies && kept.erasure === policy.erasure && kept.at === policy.at ? undefined : kept,
        retention: retention === (policy.retention ?? "") ? undefined : retention || "default",
        auto_failover: failover === policy.auto_failover ? undefined : failover,
      };
      if (Object.values(amendment).every((part) => part === undefined)) return "Nothing was changed.";
      await call("amend-policy", { path, amendment });
      return `Changed the policy of ${spell(path)}.`;
    },
  });
}

/** @param {Policy} policy @param {Status} status @param {FormData} [form] */
function placeFields(policy, status, form) {
  const was = policy.follow ? "follow" : policy.site ? "site" : "spread";
  const sites = sitesOf(status.nodes.filter((m) => !m.edge && !m.leaving));
  return [
    choices("radio", "place", "Where changes commit", [
      ["spread", "Across the sites", "It outlives a site, and each commit crosses the wide area."],
      ["site", "At one site", "Commits are quick there. It is out of reach whenever that site is."],
      ["follow", "At the site that uses it most", "The same, and it moves by itself."],
    ], [was]),
    h("div.row", {},
      (form?.get("place") ?? was) === "site"
        && select("site", "Site", sites.map((s) => [s.name, `${s.name} (${count(s.members.length, "core node")})`]), policy.site ?? ""),
      select("voters", "Voters", [[3, "3: one can be down"], [5, "5: two can be down"]], policy.voters)),
  ];
}

/** @param {FormData} form @returns {Destination} */
function destination(form) {
  return { site: textOf(form, "site"), follow: form.get("place") === "follow", voters: Number(form.get("voters")) };
}

/** @param {Policy} policy @param {FormData} [form] */
function keepFields(policy, form) {
  const was = policy.erasure ? "erasure" : policy.copies ? "copies" : "voters";
  const kind = form?.get("keep") ?? was;
  return [
    choices("radio", "keep", "How content is kept", [
      ["voters", "A copy on each voter"],
      ["copies", "Copies, each at a site of its own"],
      ["erasure", "Fragments, each at a site of its own", "K+M outlives any M sites, in (K+M)/K times the space."],
    ], [was]),
    kind !== "voters" && h("div.row", {},
      kind === "copies" ? input("copies", "Copies", { type: "number", min: 1, required: true, value: policy.copies ?? 2 })
        : input("erasure", "K+M", { required: true, pattern: "[0-9]+\\+[0-9]+", value: policy.erasure ?? "2+1" }),
      input("at", "Sites, with commas", { placeholder: "Any", value: policy.at })),
    retentionField(policy),
    choices("checkbox", "failover", "If its voters are lost", [["auto", "Fail over by itself", "It may then lack its last commits."]], policy.auto_failover ? ["auto"] : []),
  ];
}

/** @param {FormData} form @returns {Durability} */
function durability(form) {
  return {
    copies: Number(form.get("copies")) || undefined,
    erasure: textOf(form, "erasure") || undefined,
    at: textOf(form, "at").replace(/\s/g, "") || undefined,
  };
}
