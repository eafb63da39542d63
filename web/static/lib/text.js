// Whoever can write a file chooses its name and content, so neither may hide or reorder what is shown.

// Controls, line separators and invisible formatting, but for the two joiners that scripts and emoji need.
const unseen = /(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** @type {Record<string, string | undefined>} */
const familiar = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** Spells out the characters that would not show, as fluidctl does. @param {string} text */
export function visible(text) {
  return text.replace(unseen, (char) => familiar[char] ?? escape(char.codePointAt(0) ?? 0));
}

/** @param {number} code */
function escape(code) {
  if (code < 0x80) return `\\x${hex(code, 2)}`;
  return code > 0xffff ? `\\U${hex(code, 8)}` : `\\u${hex(code, 4)}`;
}

/** @param {number} n @param {number} digits */
export function hex(n, digits) {
  return n.toString(16).padStart(digits, "0");
}

/** Makes a sentence of a message from the node. @param {string} message */
export function sentence(message) {
  const text = message.trim().replaceAll("\n", "; ");
  const first = /^\w+:\/\//.test(text) ? text.charAt(0) : text.charAt(0).toUpperCase(); // a URL stays as it is
  return first + text.slice(1) + (/[.!?]$/.test(text) ? "" : ".");
}

/** @param {string} text @param {number} room in characters */
export function shorten(text, room) {
  const chars = [...text];
  if (chars.length <= room) return text;
  // Names of one family differ at their ends.
  const tail = Math.floor((room - 1) / 2);
  return `${chars.slice(0, room - 1 - tail).join("")}…${chars.slice(chars.length - tail).join("")}`;
}

/** Orders names as people do: "n2" before "n10". */
export const byName = new Intl.Collator(undefined, { numeric: true }).compare;
