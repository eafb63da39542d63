// Line drawings on a grid of 24. They always stand beside words, or in a button that has a label.

import { h } from "../lib/dom.js";

const ring = "M12 3a9 9 0 1 0 0 18a9 9 0 0 0 0-18";
const shield = "M12 3l7.5 2.8v5.7c0 4.5-3 7.8-7.5 9.5c-4.5-1.7-7.5-5-7.5-9.5V5.8z";

const outlines = {
  ok: `${ring}M8 12.3l2.8 2.8L16 9.5`,
  notice: `${ring}M12 11v5.5M12 7.7v.1`,
  warning: "M12 3.5L21.5 20h-19zM12 10v4.5M12 17.2v.1",
  danger: "M8.3 3h7.4L21 8.3v7.4L15.7 21H8.3L3 15.7V8.3zM9 9l6 6M15 9l-6 6",
  unknown: `${ring}M9.5 9.5a2.5 2.5 0 1 1 3.7 2.2c-.8.5-1.2 1-1.2 1.8M12 16.7v.1`,

  overview: `${shield}M8.8 12l2.3 2.3l4.2-4.6`,
  cluster: "M12 3a2.5 2.5 0 1 0 0 5a2.5 2.5 0 0 0 0-5M5 15.5a2.5 2.5 0 1 0 0 5a2.5 2.5 0 0 0 0-5" +
    "M19 15.5a2.5 2.5 0 1 0 0 5a2.5 2.5 0 0 0 0-5M10.7 7.8l-4.4 7.9M13.3 7.8l4.4 7.9M7.5 18h9",
  conflicts: "M12 21v-7L5.5 7.5M12 14l6.5-6.5M5 12V7h5M19 12V7h-5",
  containers: "M12 3l8 4.5v9L12 21l-8-4.5v-9zM4 7.5l8 4.5l8-4.5M12 12v9",
  access: "M8 11a4.5 4.5 0 1 0 0 9a4.5 4.5 0 0 0 0-9M11.3 12.2L20 3.5M16.5 7l3 3",
  settings: "M4 7h9M17 7h3M4 17h3M11 17h9M15 5a2 2 0 1 0 0 4a2 2 0 0 0 0-4M9 15a2 2 0 1 0 0 4a2 2 0 0 0 0-4",

  directory: "M3 7a2 2 0 0 1 2-2h4l2.5 2.5H19a2 2 0 0 1 2 2V17a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2z",
  file: "M7 3h6.5L19 8.5V19a2 2 0 0 1-2 2H7a2 2 0 0 1-2-2V5a2 2 0 0 1 2-2M13 3v6h6",
  symlink: "M5 19v-4a5 5 0 0 1 5-5h9M14.5 5.5L19 10l-4.5 4.5",
  other: "M12 3l9 9l-9 9l-9-9z",

  pin: "M8 3.5h8M9.5 3.5V10L6.5 15h11l-3-5V3.5M12 15v6",
  local: "M4 5h16v11H4zM2.5 19.5h19",
  remote: "M7 18.5a4.5 4.5 0 0 1-.6-8.95a6 6 0 0 1 11.6 1A4 4 0 0 1 17.5 18.5z",
  download: "M12 4v11M7.5 10.5L12 15l4.5-4.5M5 19.5h14",
  upload: "M12 15V4M7.5 8.5L12 4l4.5 4.5M5 19.5h14",
  history: "M4 12a8 8 0 1 0 2.5-5.8L4 8.5M4 4v4.5h4.5M12 8v4.5l3 1.5",
  add: "M12 5v14M5 12h14",
  close: "M6 6l12 12M18 6L6 18",
  more: "M5.5 11.5v1M12 11.5v1M18.5 11.5v1",
  busy: "M12 3a9 9 0 1 1-9 9",
};

/** @typedef {keyof typeof outlines} IconName */

/** @param {IconName} name */
export function icon(name) {
  return h(`svg.icon.icon-${name}`, { viewBox: "0 0 24 24", "aria-hidden": "true" }, h("path", { d: outlines[name] }));
}
