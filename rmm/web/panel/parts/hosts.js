// What hosts do: their connections, their throughput, and how they keep to the standard.

import { useEffect, useRef, useState } from "preact/hooks";
import { linkTo, request } from "../api.js";
import { bytes, counted, number } from "../format.js";
import { REMOVED, WHY_REMOVED } from "./log.js";
import { ask } from "./question.js";
import { Badge, Button, Callout, Card, LongList, html } from "./widgets.js";

/** @import { Deviations, Finding, Session, Sessions, State } from "api" */

const SAMPLES = 60;
/** @type {Record<string, string>} */
const SERVICES = { ftp: "FTP", iscsi: "iSCSI", telnet: "Telnet", http: "HTTP" };

/**
 * @param {Sessions} hosts
 * @param {"bytes_sent" | "bytes_received" | "sessions"} count
 */
function total(hosts, count) {
  return Object.values(hosts.totals).reduce((sum, traffic) => sum + (traffic?.[count] ?? 0), 0);
}

/** @param {{hosts: Sessions}} props */
function Throughput({ hosts }) {
  const [rates, setRates] = useState(() => new Array(SAMPLES).fill([0, 0]));
  const counts = useRef([0, 0]);
  counts.current = [total(hosts, "bytes_sent"), total(hosts, "bytes_received")];
  useEffect(() => {
    let last = { at: performance.now(), counts: counts.current };
    const timer = setInterval(() => {
      const now = { at: performance.now(), counts: counts.current };
      const rate = now.counts.map((count, way) => Math.max(0, (1000 * (count - last.counts[way])) / (now.at - last.at)));
      last = now;
      setRates((earlier) => [...earlier.slice(1), rate]);
    }, 1000);
    return () => clearInterval(timer);
  }, []);
  const peak = Math.max(1000, ...rates.flat());
  const points = (/** @type {number} */ way) => rates.map((rate, n) => `${n},${98 - (96 * rate[way]) / peak}`).join(" ");
  const [sent, received] = rates[SAMPLES - 1];
  return html`<svg class="plot" viewBox="0 0 ${SAMPLES - 1} 100" preserveAspectRatio="none" role="img" aria-label="Throughput in the last minute">
      <polyline class="received" points=${points(1)} />
      <polyline class="sent" points=${points(0)} />
    </svg>
    <ul class="legend">
      <li><i class="odd-file"></i>To hosts ${bytes(sent)}/s</li>
      <li><i class="faulty"></i>From hosts ${bytes(received)}/s</li>
      <li id="scale">Last minute, up to ${bytes(peak)}/s</li>
    </ul>`;
}

/** @param {{state: State}} props */
export function Hosts({ state: { hosts, status } }) {
  const row = (/** @type {Session} */ it) => html`<li key=${it.id}>
    <div class="grow">
      <p class="name">${SERVICES[it.service] ?? it.service} ${it.peer}</p>
      <p class="quiet">${[it.name, `${bytes(it.bytes_sent)} sent`].filter(Boolean).join(" · ")}</p>
    </div>
  </li>`;
  const { telnet, ftp, iscsi } = status.ports;
  return html`<${Card} id="hosts" title="Hosts">
    <${Throughput} hosts=${hosts} />
    <${LongList} items=${hosts.sessions} step=${8} draw=${row} />
    <p class="quiet">${hosts.sessions.length === 0 && "No host is connected. "}The ports are Telnet ${telnet}, FTP ${ftp} and iSCSI ${iscsi}.</p>
    <p class="quiet">The standard's FTP login is the user <code>IRIG:CH10</code> with the password <code>RMM:FTP</code>.</p>
  <//>`;
}

function clearVerdict() {
  ask({
    verb: "Clear",
    title: () => "Clear the verdict?",
    consequences: ({ status }) => [`${counted(status.deviations, "deviation")} and all notes are forgotten, as between two tests.`],
    send: async () => void (await request("DELETE", "/api/deviations")),
  });
}

/** @param {{state: State, verdict: Deviations}} props */
export function Verdict({ state, verdict: { deviations, notes, waived } }) {
  const row = (/** @type {[Finding, string, string, string]} */ [it, tone, word, remark]) => html`<li><div class="grow">
    <p><${Badge} tone=${tone}>${word}<//> ${it.detail}</p>
    <p class="quiet">${[remark, it.clause, it.host, it.count > 1 && `${number(it.count)} times`].filter(Boolean).join(" · ")}</p>
  </div></li>`;
  const noteRemark = (/** @type {typeof notes[0]} */ { rule, requirement, granted }) =>
    rule === "erased-unread" ? requirement : granted ? "Optional, and this module has it" : "Optional, and the host got on without it";
  const items = [
    ...deviations.map((it) => [it, "fault", "Deviation", it.requirement]),
    ...waived.map((it) => [it, "warning", "Waived", it.reason]),
    ...notes.map((it) => [it, "note", "Note", noteRemark(it)]),
  ];
  const limit = html`<p>That does not show that a station is safe. <code>rmm qualify</code> tries it on cartridges that go wrong.</p>`;
  let conclusion = html`<${Callout} tone="good" title="No deviation from the standard is listed.">${limit}<//>`;
  if (deviations.length > 0) {
    conclusion = html`<${Callout} tone="fault" title="Hosts have strayed from the standard ${counted(state.status.deviations, "time")}." />`;
  } else if (!state.has_judged_hosts) {
    conclusion = html`<${Callout} tone="note" title="Nothing has been judged yet."><p>Connect your station, and what it does is held against the standard.</p><//>`;
  }
  const tools = html`<a class="button" href=${linkTo("/api/deviations.xml")} download="deviations.xml">JUnit XML</a>
    ${(items.length > 0 || state.has_judged_hosts) && html`<${Button} onPress=${clearVerdict}>Clear…<//>`}`;
  return html`<${Card} id="verdict" title="Verdict on the hosts" tools=${tools}>
    ${conclusion}
    ${deviations.concat(notes, waived).some((it) => it.detail === REMOVED) && html`<p class="quiet">${WHY_REMOVED}</p>`}
    ${state.status.strict && html`<p class="quiet">The module is strict: it refuses what the standard does not demand of it.</p>`}
    <${LongList} items=${items} step=${8} draw=${row} />
  <//>`;
}
