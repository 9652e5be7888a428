// Dot commands, from the console and from the buttons.

import { call } from "./api.js";
import { appendTo, byId, confirmed, notify, part } from "./dom.js";
import { shown } from "./operator.js";

/** @type {[RegExp, string][]} */
const DESTRUCTIVE = [
  [/^\.(SANITIZE|DECLASSIFY)\b/, "Every block of the media is overwritten. This cannot be stopped or undone."],
  [/^\.ERASE\b/, "Every recording on the media is deleted. This cannot be undone."],
  [/^\.INITIALIZE\b/, "If the media holds the completion file of a sanitize, that is dropped."],
  [/^\.BBSECURE\b/, "The block counts as secure from now on, though it may still hold data."],
  [/^\.TMATS\s+(SAVE|DELETE)\b/, "The setup that is stored in that slot is lost."],
  [/^\.RESET\b/, "Every host's connection is dropped."],
];
const ERRORS = ["no such command", "bad parameter", "not in this state", "no media", "media full", "the command failed"];
const MAX_SHOWN = 20_000;

/** @param {string} command */
async function send(command) {
  const plain = command.toUpperCase().replace(/[^\s!-~]/g, "").trim();
  const consequence = DESTRUCTIVE.find(([pattern]) => pattern.test(plain))?.[1];
  const ticket = /^\.(SANITIZE|DECLASSIFY|ERASE|INITIALIZE|BBSECURE)\b/.test(plain) ? shown.ticket : undefined;
  if (consequence && !(await confirmed(`Send ${plain} to ${byId("product").textContent}?`, consequence))) return;
  /** @type {{ok: boolean, reply: string, base64: string | null}} */
  const { ok, reply, base64 } = await call("/api/command", "POST", { command, ticket });
  const text = base64 === null ? reply : "(binary data; .BBREAD id shows a block as text)";
  const meaning = ok ? "" : ` (${ERRORS[Number(reply.slice(2))] ?? "refused"})`;
  const cut = text.length > MAX_SHOWN ? "\n(cut short)" : "";
  appendTo("replies", `*${command}\n${text.slice(0, MAX_SHOWN)}${meaning}${cut}${text && "\n"}`);
  notify(ok ? "" : `${command}: ${reply}${meaning}`);
}

/** @param {() => void} refresh */
export function setUpConsole(refresh) {
  const input = part("command", HTMLInputElement);
  /** @type {string[]} */
  const sent = [];
  let place = 0;
  byId("console").addEventListener("submit", (event) => {
    event.preventDefault();
    if (input.value.trim() === "") return;
    place = sent.push(input.value.trim());
    send(input.value.trim()).then(refresh, notify);
    input.value = "";
  });
  input.addEventListener("keydown", (event) => {
    const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
    if (step === undefined) return;
    event.preventDefault();
    place = Math.min(sent.length, Math.max(0, place + step));
    input.value = sent[place] ?? "";
  });
  for (const button of byId("actions").querySelectorAll("[data-command]")) {
    button.addEventListener("click", () => send(button.getAttribute("data-command") ?? "").then(refresh, notify));
  }
}
