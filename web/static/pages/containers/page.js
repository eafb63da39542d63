// The containers: who orders their changes, and how their content is kept.

import { h } from "../../lib/dom.js";
import { count, list } from "../../lib/format.js";
import { same, spell } from "../../lib/path.js";
import { href } from "../../lib/route.js";
import { badge, button, callout, facts, heading, name } from "../../ui/parts.js";
import { isCore } from "../cluster/model.js";
import { cause } from "../overview/concerns.js";
import { amend, create, move } from "./forms.js";
import { retentionOf } from "./retention.js";

/** @type {Record<string, [Level | "unknown", string] | undefined>} */
const states = {
  ready: ["ok", "Ready"],
  creating: ["notice", "Being created"],
  moving: ["notice", "Moving"],
  removing: ["notice", "Being removed"],
  unavailable: ["danger", "No quorum in reach"],
  failing_over: ["warning", "Failing over"],
  unstable: ["warning", "Unstable"],
  not_followed: ["unknown", "Not followed here"],
};

/** @type {import("../../ui/shell.js").Page} */
export const containers = {
  name: "containers",
  title: "Containers",
  icon: "containers",
  open: () => (status) => [
    heading("Containers", "A container is a folder with voters and a policy of its own, so that changes in it commit near the people who make them.",
      isCore(status) && button("New container", () => create(status), { icon: "add", class: "primary" })),
    !isCore(status) && callout("notice", "This node is an edge. To create, move or change a container, use a core node's console."),
    h("div.columns.two", {}, status.containers.map((c) => container(c, status))),
  ],
};

/** @param {Container} c @param {Status} status */
function container(c, status) {
  const title = spell(c.path) || `Container ${c.id}`;
  const { policy, failover } = c;
  return h("section.card", { key: c.id, "aria-label": title },
    h("header", {},
      h("h2", {}, c.path ? h("a", { href: href("files", c.path) }, name(title)) : title, c.path === "/" && h("span.note", {}, " the top folder")),
      badge(...(states[c.state] ?? ["unknown", c.state]))),
    status.below_policy.filter((d) => same(d.container, c.path)).map((d) => callout(d.cause === "lost" ? "danger" : "warning", cause(d))),
    failover && failover.awaited.length > 0 && callout("warning", `It has failed over, and waits for ${list(failover.awaited)}, which may have its last commits.`),
    failover?.commits_lost && callout("warning", `It may lack commits from before epoch ${failover.epoch}.`),
    facts(
      ["Commits", policy.follow ? "At the site that uses it most" : policy.site ? ["At ", name(policy.site)] : "Across the sites"],
      ["Voters", c.voters.map((voter, i) => [i > 0 && ", ", name(voter), voter === c.leader && " (leads)"])],
      ["Content", content(c)],
      ["Old versions", retentionOf(policy)],
      ["Failover", policy.auto_failover ? "Automatic" : "By an operator"]),
    c.path && isCore(status) && h("footer.actions", {},
      button("Move", () => move(c, status), { "aria-label": `Move ${title}` }),
      button("Change policy", () => amend(c), { "aria-label": `Change policy of ${title}` })));
}

/** @param {Container} container */
function content({ policy, sites = [] }) {
  const where = sites.length > 0 ? ` at ${list(sites.toSorted())}` : "";
  if (policy.erasure) return `${policy.erasure} fragments${where}`;
  return policy.copies ? count(policy.copies, "copy", "copies") + where : "A copy on each voter";
}
