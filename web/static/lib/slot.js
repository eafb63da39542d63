/** Holds the one page, file or conflict that is open, and ends its feeds when another takes its place. @template T */
export class Slot {
  /** What is open, if anything. @type {string | undefined} */
  key;
  /** @type {T | undefined} */
  #value;
  #life = new AbortController();

  /** @param {AbortSignal} [until] */
  constructor(until) {
    until?.addEventListener("abort", () => this.clear());
  }

  /** @param {string} key @param {(until: AbortSignal) => T} open is called unless the key is open already */
  hold(key, open) {
    if (key !== this.key) {
      this.clear();
      this.#life = new AbortController();
      [this.key, this.#value] = [key, open(this.#life.signal)];
    }
    return /** @type {T} */ (this.#value);
  }

  /** Ends the feeds, and keeps what they last had. */
  freeze() {
    this.#life.abort();
  }

  clear() {
    this.freeze();
    [this.key, this.#value] = [undefined, undefined];
  }
}
