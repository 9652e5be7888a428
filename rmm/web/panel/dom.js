// Building the page. Text from the module only ever becomes a text node, never markup.

/** @typedef {Node | string} Content */

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 * @returns {T}
 */
export function part(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`the page lacks #${id}`);
  return found;
}

/** @param {string} id */
export function byId(id) {
  return part(id, HTMLElement);
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {Content[]} children
 */
export function make(tag, attributes, ...children) {
  const element = document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.append(...children);
  return element;
}

/**
 * Leaves what has not changed alone, and with it the focus and the selection.
 * @param {string} id
 * @param {Content[]} children
 */
export function show(id, ...children) {
  const [old, fresh] = [byId(id), make("div", {}, ...children)];
  const isSame = [...fresh.childNodes].every((node, n) => node.isEqualNode(old.childNodes[n] ?? null));
  if (!isSame || old.childNodes.length !== fresh.childNodes.length) old.replaceChildren(...fresh.childNodes);
}

/**
 * @param {string[]} headings
 * @param {Content[][]} rows
 * @param {string} ifEmpty
 */
export function table(headings, rows, ifEmpty) {
  if (rows.length === 0) return make("p", { class: "quiet" }, ifEmpty);
  const head = make("tr", {}, ...headings.map((text) => make("th", { scope: "col" }, text)));
  const body = rows.map((row) => make("tr", {}, ...row.map((cell) => make("td", {}, cell))));
  return make("table", {}, make("thead", {}, head), make("tbody", {}, ...body));
}

/**
 * Adds to a log, which follows its end unless the reader has scrolled back.
 * @param {string} id
 * @param {Content[]} entries
 */
export function appendTo(id, ...entries) {
  const log = byId(id);
  const follows = log.scrollTop + log.clientHeight >= log.scrollHeight - 20;
  log.append(...entries);
  while (log.childNodes.length > 300) log.firstChild?.remove();
  if (follows) log.scrollTop = log.scrollHeight;
}

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  return `${(count / 1000 ** power).toFixed(power === 0 ? 0 : 1)}\u00a0${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {unknown} problem An error, or "" to take the notice down. */
export function notify(problem) {
  show("notice", problem instanceof Error ? problem.message : String(problem));
  byId("notice").hidden = problem === "";
}

/**
 * @param {string} question
 * @param {string} consequence
 * @param {HTMLElement[]} fields To be filled in first.
 * @returns {Promise<boolean>}
 */
export function confirmed(question, consequence, ...fields) {
  const dialog = part("confirm", HTMLDialogElement);
  show("question", question);
  show("consequence", consequence);
  byId("answers").replaceChildren(...fields);
  dialog.returnValue = "no";
  dialog.showModal();
  return new Promise((resolve) => {
    // "close" comes late: one that finds the dialog open again belongs to the question before.
    dialog.onclose = () => dialog.open || resolve(dialog.returnValue === "yes");
  });
}
