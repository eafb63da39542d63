// The parts of the pages that need no browser. Run with: node --test web/pages.test.js

import assert from "node:assert/strict";
import test from "node:test";

import { percent, size } from "./static/lib/format.js";
import { decode, encode, lineage, spell } from "./static/lib/path.js";
import { fileHref, route } from "./static/lib/route.js";
import { visible } from "./static/lib/text.js";
import { align, linesOf } from "./static/pages/conflicts/diff.js";

test("what would not show is spelt out", () => {
  assert.equal(visible("a\n\x1b[2J\x85\u202egpj\u2066\u200b\u2028\u{e0041}"), String.raw`a\n\x1b[2J\u0085\u202egpj\u2066\u200b\u2028\U000e0041`);
  for (const name of ["東京", "می\u200cخواهم", "👩\u200d🔬", "<b>&amp;"]) assert.equal(visible(name), name);
});

test("every name comes back from an address as it went in", () => {
  const names = ["/%41", "/a b/?#&", "/\ufeffé", "/😀/x", "/#key=k"];
  for (let byte = 1; byte < 256; byte++) {
    const bytes = `/d${String.fromCharCode(byte)}x/f`;
    names.push(byte < 0x80 ? bytes : { base64: btoa(bytes) });
  }
  for (const path of names) {
    assert.deepEqual(decode(encode(path)), path);
    globalThis.location = new URL(fileHref(path), "http://localhost");
    assert.deepEqual(route(), { page: "files", path: lineage(path).at(-2), item: path });
  }
});

test("only the bytes that are not UTF-8 are escaped", () => {
  assert.equal(spell({ base64: btoa("/caf\xc3\xa9\xff\xc3") }), String.raw`/café\xff\xc3`);
});

test("figures do not round up to more than is so", () => {
  assert.equal(percent(2 ** 40 - 1, 2 ** 40), 99);
  assert.equal(size(2 ** 20 - 1), "1\u00a0MiB");
  assert.equal(size(1023), "1023\u00a0B");
});

test("a comparison has every line of both sides, and pairs as many as can be", () => {
  const longest = (a, b) => !a || !b ? 0 : a[0] === b[0] ? 1 + longest(a.slice(1), b.slice(1)) : Math.max(longest(a.slice(1), b), longest(a, b.slice(1)));
  const words = [""];
  for (const word of words) if (word.length < 4) words.push(`${word}a`, `${word}b`, `${word}c`);
  for (const a of words) {
    for (const b of words) {
      const [left, right] = [a, b].map((word) => linesOf(word.replace(/./g, "$&\n")));
      const rows = align(left, right);
      assert.deepEqual([rows.flatMap((r) => r.left ?? []), rows.flatMap((r) => r.right ?? [])], [left, right]);
      assert.equal(rows.filter((r) => r.same && r.left.text === r.right.text).length, longest(a, b));
    }
  }
});
