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
