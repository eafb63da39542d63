// The entries of a directory, and how much of each is on this node.

import { h } from "../../lib/dom.js";
import { percent, size } from "../../lib/format.js";
import { encode, same, spell } from "../../lib/path.js";
import { href } from "../../lib/route.js";
import { icon } from "../../ui/icons.js";
import { badge, name, spoken, table, when } from "../../ui/parts.js";

/** @param {Path} dir @param {Entry[]} entries @param {Path | undefined} chosen @param {Status} status */
export function listing(dir, entries, chosen, status) {
  const containers = new Set(status.containers.map((c) => encode(c.path)));
  return table("Files", [["Name", "fill"], ["On this node"], ["Size", "number wide"], ["Changed", "number wide optional"], [spoken("Details"), "tight"]],
    entries.map((entry) => {
      const key = encode(entry.path);
      const details = { id: `entry-${key}`, href: href("files", dir, entry.path) };
      const folder = entry.type === "directory";
      return {
        key,
        class: chosen && same(chosen, entry.path) ? "chosen" : undefined,
        cells: [
          h("a.entry", folder ? { href: href("files", entry.path) } : details,
            icon(containers.has(key) ? "containers" : entry.type),
            h("span", {}, name(entry.name), containers.has(key) && h("span.note", {}, " container"), entry.target && h("span.note", {}, " → ", name(entry.target)))),
          presence(entry),
          entry.type === "file" && size(entry.size),
          when(entry.modified),
          folder && h("a.icon-button", { ...details, "aria-label": `Details of ${spell(entry.name)}`, title: "Details" }, icon("more")),
        ],
      };
    }));
}

/** @param {Entry} entry */
function presence({ pinned, local_bytes = 0, data_bytes }) {
  const share = data_bytes === undefined ? undefined : percent(local_bytes, data_bytes);
  if (pinned) return share === undefined || share === 100 ? badge("notice", "Pinned", "pin") : badge("warning", `Pinned, ${share}%`, "pin");
  if (share === undefined) return null;
  return h("span.presence", {}, icon(share === 100 ? "local" : "remote"), share === 100 ? "Local" : local_bytes ? `${share}% local` : "Remote");
}
