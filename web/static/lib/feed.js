// Keeping what is shown up to date. The node is asked only while somebody can see the page.

import { redraw } from "./dom.js";

/** @type {Set<() => void>} */
const running = new Set();

/** Asks again at once for everything that is shown, as after a change. */
export function refreshAll() {
  for (const refresh of running) refresh();
}

document.addEventListener("visibilitychange", () => document.hidden || refreshAll());

/** The latest answer to a question that is asked again and again. @template T */
export class Feed {
  /** The last that came. It stays through failures. @type {T | undefined} */
  value;
  /** When that came. */
  time = 0;
  /** Why the last attempt failed, if it did. @type {unknown} */
  error;

  #load;
  #pauseMs;
  #timer = 0;
  #attempt = new AbortController();

  /**
   * @param {AbortSignal} until
   * @param {number} pauseMs between an answer and the next question. With Infinity, only refresh asks again.
   * @param {(signal: AbortSignal) => Promise<T>} load
   */
  constructor(until, pauseMs, load) {
    this.#load = load;
    this.#pauseMs = pauseMs;
    const refresh = () => this.refresh();
    running.add(refresh);
    until.addEventListener("abort", () => {
      running.delete(refresh);
      this.#halt();
    });
    refresh();
  }

  /** Drops any answer that is on its way, since that may be from before a change. */
  async refresh() {
    this.#halt();
    const { signal } = (this.#attempt = new AbortController());
    try {
      const value = await this.#load(signal);
      if (signal.aborted) return;
      [this.value, this.time, this.error] = [value, Date.now(), undefined];
    } catch (error) {
      if (signal.aborted) return;
      this.error = error;
    }
    redraw();
    if (isFinite(this.#pauseMs)) this.#timer = setTimeout(() => document.hidden || this.refresh(), this.#pauseMs);
  }

  #halt() {
    clearTimeout(this.#timer);
    this.#attempt.abort();
  }
}

/** A feed of a list that comes in pages, of which it keeps as many as have been asked for. @template T */
export class PagedFeed {
  #pages = 1;

  /**
   * @param {AbortSignal} until @param {number} pauseMs
   * @param {(cursor: string | undefined, signal: AbortSignal) => Promise<[T[], string | null]>} loadPage
   */
  constructor(until, pauseMs, loadPage) {
    this.feed = new Feed(until, pauseMs, async (signal) => {
      let [items, cursor] = await loadPage(undefined, signal);
      // A page may be empty and yet not the last.
      for (let page = 1; cursor && (page < this.#pages || items.length === 0); page++) {
        const [more, next] = await loadPage(cursor, signal);
        [items, cursor] = [items.concat(more), next];
      }
      return { items, more: Boolean(cursor) };
    });
  }

  extend() {
    this.#pages++;
    this.feed.refresh();
  }
}
