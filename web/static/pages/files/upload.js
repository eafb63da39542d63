// Files from the person's own device, chosen or dropped.

import { upload } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { count } from "../../lib/format.js";
import { ask } from "../../ui/dialog.js";
import { button, name } from "../../ui/parts.js";
import { perform, tell } from "../../ui/tasks.js";

const maxNamed = 5;

/** @param {Path} dir @param {Entry[]} entries that it has */
export function uploadButton(dir, entries) {
  /** @param {Event} event */
  const onchange = (event) => {
    const picker = /** @type {HTMLInputElement} */ (event.target);
    offer([...(picker.files ?? [])], dir, entries);
    picker.value = "";
  };
  return [
    h("input", { id: "picker", type: "file", multiple: true, hidden: true, onchange }),
    button("Upload", () => document.getElementById("picker")?.click(), { icon: "upload", class: "primary" }),
  ];
}

/** @param {Path} dir @param {Entry[]} entries */
export function dropTarget(dir, entries) {
  return {
    /** @param {DragEvent} event */
    ondragover: (event) => event.dataTransfer?.types.includes("Files") && event.preventDefault(),
    /** @param {DragEvent} event */
    ondrop(event) {
      event.preventDefault();
      const { items = [], files = [] } = event.dataTransfer ?? {};
      if ([...items].some((item) => item.webkitGetAsEntry()?.isDirectory)) tell("warning", "Folders cannot be uploaded", "Drop the files that are in them.");
      else offer([...files], dir, entries);
    },
  };
}

/** The node itself refuses to replace a file that has not been confirmed here. @param {File[]} files @param {Path} dir @param {Entry[]} entries */
function offer(files, dir, entries) {
  const taken = files.filter((file) => entries.some((entry) => entry.name === file.name));
  if (taken.length === 0) return void send(files, dir, []);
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
