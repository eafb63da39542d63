// Calls to the node. Each answer is lines of JSON: any progress, and then a result or an error.

import { sentence } from "./text.js";

/**
 * @typedef {{signal?: AbortSignal, progress?: (p: Progress) => void}} Options
 * @typedef {{progress?: Progress, result?: unknown, error?: string}} Frame
 */

/** The node has answered, and said no. Any other failure leaves open what it has done. */
export class Refusal extends Error {
  /** @param {string} message @param {number} status */
  constructor(message, status) {
    super(sentence(message));
    this.status = status;
  }
}

/** @param {unknown} error @param {number} status */
export function refusedWith(error, status) {
  return error instanceof Refusal && error.status === status;
}

/** Says why something could not be read. @param {unknown} error */
export function whyUnread(error) {
  return error instanceof Refusal ? error.message : "The node is not answering.";
}

/** Says why something was not done, or may not have been. @param {unknown} error */
export function whyUndone(error) {
  return error instanceof Refusal ? error.message : "The node did not answer, so this may or may not have happened.";
}

let key = "";

/** Sets the credential of the calls that follow. @param {string} value */
export function useKey(value) {
  key = value;
}

/**
 * @template {keyof Calls} Name
 * @param {Name} name @param {Calls[Name][0]} request @param {Options} [options]
 * @returns {Promise<Calls[Name][1]>}
 */
export async function call(name, request, { signal, progress } = {}) {
  const response = await fetch(`/api/${name}`, {
    method: "POST",
    headers: { Authorization: `Bearer ${key}`, "Content-Type": "application/json" },
    body: JSON.stringify(request),
    signal,
  });
  /** @type {Frame} */
  let last = {};
  for await (const line of lines(response)) {
    last = parse(line);
    if (last.progress) progress?.(last.progress);
  }
  return /** @type {Calls[Name][1]} */ (outcome(last, response.status));
}

/**
 * Sends a file. Unlike fetch, XMLHttpRequest tells how much has gone.
 * @param {File} file @param {{dir: Path, name: string, replace: boolean}} to @param {Required<Options>} options
 */
export async function upload(file, to, { signal, progress }) {
  signal.throwIfAborted();
  const request = new XMLHttpRequest();
  request.open("POST", `/api/upload?to=${encodeURIComponent(JSON.stringify(to))}`);
  request.setRequestHeader("Authorization", `Bearer ${key}`);
  request.upload.onprogress = (event) => progress({ done_bytes: event.loaded, total_bytes: event.total });
  signal.onabort = () => request.abort();
  await new Promise((ended) => {
    request.onloadend = ended;
    request.send(file);
  });
  outcome(parse(request.responseText.trim().split("\n").at(-1) || "{}"), request.status);
}

/** @param {Response} response */
async function* lines(response) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let read; (read = await reader?.read()) && !read.done; ) {
    const whole = (rest + read.value).split("\n");
    rest = whole.pop() ?? "";
    yield* whole;
  }
}

/** Go writes an empty list as null. Only these fields mean null when they say so. */
const nullable = new Set(["cursor", "text"]);

/** @param {string} line @returns {Frame} */
function parse(line) {
  return JSON.parse(line, (field, value) => (value === null && !nullable.has(field) ? [] : value));
}

/** @param {Frame} last @param {number} status */
function outcome(last, status) {
  if (last.error !== undefined) throw new Refusal(last.error, status);
  if (last.result === undefined) throw new Error("the answer was cut short");
  return last.result;
}
