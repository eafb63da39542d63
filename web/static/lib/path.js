// Paths are bytes. Here they are taken apart in their encoded form, which is ASCII, fits in an address,
// and is equal for equal paths.

import { hex } from "./text.js";

const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** @param {Path} path */
export function encode(path) {
  const bytes = typeof path === "string" ? String.fromCharCode(...new TextEncoder().encode(path)) : atob(path.base64);
  return bytes.replace(/[^\w./-]/g, (byte) => `%${hex(byte.charCodeAt(0), 2)}`);
}

/** @param {string} encoded @returns {Path} */
export function decode(encoded) {
  const bytes = encoded.replace(/%([0-9a-f]{2})/gi, (_, digits) => String.fromCharCode(parseInt(digits, 16)));
  return asText(bytes) ?? { base64: btoa(bytes) };
}

/** @param {string} bytes one to a character */
function asText(bytes) {
  try {
    return utf8.decode(Uint8Array.from(bytes, (byte) => byte.charCodeAt(0)));
  } catch {
    return undefined;
  }
}

/** Returns a path for people to read, with \xff for a byte that is not UTF-8. @param {Path} path */
export function spell(path) {
  if (typeof path === "string") return path;
  /** @param {string} byte */
  const escape = (byte) => `\\x${hex(byte.charCodeAt(0), 2)}`;
  const sequence = /[\xc0-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf7][\x80-\xbf]{3}|[\x80-\xff]/g;
  return atob(path.base64).replace(sequence, (bytes) => asText(bytes) ?? [...bytes].map(escape).join(""));
}

/** @param {Path} a @param {Path} b */
export function same(a, b) {
  return encode(a) === encode(b);
}

/** @param {Path} path */
export function parent(path) {
  return decode(encode(path).replace(/\/[^/]*$/, "") || "/");
}

/** Returns the last name, for people to read. @param {Path} path */
export function base(path) {
  return spell(path).split("/").at(-1) || "/";
}

/** Returns the directories from the top down to a path, and that. @param {Path} path @returns {Path[]} */
export function lineage(path) {
  return path === "/" ? [path] : [...lineage(parent(path)), path];
}

/** Makes an absolute path of what a person has typed. @param {string} text */
export function absolute(text) {
  return `/${text.split("/").filter(Boolean).join("/")}`;
}
