// The link that fluidctl web prints has a short-lived key, which is traded for one that this browser keeps.

import { call, refusedWith, useKey } from "./api.js";

const slot = "fluidfs-key";

/** Takes the key out of the address, before it can be bookmarked or copied. */
export function takeLinkKey() {
  const key = /^#key=([\x21-\x7e]+)$/.exec(location.hash)?.[1];
  if (key) history.replaceState(null, "", "#/");
  return key;
}

/** Returns whether the node accepts the link's key or the kept one. @param {string} [linkKey] */
export async function logIn(linkKey) {
  for (const key of [linkKey, stored((s) => s.getItem(slot))]) {
    if (!key) continue;
    try {
      useKey(key);
      const issued = await call("login", {}, { signal: AbortSignal.timeout(10_000) });
      useKey(issued.key);
      stored((s) => s.setItem(slot, issued.key));
      return true;
    } catch (error) {
      if (!refusedWith(error, 401)) throw error;
    }
  }
  return false;
}

/**
 * Where the browser forbids storage, the key lasts as long as the page.
 * @template T @param {(storage: Storage) => T} use
 */
function stored(use) {
  try {
    return use(localStorage);
  } catch {
    return undefined;
  }
}
