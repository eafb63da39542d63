// Files from the person's own device, chosen or dropped.

import { call, upload } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { count } from "../../lib/format.js";
import { ask } from "../../ui/dialog.js";
import { button, name } from "../../ui/parts.js";
import { perform, tell } from "../../ui/tasks.js";

const maxNamed = 5;

/** @param {Path} dir */
export function uploadButton(dir) {
  /** @param {Event} event */
  const onchange = (event) => {
    const picker = /** @type {HTMLInputElement} */ (event.target);
    offer([...(picker.files ?? [])], dir);
    picker.value = "";
  };
  return [
    h("input", { id: "picker", type: "file", multiple: true, hidden: true, onchange }),
    button("Upload", () => document.getElementById("picker")?.click(), { icon: "upload", class: "primary" }),
  ];
}

// Where nothing takes a dropped file, the browser would open it in the console's place.
addEventListener("dragover", (event) => {
  if (event.defaultPrevented || !event.dataTransfer?.types.includes("Files")) return;
  event.preventDefault();
  event.dataTransfer.dropEffect = "none";
});

/** @param {Path} dir */
export function dropTarget(dir) {
  return {
    /** @param {DragEvent} event */
    ondragover: (event) => event.dataTransfer?.types.includes("Files") && event.preventDefault(),
    /** @param {DragEvent} event */
    ondrop(event) {
      event.preventDefault();
      const { items = [], files = [] } = event.dataTransfer ?? {};
      if ([...items].some((item) => item.webkitGetAsEntry()?.isDirectory)) tell("warning", "Folders cannot be uploaded", "Drop the files that are in them.");
      else offer([...files], dir);
    },
  };
}

/** Asks the node which names are taken, since the listing may be old or only its first pages. @param {File[]} files @param {Path} dir */
function offer(files, dir) {
  perform("Preparing the upload", async (options) => {
    const taken = [];
    for (const file of files) if (await call("taken", { dir, name: file.name }, options)) taken.push(file);
    if (taken.length > 0) confirm(files, dir, taken);
    else send(files, dir, []);
  });
}

/** The node itself refuses to replace a file that has not been confirmed here. @param {File[]} files @param {Path} dir @param {File[]} taken */
function confirm(files, dir, taken) {
  ask({
    title: `Replace ${count(taken.length, "file")}?`,
    verb: "Replace",
    destructive: true,
    body: () => [
      h("ul", {}, taken.slice(0, maxNamed).map((file) => h("li", {}, name(file.name))), taken.length > maxNamed && h("li", {}, `and ${taken.length - maxNamed} more`)),
      h("p", {}, "What is there now stays in the history, for as long as that is kept."),
    ],
    act: () => void send(files, dir, taken),
  });
}

/** @param {File[]} files @param {Path} dir @param {File[]} replacing */
async function send(files, dir, replacing) {
  if (files.length === 0) return;
  const what = files.length === 1 ? files[0].name : count(files.length, "file");
  const total_bytes = files.reduce((sum, file) => sum + file.size, 0);
  await perform(`Uploading ${what}`, async ({ signal, progress }) => {
    let sent = 0;
    for (const [i, file] of files.entries()) {
      try {
        await upload(file, { dir, name: file.name, replace: replacing.includes(file) }, {
          signal,
          progress: (p) => progress({ done_bytes: sent + p.done_bytes, total_bytes }),
        });
      } catch (error) {
        if (i > 0) tell("notice", `Uploaded ${i} of ${what}`, `It ended at ${file.name}.`);
        throw error;
      }
      sent += file.size;
    }
    return `Uploaded ${what}.`;
  });
}
