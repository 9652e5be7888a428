// The small pieces that every view is made of.

import htm from "htm";
import { h } from "preact";
import { useId, useState } from "preact/hooks";
import { goTo } from "../store.js";

/** @import { ComponentChildren } from "preact" */

export const html = htm.bind(h);

/**
 * A message of the module, whose commands stand between backticks.
 * @param {{text: string}} props
 */
export function Words({ text }) {
  return text.split("`").map((part, n) => (n % 2 === 1 ? html`<code>${part}</code>` : part));
}

/** @param {{to: string, children: ComponentChildren}} props */
export function Link({ to, children, ...attributes }) {
  const follow = (/** @type {MouseEvent} */ event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    goTo(to);
  };
  return html`<a href=${to} onClick=${follow} ...${attributes}>${children}</a>`;
}

/** @param {{id: string, title: string, tools?: ComponentChildren, children: ComponentChildren}} props */
export function Card({ id, title, tools, children }) {
  return html`<section id=${id} class="card" aria-labelledby="${id}-title">
    <div class="card-head">
      <h2 id="${id}-title" tabindex="-1">${title}</h2>
      ${tools && html`<div class="tools">${tools}</div>`}
    </div>
    ${children}
  </section>`;
}

/** @param {{tone: string, title?: string, children?: ComponentChildren}} props */
export function Callout({ tone, title, children }) {
  return html`<div class="callout ${tone}">${title && html`<strong>${title}</strong>`}${children}</div>`;
}

/** @param {{tone: string, children: ComponentChildren}} props */
export function Badge({ tone, children }) {
  return html`<span class="badge ${tone}">${children}</span>`;
}

/** @param {{name: string, tone: string | null, flashes?: boolean}} props */
export function Lamp({ name, tone, flashes }) {
  const state = flashes ? "flashing" : tone ? "on" : "off";
  return html`<li class="lamp ${state} ${tone ?? ""}">${name}<span class="unseen">: ${state}</span></li>`;
}

/**
 * It keeps the focus while it cannot be pressed, and cannot be pressed again until its work has ended.
 * @param {{onPress: () => unknown, isOff?: unknown, kind?: string, children: ComponentChildren}} props
 */
export function Button({ onPress, isOff, kind, children, ...attributes }) {
  const [isWorking, setWorking] = useState(false);
  const isDisabled = Boolean(isOff) || isWorking;
  const press = async () => {
    if (isDisabled) return;
    const work = onPress();
    if (!(work instanceof Promise)) return;
    setWorking(true);
    await work.finally(() => setWorking(false));
  };
  return html`<button type="button" class=${kind} aria-disabled=${isDisabled} onClick=${press} ...${attributes}>
    ${children}
  </button>`;
}

/**
 * A button with a line that says what it does, or why it cannot be pressed now.
 * @param {{label: string, does: string, whyNot?: string | null, onPress: () => unknown}} props
 */
export function Action({ label, does, whyNot, ...button }) {
  const id = useId();
  return html`<div class="action">
    <${Button} isOff=${whyNot} aria-describedby=${id} ...${button}>${label}<//>
    <p id=${id} class=${whyNot ? "why-not" : "quiet"}>${whyNot ?? does}</p>
  </div>`;
}

/** @param {{rows: (false | null | undefined | [string, ComponentChildren])[]}} props */
export function Facts({ rows }) {
  return html`<dl class="facts">${rows.map((row) => row && html`<div><dt>${row[0]}</dt><dd>${row[1]}</dd></div>`)}</dl>`;
}

/**
 * Stands in for a reply that has not come.
 * @param {{outcome: {error?: string, retry: () => void}, text: string}} props
 */
export function Pending({ outcome, text }) {
  if (!outcome.error) return html`<p class="quiet">${text}</p>`;
  return html`<${Callout} tone="fault">
    <p><${Words} text=${outcome.error} /></p>
    <${Button} onPress=${outcome.retry}>Try again<//>
  <//>`;
}

/**
 * The first items of a list, and a button for more.
 * @template T
 * @param {{items: T[], step: number, draw: (item: T) => unknown}} props
 */
export function LongList({ items, step, draw }) {
  const [limit, setLimit] = useState(step);
  const rest = items.length - limit;
  return html`<ul class="rows">${items.slice(0, limit).map(draw)}</ul>
    ${rest > 0 && html`<${Button} onPress=${() => setLimit(limit + step)}>${rest > step ? `Show ${step} more of ${rest}` : `Show the other ${rest}`}<//>`}`;
}

/** @param {Event} event */
export function valueOf(event) {
  return /** @type {HTMLInputElement} */ (event.currentTarget).value;
}

/**
 * @param {() => unknown} submit
 * @returns {(event: Event) => void}
 */
export function submitting(submit) {
  return (event) => {
    event.preventDefault();
    submit();
  };
}
