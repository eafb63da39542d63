// How long old versions are kept: the one part of a policy that buckets have too.

import { h } from "../../lib/dom.js";
import { input } from "../../ui/fields.js";

const usual = "Thinned out over 30 days";

/** @param {Policy} policy */
export function retentionOf({ retention }) {
  return retention ? h("code", {}, retention) : usual;
}

/** @param {Policy} policy */
export function retentionField({ retention }) {
  return input("retention", "Old versions", { placeholder: usual, value: retention },
    ["Rules like ", h("code", {}, "all:1h,1d:30d,deleted:7d"), ". What they do not keep is removed for good."]);
}
