// Who may come in: machines by invitation, and programs by token.

import { call } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { Feed } from "../../lib/feed.js";
import { moment } from "../../lib/format.js";
import { absolute } from "../../lib/path.js";
import { sentence } from "../../lib/text.js";
import { ask } from "../../ui/dialog.js";
import { choices, input, select, textOf } from "../../ui/fields.js";
import { badge, button, callout, card, empty, heading, loaded, name, spoken, table, when } from "../../ui/parts.js";
import { tell } from "../../ui/tasks.js";
import { isCore } from "../cluster/model.js";
import { reveal } from "./secret.js";

const hour = 3600;
const day = 24 * hour;

/** @type {import("../../ui/shell.js").Page} */
export const access = {
  name: "access",
  title: "Access",
  icon: "access",
  open(until) {
    const list = new Feed(until, 5000, (signal) => call("tokens", {}, { signal }));
    return (status) => {
      const core = isCore(status);
      return [
        heading("Access", "A machine joins by an invitation. A program uses the API with a token."),
        !core && callout("notice", "This node is an edge. To invite a machine, or to create or revoke a token, use a core node's console."),
        core && h("div.columns.two", {},
          card({ title: "Add a core node", note: "A server that stays on. It may vote, and keeps copies of content. With three, any one can be down." },
            h("footer.actions", {}, button("Invite a core node", () => invite(false)))),
          card({ title: "Add an edge", note: "A laptop or a gateway. It keeps only a cache and its pins, and works offline." },
            h("footer.actions", {}, button("Invite an edge", () => invite(true))))),
        card({ title: "API tokens", actions: core && button("New token", newToken, { icon: "add", class: "primary" }) },
          loaded(list, ({ tokens, warnings }) => [
            warnings.map((warning) => callout("warning", sentence(warning))),
            tokens.length > 0 ? tokenTable(tokens, core) : empty("access", "No tokens", "A token lets a program read or write part of the tree, without a mount."),
          ])),
      ];
    };
  },
};

/** @param {boolean} edge */
function invite(edge) {
  ask({
    title: edge ? "Invite an edge" : "Invite a core node",
    verb: "Invite",
    body: () => [
      h("p", {}, "Whoever uses the invitation can read and change every file."),
      select("ttl", "Good for", [[600, "10 minutes"], [hour, "An hour"], [day, "A day"]], hour),
    ],
    async act(form) {
      const { token, expires, warnings } = await call("invite", { edge, ttl_seconds: Number(form.get("ttl")) });
      reveal({
        title: "The invitation",
        use: "Run this on the new machine, with the name of its site:",
        secret: `fluidfs mount ~/fluid --site SITE --join ${token}`,
        caution: `It works once, until ${moment(expires)}. Keep it secret until then.`,
        warnings,
      });
    },
  });
}

function newToken() {
  ask({
    title: "New token",
    verb: "Create",
    body: () => [
      input("name", "Name", { placeholder: "phone" }),
      input("prefix", "Folder", { required: true, value: "/" }, "It reaches only what is in here. The path starts at the top of the tree."),
      choices("checkbox", "rights", "Rights", [
        ["read", "Read", "Get, list and watch."],
        ["write", "Write", "Create, replace, rename and delete."],
        ["append", "Append", "Create and add to, but change nothing that is there."],
      ], ["read"]),
      select("ttl", "Good for", [[day, "A day"], [30 * day, "30 days"], [365 * day, "A year"], [3650 * day, "Ten years"]], 365 * day),
    ],
    async act(form) {
      const { token, warnings } = await call("create-token", {
        name: textOf(form, "name"),
        prefix: absolute(textOf(form, "prefix")),
        rights: form.getAll("rights").map(String),
        ttl_seconds: Number(form.get("ttl")),
      });
      reveal({ title: "The token", use: "Give this to the program:", secret: token, caution: "It cannot be shown again.", warnings });
    },
  });
}

/** @param {Token} token */
function label(token) {
  return token.name || `Token ${token.id}`;
}

/** @param {Token[]} tokens @param {boolean} revocable */
function tokenTable(tokens, revocable) {
  return table("API tokens", [["Name"], ["Allows"], ["Expires"], [spoken("Actions"), "tight"]], tokens.map((t) => ({
    key: t.id,
    cells: [
      h("strong", {}, name(label(t))),
      [t.rights.join(", "), " in ", h("code", {}, name(t.prefix))],
      t.expired ? badge("unknown", "Expired", "history") : when(t.expires),
      revocable && button("Revoke", () => revoke(t), { class: "small", "aria-label": `Revoke ${label(t)}` }),
    ],
  })));
}

/** @param {Token} token */
function revoke(token) {
  ask({
    title: "Revoke this token?",
    verb: "Revoke",
    destructive: true,
    body: () => h("p", {}, "Whatever uses ", h("strong", {}, name(label(token))), " loses its access, and its calls end. This cannot be undone."),
    async act() {
      const { warnings } = await call("revoke-token", { id: token.id });
      return warnings.length === 0 ? `Revoked ${label(token)}.` : tell("warning", `Revoked ${label(token)}`, warnings.map(sentence).join(" "));
    },
  });
}
