// Numbers and times, in words.

/** @param {number} bytes */
export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let unit = 0;
  for (; bytes >= 1023.95; unit++) bytes /= 1024;
  return `${Number(bytes.toFixed(unit && 1))}\u00a0${units[unit]}`;
}

/** @param {number} bytesPerSecond */
export function rate(bytesPerSecond) {
  return `${size(bytesPerSecond)}/s`;
}

/** @param {number} ms */
export function delay(ms) {
  if (ms >= 1000) return `${Number((ms / 1000).toFixed(1))}\u00a0s`;
  if (ms > 0 && ms < 0.1) return `${Math.ceil(ms * 1000)}\u00a0µs`;
  return `${Number(ms.toFixed(ms < 1 ? 2 : ms < 10 ? 1 : 0))}\u00a0ms`;
}

/** @param {number} n @param {string} one @param {string} [many] */
export function count(n, one, many = `${one}s`) {
  return `${n.toLocaleString("en")} ${n === 1 ? one : many}`;
}

/** Rounds down, so that 100 means every byte. @param {number} part @param {number} whole */
export function percent(part, whole) {
  return part >= whole ? 100 : Math.min(99, Math.floor((100 * part) / whole));
}

/** Returns "" for no work at all. @param {Work} w */
export function work(w) {
  const parts = [w.ops && count(w.ops, "change"), w.bytes && size(w.bytes), w.dirty_files && count(w.dirty_files, "open file")];
  return parts.filter(Boolean).join(", ");
}

/** @type {(names: string[]) => string} */
export const list = (names) => new Intl.ListFormat("en-GB").format(names);

const exact = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
const day = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });
const relative = new Intl.RelativeTimeFormat("en");

/** @param {Time | number} time */
export function moment(time) {
  const date = new Date(time);
  return isNaN(date.getTime()) ? "an unknown time" : exact.format(date);
}

/** Says how far off a time is, or its day if that is over a week. @param {Time | number} time */
export function roughly(time) {
  const minutes = (new Date(time).getTime() - Date.now()) / 60_000;
  const distance = Math.abs(minutes);
  if (distance < 1) return "just now";
  if (distance < 59.5) return relative.format(Math.round(minutes), "minute");
  if (distance < 23.5 * 60) return relative.format(Math.round(minutes / 60), "hour");
  if (distance < 7 * 1440) return relative.format(Math.round(minutes / 1440), "day");
  return isNaN(minutes) ? moment(time) : day.format(new Date(time));
}
