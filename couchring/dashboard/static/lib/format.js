// Numbers and times for people.

export const count = (number) => number.toLocaleString("en-US");

export const plural = (number, one, many = one + "s") => `${count(number)} ${number === 1 ? one : many}`;

export function bytes(size) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${(size / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

export const moment = (when) =>
  new Date(when).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });

/** `catching_up` as "Catching up". */
export const phrase = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");

export const shortRev = (rev) => rev.slice(0, rev.indexOf("-") + 9);

export function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 90) return `${seconds < 10 ? +seconds.toFixed(1) : Math.round(seconds)} s`;
  if (seconds < 90 * 60) return `${Math.round(seconds / 60)} min`;
  return seconds < 48 * 3600 ? `${(seconds / 3600).toFixed(1)} h` : `${Math.round(seconds / 86400)} days`;
}

export const listed = (items) => new Intl.ListFormat("en-GB").format(items);

/** "a is" or "a and b are". */
export const theyAre = (names) => `${listed(names)} ${names.length > 1 ? "are" : "is"}`;

/** The lines of a text that are not blank, each once. */
export const linesOf = (text) => [...new Set(text.split("\n").map((line) => line.trim()))].filter(Boolean);

export const commaSeparated = (text) => linesOf(text.replaceAll(",", "\n"));
