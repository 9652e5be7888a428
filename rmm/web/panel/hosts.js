// What hosts do: their sessions, their throughput, their deviations and the event log.

import { call, withToken } from "./api.js";
import { appendTo, byId, bytes, make, part, show, table } from "./dom.js";

/** @typedef {{bytes_sent: number, bytes_received: number}} Counts */
/** @typedef {Counts & {service: string, peer: string, name: string | null}} Session */
/** @typedef {{time: string, kind: string, service?: string, peer?: string, text: string, result?: string, clause?: string}} Entry */
/** @typedef {{clause: string, requirement: string, host: string, detail: string, count: number}} Finding */

const SAMPLES = 60;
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
    ...notes.map((it) => row(it, it.granted ? "Optional, and this module has it" : "Optional, and the host got on without it")),
  ];
  show("deviations", table(["Clause", "What the host did", "Times"], broken, "No host has strayed from the standard."));
  show("notes", table(["Clause", "What the host did", "Times"], others, "There are none."));
}

/** @param {Entry} entry */
function line({ time, kind, service, peer, text, result, clause }) {
  const words = [time.slice(11, 19), service, peer, clause && `deviation from ${clause}:`, text, result && `→ ${result}`];
  return make("li", { class: kind }, words.filter(Boolean).join(" "));
}

/** @param {boolean} isUnlocked */
export function followEvents(isUnlocked) {
  if (isUnlocked && stream && stream.readyState !== EventSource.CLOSED) return;
  stream?.close();
  show("log");
  if (!isUnlocked) return;
  byId("transcript").setAttribute("href", withToken("/api/transcript"));
  byId("junit").setAttribute("href", withToken("/api/deviations.xml"));
  // A host can make events far faster than the page can be laid out.
  /** @type {string[]} */
  let waiting = [];
  stream = new EventSource(withToken("/api/events"));
  stream.addEventListener("message", (event) => {
    // The page, too, must forget the recordings' names.
    if (JSON.parse(event.data).text === "sanitize: the earlier events have lost their details") {
      waiting = [];
      show("log");
    }
    if (waiting.length === 0) setTimeout(() => appendTo("log", ...waiting.splice(0).map((data) => line(JSON.parse(data)))), 100);
    if (waiting.push(event.data) > 600) waiting = waiting.slice(-300);
  });
}
