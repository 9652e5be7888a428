// Numbers, times and messages as people read them.

const UNITS = ["kB", "MB", "GB", "TB", "PB"];

/** @param {number} count */
export function number(count) {
  return count.toLocaleString("en");
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number} count */
export function bytes(count) {
  if (count < 1000) return counted(Math.round(count), "byte").replace(" ", "\u00a0");
  const power = Math.min(Math.floor(Math.log10(count) / 3), UNITS.length);
  return `${(count / 1000 ** power).toFixed(1)}\u00a0${UNITS[power - 1]}`;
}

/** @param {string} time As in `2026-03-14T09:30:00.25Z`. */
export function dateAndTime(time) {
  return time.slice(0, 19).replace("T", " ");
}

/** @param {string} time */
export function timeOfDay(time) {
  return time.slice(11, 19);
}

/** @param {number} id A physical block, which the dot commands and the reports give in hex. */
export function blockName(id) {
  return id.toString(16).toUpperCase().padStart(8, "0");
}

/** @param {string} message One that begins with a file's name or the like keeps its first letter. */
export function sentence(message) {
  const text = message.replace(/^[a-z](?=[a-z]*( |$))/, (letter) => letter.toUpperCase());
  return /[.?]$/.test(text) ? text : `${text}.`;
}

/**
 * Names the first few of `total` things.
 * @param {string[]} names
 * @param {number} total
 */
export function someOf(names, total) {
  const rest = total - names.length;
  return names.join(", ") + (rest > 0 ? ` and ${number(rest)} more` : "");
}
