// Lines two texts up, by a longest common subsequence of their lines.

/**
 * @typedef {{number: number, text: string}} Line
 * @typedef {{left?: Line, right?: Line, same: boolean}} Row
 */

/** Past this many pairs of lines, all between the first and the last difference counts as changed. */
const maxPairs = 4_000_000;

/** @param {string} text */
export function linesOf(text) {
  // Each keeps its ending, since that may be all that differs.
  return (text.match(/[^\n]*\n|[^\n]+/g) ?? []).map((text, i) => ({ number: i + 1, text }));
}

/** @param {Line[]} left @param {Line[]} right */
export function align(left, right) {
  /** @type {Row[]} */
  const rows = [];
  let [l, r] = [0, 0];
  for (const [i, j] of [...matches(left.map((line) => line.text), right.map((line) => line.text)), [left.length, right.length]]) {
    while (l < i || r < j) rows.push({ left: l < i ? left[l++] : undefined, right: r < j ? right[r++] : undefined, same: false });
    if (i < left.length) rows.push({ left: left[l++], right: right[r++], same: true });
  }
  return rows;
}

/** Yields the indexes of the lines that pair up, in order. @param {string[]} a @param {string[]} b */
function* matches(a, b) {
  let [start, endA, endB] = [0, a.length, b.length];
  for (; start < endA && start < endB && a[start] === b[start]; start++) yield [start, start];
  while (endA > start && endB > start && a[endA - 1] === b[endB - 1]) [endA, endB] = [endA - 1, endB - 1];

  const [n, m] = [endA - start, endB - start];
  if ((n + 1) * (m + 1) <= maxPairs) {
    // longest[i][j] is for what follows the first i and j lines of the middle.
    const longest = Array.from({ length: n + 1 }, () => new Uint16Array(m + 1));
    for (let i = n - 1; i >= 0; i--) {
      for (let j = m - 1; j >= 0; j--) {
        longest[i][j] = a[start + i] === b[start + j] ? longest[i + 1][j + 1] + 1 : Math.max(longest[i + 1][j], longest[i][j + 1]);
      }
    }
    for (let i = 0, j = 0; i < n && j < m; ) {
      if (a[start + i] === b[start + j]) yield [start + i++, start + j++];
      else if (longest[i + 1][j] >= longest[i][j + 1]) i++;
      else j++;
    }
  }
  while (endA < a.length) yield [endA++, endB++];
}

/** How many unchanged lines stay around a change. */
const context = 3;

/** Replaces each stretch that is far from any change by its length, unless that would save no room. @param {Row[]} rows */
export function fold(rows) {
  /** @param {number} i */
  const far = (i) => i >= 0 && i < rows.length && rows.slice(Math.max(0, i - context), i + context + 1).every((near) => near.same);
  /** @type {(Row | number)[]} */
  const shown = [];
  rows.forEach((row, i) => {
    const last = shown.at(-1);
    if (far(i) && typeof last === "number") shown[shown.length - 1] = last + 1;
    else shown.push(far(i) && far(i + 1) ? 1 : row);
  });
  return shown;
}
