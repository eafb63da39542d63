// Two measures over the last minutes. The second is dashed, so that colour need not tell them apart.

import { h } from "../../lib/dom.js";
import { count } from "../../lib/format.js";
import { sized } from "../../ui/sized.js";

/**
 * @typedef {{label: string, values: (number | undefined)[]}} Series one value a second, where there is one
 * @typedef {{id: string, format: (n: number) => string, ceiling: (peak: number) => number}} Scale
 */

const height = 132;
const top = 18;
const bottom = height - 20;

/** @param {Scale} scale @param {[Series, Series]} series */
export function chart({ id, format, ceiling }, series) {
  const peaks = series.map((s) => Math.max(0, ...s.values.map((v) => v ?? 0)));
  const limit = ceiling(Math.max(...peaks));
  const seconds = series[0].values.length;
  const span = count(Math.round(seconds / 60), "minute");
  const summary = series.map((s, i) => `${s.label}: at most ${format(peaks[i])}`).join(". ");
  return [
    h("dl.readings", {}, series.map(({ label, values }, i) => {
      const now = values.at(-1);
      return h("div", {},
        h("dt", {}, h("svg.swatch", { "aria-hidden": "true" }, h(`path.line.series-${i}`, { d: "M1 5h16" })), label),
        h("dd", {}, now === undefined ? "idle" : format(now)));
    })),
    sized(id, (width) => {
      /** @param {number} second */
      const x = (second) => (1 + ((width - 2) * second) / Math.max(1, seconds - 1)).toFixed(1);
      /** @param {number} value */
      const y = (value) => (bottom - ((bottom - top) * value) / limit).toFixed(1);
      return h("svg.chart", { width, height, role: "img", "aria-label": `The last ${span}. ${summary}.` },
        [0, limit / 2, limit].map((value) => h("path.rule", { d: `M0 ${y(value)}H${width}` })),
        series.map(({ values }, i) => {
          // A value between two gaps is a line of no length, which shows as a dot.
          const d = values.map((v, s) => v === undefined ? "" : values[s - 1] === undefined ? `M${x(s)} ${y(v)}h0` : `L${x(s)} ${y(v)}`).join("");
          const whole = seconds > 0 && !values.includes(undefined);
          return [whole && h(`path.area.series-${i}`, { d: `${d}V${bottom}H1z` }), h(`path.line.series-${i}`, { d })];
        }),
        h("text", { x: 0, y: top - 6 }, format(limit)),
        h("text", { x: 0, y: height - 3 }, `${span} ago`),
        h("text", { x: width, y: height - 3, "text-anchor": "end" }, "now"));
    }),
  ];
}

/** @param {number} peak */
export function binaryCeiling(peak) {
  return 2 ** Math.ceil(Math.log2(Math.max(peak, 1024)));
}

/** Returns the next of 1, 2, 5, 10, 20 and so on. @param {number} peak */
export function decimalCeiling(peak) {
  const power = 10 ** Math.floor(Math.log10(Math.max(peak, 1)));
  return power * ([1, 2, 5].find((step) => power * step >= peak) ?? 10);
}
