// The dialog that stands before every step that cannot be undone.

import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { textOf } from "../api.js";
import { bytes, counted, someOf } from "../format.js";
import { mediumOf, page, say, update } from "../store.js";
import { cartridgeName } from "./cartridge.js";
import { marksOf } from "./marks.js";
import { Button, Callout, Words, html, submitting, valueOf } from "./widgets.js";

/** @import { Contents, State } from "api" */

/**
 * @typedef {object} Field
 * @property {string} name
 * @property {string} label
 * @property {string} rule
 * @property {number} [most] The most characters. A field without it is a box to tick.
 * @property {boolean} [isNeeded]
 * @property {boolean} [isOfPerson] Whether its text is kept for the next cartridge.
 * @property {boolean} [isRare] Whether it is folded away.
 */

/**
 * @typedef {object} Question
 * @property {string} verb The word on the button.
 * @property {(cartridge: string) => string} title
 * @property {(state: State) => (string | false | null | undefined)[]} consequences
 * @property {boolean} [destroysFiles] If so, the files are named.
 * @property {"contents" | "once"} [isTiedTo] The answer holds only for the cartridge and the contents that were shown.
 *   With "once", the question cannot be put again for others.
 * @property {string} [word] What must be typed. Without it, a box must be ticked.
 * @property {Field[]} [fields]
 * @property {(state: State) => string | null | undefined} [whyNot]
 * @property {(answers: Record<string, string>, ticket: string) => Promise<string | void>} send Gives what to say then.
 */

/** What has been typed, so that neither a refusal nor Cancel loses it. */
const drafts = new Map();

/** @param {Question} question */
export function ask(question) {
  update({ question, message: null });
}

/** @param {{contents: Contents}} props */
function Loss({ contents: { volume, is_open, read_error, ticket } }) {
  if (!volume) {
    const why = !is_open ? "It is closed" : read_error ? "Its directory cannot be read" : "It has no directory";
    return html`<${Callout} tone="fault" title="Whatever it holds will be lost."><p>${why}, so its files cannot be named.</p><//>`;
  }
  const doubt = volume.fault_count > 0 && html`<p>The directory has faults, so there may be flights that it does not list.</p>`;
  if (volume.files === 0 || volume.has_completion_file) {
    return html`<${Callout} tone=${doubt ? "fault" : "note"} title="The directory lists no recording.">${doubt}<//>`;
  }
  const marked = [...marksOf(mediumOf(ticket))].filter(([, mark]) => mark.tone === "fault").map(([name]) => name);
  const damaged = [...new Set([...volume.unreadable_names, ...marked])];
  return html`<${Callout} tone="fault" title="${counted(volume.files, "file")} of ${bytes(volume.bytes)} will be lost:">
    <p class="name">${someOf(volume.last_names, volume.files)}</p>
    ${damaged.length > 0 && html`<p>Damage was found in ${someOf(damaged.slice(0, 4), damaged.length)}, so your copy may not be whole.</p>`}
    ${doubt}
  <//>`;
}

/** @param {{field: Field, value: string, set: (value: string) => void}} props */
function Input({ field: { name, label, rule, most, isNeeded }, value, set }) {
  const shared = { id: `answer-${name}`, "aria-describedby": `rule-${name}` };
  const hint = html`<p id="rule-${name}" class="quiet">${rule}</p>`;
  if (most === undefined) {
    const box = html`<input type="checkbox" checked=${value !== ""} onChange=${() => set(value ? "" : "yes")} ...${shared} />`;
    return html`<div class="field"><label class="tick">${box}${label}</label>${hint}</div>`;
  }
  const onInput = (/** @type {Event} */ event) => set(valueOf(event));
  return html`<div class="field">
    <label for=${shared.id}>${label}</label>
    <input maxlength=${most} value=${value} onInput=${onInput} aria-required=${isNeeded} autocomplete="off" ...${shared} />
    ${hint}
  </div>`;
}

/**
 * What the user is shown, and so answers for.
 * @param {State} state
 */
function look(state) {
  const { contents, status } = state;
  const isCurrent = contents?.ticket === status.media.ticket;
  return isCurrent ? { contents, name: cartridgeName(state) } : null;
}

