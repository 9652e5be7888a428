// Dot commands, typed as over Telnet.

import { useState } from "preact/hooks";
import { post, report } from "../api.js";
import { kept } from "../store.js";
import { Scroller } from "./log.js";
import { ask } from "./question.js";
import { eraseQuestion, initializeQuestion, sanitizeQuestion } from "./questions.js";
import { Card, Words, html, submitting, valueOf } from "./widgets.js";

/** @import { Question } from "./question.js" */
/** @typedef {{command: string, reply: string, meaning?: string | null}} Exchange */

const MAX_SHOWN = 20_000;
const MAX_EXCHANGES = 100;

/**
 * The question that stands before `command`, if it destroys anything.
 * @param {string} command
 * @param {(ticket?: string) => Promise<void>} send
 * @returns {Question | undefined}
 */
function questionFor(command, send) {
  const plain = command.toUpperCase().replace(/[^\s!-~]/g, "").trim();
  const withTicket = (/** @type {unknown} */ _, /** @type {string} */ ticket) => send(ticket);
  const about = (/** @type {string} */ consequence) => ({
    verb: "Send",
    title: (/** @type {string} */ cartridge) => `Send ${plain} for ${cartridge}?`,
    consequences: () => [consequence],
  });
  if (/^\.(SANITIZE|DECLASSIFY)\b/.test(plain)) return sanitizeQuestion(withTicket);
  if (/^\.ERASE(_IF)?\b/.test(plain)) return eraseQuestion(withTicket);
  if (/^\.INITIALIZE\b/.test(plain)) return initializeQuestion(withTicket);
  if (/^\.BBSECURE\b/.test(plain)) {
    const consequence = "The block counts as secure from now on, though it may still hold data. No name is recorded for that.";
    return { ...about(consequence), word: "ACCEPT", isTiedTo: "once", send: withTicket };
  }
  if (/^\.TMATS\s+(SAVE|DELETE)\b/.test(plain)) {
    return { ...about("The setup that is stored in that slot is lost."), isTiedTo: "once", send: withTicket };
  }
  if (/^\.RESET\b/.test(plain)) return { ...about("Every host's connection is dropped."), send: () => send() };
}

export function Console() {
  const [exchanges, setExchanges] = kept("console", /** @type {Exchange[]} */ ([]));
  const [typed, setTyped] = useState("");
  const [stepsBack, setStepsBack] = useState(0);
  const send = async (/** @type {string} */ command, /** @type {string | undefined} */ ticket) => {
    const { reply, base64, meaning } = await post("/api/command", { command, ticket });
    const text = base64 === null ? reply : "(binary data; .BBREAD id shows a block as text)";
    exchanges.push({ command, reply: text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}\n(cut short)` : text, meaning });
    exchanges.splice(0, exchanges.length - MAX_EXCHANGES);
    setExchanges(exchanges);
  };
  const submit = () => {
    const command = typed.trim();
    if (command === "") return;
    setTyped("");
    setStepsBack(0);
    const question = questionFor(command, (ticket) => send(command, ticket));
    if (question) ask(question);
    else report(send(command, undefined));
  };
  const recall = (/** @type {KeyboardEvent} */ event) => {
    const step = { ArrowUp: 1, ArrowDown: -1 }[event.key];
    if (step === undefined) return;
    event.preventDefault();
    const steps = Math.min(exchanges.length, Math.max(0, stepsBack + step));
    setStepsBack(steps);
    setTyped(exchanges[exchanges.length - steps]?.command ?? "");
  };
  const show = (/** @type {Exchange} */ { command, reply, meaning }) =>
    html`<p class="module">*${command}</p><p>${reply}${meaning && html` <span class="deviation"><${Words} text=${meaning} /></span>`}</p>`;
  return html`<${Card} id="console" title="Console">
    <${Scroller} id="replies" label="Replies">
      <div role="log">${exchanges.length === 0 ? html`<p class="connect">Type a dot command, such as .STATUS or .HELP.</p>` : exchanges.map(show)}</div>
    <//>
    <form class="inline" onSubmit=${submitting(submit)}>
      <input id="command" aria-label="Dot command" autocomplete="off" autocapitalize="off" spellcheck=${false} value=${typed}
        onInput=${(/** @type {Event} */ event) => setTyped(valueOf(event))} onKeyDown=${recall} />
      <button>Send</button>
    </form>
  <//>`;
}
