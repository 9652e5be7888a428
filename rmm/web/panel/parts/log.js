// The event log. A repeated error takes one line, with its count.

import { useLayoutEffect, useRef } from "preact/hooks";
import { linkTo } from "../api.js";
import { number, timeOfDay } from "../format.js";
import { page } from "../store.js";
import { Card, html } from "./widgets.js";

/** @import { ComponentChildren } from "preact" */
/** @import { Event as LogEvent, State } from "api" */
/** @typedef {{event: LogEvent, count: number, mayLackSome: boolean}} LogRow */

const MAX_ROWS = 300;
export const REMOVED = "(removed)";
export const WHY_REMOVED = `A sanitize has left “${REMOVED}” in place of whatever might name a recording.`;

/**
 * What an event has in common with its repeats, which may differ in a port, a CDB or a long number. A connection or a
 * request that succeeded is never a repeat.
 * @param {LogEvent} event
 */
function repeatKey({ id, kind, service, peer, text, result }) {
  const hasFailed = /^(CHECK CONDITION|BUSY|RESERVATION CONFLICT|E \d\d|[45]\d\d)\b/.test(result ?? "");
  if (!hasFailed && kind !== "deviation" && kind !== "module") return String(id);
  return JSON.stringify([service, peer?.replace(/:\d+$/, ""), text.replace(/CDB \w+|(?<= )\d{4,}(?=[ ,:;]|$)/g, ""), result]);
}

let lastId = 0;

/**
 * Puts an event at the end of the log. An earlier row that it repeats goes, and leaves its count.
 * @param {Map<string, LogRow>} rows By their keys, oldest first.
 * @param {LogEvent} event
 */
export function addToLog(rows, event) {
  // Events have come faster than they were sent, or are from before the page was opened.
  const hasGap = event.id !== (rows.size === 0 ? 0 : lastId) + 1;
  lastId = event.id;
  if (hasGap) {
    for (const row of rows.values()) row.mayLackSome = true;
  }
  const key = repeatKey(event);
  const earlier = rows.get(key);
  rows.delete(key);
  rows.set(key, { event, count: (earlier?.count ?? 0) + 1, mayLackSome: earlier?.mayLackSome ?? hasGap });
  for (const oldest of rows.keys()) {
    if (rows.size <= MAX_ROWS) break;
    rows.delete(oldest);
  }
}

/**
 * Text that grows at its end, and follows that unless the user has scrolled up.
 * @param {{id: string, label: string, children: ComponentChildren}} props
 */
export function Scroller({ id, label, children }) {
  const box = useRef(/** @type {HTMLElement | null} */ (null));
  const follows = useRef(true);
  useLayoutEffect(() => {
    if (box.current && follows.current) box.current.scrollTop = box.current.scrollHeight;
  });
  const onScroll = () => {
    if (box.current) follows.current = box.current.scrollHeight - box.current.scrollTop - box.current.clientHeight < 30;
  };
  return html`<div id=${id} class="screen" role="group" aria-label=${label} tabindex="0" ref=${box} onScroll=${onScroll}>${children}</div>`;
}

/** @param {{state: State}} props */
export function EventLog({ state }) {
  const line = (/** @type {LogRow} */ { event: { id, time, kind, service, peer, text, result, clause }, count, mayLackSome }) => {
    const times = count > 1 && `(${mayLackSome ? "at least " : ""}${count} times)`;
    const words = [service, peer, clause && `deviation from ${clause}:`, text, result && `→ ${result}`, times];
    return html`<p key=${id} class=${kind}><time>${timeOfDay(time)}</time> ${words.filter(Boolean).join(" ")}</p>`;
  };
  const forgotten = state.forgotten_events;
  const label = forgotten > 0 ? "Latest events" : "Transcript";
  const tools = html`<a id="transcript" class="button" href=${linkTo("/api/transcript")} download="transcript.jsonl">${label}</a>`;
  return html`<${Card} id="events" title="Event log" tools=${tools}>
    <${Scroller} id="log" label="Events">${[...page.log.values()].map(line)}<//>
    ${[...page.log.values()].some((row) => row.event.text === REMOVED) && html`<p class="quiet">${WHY_REMOVED}</p>`}
    ${forgotten > 0 &&
    html`<p class="quiet">The download lacks the first ${number(forgotten)} events, which the module no longer has. <code>rmm serve --transcript FILE</code> keeps all.</p>`}
  <//>`;
}
