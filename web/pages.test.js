// The parts of the pages that need no browser. Run with: node --test web/pages.test.js

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";

import { percent, size } from "./static/lib/format.js";
import { decode, encode, lineage, spell } from "./static/lib/path.js";
import { fileHref, route } from "./static/lib/route.js";
import { sentence, visible } from "./static/lib/text.js";
import { withPaths } from "./static/pages/cluster/model.js";
import { align, fold, linesOf } from "./static/pages/conflicts/diff.js";
import { shortfalls } from "./static/pages/overview/concerns.js";

test("what would not show is spelt out", () => {
  assert.equal(visible("a\n\x1b[2J\x85\u202egpj\u2066\u200b\u2028\u{e0041}"), String.raw`a\n\x1b[2J\u0085\u202egpj\u2066\u200b\u2028\U000e0041`);
  for (const name of ["東京", "می\u200cخواهم", "👩\u200d🔬", "<b>&amp;"]) assert.equal(visible(name), name);
});

test("a sentence begins with a capital, or with a URL", () => {
  assert.deepEqual(["it is gone", "s3://ours is gone."].map(sentence), ["It is gone.", "s3://ours is gone."]);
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

test("folding loses no line, and hides no single one", () => {
  for (let alike = 0; alike < 12; alike++) {
    const rows = [false, ...Array(alike).fill(true), false, ...Array(alike).fill(true)].map((same) => ({ same }));
    const shown = fold(rows);
    assert.equal(shown.reduce((sum, row) => sum + (typeof row === "number" ? row : 1), 0), rows.length);
    assert.deepEqual(shown.filter((row) => typeof row === "number"), [alike - 6, alike - 3].filter((n) => n > 1));
  }
});

test("a remedy is given once, for all the containers that need it", () => {
  const lacks = (container, cause, node, bytes) => ({ container, cause, node, bytes });
  const found = shortfalls([lacks("/", "down", "a"), lacks("/", "rebuilding", "b", 1), lacks("/x", "down", "a"), lacks("/x", "rebuilding", "b", 2)]);
  assert.deepEqual(found.map(({ deficit, containers }) => [deficit.node, deficit.bytes, ...containers]), [["a", 0, "/", "/x"], ["b", 3, "/", "/x"]]);
});

test("a change names its container by path", () => {
  const status = { containers: [{ id: 3, path: "/a$&" }, { id: 4, path: "" }] };
  assert.equal(withPaths("container 3, container 4, container 33", status), "container /a$&, container 4, container 33");
});

test("text has a contrast of 4.5 on its backgrounds, and the edge of a field 3", () => {
  const css = readFileSync(new URL("static/css/base.css", import.meta.url), "utf8");
  const colours = (rule) => Object.fromEntries([...rule.matchAll(/--([\w-]+): (?:light-dark\(#(\w+), #(\w+)\)|var\(--([\w-]+)\))/g)]
    .map(([, name, light, dark, alias]) => [name, alias ? root[alias] : [light, dark]]));
  const root = colours(/:root {[^}]*}/.exec(css)[0]);
  const levels = css.match(/{ --tone:[^}]*}/g).map(colours);
  assert.equal(levels.length, 5);

  // As WCAG 2 defines them.
  const linear = (v) => (v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4);
  const luminance = (hex) => [0.2126, 0.7152, 0.0722].reduce((sum, weight, i) => sum + weight * linear(parseInt(hex.substr(2 * i, 2), 16) / 255), 0);
  const check = (least, inks, grounds) => inks.forEach((ink) => grounds.forEach((ground) => [0, 1].forEach((scheme) => {
    const [a, b] = [ink, ground].map((colour) => luminance(colour[scheme]) + 0.05);
    assert.ok(Math.max(a / b, b / a) >= least, `#${ink[scheme]} on #${ground[scheme]} has ${Math.max(a / b, b / a)}`);
  })));
  check(4.5, [root.ink, root.quiet, root.accent], [root.page, root.card, root.sunk, root["second-tint"], ...levels.map((l) => l.tint)]);
  for (const { tone, tint } of levels) check(4.5, [tone], [tint, root.card, root.page]);
  check(4.5, [root["on-accent"]], [root.accent, root.red]);
  check(4.5, [root.second], [root.card, root["second-tint"]]);
  check(3, [root.edge], [root.card]);
});
