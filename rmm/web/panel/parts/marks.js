// What the inspections on this page have found, which the list of files and the questions repeat.

import { kept } from "../store.js";

/** @typedef {{tone: "good" | "warning" | "fault", word: string, size: number}} Mark */

/**
 * By the files' names.
 * @param {string} medium
 */
export function marksOf(medium) {
  return kept(`marks ${medium}`, /** @type {Map<string, Mark>} */ (new Map()))[0];
}
