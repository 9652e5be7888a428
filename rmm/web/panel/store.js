// All that the page knows. Every change goes through `update`, which has the page drawn again.

/** @import { State } from "api" */
/** @import { Question } from "./parts/question.js" */
/** @import { LogRow } from "./parts/log.js" */

/**
 * @typedef {object} Page
 * @property {State | null} state What the module has last sent.
 * @property {"connecting" | "live" | "lost"} link
 * @property {Date | null} lastHeard
 * @property {boolean} isShuttingDown
 * @property {string} path The address of the view.
 * @property {Map<string, LogRow>} log
 * @property {Question | null} question
 * @property {{text: string, isError: boolean} | null} message The outcome of the last action.
 * @property {Map<string, unknown>} kept What views keep while another is shown.
 */

const MESSAGE_MS = 6000;
const ERROR_MS = 20_000;

/** @type {Page} */
export const page = {
  state: null,
  link: "connecting",
  lastHeard: null,
  isShuttingDown: false,
  path: location.pathname,
  log: new Map(),
  question: null,
  message: null,
  kept: new Map(),
};

let draw = () => {};

/** @param {() => void} drawPage */
export function drawWith(drawPage) {
  draw = drawPage;
  draw();
}

/** @param {Partial<Page>} change */
export function update(change = {}) {
  Object.assign(page, change);
  draw();
}

/**
 * A value that outlasts its view, and a function that sets it. It is forgotten when the module restarts or sanitizes,
 * and when the page is locked. A function from before that sets nothing that is shown.
 * @template T
 * @param {string} key
 * @param {T} initial
 * @returns {[T, (value: T) => void]}
 */
export function kept(key, initial) {
  const values = page.kept;
  if (!values.has(key)) values.set(key, initial);
  const set = (/** @type {T} */ value) => {
    values.set(key, value);
    update();
  };
  return [/** @type {T} */ (values.get(key)), set];
}

/**
 * Shows how an action has ended, for a while.
 * @param {string} text
 */
export function say(text, isError = false) {
  const message = { text, isError };
  update({ message });
  setTimeout(() => page.message === message && update({ message: null }), isError ? ERROR_MS : MESSAGE_MS);
}

/** @param {string} path */
export function goTo(path) {
  if (path !== location.pathname) history.pushState(null, "", path);
  update({ path, message: null });
  scrollTo(0, 0);
}

/**
 * Stands for one cartridge, until it is taken out, dismounted or erased.
 * @param {string} ticket
 */
export function mediumOf(ticket) {
  return ticket.split(".")[0];
}
