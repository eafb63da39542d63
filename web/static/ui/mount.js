// A mount's --read-only and --subdir bind only the mount, and nobody should learn that by accident.

import { callout, name } from "./parts.js";

/** @param {Status} status */
export function beyondMount({ mount, subdir, read_only }) {
  if (!mount || !(subdir || read_only)) return null;
  return callout("notice", "The mount at ", name(mount),
    read_only && " is read-only", read_only && subdir && " and", subdir && [" shows only ", name(subdir)],
    ". The console is not bound by that: it shows every file, and what you change here changes on every node.");
}
