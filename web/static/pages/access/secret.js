// Shows a secret, the one time that the node tells it.

import { h, redraw } from "../../lib/dom.js";
import { sentence } from "../../lib/text.js";
import { ask } from "../../ui/dialog.js";
import { button, callout } from "../../ui/parts.js";

/** @param {{title: string, use: string, secret: string, caution: string, warnings: string[]}} told */
export function reveal({ title, use, secret, caution, warnings }) {
  let outcome = "";
  const copy = async () => {
    try {
      await navigator.clipboard.writeText(secret);
      outcome = "Copied.";
    } catch {
      outcome = "The browser would not copy it: select it by hand.";
    }
    redraw();
  };
  ask({
    title,
    body: () => [
      h("p", {}, use),
      h("code.block.secret", {}, secret),
      h("div.actions", {}, button("Copy", copy, { class: "primary" }), h("span.note", { role: "status" }, outcome)),
      h("p.note", {}, caution),
      warnings.map((warning) => callout("warning", sentence(warning))),
    ],
  });
}
