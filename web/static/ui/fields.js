// The fields of forms. The browser keeps what is typed in them; the values given here are only the first.

import { h } from "../lib/dom.js";

/** @import {Child, Props} from "../lib/dom.js" */

/** @param {FormData} form @param {string} name */
export function textOf(form, name) {
  return String(form.get(name) ?? "");
}

/** @param {string} name @param {string} label @param {Child} hint @param {(props: Props) => Child} control */
function field(name, label, hint, control) {
  const id = `field-${name}`;
  return h("div.field", { key: name },
    h("label", { for: id }, label),
    control({ id, name, "aria-describedby": hint ? `${id}-hint` : undefined }),
    hint && h("p.note", { id: `${id}-hint` }, hint));
}

/** @param {string} name @param {string} label @param {Props & {unit?: string}} [props] @param {Child} [hint] */
export function input(name, label, { unit, ...props } = {}, hint) {
  return field(name, label, hint, (own) => h("div.control", {},
    h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", "aria-label": unit && `${label}, in ${unit}`, ...own, ...props }),
    unit && h("span.unit", { "aria-hidden": "true" }, unit)));
}

/**
 * @param {string} name @param {string} label
 * @param {[value: string | number, text: string][]} options @param {string | number} chosen @param {Child} [hint]
 */
export function select(name, label, options, chosen, hint) {
  return field(name, label, hint, (own) => h("select", own,
    options.map(([value, text]) => h("option", { key: value, value, selected: value === chosen }, text))));
}

/**
 * @param {"radio" | "checkbox"} type @param {string} name @param {string} legend
 * @param {[value: string, text: string, hint?: string][]} options @param {string[]} chosen
 */
export function choices(type, name, legend, options, chosen) {
  return h("fieldset", { key: name }, h("legend", {}, legend), options.map(([value, text, hint]) =>
    h("label.choice", { key: value },
      h("input", { type, name, value, checked: chosen.includes(value) }),
      h("span", {}, text, hint && h("span.note", {}, hint)))));
}
