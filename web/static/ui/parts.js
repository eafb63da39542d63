// The pieces that pages are made of.

import { whyUnread } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { moment, percent, roughly } from "../lib/format.js";
import { spell } from "../lib/path.js";
import { icon } from "./icons.js";

/** @import {Child, Props} from "../lib/dom.js" */
/** @import {Feed} from "../lib/feed.js" */
/** @import {IconName} from "./icons.js" */

/** A name that somebody chose. Its spaces show, and its direction does not spill over. @param {Path} text */
export function name(text) {
  return h("bdi.name", {}, spell(text));
}

/** @param {Time} time */
export function when(time) {
  return h("time", { datetime: time, title: moment(time) }, roughly(time));
}

/** @param {string} title @param {Child} lead @param {...Child} actions */
export function heading(title, lead, ...actions) {
  return h("header.heading", {},
    h("div", {}, h("h1", { tabindex: -1 }, title), h("div.lead", {}, lead)),
    h("div.actions", {}, actions));
}

/** @param {{title: string, note?: Child, actions?: Child}} top @param {...Child} content */
export function card({ title, note, actions }, ...content) {
  return h("section.card", { "aria-label": title },
    h("header", {}, h("div", {}, h("h2", {}, title), note && h("p.note", {}, note)), actions && h("div.actions", {}, actions)),
    content);
}

/** @param {string} label @param {() => unknown} onclick @param {Props & {icon?: IconName}} [props] */
export function button(label, onclick, { icon: sign, ...props } = {}) {
  return h("button.button", { type: "button", onclick, ...props }, sign && icon(sign), label);
}

/** @param {IconName} sign @param {string} label @param {() => unknown} onclick */
export function iconButton(sign, label, onclick) {
  return h("button.icon-button", { type: "button", onclick, "aria-label": label, title: label }, icon(sign));
}

/** @param {Level | "unknown"} level @param {string} text @param {IconName} [sign] */
export function badge(level, text, sign = level) {
  return h(`span.badge.${level}`, {}, icon(sign), text);
}

/** @param {Level | "unknown"} level @param {...Child} content */
export function callout(level, ...content) {
  return h(`div.callout.${level}`, {}, icon(level), h("div", {}, content));
}

/** @param {IconName} sign @param {string} title @param {Child} text */
export function empty(sign, title, text) {
  return h("div.empty", {}, icon(sign), h("p.title", {}, title), h("p", {}, text));
}

/** Rows that are false are left out. @param {...([string, Child] | false | undefined)} rows */
export function facts(...rows) {
  return h("dl.facts", {}, rows.map((row) => row && h("div", {}, h("dt", {}, row[0]), h("dd", {}, row[1]))));
}

/**
 * A column's class goes to all its cells: "number" aligns them, and "wide" ones are dropped on a phone.
 * @param {string} label @param {[title: Child, classes?: string][]} columns
 * @param {{key: string | number, cells: Child[], class?: string}[]} rows
 */
export function table(label, columns, rows) {
  return h("div.scroller", {}, h("table", { "aria-label": label },
    h("thead", {}, h("tr", {}, columns.map(([title, classes]) => h("th", { scope: "col", class: classes }, title)))),
    h("tbody", {}, rows.map(({ cells, ...props }) =>
      h("tr", props, cells.map((cell, i) => h("td", { class: columns[i][1] }, cell)))))));
}

/** A bar for a figure that stands beside it. @param {number} part @param {number} whole */
export function bar(part, whole) {
  return h("svg.bar", { "aria-hidden": "true" }, h("rect", { width: `${percent(part, whole)}%`, height: "100%" }));
}

/** Words for screen readers alone. @param {string} text */
export function spoken(text) {
  return h("span.spoken", {}, text);
}

/**
 * Shows what a feed has, that it has nothing yet, or why it is out of date.
 * @template T @param {Feed<T>} feed @param {(value: T) => Child} show
 * @returns {Child}
 */
export function loaded({ value, error }, show) {
  if (value === undefined) return error ? callout("warning", whyUnread(error)) : h("p.loading", {}, icon("busy"), "Loading…");
  return [error !== undefined && h("div.outdated", {}, callout("unknown", "This may be out of date. ", whyUnread(error))), show(value)];
}
