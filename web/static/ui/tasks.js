// What the person has set going, and how it ended. A failure stays until it is dismissed.

import { whyUndone } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { refreshAll } from "../lib/feed.js";
import { size } from "../lib/format.js";
import { icon } from "./icons.js";
import { button, iconButton } from "./parts.js";

/** @import {Options} from "../lib/api.js" */
/** @typedef {{id: number, state: Level | "busy", text: string, detail?: string, progress?: Progress, stop?: () => void}} Task */

const lingerMs = 6000;

/** @type {Set<Task>} */
const tasks = new Set();
let lastID = 0;

/** @param {Level} state @param {string} text @param {string} [detail] */
export function tell(state, text, detail) {
  const task = { id: ++lastID, state, text, detail };
  tasks.add(task);
  if (state === "ok") setTimeout(dismiss, lingerMs, task);
  redraw();
}

/** @param {Task} task */
function dismiss(task) {
  tasks.delete(task);
  redraw();
}

/**
 * Runs something that may take long, beside whatever the person does next.
 * @param {string} doing as in "Pinning a.txt"
 * @param {(options: Required<Options>) => Promise<string | void>} work returns what to say when it has worked
 * @param {string} [left] says what stopping it leaves behind
 */
export async function perform(doing, work, left = "What it had done by then stays done.") {
  const stopper = new AbortController();
  /** @type {Task} */
  const task = { id: ++lastID, state: "busy", text: `${doing}…`, stop: () => stopper.abort() };
  /** @param {Progress} p */
  const progress = (p) => {
    task.progress = p;
    redraw();
  };
  tasks.add(task);
  redraw();
  try {
    const done = await work({ signal: stopper.signal, progress });
    if (done) tell("ok", done);
  } catch (error) {
    if (stopper.signal.aborted) tell("notice", `${doing} was stopped`, left);
    else tell("danger", `${doing} failed`, whyUndone(error));
  }
  dismiss(task);
  refreshAll();
}

// Leaving the page would stop them.
addEventListener("beforeunload", (event) => {
  if ([...tasks].some((task) => task.state === "busy")) event.preventDefault();
});

export function taskList() {
  return h("div.tasks", { role: "log", "aria-label": "Actions" }, [...tasks].map((task) =>
    h(`div.task.${task.state}`, { key: task.id, role: task.state === "danger" && "alert" },
      icon(task.state),
      h("div", {}, h("p", {}, task.text), task.detail && h("p.note", {}, task.detail), task.progress && meter(task.progress)),
      task.stop ? button("Stop", task.stop, { class: "small" }) : iconButton("close", "Dismiss", () => dismiss(task)))));
}

/** @param {Progress} p */
function meter({ done_bytes, total_bytes, step }) {
  return h("div", { "aria-live": "off" },
    h("p.note", {}, [step, total_bytes && `${size(done_bytes)} of ${size(total_bytes)}`].filter(Boolean).join(": ")),
    total_bytes > 0 && h("progress", { value: done_bytes, max: total_bytes, "aria-label": "Progress" }));
}
