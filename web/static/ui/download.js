// The browser fetches a file by itself, from an address that is good for that file alone.

import { call } from "../lib/api.js";
import { base } from "../lib/path.js";
import { button } from "./parts.js";
import { perform } from "./tasks.js";

/** @param {Path} path @param {import("../lib/dom.js").Props} [props] */
export function downloadButton(path, props) {
  const download = () => perform(`Downloading ${base(path)}`, async (options) => {
    const { url } = await call("download", { path }, options);
    Object.assign(document.createElement("a"), { href: url, download: "" }).click();
  });
  return button("Download", download, { ...props, icon: "download" });
}
