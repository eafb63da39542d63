// Addresses are #/PAGE/PATH?ITEM: a page, where in the tree it is, and what is chosen there.

import { decode, encode, parent } from "./path.js";

export function route() {
  const [, page = "", path = "", item] = /^#\/([a-z]*)(\/[!->@-~]*)?(?:\?([!-~]+))?$/.exec(location.hash) ?? [];
  return { page, path: decode(path.replace(/\/+$/, "") || "/"), item: item ? decode(item) : undefined };
}

/** @param {string} page @param {Path} [path] @param {Path} [item] */
export function href(page, path = "/", item) {
  return `#/${page}${path === "/" ? "" : encode(path)}${item ? `?${encode(item)}` : ""}`;
}

/** Returns the address of a file's details. @param {Path} path */
export function fileHref(path) {
  return href("files", parent(path), path);
}
