// One question at a time, in front of the page. The browser keeps the focus inside it, and gives that back.

import { whyUndone } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { refreshAll } from "../lib/feed.js";
import { icon } from "./icons.js";
import { button, callout } from "./parts.js";
import { tell } from "./tasks.js";

/** @import {Child} from "../lib/dom.js" */
/**
 * @typedef {object} Question
 * @property {string} title
 * @property {(form: FormData | undefined) => Child} body is given the form once anything in it has been changed
 * @property {string} [verb] labels the button that acts. Without one, the dialog only tells something.
 * @property {boolean} [destructive]
 * @property {(form: FormData) => Promise<string | void> | void} [act] returns what to say when it has worked.
 *   If it fails, the dialog stays and says why.
 *
 * @typedef {Question & {id: number, form?: FormData, busy?: boolean, error?: string}} Asked
 */

/** @type {Asked | undefined} */
let current;
let lastID = 0;

/** @param {Question} question */
export function ask(question) {
  closeDialog();
  current = { ...question, id: ++lastID };
  redraw();
}

export function closeDialog() {
  document.querySelector("dialog")?.close();
  current = undefined;
}

/** @param {Asked} asked @param {SubmitEvent} event */
async function submit(asked, event) {
  event.preventDefault();
  if (asked.busy) return;
  [asked.busy, asked.error] = [true, undefined];
  try {
    const done = await asked.act?.(formOf(event));
    if (current === asked) closeDialog();
    if (done) tell("ok", done);
  } catch (error) {
    asked.error = whyUndone(error);
    if (current !== asked) tell("danger", `Failed: ${asked.title}`, asked.error);
  }
  asked.busy = false;
  refreshAll();
  redraw();
}

/** @param {Event} event */
export function formOf(event) {
  return new FormData(/** @type {HTMLFormElement} */ (event.currentTarget));
}

export function dialog() {
  const asked = current;
  return asked && h("dialog", {
    key: asked.id,
    "aria-labelledby": "dialog-title",
    made: (/** @type {HTMLDialogElement} */ element) => element.showModal(),
    onclose: () => current === asked && closeDialog(),
  }, h("form", {
    onsubmit: (/** @type {SubmitEvent} */ event) => submit(asked, event),
    oninput: (/** @type {Event} */ event) => (asked.form = formOf(event)),
  },
  h("h2", { id: "dialog-title" }, asked.title),
  h("div.stack", {}, asked.body(asked.form)),
  h("footer", {},
    h("div", { role: "alert" }, asked.error && callout("danger", asked.error)),
    h("div.actions", {},
      // Closing does not take back what the node has been asked.
      button(asked.busy ? "Hide" : asked.verb ? "Cancel" : "Done", closeDialog),
      asked.verb && h("button.button", { class: asked.destructive ? "destructive" : "primary", "aria-disabled": asked.busy && "true" },
        asked.busy && icon("busy"), asked.verb)))));
}