/** @param {{question: Question, state: State}} props */
export function QuestionDialog({ question, state }) {
  const { verb, word, isTiedTo, fields = [] } = question;
  const dialog = useRef(/** @type {HTMLDialogElement | null} */ (null));
  const seen = useRef(look(state));
  const [consent, setConsent] = useState("");
  const [error, setError] = useState("");
  const [isSending, setSending] = useState(false);
  const { ticket, present } = state.status.media;
  seen.current ??= look(state);
  useLayoutEffect(() => {
    const element = dialog.current;
    element?.showModal();
    // A phone's keyboard would cover what is at stake.
    const first = matchMedia("(pointer: coarse)").matches ? "h2" : "input";
    /** @type {HTMLElement | null | undefined} */ (element?.querySelector(first))?.focus();
    return () => element?.close();
  }, []);

  const shown = seen.current;
  const isStale = Boolean(isTiedTo && shown && shown.contents.ticket !== ticket) && !isSending;
  const isSameMedium = shown && mediumOf(shown.contents.ticket) === mediumOf(ticket);
  const isWaiting = isTiedTo && !shown && "The directory is still being read, so what would be lost is not known yet.";
  const whyNot = page.link !== "live" ? "The module does not answer." : !isSending && (question.whyNot?.(state) || isWaiting);
  const keyOf = (/** @type {Field} */ it) => (it.isOfPerson ? it.name : `${mediumOf(shown?.contents.ticket ?? "")} ${verb} ${it.name}`);
  const draftOf = (/** @type {Field} */ field) => drafts.get(keyOf(field)) ?? "";
  const close = () => page.question === question && update({ question: null });
  const refuse = (/** @type {string} */ id, /** @type {string} */ text) => {
    setError(text);
    document.getElementById(id)?.focus();
  };
  const hasConsent = word ? consent.trim().toUpperCase() === word : consent !== "";

  const submit = async () => {
    if (isStale || whyNot || isSending) return;
    const missing = fields.find((field) => field.isNeeded && draftOf(field).trim() === "");
    if (missing) return refuse(`answer-${missing.name}`, `“${missing.label}” must be filled in.`);
    if (!hasConsent) return refuse("answer-consent", word ? `Type ${word} to confirm.` : "Tick the box to confirm.");
    const answers = fields.map((field) => [field.name, draftOf(field).trim()]).filter(([, text]) => text !== "");
    setError("");
    setSending(true);
    try {
      const done = await question.send(Object.fromEntries(answers), shown?.contents.ticket ?? ticket);
      close();
      if (done) say(done);
    } catch (refusal) {
      if (page.question !== question) return say(textOf(refusal), true);
      setError(textOf(refusal));
      setSending(false);
    }
  };
  const lookAgain = () => {
    seen.current = look(state);
    setConsent("");
    setError("");
    update();
    document.getElementById("question-title")?.focus();
  };
  const input = (/** @type {Field} */ field) => {
    const set = (/** @type {string} */ text) => {
      drafts.set(keyOf(field), text);
      update();
    };
    return html`<${Input} field=${field} value=${draftOf(field)} set=${set} />`;
  };
  /** @type {Field} */
  const consentField = word
    ? { name: "consent", label: `Type ${word} to confirm`, rule: "", most: 20, isNeeded: true }
    : { name: "consent", label: "I have read this, and want to go on", rule: "" };
  const rare = fields.filter((field) => field.isRare);
  const change = isSameMedium ? "Something has been written to the cartridge" : "The cartridge has been changed or erased";

  return html`<dialog id="question" ref=${dialog} aria-labelledby="question-title" onClose=${close}>
    <form onSubmit=${submitting(submit)}>
      <h2 id="question-title" tabindex="-1">${question.title(isSameMedium ? shown.name : "the cartridge")}</h2>
      ${isStale &&
      html`<div role="alert"><${Callout} tone="warning" title="${change} since you opened this.">
        <p>Nothing has been done.</p>
        ${isTiedTo === "contents" && present && html`<${Button} id="look-again" onPress=${lookAgain}>Look again<//>`}
      <//></div>`}
      ${question.destroysFiles && isSameMedium && !isStale && html`<${Loss} contents=${shown.contents} />`}
      ${question.consequences(state).map((text) => text && html`<p><${Words} text=${text} /></p>`)}
      ${fields.filter((field) => !field.isRare).map(input)}
      ${rare.length > 0 && html`<details><summary>More for the certificate</summary>${rare.map(input)}</details>`}
      <${Input} field=${consentField} value=${consent} set=${setConsent} />
      <p id="question-error" class="error" role="alert"><${Words} text=${whyNot || error} /></p>
      <div class="buttons">
        <${Button} id="cancel" onPress=${close}>${isSending ? "Close" : "Cancel"}<//>
        <button id="go-ahead" class="danger solid" aria-disabled=${Boolean(isStale || whyNot || isSending || !hasConsent)}>
          ${isSending ? "Working…" : verb}
        </button>
      </div>
    </form>
  </dialog>`;
}
