// What hosts do: their sessions, their throughput, their deviations and the event log.

import { call, withToken } from "./api.js";
import { appendTo, byId, bytes, make, part, show, table } from "./dom.js";

/** @typedef {{bytes_sent: number, bytes_received: number}} Counts */
/** @typedef {Counts & {service: string, peer: string, name: string | null}} Session */
/** @typedef {{id: number, time: string, kind: string, service?: string, peer?: string, text: string, result?: string, clause?: string}} Entry */
/** @typedef {{entry: Entry, count: number, mayLackSome: boolean, element?: HTMLElement}} Row A line of the event log. */
/** @typedef {{clause: string, requirement: string, host: string, detail: string, count: number}} Finding */

const SAMPLES = 60;
const MAX_ROWS = 300;
/** @type {{sent: number, received: number}[]} */
const rates = Array(SAMPLES).fill({ sent: 0, received: 0 });
/** @type {{at: number, sent: number, received: number} | undefined} */
let last;
/** @type {EventSource | undefined} */
let stream;

/** @param {Counts[]} totals */
function plot(totals) {
  const sum = (/** @type {keyof Counts} */ key) => totals.reduce((total, counts) => total + counts[key], 0);
  const now = { at: performance.now() / 1000, sent: sum("bytes_sent"), received: sum("bytes_received") };
  const before = last ?? now;
  if (last && now.at - last.at < 0.9) return;
  const rate = (/** @type {"sent" | "received"} */ way) => Math.max(0, (now[way] - before[way]) / (now.at - before.at) || 0);
  rates.splice(0, 1);
  rates.push({ sent: rate("sent"), received: rate("received") });
  last = now;
  const peak = Math.max(1000, ...rates.flatMap(({ sent, received }) => [sent, received]));
  for (const way of /** @type {const} */ (["sent", "received"])) {
    part(way, SVGElement).setAttribute("points", rates.map((it, n) => `${n},${98 - (96 * it[way]) / peak}`).join(" "));
  }
  show("throughput", `${bytes(rate("sent"))}/s to hosts, ${bytes(rate("received"))}/s from them`);
  show("scale", `Last minute, 0 to ${bytes(peak)}/s`);
}

export async function refreshHosts() {
  /** @type {{sessions: Session[], totals: Record<string, Counts>}} */
  const { sessions, totals } = await call("/api/sessions");
  const row = (/** @type {Session} */ it) => [it.service, it.name ? `${it.peer} (${it.name})` : it.peer, bytes(it.bytes_sent)];
  show("hosts", table(["Service", "Host", "Sent"], sessions.map(row), "No host is connected."));
  plot(Object.values(totals));
}

/** @param {{rule?: string, requirement: string, granted: boolean}} note */
function noteRemark({ rule, requirement, granted }) {
  if (rule === "erased-unread") return requirement;
  return granted ? "Optional, and this module has it" : "Optional, and the host got on without it";
}

export async function refreshDeviations() {
  /** @type {{deviations: Finding[], notes: (Finding & {granted: boolean})[], waived: (Finding & {reason: string})[]}} */
  const { deviations, notes, waived } = await call("/api/deviations");
  const row = (/** @type {Finding} */ { clause, host, detail, count }, /** @type {string} */ remark) => [
    clause,
    make("span", {}, `${host}: ${detail}`, make("br", {}), make("span", { class: "quiet" }, remark)),
    String(count),
  ];
  const broken = deviations.map((it) => row(it, it.requirement));
  const others = [
    ...waived.map((it) => row(it, `Waived: ${it.reason}`)),
    ...notes.map((it) => row(it, noteRemark(it))),
  ];
  show("deviations", table(["Clause", "What the host did", "Times"], broken, "No host has strayed from the standard."));
  show("notes", table(["Clause", "What the host did", "Times"], others, "There are none."));
}

/** @param {Row} row */
function line({ entry: { time, kind, service, peer, text, result, clause }, count, mayLackSome }) {
  const times = count > 1 && `(${mayLackSome ? "at least " : ""}${count} times)`;
  const words = [time.slice(11, 19), service, peer, clause && `deviation from ${clause}:`, text, result && `→ ${result}`, times];
  return make("li", { class: kind }, words.filter(Boolean).join(" "));
}

/**
 * What an entry has in common with its repeats, which may differ in a port, a CDB or a long number.
 * A connection or a request that succeeded is never a repeat.
 * @param {Entry} entry
 */
function repeatKey({ id, kind, service, peer, text, result }) {
  const hasFailed = /^(CHECK CONDITION|BUSY|RESERVATION CONFLICT|E \d\d|[45]\d\d)\b/.test(result ?? "");
  if (!hasFailed && kind !== "deviation" && kind !== "module") return String(id);
  return JSON.stringify([service, peer?.replace(/:\d+$/, ""), text.replace(/CDB \w+|(?<= )\d{4,}(?=[ ,:;]|$)/g, ""), result]);
}

/**
 * Puts an entry at the end of the log. An earlier row that it repeats goes, and leaves its count.
 * @param {Map<string, Row>} rows By their keys, oldest first.
 * @param {Entry} entry
 */
function addRow(rows, entry) {
  const key = repeatKey(entry);
  const earlier = rows.get(key);
  earlier?.element?.remove();
  rows.delete(key);
  rows.set(key, { entry, count: (earlier?.count ?? 0) + 1, mayLackSome: earlier?.mayLackSome ?? false });
  for (const oldest of rows.keys()) {
    if (rows.size <= MAX_ROWS) break;
    rows.delete(oldest);
  }
}

/** @param {Map<string, Row>} rows */
function showNewRows(rows) {
  const elements = [];
  for (const row of rows.values()) {
    if (row.element) continue;
    row.element = line(row);
    elements.push(row.element);
  }
  appendTo("log", ...elements);
}

/** @param {boolean} isUnlocked */
export function followEvents(isUnlocked) {
  if (isUnlocked && stream && stream.readyState !== EventSource.CLOSED) return;
  stream?.close();
  show("log");
  if (!isUnlocked) return;
  byId("transcript").setAttribute("href", withToken("/api/transcript"));
  byId("junit").setAttribute("href", withToken("/api/deviations.xml"));
  /** @type {Map<string, Row>} */
  const rows = new Map();
  let lastId = 0;
  let isShowDue = false;
  stream = new EventSource(withToken("/api/events"));
  stream.addEventListener("message", (event) => {
    /** @type {Entry} */
    const entry = JSON.parse(event.data);
    // The page, too, must forget the recordings' names.
    if (entry.text === "sanitize: the earlier events have lost their details") {
      rows.clear();
      show("log");
    }
    addRow(rows, entry);
    // The module keeps only its latest events, so a page that is behind misses some.
    if (entry.id !== lastId + 1) {
      for (const row of rows.values()) row.mayLackSome = true;
    }
    lastId = entry.id;
    // A host can make events far faster than the page can be laid out.
    if (isShowDue) return;
    isShowDue = true;
    setTimeout(() => {
      isShowDue = false;
      showNewRows(rows);
    }, 100);
  });
}
